"""A column's cells as numbers in the case's unit, with what stands for no value left out."""

import re

import numpy as np
from numpy.typing import NDArray

from sbr_idaes.errors import shorten
from sbr_idaes.measurements.bases import split_basis
from sbr_idaes.measurements.cell_numbers import (
    DecimalMarks,
    Written,
    is_gap,
    is_status,
    may_be_undetected,
    not_a_number,
    split_number,
)
from sbr_idaes.measurements.column_units import conversion_of
from sbr_idaes.measurements.grid import Grid, some
from sbr_idaes.measurements.record import Source
from sbr_idaes.measurements.sheets import Cell, Row
from sbr_idaes.measurements.side_columns import LIMIT_FLAGS, Sides, is_bad
from sbr_idaes.quantities import CONCENTRATION, FLOW, MOLARITY

Array = NDArray[np.float64]

_SHARE_OF_LIMIT = {"zero": 0.0, "half": 0.5, "limit": 1.0}
_CODE = re.compile(r"9{2,}(\.9+)?|8{4,}|7{4,}|3276[78]|65535|214748364[78]|4294967295")
_LIQUID_CELSIUS = (-5.0, 100.0)


class ValueReader:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        numbers = (split_number(cell) for k in grid.columns for cell in grid.cells(k))
        self.marks = DecimalMarks(grid.options.decimal, grid.sheet.delimiter, DecimalMarks.proved(numbers))
        missing = grid.options.missing
        self._missing_words = {code.strip().casefold() for code in missing if isinstance(code, str)}
        self._missing_codes = {code for code in missing if not isinstance(code, str)}

    def written(self, column: int) -> Array:
        """The numbers as they stand, of a column that must have one in every row."""
        cells = self.grid.cells(column)
        numbers = [split_number(cell) for cell in cells]
        proved, values = DecimalMarks.proved(numbers), []
        for row, cell, number in zip(self.grid.rows, cells, numbers, strict=True):
            if number is None or number.limit:
                cause = "the row has values but no time" if is_gap(cell) else not_a_number(cell, is_time=True)
                raise self.grid.fault(row, cause, column)
            values.append(self._value(number, proved, row, column))
        return np.array(values)

    def read(self, column: int, sides: Sides | None = None) -> Array:
        grid, own = self.grid, self.grid.columns[column]
        numbers = self._numbers(column, sides or Sides())
        proved = DecimalMarks.proved(numbers)
        conversion = conversion_of(grid, column, own.unit, grid.header)
        in_cells = {n.unit: row for row, n in zip(grid.rows, numbers, strict=True) if n and n.unit}
        basis = split_basis(own.unit).basis
        conversions = {
            unit: conversion_of(
                grid, column, f"{unit} as {basis}" if basis and not split_basis(unit).basis else unit, row
            )
            for unit, row in in_cells.items()
        }
        other_units = [unit for unit, found in conversions.items() if not found.agrees(conversion)]
        has_unit = bool(split_basis(own.unit).text)
        share, left_out = _SHARE_OF_LIMIT.get(grid.options.below_limit or ""), []
        written, values = np.full((2, len(numbers)), np.nan)
        for k, (row, number) in enumerate(zip(grid.rows, numbers, strict=True)):
            if (
                number is None
                or (value := self._value(number, proved, row, column)) in self._missing_codes
                and number.limit != "?"
            ):
                continue
            if number.limit:
                if share is None or number.limit == ">" or (number.limit == "?" and share):
                    if grid.options.below_limit != "skip" or number.limit == ">":
                        left_out.append(f"'{shorten(row.cell(column))}' in row {row.number}")
                    continue
                value *= share
            if value and other_units and not (number.unit or has_unit):
                raise grid.fault(row, f"it has no unit, while another cell has '{other_units[0]}'", column)
            factor, offset = conversions.get(number.unit, conversion)
            written[k], values[k] = value, value * factor + offset
        if left_out:
            grid.warn(
                f"in column '{grid.key(column)}', {some(left_out)} gives only a limit and was left out. "
                'For values below a limit, set below_limit = "zero", "half", "limit" or "skip". '
                '"half" and "limit" need the limit in the cell, as in <0.5.'
            )
        own.factor = None if conversion.offset else conversion.factor
        if not has_unit and not np.isnan(values).all():
            self._name_unit(column, list(in_cells))
        if own.name != "time":
            self._check_codes(column, written)
            self._check_range(column, values)
        return values

    def _name_unit(self, column: int, in_cells: list[str]) -> None:
        own, vocabulary = self.grid.columns[column], self.grid.vocabulary
        if in_cells:
            own.unit, own.source, own.factor = some(in_cells, 3), Source.CELLS, None
        elif label := vocabulary.units.label(vocabulary.wanted[own.name]):
            own.unit, own.source = f"{label} {own.unit}".strip(), Source.ASSUMED

    def _value(self, number: Written, proved: set[str], row: Row, column: int) -> float:
        try:
            return self.marks.read(number, proved)
        except ValueError as error:
            raise self.grid.fault(row, error, column) from None

    def _numbers(self, column: int, sides: Sides) -> list[Written | None]:
        """None is a gap."""
        grid, numbers, flagged, unclear = self.grid, list[Written | None](), [], []
        for row in grid.rows:
            cell, flag = row.cell(column), "" if sides.flag is None else row.cell(sides.flag)
            number = None
            if str(cell).casefold() in self._missing_words:
                pass
            elif is_gap(cell):
                unclear += [row] * may_be_undetected(cell)
            elif is_status(cell) or is_bad(flag):
                flagged.append(f"'{shorten(cell if is_status(cell) else flag, 30)}' in row {row.number}")
            elif (number := split_number(cell)) is None:
                raise grid.fault(row, not_a_number(cell), column)
            else:
                unit: Cell = "" if sides.unit is None else row.cell(sides.unit)
                number = number._replace(
                    limit=number.limit or LIMIT_FLAGS.get(str(flag), ""),
                    unit=number.unit or ("" if is_gap(unit) else str(unit)),
                )
            numbers.append(number)
        if flagged:
            grid.warn(
                f"in column '{grid.key(column)}', {some(flagged)} marks no valid value and was left out."
            )
        if unclear and grid.options.below_limit == "zero":
            self._question_undetected(column, unclear, any(n and n.limit for n in numbers))
        return numbers

    def _question_undetected(self, column: int, rows: list[Row], has_limits: bool) -> None:
        cell = rows[0].cell(column)
        advice = f'Write ND or <LIMIT for "not detected", or set missing = ["{cell}"]'
        if not has_limits:
            raise self.grid.fault(
                rows[0], f"'{cell}' may mean not detected or not determined. {advice}", column
            )
        self.grid.warn(
            f"'{cell}' in row {some(r.number for r in rows)} was taken as not determined. {advice}."
        )

    def _check_codes(self, column: int, written: Array) -> None:
        """Loggers write -999, 9999 or the end of an integer's range where they have no value."""
        sizes = np.unique(np.abs(written[np.abs(written) >= 99]))
        codes = [size for size in sizes if size >= 1e20 or _CODE.fullmatch(f"{size:.12g}")]
        is_code = np.isin(np.abs(written), codes)
        largest = np.abs(written[~is_code & ~np.isnan(written)]).max(initial=0.0)
        for k in np.flatnonzero(is_code).tolist():
            value, row = written[k], self.grid.rows[k]
            if value < 0 or value >= 1e20 or (value > 1000 and 0 < 5 * largest < value):
                raise self._impossible(row, column, value)
            if value > 100 and 0 < 5 * largest < value:
                self.grid.warn(
                    f"{value:g} in row {row.number} of column '{self.grid.key(column)}' was kept. "
                    f"If it stands for no value, set missing = [{value:g}]."
                )
                return

    def _impossible(self, row: Row, column: int, value: float | None = None) -> Exception:
        code = f'"{row.cell(column)}"' if value is None else f"{value:.12g}"
        cause = f"it cannot be {row.cell(column)}. If that stands for no value, set missing = [{code}]"
        return self.grid.fault(row, f"{cause}, or leave the cell empty", column)

    def _check_range(self, column: int, values: Array) -> None:
        grid, own = self.grid, self.grid.columns[column]
        wanted = grid.vocabulary.wanted[own.name]
        if wanted == "°C":
            for k in np.flatnonzero((values < _LIQUID_CELSIUS[0]) | (values > _LIQUID_CELSIUS[1])).tolist():
                raise grid.fault(
                    grid.rows[k],
                    f"{grid.rows[k].cell(column)} {own.unit} is no temperature of a wastewater. State its "
                    f"unit, as in {grid.unit_key(column, 'K')}, or list a code for no value in missing",
                    column,
                )
        if wanted in (CONCENTRATION, MOLARITY, FLOW) and np.any(values < 0):
            # A blank's correction leaves small negatives. A large one is a code.
            if values[lowest := int(np.nanargmin(values))] < -0.25 * np.nanmax(values):
                raise self._impossible(grid.rows[lowest], column)
            rows = (grid.rows[k].number for k in np.flatnonzero(values < 0))
            grid.warn(f"column '{grid.key(column)}' is negative in row {some(rows)}.")
