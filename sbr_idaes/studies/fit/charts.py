"""Plots of a fit: the model through the measurements, and the residuals."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.piecewise import sketch
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import TIME
from sbr_idaes.results.result import listed, with_unit
from sbr_idaes.studies.fit.trial import Trial

_PANELS_PER_CHART = 12
_POINTS = 300
_STEADY_POINTS = 40


@dataclass
class Curves:
    """The model's `values` along `x`, a column for each measured quantity, and where the data's rows lie."""

    label: str
    rows: Array
    x: Array
    values: Array
    is_line: bool = True
    warnings: list[str] = field(default_factory=list)


def curves_of(trial: Trial, unknowns: Array) -> Curves:
    return _course(trial, unknowns) if trial.kind == "course" else _across_rows(trial, unknowns)


def _course(trial: Trial, unknowns: Array) -> Curves:
    run, second, label = trial.runs[0], trial.units.size(TIME), with_unit("time", trial.units.time)
    if not run.pieces_at(unknowns):
        return Curves(label, run.seconds / second, run.seconds / second, trial.predict(unknowns)[0], False)
    pieces = run.pieces[run.period :] if run.dynamics.is_forced else run.pieces
    seconds, states = sketch(pieces, run.state_before(pieces[0], unknowns), unknowns, _POINTS)
    constants = []
    for instant, k in zip(seconds, np.searchsorted([p.span[1] for p in pieces[:-1]], seconds), strict=True):
        (begin, end), own = pieces[k].span, pieces[k].constants
        share = (instant - begin) / ((end - begin) or 1.0)
        constants.append(run.dynamics.constants(run.dynamics.parameters_in(own, share)))
    values = run.dynamics.watch(states, unknowns, np.array(constants))
    curves = Curves(label, run.seconds / second, seconds / second, values)
    lowest = (states.min(axis=0) / run.dynamics.symbols.scale)[: len(trial.plant.sites)]
    if below := sorted({j for (_, j), low in zip(trial.plant.sites, lowest, strict=True) if low < -1e-5}):
        curves.warnings.append(
            f"{trial.name}: the fitted kinetics drive {listed(below)} below zero. Check its starting value "
            "and its feed, or use rate laws that stop when it runs out."
        )
    return curves


def _across_rows(trial: Trial, unknowns: Array) -> Curves:
    """A line if one condition alone differs between the rows, and else the model's value for each row."""
    labels = {j: trial.units.label(trial.names.layout.dimension(j)) for j in trial.given}
    labels |= {name: moved.unit for name, moved in trial.conditions.items()}
    varied = [name for name in labels if trial.data[name].nunique() > 1]
    rows = trial.data[varied[0]].to_numpy() if varied else np.arange(1.0, len(trial.data) + 1)
    label = with_unit(varied[0], labels[varied[0]]) if varied else "sample"
    points = Curves(label, rows, rows, trial.predict(unknowns)[0], False)
    if len(varied) != 1 or trial.plant.period:
        return points
    from_zero = varied[0] in trial.given
    grid = np.linspace(0 if from_zero else rows.min(), rows.max(), _POINTS if from_zero else _STEADY_POINTS)
    try:
        runs = [trial.run_at(dict(trial.data.iloc[0]) | {varied[0]: at}, trial.place) for at in grid]
        return Curves(label, rows, grid, np.concatenate([run.predict(unknowns)[0] for run in runs]))
    except (InputError, SolveError):
        return points


def fit_charts(trials: list[Trial], curves: list[Curves]) -> list[Chart]:
    """A panel for each experiment, or more where its quantities differ in unit or size."""
    panels = [panel for trial, own in zip(trials, curves, strict=True) for panel in _panels(trial, own)]
    return [
        Chart(
            "fit" if not first else f"fit-{first // _PANELS_PER_CHART + 1}",
            "Measured (circles) and fitted",
            panels[first : first + _PANELS_PER_CHART],
        )
        for first in range(0, len(panels), _PANELS_PER_CHART)
    ]


def _panels(trial: Trial, curves: Curves) -> list[Panel]:
    peaks = np.nan_to_num(np.fmax.reduce(np.abs(np.vstack([trial.values, curves.values]))))
    groups: list[tuple[str, float, list[int]]] = []
    for k in np.argsort(-peaks, kind="stable"):
        unit = trial.units.label(trial.names.quantities[trial.observed[k]].unit)
        fitting = [g for g in groups if g[0] == unit and peaks[k] >= g[1] / 8 and len(g[2]) < 4]
        if fitting:
            fitting[0][2].append(int(k))
        else:
            groups.append((unit, peaks[k], [int(k)]))
    panels = []
    for unit, _, members in groups:
        shown = trial.observed[members[0]] if len(members) == 1 else ""
        panel = Panel(f"{trial.name}: {curves.label}", with_unit(shown, unit) if shown else unit)
        for k in sorted(members):
            name = trial.observed[k]
            panel.series += [
                Series(curves.x, curves.values[:, k], name, "line" if curves.is_line else "cross"),
                Series(curves.rows, trial.values[:, k], style="points", group=name),
            ]
        panels.append(panel)
    return panels


def residual_chart(cells: pd.DataFrame, time_unit: str) -> Chart:
    """Against time where there is one, which shows a missed trend best, and else against the fitted value."""
    panels = []
    for name, part in cells.groupby("quantity", sort=False):
        unit, timed = part["unit"].iloc[0], part["time"].notna().all()
        x = part["time" if timed else "predicted"]
        along = with_unit("time", time_unit) if timed else with_unit(f"fitted {name}", unit)
        panel = Panel(along, with_unit(str(name), unit))
        few = cells["experiment"].nunique() <= 9
        for experiment, own in part.groupby("experiment", sort=False) if few else [("", part)]:
            # A legend of bare circles would read as more data, so it shows the lines that join them.
            xs, ys = (x[own.index], own["residual"]) if timed and few else ([], [])
            panel.series.append(Series(xs, ys, str(experiment), "dotted"))
            panel.series.append(Series(x[own.index], own["residual"], "", "points", str(experiment)))
        panel.series.append(Series([x.min(), x.max()], [0, 0], group="(zero)"))
        panels.append(panel)
    return Chart("residuals", "Residuals: measured less fitted", panels)
