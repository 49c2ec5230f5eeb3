"""Clock times and dates that are saved as plain numbers: 8.30, 0830, 0.354167 or 45362.5."""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np

from sbr_idaes.measurements.cell_times import DAY_SECONDS, CellError, Moment, on_day
from sbr_idaes.measurements.sheets import Cell
from sbr_idaes.measurements.values import Array

POINTED, PACKED, FRACTION, HOUR_OF_DAY = "hh.mm", "hhmm", "day fraction", "hour of day"
SERIAL, UNIX = "spreadsheet date", "unix time"
FORMS = (POINTED, PACKED, FRACTION, HOUR_OF_DAY, SERIAL, UNIX)

_EPOCHS = {SERIAL: date(1899, 12, 30).toordinal(), UNIX: date(1970, 1, 1).toordinal()}
_LAST_DAY = date.max.toordinal()


def as_moments(values: Array, form: str) -> list[Moment]:
    hundredths = np.round(values * 100, 6) if form == POINTED else values
    if form in (POINTED, PACKED):
        valid = (hundredths % 100 < 60) & (hundredths % 1 == 0)
        seconds = hundredths // 100 * 3600 + hundredths % 100 * 60
    else:
        seconds = values * {HOUR_OF_DAY: 3600, UNIX: 1}.get(form, DAY_SECONDS)
        # A spreadsheet prints a few digits of a day, so whole seconds are all that it can mean.
        seconds = np.round(seconds) if form in (FRACTION, SERIAL) else seconds
        valid = seconds < (_LAST_DAY - _EPOCHS[UNIX]) * DAY_SECONDS
        valid &= (values <= 24) | (form != HOUR_OF_DAY)
    for k in np.flatnonzero(~valid | (values < 0)).tolist():
        raise CellError(k, f"{values[k]:.12g} is not a time in the form '{form}'")
    if form in _EPOCHS:
        return [
            Moment(on_day(_EPOCHS[form] + int(s // DAY_SECONDS)), s % DAY_SECONDS) for s in seconds.tolist()
        ]
    return [Moment(None, second) for second in seconds.tolist()]


def form_under_clock_heading(values: Array, cells: Sequence[Cell]) -> str | None:
    """What numbers under the heading hh:mm must be. None if they may be several things."""
    if _are_fractions(values) and values.max() < 1:
        return FRACTION
    if _are_zero_padded(values, cells):
        return PACKED
    if np.all(values % 1 == 0):
        return HOUR_OF_DAY if 1 < values.max() <= 24 else None
    minutes = _minutes_after_point(values)
    return POINTED if _have_two_decimals(cells) and minutes - {0, 25, 50} and values.max() >= 1 else None


def suspected_form(values: Array, cells: Sequence[Cell]) -> str | None:
    """The form that these numbers have more of than elapsed times would have by chance."""
    low, high, whole = values.min(), values.max(), bool(np.all(values % 1 == 0))
    if 30_000 < low <= high < low + 4000 and low < 100_000:
        return SERIAL
    if 5e8 < low <= high < 5e9:
        return UNIX
    if _are_zero_padded(values, cells):
        return PACKED
    if len(np.unique(values)) < 3:
        return None
    if whole and low >= 500 and high <= 2400 and np.all(values % 100 < 60) and high - low >= 100:
        return PACKED if set(values % 100) - {0, 50} and np.ptp(np.diff(values)) else None
    are_whole_minutes = np.all(np.abs(values * 60 - np.round(values * 60)) < 0.05)
    if (
        high < 1
        and _are_fractions(values)
        and np.any(np.round(values, 4) != values)
        and not are_whole_minutes
    ):
        return FRACTION
    minutes = _minutes_after_point(values)
    if minutes - {0, 25, 50} and high <= 24 and high - low >= 1:
        is_round = all(minute % 5 == 0 for minute in minutes)
        in_working_hours = low >= 5 and (is_round or len(values) > 5)
        has_hundredths = _have_two_decimals(cells) or any(minute % 10 for minute in minutes)
        return POINTED if minutes <= {0, 15, 30, 45} or (in_working_hours and has_hundredths) else None
    return None


def _have_two_decimals(cells: Sequence[Cell]) -> bool:
    return all(re.fullmatch(r"\d+[.,]\d\d", str(cell)) for cell in cells)


def _minutes_after_point(values: Array) -> set[float]:
    """Empty unless all could be minutes."""
    minutes = np.round(values * 100, 6) % 100
    return set(minutes.tolist()) if np.all((minutes < 60) & (minutes % 1 == 0)) else set()


def _are_fractions(values: Array) -> bool:
    """Whole minutes as fractions of a day, printed to more digits than anybody types."""
    minutes = values * 1440
    return bool(np.all(np.abs(minutes - np.round(minutes)) < 0.01) and np.any(np.round(values, 3) != values))


def _are_zero_padded(values: Array, cells: Sequence[Cell]) -> bool:
    padded = all(re.fullmatch(r"\d{4}", str(cell)) for cell in cells) and values.min() < 1000
    return bool(padded and np.all(values % 100 < 60) and values.max() <= 2400)
