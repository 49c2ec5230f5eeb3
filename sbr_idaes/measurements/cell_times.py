"""Clock times and dates in cells, as seconds from a run's start."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbr_idaes.errors import shorten
from sbr_idaes.measurements.sheets import Cell

DAY_SECONDS = 86_400.0
_ORDERS = ("dmy", "mdy", "ymd")
_IF_STATED = "mdy if stated"
_LEADING = {"d": "day", "m": "month", "y": "year"}
_MONTH_NAMES = "jan feb mar/mär/mrz apr may/mai jun jul aug sep oct/okt nov dec/dez"
_MONTHS = {name: k for k, names in enumerate(_MONTH_NAMES.split(), 1) for name in names.split("/")}
_PLAIN_NUMBER = re.compile(r"-?\d*[.,]?\d*")
_DAYS_AND_CLOCK = re.compile(r"(\d{1,4})(?: ?d(?:ays?)?,? |\.(?=\d\d:\d\d:))(\d\d?:[\d:.]+)")
_CLOCK_SPELLINGS = [
    (re.compile(pattern), plain)
    for pattern, plain in (
        (r"(?<=:\d\d) ?(uhr|hrs?|h)$", ""),
        (r"(^| )(\d\d?) ?h ?([0-5]\d)( ?m(in)?)?$", r"\1\2:\3"),
        (r"^(\d\d?)\.(\d\d) uhr$", r"\1:\2"),
        (r"(^| )(\d\d?)\.(\d\d)(?= ?[ap]\.?m\.?$)", r"\1\2:\3"),
        (r"(^| )(\d\d?)(?= ?[ap]\.?m\.?$)", r"\1\2:00"),
        (r"^(\d+[-/.]\w+[-/.]\d+ \d\d?)\.(\d\d)$", r"\1:\2"),
        (r"^(\d+[-/.]\w+[-/.]\d+ \d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3"),
        (r"^(\d{4})(\d\d)(\d\d)[t _](\d\d):?(\d\d):?(\d\d)(z?)$", r"\1-\2-\3 \4:\5:\6\7"),
        (r"^(\d{4})(\d\d)(\d\d)[t _](\d\d):?(\d\d)(z?)$", r"\1-\2-\3 \4:\5\6"),
    )
]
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
    """`days` holds the date's ordinal in each order of day, month and year that makes it a date."""

    days: dict[str, int] | None
    seconds: float | None
    zoned: bool = False
    short: bool = False
    """Written with two parts, as 1:30."""


def on_day(ordinal: int) -> dict[str, int]:
    """A date that reads the same in every order."""
    return dict.fromkeys(_ORDERS, ordinal)


def month_number(text: str) -> int | None:
    word = text.casefold().rstrip(".")
    return _MONTHS.get(word[:3]) if word.isalpha() else None


def order_in(date_format: str) -> str | None:
    """The order of a format such as dd/mm/yyyy."""
    found = re.match(r"([dmy])\1*[-/. ]([dmy])\2*[-/. ]([dmy])", date_format.casefold())
    return order if found and (order := "".join(found.groups())) in _ORDERS else None


def read_moment(cell: Cell) -> Moment | None:
    """None if the cell holds neither a date nor a clock time."""
    if isinstance(cell, datetime) and cell.year <= 1900:
        # A workbook keeps 25:00 as an hour past its first day.
        cell = max(cell - datetime(1899, 12, 31), cell - datetime.combine(cell, time()))
    if isinstance(cell, timedelta):
        return Moment(None, cell.total_seconds())
    if isinstance(cell, date | time):
        cell = cell.isoformat()
    if not isinstance(cell, str) or len(cell) > 60 or _PLAIN_NUMBER.fullmatch(cell):
        return None
    text = _WEEKDAY.sub("", cell.casefold())
    if span := _DAYS_AND_CLOCK.fullmatch(text):
        rest = read_moment(span[2])
        return rest and Moment(None, int(span[1]) * DAY_SECONDS + (rest.seconds or 0))
    for pattern, plain in () if re.search(r":\d\d$", text) and not text[:8].isdigit() else _CLOCK_SPELLINGS:
        text = pattern.sub(plain, text)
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


