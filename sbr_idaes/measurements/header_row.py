"""Finds the sheet or the separator, and the row of headings, that a file's table has."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from sbr_idaes.errors import InputError, shorten
from sbr_idaes.measurements.cell_numbers import is_gap
from sbr_idaes.measurements.grid import Grid, is_value
from sbr_idaes.measurements.headings import TIME_PARTS, Vocabulary, folded, is_position
from sbr_idaes.measurements.options import FileOptions
from sbr_idaes.measurements.sheets import MAX_COLUMNS, MAX_ROWS, Row, Sheet

MOST_TITLE_ROWS = 100
_ADVICE = (
    'Rename the columns, or map them, as in columns = { "My heading" = "NAME" }. '
    'In a file without headings, number them: columns = { "1" = "time", "2" = "NAME" }.'
)


_Top = tuple[Sheet, list[Row]]
"""A sheet, and the first rows, among which its headings are."""


class _Candidate(NamedTuple):
    score: tuple[bool, bool, bool, int]
    sheet: Sheet
    row: Row
    has_values: bool


def find_table(
    sheets: list[Sheet], vocabulary: Vocabulary, options: FileOptions, path: Path, timed: bool
) -> Grid:
    tops, faults = _first_rows(sheets, options, path)
    numbers = {key for key in vocabulary.renamed if is_position(key)}
    if not any(_has_headings(row, numbers, vocabulary) for _, rows in tops for row in rows[:10]):
        vocabulary.count_columns()
    if any(vocabulary.positions.values()):
        sheet, header, first = _by_position(tops, vocabulary, options, path)
    elif faults and not any(_candidates(tops, vocabulary, options, timed)):
        raise faults[0]
    else:
        sheet, header = _by_heading(tops, vocabulary, options, path, timed)
        first = header.number
    above, below = list[Row](), list[Row]()
    for row in sheet.rows:
        if row.number != header.number:
            (above if row.number < first else below).append(row)
        if max(len(above), len(below)) > MAX_ROWS:
            raise InputError(f"{sheet.place}: it has more than the limit of {MAX_ROWS:,} rows.")
        if any(row.cells[MAX_COLUMNS:]):
            raise InputError(
                f"{sheet.place}, row {row.number}: it has more than the limit of {MAX_COLUMNS} columns."
            )
    return Grid(sheet, above, header, below, vocabulary, options)


def _first_rows(sheets: list[Sheet], options: FileOptions, path: Path) -> tuple[list[_Top], list[InputError]]:
    """Also the faults of splitting, which a wrong separator may well have."""
    tops, faults = [], []
    for sheet in sheets:
        rows = list[Row]()
        try:
            later = (row for row in islice(sheet.rows, MAX_ROWS) if row.number >= (options.heading_row or 0))
            for row in islice(later, MOST_TITLE_ROWS):
                rows.append(Row(row.number, row.cells[:MAX_COLUMNS]))
        except InputError as fault:
            faults.append(fault)
        tops.append((sheet, rows))
    if not any(rows for _, rows in tops):
        after = f" from row {options.heading_row} on" * bool(options.heading_row)
        raise faults[0] if faults else InputError(f"{path}: the file is empty{after}.")
    return tops, faults


def _has_headings(row: Row, numbers: set[str], vocabulary: Vocabulary) -> bool:
    """Whether numbers in `columns` are this row's headings, as in `time,1,2` or `0,1,2`."""
    texts = [folded(str(cell)) for cell in row.cells]
    if not numbers or not numbers <= set(texts):
        return False
    first = 0 if "0" in vocabulary.renamed else 1
    if texts == [str(first + k) for k in range(len(texts))]:
        return True
    return any(vocabulary.read(cell) for cell in row.cells if not is_value(cell))


def _candidates(
    tops: list[_Top], vocabulary: Vocabulary, options: FileOptions, timed: bool
) -> Iterator[_Candidate]:
    for sheet, rows in tops:
        for row in rows:
            if options.heading_row in (None, row.number) and (
                names := {heading.name for heading in map(vocabulary.read, row.cells) if heading}
            ):
                values = names - set(TIME_PARTS)
                complete = bool(values) and (not timed or names != values)
                plain = not str(row.cells[0]).startswith("#")
                yield _Candidate(
                    (complete, plain, sheet.delimiter != " ", len(names)), sheet, row, bool(values)
                )


