"""A result as short tables and a verdict."""

import re

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from sbr_idaes.reports.outline import shown_units
from sbr_idaes.reports.summary import compliance
from sbr_idaes.results.result import Result


def printable(text: object) -> str:
    """Text that cannot move a terminal's cursor."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", str(text))


def shown(cell: object, digits: int = 5) -> str:
    """A table cell, with some significant digits for a number."""
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    if cell is None or (isinstance(cell, float) and np.isnan(cell)):
        return ""
    if isinstance(cell, float):
        return f"{cell:.0f}" if 10**digits - 0.5 <= abs(cell) < 1e10 else f"{cell + 0.0:.{digits}g}"
    return printable(cell)


def is_numeric(column: pd.Series) -> bool:
    return bool(pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column))


def print_result(result: Result) -> None:
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = 1000
    console.print(Text(printable(result.title), style="bold"))
    for heading, own in result.tables.items():
        frame = shown_units(result).table(own)
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        for name, column in frame.items():
            table.add_column(
                Text(printable(name)), justify="right" if is_numeric(column) else "left", overflow="fold"
            )
        for row in frame.itertuples(index=False):
            table.add_row(*(Text(shown(cell)) for cell in row))
        console.print(Text(f"\n{printable(heading)}", style="italic"))
        console.print(table)
    console.print(Text(f"\n{printable(result.verdict)}", style="bold"))
    if "permit" in result.data:
        console.print(Text(printable(compliance(result.data)[0]), style="bold"))
