"""The verdict, tables and charts of an `infer` study."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sbr_idaes.charts import Chart, Panel, Series, Style
from sbr_idaes.kinetics.inference import FeedHistory, Intervals
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import RATE, Units
from sbr_idaes.results.result import Result, with_unit
from sbr_idaes.studies.infer.replay import BrokenLines

_CURVE_NAMES = {"replay": "replay", "prediction": "kinetics", "dilute_in": "dilute-in"}
_CURVE_STYLES: dict[str, Style] = {"replay": "line", "prediction": "dashed", "dilute_in": "dotted"}
_MOST_TABLE_ROWS = 25
_POOR_REPLAY = 0.1
_NOTABLE_LOOP = 0.05


@dataclass
class Findings:
    """`curves` are concentrations at `time`, and `asked` is reported. `given` lines were not inferred."""

    units: Units
    biomass: str
    substrate: str
    feed: FeedHistory
    relative_error: float | None
    samples: pd.DataFrame | None = None
    intervals: Intervals | None = None
    given: bool = False
    lines: BrokenLines = field(init=False)
    time: Array = field(init=False)
    asked: Array = field(init=False)
    curves: dict[str, dict[str, Array]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def at(self, moments: ArrayLike, levels: Array) -> Array:
        return levels[np.searchsorted(self.time, moments)]

    def heading(self, name: str) -> str:
        units = {"time": self.units.time, "growth rate": self.units.label(RATE), "yield": ""}
        return with_unit(name, units.get(name, self.units.concentration))


def report(found: Findings) -> Result:
    result = Result("infer", found.units, "", {}, warnings=found.warnings)
    data, lines, feed, time = result.data, found.lines, found.feed, found.time
    replayed = found.curves["replay"][found.substrate]
    if replayed.min() < -1e-6 * replayed.max():
        result.warnings.append(
            f"The replay uses more {found.substrate} than there is, first at "
            f"{time[np.argmax(replayed < 0)]:.3g} {found.units.time}. It is shown as zero."
        )
    found.curves["replay"][found.substrate] = np.maximum(replayed, 0.0)
    # Only a run that starts before the first step shows the uptake that the curve holds constant.
    if len(feed.time) > 1 and time[0] <= feed.time[1]:
        found.curves["dilute_in"] = {found.substrate: np.maximum(feed.dilute_in(time, replayed[0]), 0.0)}

    data |= {"biomass": found.biomass, "substrate": found.substrate, "time": found.asked}
    data["functions"] = {"time": lines.time, "growth_rate": lines.growth_rate, "yield": lines.observed_yield}
    for key, curve in found.curves.items():
        data[key] = {j: found.at(found.asked, levels) for j, levels in curve.items()}
    result.frames["functions"] = pd.DataFrame(
        {found.heading(key.replace("_", " ")): values for key, values in data["functions"].items()}
    )
    result.frames["profile"] = profile = pd.DataFrame(
        {found.heading("time"): time}
        | {
            f"{found.heading(j)}, {_CURVE_NAMES[key]}": curve[j]
            for j in (found.biomass, found.substrate)
            for key, curve in found.curves.items()
            if j in curve
        }
    )
    if found.intervals is not None:
        _add_intervals(result, found, found.intervals)
    if found.intervals is None or len(lines.time) != len(found.intervals.middle) or found.given:
        result.tables["The functions that are replayed"] = _thinned(result.frames["functions"])
    result.tables["The course"] = _thinned(profile.iloc[np.searchsorted(time, found.asked)])
    if found.samples is None:
        ends = [f"{j} at {levels[-1]:.5g}" for j, levels in data["replay"].items()]
        result.verdict = (
            f"At {found.asked[-1]:g} {found.units.time} the replay has {' and '.join(ends)} "
            f"{found.units.concentration}."
        )
    else:
        _add_misfit(result, found, found.samples)
    result.charts += _charts(found)
    return result


def _thinned(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.iloc[np.unique(np.linspace(0, len(frame) - 1, _MOST_TABLE_ROWS).round().astype(int))]


def _add_intervals(result: Result, found: Findings, intervals: Intervals) -> None:
    rate, observed_yield, per_time = intervals.growth_rate, intervals.observed_yield, found.units.label(RATE)
    columns = {
        "time": (f"middle, {found.heading('time')}", intervals.middle),
        "substrate": (f"mean {found.heading(found.substrate)}", intervals.mean_substrate),
        "growth_rate": (found.heading("growth rate"), rate),
        "yield": ("yield", observed_yield),
    }
    if found.relative_error is not None:
        of_rate, of_yield = intervals.standard_errors(found.relative_error)
        columns["growth_rate_error"] = ("rate's standard error", of_rate)
        columns["yield_error"] = ("yield's standard error", of_yield)
        if (noisy := int(np.sum(of_rate > np.abs(rate) / 2))) and not found.given:
            result.warnings.append(
                f"In {noisy} of {len(rate)} intervals the growth rate is less than twice its standard error. "
                "Use fewer samples, or read the functions through knots."
            )
    result.data["intervals"] = {key: values for key, (_, values) in columns.items()}
    result.frames["intervals"] = pd.DataFrame(dict(columns.values()))
    result.tables["Between the samples"] = _thinned(result.frames["intervals"])
    result.data["loop_width"] = width = intervals.loop_width()
    result.verdict = f"The growth rate lies between {rate.min():.3g} and {rate.max():.3g} {per_time}"
    if np.isfinite(observed_yield).any():
        result.verdict += (
            f", and the yield between {np.nanmin(observed_yield):.3g} and {np.nanmax(observed_yield):.3g}"
        )
    result.verdict += "."
    if width is not None and abs(width) > _NOTABLE_LOOP * np.abs(rate).mean():
        result.verdict += (
            f" At equal {found.substrate}, growth is {abs(width):.2g} {per_time} "
            f"{'faster' if width > 0 else 'slower'} after the peak than before it."
        )


def _add_misfit(result: Result, found: Findings, samples: pd.DataFrame) -> None:
    """The largest difference from a sample, as a share of that component's highest sample."""
    result.data["measured"] = samples.to_dict("list")
    result.data["error"] = errors = {
        key: {
            j: np.abs(found.at(samples["time"], levels) - samples[j]).max() / (samples[j].max() or np.nan)
            for j, levels in curve.items()
        }
        for key, curve in found.curves.items()
        if key != "dilute_in"
    }
    result.tables["Largest difference from the samples, as a share of their peak"] = pd.DataFrame(
        {"curve": _CURVE_NAMES[key]} | {f"{j} (%)": round(100 * share, 3) for j, share in error.items()}
        for key, error in errors.items()
    )
    worst = {key: np.nanmax(list(error.values())) for key, error in errors.items()}
    result.verdict += f" The replay is within {worst['replay']:.1%} of the samples"
    result.verdict += (
        f", and the kinetics within {worst['prediction']:.1%}." if "prediction" in worst else "."
    )
    if worst["replay"] > _POOR_REPLAY:
        result.warnings.append(
            f"The replay misses the samples by up to {worst['replay']:.0%} of their peak, so its functions "
            "do not describe the run. They need more knots, or the run more samples."
        )


