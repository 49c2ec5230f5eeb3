"""What a shock load does to a continuous plant: peaks, recovery, dilute-in and growth."""

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar
from scipy.special import exprel

from sbr_idaes.charts import Chart, Panel, Series, Style
from sbr_idaes.dynamics.forcing import Forcing
from sbr_idaes.dynamics.simulation import Course
from sbr_idaes.numerics.equilibria import Mask, relax
from sbr_idaes.numerics.integration import IntegrationError
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import CONCENTRATION, RATE, TIME
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result, listed, with_unit

RECOVERY_BAND = 0.05
_LOOK_AHEAD = 1000.0
"""Retention times beyond the end of a run, over which a recovery must last."""


def add_shock_figures(result: Result, readout: Readout, course: Course, forcing: Forcing) -> None:
    """Add each component's peak in the effluent and its recovery time, and the charts of a shock load."""
    if len(course.times) < 2:
        return
    plant, layout, tank = readout.plant, readout.layout, readout.plant.reactors[-1]
    parameters = np.array([forcing.at(second) for second in course.times])
    made = plant.observe(
        [tank.production[readout.t, j] for j in layout.components], course.states, parameters
    )
    consumed = dict(zip(layout.components, -made.sum(axis=0), strict=True))
    solubles = [j for j in readout.substrates() if layout.dimension(j) == CONCENTRATION]
    substrate = max(solubles, key=consumed.__getitem__, default=None)
    flowing = plant.observe([readout.feed.flow_vol], course.states, parameters).any()
    if flowing:
        _add_effluent(result, readout, course, forcing, parameters, substrate)
    if substrate is None:
        return
    panels = []
    if forcing.changes and flowing:
        panels.append(_dilute_in_panel(result, readout, course, forcing, substrate))
    if tank.biology.populations:
        panels.append(_growth_panel(result, readout, course, made, substrate))
    if panels:
        result.charts.append(Chart("response", "Substrate and growth", panels))


def _add_effluent(
    result: Result,
    readout: Readout,
    course: Course,
    forcing: Forcing,
    parameters: Array,
    substrate: str | None,
) -> None:
    plant, units, measures = readout.plant, readout.units, readout.layout.measures(readout.effluent)
    names, time = [*readout.layout.components, *measures], course.times / units.size(TIME)
    factors = np.append(
        readout.per_density(plant.reactors[-1]), [1 / units.size(CONCENTRATION)] * len(measures)
    )

    def effluent_at(states: Array, p: Array) -> Array:
        terms = [*readout.effluent_terms(), *measures.values()]
        return (
            np.maximum(plant.observe(terms, states, np.broadcast_to(p, (len(states), p.shape[-1]))), 0)
            * factors
        )

    effluent, future = effluent_at(course.states, parameters), _future(readout, course, parameters[-1])
    later = np.full((1, len(names)), np.nan) if future is None else effluent_at(future, parameters[-1])
    onset = min((instants[0] for _, instants, _, _ in forcing.changes), default=0.0) / units.size(TIME)
    peaks = {j: _peak(time, effluent[:, k]) for k, j in enumerate(names)}
    recovery = {j: _recovery(time, effluent[:, k], later[:, k], onset) for k, j in enumerate(names)}
    final = dict(zip(names, later[-1].tolist(), strict=True))
    result.data |= {
        "peak_effluent": {j: peak for j, (_, peak) in peaks.items()},
        "peak_time": {j: when for j, (when, _) in peaks.items()},
        "recovery_time": recovery,
        "final_effluent": final,
        "final_washed_out": None if future is None else readout.lost(future[-1]),
    }
    result.frames["peaks"] = table = pd.DataFrame(
        {
            "component": names,
            "unit": [readout.label(j) for j in names],
            "peak": [peak for _, peak in peaks.values()],
            with_unit("at", units.time): [when for when, _ in peaks.values()],
            "final steady state": later[-1],
            with_unit("recovery time", units.time): np.array(list(recovery.values()), dtype=float),
        }
    )
    if (table["peak"] > 0).any():
        result.tables["The effluent"] = table[table["peak"] > 0]

    for j in (j for j in readout.of_concern(substrate) if recovery[j] != 0):
        (when, peak), label = peaks[j], readout.label(j)
        fate = (
            "has not settled by the end"
            if recovery[j] is None
            else f"settles near {final[j]:.4g} {label} after {recovery[j]:.3g} {units.time}"
        )
        verb = "rises to" if when == time[-1] else "falls from" if when == 0 else "peaks at"
        result.verdict += f" Effluent {j} {verb} {peak:.4g} {label} and {fate}."
    never_there = readout.lost(course.states.max(axis=0))
    if lost := [name for name in result.data["final_washed_out"] or () if name not in never_there]:
        result.verdict += f" If the last feed goes on, the plant ends without {listed(lost)}."