@lru_cache(maxsize=1024)
def _read_date(text: str) -> dict[str, int]:
    parts = re.split(r"[-/., ]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text).strip(". "))
    named = [k for k, part in enumerate(parts) if month_number(part)]
    for k in named:
        parts[k] = str(month_number(parts[k]))
    if len(parts) != 3 or not all(part.isdecimal() and len(part) <= 4 for part in parts):
        return {}
    a, b, c = map(int, parts)
    year = c if len(parts[2]) == 4 else _century(c)
    if len(parts[0]) == 4:
        readings = dict.fromkeys(_ORDERS, (a, b, c))
    elif len(parts[2]) not in (2, 4):
        return {}
    else:
        readings = {"dmy": (year, b, a), "mdy": (year, a, b)}
        if named:
            readings = dict.fromkeys(readings, readings["mdy" if named == [0] else "dmy"])
        elif "." in text:  # Hardly anybody writes the month first with points.
            readings[_IF_STATED] = readings.pop("mdy")
        if len(parts[0]) == len(parts[2]) == 2 and named in ([], [1]):
            readings["ymd"] = (_century(a), b, c)
    days = {}
    for order, reading in readings.items():
        with suppress(ValueError):
            days[order] = date(*reading).toordinal()
    return days


def _century(year: int) -> int:
    return year + (1900 if year > 68 else 2000)


def _in_order(moment: Moment, order: str, is_stated: bool) -> int | None:
    days = moment.days or {}
    return days.get(order, days.get(_IF_STATED) if is_stated and order == "mdy" else None)


def dates_by_order(moments: Sequence[Moment], order: str | None) -> dict[str, NDArray[np.float64]]:
    """Seconds since the first moment's midnight, in each order of day, month and year that may be meant."""
    clock, readings = np.array([moment.seconds or 0.0 for moment in moments]), {}
    for candidate in [order] if order else _ORDERS:
        days = [_in_order(moment, candidate, bool(order)) for moment in moments]
        if None not in days:
            ordinals = np.array(days, dtype=float)
            readings[candidate] = (ordinals - ordinals[0]) * DAY_SECONDS + clock
    # The year comes first less often than last, so it is not thought to where it would stretch days to years.
    if len(readings) > 1 and "ymd" in readings:
        shortest = min(np.ptp(seconds) for name, seconds in readings.items() if name != "ymd")
        if np.ptp(readings["ymd"]) > shortest + 300 * DAY_SECONDS:
            del readings["ymd"]
    return readings


def elapsed(
    moments: Sequence[Moment], shown: Sequence[str], order: str | None, zero: Moment | None
) -> tuple[NDArray[np.float64], list[int]]:
    """Seconds since `zero`, or else since the earliest moment; and where midnight was taken to pass."""
    for k, moment in enumerate(moments):
        if (moment.days is None) != (moments[0].days is None) or moment.zoned != moments[0].zoned:
            raise CellError(k, f"'{shorten(shown[k])}' is not written like '{shorten(shown[0])}' above it")
    if zero is not None and (
        (zero.days is None) != (moments[0].days is None) or zero.zoned != moments[0].zoned
    ):
        raise CellError(0, f"write time_zero like '{shorten(shown[0])}'")
    if moments[0].days is None:
        seconds, midnights = _past_midnight(np.array([moment.seconds or 0.0 for moment in moments]), shown)
        return seconds - (seconds.min() if zero is None else zero.seconds or 0.0), midnights
    dated = [*moments, *filter(None, [zero])]
    readings = {
        name: seconds[: len(moments)] - (seconds.min() if zero is None else seconds[-1])
        for name, seconds in dates_by_order(dated, order).items()
    }
    if not readings:
        fits = ([_in_order(m, o, bool(order)) for m in dated] for o in ([order] if order else _ORDERS))
        fault = min(max(days.index(None) for days in fits), len(moments) - 1)
        raise CellError(fault, f"'{shorten(shown[fault])}' does not have the order of day and month in use")
    first, *others = readings.values()
    for differ in (np.flatnonzero(first != other) for other in others):
        if differ.size:
            leading = " or ".join(f"the {_LEADING[name[0]]}" for name in readings)
            keys = " or ".join(f'dates = "{name}"' for name in readings)
            cause = f"'{shorten(shown[differ[0]])}' may have {leading} first. State which, as {keys}"
            raise CellError(int(differ[0]), cause)
    return first, []


def _past_midnight(clock: NDArray[np.float64], shown: Sequence[str]) -> tuple[NDArray[np.float64], list[int]]:
    """A clock that falls by over 12 hours has passed midnight. A smaller fall is left for the caller."""
    falls = np.append(False, np.diff(clock) < -DAY_SECONDS / 2) & (clock.max() <= DAY_SECONDS)
    for k in np.flatnonzero((np.diff(clock) < 0) & ~falls[1:]).tolist():
        if not np.all(np.diff(clock) <= 0) or len(clock) == 2:
            raise CellError(
                k + 1,
                f"the clock goes back from {shown[k]} to {shown[k + 1]}. Use a 24-hour clock, and add dates",
            )
    return clock + DAY_SECONDS * np.cumsum(falls), np.flatnonzero(falls).tolist()
