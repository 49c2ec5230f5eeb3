"""An experiment as the user states it, and the names that its columns and estimates may have."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from sbr_idaes.dynamics.blocks import outer_blocks
from sbr_idaes.errors import InputError, unknown_name
from sbr_idaes.kinetics.expression import evaluate, names_in, parse
from sbr_idaes.numerics.templates import Term
from sbr_idaes.properties.biology import parameters_of
from sbr_idaes.quantities import CONCENTRATION, RATE, Unit, Units, measure_of
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.transient.change import Change
from sbr_idaes.studies.transient.study import Start
from sbr_idaes.unit_models.reactor import ReactorData

START = "start."
GROWTH_RATE = "growth_rate"

Bounds = Mapping[str, Sequence[float] | None]
"""Name to (low, high), or to None for all values that are physically possible."""
Weights = Mapping[str, float] | Literal["scaled", "relative"]


@dataclass
class Experiment:
    """A flowsheet and what was measured on it. All numbers are in the units of `fit`.

    Args:
        model: A flowsheet with no degrees of freedom.
        data: With a `time` column, a course in time. Without one, each row is a steady state, or a growth
            rate at given concentrations if there is a `growth_rate` column. NaN is a gap.
        name: By default its number, from 1.
        start: The concentrations at time 0, or "steady". By default the run starts from its first row.
        estimate: What is estimated for this experiment alone, as in `fit`.
        measured: Further columns: name to arithmetic on components as text, or to a Pyomo expression.
        inputs: Names for fixed variables, so that they can be estimated, or be set by a column.
        changes: Inputs that change during the run.
        weights: By measured quantity, a factor on its squares.
        weight: A factor on all its squares.
    """

    model: BlockData
    data: pd.DataFrame
    name: str = ""
    start: Start | None = None
    estimate: Bounds = field(default_factory=dict)
    measured: Mapping[str, str | Term] = field(default_factory=dict)
    inputs: Mapping[str, VarData | Input] = field(default_factory=dict)
    changes: Sequence[Change] = ()
    weights: Mapping[str, float] = field(default_factory=dict)
    weight: float = 1.0


class Quantity(NamedTuple):
    """Something that can be measured, as a Pyomo expression whose value is in the study's units."""

    expression: Term
    unit: Unit


@dataclass
class Unknown:
    """`value` is where the search starts."""

    name: str
    unit: str
    value: float
    low: float
    high: float


class Names:
    """What the names in an experiment stand for. A bare component is its concentration in the last tank."""

    def __init__(self, model: BlockData, units: Units) -> None:
        self.units = units
        reactors = [part for part in outer_blocks(model) if isinstance(part, ReactorData) and part.is_mixed]
        if not reactors:
            raise InputError(f"{model.name} holds no reactor of this package.")
        self.reactor = reactor = reactors[-1]
        self.layout, t = reactor.layout, reactor.flowsheet().time.first()
        self.parameters = parameters_of(reactor.config.reaction_package)
        content = dict(zip(self.layout.components, reactor.states(t), strict=True))
        self.quantities = {
            j: Quantity(self.layout.per_density(j, units) * item, self.layout.dimension(j))
            for j, item in content.items()
        }
        for name, expression in self.layout.measures_of(reactor.states(t)).items():
            self.quantities[name] = Quantity(expression / units.size(CONCENTRATION), CONCENTRATION)
        rates = {name: f.expression for name, f in reactor.figures(t).items() if name.startswith(GROWTH_RATE)}
        for name, expression in rates.items():
            self.quantities[name] = Quantity(expression / units.size(RATE), RATE)
            if len(rates) == 1:
                self.quantities.setdefault(GROWTH_RATE, self.quantities[name])

    def add(self, measured: Mapping[str, str | Term], place: str) -> None:
        for name, given in measured.items():
            if name in self.layout.components or name == "time":
                raise InputError(f"{place}.{name}: this name is taken. Give the measured quantity another.")
            if isinstance(given, str):
                given = self._arithmetic(given, f"{place}.{name}")
            elif not isinstance(given, Quantity):
                own = pyo.units.get_units(given)
                given = Quantity(given * self.units.per(own), measure_of(own)[1])
            self.quantities[name] = given

    def _arithmetic(self, source: str, place: str) -> Quantity:
        """It has the unit of the first quantity in it."""
        tree, values, units = parse(source, place), {}, []
        for name in names_in(tree):
            if name in self.quantities:
                values[name] = self.quantities[name].expression
                units.append(self.quantities[name].unit)
            elif name in self.parameters:
                values[name] = self.parameters[name] * self.units.per(self.parameters[name].get_units())
            else:
                raise unknown_name(place, "name", name, [*self.quantities, *self.parameters])
        if not units:
            raise InputError(f"{place}: it uses no component, so it cannot be measured.")
        try:
            return Quantity(evaluate(tree, values), units[0])
        except (ArithmeticError, ValueError, TypeError):
            raise InputError(f"{place}: the expression has no finite value.") from None

    def input(self, name: str, given: Mapping[str, VarData | Input], place: str) -> Input:
        """A copy of the input with this name, among those `given` or the kinetic parameters."""
        if name in given:
            return replace(Input.of(given[name], self.units), name=name)
        if name not in self.parameters:
            starts = [START + j for j in self.layout.components]
            raise unknown_name(place, "parameter", name, [*self.parameters, *given, *starts])
        found = replace(Input.of(self.parameters[name], self.units), name=name)
        return replace(found, low=max(found.low, 0.0)) if found.value >= 0 else found


def unknown_for(
    name: str,
    unit: str,
    value: float,
    domain: tuple[float, float],
    bounds: Sequence[float] | None,
    place: str,
) -> Unknown:
    """A first value outside the bounds is moved inside them."""
    if bounds is not None and not (len(bounds) == 2 and bounds[0] < bounds[1]):
        raise InputError(f"{place}: the range {list(bounds)} is empty. Give [low, high].")
    low, high = domain if bounds is None else map(float, bounds)
    if 0 == low < domain[0] < 1e-2:
        low = domain[0]
    if low < domain[0] or high > domain[1]:
        side = f"below {domain[0]:g}" if low < domain[0] else f"above {domain[1]:g}"
        raise InputError(f"{place}: the range [{low:g}, {high:g}] is not possible. It cannot go {side}.")
    if not low <= value <= high:
        middle = math.sqrt(low * high) if low > 0 else (low + high) / 2
        value = middle if math.isfinite(middle) else min(max(value, low), high)
    return Unknown(name, unit, value, low, high)
