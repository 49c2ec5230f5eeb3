"""A feed that changes through time: steps, a series in the case, or a feed file."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from sbr_idaes.cases.builder import Case
from sbr_idaes.cases.paths import Paths
from sbr_idaes.cases.sheet_files import fractionated, read_analyses
from sbr_idaes.errors import InputError
from sbr_idaes.measurements import FileOptions, Measurements, locate, read_measurements
from sbr_idaes.properties.measured_feed import sheet_of
from sbr_idaes.quantities import FLOW, TIME, Unit
from sbr_idaes.schema import Amount, Table, validate
from sbr_idaes.studies.transient.change import Change

MAX_CHANGES = 100_000
_FAR = 200

_Course = tuple[list[Amount], list[Amount]]
"""Times, and the value at each."""


class Step(Table):
    time: Amount
    flow: Amount | None = None
    temperature: Amount | None = None
    concentration: dict[str, Amount] = {}
    dose: dict[str, Amount] = {}


Steps = Annotated[list[Step], Field(max_length=MAX_CHANGES)]


class _Series(Table):
    time: Annotated[list[Amount], Field(max_length=MAX_CHANGES)]
    flow: list[Amount] | None = None
    temperature: list[Amount] | None = None
    concentration: dict[str, list[Amount]] = {}
    dose: dict[str, list[Amount]] = {}
    hold: bool = False


class FeedFile(FileOptions):
    file: str
    hold: bool = False


def feed_changes(
    case: Case, steps: list[Step], feed: object, table: str
) -> tuple[list[Change], list[Measurements]]:
    """The changes that the keys `step` and `feed` of a table state, and the feed file if there is one."""
    if not steps and feed is None:
        return [], []
    if steps and feed is not None:
        raise InputError(f"{table}.feed: give either steps or a time series, not both.")
    place, files, ramp = f"{table}.{'step' if steps else 'feed'}", list[Measurements](), False
    series: dict[str, _Course] = {}
    for step in steps:
        for path, amount in _by_path(step).items():
            times, values = series.setdefault(path, ([], []))
            times.append(step.time)
            values.append(amount)
    if isinstance(feed, str) or (isinstance(feed, dict) and "file" in feed):
        file = validate(FeedFile, {"file": feed} if isinstance(feed, str) else feed, place)
        (series, read), ramp = read_feed_file(case, file), not file.hold
        files.append(read)
    elif feed is not None:
        given = validate(_Series, feed, place)
        series, ramp = {path: (given.time, v) for path, v in _by_path(given).items()}, not given.hold
    if not series:
        raise InputError(f"{place}: give a flow, a temperature or a concentration to change.")
    paths = Paths(case)
    changes = [
        Change(
            moved,
            [case.units.read(time, TIME, f"{place}.time") for time in times],
            [paths.read(moved.name, amount, place) for amount in values],
            ramp,
            replaces_pattern=not steps,
        )
        for moved, (times, values) in zip(paths.inputs(list(series), place), series.values(), strict=True)
    ]
    for read in files:
        read.warnings += _far_from_case(changes, read.place)
    return changes, files


def _far_from_case(changes: list[Change], place: str) -> list[str]:
    """A wrong prefix, as mL for ML, shows as a feed that is nothing like the one in [feed]."""
    warnings = []
    for change in changes:
        highest, usual = max(change.values), change.input.value
        if highest > 0 and usual > 0 and not 1 / _FAR < highest / usual < _FAR:
            warnings.append(
                f"{place}: its highest {change.input.name} is {highest:.4g} {change.input.unit}, "
                f"against {usual:.4g} in [feed]. Check the column's unit."
            )
    return warnings


def _by_path(table: Step | _Series) -> dict[str, Any]:
    given = {"feed.flow": table.flow, "feed.temperature": table.temperature}
    given |= {f"feed.concentration.{j}": amount for j, amount in table.concentration.items()}
    given |= {f"dose.{name}.flow": flow for name, flow in table.dose.items()}
    return {path: amount for path, amount in given.items() if amount is not None}


def read_feed_file(case: Case, file: FeedFile) -> tuple[dict[str, _Course], Measurements]:
    layout = case.unit.layout
    wanted: dict[str, Unit] = {"time": TIME, "flow": FLOW, "temperature": "°C"}
    wanted |= {j: layout.dimension(j) for j in layout.components}
    if (measured := sheet_of(case.unit.inlet_state[0])) is None:
        read = read_measurements(locate(file.file, case.folder), wanted, case.units, file, name=file.file)
    else:
        read = read_analyses(file.file, file, case.folder, case.units)
    frame, warnings = read.frame, read.warnings
    # Two rows at one time are a jump. They are set a hair apart, so that times rise.
    times = frame["time"] + 1e-9 * (abs(frame["time"]).max() or 1.0) * frame.groupby("time").cumcount()
    series = {}
    for name in frame.columns.drop("time"):
        values = frame[name].dropna()
        if values.empty:
            warnings.append(f"{read.place}: the column for {name} is empty, so the value in [feed] holds.")
            continue
        if name != "temperature" and values.min() < 0:
            raise InputError(f"{read.place}, row {values.idxmin()}: a feed's {name} cannot be negative.")
        known, amounts = times[values.index].to_numpy(), values.to_numpy()
        # A column's first value reaches back to the first row, and nothing lies before time 0.
        begin = max(times.iloc[0], 0.0)
        held = amounts[max(np.searchsorted(known, begin, "right") - 1, 0)]
        first = held if file.hold else np.interp(begin, known, amounts)
        path = f"feed.concentration.{name}" if name in layout.components else f"feed.{name}"
        series[path] = ([begin, *known[known > begin]], [first, *amounts[known > begin]])
    if measured is not None:
        if measured.split.basis.contents and set(frame.columns) - {"time", "flow", "temperature"}:
            warnings.append(
                f"{read.place}: this package gives all rows' COD the same contents, so each row keeps its "
                "COD, TKN, TP and mineral solids, but not its NH4, PO4 and VSS."
            )
        series = fractionated(series, measured.split, case.units, file.hold, read.place)
    return dict(series), read
