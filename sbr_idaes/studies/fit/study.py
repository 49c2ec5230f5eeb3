"""Kinetic parameters from measured runs, by least squares."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from sbr_idaes.deadline import note_progress
from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.dynamics.solution import DEFAULT_TOLERANCE
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.multistart import Minimum, Multistart
from sbr_idaes.numerics.regression import Regression
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import Units
from sbr_idaes.results.result import Result
from sbr_idaes.studies.fit import model as fit_model
from sbr_idaes.studies.fit.experiment import Bounds, Experiment, Weights
from sbr_idaes.studies.fit.problem import Problem
from sbr_idaes.studies.fit.report import report
from sbr_idaes.studies.fit.trial import Trial
from sbr_idaes.studies.progress import progress
from sbr_idaes.studies.running import TimeLimit, running

MAX_EXPERIMENTS = 200
DEFAULT_STARTS = 8


def fit(
    experiments: Sequence[Experiment],
    *,
    estimate: Bounds | None = None,
    weights: Weights | None = None,
    confidence: float = 0.95,
    starts: int = DEFAULT_STARTS,
    units: Units | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    time_limit: TimeLimit = None,
) -> Result:
    """Minimise the weighted sum of squares over all experiments. Their models keep the shared estimates.

    The integrator finds the optimum's neighbourhood, and IPOPT then solves the discretised model.

    Args:
        experiments: The runs, each with its model and its data.
        estimate: What all runs share: a kinetic parameter, `start.COMPONENT` or one of the experiments'
            `inputs`, to (low, high) in `units`, or to None for its physical bounds.
        weights: By measured quantity, a factor on its squares. Or "scaled", to count each quantity against
            its highest value, or "relative", to count each value against itself.
        confidence: That of the intervals, between 0 and 1.
        starts: The most starting points for the search.
        units: Those of the data, the bounds and the result. By default h, m³ and g/m³.
        tolerance: The relative error allowed in the discretised model.
        time_limit: Seconds of the computer's time, or text such as "30 min". By default 10 minutes.
    """
    names = [experiment.name or str(number) for number, experiment in enumerate(experiments, 1)]
    if not 1 <= len(names) <= MAX_EXPERIMENTS:
        raise InputError(f"study.experiment: give 1 to {MAX_EXPERIMENTS} experiments.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"study.experiment: two experiments are named '{twice[0]}'.")
    if not 0 < confidence < 1 or starts < 1:
        raise InputError("study: confidence must lie between 0 and 1, and starts be 1 or more.")
    shared, units = dict(estimate or {}), units or Units()
    with running(time_limit), ExitStack() as stack:
        for model in {id(experiment.model): experiment.model for experiment in experiments}.values():
            stack.enter_context(restoring(model, keep="nothing"))
        trials = []
        for experiment, name in zip(experiments, names, strict=True):
            with restoring(experiment.model, keep="nothing"):
                trials.append(Trial(experiment, name, shared, units))
        problem = Problem(trials, weights)
        if unused := [name for name in shared if name not in problem.names]:
            raise InputError(f"study.estimate.{unused[0]}: it applies to none of the experiments.")

        minima = _search(problem, starts)
        point, accuracy = fit_model.solve(problem, minima[0].point, tolerance)
        point = _onto_bounds(problem, point)
        _check_steady_states(problem, point)
        regression = Regression.at(*problem.linearised(point), problem.sizes(point), problem.norm)
        result = report(problem, point, regression, minima, accuracy, confidence)
    fitted = {
        id(moved.variables[0]): (moved, point[problem.names.index(name)])
        for trial in trials
        for name, moved in trial.estimated.items()
        if name in shared
    }
    for moved, value in fitted.values():
        replace(moved).set(float(value))
    return result


def _search(problem: Problem, starts: int) -> list[Minimum]:
    search = Multistart(
        problem.residuals, problem.first, problem.low, problem.high, (1e-7 * problem.norm) ** 2
    )

    def note_best() -> None:
        for best in search.minima[:1]:
            pairs = zip(problem.names, best.point, strict=True)
            note_progress(
                f"The best fit so far, with a sum of squares of {best.objective:.5g}, was at "
                f"{', '.join(f'{name} = {value:.5g}' for name, value in pairs)}."
            )

    with progress("Searching") as advance:

        def after_descent() -> None:
            advance()
            note_best()

        return search.run(starts, after_descent)


def _onto_bounds(problem: Problem, point: Array) -> Array:
    """An interior-point method stops just short of a bound that holds an estimate back."""
    residuals, jacobian = problem.linearised(point)
    downhill = np.where(jacobian.T @ residuals > 0, problem.low, problem.high)
    gap = np.abs(downhill - point)
    held = (gap < 1e-3 * problem.sizes(point)) & (np.abs(jacobian.T @ residuals) > gap * (jacobian**2).sum(0))
    held &= gap * np.linalg.norm(jacobian, axis=0) < 1e-6 * problem.norm
    moved = np.where(held, downhill, point)
    try:
        problem.residuals(moved, True)
    except SolveError:  # A rate law may have no value on the bound itself.
        return point
    return moved


def _check_steady_states(problem: Problem, point: Array) -> None:
    """The search follows each steady state from the last. It must be the one that a cold start gives."""
    for trial, own in zip(problem.trials, problem.places, strict=True):
        for run in (run for run in trial.runs if run.start is None):
            followed, seeded = run.first_state(point[own]), run.first_state(point[own], cold=True)
            if np.any(np.abs(followed - seeded) > 1e-3 * (np.abs(seeded) + run.dynamics.symbols.scale)):
                raise SolveError(
                    f"{trial.place}: at the best fit the plant has more than one stable state, and plenty "
                    "of sludge does not settle to the fitted one. Fit the run from a stated start."
                )
