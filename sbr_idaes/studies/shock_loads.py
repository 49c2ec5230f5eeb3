"""A continuous plant under changing inputs: its course, its peaks and its recovery."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.numerics.equilibria import relax
from sbr_idaes.numerics.integration import IntegrationError
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import RATE, TIME
from sbr_idaes.studies.readout import Readout
from sbr_idaes.studies.result import Result, with_unit
from sbr_idaes.unit_models.plant import Plant

RECOVERY_BAND = 0.05
_DENSE_POINTS = 1500


@dataclass
class Forcing:
    """The parameters through time: `base`, and changes as (direction, seconds, amounts, ramp)."""

    base: Array
    changes: list[tuple[Array, Array, Array, bool]]

    def at(self, second: float, side: str = "right") -> Array:
        """The parameters just after an instant, or with side "left" just before it."""
        p = self.base
        for direction, instants, amounts, ramp in self.changes:
            passed = int(np.sum(instants <= second if side == "right" else instants < second))
            if passed:
                p = p + direction * (np.interp(second, instants, amounts) if ramp else amounts[passed - 1])
        return np.where(np.abs(p) < 1e-14 * np.abs(self.base), 0.0, p)

    @property
    def corners(self) -> Array:
        return np.unique(np.concatenate([[0.0], *(instants for _, instants, _, _ in self.changes)]))


@dataclass
class Course:
    """The states at the times that were asked for, and on a finer grid of `times`, in seconds."""

    asked: Array
    times: Array
    states: Array


def integrate(plant: Plant, x: Array, forcing: Forcing, seconds: Array) -> Course:
    """The integrator restarts at each corner of the forcing, so that it steps over none."""
    end = seconds[-1]
    corners = np.append(forcing.corners[forcing.corners < end], end)
    # A response is fastest just after a change, however long the run.
    early = np.geomspace(1e-6, 1, max(2, _DENSE_POINTS // len(corners)), endpoint=False)
    following = (
        start + early * (stop - start) for start, stop in zip(corners[:-1], corners[1:], strict=True)
    )
    times = np.unique(np.concatenate([np.linspace(0, end, _DENSE_POINTS), *following, corners, seconds]))
    states = [x[None, :]]
    for start, stop in zip(corners[:-1], corners[1:], strict=True):
        inside = times[np.searchsorted(times, start, "right") : np.searchsorted(times, stop, "right")]
        ends = forcing.at(start), forcing.at(stop, "left")
        states.append(plant.flow(states[-1][-1], *ends, stop - start, (inside - start) / (stop - start)))
    path = np.vstack(states)
    return Course(path[np.searchsorted(times, seconds)], times, path)


def add_shock_figures(result: Result, readout: Readout, course: Course, forcing: Forcing) -> None:
    """Add each component's peak in the effluent and its recovery time, and the charts of a shock load."""
    plant, units, layout = readout.plant, readout.units, readout.layout
    tank, time = plant.tanks[-1], course.times / units.size(TIME)
    parameters = np.array([forcing.at(second) for second in course.times])
    effluent_terms = readout.effluent_terms()
    effluent = np.maximum(plant.observe(effluent_terms, course.states, parameters), 0) * readout.per_density(
        tank
    )
    flowing = plant.observe([readout.feed.flow_vol], course.states, parameters).any()
    if len(time) < 2:
        return
    if flowing:
        final = _final_effluent(readout, course, parameters[-1], effluent_terms)
        onset = min((instants[0] for _, instants, _, _ in forcing.changes), default=0.0) / units.size(TIME)
        peaks = {j: _peak(time, effluent[:, k]) for k, j in enumerate(layout.components)}
        recovery = {
            j: _recovery(time, effluent[:, k], final[k], onset) for k, j in enumerate(layout.components)
        }
        result.data["peak_effluent"] = {j: peak for j, (_, peak) in peaks.items()}
        result.data["peak_time"] = {j: when for j, (when, _) in peaks.items()}
        result.data["recovery_time"] = recovery
        result.tables["The effluent"] = result.frames["peaks"] = pd.DataFrame(
            {
                "component": layout.components,
                "unit": [readout.label(j) for j in layout.components],
                "peak": list(result.data["peak_effluent"].values()),
                with_unit("at", units.time): list(result.data["peak_time"].values()),
                "final steady state": final,
                with_unit("recovery time", units.time): np.array(list(recovery.values()), dtype=float),
            }
        )
    made = plant.observe(
        [tank.production[readout.t, j] for j in layout.components], course.states, parameters
    )
    solubles = [
        k for k, j in enumerate(layout.components) if j not in (*layout.particulate, tank.biology.oxygen)
    ]
    if not solubles or not tank.biology.populations:
        return
    main = min(solubles, key=lambda k: made[:, k].sum())
    substrate, own = layout.components[main], plant.indices_of(tank)
    level = np.maximum(course.states[:, own[main]], 0) * readout.per_density(tank)[main]
    if flowing and (recovered := result.data["recovery_time"][substrate]) != 0:
        fate = (
            "has not settled by the end"
            if recovered is None
            else f"settles after {recovered:.3g} {units.time}"
        )
        peak = f"{result.data['peak_effluent'][substrate]:.4g} {readout.label(substrate)}"
        result.verdict += f" Effluent {substrate} peaks at {peak} and {fate}."

    growth = []
    for name in tank.biology.populations:
        k = layout.components.index(name)
        mass = course.states[:, own[k]]
        rate = np.divide(
            made[:, k], mass, out=np.full(len(mass), np.nan), where=mass > 1e-9 * plant.scale[own[k]]
        )
        growth.append(Series(level, rate / units.size(RATE), name))
        result.frames["profile"][with_unit(f"growth rate of {name}", units.label(RATE))] = growth[-1].y
    panels = [Panel(readout.heading(substrate), with_unit("net growth rate", units.label(RATE)), growth)]
    if forcing.changes and flowing:
        added = _dilute_in(plant, course, forcing)[:, own[main]] * readout.per_density(tank)[main]
        result.frames["profile"][with_unit(f"dilute-in of {substrate}", readout.label(substrate))] = (
            level[0] + added
        )
        curves = [Series(time, level, "in the tank"), Series(time, level[0] + added, "dilute-in", "dashed")]
        panels.insert(0, Panel(with_unit("time", units.time), readout.heading(substrate), curves))
    result.charts.append(Chart("response", "Substrate and growth", panels))


