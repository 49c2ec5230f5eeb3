"""Moves a design toward its optimum on the integrator alone, which no mesh can mislead."""

from contextlib import ExitStack, suppress
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

from sbr_idaes.dynamics.seeding import check_design
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.equilibria import Equilibrium, implicit_step, mask_without
from sbr_idaes.numerics.shooting import Candidate, candidate, confirmed, integrating_to
from sbr_idaes.numerics.templates import Array, assign
from sbr_idaes.studies.optimize.problem import DesignProblem

_PENALTY = 30.0
_STEP = 1e-4
_LEAST_RADIUS = 4e-3
_TRIAL_TOLERANCE = 1e-8
_CLOSE = 2e-5


class _Trial(NamedTuple):
    figures: Array
    candidates: list[Candidate]


def scout(problem: DesignProblem, starts: list[Array]) -> list[Array]:
    """Successive linear programs in a trust region. Leaves the model at the design and states reached."""
    design, radius = problem.design, 0.4
    states = [
        Equilibrium.at(plant, x, plant.values()) for plant, x in zip(problem.plants, starts, strict=True)
    ]
    now, slopes = _figures(problem, starts), None
    problem.note_design()
    for _ in range(60):
        if slopes is None:
            if (slopes := _slopes(problem, design, states)) is None:
                break
            unit = max(abs(now[0]), np.abs(slopes[0]).max(), 1e-300)

        def merit(figures: Array, unit: float = unit) -> float:
            return float(figures[0] / unit + _PENALTY * np.maximum(figures[1:], 0).sum())

        room = np.clip(_stretched(problem, problem.ranges) - _stretched(problem, design), -radius, radius)
        move = _best_move(slopes, now, unit, room)
        promised = merit(now) - merit(now + slopes @ move)
        if promised < 1e-4:
            break
        found = _tried(problem, _moved(problem, design, move), states)
        if found and merit(found.figures) > merit(now) - 0.1 * promised:  # Follow a curved limit.
            move = _best_move(slopes, found.figures - slopes @ move, unit, room)
            found = _tried(problem, _moved(problem, design, move), states)
        gained = merit(now) - merit(found.figures) if found else 0.0
        if found and gained > 0.1 * promised and (kept := _kept(problem, found, states)):
            design, now, states, slopes = _moved(problem, design, move), found.figures, kept, None
            problem.note_design()
            radius = min(0.5, 2 * radius) if gained > 0.7 * promised else radius
        elif (radius := min(radius, max(np.abs(move).max(), radius / 4)) / 2) < _LEAST_RADIUS:
            break
    problem.set_design(design)
    for plant, state in zip(problem.plants, states, strict=True):
        assign(plant.states, state.x)  # The model still holds the last trial, which may have failed.
    return [state.x for state in states]


def _stretched(problem: DesignProblem, design: Array) -> Array:
    """Logarithmic away from zero, since limits on products and ratios of decisions are then nearly flat."""
    return np.asarray(np.arcsinh(design / problem.sizes(0 * problem.ranges[0])))


def _moved(problem: DesignProblem, design: Array, move: Array) -> Array:
    reached = problem.sizes(0 * design) * np.sinh(_stretched(problem, design) + move)
    return np.asarray(np.clip(np.where(move == 0, design, reached), *problem.ranges))


def _slopes(problem: DesignProblem, design: Array, states: list[Equilibrium]) -> Array | None:
    """The figures' derivatives by each stretched decision, from whichever side is a valid design."""
    problem.set_design(design)
    now = _figures(problem, [state.x for state in states])
    misses = [plant.residual(s.x, plant.values()) for plant, s in zip(problem.plants, states, strict=True)]
    room = _stretched(problem, problem.ranges) - _stretched(problem, design)
    columns = []
    for axis, below, above in zip(np.eye(len(design)), *room, strict=True):
        for step in sorted((max(below, -_STEP), min(above, _STEP)), key=lambda step: (-abs(step), -step)):
            problem.set_design(_moved(problem, design, step * axis))
            with suppress(InputError, SolveError, np.linalg.LinAlgError):
                if abs(step) > 1e-3 * _STEP:
                    columns.append((_figures(problem, _shifted(problem, states, misses)) - now) / step)
                    break
        else:
            return None
    return np.array(columns).T


def _shifted(problem: DesignProblem, states: list[Equilibrium], misses: list[Array]) -> list[Array]:
    """The states after a small change of design, to first order. `misses` are their earlier residuals."""
    found = []
    for plant, state, miss in zip(problem.plants, states, misses, strict=True):
        check_design(plant, plant.values())
        free, change = mask_without(plant, state.absent), plant.residual(state.x, plant.values()) - miss
        found.append(state.x + implicit_step(plant, state.jacobian[np.ix_(free, free)], change, free, np.inf))
    return found


def _best_move(slopes: Array, figures: Array, unit: float, room: Array) -> Array:
    """Every move costs a little, so that a decision that matters to nothing stays where it is."""
    count, limits = slopes.shape[1], len(figures) - 1
    costs = np.concatenate([slopes[0] / unit + 1e-4, -slopes[0] / unit + 1e-4, np.full(limits, _PENALTY)])
    rows = np.hstack([slopes[1:], -slopes[1:], -np.eye(limits)])
    bounds = [(0, max(end, 0)) for end in (*room[1], *-room[0])] + [(0, None)] * limits
    plan = linprog(costs, rows if limits else None, -figures[1:] if limits else None, bounds=bounds)
    return plan.x[:count] - plan.x[count : 2 * count] if plan.success else np.zeros(count)


def _tried(problem: DesignProblem, design: Array, states: list[Equilibrium]) -> _Trial | None:
    """None unless each plant seems to keep a state, with the populations that must live."""
    problem.set_design(design)
    found = []
    with suppress(InputError, SolveError), ExitStack() as stack:
        for plant, before in zip(problem.plants, states, strict=True):
            stack.enter_context(integrating_to(plant, _TRIAL_TOLERANCE))
            check_design(plant, plant.values())
            if (near := candidate(plant, before, plant.values(), _CLOSE)) is None:
                return None
            found.append(near)
        if not any(np.any(found[-1].x[list(g.leaders)] < floor) for g, floor in problem.floors.items()):
            return _Trial(_figures(problem, [near.x for near in found]), found)
    return None


def _kept(problem: DesignProblem, trial: _Trial, states: list[Equilibrium]) -> list[Equilibrium] | None:
    """The states of the last trial, if they are stable and have the same populations as before."""
    found = []
    for plant, near, before in zip(problem.plants, trial.candidates, states, strict=True):
        state = confirmed(plant, near, plant.values(), _CLOSE)
        if state is None or not state.stable or state.absent != before.absent:
            return None
        found.append(state)
    return found


def _figures(problem: DesignProblem, states: list[Array]) -> Array:
    """The objective, to be lowered, and each limit's shortfall, on a scale that tames large ones."""
    for plant, x in zip(problem.plants, states, strict=True):
        plant.load(x, plant.values())
    objective = int(problem.block.objective.sense) * pyo.value(problem.block.objective)
    return np.array([objective, *np.arcsinh([limit.shortfall() for limit in problem.limits])])