def _charts(found: Findings) -> list[Chart]:
    x_label, intervals, time, panels = found.heading("time"), found.intervals, found.time, []
    for j in found.biomass, found.substrate:
        series = [
            Series(time, curve[j], _CURVE_NAMES[key], _CURVE_STYLES[key])
            for key, curve in found.curves.items()
            if j in curve
        ]
        if found.samples is not None:
            series.append(Series(found.samples["time"], found.samples[j], "samples", "points"))
        panels.append(Panel(x_label, found.heading(j), series))
    for name, attribute in ("growth rate", "growth_rate"), ("yield", "observed_yield"):
        series = [Series(time, np.interp(time, found.lines.time, getattr(found.lines, attribute)), "replay")]
        if intervals is not None:
            series.append(
                Series(intervals.middle, getattr(intervals, attribute), "inferred", "points", "samples")
            )
        panels.append(Panel(x_label, found.heading(name), series))

    rate = np.interp(time, found.lines.time, found.lines.growth_rate)
    loops = [Series(found.curves["replay"][found.substrate], rate, "replay")]
    if (predicted := found.curves.get("prediction")) and predicted[found.biomass].min() > 0:
        steps = Intervals(time, predicted[found.biomass], predicted[found.substrate], feed=found.feed)
        loops.append(Series(steps.mean_substrate, steps.growth_rate, "kinetics", "dashed"))
    if intervals is not None:
        loops.append(Series(intervals.mean_substrate, intervals.growth_rate, "inferred", "points"))
    loop = Panel(found.heading(found.substrate), found.heading("growth rate"), loops)
    return [
        Chart("infer", "Growth rate and yield through time", panels),
        Chart("loop", "Growth against substrate", [loop]),
    ]
