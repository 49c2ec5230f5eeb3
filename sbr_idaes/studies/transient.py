"""Start-ups and shock loads: the plant through time, by an adaptive integrator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import TIME, Units
from sbr_idaes.studies.cycling import run_cycles
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.presentation import cautions
from sbr_idaes.studies.readout import Readout, stage_name
from sbr_idaes.studies.result import Result, with_unit
from sbr_idaes.studies.shock_loads import Forcing, add_shock_figures, integrate
from sbr_idaes.unit_models.plant import plant_of
from sbr_idaes.unit_models.restoring import restoring
from sbr_idaes.unit_models.seeding import check_design, seeded_state
from sbr_idaes.unit_models.solution import check_not_negative

MAX_TIMES = 100_000
_MOST_TABLE_ROWS = 25

Start = Mapping[str, float | str] | Sequence[Mapping[str, float | str]] | Literal["steady"]


@dataclass
class Change:
    """An input through time. It steps to each value at its time, or with `ramp` moves there linearly."""

    input: Any
    times: Sequence[float]
    values: Sequence[float]
    ramp: bool = False


def transient(
    model: Any,
    *,
    start: Start,
    times: Sequence[float],
    changes: Sequence[Change] = (),
    units: Units | None = None,
) -> Result:
    """Integrate a steady-state flowsheet's dynamics, and give the last tank's content at `times`.

    `start` is the concentrations in every tank, a list with those of each, or "steady" for the steady
    state before any change. An SBR starts at its first phase, and takes changes as each cycle starts.
    """
    with restoring(model, keep="nothing"):
        plant = plant_of(model)
        readout, p = Readout(plant, units), plant.values()
        second = readout.units.size(TIME)
        seconds = _checked(times, "study.times") * second
        check_design(plant, p)
        forcing = Forcing(p, [])
        for change in changes:
            moved = Input.of(change.input, readout.units)
            instants, values = (
                _checked(change.times, f"the times of {moved.name}"),
                np.array(change.values, float),
            )
            if len(values) != len(instants) or not np.all((values >= moved.low) & (values <= moved.high)):
                raise InputError(
                    f"{moved.name}: give one value for each time, each from {moved.low:g} to {moved.high:g}."
                )
            direction = plant.direction(moved.variables, moved.rates)
            forcing.changes.append((direction, instants * second, values - moved.value, change.ramp))

        x = seeded_state(plant, p).x if start == "steady" else _read_start(start, readout)
        course = (
            run_cycles(plant, x, forcing, seconds)
            if plant.discrete
            else integrate(plant, x, forcing, seconds)
        )
        for reactor in plant.reactors:
            check_not_negative(plant, reactor, course.states[:, plant.indices_of(reactor)])
        asked, whole = (
            _frame(readout, *pair) for pair in ((seconds, course.asked), (course.times, course.states))
        )
        last = plant.reactors[-1]
        data = {"time": np.array(times, float), "concentration": _columns(readout, last, course.asked)}
        if len(plant.tanks) > 1:
            data["stages"] = [
                {"name": stage_name(tank), "concentration": _columns(readout, tank, course.asked)}
                for tank in plant.tanks
            ]
        rows = np.unique(
            np.linspace(0, len(asked) - 1, min(len(asked), _MOST_TABLE_ROWS)).round().astype(int)
        )
        table = asked.iloc[rows]
        if len(table.columns) > 7:
            table = table.iloc[np.unique(np.linspace(0, len(rows) - 1, 5).astype(int))]
            table = table.set_index(table.columns[0]).T.rename(
                columns=lambda t: f"{t:g} {readout.units.time}"
            )
            table = table.rename_axis("component").rename_axis(None, axis=1).reset_index()
        result = Result(
            "transient",
            readout.units,
            _verdict(readout, course.states, times[-1]),
            data,
            tables={"The last tank" if len(plant.reactors) > 1 else "The tank": table},
            frames={"transient": asked, "profile": whole},
            charts=[_chart(whole, asked)],
            warnings=cautions(readout),
        )
        if not plant.discrete:
            add_shock_figures(result, readout, course, forcing)
        return result


def _checked(times: Sequence[float], place: str) -> Array:
    given = np.array(times, dtype=float)
    if not 1 <= len(given) <= MAX_TIMES:
        raise InputError(f"{place}: give 1 to {MAX_TIMES} times.")
    if not (np.all(np.isfinite(given)) and given[0] >= 0 and np.all(np.diff(given) > 0)):
        raise InputError(f"{place}: times must rise, from 0 or later.")
    return given


def _read_start(start: Any, readout: Readout) -> Array:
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
    return np.array([content[id(reactor)].get(j, 0.0) for reactor, j in plant.sites])


def _columns(readout: Readout, reactor: Any, states: Array) -> dict[str, Array]:
    return readout.series(reactor, states[:, readout.plant.indices_of(reactor)])


def _frame(readout: Readout, seconds: Array, states: Array) -> pd.DataFrame:
    columns = _columns(readout, readout.plant.reactors[-1], states)
    time = {with_unit("time", readout.units.time): seconds / readout.units.size(TIME)}
    return pd.DataFrame(time | {readout.heading(j): values for j, values in columns.items()})


def _verdict(readout: Readout, states: Array, end: float) -> str:
    last = readout.plant.reactors[-1]
    first, final = (readout.content(last, states[k]) for k in (0, -1))
    moves = [
        f"{name} goes from {first[name]:.4g} to {final[name]:.4g} {readout.label(name)}"
        for name in list(last.biology.populations)[:4] or last.layout.components[:1]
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
