"""Measurement and feed files, as people save them, to data frames in the case's units.

    wanted = {"time": TIME, "phenol": CONCENTRATION, "temperature": "°C"}
    read = read_measurements(locate(table.data, case.folder), wanted, case.units, table)
    read.frame     # a float column for each wanted name that the file has; NaN for a gap; index: file rows
    read.warnings  # what was left out or assumed: add these to the Result

`table` is any schema table that inherits `FileOptions`, which gives a case the keys `sheet`, `decimal`,
`columns` and so on. It may be left out. If "time" is wanted the file must have it, unless `needs_time`
is false. Times never fall, though they may repeat. Clock times and dates count from the first row.
"""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from sbr_idaes.errors import InputError, shorten, unknown_name
from sbr_idaes.measurements.cell_numbers import DecimalMarks, is_gap, not_a_number, split_number
from sbr_idaes.measurements.cell_times import DAY, CellError, Moment, elapsed, read_moment
from sbr_idaes.measurements.headings import DATE, Heading, Vocabulary, conversion, folded
from sbr_idaes.measurements.sheets import MAX_ROWS, Row, Sheet, read_sheets
from sbr_idaes.quantities import CONCENTRATION, FLOW, TIME, Unit, Units
from sbr_idaes.schema import Table

BUNDLED = "bundled:"
_MOST_TITLE_ROWS = 100
_MOST_COLUMNS = 1000
_SHARE_OF_LIMIT = {"zero": 0.0, "half": 0.5, "limit": 1.0}
_SUMMARY = re.compile(r"(totals?|sum|mean|average|avg|median|min|max|sd|std|stdev)[.:]?", re.IGNORECASE)


class FileOptions(Table):
    """The keys that settle what a file leaves open."""

    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    dates: Literal["dmy", "mdy"] | None = None
    time_zero: str | None = None
    below_limit: Literal["skip", "zero", "half", "limit"] | None = None
    columns: dict[str, str] = {}
    """Heading to name. An empty name says that the column is meant to be unused."""


@dataclass
class Measurements:
    """`place` names the file, and its sheet, for messages."""

    frame: pd.DataFrame
    warnings: list[str]
    place: str
    from_first_row: bool = False
    """Whether the times were clock times or dates, and the first row was taken as time 0."""


def locate(name: str, folder: Path) -> Path:
    """A file named in a case: relative to the case's folder, or `bundled:NAME` for the package's data."""
    if name.startswith(BUNDLED):
        known = {path.name: path for path in Path(str(files("sbr_idaes.flowsheets")), "data").glob("*.csv")}
        if (wanted := name.removeprefix(BUNDLED)) not in known:
            raise unknown_name(shorten(name), "bundled data file", wanted, sorted(known))
        return known[wanted]
    # A case written on Windows has backslashes.
    return folder / (name if os.path.exists(folder / name) else os.path.expanduser(name.replace("\\", "/")))


def read_measurements(
    path: Path,
    wanted: Mapping[str, Unit],
    units: Units | None = None,
    options: FileOptions | None = None,
    *,
    needs_time: bool = True,
) -> Measurements:
    """The columns of a CSV, TSV or xlsx file whose headings name one of `wanted`."""
    options = options or FileOptions()
    for heading, name in options.columns.items():
        if name and name not in wanted:
            raise unknown_name(f"{path}: columns.{shorten(heading)}", "quantity", name, wanted)
    vocabulary = Vocabulary(wanted, units or Units(), options.columns)
    sheets = read_sheets(path, options.sheet, options.encoding)
    sheet, header = _find_header(sheets, vocabulary, path, needs_time and "time" in wanted)
    return _Reader(sheet, header, vocabulary, options).read()


