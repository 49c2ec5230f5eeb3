"""A [[study.experiment]] table as an Experiment: its own plant, its data, and what its names mean."""

import re
from typing import Annotated

import pandas as pd
from pydantic import BeforeValidator, Field

from sbr_idaes.cases.builder import Case, build
from sbr_idaes.cases.feed_changes import Steps, feed_changes
from sbr_idaes.cases.overrides import with_overrides
from sbr_idaes.cases.paths import Paths
from sbr_idaes.cases.runner import quiet_construction
from sbr_idaes.cases.simulation_tables import read_start
from sbr_idaes.cases.study_table import Range, by_path
from sbr_idaes.cases.tables import Name, RawTable
from sbr_idaes.errors import InputError
from sbr_idaes.measurements import FileOptions, Measurements, locate, read_measurements
from sbr_idaes.quantities import FLOW, NUMBER, RATE, TIME, Unit
from sbr_idaes.schema import Table, validate
from sbr_idaes.studies.fit.experiment import START, Experiment, Names, Quantity
from sbr_idaes.studies.fit.trial import WEIGHT, kind_of

KINETICS = "kinetics.parameters."
_DILUTION_RATE = "dilution_rate"


class RunKeys(FileOptions):
    """The keys that both the study and each of its experiments take."""

    estimate: object = None
    start: object = None
    estimate_start: bool = False
    measured: dict[str, str] = {}
    batch: RawTable | None = None


class ExperimentTable(RunKeys):
    data: str
    name: Name | None = None
    set: Annotated[RawTable, BeforeValidator(by_path)] = {}
    weight: Annotated[float, Field(ge=0)] = 1.0
    weights: Annotated[dict[str, float], BeforeValidator(by_path)] = {}
    step: Steps = []
    feed: object = None


class _Ranges(Table):
    estimate: Annotated[dict[str, Range], BeforeValidator(by_path)]


def rebuilt(case: Case, overrides: RawTable, place: str, batch: RawTable | None = None) -> Case:
    """The case with some keys changed, and with `batch` in place of its plant."""
    raw = {key: table for key, table in case.raw.items() if key != "study"}
    if batch is not None:
        raw = {key: table for key, table in raw.items() if key != case.plant.key}
        raw |= {"batch": batch, "feed": {"temperature": case.table.feed.temperature}}
    # TOML has no null, so "none" removes a key, as it does on the command line.
    overrides = {path: None if value == "none" else value for path, value in overrides.items()}
    for given, other in ("feed.flow", "sbr.exchange_ratio"), ("sbr.exchange_ratio", "feed.flow"):
        if "sbr" in raw and overrides.get(given) is not None:
            overrides = {other: None} | overrides
    if any(str(path).split(".")[0] in ("units", "study") for path in overrides):
        raise InputError(f"{place}: it cannot change the units or the study.")
    try:
        with quiet_construction():
            return build(with_overrides(raw, overrides), case.folder)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


