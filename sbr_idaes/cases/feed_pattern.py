"""A case's [feed.pattern]: an inflow that repeats."""

from typing import Annotated

import numpy as np
from pydantic import Field

from sbr_idaes.cases.builder import Case
from sbr_idaes.cases.feed_changes import MAX_CHANGES, FeedFile, read_feed_file
from sbr_idaes.cases.paths import Paths
from sbr_idaes.dynamics.period_map import weighted_mean
from sbr_idaes.errors import InputError, listed
from sbr_idaes.measurements import FileOptions, Measurements
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import TIME
from sbr_idaes.schema import Amount, Table, validate
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.pattern import Pattern

_PLACE = "feed.pattern"
_Factors = Annotated[list[Annotated[float, Field(ge=0, le=1e6)]], Field(max_length=MAX_CHANGES)]


class _Points(Table):
    period: Amount
    time: Annotated[list[Amount], Field(min_length=1, max_length=MAX_CHANGES)]
    flow: _Factors | None = None
    strength: _Factors | None = None


class _File(FileOptions):
    period: Amount
    file: str


def pattern_of(case: Case) -> tuple[Pattern | None, list[Measurements]]:
    """The case's pattern, and the file that it came from. The feed takes a file's mean load."""
    if (raw := case.table.feed.pattern) is None:
        return None, []
    table = validate(_File, raw, _PLACE) if "file" in raw else validate(_Points, raw, _PLACE)
    if not (period := case.units.read(table.period, TIME, f"{_PLACE}.period")) > 0:
        raise InputError(f"{_PLACE}.period: it must be above zero.")
    return (
        (_from_points(case, table, period), [])
        if isinstance(table, _Points)
        else _from_file(case, table, period)
    )


def _mean(times: Array, values: Array, period: float, weights: Array | None = None) -> float:
    weights = np.ones(len(times)) if weights is None else weights
    return weighted_mean(
        np.append(times, times[0] + period), *(np.append(v, v[0]) for v in (values, weights))
    )


def _from_points(case: Case, table: _Points, period: float) -> Pattern:
    times, paths = (
        np.array([case.units.read(time, TIME, f"{_PLACE}.time") for time in table.time]),
        Paths(case),
    )
    if table.flow is None and table.strength is None:
        raise InputError(f"{_PLACE}: give flow or strength, or a file.")
    for key, given in ("flow", table.flow), ("strength", table.strength):
        if given is not None and (len(given) != len(times) or not any(given)):
            raise InputError(
                f"{_PLACE}.{key}: give one factor for each of the {len(times)} times, not all zero."
            )
    factors: list[tuple[Input, list[float]]] = []
    if table.flow is not None:
        mean = _mean(times, np.array(table.flow), period) or 1.0
        factors.append((paths.inputs(["feed.flow"], _PLACE)[0], [factor / mean for factor in table.flow]))
    if table.strength is not None:
        content = paths.inputs([f"feed.concentration.{j}" for j in case.unit.layout.components], _PLACE)
        factors += [(moved, table.strength) for moved in content]
    return Pattern(period, times.tolist(), factors)


def _from_file(case: Case, table: _File, period: float) -> tuple[Pattern, list[Measurements]]:
    series, read = read_feed_file(case, FeedFile(**table.model_dump(exclude={"period"})))
    if "feed.flow" in series:
        case.unit.inlet_state[0].flow_vol.fix()
    elif case.table.feed.flow is None:
        raise InputError(f"feed.flow: {read.place} has no flow, so give it here.")
    courses = {}
    for path, (given, amounts) in series.items():
        # A row that rounding has left just short of the period is the next period's first.
        if not (within := np.array(given, float) < period * (1 - 1e-6)).any():
            raise InputError(f"{_PLACE}.period: {read.place} has no {path} within the first {period:g}.")
        courses[path] = np.array(given, float)[within], np.array(amounts, float)[within]
    times = np.unique(np.concatenate([times for times, _ in courses.values()]))
    if (gap := times[0] + period - times[-1]) > 3 * np.diff(times).max(initial=0):
        read.warnings.append(
            f"{read.place}: its rows leave {gap:g} {case.units.time} of the period open, "
            "which one straight line fills."
        )
    columns = {path: np.interp(times, *course, period=period) for path, course in courses.items()}
    if not np.any(columns.get("feed.flow", True)):
        raise InputError(f"{read.place}: its flow is zero throughout the period.")
    factors, replaced, feed = [], [], case.table.feed
    stated = {f"feed.concentration.{j}" for j in feed.concentration}
    stated |= {f"feed.{key}" for key in ("flow", "temperature") if getattr(feed, key) is not None}
    for moved, values in zip(Paths(case).inputs(list(columns), _PLACE), columns.values(), strict=True):
        mean = _mean(times, values, period, None if moved.name == "feed.flow" else columns.get("feed.flow"))
        replaced += [moved.name] * (moved.name in stated and not np.isclose(mean, moved.value, rtol=1e-2))
        moved.set(mean)
        if own := moved.variables[0].value:  # A temperature's factors are on kelvins.
            factors.append((moved, (1 + moved.rates[0] * (values - mean) / own).clip(0).tolist()))
    replaced += [f"feed.measured.{n}" for n in case.raw["feed"].get("measured") or () if n in read.frame]
    if replaced:
        read.warnings.append(f"{read.place}: its values take the place of {listed(replaced)}.")
    return Pattern(period, times.tolist(), factors), [read]
