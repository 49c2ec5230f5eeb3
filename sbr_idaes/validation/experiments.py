"""Measured runs from the package's data, simulated with the published constants."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sbr_idaes.cases.runner import run
from sbr_idaes.charts import Panel, Series
from sbr_idaes.kinetics import library
from sbr_idaes.measurements import BUNDLED, locate, read_measurements
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import CONCENTRATION, TIME
from sbr_idaes.validation.comparison import Comparison, number, series

_CURVE_POINTS = 600


@dataclass
class Experiment:
    """`curve` holds each component at `time`, which includes the times of the samples."""

    source: str
    samples: pd.DataFrame
    time: list[float]
    curve: dict[str, list[float]]

    @property
    def components(self) -> list[str]:
        return [name for name in self.samples if name != "time"]

    def predicted(self, component: str, time: ArrayLike) -> Array:
        return np.interp(np.asarray(time), self.time, self.curve[component])

    def compare(self, component: str) -> Comparison:
        """The first row is left out, since the simulation starts there."""
        later = self.samples.iloc[1:]
        predicted = self.predicted(component, later["time"])
        return series(self.source, f"{component} (g/m3)", later[component].to_numpy(), predicted)

    def panel(self, name: str, components: Sequence[str] | None = None) -> Panel:
        """Lines are predicted, and points measured."""
        shown, components = [], components or self.components
        y_label = f"{components[0]} (g/m3)" if len(components) == 1 else "g/m3"
        for j in components:
            shown += [
                Series(self.time, self.curve[j], j),
                Series(self.samples["time"], self.samples[j], "", "points", j),
            ]
        return Panel(f"{name}: time (h)", y_label, shown)


def _read(name: str, components: Sequence[str]) -> tuple[pd.DataFrame, list[float]]:
    wanted = {"time": TIME} | dict.fromkeys(components, CONCENTRATION)
    samples = read_measurements(locate(f"{BUNDLED}{name}.csv", Path()), wanted).frame
    filler = np.linspace(0, samples["time"].max(), _CURVE_POINTS).round(3)
    return samples, np.union1d(samples["time"], filler).tolist()


def cycles(
    source: str, case: str, components: Sequence[str], overrides: Mapping[str, object] | None = None
) -> Experiment:
    """A bundled SBR case, and the data file of the same name."""
    samples, times = _read(case, components)
    settings = {"study.type": "transient", "study.cycles": None, "study.times": times} | dict(overrides or {})
    return Experiment(source, samples, times, run(case, settings).data["concentration"])


def batch(source: str, name: str, kinetics: str, components: Sequence[str]) -> Experiment:
    """A batch that starts from the first row of its data file."""
    samples, times = _read(name, components)
    start = samples.iloc[0].drop("time").to_dict()
    study = {"type": "transient", "start": start, "times": times}
    result = run({"kinetics": {"library": kinetics}, "batch": {}, "study": study})
    return Experiment(source, samples, times, result.data["concentration"])


def constants(source: str, kinetics: str, fit: Mapping[str, Any], how: str) -> dict[str, Comparison]:
    """A fit's estimates against the published constants, which the library holds."""
    published = library.load(kinetics).parameters
    return {
        name: number(source, f"{name}, {how}", published[name].value, estimate)
        for name, estimate in fit["parameters"].items()
    }


def preferred_law(fit: Mapping[str, Any]) -> str:
    return str(min(fit["comparison"], key=lambda rival: rival["aic"])["name"])
