"""The chart of what matters to a client, under plain names."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.results.plain_names import PLOTTED, plain_name
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import with_unit
from sbr_idaes.results.state_charts import phase_bands

_MOST_OTHERS = 5


def _chosen(names: Iterable[str], readout: Readout) -> list[str]:
    """For kinetics of other names than the IWA's, the substrates and the populations."""
    by_plain = {plain_name(name): name for name in names}
    found = [by_plain[plain] for plain in PLOTTED if plain in by_plain]
    if "ammonium" in by_plain:
        return found
    others = [*readout.substrates(), *readout.plant.reactors[0].biology.populations]
    return list(dict.fromkeys([*(j for j in others[:_MOST_OTHERS] if j in by_plain.values()), *found]))


def _label(name: str, readout: Readout) -> str:
    return with_unit(plain_name(name), readout.label(name))


def _levels(volumes: pd.DataFrame, readout: Readout) -> tuple[str, pd.DataFrame]:
    """In metres, where the tank's depth is known."""
    unit, units = readout.plant.cycles[0].unit, readout.units
    if (depth := unit.component("depth")) is None:
        return with_unit("volume", units.volume), volumes
    return "water level (m)", volumes * units.size(units.volume) * depth.value / unit.volume.value


def cycle_overview(profile: pd.DataFrame, readout: Readout) -> Chart:
    unit, time, bands = readout.plant.cycles[0].unit, profile.columns[0], phase_bands(profile)
    columns = {j: profile[readout.heading(j)].to_numpy() for j in unit.layout.components}
    if unit.layout.particulate and "TSS" in unit.layout.measures(unit.layout.sample):
        densities = np.array(list(columns.values())).T / readout.per_density(unit)
        columns["TSS"] = (
            densities @ unit.layout.solids_weights() / readout.units.size(readout.units.concentration)
        )
    shown = {_label(name, readout): columns[name] for name in _chosen(columns, readout)}
    label, levels = _levels(profile.iloc[:, [2]], readout)
    shown[label] = levels.iloc[:, 0].to_numpy()
    panels = [
        Panel(time, label, [Series(profile[time], values)], bands=bands) for label, values in shown.items()
    ]
    return Chart("overview", "In the tank, through one cycle", panels, columns=2)


def tanks_overview(places: dict[str, dict[str, float]], readout: Readout) -> Chart:
    """`places` are the streams from the feed to the effluent."""
    panels = []
    for name in _chosen(places["effluent"], readout):
        bars = [Series([0, own[name]], [row, row], style="bar") for row, own in enumerate(places.values())]
        panels.append(Panel(_label(name, readout), "", bars, rows=list(places)))
    return Chart("overview", "Along the plant", panels, columns=2)


def period_overview(frame: pd.DataFrame, names: Iterable[str], readout: Readout) -> Chart:
    """`frame` has the time, the two flows, the effluent's `names`, and then the tanks' volumes."""
    time = frame.columns[0]

    def panel(label: str, columns: pd.DataFrame) -> Panel:
        return Panel(
            time, label, [Series(frame[time], v, str(c).rsplit(" (")[0]) for c, v in columns.items()]
        )

    panels = [panel(f"flow ({frame.columns[1].rsplit(' (')[1]}", frame.iloc[:, 1:3])]
    panels += [
        Panel(time, f"effluent {_label(name, readout)}", [Series(frame[time], frame[readout.heading(name)])])
        for name in _chosen(names, readout)
    ]
    if len(readout.plant.cycles) == 1:
        panels.append(panel(*_levels(frame.filter(regex=r"^tank \d+ "), readout)))
    return Chart("overview", "The flows and the effluent through time", panels, columns=2)
