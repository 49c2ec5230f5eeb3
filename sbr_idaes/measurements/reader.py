"""Reads a measurement or feed file, step by step."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from sbr_idaes.errors import shorten, unknown_name
from sbr_idaes.measurements.column_choice import check_one_table, choose_columns
from sbr_idaes.measurements.column_units import check_assumed_units, settle_units
from sbr_idaes.measurements.data_rows import choose_rows
from sbr_idaes.measurements.grid import Grid, some
from sbr_idaes.measurements.header_row import find_table
from sbr_idaes.measurements.headings import TIME_PARTS, Vocabulary, folded
from sbr_idaes.measurements.options import FileOptions
from sbr_idaes.measurements.record import MOST_LISTED_ROWS, ColumnRecord, FileRecord
from sbr_idaes.measurements.sheets import read_sheets
from sbr_idaes.measurements.side_columns import Sides, find_sides
from sbr_idaes.measurements.time_axis import read_times
from sbr_idaes.measurements.values import ValueReader
from sbr_idaes.quantities import Unit, Units


@dataclass
class Measurements:
    """`frame` is indexed by the file's rows. `place` names the file, and its sheet, for messages.

    `warnings` tell what was left out. Which units were assumed is in `record`.
    """

    frame: pd.DataFrame
    warnings: list[str]
    place: str
    record: FileRecord
    from_first_row: bool = False
    """Whether the times were clock times or dates, and the first row was taken as time 0."""


def read_measurements(
    path: Path,
    wanted: Mapping[str, Unit],
    units: Units | None = None,
    options: FileOptions | None = None,
    *,
    needs_time: bool = True,
    name: str | None = None,
) -> Measurements:
    """The columns of a CSV, TSV or xlsx file that hold one of `wanted`. `name` is the case's for the file.

    If "time" is wanted the file must have it, unless `needs_time` is false. Times never fall, though they
    may repeat. Clock times and dates count from the first row.
    """
    options = options or FileOptions()
    vocabulary = Vocabulary(wanted, units or Units(), options.columns)
    for heading, mapped in options.columns.items():
        if mapped and vocabulary.renamed[folded(heading)] not in vocabulary.wanted:
            raise unknown_name(f"{path}: columns.{shorten(heading)}", "quantity", mapped, wanted)
    sheets = read_sheets(path, options.sheet, options.encoding)
    timed = needs_time and "time" in wanted
    grid = find_table(sheets, vocabulary, options, path, timed)
    choose_columns(grid)
    settle_units(grid)
    choose_rows(grid)
    check_one_table(grid)

    values, sides = ValueReader(grid), find_sides(grid)
    times = read_times(grid, values) if timed or grid.time_columns() else None
    data = {} if times is None else {"time": times.values}
    data |= {grid.columns[k].name: values.read(k, sides[k]) for k in grid.value_columns()}
    frame = pd.DataFrame(data, index=pd.Index([row.number for row in grid.rows], name="row"))
    check_assumed_units(grid)
    roles = _side_roles(grid, sides)
    _warn_of_unused(grid, [k for k in grid.unused_columns() if k not in roles])
    if values.marks.assumed:
        grid.warn('numbers such as 1.234 were read with a decimal point. Confirm it with decimal = ".".')
    record = _record(grid, name or path.name, values.marks.in_use, times.zero if times else None, roles)
    if times is None:
        return Measurements(frame, grid.warnings, grid.sheet.place, record)
    return Measurements(_in_order(grid, frame), grid.warnings, grid.sheet.place, record, times.from_first_row)


def _side_roles(grid: Grid, sides: dict[int, Sides]) -> dict[int, str]:
    roles = {side.flag: "flags" for side in sides.values() if side.flag is not None}
    return roles | {s.unit: f"unit of {grid.columns[k].name}" for k, s in sides.items() if s.unit is not None}


def _warn_of_unused(grid: Grid, columns: list[int]) -> None:
    # Whoever names columns by position has seen them all.
    if columns and grid.header.cells:
        unused = (
            f"'{shorten(grid.heading(k), 40)}'" if grid.heading(k) else f"number {k + 1} (no heading)"
            for k in columns
        )
        known = [name for name in grid.vocabulary.wanted if name not in TIME_PARTS[1:]]
        grid.warn(
            f"column {some(unused)} is not used. The names in use are {shorten(', '.join(known), 200)}. "
            'Map a heading by columns = { "HEADING" = "NAME" }, or to "" to confirm that it is unused.'
        )


def _record(
    grid: Grid, name: str, decimal: str | None, zero: str | None, roles: dict[int, str]
) -> FileRecord:
    columns = []
    for k in sorted({*grid.filled_columns(), *grid.columns}):
        record = ColumnRecord(k + 1, grid.heading(k), roles.get(k, ""))
        if used := grid.columns.get(k):
            record.taken_as, record.unit = (
                used.name.strip("()") if used.name in TIME_PARTS else used.name,
                used.unit,
            )
            record.unit_from, record.factor = used.source.value, used.factor
        columns.append(record)
    return FileRecord(
        file=name,
        sheet=grid.sheet.name,
        encoding=grid.sheet.encoding,
        separator=grid.sheet.delimiter,
        decimal=decimal,
        heading_row=grid.header.number or None,
        rows_used=len(grid.rows),
        first_row=grid.rows[0].number,
        last_row=grid.rows[-1].number,
        rows_skipped=len(grid.skipped),
        skipped=sorted(grid.skipped, key=lambda skipped: skipped.row)[:MOST_LISTED_ROWS],
        time_zero=zero,
        columns=columns,
    )


def _in_order(grid: Grid, frame: pd.DataFrame) -> pd.DataFrame:
    steps = np.diff(frame["time"])
    if np.all(steps >= 0):
        return frame
    if np.all(steps <= 0):
        return frame.iloc[::-1]
    k = int(np.argmax(steps < 0))
    raise grid.fault(
        grid.rows[k + 1],
        f"the time goes back from that of row {grid.rows[k].number}. Correct it or sort the rows; "
        "each run needs a file or a sheet of its own, or heading_row and last_row",
    )