def _final_effluent(readout: Readout, course: Course, p: Array, terms: list[object]) -> Array:
    """The effluent of the steady state that the plant is heading for. NaN if it heads for none."""
    plant = readout.plant
    try:
        x, converged = relax(plant, course.states[-1], p)
    except (IntegrationError, np.linalg.LinAlgError):
        converged = False
    if not converged:
        return np.full(len(terms), np.nan)
    return np.asarray(
        np.maximum(plant.observe(terms, x[None, :], p[None, :])[0], 0) * readout.per_density(plant.tanks[-1])
    )


def _peak(time: Array, values: Array) -> tuple[float, float]:
    k = int(np.argmax(values))
    if 0 < k < len(time) - 1 and min(np.diff(time[k - 1 : k + 2])) > 0.2 * max(np.diff(time[k - 1 : k + 2])):
        parabola = CubicSpline(time[k - 1 : k + 2], -values[k - 1 : k + 2])
        top = minimize_scalar(parabola, bounds=(time[k - 1], time[k + 1]), method="bounded")
        # At a corner of the forcing the peak is a kink, which a parabola would overshoot.
        if -top.fun - values[k] < 1e-4 * values[k]:
            return float(top.x), max(float(-top.fun), values[k])
    return float(time[k]), float(values[k])


def _recovery(time: Array, values: Array, final: float, onset: float) -> float | None:
    """How long after the first change a value enters, for good, the band around its final steady state."""
    excess = np.abs(values - final) - max(RECOVERY_BAND * final, 1e-4 * values.max())
    outside = np.flatnonzero(~(excess <= 0))
    if not len(outside):
        return 0.0
    if (k := outside[-1]) == len(time) - 1:
        return None
    return max(
        0.0, float(time[k] + (time[k + 1] - time[k]) * excess[k] / (excess[k] - excess[k + 1]) - onset)
    )


def _dilute_in(plant: Plant, course: Course, forcing: Forcing) -> Array:
    """What the changes would add to each concentration if nothing reacted to them (Storer's eq. 13)."""
    factors = [tank.rate_factor for tank in plant.tanks]
    inert = np.where(plant.direction(factors, np.ones(len(factors))) != 0, 0.0, forcing.base)
    changed, unchanged = replace(forcing, base=inert), Forcing(inert, [])
    return np.asarray(
        np.subtract(
            *(integrate(plant, course.states[0], f, course.times).asked for f in (changed, unchanged))
        )
    )
