"""Parts a table's rows of data from comments, notes, summaries, footers and further tables."""

import re

from sbr_idaes.errors import shorten
from sbr_idaes.measurements.cell_numbers import is_gap, is_status, split_number
from sbr_idaes.measurements.cell_times import read_moment
from sbr_idaes.measurements.column_units import is_unit_row
from sbr_idaes.measurements.grid import Grid, is_value, some
from sbr_idaes.measurements.header_row import second_table
from sbr_idaes.measurements.sheets import Cell, Row

_SUMMARY = re.compile(
    r"(?i)((grand|daily|overall|sub) ?)?(totals?|sum(me)?|mean|average|avg|median|min(imum)?|max(imum)?|sd|"
    r"st(an)?d(ard)?\.? ?(dev(iation)?|err(or)?)?|sem|%? ?(rsd|cv)|mittel(wert)?|moyenne)[.:]?( ?\(.*\))?"
)
_COUNT = re.compile(r"(?i)(n|count|range|se|variance|lo[dq]|[mr]dl|detection limit|limit)[.:]?")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")
_NAMES_A_DAY = re.compile(r"(?i)\bday\b|\b(mon|tues|wednes|thurs|fri|satur|sun)day\b|\d[-/.]\d+[-/.]\d")


def choose_rows(grid: Grid) -> None:
    last = grid.options.last_row
    for row in grid.rows:
        if last and row.number > last:
            grid.skip(row, "after last_row")
    rows = [row for row in grid.rows if not last or row.number <= last]
    sorter = _Sorter(grid, rows)
    reasons = [sorter.reason(row) for row in rows]
    sorter.mark_footer(reasons)
    sorter.check_breaks(reasons)
    grid.rows, noted = [], []
    for row, reason in zip(rows, reasons, strict=True):
        if not reason:
            grid.rows.append(row)
            continue
        grid.skip(row, reason)
        grid.remarks += [row] * (reason in ("note", "comment", "footer"))
        if reason not in ("comment", "no values", "headings again"):
            noted.append(f"{row.number} ('{shorten(_filled(row)[0][1], 30)}')")
    if noted:
        grid.warn(f"no measurements were read from row {some(noted)}.")
    if not grid.rows:
        raise grid.fault(grid.header, "there are no data below these headings")
    _check_widths(grid)


def _filled(row: Row) -> list[tuple[int, Cell]]:
    return [(k, cell) for k, cell in enumerate(row.cells) if not is_gap(cell)]