class ExperimentReader:
    """`shared` is the study's own `estimate`, in the case's units."""

    def __init__(self, case: Case, table: ExperimentTable, name: str, estimate: object) -> None:
        self.table, self.place = table, f"study.experiment.{name}"
        self.case = case = rebuilt(case, table.set, f"{self.place}.set", table.batch)
        self.paths, self.names = Paths(case), Names(case.model, case.units)
        self.figures = {
            path: Quantity(entry.factor * entry.expression + entry.offset, entry.unit)
            for path, entry in self.paths.entries.items()
            if not path.startswith((KINETICS, START))
        }
        self.measured = self._measured()
        self.shared, own = self._bounds(estimate, "study"), self._bounds(table.estimate, self.place)
        if clash := [key for key in self.shared | own if {key, KINETICS + key} & set(table.set)]:
            raise InputError(f"{self.place}.set: {clash[0]} is estimated, so it cannot be set as well.")
        data, read = self._read()
        if table.estimate_start and "time" in data and table.start != "steady":
            seen = [START + j for j in self.names.layout.components if j in data and data[j].notna().any()]
            own |= {key: None for key in seen if key not in self.shared | own}

        varied = [key for key in self.shared | own if "." in key and not key.startswith(START)]
        varied = [key for key in varied if key not in self.names.parameters]
        conditions = [column for column in data if self._is_input(column)]
        inputs = self.paths.inputs(list(dict.fromkeys(varied + conditions)), f"{self.place}")
        changes, feed_files = feed_changes(case, table.step, table.feed, self.place)
        if changes and not case.plant.is_fed:
            raise InputError(f"{self.place}: a batch takes no feed.")
        if both := [change.input.name for change in changes if change.input.name in conditions]:
            raise InputError(f"{self.place}: {both[0]} is given twice, by the data and by the feed.")
        self.files = [read, *feed_files]
        figures = {c: self.figures[c] for c in data if c in self.figures and c not in conditions}
        self.experiment = Experiment(
            case.model,
            data,
            name,
            None if table.start is None else read_start(table.start, self.place),
            own,
            figures | self.measured,
            {moved.name: moved for moved in inputs},
            changes,
            table.weights,
            table.weight,
        )

    def _is_input(self, path: str) -> bool:
        if path not in self.figures:
            return False
        variable = self.paths.entries[path].expression
        either = path in ("feed.flow", "sbr.exchange_ratio", "sbr.cycle_time")
        return either or bool(variable.is_variable_type() and variable.fixed)

    def _measured(self) -> dict[str, Quantity | str]:
        """The user's sums, after the paths that they use."""
        used = {word for source in self.table.measured.values() for word in re.findall(r"[\w.]+", source)}
        measured = {path: self.figures[path] for path in used & set(self.figures)} | self.table.measured
        self.names.add(measured, "study.measured")
        return measured

    def _bounds(self, estimate: object, table: str) -> dict[str, list[float] | None]:
        """A list of names has no bounds but the physical ones."""
        if isinstance(estimate, list) and all(isinstance(name, str) for name in estimate):
            return {name.removeprefix(KINETICS): None for name in estimate}
        found: dict[str, list[float] | None] = {}
        ranges = validate(_Ranges, {"estimate": {} if estimate is None else estimate}, table).estimate
        for given, ends in ranges.items():
            name, place = given.removeprefix(KINETICS), f"{table}.estimate.{given}"
            j, layout = name.removeprefix(START), self.names.layout
            if name.startswith(START) and j in layout.components:
                found[name] = [self.case.units.read(end, layout.dimension(j), place) for end in ends]
            elif "." in name and name not in self.names.parameters:
                found[name] = [self.paths.read(name, end, place) for end in ends]
            else:
                self.names.input(name, {}, place)
                found[name] = [self.paths.read(KINETICS + name, end, place) for end in ends]
        return found

    def _read(self) -> tuple[pd.DataFrame, Measurements]:
        case, layout, volume = self.case, self.names.layout, self.case.plant.diluted_volume()
        short = {"temperature": "feed.temperature"}
        if case.plant.is_fed:
            short |= {"flow": "feed.flow"} | {
                f"feed.{j}": f"feed.concentration.{j}" for j in layout.components
            }
        short = {name: path for name, path in short.items() if name not in self.names.quantities}
        wanted: dict[str, Unit] = {"time": TIME} | {n: q.unit for n, q in self.names.quantities.items()}
        wanted |= {name: self.figures[path].unit for name, path in short.items()}
        wanted |= {_DILUTION_RATE: RATE} if volume else {}
        wanted |= {WEIGHT: wanted.get(WEIGHT, NUMBER)} | {p: q.unit for p, q in self.figures.items()}
        path = locate(self.table.data, case.folder)
        read = read_measurements(path, wanted, case.units, self.table, needs_time=False, name=self.table.data)
        data = read.frame.rename(columns=short)
        if volume and _DILUTION_RATE in data and _DILUTION_RATE not in self.names.quantities:
            data[_DILUTION_RATE] *= case.units.size(RATE) * volume / case.units.size(FLOW)
            data = data.rename(columns={_DILUTION_RATE: "feed.flow"})
        if data.columns.has_duplicates:
            raise InputError(f"{read.place}: two columns give {data.columns[data.columns.duplicated()][0]}.")
        says_steady = self.table.start == "steady" or any(map(self._is_input, data))
        if kind_of(data.columns) == "steady" and (not case.plant.is_fed or not says_steady):
            # Rows of unknown meaning are a run whose time column was not recognised. This names the row.
            read_measurements(path, wanted, case.units, self.table)
        timed_from_outside = (
            case.plant.cycle_time() or self.table.start is not None or self.table.step or self.table.feed
        )
        if read.from_first_row and timed_from_outside:
            read.warnings.append(
                f"{read.place}: its first row is taken as time 0, when the run and its cycle start. "
                'Confirm or change that with time_zero, as in time_zero = "08:00".'
            )
        return data, read