def _future(readout: Readout, course: Course, p: Array) -> Array | None:
    """The states after the run while its last inputs hold, and at last the steady state, if there is one."""
    plant, x = readout.plant, course.states[-1]
    try:
        if not plant.observe([readout.feed.flow_vol], x[None, :], p[None, :]).any():
            return None
        path = plant.flow(x, p, p, _LOOK_AHEAD * plant.time_unit, np.geomspace(1e-6, 1, 600))
        steady, converged = relax(plant, path[-1], p)
    except (IntegrationError, np.linalg.LinAlgError):
        return None
    return np.vstack([path, steady]) if converged else None


def _peak(time: Array, values: Array) -> tuple[float, float]:
    k = int(np.argmax(values))
    if 0 < k < len(time) - 1 and min(np.diff(time[k - 1 : k + 2])) > 0.2 * max(np.diff(time[k - 1 : k + 2])):
        parabola = CubicSpline(time[k - 1 : k + 2], -values[k - 1 : k + 2])
        top = minimize_scalar(parabola, bounds=(time[k - 1], time[k + 1]), method="bounded")
        # At a corner of the forcing the peak is a kink, which a parabola would overshoot.
        if -top.fun - values[k] < 1e-4 * values[k]:
            return float(top.x), max(float(-top.fun), values[k])
    return float(time[k]), float(values[k])


def _recovery(time: Array, values: Array, later: Array, onset: float) -> float | None:
    """How long after the first change a value enters, for good, the band around its final steady state."""
    band = max(RECOVERY_BAND * later[-1], 1e-4 * values.max())
    excess = np.abs(values - later[-1]) - band
    if not (excess[-1] <= 0 and np.all(np.abs(later - later[-1]) <= band)):
        return None
    if not np.any(excess > 0):
        return 0.0
    k = np.flatnonzero(excess > 0)[-1]
    return max(
        0.0, float(time[k] + (time[k + 1] - time[k]) * excess[k] / (excess[k] - excess[k + 1]) - onset)
    )


def _in_last_tank(readout: Readout, course: Course, j: str) -> Array:
    tank = readout.plant.reactors[-1]
    return readout.series(tank, course.states[:, readout.plant.indices_of(tank)])[j]


def _growth_panel(result: Result, readout: Readout, course: Course, made: Array, substrate: str) -> Panel:
    plant, units, tank = readout.plant, readout.units, readout.plant.reactors[-1]
    level, own = _in_last_tank(readout, course, substrate), plant.indices_of(tank)
    # Line styles show which way a loop runs.
    rising = np.diff(level) > 0
    legs: dict[str, tuple[Mask, Style]] = {"rises": (rising, "line"), "falls": (~rising, "dashed")}
    series = []
    for name in tank.biology.populations:
        k = readout.layout.components.index(name)
        mass = course.states[:, own[k]]
        alive = mass > 1e-9 * plant.scale[own[k]]
        rate = np.divide(made[:, k], mass, out=np.full(len(mass), np.nan), where=alive) / units.size(RATE)
        result.frames["profile"][with_unit(f"growth rate of {name}", units.label(RATE))] = rate
        for verb, (steps, style) in legs.items():
            on_leg = np.append(steps, False) | np.append(False, steps)
            if alive.any() and np.abs(np.diff(level))[steps].sum() > 1e-6 * level.max():
                label = f"{name}, while {substrate} {verb}"
                series.append(Series(level, np.where(on_leg, rate, np.nan), label, style, name))
    return Panel(readout.heading(substrate), with_unit("net growth rate", units.label(RATE)), series)


def _dilute_in_panel(
    result: Result, readout: Readout, course: Course, forcing: Forcing, substrate: str
) -> Panel:
    level, time = _in_last_tank(readout, course, substrate), course.times / readout.units.size(TIME)
    per_density = readout.layout.per_density(substrate, readout.units)
    diluted = np.maximum(level[0] + _dilute_in(readout, course, forcing, substrate) * per_density, 0)
    result.frames["profile"][with_unit(f"dilute-in of {substrate}", readout.label(substrate))] = diluted
    curves = [Series(time, level, "in the tank"), Series(time, diluted, "dilute-in", "dashed")]
    return Panel(with_unit("time", readout.units.time), readout.heading(substrate), curves)


def _dilute_in(readout: Readout, course: Course, forcing: Forcing, substrate: str) -> Array:
    """What the last tank would gain if it only went on removing what it did before (Storer's eq. 13)."""
    plant, tank = readout.plant, readout.plant.reactors[-1]
    inlet = tank.inlet_state[readout.t]
    start = course.states[0, plant.indices_of(tank)[readout.layout.components.index(substrate)]]
    terms = [inlet.flow_vol / tank.volume, readout.layout.density(inlet, substrate) - start]
    removal = plant.observe(terms, course.states[:1], forcing.base[None, :]).prod()
    # The balance is linear, so each step is exact for the inputs at its middle.
    middle = np.array([forcing.at(second) for second in (course.times[1:] + course.times[:-1]) / 2])
    dilution, surplus = plant.observe(terms, (course.states[1:] + course.states[:-1]) / 2, middle).T
    spans = np.diff(course.times)
    gains = (dilution * surplus - removal) * spans * exprel(-dilution * spans)
    added = [0.0]
    for kept, gain in zip(np.exp(-dilution * spans), gains, strict=True):
        added.append(added[-1] * kept + gain)
    return np.array(added)
