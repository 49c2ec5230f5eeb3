"""The effluent of a plant that runs in cycles."""

import numpy as np
import pandas as pd

from sbr_idaes.charts import Chart, Panel, Series, Style
from sbr_idaes.dynamics.simulation import Course
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import TIME
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result, with_unit
from sbr_idaes.studies.transient.course import MOST_CYCLES_IN_DETAIL, NOISE


def add_cycle_effluent(result: Result, readout: Readout, course: Course) -> None:
    """Add the mean effluent of each completed cycle, which is what a discharge limit applies to."""
    if (cycles := course.cycles) is None:
        return
    found = readout.plant.observe(readout.effluent_terms(), cycles.states, cycles.parameters, cycles.outputs)
    add_cycle_series(result, readout, cycles.seconds / readout.units.size(TIME), found)


def add_cycle_series(result: Result, readout: Readout, ends: Array, densities: Array) -> None:
    """`densities` has the effluent of the cycle that ends at each time."""
    plant, units = readout.plant, readout.units
    densities = np.where(densities > NOISE * plant.concentration_scale.min(), densities, 0.0)
    measures = readout.measures_along(densities)
    columns = readout.series(plant.reactors[0], densities) | measures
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
    style: Style = "points" if len(ends) <= MOST_CYCLES_IN_DETAIL else "line"
    if panels := [Panel(time, readout.heading(j), [Series(ends, columns[j], style=style)]) for j in shown]:
        result.charts.append(Chart("effluent", "The mean effluent of each cycle", panels))
        fates = [
            f"{j} peaks at {columns[j].max():.4g} and ends at {columns[j][-1]:.4g} {readout.label(j)}"
            for j in readout.of_concern(shown[0])
        ]
        result.verdict += f" In the effluent, {'; '.join(fates)}."
