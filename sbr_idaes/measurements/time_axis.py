"""A table's times, from whichever columns hold them: elapsed numbers, clocks, dates and their parts."""

import re
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from sbr_idaes.errors import InputError, shorten
from sbr_idaes.measurements import numbered_clocks as numbered
from sbr_idaes.measurements.cell_numbers import is_gap, split_number
from sbr_idaes.measurements.cell_times import (
    DAY_SECONDS,
    CellError,
    Moment,
    dates_by_order,
    elapsed,
    order_in,
    read_moment,
)
from sbr_idaes.measurements.date_columns import Moments, in_form, joined, read_dates
from sbr_idaes.measurements.grid import Grid, some
from sbr_idaes.measurements.headings import DATE, GUESSED, MINUTE, MONTH, SECOND, SYNONYM, folded
from sbr_idaes.measurements.record import Source
from sbr_idaes.measurements.unit_text import CLOCK_FORMAT
from sbr_idaes.measurements.values import Array, ValueReader
from sbr_idaes.quantities import TIME

_COLDEST_WATER = 4.0
"""A column T whose least number is above this may be a temperature in °C."""


class Times(NamedTuple):
    """In the case's unit. `zero` is the clock time or date of time 0, if the file has such."""

    values: Array
    zero: str | None = None
    from_first_row: bool = False


def read_times(grid: Grid, values: ValueReader) -> Times:
    return _TimeReader(grid, values).read()


