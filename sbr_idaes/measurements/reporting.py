"""Puts into a study's result how its files were read, and what was assumed."""

from collections.abc import Sequence
from dataclasses import asdict

import pandas as pd

from sbr_idaes.errors import shorten
from sbr_idaes.measurements.grid import some
from sbr_idaes.measurements.reader import Measurements
from sbr_idaes.measurements.record import FileRecord, Source
from sbr_idaes.results.result import Result

_SIGNS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar", " ": "spaces", ".": "point"}


def report(result: Result, files: Sequence[Measurements]) -> None:
    records: list[FileRecord] = []
    for file in files:
        if file.record not in records:
            records.append(file.record)
    if not records:
        return
    result.warnings[:0] = dict.fromkeys(warning for file in files for warning in file.warnings)
    result.warnings += _assumed_units(records)
    result.data["files"] = [asdict(record) for record in records]
    result.tables["Files read"] = pd.DataFrame(map(_file_row, records))
    result.tables["Columns read"] = _column_table(records)


def _name(record: FileRecord) -> str:
    return record.file + (f", sheet '{record.sheet}'" if record.sheet else "")


def _assumed_units(records: list[FileRecord]) -> list[str]:
    """One warning for all files that lack the same units."""
    alike: dict[tuple[tuple[str, str], ...], list[str]] = {}
    for record in records:
        assumed = (column for column in record.columns if column.unit_from == Source.ASSUMED)
        if key := tuple((shorten(c.heading, 40) or str(c.position), c.unit) for c in assumed):
            alike.setdefault(key, []).append(_name(record))
    return [
        f"{some(names)}: no unit is stated, so the case's is assumed for column "
        + some(f"'{heading}' ({unit})" for heading, unit in columns)
        + f'. State it in the heading, or as column_units = {{ "{columns[0][0]}" = "{columns[0][1]}" }}.'
        for columns, names in alike.items()
    ]


def _file_row(record: FileRecord) -> dict[str, str]:
    form = [record.encoding or "xlsx"]
    form += [_SIGNS.get(record.separator, record.separator)] if record.separator else []
    form += [f"decimal {_SIGNS[record.decimal]}"] if record.decimal else []
    skipped = [f"{row.row} ({row.reason})" for row in record.skipped[:3]]
    more = record.rows_skipped - len(skipped)
    return {
        "file": _name(record),
        "form": ", ".join(form),
        "headings": f"row {record.heading_row}" if record.heading_row else "none",
        "rows used": f"{record.rows_used} ({record.first_row} to {record.last_row})",
        "rows skipped": ", ".join(skipped) + f" and {more} more" * bool(more) or "none",
    }


def _column_table(records: list[FileRecord]) -> pd.DataFrame:
    """A column that several files share has one line. The unused ones have one line in all."""
    lines: dict[tuple[str, ...], list[str]] = {}
    for record in records:
        unused = []
        for column in record.columns:
            heading = shorten(column.heading, 40) or f"number {column.position}"
            if not column.taken_as:
                unused.append(heading)
                continue
            unit = column.unit
            if column.factor is not None and abs(column.factor - 1) > 1e-12:
                unit += f" (× {column.factor:.5g})"
            name = column.taken_as
            name += f", from {record.time_zero}" if name == "time" and record.time_zero else ""
            lines.setdefault((heading, name, unit, column.unit_from), []).append(_name(record))
        if unused:
            lines.setdefault((some(unused), "not used", "", ""), []).append(_name(record))
    table = pd.DataFrame(list(lines), columns=["heading", "taken as", "unit", "unit from"])
    if len(records) > 1:
        table["in"] = ["all" if len(names) == len(records) else some(names, 3) for names in lines.values()]
    return table
