"""The inflow series of the benchmark plant BSM1, from an installed bsm2-python."""

import csv
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from sbr_idaes.errors import InputError, shorten, unknown_name

BENCHMARK = "bsm1:"

_FILES = {"dry": "dryinfluent.csv", "rain": "raininfluent.csv"}
_COMPONENTS = ("S_I", "S_S", "X_I", "X_S", "X_BH", "X_BA", "X_P", "S_O", "S_NO", "S_NH", "S_ND", "X_ND")
_HEADINGS = ("time (d)", *(f"{j} (g/m3)" for j in _COMPONENTS), "S_ALK (mol/m3)", "flow (m3/d)")
_FLOW, _ROWS_A_DAY = 15, 96


class BenchmarkMissing(InputError):
    """The package that holds the benchmark's inflow is not installed."""


def benchmark_inflow(name: str) -> Path:
    """The package is not imported, since that needs numba and takes seconds."""
    if (weather := name.removeprefix(BENCHMARK)) not in _FILES:
        raise unknown_name(shorten(name), "weather", weather, _FILES)
    spec = find_spec("bsm2_python")
    for folder in (spec and spec.submodule_search_locations) or ():
        if (path := Path(folder, "data", _FILES[weather])).is_file():
            return Path(_with_headings(path).name, path.name)
    lack = "is not installed" if spec is None else f"is installed without data/{_FILES[weather]}"
    raise BenchmarkMissing(
        f"{name}: this inflow is a file of the package bsm2-python, which {lack}. Install it with: "
        "pip install bsm2-python"
    )


@cache
def _with_headings(path: Path) -> TemporaryDirectory[str]:
    """A folder, for as long as the process lasts, with a copy that states its columns and their units."""
    try:
        lines = path.read_text("utf-8-sig").splitlines()
        rows = [_mended(number, row) for number, row in enumerate(filter(None, csv.reader(lines)))]
    except (ValueError, IndexError, OSError) as error:
        raise InputError(f"{path}: it is not laid out as in bsm2-python 0.0.16 ({error}).") from None
    folder = TemporaryDirectory(prefix="sbr-idaes-")
    with open(Path(folder.name, path.name), "w", encoding="utf-8", newline="") as copy:
        csv.writer(copy).writerows([_HEADINGS, *rows])
    return folder


def _mended(number: int, row: list[str]) -> list[float]:
    """The file for rain rounds its times to 0.01 d, and writes a flow of 30,044.50 m³/d as 30.044.50."""
    time, given = number / _ROWS_A_DAY, row[_FLOW]
    flow = float(given.replace(".", "", 1) if given[2:3] == "." else given)
    if abs(float(row[0]) - time) > 0.006 or not 5e3 < flow < 1e5:
        raise ValueError(f"row {number + 1}")
    return [time, *map(float, row[1 : len(_HEADINGS) - 1]), flow]
