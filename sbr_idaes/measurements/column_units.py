"""Settles each column's unit, from its heading, the rows around that, and the case."""

import re

from sbr_idaes.errors import shorten, unknown_name
from sbr_idaes.measurements.bases import doubt, split_basis
from sbr_idaes.measurements.cell_numbers import is_gap
from sbr_idaes.measurements.grid import Grid, is_value
from sbr_idaes.measurements.headings import GUESSED, TIME_PARTS, folded, spellings
from sbr_idaes.measurements.record import Source
from sbr_idaes.measurements.sheets import Row
from sbr_idaes.measurements.unit_text import (
    CLOCK_FORMAT,
    Conversion,
    UnitError,
    bare,
    is_unit,
    scaled_conversion,
)

_MOST_UNIT_ROWS = 5
_MOST_REMARKS = 200
_LABEL = re.compile(r"(?i)((eng(ineering|\.)? ?)?units?|uom|einheit|ts|date|time):?")
_MENTION = re.compile(
    r"(?i)[(\[]([^()\[\]]+)[)\]](?! ?[:=]? ?\d)|(?:\bin|\bunits? ?[:=]?|^) ?([^ ,;]+)(?=$|[ ,;])"
)


def settle_units(grid: Grid) -> None:
    stated = _stated_in_case(grid)
    written = {k: [(c.unit, grid.header, Source.HEADING)] * bool(c.unit) for k, c in grid.columns.items()}
    for row, source in _take_unit_rows(grid):
        for k in grid.columns:
            if unit := _unit_cell(grid, row, k):
                written[k].append((unit, row, source))
    for k, column in grid.columns.items():
        if k in stated:
            _take_stated(grid, k, stated[k], written[k])
        elif written[k]:
            _take_written(grid, k, written[k])
        if k not in stated and (cause := doubt(grid.heading(k), column.unit, column.name)):
            grid.warn(f"column '{grid.key(k)}' {cause}. Confirm or change that with column_units.")


def conversion_of(grid: Grid, column: int, unit: str, row: Row) -> Conversion:
    name, vocabulary = grid.columns[column].name, grid.vocabulary
    try:
        if grid.columns[column].source == Source.CASE and unit == grid.columns[column].unit:
            return scaled_conversion(unit, name, vocabulary.wanted[name], vocabulary.units)
        return vocabulary.conversion(unit, name)
    except UnitError as error:
        fix = f". A case states a column's unit by {grid.unit_key(column, 'UNIT')}"
        raise grid.fault(row, f"{error}{fix}", column) from None


def _stated_in_case(grid: Grid) -> dict[int, str]:
    """A key is a heading, a position or a name. A name that this file lacks may serve another file."""
    stated: dict[int, str] = {}
    for key, unit in grid.options.column_units.items():
        named = [k for k, column in grid.columns.items() if column.name == key]
        named = named or [k for k in grid.columns if folded(key) in spellings(grid.heading(k))]
        named = named or [k for k in grid.columns if key == str(k + 1)]
        headings = [str(cell) for cell in grid.header.cells]
        if not (named or key in grid.vocabulary.wanted or any(folded(key) in spellings(h) for h in headings)):
            known = [*map(grid.key, grid.columns), *grid.vocabulary.value_names]
            raise unknown_name(f"{grid.place(grid.header)}: column_units", "column", key, known)
        for k in named:
            if stated.setdefault(k, unit) != unit:
                raise grid.fault(grid.header, "column_units gives it two units", k)
    return {k: unit.strip() for k, unit in stated.items() if unit.strip()}


def _take_stated(grid: Grid, k: int, unit: str, written: list[tuple[str, Row, Source]]) -> None:
    """The case may settle a unit that cannot be read, but it may not contradict one that can."""
    column = grid.columns[k]
    column.unit, column.source = unit, Source.CASE
    own = conversion_of(grid, k, unit, grid.header)
    for other, row, _ in written:
        says_nothing = not split_basis(other).text or any(map(CLOCK_FORMAT.fullmatch, (unit, other)))
        if not says_nothing and grid.vocabulary.fits(other, column.name):
            theirs = grid.vocabulary.conversion(other, column.name)
            # A basis or a factor adds to what the file says, as "mg/L as NO3" does to "mg/L".
            plain = re.sub(r"^[\d.eE+-]+ +", "", split_basis(unit).text)
            refines = grid.vocabulary.fits(plain, column.name) and not split_basis(other).basis
            if not own.agrees(theirs) and not (
                refines and grid.vocabulary.conversion(plain, column.name).agrees(theirs)
            ):
                cause = f"the file has '{shorten(other)}', but column_units has '{shorten(unit)}'"
                raise grid.fault(row, f"{cause}. Correct one of them", k)
    if not split_basis(unit).basis and not unit[0].isdigit():
        for other, _, _ in written:  # "S_NO as NO3" with the unit "mg/L" is still as NO3.
            if other.startswith("as ") and grid.vocabulary.fits(f"{unit} {other}", column.name):
                column.unit = f"{unit} {other}"


