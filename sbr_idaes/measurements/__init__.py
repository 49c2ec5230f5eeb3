"""Files as people save them, to data frames with units.

    wanted = {"time": TIME, "phenol": CONCENTRATION, "temperature": "°C"}
    read = read_measurements(locate(table.data, case.folder), wanted, case.units, table)
    read.frame              # a float column for each wanted name that the file has; NaN for a gap
    report(result, [read])  # adds the warnings, and how the file was read, to a study's result

`table` is any schema table that inherits `FileOptions`.
"""

from sbr_idaes.measurements.locations import BUNDLED, locate
from sbr_idaes.measurements.options import FileOptions
from sbr_idaes.measurements.reader import Measurements, read_measurements
from sbr_idaes.measurements.reporting import report

__all__ = ["BUNDLED", "FileOptions", "Measurements", "locate", "read_measurements", "report"]
