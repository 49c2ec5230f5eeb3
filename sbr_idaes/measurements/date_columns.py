"""Each row's date, from one column or from its parts, and that date joined to a clock."""

import re
from datetime import date
from typing import NamedTuple

from sbr_idaes.errors import shorten
from sbr_idaes.measurements import numbered_clocks as numbered
from sbr_idaes.measurements.cell_numbers import is_gap
from sbr_idaes.measurements.cell_times import (
    DAY_SECONDS,
    CellError,
    Moment,
    month_number,
    on_day,
    read_moment,
)
from sbr_idaes.measurements.grid import Grid
from sbr_idaes.measurements.headings import DATE, DAY, MONTH, YEAR
from sbr_idaes.measurements.record import Source
from sbr_idaes.measurements.unit_text import CLOCK_FORMAT
from sbr_idaes.measurements.values import Array, ValueReader


class Moments(NamedTuple):
    """A date or a clock time for each row, and how the file shows it."""

    column: int
    moments: list[Moment]
    shown: list[str]


def in_form(grid: Grid, column: int, values: Array, form: str) -> Moments:
    try:
        return Moments(column, numbered.as_moments(values, form), list(map(str, grid.cells(column))))
    except CellError as error:
        raise grid.fault(grid.rows[error.index], error, column) from None


def read_dates(grid: Grid, values: ValueReader, carry: bool = True) -> Moments | None:
    """From a column of dates, of day numbers, or of each part. With `carry`, a blank is the day above."""
    column = grid.find(DATE) if grid.find(DATE) is not None else grid.find(DAY)
    if column is None:
        return None
    own = grid.columns[column]
    if own.unit.casefold() in (numbered.SERIAL, numbered.UNIX):
        return in_form(grid, column, values.written(column), own.unit.casefold())
    parts = [k for k in map(grid.find, (YEAR, MONTH)) if k is not None and own.name == DAY] + [column]
    moments, shown, texts = [], [], [""] * len(parts)
    for n, row in enumerate(grid.rows):
        if not carry and is_gap(row.cell(column)):
            raise grid.fault(grid.rows[n], "the row has values but no time", column)
        texts = [str(row.cell(k)) or text for k, text in zip(parts, texts, strict=True)]
        moment = _from_parts(texts) if own.name == DAY else _date_in(texts[0])
        if moment is None or moment.days is None:
            hint = f". If it is a spreadsheet's day number, set {grid.unit_key(column, numbered.SERIAL)}"
            hint *= bool(re.fullmatch(r"[34]\d{4}([.,]\d+)?", texts[-1]))
            raise grid.fault(
                grid.rows[n], f"'{shorten(' '.join(texts))}' is not a date such as 2024-03-25{hint}", column
            )
        moments.append(moment)
        shown.append("-".join(texts))
    if len(parts) == 2 and len({text.split("-")[0] for text in shown}) > 1:
        raise grid.fault(
            grid.rows[0], "the months have no year, so their lengths are unknown. Add a column Year", column
        )
    if not CLOCK_FORMAT.fullmatch(own.unit):
        own.unit, own.source = "date", Source.CELLS
    return Moments(column, moments, shown)


def joined(grid: Grid, dates: Moments, clocks: Moments) -> Moments:
    moments = []
    for k, (day, clock) in enumerate(zip(dates.moments, clocks.moments, strict=True)):
        seconds = clock.seconds or 0
        if seconds > 2 * DAY_SECONDS:
            cause = f"'{clocks.shown[k]}' is no time of day. If it is the elapsed time, leave the dates out"
            raise grid.fault(grid.rows[k], f"{cause} by {grid.name_key(dates.column, '')}", clocks.column)
        fall = (clocks.moments[k - 1].seconds or 0) - seconds if k else 0
        if fall > DAY_SECONDS / 2 and grid.rows[k].cell(dates.column) == "":
            raise grid.fault(
                grid.rows[k], "midnight seems to pass, but the row has no date. Add it", dates.column
            )
        moments.append(clock._replace(days=day.days, short=False))
    shown = [f"{day} {clock}" for day, clock in zip(dates.shown, clocks.shown, strict=True)]
    return Moments(clocks.column, moments, shown)


def _date_in(text: str) -> Moment | None:
    return read_moment(re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text))


def _from_parts(texts: list[str]) -> Moment | None:
    """A day's number; a month and a day; or a year, a month and a day."""
    parts = [re.sub(r"[.,]0+$", "", text) for text in texts]
    if len(parts) > 1:
        parts[-2] = str(month_number(parts[-2]) or parts[-2])
    if not all(re.fullmatch(r"[0-9]{1,8}", part) for part in parts):
        return _date_in(texts[0]) if len(texts) == 1 else None
    if len(parts) < 3:
        return Moment(on_day(int(parts[-1])), None)
    year, month, day = map(int, parts)
    try:
        return Moment(on_day(date(year + 2000 * (year < 100), month, day).toordinal()), None)
    except ValueError:
        return None
