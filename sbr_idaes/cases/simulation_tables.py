"""The [study] keys of `steady` and `transient`."""

from typing import Annotated, cast

import numpy as np
from pydantic import BeforeValidator, Field

from sbr_idaes.cases.builder import Case
from sbr_idaes.cases.feed_changes import Steps, feed_changes
from sbr_idaes.cases.feed_pattern import pattern_of
from sbr_idaes.cases.paths import Paths
from sbr_idaes.cases.study_table import StudyTable, by_path
from sbr_idaes.errors import InputError
from sbr_idaes.measurements import report
from sbr_idaes.properties.feeds import fix_feed
from sbr_idaes.quantities import TIME
from sbr_idaes.results.result import Result
from sbr_idaes.schema import Amount, Table, validate
from sbr_idaes.studies.pattern import Storm
from sbr_idaes.studies.steady import steady
from sbr_idaes.studies.transient.course import MAX_CYCLES
from sbr_idaes.studies.transient.study import MAX_REPORTED, Start, transient


class SteadyTable(StudyTable):
    def run(self, case: Case) -> Result:
        pattern, files = pattern_of(case)
        result = steady(case.model, pattern=pattern, units=case.units, tolerance=self.tolerance)
        report(result, files)
        return result


class _Start(Table):
    start: dict[str, Amount]


def read_start(given: object, table: str) -> Start:
    """A word, a table of concentrations, or a list with one for each tank."""
    if isinstance(given, str):
        return cast(Start, given)  # The study refuses any word but its own.
    items = given if isinstance(given, list) else [given]
    tables = [validate(_Start, {"start": item}, table).start for item in items]
    return tables if isinstance(given, list) else tables[0]


def scale_batch(case: Case, content: dict[str, Amount]) -> None:
    """A batch has no feed to take the size of its concentrations from, so its idle inlet gets its content."""
    case.unit.layout.read(content, case.units, "study.start")
    fix_feed(case.unit, content, 0.0, case.table.feed.celsius, case.units)


class _Storm(Table):
    above: Amount
    set: Annotated[dict[str, Amount], BeforeValidator(by_path)]

    def read(self, case: Case) -> Storm:
        paths, place = Paths(case), "study.storm"
        flow, *inputs = paths.inputs(["feed.flow", *self.set], f"{place}.set")
        settings = [(moved, paths.read(moved.name, self.set[moved.name], f"{place}.set")) for moved in inputs]
        return Storm(paths.read(flow.name, self.above, f"{place}.above"), settings)


class TransientTable(StudyTable):
    start: object
    times: Annotated[list[Amount], Field(max_length=MAX_REPORTED)] | None = None
    cycles: Annotated[int, Field(ge=1, le=MAX_CYCLES)] | None = None
    step: Steps = []
    feed: object = None
    storm: _Storm | None = None
    mean_from: Amount | None = None

    def run(self, case: Case) -> Result:
        start = read_start(self.start, "study")
        if not case.plant.is_fed:
            if not isinstance(start, dict) or self.step or self.feed:
                raise InputError(
                    "study.start: a [batch] starts from a table of concentrations, and takes no feed."
                )
            scale_batch(case, start)
        times, (pattern, of_pattern) = self._times(case), pattern_of(case)
        changes, files = feed_changes(case, self.step, self.feed, "study")
        result = transient(
            case.model,
            start=start,
            times=times,
            changes=changes,
            pattern=pattern,
            storm=self.storm.read(case) if self.storm else None,
            mean_from=None
            if self.mean_from is None
            else case.units.read(self.mean_from, TIME, "study.mean_from"),
            units=case.units,
            tolerance=self.tolerance,
        )
        for file in files:
            if (first := file.frame["time"].iloc[0]) > max(times):
                file.warnings.append(
                    f"{file.place}: its first time, {first:g} {case.units.time}, is past the study's last, "
                    "so the file has no effect."
                )
        report(result, of_pattern + files)
        return result

    def _times(self, case: Case) -> list[float]:
        if self.times is not None and self.cycles is None:
            return [case.units.read(time, TIME, "study.times") for time in self.times]
        if self.times is None and self.cycles and (seconds := case.plant.cycle_time()):
            return list(seconds / case.units.size(TIME) * np.arange(self.cycles + 1))
        raise InputError("study.times: give a list of times, or for an SBR a number of cycles instead.")