class _TimeReader:
    def __init__(self, grid: Grid, values: ValueReader) -> None:
        self.grid, self.values = grid, values
        self.second = 1 / grid.vocabulary.units.size(TIME)

    def fault(self, index: int, cause: object, column: int) -> InputError:
        return self.grid.fault(self.grid.rows[index], cause, column)

    def read(self) -> Times:
        grid = self.grid
        column = grid.find("time")
        if column is not None and self._is_wrong_guess(column):
            del grid.columns[column]
            column = None
        if column is None:
            if (dates := read_dates(grid, self.values, carry=False)) is None:
                raise grid.fault(grid.header, "no column gives the time. Name one in columns")
            return self._elapsed(dates)
        cells = grid.cells(column)
        for k in (k for k, cell in enumerate(cells) if is_gap(cell)):
            raise self.fault(k, "the row has values but no time", column)
        clocks = self._written_clocks(column) or self._numbered_clocks(column)
        if clocks is None:
            return self._plain_numbers(column)
        if clocks.moments[0].days is not None:
            self._drop_dates()
        elif dates := read_dates(grid, self.values):
            clocks = joined(grid, dates, clocks)
        return self._elapsed(clocks)

    def _is_wrong_guess(self, column: int) -> bool:
        """Beside dates, Day may hold Monday and Tuesday."""
        words = not any(split_number(cell) or read_moment(cell) for cell in self.grid.cells(column))
        return words and self.grid.columns[column].rank >= SYNONYM and self.grid.find(DATE) is not None

    def _written_clocks(self, column: int) -> Moments | None:
        cells = self.grid.cells(column)
        if read_moment(cells[0]) is None:
            return None
        moments = []
        for k, cell in enumerate(cells):
            if (moment := read_moment(cell)) is None:
                cause = f"'{shorten(cell)}' is not a clock time or a date, as the first row's is"
                raise self.fault(k, cause, column)
            moments.append(moment)
        own = self.grid.columns[column]
        unit = own.unit.casefold()
        if moments[0].short and re.match(r"m+:s|min|s(?!td)", unit):
            if ":" not in unit:
                cause = f"'{cells[0]}' may be hours or minutes. Head the column Time (hh:mm) or Time (mm:ss)"
                raise self.fault(0, cause, column)
            moments = [m._replace(seconds=(m.seconds or 0) / 60) if m.short else m for m in moments]
        if not CLOCK_FORMAT.fullmatch(unit):
            own.unit = "date" if moments[0].days else "hh:mm" if moments[0].short else "clock"
            own.source = Source.CELLS
        return Moments(column, moments, list(map(str, cells)))

    def _numbered_clocks(self, column: int) -> Moments | None:
        """Numbers that the heading, the case or a column of minutes says are clock times."""
        grid, own = self.grid, self.grid.columns[column]
        cells, form = grid.cells(column), own.unit.casefold()
        if grid.find(MINUTE) is not None:
            return self._clock_parts(column)
        if not CLOCK_FORMAT.fullmatch(form):
            return None
        values = self.values.written(column)
        if form not in numbered.FORMS:
            found = numbered.form_under_clock_heading(values, cells) if form.startswith("h") else None
            if found is None:
                raise self.fault(
                    int(np.argmax(values != 0)),
                    f"it holds plain numbers, not times as {own.unit}. State what they are, as in "
                    f"{grid.unit_key(column, 'h')}, or one of {', '.join(numbered.FORMS)}",
                    column,
                )
            form, own.unit, own.source = found, found, Source.CELLS
        return in_form(self.grid, column, values, form)

    def _clock_parts(self, column: int) -> Moments:
        seconds = np.zeros(len(self.grid.rows))
        for k, size in (column, 3600), (self.grid.find(MINUTE), 60), (self.grid.find(SECOND), 1):
            if k is not None:
                part = self.values.written(k)
                wrong = (part < 0) | ((part % 1 != 0) & (size == 3600)) | ((part >= 60) & (size < 3600))
                for n in np.flatnonzero(wrong).tolist():
                    cause = f"{part[n]:g} is no part of a clock time. If one column alone gives the time, "
                    raise self.fault(n, cause + f"leave the other out by {self.grid.name_key(k, '')}", k)
                seconds += size * part
        shown = [f"{second // 3600:.0f}:{second % 3600 // 60:02.0f}" for second in seconds]
        return Moments(column, [Moment(None, second) for second in seconds.tolist()], shown)

    def _plain_numbers(self, column: int) -> Times:
        grid, own = self.grid, self.grid.columns[column]
        written = self.values.written(column)
        times = self.values.read(column)
        for k in np.flatnonzero(np.isnan(times)).tolist():
            raise self.fault(k, "the row has values but no time", column)
        is_assumed = own.source == Source.ASSUMED
        if (
            is_assumed
            and own.rank == SYNONYM
            and grid.heading(column) == "T"
            and written.min() > _COLDEST_WATER
        ):
            raise self.fault(0, f"T may be the time or a temperature. {self._which(column)}", column)
        self._check_form(column, written)
        if (dated := self._beside_dates(column, written, times)) is not None:
            return dated
        if grid.options.time_zero is not None:
            cause = (
                "time_zero goes with clock times or dates, not numbers. If these are the hour of the day, "
            )
            raise self.fault(0, cause + f"set {grid.unit_key(column, numbered.HOUR_OF_DAY)}", column)
        self._drop_dates()
        return Times(times)

    def _which(self, column: int) -> str:
        other = "temperature" if "temperature" in self.grid.vocabulary.wanted else ""
        return f"Say which, by {self.grid.name_key(column, 'time')} or {self.grid.name_key(column, other)}"

    def _check_form(self, column: int, written: Array) -> None:
        grid, own = self.grid, self.grid.columns[column]
        if own.source in (Source.CASE, Source.CELLS):
            return
        if own.source == Source.ASSUMED and 19_000_000 < written.min() <= written.max() < 22_000_000:
            cause = f"this looks like a date as yyyymmdd. If so, set {grid.name_key(column, 'date')}"
            raise self.fault(0, f"{cause}; if not, state its unit", column)
        if (form := numbered.suspected_form(written, grid.cells(column))) is None:
            return
        kind = "a spreadsheet's day number" if form == numbered.SERIAL else f"a time in the form '{form}'"
        fix = f"State which it is, by {grid.unit_key(column, form)} or {grid.unit_key(column, own.unit)}"
        if own.source == Source.ASSUMED:
            raise self.fault(0, f"{grid.rows[0].cell(column)} and the rest look like {kind}. {fix}", column)
        if self._is_in_hours(column) and form in (numbered.POINTED, numbered.PACKED):
            grid.warn(f"column '{grid.key(column)}' was read as hours, though it looks like {kind}. {fix}.")

    def _is_in_hours(self, column: int) -> bool:
        return abs((self.grid.columns[column].factor or 0) / self.second - 3600) < 1e-6

    def _beside_dates(self, column: int, written: Array, times: Array) -> Times | None:
        """Numbers beside dates are the elapsed time, the hour of the day, or no time at all."""
        grid, own = self.grid, self.grid.columns[column]
        is_doubtful = own.source == Source.ASSUMED or own.rank >= SYNONYM
        may_be_hours = (self._is_in_hours(column) or own.source == Source.ASSUMED) and (
            written.min() >= 0 and written.max() <= 24 and folded(grid.heading(column)) not in ("t", "h")
        )
        may_be_hours &= not re.search(r"(?i)elapsed|since|duration", grid.heading(column))
        try:
            dates = read_dates(grid, self.values)
        except InputError:
            has_calendar = grid.find(DATE) is not None or grid.find(MONTH) is not None
            if may_be_hours and own.rank == GUESSED and has_calendar:
                raise
            return None  # The column of dates is only a remark.
        if dates is None:
            return None
        has_clock = any(moment.seconds for moment in dates.moments)
        readings = list(dates_by_order(dates.moments, grid.options.dates).values())
        if not readings:
            return None
        slack = max(900.0, 0.1 * np.ptp(times) / self.second) if has_clock else DAY_SECONDS - 1e-3
        agrees = any(np.ptp(times / self.second - seconds) <= slack for seconds in readings)
        one_day = not has_clock and not any(np.ptp(seconds) for seconds in readings)
        if may_be_hours and not has_clock and (not one_day or grid.options.time_zero):
            starts_with_run = written[0] == 0 and (
                written[-1] == 24 or folded(grid.heading(column)) not in ("hour", "hr", "hh")
            )
            if agrees and not one_day:
                if starts_with_run:
                    return None
                if any(np.ptp(s + written * 3600 - times / self.second) > 1 for s in readings):
                    raise self.fault(
                        0,
                        "it may be the hour of the day or the elapsed time. Say which, by "
                        f"{grid.unit_key(column, numbered.HOUR_OF_DAY)} or {grid.name_key(dates.column, '')}",
                        column,
                    )
            if own.source != Source.ASSUMED or (written.max() > 1 and np.all(written % 1 == 0)):
                own.unit, own.source, own.factor = numbered.HOUR_OF_DAY, Source.CELLS, None
                return self._elapsed(
                    joined(grid, dates, in_form(self.grid, column, written, numbered.HOUR_OF_DAY))
                )
        if agrees or (one_day and own.rank < SYNONYM):
            return None
        mismatch = f"its numbers do not keep step with the dates in column '{grid.key(dates.column)}'"
        if not is_doubtful:
            grid.warn(f"column '{grid.key(column)}' was taken as the time, though {mismatch}.")
            return None
        raise self.fault(
            int(np.argmax(times != times[0])),
            f"{mismatch}. If it is no time, set {grid.name_key(column, '')}. If it is, state its unit in "
            f"column_units (such as min, {', '.join(numbered.FORMS[:4])}), or leave the dates out",
            column,
        )

    def _drop_dates(self) -> None:
        for k in self.grid.time_columns():
            if self.grid.columns[k].name != "time":
                del self.grid.columns[k]

    def _elapsed(self, found: Moments) -> Times:
        grid, (column, moments, shown) = self.grid, found
        stated = grid.options.time_zero
        zero = None if stated is None else read_moment(stated)
        if zero is None and stated is not None:
            raise InputError(f"{grid.sheet.place}: time_zero is not a clock time or a date with a time.")
        is_duration = isinstance(grid.rows[0].cell(column), timedelta) or re.search(
            r"(?i)elapsed|duration|since", grid.heading(column)
        )
        if is_duration and zero is None and not any(moment.days for moment in moments):
            return Times(np.array([moment.seconds or 0.0 for moment in moments]) * self.second)
        orders = (order_in(grid.columns[k].unit) for k in grid.time_columns())
        try:
            seconds, midnights = elapsed(
                moments, shown, grid.options.dates or next(filter(None, orders), None), zero
            )
        except CellError as error:
            raise self.fault(error.index, error, column) from None
        if midnights:
            grid.warn(
                f"midnight was taken to pass before row {some(grid.rows[k].number for k in midnights)}."
            )
        from_first_row = zero is None and bool(moments[0].days or moments[0].seconds)
        return Times(
            seconds / grid.vocabulary.units.size(TIME), stated or shown[int(seconds.argmin())], from_first_row
        )
