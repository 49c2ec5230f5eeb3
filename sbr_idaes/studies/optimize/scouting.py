"""Moves a design to its optimum on the integrator alone, which no mesh can mislead."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sbr_idaes.errors import SolveError
from sbr_idaes.numerics.equilibria import absent_groups
from sbr_idaes.numerics.shooting import settle_quickly
from sbr_idaes.numerics.templates import Array, assign
from sbr_idaes.studies.optimize.descent import Descent, Trial
from sbr_idaes.studies.optimize.designs import Designs, Foothold
from sbr_idaes.studies.optimize.limits import Miss
from sbr_idaes.studies.optimize.problem import DesignProblem

_NO_EFFECT = 1e-5


class Reached(NamedTuple):
    states: list[Array]
    misses: list[Miss]
    is_stationary: bool
    """Whether no move promised a gain. If not, the search stalled, as it does at a fold."""
    is_on_plateau: bool = False
    """Whether some decision has no effect there, as the level of a condition that is never met."""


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


class _Descent(Descent[Foothold]):
    designs: Designs

    @property
    def problem(self) -> DesignProblem:
        return self.designs.problem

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
        self._stand_on(there, move)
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
