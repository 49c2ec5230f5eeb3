"""The dotted paths that name a built case's inputs and results."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from idaes.core import StateBlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

from sbr_idaes.cases.builder import Case
from sbr_idaes.cases.sheet import read_analysis
from sbr_idaes.cases.sheet_inputs import SHEET_PATHS, sheet_input
from sbr_idaes.errors import InputError, listed, unknown_name
from sbr_idaes.kinetics.expression import evaluate, names_in, parse
from sbr_idaes.properties.biology import parameters_of
from sbr_idaes.properties.measured_feed import dimension_of, per_gram, sheet_of
from sbr_idaes.quantities import CONCENTRATION, FLOW, NUMBER, ZERO_CELSIUS, Unit, measure_of, read_celsius
from sbr_idaes.results.indices import indices_of
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.pattern import peak

_ABOVE_ZERO = ("feed.flow", "sbr.exchange_ratio")


@dataclass
class _Entry:
    """`factor × expression + offset` is the value in the case's units."""

    expression: NumericValue
    unit: Unit
    factor: float
    offset: float = 0.0


class Paths:
    def __init__(self, case: Case) -> None:
        self.case, self.units = case, case.units
        self.entries: dict[str, _Entry] = {}
        plant, layout, feed = case.plant, case.unit.layout, case.unit.inlet_state[0]
        self._add_stream("feed.concentration", feed)
        self._add_sheet(feed)
        self._add("feed.flow", feed.flow_vol, FLOW)
        self.entries["feed.temperature"] = _Entry(feed.temperature, "°C", 1.0, -ZERO_CELSIUS)
        self._add_parameters("kinetics.parameters", parameters_of(case.model.fs.reactions))
        for path, figure in plant.figures().items():
            self._add(path, *figure)
        for path, state in plant.outlets().items():
            self._add_stream(path, state)
            self._add(f"{path}.flow", state.flow_vol, FLOW)
        if (effluent := plant.outlets().get("effluent")) is not None:
            for name, figure in indices_of(case.model, effluent).items():
                self._add(f"indices.{name}", *figure)
        if case.costs is not None:
            for prefix, figures in ("costs", case.costs.prices()), ("cost", case.costs.figures()):
                for name, figure in figures.items():
                    self._add(f"{prefix}.{name}", *figure)
        if case.table.feed.pattern is not None:
            for path in [path for path in self.entries if path.startswith("effluent.")]:
                mean = self.entries[path]
                self.entries[path.replace("effluent", "effluent_peak", 1)] = replace(
                    mean, expression=peak(mean.expression)
                )
        for path, state in plant.doses().items():
            self._add_stream(f"{path}.concentration", state)
            self._add(f"{path}.flow", state.flow_vol, FLOW)
        for j, density in plant.start().items():
            self.entries[f"start.{j}"] = _Entry(
                density, layout.dimension(j), layout.per_density(j, self.units)
            )
        for path, state in plant.inner_streams().items():
            self._add_stream(path, state)
        for path, variables in plant.own_parameters().items():
            self._add_parameters(path, variables)

    def _add(self, path: str, expression: NumericValue, unit: Unit) -> None:
        self.entries[path] = _Entry(expression, unit, 1 / self.units.size(unit))

    def _add_sheet(self, feed: StateBlockData) -> None:
        if (measured := sheet_of(feed)) is not None:
            stated = {name: x * per_gram(name, self.units) for name, x in measured.split.sheet.items()}
            for name, reading in (stated | measured.readings(feed, self.units)).items():
                self.entries[f"feed.measured.{name}"] = _Entry(reading, dimension_of(name), 1.0)
            for name, share in measured.split.assumed.items():
                self._add(f"feed.fractions.{name}", share, NUMBER)

    def _add_parameters(self, prefix: str, variables: Mapping[str, VarData]) -> None:
        for name, variable in variables.items():
            try:
                unit: Unit = measure_of(variable.get_units())[1]
            except ValueError:  # A foreign constant in units that no case uses, such as J/K.
                continue
            self.entries[f"{prefix}.{name}"] = _Entry(variable, unit, self.units.per(variable.get_units()))

    def _add_stream(self, prefix: str, state: StateBlockData) -> None:
        layout = self.case.unit.layout
        self._add_parameters(prefix, {j: layout.variable(state, j) for j in layout.components})
        for name, measure in layout.measures(state).items():
            self._add(f"{prefix}.{name}", measure, CONCENTRATION)

    def _entry(self, path: str, place: str) -> _Entry:
        if path not in self.entries:
            if path.startswith(("cost.", "costs.")) and self.case.costs is None:
                raise InputError(
                    f"{place}: {path} needs a [costs] table. An empty one has the default prices."
                )
            if cause := self.case.plant.why_absent(path):
                raise InputError(f"{place}: {path} cannot be used here: {cause}.")
            raise unknown_name(place, "path", path, self.entries)
        return self.entries[path]

    def read(self, path: str, given: float | str, place: str) -> float:
        """A value for a path, in the case's units."""
        unit = self._entry(path, place).unit
        if path.startswith("feed.measured."):
            return read_analysis(path.removeprefix("feed.measured."), given, self.units, place)
        return read_celsius(given, place) if unit == "°C" else self.units.read(given, unit, place)

    def label(self, path: str) -> str:
        return self.units.label(self.entries[path].unit) if path in self.entries else ""

    def expression(self, source: str, place: str) -> NumericValue:
        """Arithmetic on paths, as a Pyomo expression in the case's units."""
        aliases: dict[str, str] = {}
        source = re.sub(r"""\.(["'])(.*?)\1""", r".\2", source)
        # A phase or a stage may have spaces or hyphens in its name.
        for path in sorted(
            (p for p in self.entries if re.search(r"[^\w.]", p, re.ASCII)), key=len, reverse=True
        ):
            if path in source:
                aliases[alias := f"path_{len(aliases)}_"] = path
                source = source.replace(path, alias)
        tree = parse(source, place)
        entries = {name: self._entry(aliases.get(name, name), place) for name in names_in(tree)}
        try:
            return evaluate(tree, {name: e.factor * e.expression + e.offset for name, e in entries.items()})
        except (ArithmeticError, ValueError, TypeError):
            raise InputError(f"{place}: the expression has no finite value.") from None

    def inputs(self, paths: Sequence[str], place: str) -> list[Input]:
        """The inputs that a study varies together."""
        for path in paths:
            self._entry(path, place)
        if twice := [path for path in paths if list(paths).count(path) > 1]:
            raise InputError(f"{place}: {twice[0]} is named twice.")
        if len(of_sheet := [path for path in paths if path.startswith(SHEET_PATHS)]) > 1:
            raise InputError(f"{place}: {listed(of_sheet)} limit one another, so vary them in a sweep.")
        return self.case.plant.inputs(paths, lambda path: self._input(path, place), place)

    def _input(self, path: str, place: str) -> Input:
        if path.startswith(SHEET_PATHS):
            return sheet_input(path, self.case, place)
        entry, label = self.entries[path], self.label(path)
        if path.startswith("kinetics.parameters."):
            self.case.check_in_use(path.removeprefix("kinetics.parameters."), place)
        variable = entry.expression
        if not (variable.is_variable_type() and variable.fixed):
            raise InputError(f"{place}: {path} is computed in this case, so it cannot be varied.")
        found = Input.scaled(path, variable, entry.factor, label, entry.offset)
        if path in _ABOVE_ZERO:
            found.low = 1e-12
        elif ".parameters." in path and found.value >= 0:
            found.low, found.high = 0.0, math.inf
        return found
