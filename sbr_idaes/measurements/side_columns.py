"""Columns that qualify the values beside them: a unit, a historian's quality, or the sign <."""

import re
from dataclasses import dataclass

from sbr_idaes.measurements.cell_numbers import is_gap
from sbr_idaes.measurements.grid import Grid
from sbr_idaes.measurements.headings import folded
from sbr_idaes.measurements.sheets import Cell

_UNIT = re.compile(r"(.*_)?(units?|uom|einheit)(_?\d)?")
_FLAG = re.compile(r"(.*_)?(quality|status|flags?|qualifiers?|qual)(_?\d)?")
LIMIT_FLAGS = {"<": "<", "≤": "<", "<=": "<", "U": "<", "ND": "<", "BDL": "<", ">": ">", "≥": ">", ">=": ">"}


@dataclass
class Sides:
    """The columns that qualify one column of values."""

    unit: int | None = None
    flag: int | None = None


def find_sides(grid: Grid) -> dict[int, Sides]:
    sides = {k: Sides() for k in grid.value_columns()}
    unused = grid.unused_columns()
    flags = [k for k in unused if _FLAG.fullmatch(folded(grid.heading(k)))]
    units = [k for k in unused if _UNIT.fullmatch(folded(grid.heading(k)))]
    for k in unused:
        cells = [cell for cell in grid.cells(k) if not is_gap(cell)]
        has_signs = any(cell in ("<", ">", "≤", "≥") for cell in cells)
        before = k - 2 if k - 1 in flags + units else k - 1
        if (
            k in units
            and before in sides
            and any(grid.vocabulary.fits(str(c), grid.columns[before].name) or "/" in str(c) for c in cells)
        ):
            sides[before].unit = k
        elif has_signs or (k in flags and any(c in LIMIT_FLAGS or is_bad(c) for c in cells)):
            # A sign may stand before its number or after it. A quality comes after.
            owners = [n for n in ((before, k + 1) if has_signs else (before,)) if n in sides]
            if len(owners) > 1 and k not in flags:
                raise grid.fault(
                    grid.header,
                    "its signs may belong to the column before it or after it. Write them with the numbers, "
                    f"as in <0.5, or confirm that it is unused by {grid.name_key(k, '')}",
                    k,
                )
            is_for_row = flags == [k] and not has_signs and "_" not in folded(grid.heading(k))
            for owner in sides if is_for_row and not set(cells) & set(LIMIT_FLAGS) else owners[:1]:
                sides[owner].flag = k
    return sides


def is_bad(flag: Cell) -> bool:
    """Of the value, not of the plant: a pump that is Offline has a true flow of zero."""
    return bool(re.match(r"(?i)bad|uncertain|questionable|invalid|comms? fail|i/o timeout", str(flag)))
