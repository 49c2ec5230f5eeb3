"""The charts of one steady or periodic state."""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.dynamics.segments import CycleModel
from sbr_idaes.quantities import FLOW
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import with_unit


def phase_bands(profile: pd.DataFrame) -> list[tuple[float, float, str]]:
    times = profile.groupby("phase", sort=False)[profile.columns[0]]
    return [(own.min(), own.max(), str(phase)) for phase, own in times]


def blanket_chart(name: str, profile: pd.DataFrame, first: int, readout: Readout) -> Chart:
    time, (surface, blanket, floor, *_, top), bands = (
        profile.columns[0],
        profile.columns[first:],
        phase_bands(profile),
    )

    def lines(columns: dict[str, str]) -> list[Series]:
        return [Series(profile[time], profile[column], label) for label, column in columns.items()]

    solids = with_unit("solids", readout.units.concentration)
    panels = [
        Panel(time, "height (m)", lines({"surface": surface, "blanket": blanket}), bands=bands),
        Panel(time, solids, lines({"highest layer": top, "lowest layer": floor}), bands=bands),
    ]
    panels[1].log_y = bool(profile[top].min() > 0)
    return Chart(name, "The sludge blanket", panels)


def cycle_chart(name: str, profile: pd.DataFrame) -> Chart:
    time, bands = profile.columns[0], phase_bands(profile)
    panels = [
        Panel(time, column, [Series(profile[time], profile[column])], bands=bands)
        for column in [*profile.columns[3:], profile.columns[2]]
    ]
    return Chart(name, "One cycle", panels)


def schedule_chart(name: str, cycle: CycleModel, readout: Readout) -> Chart:
    size, tanks = readout.units.size(readout.units.time), round(pyo.value(cycle.unit.working_tanks))
    edges = np.cumsum([0.0, *(segment.elapsed / size for segment in cycle.segments)])
    period, series = edges[-1], []
    for phase, start, end in zip((s.name for s in cycle.segments), edges[:-1], edges[1:], strict=True):
        for tank in range(tanks if end > start else 0):
            for shift in tank * period / tanks, tank * period / tanks - period:
                shown = np.clip([start + shift, end + shift], 0, period)
                series += [Series(shown, [tank, tank], phase, "bar")] * bool(shown[1] > shown[0])
    rows = [f"tank {number + 1}" for number in range(tanks)]
    return Chart(
        name, "Staggered schedule", [Panel(with_unit("time", readout.units.time), "", series, rows=rows)]
    )


def stages_chart(state: dict[str, Any], readout: Readout) -> Chart:
    places = {"feed": state["feed"], **{f"tank {s['name']}": s["tank"] for s in state["stages"]}}
    places["effluent"] = state["effluent"]

    def bars(j: str) -> list[Series]:
        return [Series([0, values[j]], [row, row], style="bar") for row, values in enumerate(places.values())]

    panels = [Panel(readout.heading(j), "", bars(j), rows=list(places)) for j in readout.layout.components]
    return Chart("stages", "Concentrations along the plant", panels)


def network_charts(state: dict[str, Any], readout: Readout) -> list[Chart]:
    solids, panels = with_unit("solids", readout.units.concentration), []
    for name, unit in state["unit"].items():
        if min(layers := unit.get("layer_solids", [0])) > 0:
            shown, rows = Series(layers, range(len(layers)), style="points"), range(1, len(layers) + 1)
            panels.append(Panel(f"{name}: {solids}", "layer", [shown], rows=list(map(str, rows)), log_x=True))
    return [
        _flowsheet(state, readout),
        *([Chart("clarifiers", "Solids from the surface down", panels)] * bool(panels)),
    ]


def _flowsheet(state: dict[str, Any], readout: Readout) -> Chart:
    """The units in a row. A stream that skips or returns takes a lane of its own above them."""
    column = {name: float(k) for k, name in enumerate(state["unit"])}
    panel, lane = Panel("", "", boxes=[(x, 0.0, name) for name, x in column.items()]), 0.0
    for link in state["streams"]:
        source, _, outflow = link["stream"].partition(".")
        start, end, text = (
            column.get(source),
            column.get(link["to"]),
            f"{outflow} {link['flow']:,.5g}".strip(),
        )
        way: list[tuple[Any, float]]
        if start is None:
            way = [(-1.0, 0.0), (0.0, 0.0)] if source == "feed" and end == 0 else [(end, -1.0), (end, 0.0)]
            text = text if outflow else f"feed {text}"
        elif end is None:
            is_last = not outflow and start == len(column) - 1
            way = [(start, 0.0), (start + 1, 0.0) if is_last else (start + 0.3, -0.6)]
            text = text if outflow else f"effluent {text}"
        elif end == start + 1 and not outflow:
            way, text = [(start, 0.0), (end, 0.0)], ""
        else:
            lane += 0.6
            way = [(start, 0.0), (start, lane), (end, lane), (end, 0.0)]
        panel.arrows.append((way, text))
    return Chart("flowsheet", f"The flowsheet, with flows in {readout.units.label(FLOW)}", [panel])
