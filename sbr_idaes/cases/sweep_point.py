"""Solves one point of a case's sweep: on a model that the process keeps, or else on a new one."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock

from sbr_idaes.cases.builder import Case, _Builder
from sbr_idaes.cases.overrides import with_overrides
from sbr_idaes.cases.packages import add_packages, read_kinetics
from sbr_idaes.cases.runner import prepare, run_tables
from sbr_idaes.cases.tables import CaseTable, SbrTable, StageTable
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.kinetics.matrix import Kinetics
from sbr_idaes.properties.biology import parameters_of
from sbr_idaes.properties.feeds import fix_feed
from sbr_idaes.quantities import FLOW, TIME, Units
from sbr_idaes.results.result import Result
from sbr_idaes.schema import validate
from sbr_idaes.studies.running import one_at_a_time
from sbr_idaes.studies.steady import Resolver
from sbr_idaes.unit_models.sbr.phases import TRANSFERS


def plain_values(case: Case) -> set[str]:
    """The paths that only give a fixed variable its value, so that the model's structure stays."""
    prefix, unit = "sbr" if case.table.sbr else "stage", case.unit
    found = {
        f"{prefix}.{name.replace('.solids_setpoint', '.solids')}"
        for name, (item, _) in unit.figures(0).items()
        if item.is_variable_type() and item.fixed and name.rsplit(".", 1)[-1] not in TRANSFERS
    }
    found |= {f"feed.concentration.{j}" for j in unit.layout.components} | {"feed.temperature"}
    found |= {f"kinetics.parameters.{name}" for name in parameters_of(case.model.fs.reactions)}
    found |= {"sbr.cycle_time"} if case.table.sbr else set()
    return found | ({"feed.flow"} if case.table.feed.flow is not None else set())


def case_at(base: Mapping[str, Any], point: Mapping[str, Any]) -> dict[str, Any]:
    """A point's own case, in which the wrapped study is the whole [study]."""
    settings = {path.replace("study.optimize.", "study.", 1): value for path, value in point.items()}
    return with_overrides(base, settings)


@dataclass
class PointSolver:
    """`raw` is the base case with the wrapped study. This is all that travels to a worker."""

    raw: dict[str, Any]
    folder: Path
    keeps_model: bool

    def __call__(self, point: Mapping[str, Any]) -> Result:
        with one_at_a_time:
            return self._solve(case_at(self.raw, point))

    def _solve(self, raw: dict[str, Any]) -> Result:
        if self.keeps_model:
            # Out of the store while in use, so that a model left half-changed is never used again.
            kept = _store.pop() if _store else None
            kept = kept if kept is not None and kept.case.raw == self.raw else _Kept(self.raw, self.folder)
            try:
                result = kept.solve(raw)
            except InputError:
                _store[:] = [kept]
                raise
            _store[:] = [kept]
            if result is not None:
                return result
        return run_tables(raw, self.folder)


def release_model() -> None:
    with one_at_a_time:
        _store.clear()


class _Kept:
    def __init__(self, raw: dict[str, Any], folder: Path) -> None:
        self.case, study = prepare(raw, folder)
        self.resolver = Resolver(self.case.model, units=self.case.units, tolerance=study.tolerance)
        self.builder = _Builder(self.case.model.fs, self.case.units)
        self.parameters = parameters_of(self.case.model.fs.reactions)
        self.base_parameters = {name: variable.value for name, variable in self.parameters.items()}

    def solve(self, raw: dict[str, Any]) -> Result | None:
        """None leaves the point to a new model, which then refuses it or tries it as a lone run would."""
        try:
            if not self._take(validate(CaseTable, raw)):
                return None
        except InputError:
            return None
        with suppress(SolveError):
            return self.resolver.solve()
        return None

    def _take(self, table: CaseTable) -> bool:
        """Set every input, so that nothing of the last point remains. False if a new model is needed."""
        units, feed = self.case.units, table.feed
        flow = (
            None if feed.flow is None else self.builder.read(feed.flow, FLOW, "feed.flow") / units.size(FLOW)
        )
        fix_feed(self.case.unit, feed.concentration, flow, feed.celsius, units)
        plant_fits = (
            self._take_sbr(table.sbr) if table.sbr else all(map(self._take_stage, *self._stages(table)))
        )
        return plant_fits and self._take_kinetics(table.kinetics)

    def _take_kinetics(self, kinetics: dict[str, Any]) -> bool:
        values = self.base_parameters
        if kinetics != self.case.table.kinetics:
            values = {name: item.value for name, item in _parameters(kinetics, self.case.units).items()}
            # A stage's own parameters are checked against the sign of the shared ones.
            if any((values[name] < 0) != (base < 0) for name, base in self.base_parameters.items()):
                return False
        for name, number in values.items():
            self.parameters[name].set_value(number, skip_validation=True)
        return True

    def _take_sbr(self, table: SbrTable) -> bool:
        unit, given = self.case.unit, table.model_dump(exclude={"phase", "cycle_time"})
        for phase in table.phase:
            keys = ("duration", "kla", "oxygen_setpoint")
            given |= {f"phase.{phase.name}.{key}": getattr(phase, key) for key in keys}
        self.builder.fix(unit, "sbr", given)
        total = sum(duration.value for duration in unit.duration.values())
        if not (total > 0 and unit.tanks.value in range(1, 1001)):
            return False
        if table.cycle_time is not None:
            stretch = self.builder.read(table.cycle_time, TIME, "sbr.cycle_time") / total
            for duration in unit.duration.values():
                duration.fix(duration.value * stretch)
        return True

    def _stages(self, table: CaseTable) -> tuple[list[Any], list[StageTable]]:
        return list(self.case.unit.stage.values()), table.stage or []

    def _take_stage(self, stage: Any, table: StageTable) -> bool:
        given = table.model_dump(include={"volume", "kla", "oxygen_saturation", "waste_fraction"})
        separator = table.separator.model_dump() if table.separator else {}
        given |= {f"separator.{key}": amount for key, amount in separator.items()}
        self.builder.fix(stage, "stage", given | {"solids_setpoint": table.solids})
        return table.solids is None or stage.carryover.value < 1


def _parameters(table: dict[str, Any], units: Units) -> Mapping[str, Any]:
    """Each kinetic parameter, checked, with its `value` as a package's variable would hold it."""
    kinetics = read_kinetics(table, units)
    if isinstance(kinetics, Kinetics):
        return kinetics.parameters
    scratch = pyo.ConcreteModel()
    scratch.fs = FlowsheetBlock(dynamic=False)
    add_packages(scratch.fs, table, units)
    return parameters_of(scratch.fs.reactions)


_store: list[_Kept] = []
