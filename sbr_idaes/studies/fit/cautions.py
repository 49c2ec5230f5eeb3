"""Warnings about the plants of a fit, as they run with the fitted values."""

from sbr_idaes.numerics.piecewise import sketch
from sbr_idaes.numerics.templates import Array
from sbr_idaes.results.cautions import Visited, input_cautions, plant_cautions
from sbr_idaes.results.readout import Readout
from sbr_idaes.studies.fit.runs import Run
from sbr_idaes.studies.fit.trial import Trial

_POINTS = 50


def fit_cautions(trial: Trial, unknowns: Array) -> list[str]:
    readout = Readout(trial.plant, trial.units)
    found = input_cautions(readout)
    if trial.kind != "rates":
        points = [(x, p, trial.name) for run in trial.runs for x, p in _visited(run, unknowns)]
        visited = Visited.of(points)
        visited.is_course = trial.kind == "course"
        found += plant_cautions(readout, visited)
    return found


def _visited(run: Run, unknowns: Array) -> list[tuple[Array, Array]]:
    """States with their parameters: along a course, or for an SBR as each cycle starts."""
    plant, x, moved = run.dynamics.plant, run.first_state(unknowns), run.dynamics.directions @ unknowns
    if not run.pieces:
        return [(x[: len(plant.states)], run.p + moved)]
    found = []
    for piece in run.pieces:
        states = sketch([piece], x, unknowns, 0 if plant.cycles else _POINTS // len(run.pieces))[1]
        p, x = piece.constants[: len(run.p)] + moved, states[-1]
        if not plant.cycles:
            found += [(state, p) for state in states]
        elif piece.law is run.dynamics.laws[0] or not found:
            found.append((states[0, : len(plant.states)], p))
    return found
