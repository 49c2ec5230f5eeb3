"""Moves a design to its optimum on the integrator alone, which no mesh can mislead."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from sbr_idaes.errors import SolveError
from sbr_idaes.numerics.equilibria import absent_groups
from sbr_idaes.numerics.shooting import settle_quickly
from sbr_idaes.numerics.templates import Array, assign
from sbr_idaes.studies.optimize.designs import Designs, Foothold, Trial
from sbr_idaes.studies.optimize.limits import Miss
from sbr_idaes.studies.optimize.local_model import HIGHEST_PRICE, LocalModel, excess_of
from sbr_idaes.studies.optimize.problem import DesignProblem

_FIRST_RADIUS, _LEAST_RADIUS, _WIDEST_RADIUS = 0.4, 2e-3, 0.7
_MOST_TRIALS = 80
_NO_EFFECT = 1e-5
_SETTLED = 1e-5
"""The relative gain below which the rest is left to IPOPT."""


class Reached(NamedTuple):
    states: list[Array]
    misses: list[Miss]
    is_stationary: bool
    """Whether no move promised a gain. If not, the search stalled, as it does at a fold."""
    is_on_plateau: bool = False
    """Whether some decision has no effect there, as the level of a condition that is never met."""


@dataclass(frozen=True)
class _Gauge:
    """Makes the objective and the upper limits logarithmic, since they change by factors. Zero stays zero."""

    shifts: Array
    widths: Array

    @classmethod
    def at(cls, designs: Designs, foothold: Foothold) -> "_Gauge":
        shifts, widths = np.zeros(len(foothold.figures)), np.ones(len(foothold.figures))
        widths[0] = 0.1 * _objective_size(foothold)
        for row, (limit, _) in enumerate(designs.sides, 1):
            if limit.sign > 0 and not limit.scale and pyo.value(limit.bound) > 0:
                shifts[row], widths[row] = 1.0, 0.05
        return cls(shifts, widths)

    def values(self, trial: Trial) -> Array:
        shifted = np.arcsinh((trial.figures + self.shifts) / self.widths)
        return np.asarray(shifted - np.arcsinh(self.shifts / self.widths))

    def slopes(self, foothold: Foothold) -> Array:
        return np.asarray(foothold.slopes / np.hypot(foothold.figures + self.shifts, self.widths)[:, None])


def _objective_size(foothold: Foothold) -> float:
    return max(abs(float(foothold.figures[0])), 0.1 * float(np.abs(foothold.slopes[0]).max())) or 1.0


def scout(problem: DesignProblem, starts: list[Array]) -> Reached:
    """Quadratic programs in a trust region. Leaves the model at the design and the states reached."""
    designs = Designs(problem)
    last, is_stationary = designs.at(problem.design, starts), False
    problem.note_design(last.design, last.misses)
    is_on_plateau = False
    if (first := designs.foothold(last)) is not None:
        descent = _Descent(designs, first)
        is_stationary, last = descent.run(), descent.here
        effects = np.abs(descent.gauge.slopes(descent.here)).max(axis=0)
        is_on_plateau = bool(effects.min() < _NO_EFFECT)
    problem.set_design(last.design)
    for plant, x in zip(problem.plants, last.states, strict=True):
        assign(plant.states, x)  # The model still holds the last trial, which may have failed.
    return Reached(last.states, last.misses, is_stationary, is_on_plateau)


class _Descent:
    def __init__(self, designs: Designs, first: Foothold) -> None:
        self.designs, self.problem = designs, designs.problem
        self.radius, self.price = _FIRST_RADIUS, 1.0
        self._start_at(first)

    def _start_at(self, foothold: Foothold) -> None:
        self.here, self.gauge = foothold, _Gauge.at(self.designs, foothold)
        self.model = LocalModel.linear(self.gauge.values(foothold), self.gauge.slopes(foothold))

    def _gain(self, values: Array) -> float:
        """How much better than the present design some values are, with each excess at its price."""
        now = self.model.values
        return float(now[0] - values[0] + self.price * (excess_of(now) - excess_of(values)))

    def run(self) -> bool:
        """True if it ends where no move promises a gain."""
        for _ in range(_MOST_TRIALS):
            box = np.clip(self.designs.room(self.here.design), -self.radius, self.radius)
            move = self.model.best_move(*box)
            now, expected = self.model.values, self.model.at(move)
            if (relief := excess_of(now) - excess_of(expected)) > 1e-9:
                self.price = min(HIGHEST_PRICE, max(self.price, 2 * (expected[0] - now[0]) / relief))
            promised, length = self._gain(expected), float(np.abs(move).max())
            if promised < _SETTLED * max(1.0, self.price * excess_of(now)):
                return length < 0.9 * self.radius or self.radius > 0.05
            share = self._attempt(move, box, promised) / promised
            if share <= 0:
                self.radius = min(self.radius, length) / 2.5
            elif share < 0.3:
                self.radius = max(length, self.radius / 2) / 1.5
            elif share > 0.7:
                self.radius = min(_WIDEST_RADIUS, max(self.radius, 2 * length))
            if self.radius < _LEAST_RADIUS:
                break
        return False

    def _attempt(self, move: Array, box: Array, promised: float) -> float:
        """Make a move if it gains enough, and return the gain, or else zero."""
        trial = self.designs.tried(self.here, move)
        if trial is not None and self._gain(values := self.gauge.values(trial)) < 0.3 * promised:
            # A curved limit spoils a good move, so it is aimed again with the error that it showed.
            corrected = self.model.through(move, values)
            other = corrected.best_move(*box)
            if self._gain(corrected.at(other)) > max(self._gain(values), 0) + 0.1 * promised:
                second = self.designs.tried(self.here, other)
                if second is not None and self._gain(self.gauge.values(second)) > self._gain(values):
                    trial, move = second, other
        if trial is None or (gain := self._gain(self.gauge.values(trial))) < 0.02 * promised:
            return 0.0
        return gain if self._step_to(trial, move) else 0.0

    def _step_to(self, trial: Trial, move: Array) -> bool:
        """Stand on a trial, if its states are stable and keep the populations that must live."""
        problem, plant = self.problem, self.problem.plants[0]
        pairs = zip(problem.plants, trial.states, self.here.equilibria, strict=True)
        if any(absent_groups(each, x) != before.absent for each, x, before in pairs):
            return not trial.misses and self._change_populations(trial.design, trial.states[0])
        if any(np.any(trial.states[-1][list(g.leaders)] < floor) for g, floor in problem.floors.items()):
            return False
        if (there := self.designs.foothold(trial)) is None:
            return False
        if not all(state.stable for state in there.equilibria):
            state, seeded = there.equilibria[0], trial.states[0].copy()
            invaders = [group for group in state.absent if state.invasion_rate(group) > 0]
            for group in invaders:
                group.seed(seeded, plant.scale[list(group.leaders)])
            return bool(invaders) and self._change_populations(trial.design, seeded)
        if _objective_size(there) < self.gauge.widths[0]:
            self._start_at(there)
        else:
            self.here = there
            self.model = self.model.moved(move, self.gauge.values(there), self.gauge.slopes(there))
        problem.note_design(there.design, there.misses)
        return True

    def _change_populations(self, design: Array, x: Array) -> bool:
        """Go on from the state that x settles to, if that is alive and better. A margin allows no change."""
        problem, plant, floors = self.problem, self.problem.plants[0], self.problem.floors
        if problem.margin is not None or len(absent_groups(plant, x)) == len(plant.groups):
            return False
        problem.set_design(design)
        with suppress(SolveError):
            state = settle_quickly(plant, x, plant.values())
            if state is not None and state.stable and len(state.absent) < len(plant.groups):
                problem.start_from([state.x])
                trial = self.designs.at(design, [state.x])
                if self._gain(self.gauge.values(trial)) > 0 and (there := self.designs.foothold(trial)):
                    self._start_at(there)
                    problem.note_design(there.design, there.misses)
                    return True
        problem.floors = floors
        return False
