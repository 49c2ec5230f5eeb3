"""Moves a design toward its optimum on the integrator alone, which no mesh can mislead."""

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.equilibria import Equilibrium
from sbr_idaes.numerics.shooting import follow
from sbr_idaes.numerics.templates import Array
from sbr_idaes.studies.design_problem import DesignProblem
from sbr_idaes.unit_models.seeding import check_design

_PENALTY = 30.0
_STEP = 1e-3
_LEAST_RADIUS = 4e-3


def scout(problem: DesignProblem, starts: list[Array]) -> list[Array]:
    """Successive linear programs in a trust region. Sets the design reached, and returns its states."""
    low, high = problem.ranges
    design, radius = problem.design, 0.4
    states = [
        Equilibrium.at(plant, x, plant.values()) for plant, x in zip(problem.plants, starts, strict=True)
    ]
    now, slopes = _figures(problem, states), None
    for _ in range(60):
        size = problem.sizes(design)
        if slopes is None:
            if (slopes := _slopes(problem, design, states, now)) is None:
                break
            unit = max(abs(now[0]), np.abs(slopes[0]).max(), 1e-300)

        def merit(figures: Array, unit: float = unit) -> float:
            return float(figures[0] / unit + _PENALTY * np.maximum(figures[1:], 0).sum())

        room = np.clip((problem.ranges - design) / size, -radius, radius)
        move = _best_move(slopes, now, unit, room)
        promised = merit(now) - merit(now + slopes @ move)
        if promised < 1e-4:
            break
        found = _tried(problem, design + move * size, states)
        if found and merit(found[0]) > merit(now) - 0.1 * promised:  # Follow a curved limit.
            move = _best_move(slopes, found[0] - slopes @ move, unit, room)
            found = _tried(problem, design + move * size, states)
        if found and (gained := merit(now) - merit(found[0])) > 0.1 * promised:
            design, (now, states), slopes = np.clip(design + move * size, low, high), found, None
            radius = min(0.5, 2 * radius) if gained > 0.7 * promised else radius
        elif (radius := min(radius, max(np.abs(move).max(), radius / 4)) / 2) < _LEAST_RADIUS:
            break
    problem.set_design(design)
    return [state.x for state in states]


def _slopes(problem: DesignProblem, design: Array, states: list[Equilibrium], now: Array) -> Array | None:
    """The figures' derivatives by each decision over its size, from whichever side has a state."""
    size, columns = problem.sizes(design), []
    for k, sign in enumerate(np.where(design + _STEP * size > problem.ranges[1], -1.0, 1.0)):
        for step in sign * _STEP, -sign * _STEP:
            if near := _tried(problem, design + step * size * (np.arange(len(size)) == k), states):
                columns.append((near[0] - now) / step)
                break
        else:
            return None
    return np.array(columns).T


def _best_move(slopes: Array, figures: Array, unit: float, room: Array) -> Array:
    """Every move costs a little, so that a decision that matters to nothing stays where it is."""
    count, limits = slopes.shape[1], len(figures) - 1
    costs = np.concatenate([slopes[0] / unit + 1e-4, -slopes[0] / unit + 1e-4, np.full(limits, _PENALTY)])
    rows = np.hstack([slopes[1:], -slopes[1:], -np.eye(limits)])
    bounds = [(0, max(end, 0)) for end in (*room[1], *-room[0])] + [(0, None)] * limits
    plan = linprog(costs, rows if limits else None, -figures[1:] if limits else None, bounds=bounds)
    return plan.x[:count] - plan.x[count : 2 * count] if plan.success else np.zeros(count)


def _tried(
    problem: DesignProblem, design: Array, states: list[Equilibrium]
) -> tuple[Array, list[Equilibrium]] | None:
    """None unless each plant keeps a stable state with the same populations."""
    problem.set_design(design)
    found = []
    try:
        for plant, before in zip(problem.plants, states, strict=True):
            check_design(plant, plant.values())
            state = follow(plant, before, plant.values())
            if state is None or not state.stable or state.absent != before.absent:
                return None
            found.append(state)
        if any(np.any(found[-1].x[list(g.leaders)] < floor) for g, floor in problem.floors.items()):
            return None
        return _figures(problem, found), found
    except (InputError, SolveError):
        return None


def _figures(problem: DesignProblem, states: list[Equilibrium]) -> Array:
    """The objective, to be lowered, and each limit's shortfall, on a scale that tames large ones."""
    for plant, state in zip(problem.plants, states, strict=True):
        plant.load(state.x, plant.values())
    objective = int(problem.block.objective.sense) * pyo.value(problem.block.objective)
    return np.array([objective, *np.arcsinh([limit.shortfall() for limit in problem.limits])])
