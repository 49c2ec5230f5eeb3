"""A design as the integrator sees it: its states, its figures, and their slopes by the decisions."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.dynamics.seeding import check_design
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.equilibria import (
    Equilibrium,
    absent_groups,
    approach,
    distance,
    drop_traces,
    implicit_step,
    mask_without,
)
from sbr_idaes.numerics.shooting import candidate, integrating_to
from sbr_idaes.numerics.templates import Array, Templates, assign
from sbr_idaes.studies.optimize.descent import DesignSpace, Sloped, Trial
from sbr_idaes.studies.optimize.limits import NOTABLE_MISS, misses_of
from sbr_idaes.studies.optimize.problem import SURVIVING_SHARE, DesignProblem
from sbr_idaes.studies.optimize.profiles import integrated_peaks

_STEP = 1e-3
"""How far the figures are followed along a tangent, in stretched decisions."""

_FOR_APPROACH, _FOR_SLOPES, _FOR_STATES = 1e-6, 1e-7, 1e-8
"""The integrator's tolerances."""

_CLOSE = 1e-4
"""A state is reached once Broyden's step is this small. That step is still taken."""

_FAILURES = (InputError, SolveError, np.linalg.LinAlgError, ArithmeticError)


@dataclass
class Foothold(Sloped):
    """Its last figures are each population's lack."""

    equilibria: list[Equilibrium]
    tangents: list[Array]


class Designs(DesignSpace[Foothold]):
    """Evaluates a problem's designs. Each call leaves its own values in the model."""

    def __init__(self, problem: DesignProblem) -> None:
        self.problem = problem
        super().__init__(problem.ranges, problem.limits)
        read = Templates()
        for expression in problem.block.objective.expr, *(m.value - m.bound for m in problem.limits):
            read.add(expression)
        self._named = set(map(id, read.named_expressions))

    def at(self, design: Array, states: Sequence[Array]) -> Trial:
        """The figures at given states."""
        problem = self.problem
        problem.set_design(design)
        plant = problem.plants[0]
        with integrating_to(plant, _FOR_STATES):
            plant.load(states[0], plant.values())
        for other, x in zip(problem.plants[1:], states[1:], strict=True):
            assign(other.states, x)
        with integrated_peaks(plant, self._named):
            objective = int(problem.block.objective.sense) * pyo.value(problem.block.objective)
            excesses = [side * limit.excess() for limit, side in self.sides]
            misses = misses_of(problem.limits, NOTABLE_MISS)
        # Twice the floor leaves room for the error of a step.
        lacks = [
            SURVIVING_SHARE * np.max(2 - states[-1][list(group.leaders)][floor > 0] / floor[floor > 0])
            if (floor := problem.floors.get(group)) is not None
            else -1.0
            for group in plant.groups
        ]
        return Trial(design, list(states), np.array([objective, *excesses, *lacks], dtype=float), misses)

    def tried(self, start: Foothold, move: Array) -> Trial | None:
        design = self.moved(start.design, move)
        self.problem.set_design(design)
        with suppress(*_FAILURES):
            states = []
            for plant, before, tangent in zip(
                self.problem.plants, start.equilibria, start.tangents, strict=True
            ):
                check_design(plant, plant.values())
                if (x := _state_near(plant, before, tangent @ move)) is None:
                    return None
                states.append(x)
            trial = self.at(design, states)
            return trial if np.isfinite(trial.figures).all() else None
        return None

    def foothold(self, trial: Trial) -> Foothold | None:
        """The trial with its slopes, or None if one of its states proves to be none."""
        problem, steps = self.problem, self.steps(trial.design, _STEP)
        nearby = [self.moved(trial.design, move) for move in np.diag(steps)]
        parameters = []
        for design in *nearby, trial.design:
            problem.set_design(design)
            parameters.append([plant.values() for plant in problem.plants])
        equilibria, tangents = [], []
        with suppress(*_FAILURES):
            for k, (plant, x) in enumerate(zip(problem.plants, trial.states, strict=True)):
                p = parameters[-1][k]
                along = np.array([moved[k] - p for moved in parameters[:-1]]).T / steps
                state, tangent = _linearised(plant, x, p, along)
                equilibria.append(state)
                tangents.append(tangent)
            changes = [
                self.at(design, [x + step * t[:, k] for x, t in zip(trial.states, tangents, strict=True)])
                for k, (design, step) in enumerate(zip(nearby, steps, strict=True))
            ]
            slopes = np.array([change.figures - trial.figures for change in changes]).T / steps
            if np.isfinite(slopes).all():
                return Foothold(**vars(trial), equilibria=equilibria, tangents=tangents, slopes=slopes)
        return None


def _state_near(plant: Plant, before: Equilibrium, change: Array) -> Array | None:
    """The state for the model's inputs, given an earlier one and its change to first order."""
    p, x = plant.values(), before.x
    # What falls is taken to fall exponentially, so that it stays above zero.
    falls = (change < 0) & (x > 0)
    guess = np.where(
        falls, x * np.exp(np.maximum(change / np.where(falls, x, 1.0), -2.0) * falls), x + change
    )
    with integrating_to(plant, _FOR_STATES):
        found = candidate(plant, Equilibrium(plant, guess, before.jacobian), p, _CLOSE)
        if found is None:
            # Where something else has become limiting, the earlier Jacobian misleads.
            with integrating_to(plant, _FOR_APPROACH):
                near, jacobian = approach(plant, guess, p, steps=6, close=0.02)
            if jacobian is None:
                return None
            whole, free = before.jacobian.copy(), mask_without(plant, absent_groups(plant, near))
            whole[np.ix_(free, free)] = jacobian
            found = candidate(plant, Equilibrium(plant, near, whole), p, _CLOSE)
        return None if found is None else drop_traces(plant, found.x, p)


def _linearised(plant: Plant, x: Array, p: Array, along: Array) -> tuple[Equilibrium, Array]:
    """The equilibrium x, and its derivatives along the columns of `along`, from one integration."""
    count, free = len(x), mask_without(plant, absent_groups(plant, x))
    along_x = np.hstack([np.diag(plant.scale), np.zeros((count, along.shape[1]))])
    with integrating_to(plant, _FOR_SLOPES):
        derivatives = plant.linearise(x, p, along_x, np.hstack([np.zeros((len(p), count)), along]))[1]
        state = Equilibrium(plant, x, derivatives[:, :count] / plant.scale)
        if any(group.followers for group in state.absent):
            state = Equilibrium.at(plant, x, p)
    inner = state.jacobian[np.ix_(free, free)]
    with integrating_to(plant, _FOR_STATES):
        remaining = implicit_step(plant, inner, plant.residual(x, p), free, np.inf)
    # A stale Jacobian understates the distance to the root along a slow mode.
    if distance(plant, remaining, x) > 10 * _CLOSE:
        raise SolveError("The state does not repeat.")
    tangents = [implicit_step(plant, inner, column, free, np.inf) for column in derivatives[:, count:].T]
    return state, np.array(tangents).T
