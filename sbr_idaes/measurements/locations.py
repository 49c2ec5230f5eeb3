"""Where a file that a case names is."""

import os
from importlib.resources import files
from pathlib import Path

from sbr_idaes.errors import shorten, unknown_name
from sbr_idaes.measurements.benchmark_inflow import BENCHMARK, benchmark_inflow

BUNDLED = "bundled:"


def locate(name: str, folder: Path) -> Path:
    """A file named in a case: relative to the case's folder, `bundled:NAME`, or `bsm1:WEATHER`."""
    if name.startswith(BENCHMARK):
        return benchmark_inflow(name)
    if name.startswith(BUNDLED):
        known = {path.name: path for path in Path(str(files("sbr_idaes.flowsheets")), "data").glob("*.csv")}
        if (wanted := name.removeprefix(BUNDLED)) not in known:
            raise unknown_name(shorten(name), "bundled data file", wanted, sorted(known))
        return known[wanted]
    # A case written on Windows has backslashes.
    return folder / (name if os.path.exists(folder / name) else os.path.expanduser(name.replace("\\", "/")))
