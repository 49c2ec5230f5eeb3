"""A CSV, TSV or xlsx file as rows of cells, with no view yet on what they mean."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date, time, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from sbr_idaes.errors import InputError, shorten, unknown_name
from sbr_idaes.text_files import read_bytes, text_and_encoding

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_BYTES = 10_000_000
MAX_UNPACKED_BYTES = 50_000_000
MAX_ROWS = 100_000
MAX_COLUMNS = 1000
_MAX_CELLS = 5_000_000
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad"))
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = _INVISIBLE | _FULL_WIDTH
_OLD_OR_LOCKED_WORKBOOK = b"\xd0\xcf\x11\xe0"

UNCALCULATED = "=formula"
"""Stands for a formula whose value was never saved."""

Cell = str | int | float | date | time | timedelta


class Row(NamedTuple):
    """`number` is the row as an editor or a spreadsheet counts it."""

    number: int
    cells: list[Cell]

    def cell(self, column: int) -> Cell:
        return self.cells[column] if 0 <= column < len(self.cells) else ""


@dataclass
class Sheet:
    """Rows that are not empty. A cell is trimmed text, or a workbook's number, date or time."""

    place: str
    rows: Iterable[Row]
    delimiter: str | None = None
    name: str | None = None
    encoding: str | None = None


def read_sheets(path: Path, sheet: str | None, encoding: str | None) -> list[Sheet]:
    """A workbook's sheets, or a text file split in each way that it might be meant."""
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(_OLD_OR_LOCKED_WORKBOOK):
        raise InputError(f"{path}: this is an old .xls workbook, or has a password. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, path, sheet)
    if sheet is not None:
        raise InputError(f"{path}: this is not a workbook, so it has no sheet '{shorten(sheet)}'.")
    text, encoding = text_and_encoding(content, path, encoding)
    declared = re.match(r'"?sep=(.)"?[ \t,;]*\n', text, re.IGNORECASE)
    delimiters = declared[1] if declared else "\t;,| "
    return [
        Sheet(str(path), _Split(text, delimiter, str(path)), delimiter, None, encoding)
        for delimiter in delimiters
    ]


def tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).translate(_PLAIN).split())


@dataclass
class _Split:
    """Splits lazily, since most delimiters are tried on the first rows only."""

    text: str
    delimiter: str
    place: str

    def __iter__(self) -> Iterator[Row]:
        # A stray quote in a comment must not swallow the rows after it.
        lines = (
            line.replace('"', "") if line.startswith("#") and line.count('"') % 2 else line
            for line in io.StringIO(self.text)
        )
        if self.delimiter == " ":
            lines = (re.sub(r" (?=[(\[])", "\u00a0", " ".join(line.split())) for line in lines)
        reader, number = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True), 1
        try:
            for cells in reader:
                if any(cell.count("\n") > 1 and cell.count(self.delimiter) > 1 for cell in cells) or (
                    cells and cells[-1].endswith("\n") and self.delimiter in cells[-1]
                ):
                    raise csv.Error("a quotation mark is not closed")
                if any(tidied := list[Cell](map(tidy, cells))):
                    yield Row(number, tidied)
                number = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"{self.place}, row {number}: it cannot be split into cells: {error}.") from None


def _workbook(content: bytes, path: Path, wanted: str | None) -> list[Sheet]:
    import openpyxl

    try:
        # zipfile never unpacks more than an entry declares, so the declared sizes bind.
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path}: the workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB."
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions that it skips.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=saved, keep_links=False)
                for saved in (True, False)
            )
            names = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
            if wanted is not None:
                every = [sheet.title for sheet in values.worksheets]
                if not (names := [name for name in every if name.casefold() == wanted.casefold()]):
                    raise unknown_name(str(path), "sheet", wanted, every)
            budget = [_MAX_CELLS]
            return [
                Sheet(f"{path}, sheet '{name}'", list(_rows(values[name], formulas[name], budget)), name=name)
                for name in names
            ]
    except InputError:
        raise
    except OverflowError:
        raise InputError(f"{path}: the workbook has more than the limit of {_MAX_CELLS:,} cells.") from None
    except Exception as error:  # openpyxl raises many unrelated types on a damaged file
        raise InputError(
            f"{path}: this is not a readable xlsx workbook ({shorten(error)}). Save it as xlsx or CSV."
        ) from None


def _rows(values: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet", budget: list[int]) -> Iterator[Row]:
    for sheet in values, formulas:
        sheet.reset_dimensions()  # Some programs declare a smaller range than they fill.
    pairs = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (saved, written) in enumerate(pairs, 1):
        budget[0] -= len(saved) + 1
        if budget[0] < 0:
            raise OverflowError
        cells = [_cell(cell, source) for cell, source in zip(saved, written, strict=True)]
        if any(cell != "" for cell in cells):
            yield Row(number, cells)


def _cell(saved: "ReadOnlyCell", source: object) -> Cell:
    if saved.value is None:
        # A formula that gave empty text is saved with the type "str".
        return "" if source is None or saved.data_type in ("s", "str") else UNCALCULATED
    return tidy(str(saved.value)) if isinstance(saved.value, str | bool) else saved.value
