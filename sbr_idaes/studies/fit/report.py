"""A finished fit as a result: its estimates, its tables, and what to beware of."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from sbr_idaes.dynamics.solution import Accuracy
from sbr_idaes.numerics.multistart import Minimum
from sbr_idaes.numerics.regression import Regression
from sbr_idaes.numerics.templates import Array
from sbr_idaes.results.result import Result, listed
from sbr_idaes.studies.fit.cautions import fit_cautions
from sbr_idaes.studies.fit.charts import curves_of, fit_charts, residual_chart
from sbr_idaes.studies.fit.experiment import START
from sbr_idaes.studies.fit.problem import Problem
from sbr_idaes.studies.fit.trial import Trial

_MOST_DEPENDENCE = 0.99
_MOST_IN_VERDICT = 5


def report(
    problem: Problem,
    point: Array,
    regression: Regression,
    minima: list[Minimum],
    accuracy: Accuracy,
    confidence: float,
) -> Result:
    names, trials, half = problem.names, problem.trials, regression.half_widths(confidence)
    owns = [point[own] for own in problem.places]
    cells = pd.concat(map(_observations, trials, owns), ignore_index=True)
    near = 1e-6 * problem.sizes(point)
    sides = np.select([point - problem.low <= near, problem.high - point <= near], ["low", "high"], "")
    at_bound = {name: str(side) for name, side in zip(names, sides, strict=True) if side}
    data = {
        "parameters": dict(zip(names, point, strict=True)),
        "standard_errors": dict(zip(names, regression.errors, strict=True)),
        "confidence": confidence,
        "intervals": {name: [v - h, v + h] for name, v, h in zip(names, point, half, strict=True)},
        "correlations": {
            name: dict(zip(names, row, strict=True))
            for name, row in zip(names, regression.correlations, strict=True)
        },
        "at_bound": at_bound,
        "unidentifiable": [n for n, error in zip(names, regression.errors, strict=True) if math.isnan(error)],
        "objective": regression.objective,
        "observations": regression.observations,
        "degrees_of_freedom": regression.degrees_of_freedom,
        "aic": regression.aic,
        "aicc": regression.aicc,
        "experiments": [_summary(t, own, cells) for t, own in zip(trials, owns, strict=True)],
        "error": accuracy.error,
        "iterations": accuracy.iterations,
    }
    estimates = pd.DataFrame(
        {
            "parameter": names,
            "unit": [unknown.unit for unknown in problem.unknowns],
            "estimate": point,
            "standard error": regression.errors,
            f"{100 * confidence:g}% from": point - half,
            "to": point + half,
        }
        | ({"on bound": sides} if at_bound else {})
    )
    correlations = pd.DataFrame(regression.correlations, columns=names)
    correlations.insert(0, "with", names, allow_duplicates=True)
    checks = {
        "sum of squares": f"{regression.objective:.6g}",
        "observations": str(regression.observations),
        "AIC": f"{regression.aic:.2f}",
        "error against the integrator (relative)": f"{accuracy.error:.1e}",
    }
    tables = {"Estimates": estimates}
    if 1 < len(names) <= 8:
        tables["Correlations"] = correlations.round(3)
    tables["Residuals"] = _by_quantity(cells)
    tables["Checks"] = pd.DataFrame({"check": list(checks), "value": list(checks.values())})
    curves = [curves_of(trial, own) for trial, own in zip(trials, owns, strict=True)]
    warnings = [warning for trial in trials for warning in trial.warnings]
    implausible = (fit_cautions(trial, own) for trial, own in zip(trials, owns, strict=True))
    warnings += dict.fromkeys(warning for found in implausible for warning in found)
    warnings += _about_estimates(problem, point, regression, half, at_bound)
    warnings += _about_residuals(cells, problem) + _about_rivals(minima, problem, regression)
    return Result(
        "fit",
        trials[0].units,
        _verdict(problem, point, regression),
        data,
        tables=tables,
        frames={"estimates": estimates, "correlations": correlations, "residuals": cells},
        charts=[*fit_charts(trials, curves), residual_chart(cells, trials[0].units.time)],
        warnings=warnings + [warning for curve in curves for warning in curve.warnings],
    )


def _observations(trial: Trial, unknowns: Array) -> pd.DataFrame:
    rows, columns = np.nonzero(trial.weights)
    measured, predicted = trial.values[rows, columns], trial.predict(unknowns)[0][rows, columns]
    labels = [trial.units.label(trial.names.quantities[name].unit) for name in trial.observed]
    return pd.DataFrame(
        {
            "experiment": trial.name,
            "row": trial.data.index[rows],
            "time": trial.data["time"].to_numpy()[rows] if trial.kind == "course" else np.nan,
            "quantity": np.array(trial.observed)[columns],
            "unit": np.array(labels)[columns],
            "measured": measured,
            "predicted": predicted,
            "residual": measured - predicted,
            "weight": trial.weights[rows, columns],
        }
    )


def _summary(trial: Trial, unknowns: Array, cells: pd.DataFrame) -> dict[str, Any]:
    own = cells[cells["experiment"] == trial.name]
    found: dict[str, Any] = {
        "name": trial.name,
        "kind": trial.kind,
        "observations": len(own),
        "objective": float(own["weight"] @ own["residual"] ** 2),
    }
    if trial.kind == "course":
        layout, x = trial.names.layout, trial.runs[0].first_state(unknowns)
        content = zip(layout.components, x[trial.plant.indices_of(trial.names.reactor)], strict=True)
        found["start"] = {j: max(amount, 0.0) * layout.per_density(j, trial.units) for j, amount in content}
        found["start_time"] = trial.begin
    return found


def _explained(part: pd.DataFrame) -> float:
    """R²: the share of a quantity's weighted variation that the model accounts for."""
    spread = part["measured"] - np.average(part["measured"], weights=part["weight"])
    total = part["weight"] @ spread**2
    varies = total > 1e-20 * (part["weight"] @ part["measured"] ** 2)
    return float(1 - part["weight"] @ part["residual"] ** 2 / total) if varies else math.nan


