"""Which column of a table is which quantity."""

import re

from sbr_idaes.errors import shorten, unknown_name
from sbr_idaes.measurements.cell_numbers import is_gap
from sbr_idaes.measurements.grid import Column, Grid, some
from sbr_idaes.measurements.headings import (
    BY_POSITION,
    DATE,
    DAY,
    GUESSED,
    MINUTE,
    MONTH,
    SECOND,
    SPELT,
    TIME_PARTS,
    YEAR,
    folded,
    spellings,
)

_PARTS = {
    YEAR: ("year", "yr", "yyyy", "yy", "jahr"),
    MONTH: ("month", "mon", "mo", "monat"),
    DAY: ("day", "days", "dd", "tag"),
    MINUTE: ("minute", "minutes", "min", "mins"),
    SECOND: ("second", "seconds", "sec", "secs"),
}
_HOURS = ("hour", "hours", "hr", "hrs", "h", "hh", "stunde")
_NAMES_A_SERIES = re.compile(
    r"tag(_?name)?|parameter|analyte|determinand|variable|signal|characteristic_?name"
)


def choose_columns(grid: Grid) -> None:
    vocabulary = grid.vocabulary
    _check_mapped_headings(grid)
    found = {k: Column(*h) for k, cell in enumerate(grid.header.cells) if (h := vocabulary.read(cell))}
    for k, name in vocabulary.positions.items():
        found.pop(k, None)
        if name:
            found[k] = Column(name, vocabulary.unit_in(grid.heading(k)[:200], name), BY_POSITION)
    if "time" in vocabulary.wanted:
        _find_time_parts(grid, found)
    chosen: dict[str, int] = {}
    for k, column in sorted(found.items(), key=lambda item: item[1].rank):
        first = chosen.setdefault(column.name, k)
        ranks = [
            rank if rank == BY_POSITION else max(rank, SPELT) for rank in (found[first].rank, column.rank)
        ]
        if first != k and ranks[0] == ranks[1]:
            both = " and ".join(f"'{grid.key(n)}'" for n in sorted((first, k)))
            raise grid.fault(
                grid.header,
                f"{both} both name {column.name.strip('()')}. Keep one, and put replicates in rows. "
                f'To leave one out, give its position, as in columns = {{ "{max(first, k) + 1}" = "" }}',
            )
    grid.columns = {k: found[k] for k in sorted(chosen.values())}


def _check_mapped_headings(grid: Grid) -> None:
    present = {s for cell in grid.header.cells for s in spellings(str(cell))}
    for written in grid.options.columns:
        if grid.vocabulary.renamed.get(folded(written)) and folded(written) not in present:
            raise unknown_name(
                f"{grid.place(grid.header)}: columns", "heading", written, map(str, grid.header.cells)
            )
    width = max(len(row.cells) for row in [grid.header, *grid.rows])
    for k, name in grid.vocabulary.positions.items():
        if name and k >= width:
            raise grid.fault(grid.header, f"columns names column {k + 1}, but there are only {width}")


def _find_time_parts(grid: Grid, found: dict[int, Column]) -> None:
    """Alone, Day or Min is the time. Beside other such columns it is a part of the date or the clock."""
    free = {
        folded(str(cell)): k
        for k, cell in reversed(list(enumerate(grid.header.cells)))
        if (k not in found or found[k].rank == GUESSED) and not grid.is_dismissed(k)
    }

    def take(name: str, words: tuple[str, ...], unit: str = "") -> bool:
        if (k := next((free[word] for word in words if word in free), None)) is not None:
            found[k] = Column(name, unit, GUESSED)
        return has(name)

    def has(name: str) -> bool:
        return any(column.name == name for column in found.values())

    has_day = has(DAY) or any(word in free for word in _PARTS[DAY])
    if has_day and not has(DATE) and (has(MONTH) or take(MONTH, _PARTS[MONTH])):
        take(YEAR, _PARTS[YEAR])
        take(DAY, _PARTS[DAY])
    times = [k for k, column in found.items() if column.name == "time"]
    for k in times if len(times) > 1 else ():
        if found[k].rank == GUESSED and folded(grid.heading(k)) in _PARTS[DAY]:
            if has(DATE):
                del found[k]
            else:
                found[k] = Column(DAY, "", GUESSED)
    is_named = any(column.name == "time" and column.rank < GUESSED for column in found.values())
    if not is_named and any(word in free for word in _HOURS):
        take("time", _HOURS, "h")
        if take(MINUTE, _PARTS[MINUTE]):
            take(SECOND, _PARTS[SECOND])


def check_one_table(grid: Grid) -> None:
    """Refuses tables that stand side by side, and several series stacked in one column."""
    values = grid.value_columns()
    time = grid.find("time")
    for k in grid.unused_columns():
        label = spellings(grid.heading(k))[1]
        heading = grid.vocabulary.read(re.sub(r"_?\d+$", "", label))
        is_time = heading and heading.name in TIME_PARTS and (label[-1].isdigit() or not grid.heading(k - 1))
        if (
            is_time
            and time is not None
            and min(values) < k < max(values)
            and grid.cells(k) != grid.cells(time)
        ):
            raise grid.fault(
                grid.header,
                "it seems to be the time of a second table, beside the first. Give each table a file or a "
                f"sheet of its own, or confirm that it is unused by {grid.name_key(k, '')}",
                k,
            )
        if _NAMES_A_SERIES.fullmatch(label) and len(values) == 1:
            series = dict.fromkeys(shorten(cell, 20) for cell in grid.cells(k) if not is_gap(cell))
            if len(series) > 1:
                raise grid.fault(
                    grid.header,
                    f"the rows seem to mix several quantities ({some(series, 3)}). Give each a column of its "
                    f"own, or confirm that they are one by {grid.name_key(k, '')}",
                    k,
                )