class _Sorter:
    def __init__(self, grid: Grid, rows: list[Row]) -> None:
        self.grid, self.rows = grid, rows
        self.times, self.values = grid.time_columns(), grid.value_columns()
        if not self.values:
            raise grid.fault(grid.header, "no column is a measured quantity. Name one in columns")
        self._plain_ids: dict[int, set[bool]] = {}
        self._constant: dict[int, bool] = {}

    def reason(self, row: Row) -> str:
        """Why a row is not data. Empty if it is."""
        if not (filled := _filled(row)):
            return "no values"
        if row.cells == self.grid.header.cells or any(row.cells == r.cells for r in self.grid.unit_rows):
            return "headings again"
        first, text = filled[0][0], str(filled[0][1])
        used = [row.cell(k) for k in self.grid.columns]
        has_value = any(map(is_value, reversed(used)))  # Numbers are quicker to tell than dates.
        if _COMMENT.match(text):
            if first in self.grid.columns or not has_value or (self.times and not self._has_time(row)):
                return "comment"
            if not self._is_id(first, text):
                return "commented out"
        if not has_value and (len(filled) == 1 or not any(is_value(cell) for _, cell in filled)):
            return "note"
        if all(map(is_gap, used)) or (len(filled) == 1 and self._is_lone_quantity(*filled[0])):
            return "note"
        for k, cell in filled:
            if k > self.values[0] or not isinstance(cell, str) or cell[0].isdigit():
                continue
            is_label = k in self.grid.columns or (self.times and not self._has_time(row))
            if (_SUMMARY.fullmatch(cell) and (is_label or not self._is_constant(k))) or (
                is_label and _COUNT.fullmatch(cell)
            ):
                return "summary"
        return ""

    def _has_time(self, row: Row) -> bool:
        return any(is_value(row.cell(k)) for k in self.times)

    def _is_id(self, column: int, text: str) -> bool:
        """#3 is a sample's name, unless the others are plain numbers. Then the # strikes the row out."""
        if column not in self._plain_ids:
            cells = (row.cell(column) for row in self.rows if not self.times or self._has_time(row))
            self._plain_ids[column] = {is_value(c) for c in cells if c != "" and not str(c).startswith("#")}
        are_numbers = self._plain_ids[column]
        return not are_numbers or (bool(re.match(r"# ?\d", text)) and True not in are_numbers)

    def _is_constant(self, column: int) -> bool:
        """A historian may write Average in every row."""
        if column not in self._constant:
            self._constant[column] = len({r.cell(column) for r in self.rows if self._has_time(r)}) == 1
        return self._constant[column]

    def _is_lone_quantity(self, column: int, cell: Cell) -> bool:
        """As "30 mg/L" or "2nd dose" in the column of times."""
        number = split_number(cell)
        if number is None or not number.unit or read_moment(cell):
            return False
        return not self.grid.vocabulary.fits(number.unit, self.grid.columns[column].name)

    def mark_footer(self, reasons: list[str]) -> None:
        """Labelled rows after the last sample, such as "Rows exported:, 96", that stand apart from it."""
        key = self.times or self.values[:1]
        backwards = reversed(list(enumerate(self.rows)))
        data = (n for n, row in backwards if not reasons[n] and any(is_value(row.cell(k)) for k in key))
        apart = False
        for n in range(next(data, len(self.rows)) + 1, len(self.rows)):
            row = self.rows[n]
            label = str(row.cell(key[0]))
            apart |= row.number > self.rows[n - 1].number + 1 or label.endswith(":") or bool(reasons[n])
            if apart and not reasons[n] and not (is_gap(label) or is_status(label) or label[0].isdigit()):
                reasons[n] = "footer"

    def check_breaks(self, reasons: list[str]) -> None:
        """Text between the samples may change what the rows below it mean."""
        data = [n for n, reason in enumerate(reasons) if not reason]
        for before, after in zip(data, data[1:], strict=False):
            for n in range(before + 1, after):
                if reasons[n] == "note":
                    self._check_break(self.rows[n], self.rows[before], self.rows[after])

    def _check_break(self, row: Row, before: Row, after: Row) -> None:
        grid = self.grid
        texts = {k: str(cell) for k, cell in _filled(row) if not is_status(cell)}
        if [grid.vocabulary.read(cell) for cell in row.cells] == list(
            map(grid.vocabulary.read, grid.header.cells)
        ):
            return
        is_apart = row.number > before.number + 1
        spans_next = {k for k, _ in _filled(after) if k in grid.columns} <= texts.keys()
        is_terse = all(len(text.split()) <= 4 for text in texts.values())
        names = any(map(grid.vocabulary.read, texts.values()))
        if is_unit_row(grid, row) or (len(texts) > 1 and is_terse and (names or (is_apart and spans_next))):
            raise second_table(grid.sheet, row, before.number)
        moments = [read_moment(after.cell(k)) for k in self.times]
        if len(moments) == 1 and moments[0] and not moments[0].days:
            for text in filter(_NAMES_A_DAY.search, texts.values()):
                cause = f"'{shorten(text)}' seems to change the day. Give the days a column of their own"
                raise grid.fault(row, f"{cause}, or start the row with # if it is only a note")


def _check_widths(grid: Grid) -> None:
    """With these delimiters, a row of another width has its values under the wrong headings."""
    width, delimiter = len(grid.header.cells or grid.rows[0].cells), grid.sheet.delimiter
    expected = f"under {width} headings" if grid.header.cells else f"where the first has {width}"
    for row in grid.rows:
        if delimiter == " " and len(row.cells) != width:
            raise grid.fault(row, f"it has {len(row.cells)} cells {expected}. Mark gaps by -")
        spilt = len(row.cells) > width and any(map(split_number, row.cells[width:]))
        # A decimal comma can also push an empty last cell over the edge.
        longer = len(row.cells) > max(width, len(grid.rows[0].cells))
        if delimiter and (spilt or (longer and not any(row.cells[width:]) and row.cells[width - 1])):
            hint = ". With decimal commas, part the cells by semicolons" * (delimiter == ",")
            raise grid.fault(row, f"it has {len(row.cells)} cells {expected}{hint}")