def _take_written(grid: Grid, k: int, written: list[tuple[str, Row, Source]]) -> None:
    column = grid.columns[k]
    # The heading may give only the basis, or a remark, and a row the unit.
    bases = [basis for unit, _, _ in written if (basis := split_basis(unit).basis)]
    units = [item for item in written if split_basis(item[0]).text] or written
    if len(units) > 1 and units[0][2] == Source.HEADING:
        is_remark = not (
            is_unit(units[0][0]) or grid.vocabulary.fits(split_basis(units[0][0]).text, column.name)
        )
        units = units[1:] if is_remark else units
    if bases:
        units = [
            (u if split_basis(u).basis else f"{u} as {bases[0]}", row, source) for u, row, source in units
        ]
    (column.unit, first_row, column.source), *others = units
    if column.name in TIME_PARTS and not others and column.source == Source.HEADING:
        return  # Clock times need no unit, so the brackets may hold anything, such as a zone.
    own = conversion_of(grid, k, column.unit, first_row)
    for unit, row, source in others:
        if CLOCK_FORMAT.fullmatch(unit) and column.rank == GUESSED:
            column.unit, column.source = unit, source
        elif not own.agrees(conversion_of(grid, k, unit, row)):
            raise grid.fault(row, f"the unit '{shorten(unit)}' differs from the heading's", k)
    if len(set(bases)) > 1:
        raise grid.fault(grid.header, f"it is said to weigh both {bases[0]} and {bases[-1]}", k)


def _unit_cell(grid: Grid, row: Row, column: int) -> str:
    text = str(row.cell(column)).lstrip("# ")
    is_label = _LABEL.fullmatch(text) or text == grid.heading(column)
    is_part = grid.columns[column].name in TIME_PARTS[1:] and not CLOCK_FORMAT.fullmatch(bare(text))
    return "" if is_gap(text) or is_label or is_part else bare(text)


def is_unit_row(grid: Grid, row: Row) -> bool:
    if any(is_value(row.cell(k)) for k in grid.columns):
        return False
    cells = {k: unit for k in grid.columns if (unit := _unit_cell(grid, row, k))}
    units = [
        unit for k, unit in cells.items() if is_unit(unit) or grid.vocabulary.fits(unit, grid.columns[k].name)
    ]
    # A row of tank letters, as C, D, is not one of degrees Celsius and days.
    return any(len(unit) > 1 for unit in units) or (bool(units) and set(cells.values()) <= set("hdsCFK"))


def _take_unit_rows(grid: Grid) -> list[tuple[Row, Source]]:
    found = []
    for row in grid.rows[:_MOST_UNIT_ROWS]:
        if any(is_value(row.cell(k)) for k in grid.columns):
            break
        if is_unit_row(grid, row):
            found.append((row, Source.ROW_BELOW))
    grid.rows = [row for row in grid.rows if all(row is not taken for taken, _ in found)]
    for row in reversed(grid.above[-_MOST_UNIT_ROWS:]):
        if any(is_value(row.cell(k)) for k in grid.columns):
            break
        cells = {k: unit for k in grid.columns if (unit := _unit_cell(grid, row, k))}
        # Titles and settings stand here too, so the row must hold units and nothing else.
        only_units = all(
            is_unit(u) or grid.vocabulary.fits(u, grid.columns[k].name) for k, u in cells.items()
        )
        is_aligned = len(cells) > 1 or any(
            grid.vocabulary.fits(u, grid.columns[k].name) for k, u in cells.items()
        )
        if only_units and is_aligned and is_unit_row(grid, row) and not any(map(is_value, row.cells)):
            found.append((row, Source.ROW_ABOVE))
    grid.unit_rows = [row for row, _ in found]
    for row in grid.above:
        if row not in grid.unit_rows:
            grid.skip(row, "title")
    return found


def check_assumed_units(grid: Grid) -> None:
    """The case's unit is not assumed where a title or a note gives another, as in "All values in g/L"."""
    assumed = [k for k, column in grid.columns.items() if column.source == Source.ASSUMED]
    for row in [*grid.above[-_MOST_REMARKS:], *grid.remarks[:_MOST_REMARKS]] if assumed else ():
        if any(map(is_value, row.cells)):
            continue
        # Cells that were parted by spaces are one sentence.
        texts = [" ".join(map(str, row.cells))] if grid.sheet.delimiter == " " else map(str, row.cells[:50])
        for text in texts:
            for match in _MENTION.finditer(text[:300].lstrip("# ")):
                unit = (match[1] or match[2]).rstrip(".")
                if not is_unit(unit) or (match.start() == 0 and match[2] and match.end() < len(text)):
                    continue
                for k in assumed:
                    name = grid.columns[k].name
                    if grid.vocabulary.fits(unit, name) and not grid.vocabulary.conversion(unit, name).agrees(
                        Conversion()
                    ):
                        raise grid.fault(
                            row,
                            f"it has no unit, and '{shorten(text)}' in this row may give it one. State its "
                            f"unit in the heading, or as in {grid.unit_key(k, unit)}",
                            k,
                        )
