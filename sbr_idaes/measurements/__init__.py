"""Files as people save them, to data frames with units."""

from sbr_idaes.measurements.reader import BUNDLED, FileOptions, Measurements, locate, read_measurements

__all__ = ["BUNDLED", "FileOptions", "Measurements", "locate", "read_measurements"]