def _by_quantity(cells: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "quantity": name,
            "unit": part["unit"].iloc[0],
            "observations": len(part),
            "mean": part["residual"].mean(),
            "root mean square": math.sqrt((part["residual"] ** 2).mean()),
            "R²": _explained(part),
        }
        for name, part in cells.groupby("quantity", sort=False)
    )


def _verdict(problem: Problem, point: Array, regression: Regression) -> str:
    shown = [
        f"{unknown.name} is not determined"
        if math.isnan(error)
        else f"{unknown.name} = {value:.4g} ± {error:.2g} {unknown.unit}".strip()
        for unknown, value, error in zip(problem.unknowns, point, regression.errors, strict=True)
    ]
    if len(shown) > _MOST_IN_VERDICT:
        shown[_MOST_IN_VERDICT - 1 :] = [f"{len(shown) - _MOST_IN_VERDICT + 1} more"]
    count = len(problem.trials)
    return (
        f"From {regression.observations} observations in {count} experiment{'s' * (count > 1)}: "
        f"{listed(shown)} (± one standard error)."
    )


def _about_estimates(
    problem: Problem, point: Array, regression: Regression, half: Array, at_bound: dict[str, str]
) -> list[str]:
    names, found = problem.names, []

    def named(indices: Iterable[int]) -> str:
        return listed([names[k] for k in indices])

    if regression.without_effect:
        found.append(
            f"The data say nothing about {named(regression.without_effect)}: near the fitted values, "
            "what was measured does not respond. Such an estimate is arbitrary."
        )
    found += [
        f"The data cannot tell {named(members)} apart: they can be changed together with no effect on the "
        "fit, so their values are arbitrary. Fix one of them, or measure something else."
        for members in regression.confounded
    ]
    if len(close := np.flatnonzero(regression.dependence > _MOST_DEPENDENCE)) > 1:
        strongest = np.abs(regression.correlations - np.eye(len(names)))[np.ix_(close, close)].max()
        found.append(
            f"The data can hardly tell {named(close)} apart (correlations of up to {strongest:.4f}). "
            "Use these values only as a set. Runs at other concentrations would separate them."
        )
    loose = [int(k) for k in np.flatnonzero(half > np.abs(point)) if names[k] not in at_bound]
    if loose := [k for k in loose if START not in names[k]]:
        found.append(
            f"The data determine {named(loose)} poorly: the interval reaches past zero, so it is rough."
        )
    for name, side in at_bound.items():
        bound = (problem.low if side == "low" else problem.high)[names.index(name)]
        found.append(
            f"{name} sits on its {'lower' if side == 'low' else 'upper'} bound, {bound:g}. Standard errors "
            "and intervals ignore bounds. Widen it, or fix the parameter and fit again."
        )
    return found


def _about_residuals(cells: pd.DataFrame, problem: Problem) -> list[str]:
    """The intervals assume that the model is right, and that errors are independent and of one size."""
    weighted = cells["residual"] * np.sqrt(cells["weight"])
    if np.linalg.norm(weighted) < 1e-3 * problem.norm:
        return []
    found, by_quantity = [], cells.groupby("quantity", sort=False)
    if poor := [str(name) for name, part in by_quantity if len(part) >= 5 and _explained(part) < 0.5]:
        found.append(
            f"The model accounts for less than half of the variation in {listed(poor)}. Look at the plots, "
            "and check the units, the start, the bounds and the rate law."
        )
    timed = cells["time"].notna()
    before = weighted[timed].groupby([cells["experiment"][timed], cells["quantity"][timed]]).shift()
    if (pairs := before.notna().sum()) >= 10:
        serial = (before * weighted[timed]).sum() / max((weighted[timed] ** 2).sum(), 1e-300)
        if serial > max(0.3, 3 / math.sqrt(pairs)):
            found.append(
                f"Neighbouring residuals are alike (serial correlation {serial:.2f}), so the model misses a "
                "trend or a start is off. The true uncertainty is larger than the standard errors say."
            )
    scatter = np.sqrt((weighted**2).groupby(cells["quantity"]).mean()[by_quantity.size() >= 8])
    if len(scatter) > 1 and scatter.max() > 4 * scatter.min():
        found.append(
            f"{scatter.idxmax()} scatters over four times as much as {scatter.idxmin()}, after weighting, so "
            "the standard errors may mislead. Weigh each quantity by 1 / (its root mean square residual)²."
        )
    return found


def _about_rivals(minima: list[Minimum], problem: Problem, regression: Regression) -> list[str]:
    """A second minimum that is far away, and that the data do not reject."""
    best, variance = minima[0], regression.objective / regression.degrees_of_freedom
    for other in minima[1:]:
        far = np.abs(other.point - best.point) > 4 * regression.errors + 1e-2 * problem.sizes(best.point)
        if other.objective - best.objective < 4 * variance and far.any():
            values = [f"{problem.names[k]} = {other.point[k]:.4g}" for k in np.flatnonzero(far)]
            return [
                f"Quite other values fit almost as well ({listed(values)}). The intervals do not show that."
            ]
    return []
