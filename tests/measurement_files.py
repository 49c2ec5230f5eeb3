"""Saves a made-up file and reads it, for the tests of the reader."""

import openpyxl

from sbr_idaes.measurements import FileOptions, read_measurements
from sbr_idaes.quantities import CONCENTRATION, FLOW, MOLARITY, TIME

WANTED = {"time": TIME, "flow": FLOW, "temperature": "°C", "S_ALK": MOLARITY}
WANTED |= dict.fromkeys(["S", "X", "S_NO", "S_NH", "S_PO4", "X_BH"], CONCENTRATION)


def read(folder, content, **options):
    """Text has | for a line's end. A list of rows is saved as a workbook."""
    path = folder / "run.dat"
    if isinstance(content, str):
        path.write_text(content.replace("|", "\n"), "utf-8")
    else:
        book = openpyxl.Workbook()
        for row in content:
            book.active.append(row)
        book.save(path)
    return read_measurements(path, WANTED, options=FileOptions(**options))
