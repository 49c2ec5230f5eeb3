"""How a file was read, as plain data."""

from dataclasses import dataclass
from enum import StrEnum

MOST_LISTED_ROWS = 100


class Source(StrEnum):
    """Where a column's unit came from."""

    CASE = "column_units"
    HEADING = "heading"
    ROW_ABOVE = "row above"
    ROW_BELOW = "row below"
    CELLS = "cells"
    ASSUMED = "assumed"
    NONE = ""


@dataclass
class ColumnRecord:
    """`taken_as` is empty for an unused column. `factor` takes its numbers to the case's unit."""

    position: int
    heading: str
    taken_as: str = ""
    unit: str = ""
    unit_from: str = ""
    factor: float | None = None


@dataclass
class SkippedRow:
    row: int
    reason: str


@dataclass
class FileRecord:
    """`skipped` lists the first of the `rows_skipped`. Empty rows are not counted."""

    file: str
    sheet: str | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    heading_row: int | None
    rows_used: int
    first_row: int
    last_row: int
    rows_skipped: int
    skipped: list[SkippedRow]
    time_zero: str | None
    columns: list[ColumnRecord]
