"""The keys of a case that settle what a file leaves open."""

from typing import Annotated, Literal

from pydantic import Field

from sbr_idaes.measurements.sheets import MAX_COLUMNS
from sbr_idaes.schema import Amount, Table

_ByColumn = Annotated[dict[str, str], Field(max_length=MAX_COLUMNS)]
_RowNumber = Annotated[int, Field(ge=1)]


class FileOptions(Table):
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    dates: Literal["dmy", "mdy", "ymd"] | None = None
    time_zero: str | None = None
    below_limit: Literal["skip", "zero", "half", "limit"] | None = None
    missing: Annotated[list[Amount], Field(max_length=100)] = []
    """Codes and words that stand for no value."""
    heading_row: _RowNumber | None = None
    last_row: _RowNumber | None = None
    columns: _ByColumn = {}
    """Heading or position to name. An empty name says that the column is meant to be unused."""
    column_units: _ByColumn = {}
    """Heading, position or name to unit."""