def _find_header(sheets: list[Sheet], vocabulary: Vocabulary, path: Path, timed: bool) -> tuple[Sheet, Row]:
    """The row that names the most wanted columns."""
    found, faults = [], []
    for sheet in sheets:
        try:
            for row in islice(sheet.rows, _MOST_TITLE_ROWS):
                names = {h.name for h in map(vocabulary.read, row.cells[:_MOST_COLUMNS]) if h}
                others = names - {"time", DATE}
                if names:
                    complete = bool(others) and (not timed or names != others)
                    plain = not str(row.cells[0]).startswith("#")
                    found.append(((complete, plain, sheet.delimiter != " ", len(names)), sheet, row, others))
        except InputError as fault:
            faults.append(fault)
    expected = shorten(", ".join(name for name in vocabulary.wanted if name not in ("time", DATE)), 200)
    advice = 'Rename the columns, or map them, as in columns = { "My heading" = "NAME" }.'
    if not found:
        if faults:
            raise faults[0]
        if not any(next(iter(sheet.rows), None) for sheet in sheets):
            raise InputError(f"{path}: the file is empty.")
        raise InputError(f"{path}: no row has headings for {'time and ' * timed}any of {expected}. {advice}")
    (complete, *_), sheet, row, others = max(found, key=lambda item: item[0])
    if not complete:
        missing = "the time" if others else f"any of {expected}"
        headings = shorten(", ".join(str(cell) for cell in row.cells if cell != ""), 200)
        raise InputError(
            f"{sheet.place}, row {row.number}: no heading ({headings}) names {missing}. {advice}"
        )
    if len(usable := list(dict.fromkeys(s.name for score, s, *_ in found if score[0] and s.name))) > 1:
        raise InputError(
            f"{path}: the sheets {shorten(', '.join(usable), 200)} all hold data. "
            f'Choose one, as sheet = "{usable[0]}".'
        )
    return sheet, row


def _some(items: Iterable[object]) -> str:
    texts = list(map(str, items))
    return ", ".join(texts[:8]) + (f" and {len(texts) - 8} more" if len(texts) > 8 else "")


