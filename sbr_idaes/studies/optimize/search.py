"""From starting points to a design problem's optimum, verified as a stable, living state."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np
import pyomo.environ as pyo

from sbr_idaes.dynamics.seeding import seeded_state
from sbr_idaes.dynamics.solution import NegativeConcentration, solve_at
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.equilibria import (
    Equilibrium,
    Group,
    absent_groups,
    distance,
    mask_without,
    settle,
)
from sbr_idaes.numerics.nlp import Outcome
from sbr_idaes.numerics.templates import Array, values_of
from sbr_idaes.studies.optimize.descent import starting_designs
from sbr_idaes.studies.optimize.designs import Designs
from sbr_idaes.studies.optimize.limits import Miss, misses_of
from sbr_idaes.studies.optimize.problem import DesignProblem
from sbr_idaes.studies.optimize.scouting import Reached, scout
from sbr_idaes.studies.optimize.survival import (
    near_washout,
    state_near,
    with_more_survivors,
    with_slower_rates,
)

_SPARE_ATTEMPTS = 3
_MOST_WAITING = 6
_STARTS_ON_PLATEAUS = 3
_DISPENSABLE = 0.5
"""The limits need a population if they are missed by this share without it."""
_CLEAR_MISS = 3e-3
"""IPOPT has the last word on a limit that the search on the integrator misses by less."""


class OnFold(Exception):
    """The optimum is where the stable state ceases to exist, or beyond that."""


class RunsOut(Exception):
    """On the way to the optimum, the kinetics drove the components in `args` below zero."""


@dataclass
class Optimum:
    design: Array
    state: Equilibrium
    objective: float
    prices: Array
    bound_prices: Array
    near_washout: list[Group]
    is_on_plateau: bool
    on_edge: list[str] = field(default_factory=list)


def _miss_at(problem: DesignProblem, states: list[Array]) -> float:
    """The sum of the limits' shortfalls, at the problem's design."""
    try:
        return sum(miss.shortfall for miss in Designs(problem).at(problem.design, states).misses)
    except (SolveError, ArithmeticError):
        return np.inf


@dataclass
class DesignSearch:
    """Tries starting points until enough have led to a verified optimum."""

    problem: DesignProblem
    tolerance: float
    guarded: set[str]
    """The components that the limits already keep above zero."""
    least_shortfall: float = np.inf
    unmet: str = ""
    refusal: Exception | None = None

    def best(self, starts: int) -> Optimum:
        problem, found, failures = self.problem, [], 0
        tried: list[set[Group]] = []
        for states in self._promising_first():
            problem.floors = {}
            problem.start_from(states)
            living = set(problem.floors)
            # A failure with some populations says little about a plant that has others.
            if self.unmet and tried.count(living) >= 2:
                if len(living) == len(problem.plants[0].groups):
                    break
                continue
            tried.append(living)
            try:
                found.append(self._from(states))
            except (SolveError, InputError) as error:
                if isinstance(error, NegativeConcentration) and (new := set(error.components) - self.guarded):
                    raise RunsOut(*sorted(new)) from None
                self.refusal, failures = error, failures + 1
            # No slope leads off a plateau, so other starts must show whether something better lies beyond.
            is_enough = sum(not optimum.is_on_plateau for optimum in found) >= starts
            if (
                is_enough
                or len(found) >= max(starts, _STARTS_ON_PLATEAUS)
                or failures > starts + _SPARE_ATTEMPTS
            ):
                break
        if found:
            return min(found, key=lambda optimum: int(problem.block.objective.sense) * optimum.objective)
        if self.unmet:
            raise SolveError(self.unmet)
        if not tried and isinstance(self.refusal, InputError):
            raise self.refusal
        if not tried:
            also = " that also survives study.margin" if problem.margin else ""
            raise SolveError(
                f"study.vary: no design in these ranges has a stable, living state{also}. Widen them."
            )
        raise SolveError(
            f"No optimum was found. {self.refusal} Try narrower ranges, or values nearer a workable design."
        )

    def _promising_first(self) -> Iterator[list[Array]]:
        """The starting states, with the problem at their designs.

        One that misses a limit and lacks a population waits: no slope leads back from washout.
        """
        problem, plant = self.problem, self.problem.plants[0]
        waiting: list[tuple[float, Array, list[Array]]] = []

        def released() -> Iterator[list[Array]]:
            for _, design, states in sorted(waiting, key=lambda start: start[0]):
                problem.set_design(design)
                yield states
            waiting.clear()

        for states in self._starting_states():
            design = problem.design
            if absent_groups(plant, states[0]) and (miss := _miss_at(problem, states)) > 0:
                waiting.append((miss, design, states))
            else:
                yield states
            if len(waiting) == _MOST_WAITING:
                yield from released()
        yield from released()

    def _starting_states(self) -> Iterator[list[Array]]:
        """The stable, living states among the starting designs."""
        problem, valid = self.problem, False
        for design in starting_designs(problem.ranges, [d.input.value for d in problem.decisions]):
            problem.set_design(design)
            try:
                states = [seeded_state(plant, plant.values()) for plant in problem.plants]
            except (InputError, SolveError) as error:
                self.refusal = self.refusal if valid else self.refusal or error
                continue
            self.refusal, valid = self.refusal if valid else None, True
            groups = len(problem.plants[0].groups)
            alike = len(states[0].absent) == len(states[-1].absent)
            if alike and all(state.stable and len(state.absent) < max(groups, 1) for state in states):
                yield [state.x for state in states]

    def _from(self, states: list[Array], dropped: int = 0) -> Optimum:
        problem, plant = self.problem, self.problem.plants[0]
        # Where a population is just lost, two branches cross, and IPOPT cannot tell which to follow.
        optimum = self._descend(states, scouting=plant.discrete or dropped > 0)
        fading = problem.at_floor()
        if problem.margin is not None:
            twin = problem.plants[-1]
            if not fading and with_slower_rates(twin, values_of(twin.states)) is None:
                fading = list(problem.floors)
        optimum.on_edge = sorted({group.name for group in fading})
        weak = fading or optimum.near_washout
        if problem.margin is None and 0 < len(weak) < len(problem.floors) and dropped < len(plant.groups):
            # Unless a limit needs these populations, a better optimum may lie beyond their washout.
            with suppress(SolveError, InputError, OnFold):
                x = optimum.state.x * mask_without(plant, weak)
                if (state := state_near(plant, x, plant.values())) is not None:
                    x = state.x
                if fading or (state is not None and _miss_at(problem, [x]) < _DISPENSABLE):
                    beyond = self._from([x], dropped + 1)
                    gain = int(problem.block.objective.sense) * (optimum.objective - beyond.objective)
                    if gain > -self.tolerance * abs(optimum.objective):
                        return beyond
        return optimum

    def _descend(self, states: list[Array], scouting: bool) -> Optimum:
        problem, plant, local = self.problem, self.problem.plants[0], self.tolerance
        problem.start_from(states)
        states, _, is_optimal, is_on_plateau = (
            self._scouted(states) if scouting else Reached(states, [], False)
        )
        start = problem.design
        solved = problem.solve(local, is_optimal=is_optimal).converged
        if not solved and not scouting:
            # Long steps can take a starved tank's traces below zero. From near the optimum they stay short.
            problem.set_design(start)
            states = scout(problem, states).states
            start, solved = problem.design, problem.solve(local, warm=True).converged
        if not solved:
            problem.set_design(start)
            problem.start_from(states)
            self._become_feasible()
            self._require(problem.solve(local))
        for _ in range(4):
            x, p, objective = values_of(plant.states), plant.values(), pyo.value(problem.block.objective)
            state, slower = state_near(plant, x, p), None
            if state is not None and distance(plant, state.x - x, x) > 0.02:
                state = None
            if state is not None and any(state.invasion_rate(group) > 0 for group in state.absent):
                invaded = settle(plant, state.x, p)
                if problem.margin is not None or invaded is None or not invaded.stable:
                    raise SolveError("A population that had washed out returns at the optimum.")
                problem.start_from([invaded.x])
            elif problem.margin is None and (
                state is None
                or (not problem.at_floor() and (slower := with_slower_rates(plant, state.x, state)) is None)
            ):
                raise OnFold
            elif state is None or not state.stable:
                raise SolveError("The optimum is not stable.")
            elif problem.margin is None and (richer := with_more_survivors(plant, state, p)):
                problem.start_from([richer.x])
            else:
                solve_at(plant, state.x, self.tolerance)
                drift = abs(pyo.value(problem.block.objective) - objective) / max(abs(objective), 1e-300)
                if max([drift / 10, *(limit.shortfall() for limit in problem.limits)]) < 3 * self.tolerance:
                    weak = [] if slower is None else near_washout(plant, state.x, slower)
                    return Optimum(
                        problem.design,
                        state,
                        objective,
                        problem.prices,
                        problem.bound_prices,
                        weak,
                        is_on_plateau,
                    )
                local /= 10
            self._require(problem.solve(local, warm=True))
        raise SolveError("The optimum moved with each finer mesh.")

    def _scouted(self, states: list[Array]) -> Reached:
        """Where the search on the integrator ends, unless it shows the limits out of reach."""
        reached = scout(self.problem, states)
        if reached.is_stationary and any(miss.shortfall > _CLEAR_MISS for miss in reached.misses):
            self._give_up(reached.misses)
        return reached

    def _become_feasible(self) -> None:
        problem = self.problem
        self._require(problem.solve(max(self.tolerance, 1e-4), elastic=True))
        if misses := misses_of(problem.limits, 10 * self.tolerance):
            self._give_up(misses)

    def _give_up(self, misses: list[Miss]) -> NoReturn:
        """Raise the message of the design that has come nearest to the limits so far."""
        if (total := sum(miss.shortfall for miss in misses)) < self.least_shortfall:
            self.least_shortfall = total
            self.unmet = (
                "study.subject_to: "
                + "; ".join(
                    f"'{miss.name}' cannot be met, and the best value reached is {miss.value:.5g}"
                    for miss in misses
                )
                + f". That is at {self.problem.described(self.problem.design, 4)}. "
                "Relax the limit, or widen study.vary."
            )
        raise SolveError(self.unmet)

    @staticmethod
    def _require(outcome: Outcome) -> None:
        if not outcome.converged:
            raise SolveError(f"IPOPT stopped with '{outcome.status.replace('_', ' ')}'.")
