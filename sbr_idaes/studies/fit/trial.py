"""An experiment made ready for a fit: its observations, its start, its unknowns and its runs."""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sbr_idaes.dynamics.forcing import Forcing
from sbr_idaes.dynamics.plant import plant_of
from sbr_idaes.dynamics.seeding import check_design, check_solids_can_go
from sbr_idaes.errors import InputError, unknown_name
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import CONCENTRATION, TIME, Units
from sbr_idaes.results.result import listed
from sbr_idaes.studies.fit.experiment import GROWTH_RATE, START, Bounds, Experiment, Names, unknown_for
from sbr_idaes.studies.fit.runs import Dynamics, Run
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.transient.change import Change

MAX_STATES = 1000
WEIGHT = "weight"


def kind_of(columns: Collection[str]) -> str:
    if "time" in columns:
        return "course"
    return "rates" if any(name.split(".")[0] == GROWTH_RATE for name in columns) else "steady"


class Trial:
    """`values` and `weights` have a row for each row of data and a column for each name in `observed`.

    A cell is an observation if its weight is above zero. The caller restores the model.
    """

    def __init__(self, experiment: Experiment, name: str, shared: Bounds, units: Units) -> None:
        self.experiment, self.name, self.units = experiment, name, units
        self.place, self.warnings = f"study.experiment.{name}", list[str]()
        self.names = Names(experiment.model, units)
        self.names.add(experiment.measured, "study.measured")
        self.data = self._checked(experiment.data)
        self.kind = kind_of(self.data.columns)
        self.conditions = {
            column: self.names.input(column, experiment.inputs, self.place)
            for column in self.data
            if column in experiment.inputs
        }
        self.given = [j for j in self.data if self.kind == "rates" and j in self.names.layout.components]
        """The components whose columns are not observed, but state where a growth rate was measured."""
        self.observed = [j for j in self.data if j in self.names.quantities and j not in self.given]
        self.values = self.data[self.observed].to_numpy()
        self.weights = np.where(np.isnan(self.values), 0.0, self._row_weights()[:, None])
        self._check_conditions()
        self.plant = plant_of(experiment.model)
        self.base = self.plant.values()
        self._read_start([*shared, *experiment.estimate])
        self._add_unknowns(shared)
        measured = [self.names.quantities[column].expression for column in self.observed]
        is_forced = self.kind == "course" and bool(experiment.changes or self.conditions)
        self.dynamics = Dynamics(self.plant, self._directions, measured, self._scale(), is_forced, self.place)
        if self.dynamics.watches_cycles and self.kind == "course":
            raise InputError(
                f"{self.place}: a result of a whole cycle, such as the effluent, has no value at a time. "
                "Name the component alone, for the tank's content when the sample was taken."
            )
        self.runs = [self._course()] if self.kind == "course" else list(map(self._row, self.data.index))

    def _checked(self, data: pd.DataFrame) -> pd.DataFrame:
        try:
            frame = pd.DataFrame(data).astype(float).rename(columns=str)
        except (ValueError, TypeError) as error:
            raise InputError(f"{self.place}: the data must be a table of numbers ({error}).") from None
        known = ["time", WEIGHT, *self.names.quantities, *self.experiment.inputs]
        for column in frame:
            if column not in known:
                raise unknown_name(self.place, "column", column, known)
        if frame.empty or frame.columns.has_duplicates or np.isinf(frame.to_numpy()).any():
            raise InputError(f"{self.place}: the data must have rows, finite numbers, and no column twice.")
        frame = frame.reset_index(drop=True) if frame.index.has_duplicates else frame
        if "time" in frame:
            if frame["time"].isna().any():
                raise InputError(f"{self.place}: row {frame['time'].isna().idxmax()} has no time.")
            # Replicates are ordered by their values, so that the order of the rows changes nothing.
            return frame.sort_values(["time", *frame.columns.drop("time")], kind="stable")
        if len(frame) > MAX_STATES:
            raise InputError(f"{self.place}: data without times may have {MAX_STATES} rows at most.")
        return frame

    def _row_weights(self) -> Array:
        own = WEIGHT in self.data and WEIGHT not in self.names.quantities
        weights = self.data[WEIGHT].fillna(1.0).to_numpy() if own else np.ones(len(self.data))
        if not (0 <= self.experiment.weight < math.inf and np.all(weights >= 0)):
            raise InputError(f"{self.place}: a weight must be zero or more.")
        return np.asarray(weights * self.experiment.weight)

    def _check_conditions(self) -> None:
        if not self.observed:
            raise InputError(f"{self.place}: no column of the data is a measured quantity.")
        for column in [*self.conditions, *self.given]:
            values = self.data[column]
            if values.isna().all() or (self.kind != "course" and values.isna().any()):
                raise InputError(f"{self.place}: row {values.isna().idxmax()} gives no {column}.")
            if column in self.given and values.min() < 0:
                raise InputError(f"{self.place}: row {values.idxmin()} has a negative {column}.")
        for column, moved in self.conditions.items():
            for row in self.data[column].idxmin(), self.data[column].idxmax():
                moved.check_value(self.data[column][row], f"{self.place}, row {row}")
            if self.kind == "steady":
                moved.set(self.data[column].max())  # The plant takes its sizes from its feed.

    def _read_start(self, estimated: list[str]) -> None:
        """Sets `start`, the content of each tank in the user's units or None, and `begin`, its time."""
        given, layout, place = self.experiment.start, self.names.layout, f"{self.place}.start"
        self.start: list[dict[str, float]] | None = None
        self.begin, free = 0.0, [name.removeprefix(START) for name in estimated if name.startswith(START)]
        if isinstance(given, str) and given != "steady":
            raise InputError(f"{place}: give a table of concentrations, or \"steady\", not '{given[:40]}'.")
        if self.kind != "course" and self.experiment.changes:
            raise InputError(f"{self.place}: changes of the feed need data with a time column.")
        if self.kind == "steady" or (self.kind == "course" and given == "steady"):
            check_design(self.plant, self.base)
            if not self.plant.reactors[0].inlet_state[self.plant.time].flow_vol.value:
                cause = "the data have no time column" if given is None else 'it starts from "steady"'
                raise InputError(f"{self.place}: {cause}, but a batch has no steady state.")
            if not isinstance(given, str | None):
                raise InputError(f"{place}: the data have no time column, so each row is a steady state.")
        else:
            one = {} if isinstance(given, str | None) else given
            tables = [one] * len(self.plant.reactors) if isinstance(one, Mapping) else list(one)
            if len(tables) != len(self.plant.reactors):
                raise InputError(f"{place}: give one table, or one for each of the plant's tanks.")
            densities = [layout.read(table, self.units, place) for table in tables]
            self.start = [{j: v * layout.per_density(j, self.units) for j, v in d.items()} for d in densities]
            if self.kind == "course":
                self._start_from_first_row(self.start, {j for table in tables for j in table}, free)
            elif unset := [
                j
                for j in self.names.reactor.biology.reacting
                if j not in (*layout.particulate, *self.given, *tables[-1])
            ]:
                self.warnings.append(f"{self.name}: the growth rates are taken to be at no {listed(unset)}.")
        if self.kind == "course" and self.data["time"].min() < (0 if self.plant.period else self.begin):
            raise InputError(f"{self.place}: row {self.data['time'].idxmin()} lies before the start, time 0.")

    def _start_from_first_row(self, start: list[dict[str, float]], stated: set[str], free: list[str]) -> None:
        """Replicates of the first sample give the start by their mean, and are all no observations."""
        times, implied = self.data["time"].to_numpy(), self.experiment.start is None
        self.begin = float(times[0]) if implied else 0.0
        at_start = (times == self.begin) & (times[0] == self.begin)
        unset = []
        for j in (j for j in self.names.layout.components if j not in stated):
            amount = self._mean(j, at_start)
            if amount > 0 or (implied and amount <= 0):
                for tank in start:
                    tank[j] = max(amount, 0.0)
                self.weights[at_start, self.observed.index(j)] *= j in free
            elif j not in free and j in self.observed and self.data[j].notna().any() and implied:
                raise InputError(
                    f"{self.place}: the run starts from row {self.data.index[0]}, which gives no {j}. "
                    f"State it, as start = {{ {j} = 10 }}, or estimate {START}{j}."
                )
            elif (
                j not in free
                and math.isnan(amount)
                and (implied or (j in self.observed and self._is_unfed(j)))
            ):
                unset.append(j)
        if implied and not free:
            self.weights[at_start] = 0.0
        populations = list(self.names.reactor.biology.populations)
        absent = [j for j in populations if j not in free and self._is_unfed(j)]
        if populations and absent == populations and not any(tank[j] for tank in start for j in absent):
            raise InputError(
                f"{self.place}: the run starts with no {listed(absent)}, so nothing grows. State it, "
                f"as start = {{ {absent[0]} = 10 }}, or estimate {START}{absent[0]}."
            )
        if unset:
            self.warnings.append(
                f"{self.name}: nothing gives the starting {listed(unset)}, so zero is taken. "
                f"State it, as start = {{ {unset[0]} = 0 }}, or estimate {START}{unset[0]}."
            )

    def _mean(self, j: str, rows: NDArray[np.bool_]) -> float:
        """Of a component in some rows, by their weights. NaN if they give none."""
        if j not in self.data or not (rows := rows & self.data[j].notna().to_numpy()).any():
            return math.nan
        weights = self._row_weights()[rows]
        shares = weights / weights.sum() if weights.any() else None
        return float(np.average(self.data[j].to_numpy()[rows], weights=shares))

    def _is_unfed(self, j: str) -> bool:
        inlet = self.plant.reactors[0].inlet_state[self.plant.time]
        return (
            inlet.flow_vol.fixed
            and not inlet.flow_vol.value
            or not self.names.layout.variable(inlet, j).value
        )

    def _add_unknowns(self, shared: Bounds) -> None:
        """`unknowns` are those that act in this experiment, under the names that the result gives them."""
        own, layout, sites = self.experiment.estimate, self.names.layout, self.plant.sites
        self.unknowns, self.estimated = [], dict[str, Input]()
        directions, starts = [], []
        for key, bounds in {**shared, **own}.items():
            name = f"{self.name}.{key}" if key in own else key
            place = f"{self.place if key in own else 'study'}.estimate.{key}"
            j = key.removeprefix(START)
            if key.startswith(START) and j in layout.components:
                if self.start is None or self.kind != "course":
                    if key in own:
                        raise InputError(f"{place}: this experiment has no start to estimate.")
                    continue
                seen = self.data.groupby("time")[j].mean().dropna() if j in self.observed else pd.Series()
                value = self.start[-1][j] or max([*seen.iloc[:1], 0.0])
                label, domain = self.units.label(layout.dimension(j)), (0.0, math.inf)
                directions.append(0 * self.base)
                starts.append([(site[1] == j) / layout.per_density(j, self.units) for site in sites])
            else:
                moved = self.estimated[name] = self.names.input(key, self.experiment.inputs, place)
                label, value, domain = moved.unit, moved.value, (moved.low, moved.high)
                directions.append(self.plant.direction(moved.variables, moved.rates))
                starts.append([0.0] * len(sites))
                self.base = _shifted(self.base, directions[-1], -value)
            self.unknowns.append(unknown_for(name, label, value, domain, bounds, place))
        self._directions = np.array(directions).reshape(-1, len(self.base)).T
        self._start_directions = np.array(starts).reshape(-1, len(sites)).T
        if np.any(np.count_nonzero(self._directions, axis=1) > 1):
            raise InputError(f"{self.place}: two of the estimates name the same input.")

    def _state(self, content: list[dict[str, float]]) -> Array:
        by_reactor = dict(zip(map(id, self.plant.reactors), content, strict=True))
        return self.plant.state_from(lambda r, j: by_reactor[id(r)][j] / r.layout.per_density(j, self.units))

    def _scale(self) -> Array:
        peaks = {j: abs(self.data[j]).max() if j in self.data else 0.0 for j in self.names.layout.components}
        sizes = np.nan_to_num(self._state([peaks] * len(self.plant.reactors)))
        sizes = np.maximum(sizes, self._state(self.start)) if self.start else sizes
        if not all(map(self._is_unfed, peaks)) or not sizes.any():
            sizes = np.maximum(sizes, self.plant.scale)
        sizes = np.maximum(sizes, 1e-3 * sizes[[bool(j) for _, j in self.plant.sites]].max())
        if self.start and self.kind == "course":
            # An error in a small inoculum grows with it, so the integrator must resolve it.
            seeds, living = self._state(self.start), [k for g in self.plant.groups for k in g.leaders]
            sizes[living] = np.where(seeds > 0, np.minimum(sizes, 100 * seeds), sizes)[living]
        return np.asarray(sizes)

    def _direction(self, moved: Input) -> Array:
        direction = self.plant.direction(moved.variables, moved.rates)
        if self._directions[direction != 0].any():
            raise InputError(f"{self.place}: {moved.name} is both estimated and set by the experiment.")
        constant = [variable for unit in self.plant.units for variable in unit.constants()]
        if self.kind == "course" and {*map(id, constant)} & {*map(id, moved.variables)}:
            raise InputError(f"{self.place}: {moved.name} cannot change during a run.")
        return direction

    def _course(self) -> Run:
        second, times = self.units.size(TIME), self.data["time"]
        self.changes = [replace(c, input=Input.of(c.input, self.units)) for c in self.experiment.changes]
        for column, moved in self.conditions.items():
            series = self.data[column].groupby(times).mean().dropna()
            instants = np.unique([self.begin, *series.index])
            self.changes.append(
                Change(moved, list(instants), list(np.interp(instants, series.index, series)), True)
            )
        forcing = Forcing(self.base, [])
        for change in self.changes:
            moved, instants, values = (
                change.input,
                np.array(change.times, float),
                np.array(change.values, float),
            )
            if not len(instants) or len(values) != len(instants) or not np.all(np.diff(instants) > 0):
                raise InputError(f"{self.place}: give {moved.name} one value for each time, at rising times.")
            for value in values.min(), values.max():
                moved.check_value(value, self.place)
            forcing.changes.append(
                (self._direction(moved), instants * second, values - moved.value, change.ramp)
            )
        for instant in forcing.corners if self.plant.period else [0.0]:
            check_design(self.plant, self._at_first_values(forcing.at(instant)))
        start = None if self.start is None else self._state(self.start) * ~self._start_directions.any(axis=1)
        if start is None:
            check_solids_can_go(self.plant, self._at_first_values(self.base))
        run = Run(self.dynamics, self.base, start, self._start_directions)
        run.schedule(forcing, times.to_numpy() * second, self.begin * second, self.place)
        return run

    def _at_first_values(self, p: Array) -> Array:
        return np.asarray(p + self._directions @ np.array([unknown.value for unknown in self.unknowns]))

    def _row(self, row: Hashable) -> Run:
        return self.run_at(self.data.loc[row], f"{self.place}, row {row}")

    def run_at(self, cells: Mapping[str, float] | pd.Series, place: str) -> Run:
        """A steady state, or a growth rate, at the conditions of a row."""
        p, start = self.base, None
        for column, moved in self.conditions.items():
            p = _shifted(p, self._direction(moved), cells[column] - moved.value)
        if self.start is not None:
            # A specific rate does not depend on the amount of biomass, unless the data state one.
            unit = 1e-3 / self.units.size(CONCENTRATION)
            seeds = {j: self.start[-1][j] or unit for j in self.names.reactor.biology.populations}
            start = self._state(
                [self.start[-1] | seeds | {j: cells[j] for j in self.given}] * len(self.start)
            )
        else:
            try:
                check_solids_can_go(self.plant, self._at_first_values(p))
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
        run = Run(self.dynamics, p, start, self._start_directions)
        if start is None:
            run.schedule(Forcing(p, []), None, 0.0, place)
        return run

    def predict(self, unknowns: Array, steps: Array | None = None) -> tuple[Array, Array | None]:
        """Like `values`, and with `steps` the derivatives by each of this experiment's unknowns."""
        found, derivatives = zip(*(run.predict(unknowns, steps) for run in self.runs), strict=True)
        return np.concatenate(found), None if steps is None else np.concatenate(derivatives)


def _shifted(p: Array, direction: Array, amount: float) -> Array:
    """What returns to zero is exactly zero."""
    moved = p + direction * amount
    return np.where(np.abs(moved) < 1e-14 * np.abs(p), 0.0, moved)
