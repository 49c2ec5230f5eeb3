"""Start-ups and shock loads: the plant through time, by an adaptive integrator."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from pyomo.core.base.block import BlockData
from pyomo.core.expr import identify_variables

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.dynamics.forcing import Forcing
from sbr_idaes.dynamics.plant import plant_of
from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.dynamics.real_time import needs_real_time
from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.dynamics.seeding import check_design, seeded_state
from sbr_idaes.dynamics.solution import DEFAULT_TOLERANCE, check_not_negative, check_reacting_layers
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import TIME, Units
from sbr_idaes.results.cautions import cautions, negative_measures
from sbr_idaes.results.readout import Readout, stage_name
from sbr_idaes.results.result import Result, listed, with_unit
from sbr_idaes.studies.pattern import Pattern, Storm
from sbr_idaes.studies.running import TimeLimit, running
from sbr_idaes.studies.transient.change import Change, read_change, rising_times
from sbr_idaes.studies.transient.course import NOISE, course_of, visited_on
from sbr_idaes.studies.transient.cycles import add_cycle_effluent
from sbr_idaes.studies.transient.in_real_time import RealTimeRun
from sbr_idaes.studies.transient.response import add_shock_figures

MAX_REPORTED = 100_000
_MOST_TABLE_ROWS = 25

Start = Mapping[str, float | str] | Sequence[Mapping[str, float | str]] | Literal["steady", "mean"]


def transient(
    model: BlockData,
    *,
    start: Start,
    times: Sequence[float],
    changes: Sequence[Change] = (),
    pattern: Pattern | None = None,
    storm: Storm | None = None,
    mean_from: float | None = None,
    units: Units | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    time_limit: TimeLimit = None,
) -> Result:
    """Integrate a steady-state flowsheet's dynamics, and give the last reactor's content at some times.

    Args:
        model: a flowsheet with no degrees of freedom, with any SBRs and tanks. It is left as it was.
        start: the concentrations in every reactor, a list with those of each, or "steady" for the steady
            state before any change. With a pattern, that is the state that repeats, and "mean" is the
            one under the mean load. An SBR starts at its first phase.
        times: when to report, in the time unit of `units`, rising from 0 or later.
        changes: inputs that change during the run. Each acts from the moment that it happens.
        pattern: inputs that repeat throughout.
        storm: the cycle that an SBR switches to at a high flow.
        mean_from: the time from which the result's means and peaks count. They are given with this, a
            pattern, a storm, or an SBR that has a buffer or pulses.
        units: those of all bare numbers and of the result; by default h, m³ and g/m³.
        tolerance: the integrator takes its square for each step, which keeps the whole run within it.
        time_limit: seconds of the computer's time, or text such as "30 min"; by default 600.
    """
    with running(time_limit), restoring(model, keep="nothing"):
        plant = plant_of(model)
        readout, p = Readout(plant, units), plant.values()
        if len(times) > MAX_REPORTED:
            raise InputError(f"study.times: give 1 to {MAX_REPORTED} times.")
        seconds = rising_times(times, "study.times") * readout.units.size(TIME)
        forcing, per_step = (
            Forcing(p, [read_change(c, readout, plant) for c in changes]),
            max(tolerance**2, 1e-12),
        )
        is_solved = isinstance(start, str) and start in ("steady", "mean")
        given, run = None if is_solved else _read_start(start, readout), None
        if pattern or storm or mean_from is not None or needs_real_time(plant, is_constant=False):
            run = RealTimeRun(readout, pattern, storm, per_step)
            since = (mean_from or 0.0) * readout.units.size(TIME)
            course = run.follow(str(start) if given is None else given, changes, seconds, since)
            x, warnings = course.states[0], []
        else:
            x = seeded_state(plant, p).x if given is None else given
            check_design(plant, p)
            course = course_of(readout, x, forcing, seconds, per_step)
            every_state = np.vstack([course.states, course.asked])
            for reactor in plant.reactors:
                check_not_negative(plant, reactor, every_state[:, plant.indices_of(reactor)])
            check_reacting_layers(plant, every_state)
            warnings = cautions(readout, visited_on(readout, course, forcing))
        warnings += _start_cautions(readout, x) + _timing_cautions(forcing, seconds[-1])

        asked, whole = (
            _frame(readout, *pair) for pair in ((seconds, course.asked), (course.times, course.states))
        )
        last = plant.reactors[-1]
        data = {
            "time": np.array(times, float),
            "concentration": _columns(readout, last, course.asked),
            "measures": _measures(readout, course.asked),
        }
        if len(plant.reactors) > 1:
            data["stages"] = [
                {"name": stage_name(reactor), "concentration": _columns(readout, reactor, course.asked)}
                for reactor in plant.reactors
            ]
        result = Result(
            "transient",
            readout.units,
            _verdict(readout, x, course.asked[-1], times[-1]),
            data,
            tables={"The last tank" if len(plant.reactors) > 1 else "The tank": _short_table(readout, asked)},
            frames={"transient": asked, "profile": whole},
            charts=[_chart(whole, asked)],
            warnings=warnings + course.warnings + _course_cautions(readout, course.states),
        )
        if run is not None:
            run.add_to(result)
        elif plant.period:
            add_cycle_effluent(result, readout, course)
        else:
            add_shock_figures(result, readout, course, forcing)
        return result


def _start_cautions(readout: Readout, x: Array) -> list[str]:
    found = []
    for reactor in readout.plant.reactors:
        content = readout.content(reactor, x)
        found += [
            f"study.start has {name} but no {listed([*parts])}, which belong to its cells and set its growth."
            for name, parts in reactor.biology.populations.items()
            if parts and content[name] and not any(content[part] for part in parts)
        ]
    return list(dict.fromkeys(found))


def _course_cautions(readout: Readout, states: Array) -> list[str]:
    found, plant = [], readout.plant
    for group in plant.groups:
        share = (states / plant.scale)[:, group.leaders].max(axis=1)
        unresolved = np.flatnonzero(share < 100 * NOISE)
        if share[0] > 0 and len(unresolved) and share[unresolved[0] :].max() > 1e-6:
            found.append(
                f"{group.name} grows back from a trace that the integrator does not resolve, so do not "
                "trust when it returns. Give the feed a little of it."
            )
    measures = _measures(readout, states)
    lowest, highest = ({name: pick(row) for name, row in measures.items()} for pick in (np.min, np.max))
    return list(dict.fromkeys(found + negative_measures(lowest, highest, "falls")))


def _timing_cautions(forcing: Forcing, end: float) -> list[str]:
    is_late = any(instants[0] >= end > 0 for _, instants, _, _ in forcing.changes)
    return ["A change comes only at or after the last time, so the run does not show it."] * is_late


def _short_table(readout: Readout, asked: pd.DataFrame) -> pd.DataFrame:
    """Some of the times. With many components, they run down the page and five times across it."""
    wide = len(asked.columns) > 8
    rows = np.linspace(0, len(asked) - 1, min(len(asked), 5 if wide else _MOST_TABLE_ROWS))
    table = asked.iloc[np.unique(rows.round().astype(int))]
    if not wide:
        return table
    turned = table.set_index(table.columns[0]).T.rename(columns=lambda t: f"{t:g} {readout.units.time}")
    return turned.rename_axis("component").rename_axis(None, axis=1).reset_index()


def _read_start(start: Start, readout: Readout) -> Array:
    plant = readout.plant
    if isinstance(start, str):
        raise InputError(f"study.start: give a table of concentrations, or \"steady\", not '{start[:40]}'.")
    tables = [start] * len(plant.reactors) if isinstance(start, Mapping) else list(start)
    if len(tables) != len(plant.reactors):
        raise InputError(f"study.start: give one table, or one for each of the {len(plant.reactors)} tanks.")
    content = {
        id(r): r.layout.read(table, readout.units, "study.start")
        for r, table in zip(plant.reactors, tables, strict=True)
    }
    return plant.state_from(lambda reactor, j: content[id(reactor)][j])


def _columns(readout: Readout, reactor: DynamicUnit, states: Array) -> dict[str, Array]:
    own = readout.plant.indices_of(reactor)
    resolved = states[:, own] > NOISE * readout.plant.scale[own]
    return readout.series(reactor, np.where(resolved, states[:, own], 0.0))


def _measures(readout: Readout, states: Array) -> dict[str, Array]:
    """The package's lumped measures, such as COD, of the last tank's content."""
    return readout.measures_along(states[:, readout.plant.indices_of(readout.plant.reactors[-1])].clip(0))


def _frame(readout: Readout, seconds: Array, states: Array) -> pd.DataFrame:
    state = readout.plant.reactors[-1].inlet_state[readout.t]
    # A measure of one component, as TSS may be, would only repeat its column.
    repeats = [n for n, m in readout.layout.measures(state).items() if len(list(identify_variables(m))) == 1]
    columns = _columns(readout, readout.plant.reactors[-1], states)
    columns |= {name: values for name, values in _measures(readout, states).items() if name not in repeats}
    time = {with_unit("time", readout.units.time): seconds / readout.units.size(TIME)}
    return pd.DataFrame(time | {readout.heading(j): values for j, values in columns.items()})


def _verdict(readout: Readout, start: Array, finish: Array, end: float) -> str:
    last = readout.plant.reactors[-1]
    resolved = np.where(finish > NOISE * readout.plant.scale, finish, 0.0)
    first, final = readout.content(last, start), readout.content(last, resolved)
    present = [name for name in last.biology.populations if first[name] or final[name]]
    moves = [
        f"{name} goes from {first[name]:.4g} to {final[name]:.4g} {readout.label(name)}"
        for name in present[:4] or last.layout.components[:1]
    ]
    return f"Over {end:g} {readout.units.time}, {'; '.join(moves)}."


def _chart(whole: pd.DataFrame, asked: pd.DataFrame) -> Chart:
    time, marked = whole.columns[0], asked if len(asked) <= 50 else asked.iloc[:0]
    panels = [
        Panel(
            time,
            column,
            [Series(whole[time], whole[column]), Series(marked[time], marked[column], style="points")],
        )
        for column in whole.columns[1:]
    ]
    return Chart("transient", "The course in time", panels)