class _Reader:
    def __init__(self, sheet: Sheet, header: Row, vocabulary: Vocabulary, options: FileOptions) -> None:
        self.sheet, self.header, self.vocabulary, self.options = sheet, header, vocabulary, options
        self.warnings: list[str] = []
        self.from_first_row = False
        self.rows = list(islice((row for row in sheet.rows if row.number > header.number), MAX_ROWS + 1))
        if len(self.rows) > MAX_ROWS:
            raise InputError(f"{sheet.place}: it has more than the limit of {MAX_ROWS:,} rows.")
        if wide := [row for row in [header, *self.rows] if any(row.cells[_MOST_COLUMNS:])]:
            raise self.fault(wide[0], f"it has more than the limit of {_MOST_COLUMNS} columns")
        self.columns = self._choose_columns()

    def fault(self, row: Row, cause: object, column: int | None = None) -> InputError:
        return InputError(f"{self.place(row, column)}: {str(cause).removesuffix('.')}.")

    def place(self, row: Row, column: int | None = None) -> str:
        named = "" if column is None else f", column '{shorten(self.header.cells[column])}'"
        return f"{self.sheet.place}, row {row.number}{named}"

    def warn(self, text: str) -> None:
        self.warnings.append(f"{self.sheet.place}: {text}")

    def cells(self, column: int) -> list[Any]:
        return [_cell(row, column) for row in self.rows]

    def read(self) -> Measurements:
        self._take_unit_row()
        self._drop_notes()
        if not self.rows:
            raise self.fault(self.header, "there are no data below these headings")
        self._check_widths()
        numbers = (split_number(cell) for k in self.columns for cell in self.cells(k))
        self.marks = DecimalMarks(self.options.decimal, self.sheet.delimiter, DecimalMarks.proved(numbers))
        timed = any(heading.name in ("time", DATE) for heading in self.columns.values())
        data = {"time": self._times()} if timed else {}
        data |= {h.name: self._numbers(k) for k, h in self.columns.items() if h.name not in ("time", DATE)}
        frame = pd.DataFrame(data, index=pd.Index([row.number for row in self.rows], name="row"))
        self._report_unused()
        if self.marks.assumed:
            self.warn('numbers such as 1.234 were read with a decimal point. Confirm it with decimal = ".".')
        frame = self._in_order(frame) if "time" in data else frame
        return Measurements(frame, self.warnings, self.sheet.place, self.from_first_row)

    def _choose_columns(self) -> dict[int, Heading]:
        spellings = {folded(re.sub(r"[(\[].*", "", str(cell))) for cell in self.header.cells}
        spellings |= {folded(str(cell)) for cell in self.header.cells}
        for written, name in self.options.columns.items():
            if name and folded(written) not in spellings:
                known = map(str, self.header.cells)
                raise unknown_name(f"{self.place(self.header)}: columns", "heading", written, known)
        found = {k: h for k, cell in enumerate(self.header.cells) if (h := self.vocabulary.read(cell))}
        times = [k for k, heading in found.items() if heading.name == "time"]
        for k in times if len(times) > 1 else ():
            if folded(self.header.cells[k]) in ("day", "days") and all(
                h.name != DATE for h in found.values()
            ):
                found[k] = Heading(DATE, "d", 3)
        chosen: dict[str, int] = {}
        for k, heading in sorted(found.items(), key=lambda item: item[1].rank):
            first = chosen.setdefault(heading.name, k)
            if first != k and max(found[first].rank, 1) == max(heading.rank, 1):
                both = " and ".join(f"'{shorten(self.header.cells[n])}'" for n in sorted((first, k)))
                raise self.fault(
                    self.header,
                    f"{both} both name {heading.name.strip('()')}. Keep one, and put replicates in rows",
                )
        return {k: found[k] for k in sorted(chosen.values())}

    def _take_unit_row(self) -> None:
        """Units may stand in a row of their own, below the names."""
        if not self.rows or str(self.rows[0].cells[0]).startswith("#"):
            return
        row = self.rows[0]
        cells = {k: cell for k in self.columns if not is_gap(cell := _cell(row, k))}
        if not cells or any(_is_value(cell) and not str(cell).startswith("1/") for cell in cells.values()):
            return
        if len(cells) == 1 and not any(
            self.vocabulary.fits(c, self.columns[k].name) for k, c in cells.items()
        ):
            return
        for k, cell in cells.items():
            heading = self.columns[k]
            stated = self._conversion(k, cell, row)
            if heading.unit and stated != self._conversion(k, heading.unit, self.header):
                raise self.fault(row, f"the unit '{shorten(cell)}' differs from the heading's", k)
            self.columns[k] = heading._replace(unit=cell.strip("()[] "))
        self.rows.pop(0)

    def _conversion(self, column: int, unit: str, row: Row) -> tuple[float, float]:
        wanted = self.vocabulary.wanted[self.columns[column].name]
        return conversion(unit, wanted, self.vocabulary.units, self.place(row, column))

    def _drop_notes(self) -> None:
        kept, notes = [], []
        for row in self.rows:
            filled = [cell for cell in row.cells if not is_gap(cell)]
            if (
                not filled
                or re.match(r"#(?![A-Z/0]+[!?]?$)", str(filled[0]))
                or row.cells == self.header.cells
            ):
                continue
            used = [_cell(row, k) for k in self.columns]
            is_text = not any(map(_is_value, used)) and (len(filled) == 1 or not any(map(_is_value, filled)))
            if is_text or all(map(is_gap, used)) or _SUMMARY.fullmatch(str(row.cells[0])):
                notes.append(f"{row.number} ('{shorten(filled[0], 30)}')")
            else:
                kept.append(row)
        self.rows = kept
        if notes:
            self.warn(f"no measurements were read from row {_some(notes)}.")

    def _check_widths(self) -> None:
        """With these delimiters, a row of another width has its values under the wrong headings."""
        width = len(self.header.cells)
        for row in self.rows:
            if self.sheet.delimiter == " " and len(row.cells) != width:
                raise self.fault(row, f"it has {len(row.cells)} cells under {width} headings. Mark gaps by -")
            spilt = len(row.cells) > width and any(map(split_number, row.cells[width:]))
            # A decimal comma can also push an empty last cell over the edge.
            longer = len(row.cells) > max(width, len(self.rows[0].cells))
            if self.sheet.delimiter and (
                spilt or (longer and not any(row.cells[width:]) and row.cells[width - 1])
            ):
                hint = ". With decimal commas, part the cells by semicolons" * (self.sheet.delimiter == ",")
                raise self.fault(row, f"it has {len(row.cells)} cells under {width} headings{hint}")

    def _report_unused(self) -> None:
        filled = {k for row in self.rows for k, cell in enumerate(row.cells) if cell != ""}
        unused = []
        for k in sorted(filled - self.columns.keys()):
            heading = str(_cell(self.header, k))
            spellings = folded(heading), folded(re.sub(r"[(\[].*", "", heading))
            if not any(self.vocabulary.renamed.get(spelling) == "" for spelling in spellings):
                unused.append(f"'{shorten(heading, 40)}'" if heading else f"number {k + 1} (no heading)")
        if unused:
            known = shorten(", ".join(name for name in self.vocabulary.wanted if name != DATE), 200)
            self.warn(
                f"column {_some(unused)} is not used. The names in use are {known}. "
                'Map a heading by columns = { "HEADING" = "NAME" }, or to "" to confirm that it is unused.'
            )

    def _numbers(self, column: int) -> np.ndarray:
        heading, cells = self.columns[column], self.cells(column)
        own = self._conversion(column, heading.unit, self.header)
        written = [split_number(cell) for cell in cells]
        proved, share = DecimalMarks.proved(written), _SHARE_OF_LIMIT.get(self.options.below_limit or "")
        stated = [
            number.unit
            for row, number in zip(self.rows, written, strict=True)
            if number is not None and number.unit and self._conversion(column, number.unit, row) != own
        ]
        values, left_out = np.full(len(cells), np.nan), []
        for k, (row, cell, number) in enumerate(zip(self.rows, cells, written, strict=True)):
            if is_gap(cell):
                continue
            if number is None or (number.limit and heading.name == "time"):
                raise self.fault(row, not_a_number(cell), column)
            try:
                value = self.marks.read(number, proved)
            except ValueError as error:
                raise self.fault(row, error, column) from None
            if number.limit:
                if share is None or number.limit == ">" or (number.limit == "?" and share):
                    if self.options.below_limit != "skip" or number.limit == ">":
                        left_out.append(f"'{cell}' in row {row.number}")
                    continue
                value *= share
            if value and stated and not (number.unit or heading.unit):
                raise self.fault(row, f"it has no unit, while another cell has '{stated[0]}'", column)
            factor, offset = self._conversion(column, number.unit, row) if number.unit else own
            values[k] = value * factor + offset
        name = f"column '{shorten(self.header.cells[column])}'"
        if left_out:
            self.warn(
                f"in {name}, {_some(left_out)} gives only a limit and was left out. "
                'For values below a limit, set below_limit = "zero", "half", "limit" or "skip".'
            )
        if self.vocabulary.wanted[heading.name] in (CONCENTRATION, FLOW) and np.any(values < 0):
            # A blank's correction leaves small negatives. A large one is a code such as -999.
            if values[lowest := int(np.nanargmin(values))] < -0.25 * np.nanmax(values):
                cause = f"it cannot be {cells[lowest]}. Leave the cell empty if nothing was measured"
                raise self.fault(self.rows[lowest], cause, column)
            rows = (self.rows[k].number for k in np.flatnonzero(values < 0))
            self.warn(f"{name} is negative in row {_some(rows)}.")
        return values

    def _times(self) -> np.ndarray:
        by_name = {heading.name: k for k, heading in self.columns.items()}
        column, dates = by_name.get("time", by_name.get(DATE, 0)), by_name.get(DATE)
        cells = self.cells(column)
        if gaps := [row for row, cell in zip(self.rows, cells, strict=True) if is_gap(cell)]:
            raise self.fault(gaps[0], "the row has values but no time", column)
        moments = [read_moment(cell) for cell in cells]
        if moments[0] is None:
            if column == dates:
                cause = f"'{shorten(cells[0])}' is not a date such as 2024-03-25 14:30"
                raise self.fault(self.rows[0], cause, column)
            if self.options.time_zero is not None:
                raise self.fault(
                    self.rows[0], "time_zero goes with clock times or dates, not numbers", column
                )
            if dates is not None:
                del self.columns[dates]
            times = self._numbers(column)
            if not self.columns[column].unit and 30_000 < times.min() <= times.max() < times.min() + 4000:
                cause = "this looks like a spreadsheet's day number. Format it as a date, or state its unit"
                raise self.fault(self.rows[0], cause, column)
            return times
        if None in moments:
            k = moments.index(None)
            cause = f"'{shorten(cells[k])}' is not a clock time or a date, as the first row's is"
            raise self.fault(self.rows[k], cause, column)
        read = [moment for moment in moments if moment is not None]
        if dates not in (None, column) and read[0].days is None:
            read, cells = self._with_dates(read, cells, by_name[DATE])
        zero = None if self.options.time_zero is None else read_moment(self.options.time_zero)
        if zero is None and self.options.time_zero is not None:
            raise InputError(f"{self.sheet.place}: time_zero is not a clock time or a date with a time.")
        unit = self.columns[column].unit.casefold()
        if read[0].short and re.match(r"m+:s|min|s", unit):
            if ":" not in unit:
                cause = f"'{cells[0]}' may be hours or minutes. Head the column Time (hh:mm) or Time (mm:ss)"
                raise self.fault(self.rows[0], cause, column)
            read = [m._replace(seconds=(m.seconds or 0) / 60) if m.short else m for m in read]
        try:
            seconds, midnights = elapsed(read, cells, self.options.dates, zero)
        except CellError as error:
            raise self.fault(self.rows[error.index], error, column) from None
        if midnights:
            self.warn(
                f"midnight was taken to pass before row {_some(self.rows[k].number for k in midnights)}."
            )
        self.from_first_row = zero is None and bool(read[0].days or read[0].seconds)
        return seconds / self.vocabulary.units.size(TIME)

    def _with_dates(
        self, clocks: Sequence[Moment], shown: Sequence[Any], column: int
    ) -> tuple[list[Moment], list[str]]:
        """Join a column of dates or day numbers to the clock times. A blank is the day above."""
        joined, texts, days, text = [], [], None, ""
        for row, cell, clock, time in zip(self.rows, self.cells(column), clocks, shown, strict=True):
            if cell != "":
                numbered = self.columns[column].unit == "d" and str(cell).isdecimal() and len(str(cell)) < 9
                moment = (
                    Moment(dict.fromkeys(("dmy", "mdy"), int(cell)), 0) if numbered else read_moment(cell)
                )
                days, text = moment and moment.days, str(cell)
            if not days or (clock.seconds or 0) > 2 * DAY:
                raise self.fault(row, f"'{shorten(cell)}' is not a date such as 2024-03-25", column)
            joined.append(clock._replace(days=days, short=False))
            texts.append(f"{text} {time}")
        return joined, texts

    def _in_order(self, frame: pd.DataFrame) -> pd.DataFrame:
        steps = np.diff(frame["time"])
        if np.all(steps >= 0):
            return frame
        if np.all(steps <= 0):
            return frame.iloc[::-1]
        k = int(np.argmax(steps < 0))
        raise self.fault(
            self.rows[k + 1],
            f"the time goes back from that of row {self.rows[k].number}. Correct it or sort the rows; "
            "each run needs a file or a sheet of its own",
        )


def _cell(row: Row, column: int) -> Any:
    return row.cells[column] if column < len(row.cells) else ""


def _is_value(cell: Any) -> bool:
    return split_number(cell) is not None or read_moment(cell) is not None
