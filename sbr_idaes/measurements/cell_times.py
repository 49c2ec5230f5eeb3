"""Clock times and dates in cells, as seconds from a run's start."""

import re
from collections.abc import Sequence
from datetime import date, time, timedelta
from typing import Any, NamedTuple

import numpy as np

from sbr_idaes.errors import shorten

DAY = 86_400.0
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:^|(?<=[ t]))(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)? ?"
    r"(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")


class CellError(ValueError):
    """`index` is the position of the cell at fault."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


class Moment(NamedTuple):
    """`days` holds the date's ordinal in each order of day and month that makes it a date."""

    days: dict[str, int] | None
    seconds: float | None
    zoned: bool = False
    short: bool = False
    """Written with two parts, as 1:30."""


def read_moment(cell: Any) -> Moment | None:
    """None if the cell holds neither a date nor a clock time."""
    if isinstance(cell, timedelta):
        return Moment(None, cell.total_seconds())
    if isinstance(cell, date | time):
        cell = cell.isoformat()
    if not isinstance(cell, str) or len(cell) > 60:
        return None
    text = _WEEKDAY.sub("", cell.casefold())
    if not (clock := _CLOCK.search(text)):
        return Moment(day, None) if (day := _read_date(text)) else None
    hours, half, zone = int(clock[1]), clock[4], clock[5]
    if half:
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + 12 * (half == "p")
    seconds = 3600 * hours + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
    if zone and zone[0] in "+-":
        seconds -= int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[3:].lstrip(":") or 0))
    before = re.sub(r"(?<=\d)t$|,? (at )?$", "", text[: clock.start()])
    days = _read_date(before) if before else None
    if before and (not days or hours > 24):
        return None
    return Moment(days, seconds, bool(zone), clock[3] is None and not half and not before)


def _read_date(text: str) -> dict[str, int]:
    parts = re.split(r"[-/., ]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text).strip(". "))
    named = [k for k, part in enumerate(parts) if part[:3] in _MONTHS and part.isalpha()]
    for k in named:
        parts[k] = str(_MONTHS.index(parts[k][:3]) + 1)
    if len(parts) != 3 or not all(part.isdecimal() and len(part) <= 4 for part in parts):
        return {}
    a, b, c = map(int, parts)
    year = c if len(parts[2]) == 4 else c + (1900 if c > 68 else 2000)
    if len(parts[0]) == 4:
        readings = dict.fromkeys(("dmy", "mdy"), (a, b, c))
    elif len(parts[2]) not in (2, 4):
        return {}
    elif named or "." in text:  # Nobody writes the month first with points.
        readings = dict.fromkeys(("dmy", "mdy"), (year, a, b) if named == [0] else (year, b, a))
    else:
        readings = {"dmy": (year, b, a), "mdy": (year, a, b)}
    days = {}
    for order, reading in readings.items():
        try:
            days[order] = date(*reading).toordinal()
        except ValueError:
            continue
    return days


def elapsed(
    moments: Sequence[Moment], shown: Sequence[Any], order: str | None, zero: Moment | None
) -> tuple[np.ndarray, list[int]]:
    """Seconds since `zero`, or else since the earliest moment; and where midnight was taken to pass."""
    for k, moment in enumerate(moments):
        if (moment.days is None) != (moments[0].days is None) or moment.zoned != moments[0].zoned:
            raise CellError(k, f"'{shorten(shown[k])}' is not written like '{shorten(shown[0])}' above it")
    clock = np.array([moment.seconds or 0.0 for moment in moments])
    if zero is not None and (
        (zero.days is None) != (moments[0].days is None) or zero.zoned != moments[0].zoned
    ):
        raise CellError(0, f"write time_zero like '{shorten(shown[0])}'")
    if moments[0].days is None:
        seconds, midnights = _past_midnight(clock, shown)
        return seconds - (seconds.min() if zero is None else zero.seconds or 0.0), midnights
    readings = []
    for candidate in [order] if order else ["dmy", "mdy"]:
        days = [(moment.days or {}).get(candidate) for moment in [*moments, *filter(None, [zero])]]
        if None in days:
            fault = min(days.index(None), len(moments) - 1)
            continue
        whole = (np.array(days, dtype=float) - days[0]) * DAY
        seconds = whole[: len(moments)] + clock
        readings.append(seconds - (seconds.min() if zero is None else whole[-1] + (zero.seconds or 0.0)))
    if not readings:
        raise CellError(fault, f"'{shorten(shown[fault])}' does not have the order of day and month in use")
    if len(readings) == 2 and (differ := np.flatnonzero(readings[0] != readings[1])).size:
        raise CellError(
            int(differ[0]),
            f"'{shorten(shown[differ[0]])}' may have the day or the month first. "
            'State which, as dates = "dmy" or dates = "mdy"',
        )
    return readings[0], []


def _past_midnight(clock: np.ndarray, shown: Sequence[Any]) -> tuple[np.ndarray, list[int]]:
    """A clock that falls by over 12 hours has passed midnight. A smaller fall is left for the caller."""
    falls = np.append(False, np.diff(clock) < -DAY / 2) & (clock.max() <= DAY)
    for k in np.flatnonzero((np.diff(clock) < 0) & ~falls[1:]).tolist():
        if not np.all(np.diff(clock) <= 0) or len(clock) == 2:
            raise CellError(
                k + 1,
                f"the clock goes back from {shown[k]} to {shown[k + 1]}. Use a 24-hour clock, and add dates",
            )
    return clock + DAY * np.cumsum(falls), np.flatnonzero(falls).tolist()
