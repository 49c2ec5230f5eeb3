"""One scenario's part in the search: its states and figures for a design, with their slopes."""

from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo

from sbr_idaes.dynamics.seeding import seeded_state
from sbr_idaes.errors import SolveError
from sbr_idaes.numerics.equilibria import absent_groups, distance
from sbr_idaes.numerics.templates import Array, Term
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result
from sbr_idaes.studies.optimize.descent import Sloped, Trial
from sbr_idaes.studies.optimize.designs import Designs, Foothold
from sbr_idaes.studies.optimize.limits import Limit
from sbr_idaes.studies.optimize.margin import add_margin, at_margin
from sbr_idaes.studies.optimize.problem import SURVIVING_SHARE, Decision, DesignProblem, Margin
from sbr_idaes.studies.optimize.shooting import ShootingSearch
from sbr_idaes.studies.optimize.survival import state_near, with_more_survivors, with_slower_rates
from sbr_idaes.studies.pattern import Pattern
from sbr_idaes.studies.steady import report_state

Reading = tuple[float, list[dict[str, object]]]
"""The objective, and each limit's row."""


class Member:
    """`places` are its decisions' among all. Figures past the limits' are the populations' lacks."""

    def __init__(
        self, name: str, readout: Readout, goal: tuple[Term, int], limits: Sequence[Limit], places: list[int]
    ) -> None:
        self.name, self.readout, self.goal, self.limits, self.places = name, readout, goal, limits, places
        self.side_count = sum(len(limit.sides) for limit in limits)

    def seeded(self, design: Array) -> tuple[Trial, bool]:
        """The trial that plenty of sludge leads to, and whether a population is missing there."""
        raise NotImplementedError

    def tried(self, start: Sloped, move: Array) -> Trial | None:
        raise NotImplementedError

    def sloped(self, trial: Trial, is_first: bool) -> Sloped | None:
        """None if the trial is no stable state to stand on."""
        raise NotImplementedError

    def keep(self, trial: Trial) -> None:
        """Make a trial that `seeded` gave the design that the next search starts from."""
        raise NotImplementedError

    def fading(self, here: Sloped) -> list[str]:
        """The populations whose survival holds the design back."""
        return []

    def can_lose_fading(self, here: Sloped) -> bool:
        return False

    def result(self, here: Trial, tolerance: float) -> tuple[Result, Reading]:
        """Solve the scenario again as a fixed design, which the model then keeps."""
        raise NotImplementedError

    def _reading(self) -> Reading:
        rows = [limit.row() | {"shortfall": limit.shortfall()} for limit in self.limits]
        return float(pyo.value(self.goal[0])), rows


class SteadyMember(Member):
    def pose(self, decisions: Sequence[Decision], margin: Margin | None) -> None:
        self.problem = DesignProblem(self.readout.plant.block, *self.goal, decisions, self.limits, margin)
        self.designs = Designs(self.problem)

    def seeded(self, design: Array) -> tuple[Trial, bool]:
        problem = self.problem
        problem.set_design(design)
        states = [seeded_state(plant, plant.values()) for plant in problem.plants]
        groups, lost = len(problem.plants[0].groups), len(states[0].absent)
        if len(states[-1].absent) != lost or lost == max(groups, 1) or not all(s.stable for s in states):
            also = " that also survives study.margin" * (problem.margin is not None)
            raise SolveError(f"no design that was tried has a stable, living state{also}.")
        problem.floors = {}
        return self.designs.at(design, [state.x for state in states]), bool(lost)

    def tried(self, start: Sloped, move: Array) -> Trial | None:
        assert isinstance(start, Foothold)
        trial = self.designs.tried(start, move)
        pairs = zip(self.problem.plants, trial.states if trial else (), start.equilibria, strict=False)
        return None if any(absent_groups(plant, x) != before.absent for plant, x, before in pairs) else trial

    def sloped(self, trial: Trial, is_first: bool) -> Sloped | None:
        if is_first:
            self.problem.floors = {}
            self.problem.start_from(trial.states)
            trial = self.designs.at(trial.design, trial.states)
        elif np.any(trial.figures[1 + self.side_count :] > SURVIVING_SHARE):
            return None
        there = self.designs.foothold(trial)
        return there if there and all(state.stable for state in there.equilibria) else None

    def keep(self, trial: Trial) -> None:
        self.designs.at(trial.design, trial.states)
        self._note_design(trial.design)

    def _note_design(self, design: Array) -> None:
        for decision, value in zip(self.problem.decisions, design.tolist(), strict=True):
            decision.input.value = value

    def _fading(self, here: Trial) -> list[int]:
        # A floor is so low that the descent stops well short of it.
        return np.flatnonzero(here.figures[1 + self.side_count :] > -20 * SURVIVING_SHARE).tolist()

    def fading(self, here: Sloped) -> list[str]:
        return [self.problem.plants[0].groups[k].name for k in self._fading(here)]

    def can_lose_fading(self, here: Sloped) -> bool:
        return self.problem.margin is None and 0 < len(self._fading(here)) < len(self.problem.floors)

    def result(self, here: Trial, tolerance: float) -> tuple[Result, Reading]:
        problem, plant, x = self.problem, self.problem.plants[0], here.states[0]
        problem.set_design(here.design)
        state = state_near(plant, x, plant.values())
        if state is None or not state.stable or distance(plant, state.x - x, x) > 0.02:
            raise SolveError(f"The optimum is not stable in {self.name}. Ask for room with study.margin.")
        state = with_more_survivors(plant, state, plant.values()) or state
        is_on_fold = problem.margin is None and with_slower_rates(plant, state.x, state) is None
        self._note_design(here.design)
        upset = problem.margin and at_margin(self.readout, problem.margin, self.limits)
        result = report_state("optimize", state, self.readout, tolerance)
        if upset:
            add_margin(result, upset)
        result.warnings += [
            "The least upset would lose this state. Ask for room with study.margin."
        ] * is_on_fold
        return result, self._reading()


class PatternMember(Member):
    def pose(self, decisions: Sequence[Decision], pattern: Pattern | None, tolerance: float) -> None:
        self.search = ShootingSearch(self.readout, pattern, self.goal, decisions, self.limits, tolerance)

    def seeded(self, design: Array) -> tuple[Trial, bool]:
        return self.search.seeded(design)

    def tried(self, start: Sloped, move: Array) -> Trial | None:
        return self.search.tried(start, move)

    def sloped(self, trial: Trial, is_first: bool) -> Sloped | None:
        return self.search.sloped(trial)

    def keep(self, trial: Trial) -> None:
        self.search.set_design(trial.design)
        self.search.repeating.map.take_inputs()

    def result(self, here: Trial, tolerance: float) -> tuple[Result, Reading]:
        self.search.set_design(here.design)
        result = self.search.repeating.result("optimize")
        with self.search.loaded(self.search.repeating.record):
            return result, self._reading()
