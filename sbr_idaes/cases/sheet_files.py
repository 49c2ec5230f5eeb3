"""A feed file whose columns are a laboratory's analyses."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from sbr_idaes.cases.sheet import WEIGHED_AS, check_bare_alkalinity
from sbr_idaes.cases.tables import RawTable
from sbr_idaes.errors import InputError
from sbr_idaes.measurements import FileOptions, Measurements, locate, read_measurements
from sbr_idaes.properties.fractionation import Fractionation
from sbr_idaes.properties.measured_feed import concentrations, dimension_of, per_gram
from sbr_idaes.properties.sewage import ANALYSES
from sbr_idaes.quantities import FLOW, TIME, Unit, Units
from sbr_idaes.schema import validate

_READ_AS = WEIGHED_AS | {"BOD5": "BOD_5"}
"""Names of their own, so that their synonyms leave the files of other studies alone."""
_COLUMNS = {_READ_AS.get(name, name): name for name in ANALYSES}
_FOLLOWS = {
    "COD": ("BOD5", "soluble_COD"),
    **dict.fromkeys(["BOD5", "soluble_COD"], ("COD", "BOD5", "soluble_COD")),
    "VFA": ("soluble_COD", "COD", "BOD5"),
    **dict.fromkeys(["TSS", "VSS"], ("TSS", "VSS", "COD", "BOD5")),
    **dict.fromkeys(["TKN", "TN", "NH4"], ("TKN", "TN", "NH4")),
    **dict.fromkeys(["TP", "PO4"], ("TP", "PO4")),
}
"""A value of the sheet that the file lacks keeps its ratio to the first of these that the file has."""

_Series = dict[str, tuple[list[float], list[float]]]


def read_analyses(file: str, options: FileOptions, folder: Path, units: Units) -> Measurements:
    """The frame's columns are named as in [feed.measured]."""
    wanted: dict[str, Unit] = {"time": TIME, "flow": FLOW, "temperature": "°C"}
    wanted |= {column: dimension_of(name) for column, name in _COLUMNS.items()}
    columns = {heading: _READ_AS.get(name, name) for heading, name in options.columns.items()}
    stated = {key: unit for key, unit in options.column_units.items() if key not in _READ_AS}
    stated |= {_READ_AS[key]: unit for key, unit in options.column_units.items() if key in _READ_AS}
    options = options.model_copy(update={"columns": columns, "column_units": stated})
    read = read_measurements(locate(file, folder), wanted, units, options, name=file)
    read.frame = read.frame.rename(columns=_COLUMNS)
    if any(column.taken_as == "alkalinity" and not column.unit for column in read.record.columns):
        highest = read.frame.max().dropna()
        check_bare_alkalinity(
            {name: top / per_gram(name, units) for name, top in highest.items()}, read.place
        )
    return read


def with_pattern_means(raw: RawTable, folder: Path, units: Units) -> RawTable:
    """The case, with what its sheet lacks taken from its pattern's file. The model is built for both."""
    feed = raw.get("feed", {})
    if feed.get("measured") is None or not isinstance(file := (feed.get("pattern") or {}).get("file"), str):
        return raw
    keys = {key: item for key, item in feed["pattern"].items() if key not in ("file", "period")}
    frame = read_analyses(file, validate(FileOptions, keys, "feed.pattern"), folder, units).frame
    means = {name: float(mean) for name, mean in frame.mean().dropna().items() if name in ANALYSES}
    given: dict[str, float | str] = dict(means)
    given |= {"alkalinity": f"{means['alkalinity']!r} mol/m3"} if "alkalinity" in means else {}
    return raw | {"feed": feed | {"measured": given | feed["measured"]}}


def fractionated(series: _Series, split: Fractionation, units: Units, hold: bool, place: str) -> _Series:
    """Series by path, with those of analyses replaced by those of the components."""
    analyses = {name: series[f"feed.{name}"] for name in ANALYSES if f"feed.{name}" in series}
    if not analyses:
        return series
    for name in ("TSS", "VSS") if not {"TSS", "VSS"} & set(split.sheet) else ():
        if name in analyses:
            raise InputError(f"{place}: it has {name}, so give the usual {name} in [feed.measured] too.")
    times = np.unique(np.concatenate([own for own, _ in analyses.values()]))
    columns = {
        name: np.array(values)[np.searchsorted(own, times, "right") - 1]
        if hold
        else np.interp(times, own, values)
        for name, (own, values) in analyses.items()
    }
    rows = []
    for k, time in enumerate(times):
        row = {name: float(column[k]) / per_gram(name, units) for name, column in columns.items()}
        where = f"{place}, at {time:.6g} {units.time}"
        rows.append(concentrations(split.with_sheet(_completed(row, split.sheet), where), units))
    kept = {path: course for path, course in series.items() if path.removeprefix("feed.") not in analyses}
    return kept | {f"feed.concentration.{j}": (times.tolist(), [row[j] for row in rows]) for j in rows[0]}


def _completed(row: dict[str, float], sheet: Mapping[str, float]) -> dict[str, float]:
    found = {}
    for name, amount in sheet.items():
        leader = next((other for other in _FOLLOWS.get(name, ()) if other in row and sheet.get(other)), None)
        found[name] = amount if leader is None else amount * row[leader] / sheet[leader]
    if {"TN", "TKN", "NO3"} <= {*found, *row}:  # Any two settle the third, so the file's come first.
        found.pop(next((name for name in ("TN", "TKN", "NO3") if name not in row), ""), None)
    return found | row
