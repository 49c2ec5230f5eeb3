"""Storer's analysis of a chemostat's transient: growth rate and yield through time, and their replay."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from sbr_idaes.dynamics.plant import plant_of
from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.dynamics.seeding import check_design, seeded_state
from sbr_idaes.errors import InputError, SolveError, unknown_name
from sbr_idaes.kinetics.inference import FeedHistory, Intervals
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import CONCENTRATION, FLOW, RATE, Units
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result, listed
from sbr_idaes.studies.infer import replay as replaying
from sbr_idaes.studies.infer.replay import BrokenLines
from sbr_idaes.studies.infer.report import Findings, report
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.running import TimeLimit, running
from sbr_idaes.studies.transient.change import Change
from sbr_idaes.studies.transient.study import transient

MAX_SAMPLES = 2000
_CURVE_POINTS = 401


def infer(
    model: BlockData,
    *,
    measured: pd.DataFrame | Mapping[str, Sequence[float]] | None = None,
    replay: Mapping[str, Sequence[float]] | None = None,
    changes: Sequence[Change] = (),
    start: Mapping[str, float | str] | None = None,
    times: Sequence[float] | None = None,
    knots: Sequence[float] | None = None,
    relative_error: float | None = None,
    biomass: str | None = None,
    substrate: str | None = None,
    units: Units | None = None,
    time_limit: TimeLimit = None,
) -> Result:
    """Infer growth rate and yield from samples of one once-through tank, and replay them.

    Args:
        model: A flowsheet of one once-through tank, with no degrees of freedom.
        measured: A data frame or a table of lists, in `units`: `time`, the biomass and the substrate, by
            their names.
        replay: Lists `time`, `growth_rate` (per time) and `yield`, to replay instead of the inferred ones.
        changes: Steps in the feed's flow or concentrations.
        start: Concentrations at the first time. The biomass and the substrate are given here only without
            `measured`.
        times: When to report the curves, in `units`. By default at the samples, or the times of `replay`.
        knots: Two or more times at which fitted lines may bend. They suit noisy samples.
        relative_error: The standard error of one measurement, as a share of it.
        biomass: Its component, where the kinetics have several.
        substrate: Likewise.
        units: Those of bare numbers and of the result. By default h, m³ and g/m³.
        time_limit: Seconds of the computer's time, or text such as "30 min". By default 10 minutes.
    """
    if measured is None and replay is None:
        raise InputError("study.data: give measurements to infer from, or a [study.replay] to replay.")
    if knots is not None and (measured is None or replay is not None):
        raise InputError(
            "study.knots: they shape the inferred functions, so they go with data and no replay."
        )
    if relative_error is not None and not 0 < relative_error < 1:
        raise InputError("study.relative_error: it must lie between 0 and 1, as 0.02 for 2%.")
    with running(time_limit), restoring(model, keep="nothing"):
        readout = _once_through_tank(model, units)
        names = biomass, substrate = measured_pair(model, biomass, substrate)
        feed = _feed_history(readout, changes, *names)
        found = Findings(readout.units, biomass, substrate, feed, relative_error)
        content = _read_start(start or {}, readout)
        if measured is not None:
            found.samples = samples = _samples(measured, names, found.warnings)
            found.intervals = Intervals(*(samples[name].to_numpy() for name in ("time", *names)), feed=feed)
            if clash := [name for name in names if name in content]:
                raise InputError(f"study.start.{clash[0]}: the first sample gives it. Leave it out.")
            content |= {name: samples[name].iloc[0] for name in names}
        elif not (content.get(biomass, 0) > 0 and substrate in content):
            raise InputError(
                f"study.start: a replay without data needs {biomass}, above zero, and {substrate}."
            )
        found.given = replay is not None
        found.lines = _given_lines(replay) if replay is not None else _inferred_lines(found, knots)

        known = found.lines.time if found.samples is None else found.samples["time"].to_numpy()
        found.asked = known if times is None else _rising(times, "study.times", 1)
        if found.asked[0] < known[0]:
            raise InputError(f"study.times: the run starts at {known[0]:g}, so none can be earlier.")
        end = max(known[-1], found.asked[-1])
        time = _merged(np.concatenate([known, found.asked]), np.linspace(known[0], end, _CURVE_POINTS))
        found.time = time
        course = replaying.replay(
            found.lines, feed, content[biomass], content[substrate], time, readout.units
        )
        found.curves["replay"] = dict(zip(names, course, strict=True))
        try:
            prediction = _predict(readout, content, changes, time)
            predicted = prediction.data["concentration"]
            found.curves["prediction"] = {name: predicted[name] for name in names}
            found.warnings += [f"In the kinetics' prediction: {w}" for w in prediction.warnings]
        except SolveError as error:
            found.warnings.append(f"The kinetics give no prediction to compare with. {error}")
        return report(found)


def _merged(exact: Array, filler: Array) -> Array:
    """Times that differ by rounding alone would collapse when they are shifted or scaled."""
    exact = np.unique(exact)
    gaps = np.abs(filler[:, None] - exact).min(axis=1)
    return np.union1d(exact, filler[gaps > 1e-6 * np.ptp(filler)])


def _once_through_tank(model: BlockData, units: Units | None) -> Readout:
    plant = plant_of(model)
    if plant.cycles or len(plant.units) != 1 or plant.networks:
        raise InputError("study.type: an infer study takes one continuous tank, and no other reactor.")
    check_design(plant, plant.values())
    if abs(plant.tanks[0].solids_loss() - 1) > 1e-9:
        raise InputError(
            "stage.separator: an infer study takes a once-through tank, which holds no solids back."
        )
    return Readout(plant, units)


def measured_pair(model: BlockData, biomass: str | None, substrate: str | None) -> tuple[str, str]:
    """The names of the biomass and the substrate. Either may go unsaid where the kinetics have only one."""
    readout = _once_through_tank(model, None)
    tank, picked = readout.plant.reactors[0], []
    foods = [j for j in readout.substrates() if readout.layout.dimension(j) == CONCENTRATION]
    for key, given, known in (
        ("biomass", biomass, list(tank.biology.populations)),
        ("substrate", substrate, foods),
    ):
        if given is None and len(known) != 1:
            raise InputError(f"study.{key}: name it. The kinetics have {listed(known) or 'none'}.")
        if given is not None and given not in known:
            raise unknown_name(f"study.{key}", key, given, known)
        picked.append(given or known[0])
    return picked[0], picked[1]


def _read_start(start: Mapping[str, float | str], readout: Readout) -> dict[str, float]:
    densities = readout.layout.read(start, readout.units, "study.start")
    return {j: densities[j] * readout.layout.per_density(j, readout.units) for j in start}


def _feed_history(readout: Readout, changes: Sequence[Change], biomass: str, substrate: str) -> FeedHistory:
    units, layout, inlet = readout.units, readout.layout, readout.feed
    per_volume = units.size(FLOW) / readout.plant.tanks[0].volume.value / units.size(RATE)
    watched = inlet.flow_vol, layout.variable(inlet, substrate), layout.variable(inlet, biomass)
    time = np.unique([-np.inf, *(moment for change in changes for moment in change.times)])
    levels = [np.full(len(time), pyo.value(v) * units.per(v.get_units())) for v in watched]
    for change in changes:
        moved = Input.of(change.input, units)
        if change.ramp or len(change.times) != len(change.values):
            raise InputError(f"{moved.name}: an infer study takes steps, with one value for each time.")
        for moment, value in zip(_rising(change.times, "study.step.time", 1), change.values, strict=True):
            if not value >= moved.low and value != 0:
                raise InputError(f"study.step: {moved.name} cannot be {value:g}.")
            for variable, level in zip(watched, levels, strict=True):
                if any(variable is other for other in moved.variables):
                    level[time >= moment] = value
    if levels[2].any():
        raise InputError(f"feed.concentration.{biomass}: an infer study takes a feed without biomass.")
    return FeedHistory(time, levels[0] * per_volume, levels[1])


def _rising(given: Sequence[float], place: str, fewest: int = 2) -> Array:
    time = np.array(given, dtype=float)
    if not fewest <= len(time) <= MAX_SAMPLES:
        raise InputError(f"{place}: give {fewest} to {MAX_SAMPLES} times, not {len(time)}.")
    if not (np.all(np.isfinite(time)) and np.all(np.diff(time) > 0)):
        raise InputError(f"{place}: times must rise.")
    return time


def _columns(
    table: pd.DataFrame | Mapping[str, Sequence[float]], names: Sequence[str], place: str
) -> pd.DataFrame:
    for name in names:
        if name not in table:
            raise InputError(f"{place}: it has no {name}. It needs {listed(list(names))}.")
        if len(table[name]) != len(table[names[0]]):
            raise InputError(f"{place}.{name}: give one value for each of the {len(table[names[0]])} times.")
    return pd.DataFrame({name: np.array(table[name], dtype=float) for name in names})


def _some(times: Array) -> str:
    return ", ".join(f"{moment:g}" for moment in times[:8]) + " and more" * (len(times) > 8)


def _samples(
    measured: pd.DataFrame | Mapping[str, Sequence[float]], names: tuple[str, str], warnings: list[str]
) -> pd.DataFrame:
    rows = _columns(measured, ["time", *names], "study.data")
    if not np.all(np.diff(rows["time"]) >= 0):
        raise InputError("study.data: times must rise.")
    samples = rows.groupby("time", as_index=False).mean()
    if len(samples) < len(rows):
        warnings.append("Samples at the same time were averaged.")
    if len(partial := samples["time"][samples.isna().any(axis=1)].to_numpy()):
        warnings.append(f"The samples at {_some(partial)} lack {' or '.join(names)}, and were left out.")
    samples = samples.dropna(ignore_index=True)
    if not 2 <= len(samples) <= MAX_SAMPLES:
        raise InputError(
            f"study.data: it takes 2 to {MAX_SAMPLES} samples of {listed(list(names))}, not {len(samples)}."
        )
    for name, bad in zip(names, (samples[names[0]] <= 0, samples[names[1]] < 0), strict=True):
        if bad.any():
            row = samples[bad].iloc[0]
            raise InputError(f"study.data: {name} cannot be {row[name]:g}, as it is at time {row['time']:g}.")
    return samples


def _given_lines(table: Mapping[str, Sequence[float]]) -> BrokenLines:
    keys = "time", "growth_rate", "yield"
    for key in table:
        if key not in keys:
            raise unknown_name("study.replay", "key", key, keys)
    time, rate, observed_yield = _columns(table, keys, "study.replay").to_numpy().T
    if not np.all(np.isfinite(rate)):
        raise InputError("study.replay.growth_rate: each value must be a finite number.")
    if not np.all(np.isfinite(observed_yield) & (observed_yield > 0)):
        raise InputError("study.replay.yield: each value must be above zero.")
    return BrokenLines(_rising(time.tolist(), "study.replay.time"), rate, observed_yield)


def _inferred_lines(found: Findings, knots: Sequence[float] | None) -> BrokenLines:
    intervals = found.intervals
    assert intervals is not None
    if knots is not None:
        time = _rising(knots, "study.knots")
        if (values := intervals.through(time)) is None:
            raise InputError(
                "study.knots: there are too few samples between them. Use fewer, within the data."
            )
        if not np.all(values[1] > 0):
            moment = time[np.argmin(values[1])]
            raise InputError(f"study.knots: the best yield at {moment:g} is not above zero. Use fewer knots.")
        return BrokenLines(time, *values)
    defined = np.isfinite(intervals.observed_yield)
    if not defined.any():
        raise InputError(
            f"study.data: in no interval is {found.biomass} formed and {found.substrate} consumed, so there "
            "is no yield. Check the flow, the volume, the feed and its steps."
        )
    if not defined.all():
        found.warnings.append(
            f"The intervals around {_some(intervals.middle[~defined])} have no yield, since they form no "
            f"{found.biomass} or consume no {found.substrate}. The replay bridges them."
        )
    bridged = np.interp(intervals.middle, intervals.middle[defined], intervals.observed_yield[defined])
    return BrokenLines(intervals.middle, intervals.growth_rate, bridged)


def _predict(readout: Readout, content: dict[str, float], changes: Sequence[Change], time: Array) -> Result:
    """The kinetics' own course. What `content` lacks starts as in the steady state before any change."""
    plant = readout.plant
    if len(content) < len(readout.layout.components):
        content = readout.content(plant.tanks[0], seeded_state(plant, plant.values()).x) | content
    shifted = []
    for change in changes:
        moments = np.maximum(np.array(change.times, dtype=float) - time[0], 0.0)
        latest = np.append(np.diff(moments) > 0, True)
        shifted.append(
            Change(change.input, moments[latest].tolist(), np.array(change.values)[latest].tolist())
        )
    times = (time - time[0]).tolist()
    return transient(plant.block, start=content, times=times, changes=shifted, units=readout.units)
