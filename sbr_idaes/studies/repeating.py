"""The state of a continuous plant that repeats with its inflow: a day, or a week."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from idaes.core import StateBlockData
from pyomo.core.base.block import BlockData

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.deadline import note_stage
from sbr_idaes.dynamics.period_map import PeriodMap
from sbr_idaes.dynamics.plant import plant_of
from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.dynamics.seeding import check_design, seeded_state
from sbr_idaes.dynamics.solution import DEFAULT_TOLERANCE, check_not_negative
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.repetition import FixedPoint, fixed_point
from sbr_idaes.numerics.templates import Array, Term
from sbr_idaes.quantities import CONCENTRATION, FLOW, TIME, Units
from sbr_idaes.results.cautions import Visited, cautions
from sbr_idaes.results.presentation import verdict_on
from sbr_idaes.results.readout import Readout, stage_name
from sbr_idaes.results.result import Result, with_unit
from sbr_idaes.studies.running import TimeLimit, running
from sbr_idaes.studies.transient.study import Change, read_change

_MEANS = ("oxygen_demand", "aeration_power", "sludge_production")
"""The figures of a network whose time mean is the figure of the period."""


def repeating(
    model: BlockData,
    *,
    period: float,
    changes: Sequence[Change],
    units: Units | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    time_limit: TimeLimit = None,
) -> Result:
    """Find the state that repeats with some inputs, by shooting. The model is left as it was.

    Args:
        model: a flowsheet of continuous units with no degrees of freedom, at about its mean inflow.
        period: in the time unit of `units`.
        changes: each input's points within one period. Straight lines join them, and the last to the first.
        units: those of all bare numbers and of the result; by default h, m³ and g/m³.
        tolerance: the largest relative distance from the state that repeats exactly.
        time_limit: seconds of the computer's time, or text such as "30 min"; by default 600.
    """
    with running(time_limit), restoring(model, keep="nothing"):
        plant = plant_of(model)
        if plant.cycles:
            raise InputError(
                "feed.pattern: it takes continuous plants only. For an SBR, use a transient study."
            )
        readout, p = Readout(plant, units), plant.values()
        seconds, points = _corners(readout, period, changes)
        for lowest in {int(k) for k in points.argmin(axis=0)}:
            check_design(plant, points[lowest], is_passing=True)
        system = PeriodMap(plant, seconds, points, tolerance / 100)
        at_mean = seeded_state(plant, p)
        note_stage("following the plant from period to period")
        state = fixed_point(system, at_mean.x, p, system.jacobian_guess(at_mean), tolerance)
        period_course = _Course(readout, *system.course(state.x))
        for tank in plant.tanks:
            check_not_negative(plant, tank, period_course.states[:, plant.indices_of(tank)])
        return _report(period_course, state)


def _corners(readout: Readout, period: float, changes: Sequence[Change]) -> tuple[Array, Array]:
    """Every instant at which an input turns, from 0 to the period, and the parameters there."""
    length, read = period * readout.units.size(TIME), [read_change(change, readout) for change in changes]
    if not (read and 0 < length < np.inf):
        raise InputError("feed.pattern: give a period above zero, and at least one input that changes in it.")
    if any(instants[-1] >= length for _, instants, _, _ in read):
        raise InputError(
            "feed.pattern.time: all times lie before the period, since the last joins the first."
        )
    seconds = np.unique(np.concatenate([[0.0, length], *(instants for _, instants, _, _ in read)]))
    moves = (np.outer(np.interp(seconds, at, amounts, period=length), way) for way, at, amounts, _ in read)
    base = readout.plant.values()
    points = base + sum(moves)
    return seconds, np.where(np.abs(points) < 1e-14 * np.abs(base), 0.0, points)


@dataclass
class _Course:
    readout: Readout
    seconds: Array
    states: Array
    parameters: Array
    weights: Array

    def observe(self, terms: Sequence[Term]) -> Array:
        return self.readout.plant.observe(terms, self.states, self.parameters)

    def stream(self, state: StateBlockData) -> tuple[Array, dict[str, Array]]:
        """A stream's flow, and its components and measures, in the user's units."""
        layout, units = self.readout.layout, self.readout.units
        terms = {j: layout.density(state, j) * layout.per_density(j, units) for j in layout.components}
        terms |= {name: term / units.size(CONCENTRATION) for name, term in layout.measures(state).items()}
        flow, *columns = self.observe([state.flow_vol / units.size(FLOW), *terms.values()]).T
        return flow, dict(zip(terms, columns, strict=True))

    def means(self, columns: dict[str, Array], flow: Array | float = 1.0) -> dict[str, float]:
        weights = self.weights * flow
        return {name: float(np.average(column, weights=weights)) for name, column in columns.items()}

    def closure(self) -> float:
        """The worst unit's and component's in − out + made over the period, against the largest term."""
        plant, t, worst = self.readout.plant, self.readout.t, 0.0
        sizes = plant.scale[plant.indices_of(plant.reactors[-1])]
        for unit in plant.continuous:
            terms = [[*unit.transfers(t, j), unit.made(t, j)] for j in unit.layout.components]
            flat = [unit.inlet_state[t].flow_vol, *(term for own in terms for term in own)]
            flow, *by_component = np.split(
                self.weights @ self.observe(flat), np.cumsum([1, *map(len, terms)])[:-1]
            )
            for own, size in zip(by_component, sizes, strict=True):
                worst = max(worst, abs(own.sum()) / max(np.abs(own).max(), 1e-4 * size * flow[0]))
        return float(worst)


def _report(course: _Course, state: FixedPoint) -> Result:
    readout, units, plant = course.readout, course.readout.units, course.readout.plant
    (inflow, feed), (outflow, effluent) = course.stream(readout.feed), course.stream(readout.effluent)
    effluent = {name: np.maximum(column, 0.0) for name, column in effluent.items()}
    tanks = {stage_name(t): course.means(course.stream(t.liquor_state[readout.t])[1]) for t in plant.tanks}
    data: dict[str, Any] = {
        "method": "shooting",
        "period": course.seconds[-1] / units.size(TIME),
        "stable": bool(state.multipliers[0] < 1),
        "washed_out": readout.lost(state.x),
        "multipliers": state.multipliers,
        "feed": course.means(feed, inflow),
        "effluent": course.means(effluent, outflow),
        "effluent_peak": {name: column.max() for name, column in effluent.items()},
        "flow": course.means({"feed": inflow, "effluent": outflow}),
        "stages": [{"name": name, "tank": tank} for name, tank in tanks.items()],
        "error": state.error,
    }
    for stage, tank in zip(data["stages"], plant.tanks, strict=True):
        stage["washed_out"] = readout.lost(state.x, tank)
    for network in plant.networks[:1]:
        figures = {name: figure for name, figure in network.figures(readout.t).items() if name in _MEANS}
        terms = [figure.expression / units.size(figure.unit) for figure in figures.values()]
        data["network"] = course.means(dict(zip(figures, course.observe(terms).T, strict=True)))
        data["unit"] = {name: {"tank": tank} for name, tank in tanks.items()}
    data["balance_closure"] = course.closure()

    times, time = course.seconds / units.size(TIME), with_unit("time", units.time)
    flow = with_unit("feed flow", units.label(FLOW))
    profile = pd.DataFrame({time: times, flow: inflow} | {readout.heading(j): v for j, v in effluent.items()})
    columns = {"feed, mean": "feed", "effluent, mean": "effluent", "effluent, peak": "effluent_peak"}
    table = pd.DataFrame(
        {"component": j, "unit": readout.label(j)}
        | {heading: data[key][j] for heading, key in columns.items()}
        for j in effluent
    )
    shown = [
        flow,
        *map(readout.heading, [*readout.substrates(), *list(effluent)[len(readout.layout.components) :]]),
    ]
    panels = [Panel(time, name, [Series(times, profile[name])]) for name in shown]
    visited = Visited(course.states, course.parameters, lambda row: f"At {times[row]:.4g} {units.time}")
    warnings = cautions(readout, visited)
    warnings += (
        []
        if data["stable"]
        else ["This state is unstable, so the plant will not repeat. Run a transient study."]
    )
    return Result(
        "steady",
        units,
        verdict_on(data, readout),
        data,
        tables={"Concentrations, weighted by flow": table},
        frames={"streams": table, "profile": profile},
        charts=[Chart("profile", "The inflow and the effluent over one period", panels)],
        warnings=warnings,
    )
