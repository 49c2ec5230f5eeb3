"""A case's [feed.pattern]: an inflow that repeats."""

from typing import Annotated

import numpy as np
from pydantic import Field

from sbr_idaes.cases.builder import Case
from sbr_idaes.cases.feed_changes import MAX_CHANGES, FeedFile, read_feed_file
from sbr_idaes.cases.paths import Paths
from sbr_idaes.errors import InputError
from sbr_idaes.measurements import FileOptions, Measurements, report
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import TIME
from sbr_idaes.results.result import Result
from sbr_idaes.schema import Amount, Table, validate
from sbr_idaes.studies.repeating import repeating
from sbr_idaes.studies.transient.study import Change

_PLACE = "feed.pattern"
_Factors = Annotated[list[Annotated[float, Field(ge=0, le=1e6)]], Field(max_length=MAX_CHANGES)]
_Courses = dict[str, tuple[Array, Array]]
"""By path: times, and the value at each."""


class _Points(Table):
    period: Amount
    time: Annotated[list[Amount], Field(min_length=1, max_length=MAX_CHANGES)]
    flow: _Factors | None = None
    strength: _Factors | None = None


class _File(FileOptions):
    period: Amount
    file: str


def steady_under_pattern(case: Case, tolerance: float) -> Result:
    raw = case.table.feed.pattern or {}
    table = validate(_File, raw, _PLACE) if "file" in raw else validate(_Points, raw, _PLACE)
    if not (period := case.units.read(table.period, TIME, f"{_PLACE}.period")) > 0:
        raise InputError(f"{_PLACE}.period: it must be above zero.")
    files: list[Measurements] = []
    courses = (
        _from_points(case, table, period)
        if isinstance(table, _Points)
        else _from_file(case, table, period, files)
    )
    changes = []
    for moved, (times, values) in zip(
        Paths(case).inputs(list(courses), _PLACE), courses.values(), strict=True
    ):
        # The plant takes its sizes, and its first state, from the mean inflow.
        moved.set(_time_mean(times, values, period))
        changes.append(Change(moved, times.tolist(), values.tolist(), ramp=True))
    result = repeating(case.model, period=period, changes=changes, units=case.units, tolerance=tolerance)
    report(result, files)
    return result


def _time_mean(times: Array, values: Array, period: float) -> float:
    spans = np.diff(np.append(times, times[0] + period))
    return float(spans @ (values + np.roll(values, -1)) / (2 * period))


def _from_points(case: Case, table: _Points, period: float) -> _Courses:
    times = np.array([case.units.read(time, TIME, f"{_PLACE}.time") for time in table.time])
    if not (times[0] >= 0 and np.all(np.diff(np.append(times, period)) > 0)):
        raise InputError(
            f"{_PLACE}.time: times rise from 0 or later, and end before the period of {period:g}."
        )
    if table.flow is None and table.strength is None:
        raise InputError(f"{_PLACE}: give flow or strength, or a file.")
    for key, factors in ("flow", table.flow), ("strength", table.strength):
        if factors is not None and (len(factors) != len(times) or not any(factors)):
            raise InputError(
                f"{_PLACE}.{key}: give one factor for each of the {len(times)} times, not all zero."
            )
    courses: _Courses = {}
    paths = Paths(case)
    if table.flow is not None:
        mean, factors = paths.inputs(["feed.flow"], _PLACE)[0].value, table.flow
        courses["feed.flow"] = times, mean * np.array(factors) / _time_mean(times, np.array(factors), period)
    for j in case.table.feed.concentration if table.strength is not None else ():
        (moved,) = paths.inputs([f"feed.concentration.{j}"], _PLACE)
        courses[moved.name] = times, moved.value * np.array(table.strength)
    return courses


def _from_file(case: Case, table: _File, period: float, files: list[Measurements]) -> _Courses:
    series, read = read_feed_file(case, FeedFile(**table.model_dump(exclude={"period"})))
    files.append(read)
    if "feed.flow" not in series and case.table.feed.flow is None:
        raise InputError(f"feed.flow: {read.place} has no flow, so give it here.")
    courses: _Courses = {}
    for path, (given, amounts) in series.items():
        times, values = np.array(given, float), np.array(amounts, float)
        # A row that rounding has left just short of the period is the next period's first.
        within = times < period * (1 - 1e-6)
        if not within.any():
            raise InputError(f"{_PLACE}.period: {read.place} has no {path} within the first {period:g}.")
        courses[path] = times[within], values[within]
    times = np.unique(np.concatenate([times for times, _ in courses.values()]))
    if (gap := times[0] + period - times[-1]) > 3 * np.diff(times).max(initial=0):
        read.warnings.append(
            f"{read.place}: its rows leave {gap:g} {case.units.time} of the period open, "
            "which one straight line fills."
        )
    if "feed.flow" in series:
        case.unit.inlet_state[0].flow_vol.fix()
    return courses
