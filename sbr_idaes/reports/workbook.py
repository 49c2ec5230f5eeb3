"""A report's tables as a spreadsheet, with a sheet for each section."""

import io
from collections.abc import Iterable, Sequence

import numpy as np
from openpyxl import Workbook
from openpyxl.styles import Alignment, Font
from openpyxl.worksheet.worksheet import Worksheet

from sbr_idaes.reports.outline import Section
from sbr_idaes.reports.terminal import printable, shown

_WIDEST, _LONGEST_TEXT = 60, 32_000


def workbook(title: str, sections: Sequence[Section]) -> bytes:
    book = Workbook()
    book.remove(book.worksheets[0])
    for section in (section for section in sections if section.tables or section.verdict):
        sheet = book.create_sheet(section.heading)
        _add_row(sheet, [title], is_bold=True)
        for text in filter(None, [section.verdict, *section.warnings, section.note]):
            _add_row(sheet, [text])
        for heading, frame in section.tables.items():
            _add_row(sheet, [""])
            _add_row(sheet, [heading], is_bold=True)
            _add_row(sheet, frame.columns, is_bold=True, is_table=True)
            for row in frame.itertuples(index=False):
                _add_row(sheet, row, is_table=True)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _add_row(
    sheet: Worksheet, cells: Iterable[object], is_bold: bool = False, is_table: bool = False
) -> None:
    row = sheet.max_row + (sheet["A1"].value is not None)
    for column, item in enumerate(cells, 1):
        cell = sheet.cell(row, column)
        if isinstance(item, int | float | np.number) and not isinstance(item, bool) and np.isfinite(item):
            cell.value = float(item)
        else:
            cell.value = printable(shown(item))[:_LONGEST_TEXT].replace("\ufffe", " ").replace("\uffff", " ")
            cell.data_type = "s"  # Text that starts like a formula stays text.
        if is_bold:
            cell.font = Font(bold=True)
        if is_table:
            size, length = sheet.column_dimensions[cell.column_letter], len(shown(item)) + 2
            size.width = max(size.width, min(length, _WIDEST))
            cell.alignment = Alignment(wrap_text=length > _WIDEST, vertical="top")
