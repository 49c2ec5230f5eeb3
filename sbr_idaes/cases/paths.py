"""The dotted paths that name a built case's inputs and results."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sbr_idaes.cases.builder import Case
from sbr_idaes.errors import InputError, unknown_name
from sbr_idaes.kinetics.expression import evaluate, names_in, parse
from sbr_idaes.properties.biology import parameters_of
from sbr_idaes.quantities import CONCENTRATION, FLOW, ZERO_CELSIUS, Unit, measure_of, read_celsius
from sbr_idaes.studies.inputs import Input
from sbr_idaes.unit_models.sbr.phases import TRANSFERS

_ABOVE_ZERO = ("feed.flow", "sbr.exchange_ratio", "sbr.cycle_time")


@dataclass
class _Entry:
    """`factor × expression + offset` is the value in the case's units."""

    expression: Any
    unit: Unit
    factor: float
    offset: float = 0.0


class Paths:
    def __init__(self, case: Case) -> None:
        self.case, self.units = case, case.units
        self.entries: dict[str, _Entry] = {}
        unit, feed = case.unit, case.unit.inlet_state[0]
        self._add_stream("feed.concentration", feed)
        self._add("feed.flow", feed.flow_vol, FLOW)
        self.entries["feed.temperature"] = _Entry(feed.temperature, "°C", 1.0, -ZERO_CELSIUS)
        self._add_parameters("kinetics.parameters", parameters_of(case.model.fs.reactions))
        prefix = "sbr" if case.table.sbr else "stage" if case.table.stage else "batch"
        for name, figure in unit.figures(0).items():
            self._add(f"{prefix}.{name}", *figure)
        if case.table.batch is None:
            self._add_stream("effluent", unit.effluent_state[0])
            self._add("effluent.flow", unit.effluent_state[0].flow_vol, FLOW)
        if case.table.sbr:
            self._add_stream("waste", unit.waste_state[0])
            self._add("waste.flow", unit.waste_state[0].flow_vol, FLOW)
            for j in unit.layout.components:
                start = unit.conc_start[unit.phase_names.first(), j]
                self.entries[f"start.{j}"] = _Entry(
                    start, unit.layout.dimension(j), unit.layout.per_density(j, self.units)
                )
        for name, stage in unit.stage.items() if case.table.stage else ():
            self._add_stream(f"stage.{name}.tank", stage.tank.outlet_state[0])
            self._add_stream(f"stage.{name}.effluent", stage.effluent_state[0])
            self._add_parameters(f"stage.{name}.parameters", stage.tank.parameter)
            if stage.config.hold_solids:
                self.entries[f"stage.{name}.solids"] = self.entries.pop(f"stage.{name}.solids_setpoint")

    def _add(self, path: str, expression: Any, unit: Unit) -> None:
        self.entries[path] = _Entry(expression, unit, 1 / self.units.size(unit))

    def _add_parameters(self, prefix: str, variables: dict[str, Any]) -> None:
        for name, variable in variables.items():
            try:
                unit: Unit = measure_of(variable.get_units())[1]
            except ValueError:  # A foreign constant in units that no case uses, such as J/K.
                continue
            self.entries[f"{prefix}.{name}"] = _Entry(variable, unit, self.units.per(variable.get_units()))

    def _add_stream(self, prefix: str, state: Any) -> None:
        layout = self.case.unit.layout
        self._add_parameters(prefix, {j: layout.variable(state, j) for j in layout.components})
        for name, measure in layout.measures(state).items():
            self._add(f"{prefix}.{name}", measure, CONCENTRATION)

    def _entry(self, path: str, place: str) -> _Entry:
        if path not in self.entries:
            raise unknown_name(place, "path", path, self.entries)
        return self.entries[path]

    def read(self, path: str, given: float | str, place: str) -> float:
        """A value for a path, in the case's units."""
        unit = self._entry(path, place).unit
        return read_celsius(given, place) if unit == "°C" else self.units.read(given, unit, place)

    def label(self, path: str) -> str:
        return self.units.label(self.entries[path].unit) if path in self.entries else ""

    def expression(self, source: str, place: str) -> Any:
        """Arithmetic on paths, as a Pyomo expression in the case's units."""
        aliases: dict[str, str] = {}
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
        """The inputs that a study varies together.

        A case gives the flow or the exchange ratio. If the other is varied, the given one follows.
        """
        for path in paths:
            self._entry(path, place)
        if twice := [path for path in paths if list(paths).count(path) > 1]:
            raise InputError(f"{place}: {twice[0]} is named twice.")
        if sbr := self.case.table.sbr and self.case.unit:
            flow, cycle = sbr.feed.flow_vol, sum(duration.value for duration in sbr.duration.values())
            if "feed.flow" in paths and not flow.fixed and "sbr.exchange_ratio" not in paths:
                flow.fix(pyo.value(sbr.exchange_ratio * sbr.total_volume) / cycle)
                sbr.exchange_ratio.unfix()
            if "sbr.exchange_ratio" in paths and flow.fixed and "sbr.volume" not in paths:
                sbr.exchange_ratio.fix(flow.value * cycle / pyo.value(sbr.total_volume))
                sbr.volume.unfix()
        return [self._input(path, paths, place) for path in paths]

    def _input(self, path: str, together: Sequence[str], place: str) -> Input:
        entry, label = self.entries[path], self.label(path)
        if path == "sbr.cycle_time":
            if any(other.endswith(".duration") for other in together):
                raise InputError(f"{place}: vary either sbr.cycle_time or single durations, not both.")
            durations = list(self.case.unit.duration.values())
            seconds = np.array([duration.value for duration in durations])
            return Input(
                path,
                label,
                seconds.sum() * entry.factor,
                durations,
                seconds / seconds.sum() / entry.factor,
                1e-12,
            )
        if path.startswith("kinetics.parameters."):
            self.case.check_in_use(path.removeprefix("kinetics.parameters."), place)
        variable = entry.expression
        if not (variable.is_variable_type() and variable.fixed):
            raise InputError(f"{place}: {path} is computed in this case, so it cannot be varied.")
        if path == "sbr.tanks":
            raise InputError(
                f"{place}: sbr.tanks is a whole number, so it cannot be varied smoothly. Use a sweep."
            )
        found = Input.scaled(path, variable, entry.factor, label, entry.offset)
        if path in _ABOVE_ZERO:
            found.low = 1e-12
        elif ".parameters." in path and found.value >= 0:
            found.low, found.high = 0.0, math.inf
        if path.startswith("sbr.phase.") and path.rsplit(".", 1)[1] in TRANSFERS:
            varied = {id(self.entries[other].expression) for other in together}
            others = [share for share in variable.parent_component().values() if id(share) not in varied]
            if not others:
                raise InputError(
                    f"{place}: the shares sum to 1, so leave one phase's share out, to take up the rest."
                )
            shares = np.array([share.value for share in others])
            found.variables, found.rates = [variable, *others], np.append(1.0, -shares / shares.sum())
        return found