def _by_heading(
    tops: list[_Top], vocabulary: Vocabulary, options: FileOptions, path: Path, timed: bool
) -> tuple[Sheet, Row]:
    """The row that names the most wanted columns."""
    found = list(_candidates(tops, vocabulary, options, timed))
    expected = shorten(", ".join(vocabulary.value_names), 200)
    if not found:
        rows = f"row {options.heading_row} has no" if options.heading_row else "no row has"
        raise InputError(f"{path}: {rows} headings for {'time and ' * timed}any of {expected}. {_ADVICE}")
    best = max(found, key=lambda candidate: candidate.score)
    if not best.score[0]:
        missing = "the time" if best.has_values else f"any of {expected}"
        headings = shorten(", ".join(str(cell) for cell in best.row.cells if cell != ""), 200)
        raise InputError(
            f"{best.sheet.place}, row {best.row.number}: no heading ({headings}) names {missing}. {_ADVICE}"
        )
    _check_one_sheet([candidate.sheet for candidate in found if candidate.score[0]], path)
    rows_of_best = next(rows for sheet, rows in tops if sheet is best.sheet)
    for other in found:
        if other.sheet is best.sheet and all(other.score[:2]) and other.row.number < best.row.number:
            between = [row for row in rows_of_best if other.row.number < row.number < best.row.number]
            named = [k for k, cell in enumerate(other.row.cells) if vocabulary.read(cell)]
            if len(named) > 1 and sum(all(is_value(row.cell(k)) for k in named) for row in between) > 1:
                raise second_table(best.sheet, best.row, between[-1].number)
    return best.sheet, best.row


def second_table(sheet: Sheet, row: Row, last: int) -> InputError:
    cells = shorten(", ".join(str(cell) for cell in row.cells if cell != ""))
    return InputError(
        f"{sheet.place}, row {row.number}: a second table, with other headings or units, seems to start here "
        f"({cells}). Choose one, by last_row = {last} or heading_row = {row.number}. "
        "If the row is a note, start it with #."
    )


def _by_position(
    tops: list[_Top], vocabulary: Vocabulary, options: FileOptions, path: Path
) -> tuple[Sheet, Row, int]:
    """The sheet, the headings if text stands just above the first values, and the table's first row."""
    used = [k for k, name in vocabulary.positions.items() if name]
    found = []
    for sheet, rows in tops:
        for start, row in enumerate(rows):
            cells = [row.cell(k) for k in used]
            if len(row.cells) > 1 and any(map(is_value, cells)) and _is_data(row, vocabulary):
                header = _headings_among(rows[:start], max(used), vocabulary, options)
                found.append((sheet, header, header.number or row.number))
                break
    if not found:
        listed = shorten(", ".join(str(k + 1) for k in used))
        raise InputError(f"{path}: no row has numbers in column {listed}. Columns count from 1.")
    _check_one_sheet([sheet for sheet, *_ in found], path)
    return min(found, key=lambda item: item[0].delimiter == " ")


def _is_data(row: Row, vocabulary: Vocabulary) -> bool:
    times = [k for k, name in vocabulary.positions.items() if name in TIME_PARTS]
    filled = [cell for cell in row.cells if not is_gap(cell)]
    return (
        all(is_value(row.cell(k)) for k in times) if times else 2 * sum(map(is_value, filled)) >= len(filled)
    )


def _headings_among(rows: list[Row], last: int, vocabulary: Vocabulary, options: FileOptions) -> Row:
    if options.heading_row and rows:
        return rows[0]
    block = list[Row]()
    for row in reversed(rows):
        if row.cell(last) == "" or any(map(is_value, row.cells)):
            break
        block.insert(0, row)
    return max(block, key=lambda row: sum(bool(vocabulary.read(c)) for c in row.cells), default=Row(0, []))


def _check_one_sheet(sheets: list[Sheet], path: Path) -> None:
    if len(usable := list(dict.fromkeys(sheet.name for sheet in sheets if sheet.name))) > 1:
        raise InputError(
            f"{path}: the sheets {shorten(', '.join(usable), 200)} all hold data. "
            f'Choose one, as sheet = "{usable[0]}".'
        )
