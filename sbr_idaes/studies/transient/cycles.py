"""An SBR plant run cycle after cycle."""

from typing import Any

import numpy as np
import pandas as pd

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.dynamics.forcing import NOISE, Course, Forcing
from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.dynamics.seeding import check_design
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import CONCENTRATION, TIME
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result, with_unit
from sbr_idaes.studies.progress import progress

MAX_CYCLES = 50_000
_MOST_CYCLES_IN_DETAIL = 60


def run_cycles(plant: Plant, x: Array, forcing: Forcing, seconds: Array) -> Course:
    """At a whole number of cycles the state is the next cycle's start.

    At any other time that coincides with an instant transfer, it is the state before the transfer.
    The model holds the flows for `forcing.base`, as `check_design` leaves them.
    """
    if plant.tanks or len(plant.cycles) > 1:
        raise InputError(
            "A transient study takes one SBR unit, or continuous tanks, but not a mix of reactors."
        )
    cycle, own = plant.cycles[0], plant.indices_of(plant.cycles[0].unit)
    durations = np.array([duration.value for duration in cycle.unit.duration.values()])
    edges, period = np.append(0.0, np.cumsum(durations)), durations.sum()
    if seconds[-1] / period > MAX_CYCLES:
        raise InputError(
            f"study.times: that is {seconds[-1] / period:.3g} cycles; the limit is {MAX_CYCLES}."
        )
    cycle_of = np.floor(seconds / period + 1e-9).astype(int)
    into_cycle = np.where((offsets := seconds - cycle_of * period) > 1e-9 * period, offsets, 0.0)
    count = cycle_of[-1] + 1
    detail = np.linspace(0, 1, 21) if count <= _MOST_CYCLES_IN_DETAIL else np.zeros(0)

    asked, checked = np.zeros((len(seconds), len(x))), forcing.base
    times: list[Array] = []
    states: list[Array] = []
    completed: list[tuple[Array, Array]] = []
    first_level = cycle.unit.level[cycle.unit.phase_names.first()]
    level = first_level.value
    with progress("Cycles", count) as advance:
        for number in range(count):
            p, rows = forcing.at(number * period * (1 + 1e-12)), np.flatnonzero(cycle_of == number)
            if not np.array_equal(p, checked):
                check_design(plant, checked := p)
                x = _drawn_to(cycle.unit, x, level, own)
                level = first_level.value
            asked[rows] = x
            times.append(np.array([number * period]))
            states.append(x[None, :])
            inside = rows[into_cycle[rows] > 0]
            phase_of = np.searchsorted(edges[1:], into_cycle[inside] - 1e-9 * period)
            conc = x[own]
            for k, arguments in enumerate(
                plant.cycle_arguments(x, p) * len(durations) if len(inside) or len(detail) else []
            ):
                wanted = np.clip((into_cycle[inside[phase_of == k]] - edges[k]) / (durations[k] or 1.0), 0, 1)
                grid = np.unique([0.0, *wanted, *detail, 1.0])
                path = np.tile(x, (len(grid), 1))
                path[:, own] = cycle.segments[k].ode.path(conc, arguments, grid)
                asked[inside[phase_of == k]] = path[np.searchsorted(grid, wanted)]
                conc, instants = path[-1, own], number * period + edges[k] + durations[k] * grid
                if len(detail) and (number < count - 1 or len(inside)):
                    times.append(instants[instants <= seconds[-1] * (1 + 1e-12)])
                    states.append(path[: len(times[-1])])
            if number < count - 1:
                completed.append((x, p))
                x = plant.advance(x, p, 1)
            advance()
    if np.concatenate(times)[-1] < seconds[-1] * (1 - 1e-12):
        times.append(seconds[-1:])
        states.append(asked[-1:])
    return Course(asked, np.concatenate(times), np.vstack(states), completed)


def add_cycle_effluent(result: Result, readout: Readout, course: Course) -> None:
    """Add the mean effluent of each completed cycle, which is what a discharge limit applies to."""
    if not course.cycles:
        return
    plant, units, unit = readout.plant, readout.units, readout.plant.cycles[0].unit
    measures = readout.layout.measures(readout.effluent)
    starts, parameters = map(np.array, zip(*course.cycles, strict=True))
    found = plant.observe([*readout.effluent_terms(), *measures.values()], starts, parameters)
    found = np.where(found > NOISE * plant.scale.min(), found, 0.0)
    count = len(readout.layout.components)
    columns = readout.series(unit, found[:, :count])
    columns |= dict(zip(measures, found[:, count:].T / units.size(CONCENTRATION), strict=True))
    ends = np.arange(1, len(starts) + 1) * unit.cycle_time.value / units.size(TIME)
    result.data |= {
        "cycle_end": ends,
        "cycle_effluent": columns,
        "peak_effluent": {j: values.max() for j, values in columns.items()},
        "peak_time": {j: ends[values.argmax()] for j, values in columns.items()},
    }
    time = with_unit("cycle end", units.time)
    result.frames["effluent"] = pd.DataFrame(
        {time: ends} | {readout.heading(j): v for j, v in columns.items()}
    )
    shown = [*readout.substrates(), *measures]
    style: Any = "points" if len(ends) <= _MOST_CYCLES_IN_DETAIL else "line"
    if panels := [Panel(time, readout.heading(j), [Series(ends, columns[j], style=style)]) for j in shown]:
        result.charts.append(Chart("effluent", "The mean effluent of each cycle", panels))
        fates = [
            f"{j} peaks at {columns[j].max():.4g} and ends at {columns[j][-1]:.4g} {readout.label(j)}"
            for j in readout.of_concern(shown[0])
        ]
        result.verdict += f" In the effluent, {'; '.join(fates)}."


def _drawn_to(unit: Any, x: Array, level_before: float, own: list[int]) -> Array:
    """Another exchange ratio starts from another level. The last draw went that far, and left its solids."""
    level = unit.level[unit.phase_names.first()].value
    solids = [k for k, j in zip(own, unit.layout.components, strict=True) if j in unit.layout.particulate]
    drawn = x.copy()
    drawn[solids] *= (level_before / level) ** (1 - unit.carryover.value)
    return drawn
