"""Warnings about the plants of a fit, as they run with the fitted values."""

import numpy as np

from sbr_idaes.dynamics.timeline import RESTARTED
from sbr_idaes.numerics.piecewise import passages, sketch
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
    if not run.pieces_at(unknowns):
        return [(x[: len(plant.states)], run.p + moved)]
    if plant.period:
        starts = (p for p in passages(run.pieces, x, unknowns) if p.piece.event == RESTARTED)
        rows = [(passage.piece, passage.states[-1]) for passage in starts]
    else:
        seconds, states = sketch(run.pieces, x, unknowns, _POINTS)
        ends = [piece.span[1] for piece in run.pieces[:-1]]
        rows = [(run.pieces[k], y) for k, y in zip(np.searchsorted(ends, seconds), states, strict=True)]
    pairs = [
        (y[: len(plant.states)], run.dynamics.parameters_in(piece.constants) + moved) for piece, y in rows
    ]
    return pairs or [(x[: len(plant.states)], run.p + moved)]
