"""The case file that a fit leaves: the fitted values in place, and a study that is ready to run."""

import copy
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomli_w

from sbr_idaes.cases.builder import Case
from sbr_idaes.cases.fit_experiments import KINETICS, ExperimentReader
from sbr_idaes.cases.overrides import with_overrides
from sbr_idaes.cases.paths import Paths
from sbr_idaes.cases.tables import RawTable
from sbr_idaes.quantities import TIME
from sbr_idaes.results.result import Result
from sbr_idaes.studies.fit.experiment import GROWTH_RATE, START

_TIMES = 21
_EXCLUSIVE = {"feed.flow": "sbr.exchange_ratio", "sbr.exchange_ratio": "feed.flow"}


def fitted_case(case: Case, readers: list[ExperimentReader], result: Result) -> str:
    """The first experiment on the case's own plant is run again. With none, the plant's steady state is."""
    found = dict(result.data["parameters"])
    values = {name: found[name] for name in readers[0].shared}
    source, study = case, {"type": "steady"}
    pairs = zip(readers, result.data["experiments"], strict=True)
    own = [pair for pair in pairs if not case.plant.is_fed or pair[0].table.batch is None]
    if own:
        reader, summary = next((pair for pair in own if pair[1]["kind"] == "course"), own[0])
        source, experiment = reader.case, reader.experiment
        values |= {key: found[f"{experiment.name}.{key}"] for key in experiment.estimate}
        values = _first_conditions(reader) | values
        study = _study(reader, summary, values)
    raw = copy.deepcopy(source.raw)
    paths, parameters = Paths(source), raw["kinetics"].setdefault("parameters", {})
    for name, value in values.items():
        if name in readers[0].names.parameters:
            parameters[name] = _like(parameters.get(name), _rounded(value), paths, KINETICS + name)
    overrides: RawTable = {}
    for path, value in values.items():
        if (
            path not in readers[0].names.parameters
            and not path.startswith(START)
            and path.split(".")[0] in (*raw, "feed")
        ):
            overrides |= {_EXCLUSIVE[path]: None} if path in _EXCLUSIVE and "sbr" in raw else {}
            overrides[path] = _rounded(value)
    raw = with_overrides(raw, overrides) | {"study": study}
    raw["title"] = f"{case.table.title[:480]} (fitted)".strip()
    comments = [
        "Fitted to {observations} observations; sum of squares {objective:.6g}.".format(**result.data),
        *(
            f"{name} = {value:.6g}, "
            + (f"standard error {error:.2g}" if error == error else "not determined")
            for (name, value), error in zip(
                found.items(), result.data["standard_errors"].values(), strict=True
            )
        ),
    ]
    lines = ["# " + "".join(c if c.isprintable() else " " for c in comment) for comment in comments]
    return "\n".join([*lines, "", tomli_w.dumps({"title": raw.pop("title")} | raw)])


def _rounded(value: float) -> float:
    return float(f"{value:.9g}")


def _like(given: object, value: float, paths: Paths, path: str) -> float | str:
    """A value in the unit that the case wrote it in, which in a user's matrix gives it its dimension."""
    unit = re.sub(r"^\s*[-+]?[\d.]+([eE][-+]?\d+)?\s*", "", given) if isinstance(given, str) else ""
    return f"{value / paths.read(path, f'1 {unit}', path):.9g} {unit}" if unit else value


def _first_conditions(reader: ExperimentReader) -> dict[str, float]:
    data = reader.experiment.data
    data = data.groupby("time").mean() if "time" in data else data
    return {path: data[path].dropna().iloc[0] for path in reader.experiment.inputs if path in data}


def _study(reader: ExperimentReader, summary: Mapping[str, Any], values: dict[str, float]) -> RawTable:
    experiment, case = reader.experiment, reader.case
    if summary["kind"] == "rates" and not case.plant.is_fed:
        return _growth_curve(reader)
    if summary["kind"] != "course":
        return {"type": "steady"}
    begin, feed = summary["start_time"], _feed(reader, summary["start_time"])
    # A transient study starts an SBR at its first phase only.
    cycles = begin * case.units.size(TIME) / seconds if (seconds := case.plant.cycle_time()) else 0.0
    if (experiment.start == "steady" and not feed) or abs(cycles - round(cycles)) > 1e-9:
        return {"type": "steady"}
    start: Any = {j: _rounded(amount) for j, amount in summary["start"].items()}
    if experiment.start == "steady":
        start = "steady"
    elif isinstance(experiment.start, list):
        fitted = {j: start[j] for j in start if START + j in values}
        start = [*(table | fitted for table in experiment.start[:-1]), start]
    end = experiment.data["time"].max() - begin or 1.0
    times = [_rounded(time) for time in np.linspace(0, end, _TIMES)]
    return {"type": "transient", "start": start, "times": times} | feed


def _feed(reader: ExperimentReader, begin: float) -> RawTable:
    """The experiment's changes of the feed, written out so that the case needs no other file."""
    experiment, data = reader.experiment, reader.experiment.data
    changes = [
        (c.input.name, np.array(c.times), np.array(c.values), c.ramp, c.input.value)
        for c in experiment.changes
    ]
    for path in (path for path in experiment.inputs if path in data and path.startswith("feed.")):
        series = data.groupby("time")[path].mean().dropna()
        changes.append((path, series.index.to_numpy(), series.to_numpy(), True, series.iloc[0]))
    if not changes or not reader.case.plant.is_fed:
        return {}
    ramp = any(change[3] for change in changes)
    times = np.concatenate([[begin], *(change[1] for change in changes)])
    if ramp:  # Within a series that ramps, a jump is two values a hair apart.
        jumps = [own if not ramps else own[:1] for _, own, _, ramps, _ in changes]
        times = np.append(times, np.concatenate(jumps) - 1e-7 * np.ptp(times))
    times = np.unique(times[times >= begin])
    table: RawTable = {"time": (times - begin).tolist(), "hold": not ramp}
    for path, own, amounts, ramps, before in changes:
        passed = np.searchsorted(own, times, "right")
        now = np.interp(times, own, amounts) if ramps else amounts[passed - 1]
        table = with_overrides(table, {path.removeprefix("feed."): np.where(passed, now, before)})
    return {"feed": table}


def _growth_curve(reader: ExperimentReader) -> RawTable:
    """A batch at the highest concentrations of the data, from a small inoculum."""
    data, names = reader.experiment.data, reader.names
    start: dict[str, float | str] = {j: float(data[j].max()) for j in names.layout.components if j in data}
    grown = [j for j in names.reactor.biology.populations if {GROWTH_RATE, f"{GROWTH_RATE}.{j}"} & set(data)]
    stated = reader.experiment.start if isinstance(reader.experiment.start, dict) else {}
    inoculum = _rounded(max(map(float, start.values()), default=1.0) / 100)
    start = dict.fromkeys(grown, inoculum) | stated | start
    fastest = data.filter(like=GROWTH_RATE).abs().max(axis=None)
    end = 8 / fastest if fastest > 0 else 86400 / reader.case.units.size(TIME)
    times = [_rounded(time) for time in np.linspace(0, float(f"{end:.1g}"), _TIMES)]
    return {"type": "transient", "start": start, "times": times}
