"""A stage's own value of a kinetic parameter: a number, or a law in its inlet."""

import re
from collections.abc import Callable

import pyomo.environ as pyo
from idaes.core import StateBlockData
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

from sbr_idaes.cases.packages import checked_parameter
from sbr_idaes.errors import InputError, shorten, unknown_name
from sbr_idaes.kinetics.expression import evaluate, finite_value, names_in, parse
from sbr_idaes.properties.biology import parameters_of
from sbr_idaes.properties.streams import StreamLayout
from sbr_idaes.quantities import Units, read_quantity


def is_expression(given: float | str) -> bool:
    """Whether text is arithmetic, and not a quantity such as "0.05 m**3/g/d"."""
    if not isinstance(given, str):
        return False
    try:
        read_quantity(given, "")
    except InputError:
        # A number, a space and a word is a quantity whose unit is misspelt.
        return not re.match(r"\s*[-+]?[\d.]+(e[-+]?\d+)?\s+\w", given, re.IGNORECASE)
    return False


def stage_parameter(
    reactions: BlockData, units: Units, name: str, given: float | str, table: str
) -> float | Callable[[StateBlockData], NumericValue]:
    """A number in the parameter's own units, or a function of the stage's inlet."""
    shared, place = parameters_of(reactions), f"{table}.{name}"
    if name not in shared:
        raise unknown_name(table, "parameter", name, shared)
    if not is_expression(given):
        return checked_parameter(reactions, name, given, units, place)
    tree = parse(given, place)
    known = [*(f"inlet.{j}" for j in reactions.config.property_package.component_list if j != "H2O"), *shared]
    for used in names_in(tree):
        if used not in known:
            raise unknown_name(place, "name", used, known)

    def number_of(variable: VarData) -> NumericValue:
        return variable * (units.per(variable.get_units()) / pyo.units.get_units(variable))

    def of_inlet(inlet: StateBlockData) -> NumericValue:
        layout, own_units = StreamLayout(inlet), pyo.units.get_units(shared[name])
        numbers = {key: number_of(shared[key]) for key in names_in(tree) if key in shared}
        numbers |= {f"inlet.{j}": number_of(layout.variable(inlet, j)) for j in layout.components}
        return evaluate(tree, numbers) / units.per(own_units) * own_units

    samples = [finite_value(tree, dict.fromkeys(known, level)) for level in (1e-3, 0.7, 1e3)]
    if all(sample is None for sample in samples):
        raise InputError(f"{place}: the expression has no finite value.")
    if shared[name].value >= 0 and all(sample is None or sample < 0 for sample in samples):
        raise InputError(f"{place}: it cannot be {shorten(given)}, which is negative.")
    return of_inlet
