"""The [study] keys of `steady` and `transient`."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from sbr_idaes.cases.builder import Case
from sbr_idaes.cases.paths import Paths
from sbr_idaes.cases.study_table import StudyTable
from sbr_idaes.errors import InputError
from sbr_idaes.properties.streams import fix_feed
from sbr_idaes.quantities import TIME, ZERO_CELSIUS
from sbr_idaes.schema import Amount, Table, validate
from sbr_idaes.studies.cycling import MAX_CYCLES
from sbr_idaes.studies.result import Result
from sbr_idaes.studies.steady import steady
from sbr_idaes.studies.transient import MAX_TIMES, Change, transient

_MOST_CHANGES = 20_000


class SteadyTable(StudyTable):
    def run(self, case: Case) -> Result:
        return steady(case.model, units=case.units, tolerance=self.tolerance)


class _Step(Table):
    time: Amount
    flow: Amount | None = None
    temperature: Amount | None = None
    concentration: dict[str, Amount] = {}


class _Series(Table):
    time: Annotated[list[Amount], Field(max_length=_MOST_CHANGES)]
    flow: list[Amount] | None = None
    temperature: list[Amount] | None = None
    concentration: dict[str, list[Amount]] = {}


class _Start(Table):
    start: dict[str, Amount]


def _feed_paths(table: _Step | _Series) -> dict[str, Any]:
    given = {"feed.flow": table.flow, "feed.temperature": table.temperature}
    given |= {f"feed.concentration.{j}": amount for j, amount in table.concentration.items()}
    return {path: amount for path, amount in given.items() if amount is not None}


def scale_batch(case: Case, content: dict[str, Any]) -> None:
    """A batch has no feed to take the size of its concentrations from, so its idle inlet gets its content."""
    case.unit.layout.read(content, case.units, "study.start")
    fix_feed(case.unit, content, 0.0, case.unit.inlet_state[0].temperature.value - ZERO_CELSIUS, case.units)


class TransientTable(StudyTable):
    start: Any
    times: Annotated[list[Amount], Field(max_length=MAX_TIMES)] | None = None
    cycles: Annotated[int, Field(ge=1, le=MAX_CYCLES)] | None = None
    step: Annotated[list[_Step], Field(max_length=_MOST_CHANGES)] = []
    feed: _Series | None = None

    def run(self, case: Case) -> Result:
        start = self.start
        if not isinstance(start, str):
            given = start if isinstance(start, list) else [start]
            tables = [validate(_Start, {"start": table}, "study").start for table in given]
            start = tables if isinstance(start, list) else tables[0]
        if case.table.batch is not None:
            if not isinstance(start, dict) or self.step or self.feed:
                raise InputError(
                    "study.start: a [batch] starts from a table of concentrations, and takes no feed."
                )
            scale_batch(case, start)
        return transient(
            case.model, start=start, times=self._times(case), changes=self._changes(case), units=case.units
        )

    def _times(self, case: Case) -> list[float]:
        if (self.times is None) == (self.cycles is None) or (self.cycles and not case.table.sbr):
            raise InputError("study.times: give a list of times, or for an SBR a number of cycles instead.")
        if self.times is not None:
            return [case.units.read(time, TIME, "study.times") for time in self.times]
        period = sum(duration.value for duration in case.unit.duration.values()) / case.units.size(TIME)
        return list(period * np.arange((self.cycles or 0) + 1))

    def _changes(self, case: Case) -> list[Change]:
        if not self.step and self.feed is None:
            return []
        if self.step and self.feed:
            raise InputError("study.feed: give either steps or a time series, not both.")
        paths, place = Paths(case), "study.feed" if self.feed else "study.step"
        series: dict[str, tuple[list[Any], list[Any]]] = {}
        for step in self.step:
            for path, amount in _feed_paths(step).items():
                times, values = series.setdefault(path, ([], []))
                times.append(step.time)
                values.append(amount)
        if self.feed:
            series = {path: (self.feed.time, values) for path, values in _feed_paths(self.feed).items()}
        if not series:
            raise InputError(f"{place}: give a flow, a temperature or a concentration to change.")
        return [
            Change(
                moved,
                [case.units.read(time, TIME, f"{place}.time") for time in times],
                [paths.read(moved.name, amount, place) for amount in values],
                ramp=self.feed is not None,
            )
            for moved, (times, values) in zip(paths.inputs(list(series), place), series.values(), strict=True)
        ]
