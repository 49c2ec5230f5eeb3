"""The table in a sheet while it is being read: its headings, columns and rows, and places for messages."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from sbr_idaes.errors import InputError, shorten
from sbr_idaes.measurements.cell_numbers import split_number
from sbr_idaes.measurements.cell_times import read_moment
from sbr_idaes.measurements.headings import TIME_PARTS, Vocabulary
from sbr_idaes.measurements.options import FileOptions
from sbr_idaes.measurements.record import SkippedRow, Source
from sbr_idaes.measurements.sheets import Cell, Row, Sheet


@dataclass
class Column:
    """`rank` is that of its heading's match. `factor` is known once its numbers are read."""

    name: str
    unit: str
    rank: int
    source: Source = Source.NONE
    factor: float | None = None


@dataclass
class Grid:
    """A file without headings has a `header` of number 0, with no cells."""

    sheet: Sheet
    above: list[Row]
    header: Row
    rows: list[Row]
    vocabulary: Vocabulary
    options: FileOptions
    columns: dict[int, Column] = field(default_factory=dict)
    unit_rows: list[Row] = field(default_factory=list)
    remarks: list[Row] = field(default_factory=list)
    """The rows of text that were not read."""
    skipped: list[SkippedRow] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def heading(self, column: int) -> str:
        return str(self.header.cell(column))

    def key(self, column: int) -> str:
        """What a case calls this column by."""
        return shorten(self.heading(column)) or str(column + 1)

    def find(self, name: str) -> int | None:
        return next((k for k, column in self.columns.items() if column.name == name), None)

    def value_columns(self) -> list[int]:
        return [k for k, column in self.columns.items() if column.name not in TIME_PARTS]

    def time_columns(self) -> list[int]:
        return [k for k, column in self.columns.items() if column.name in TIME_PARTS]

    def unused_columns(self) -> list[int]:
        """Those that hold something, and that the case does not confirm as unused."""
        return [k for k in self.filled_columns() if k not in self.columns and not self.is_dismissed(k)]

    def filled_columns(self) -> list[int]:
        return sorted({k for row in self.rows for k, cell in enumerate(row.cells) if cell != ""})

    def is_dismissed(self, column: int) -> bool:
        by_position = self.vocabulary.positions.get(column)
        return (self.vocabulary.mapped(self.heading(column)) if by_position is None else by_position) == ""

    def cells(self, column: int) -> list[Cell]:
        return [row.cell(column) for row in self.rows]

    def place(self, row: Row, column: int | None = None) -> str:
        named = "" if column is None else f", column '{self.key(column)}'"
        return self.sheet.place + f", row {row.number}" * bool(row.number) + named

    def fault(self, row: Row, cause: object, column: int | None = None) -> InputError:
        return InputError(f"{self.place(row, column)}: {str(cause).removesuffix('.')}.")

    def warn(self, text: str) -> None:
        self.warnings.append(f"{self.sheet.place}: {text}")

    def skip(self, row: Row, reason: str) -> None:
        self.skipped.append(SkippedRow(row.number, reason))

    def unit_key(self, column: int, unit: str) -> str:
        """The line of a case that would give a column this unit."""
        return f'column_units = {{ "{self.key(column)}" = "{unit}" }}'

    def name_key(self, column: int, name: str) -> str:
        return f'columns = {{ "{self.key(column)}" = "{name}" }}'


def is_value(cell: Cell) -> bool:
    if isinstance(cell, str) and cell.startswith("1/") and not cell[2:3].isdigit():
        return False  # The unit of a rate.
    return split_number(cell) is not None or read_moment(cell) is not None


def some(items: Iterable[object], most: int = 8) -> str:
    texts = list(map(str, items))
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")
