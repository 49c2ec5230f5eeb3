"""The best design that meets its limits in every scenario, on a stable state."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr import identify_variables

from sbr_idaes.deadline import note_stage
from sbr_idaes.dynamics.plant import plant_of
from sbr_idaes.dynamics.real_time import needs_real_time
from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.dynamics.solution import DEFAULT_TOLERANCE
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.templates import Array, values_of
from sbr_idaes.quantities import Units
from sbr_idaes.results.permit import SLACK
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.optimize.descent import Trial
from sbr_idaes.studies.optimize.limits import Limit
from sbr_idaes.studies.optimize.margin import margin_of
from sbr_idaes.studies.optimize.problem import Decision
from sbr_idaes.studies.optimize.study import MAX_DECISIONS, decisions_of
from sbr_idaes.studies.pattern import peaks_in
from sbr_idaes.studies.running import TimeLimit, running
from sbr_idaes.studies.scenarios.joint_problem import JointProblem
from sbr_idaes.studies.scenarios.members import Member, PatternMember, SteadyMember
from sbr_idaes.studies.scenarios.report import Solved, scenario_result
from sbr_idaes.studies.scenarios.scenario import Scenario
from sbr_idaes.studies.scenarios.search import JointFoothold, ScenarioSpace

MAX_SCENARIOS = 50
_MOST_CAPACITY = 30.0
"""What is built may be so many times what the first design needs."""
_LEAST_FIRST_CAPACITY = 0.02


def optimize_scenarios(
    scenarios: Sequence[Scenario],
    *,
    maximize: bool = False,
    starts: int = 1,
    units: Units | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    time_limit: TimeLimit = None,
) -> Result:
    """Optimise one design for several scenarios, and leave each model fixed at the optimum.

    Args:
        scenarios: Up to 50.
        maximize: Raise the objective, and not lower it.
        starts: The optimum is local. This searches from so many points, and keeps the best.
        units: Those of the ranges and of the result. By default hours, m³ and g/m³.
        tolerance: The largest relative difference between a reported state and the integrator's.
        time_limit: Seconds, or a time with its unit.
    """
    with running(time_limit), posed(scenarios, maximize, units or Units(), tolerance) as design:
        design.search(starts)
        return design.finish()


@contextmanager
def posed(
    scenarios: Sequence[Scenario], maximize: bool, units: Units, tolerance: float
) -> Iterator["ScenarioDesign"]:
    """Unless the design is finished inside, the models are left as they were."""
    _check(scenarios)
    with ExitStack() as undo:
        for scenario in scenarios:
            undo.enter_context(restoring(scenario.model, keep="design"))
        yield ScenarioDesign(scenarios, pyo.maximize if maximize else pyo.minimize, units, tolerance, undo)


def _check(scenarios: Sequence[Scenario]) -> None:
    if not 1 <= len(scenarios) <= MAX_SCENARIOS:
        raise InputError(f"study.scenario: give 1 to {MAX_SCENARIOS} scenarios, not {len(scenarios)}.")
    names, first = [scenario.name for scenario in scenarios], scenarios[0]
    for scenario in scenarios:
        place = f"study.scenario.{scenario.name}"
        if names.count(scenario.name) > 1:
            raise InputError(f"study.scenario: two scenarios are named '{scenario.name}'.")
        if not 0 <= scenario.weight < math.inf:
            raise InputError(f"{place}.weight: it must be zero or more.")
        if [entry[1:] for entry in scenario.vary] != [entry[1:] for entry in first.vary]:
            raise InputError(f"{place}: it must vary the same things as {first.name}, over the same ranges.")
        if sum(other.model.model() is scenario.model.model() for other in scenarios) > 1:
            raise InputError(f"{place}: each scenario needs a Pyomo model of its own.")
    if not sum(scenario.weight for scenario in scenarios) > 0:
        raise InputError("study.scenario: every weight is zero, so there is no objective.")
    if len(first.vary) + sum(len(scenario.adjust) for scenario in scenarios) > 2 * MAX_DECISIONS:
        raise InputError(
            f"study.vary: with study.adjust in every scenario, name up to {2 * MAX_DECISIONS} inputs."
        )


class ScenarioDesign:
    """`search` finds the optimum on the integrator, and `finish` has IPOPT solve and verify it."""

    def __init__(
        self, scenarios: Sequence[Scenario], sense: int, units: Units, tolerance: float, undo: ExitStack
    ) -> None:
        self._scenarios, self._sense, self._tolerance, self._undo = scenarios, sense, tolerance, undo
        self._readouts = [Readout(plant_of(scenario.model), units) for scenario in scenarios]
        names = dict.fromkeys(name for scenario in scenarios for name in scenario.built)
        self._capacities = [name for name in names if not _is_same_in_all(name, scenarios)]
        self._units, self._varied = units, len(scenarios[0].vary)

    def _pose(self, capacities: dict[str, float], undo: ExitStack) -> None:
        """`capacities` are the first values of those that are shared."""
        shared, self._members = self._varied + len(capacities), list[Member]()
        joint: list[Decision] = []
        for scenario, readout in zip(self._scenarios, self._readouts, strict=True):
            limits = [Limit.of(name, relation) for name, relation in scenario.subject_to.items()]
            units_own = [limit for unit in readout.plant.reactors for limit in unit.design_limits()]
            limits += [Limit(limit.name, limit.value, limit.bound, 1) for limit in units_own]
            decisions = decisions_of(scenario.vary, self._units)
            decisions += [_capacity(scenario, *entry, limits, undo) for entry in capacities.items()]
            joint = joint or decisions[:]
            decisions += (adjusted := decisions_of(scenario.adjust, self._units, "study.adjust"))
            places, joint = [*range(shared), *range(len(joint), len(joint) + len(adjusted))], joint + adjusted
            given = scenario.name, readout, (scenario.objective, self._sense), limits, places
            if scenario.pattern is not None or needs_real_time(readout.plant):
                if scenario.margin:
                    raise InputError("study.margin: it is not offered under a pattern or with pulses.")
                (shot := PatternMember(*given)).pose(decisions, scenario.pattern, self._tolerance)
                self._members.append(shot)
                continue
            if peaks_in([scenario.objective, *(limit.value for limit in limits)]):
                raise InputError(
                    f"study.scenario.{scenario.name}: a peak is that of a period, so give a pattern."
                )
            (member := SteadyMember(*given)).pose(decisions, margin_of(scenario.margin, readout))
            undo.callback(member.problem.close)
            self._members.append(member)
        weights = np.array([scenario.weight for scenario in self._scenarios], float)
        self._space = ScenarioSpace(self._members, weights / weights.sum(), joint, shared)

    def search(self, starts: int) -> None:
        note_stage("searching on the integrator")
        with PauseGC():
            self._pose(self._first_capacities(), self._undo)
            self._best = self._space.best(starts)

    def _first_capacities(self) -> dict[str, float]:
        """The most that any scenario needs at the first design that works."""
        if not self._capacities:
            return {}
        found = {name: 0.0 for scenario in self._scenarios for name in scenario.built}
        with ExitStack() as undo:
            self._pose({}, undo)
            start = next(self._space.starts())
            for scenario, member, part in zip(self._scenarios, self._members, start.parts, strict=True):
                member.keep(part)
                for name, need in scenario.built.items():
                    found[name] = max(found[name], pyo.value(need))
        # What the first design does without may be needed by a later one.
        least = _LEAST_FIRST_CAPACITY * max(found.values())
        return {name: max(found[name], least) for name in self._capacities if least > 0}

    @property
    def objective(self) -> float:
        return int(self._sense) * float(self._best.figures[0])

    @property
    def decisions(self) -> list[dict[str, float]]:
        """Each scenario's, by name, without the capacities."""
        space = self._space
        return [
            {
                space.decisions[k].input.name: float(self._best.design[k])
                for k in member.places
                if not self._varied <= k < space.shared
            }
            for member in self._members
        ]

    def finish(self) -> Result:
        with PauseGC():
            return self._finished()

    def _finished(self) -> Result:
        note_stage("solving all scenarios together by IPOPT")
        space, best = self._space, self._best
        steady = [member for member in self._members if isinstance(member, SteadyMember)]
        finished = (
            self._by_ipopt(steady, best) if len(steady) == len(self._members) and len(best.design) else None
        )
        searched = best.design, list[Trial](best.parts), *space.prices(best, self._sense)
        for method, found in ("collocation", finished), ("shooting", searched):
            if found is None:
                continue
            design, parts, prices, bound_prices = found
            solved = [
                Solved(
                    member.name,
                    *member.result(part, self._tolerance),
                    member.fading(before),
                    len(scenario.subject_to),
                )
                for scenario, member, part, before in zip(
                    self._scenarios, self._members, parts, best.parts, strict=True
                )
            ]
            if not (missed := [(own.name, row) for own in solved for row in own.misses(SLACK)]):
                return scenario_result(solved, space, design, prices, bound_prices, self._varied, method)
        name, row = missed[0]
        raise SolveError(f"No optimum was found: solved again, it misses '{row['limit']}' in {name}.")

    def _by_ipopt(
        self, members: list[SteadyMember], best: JointFoothold
    ) -> tuple[Array, list[Trial], Array, Array] | None:
        """None if IPOPT does not converge from the search's optimum, or finds a worse one."""
        with closing(JointProblem(self._space, members)) as problem:
            problem.set_design(best.design)
            for member, part in zip(members, best.parts, strict=True):
                member.problem.floors = {}
                member.problem.start_from(part.states)
            try:
                if not problem.solve(self._tolerance, warm=True, is_optimal=True).converged:
                    return None
            except (InputError, SolveError):
                return None
            if int(self._sense) * pyo.value(problem.block.objective) - best.figures[0] > 1e-3 * abs(
                best.figures[0]
            ):
                return None
            design = problem.design
            parts = [
                replace(part, design=design[m.places], states=[values_of(p.states) for p in m.problem.plants])
                for m, part in zip(members, best.parts, strict=True)
            ]
            return design, list[Trial](parts), problem.prices, problem.bound_prices


def _is_same_in_all(name: str, scenarios: Sequence[Scenario]) -> bool:
    """Whether a capacity follows from inputs that all scenarios share."""
    needs = [scenario.built.get(name) for scenario in scenarios]
    if any(need is None or own.pattern is not None for need, own in zip(needs, scenarios, strict=True)):
        return False
    adjusted = {
        id(variable)
        for scenario in scenarios
        for moved, _, _ in scenario.adjust
        for variable in Input.of(moved, Units()).variables
    }
    used = (variable for need in needs for variable in identify_variables(need))
    if not all(variable.fixed and id(variable) not in adjusted for variable in used):
        return False
    return bool(np.ptp(amounts := values_of(needs)) <= 1e-12 * np.abs(amounts).max())


def _capacity(scenario: Scenario, name: str, first: float, limits: list[Limit], undo: ExitStack) -> Decision:
    """A decision that stands in for one of a scenario's `built` expressions, and is no less than it."""
    model, share = scenario.model, pyo.Var(initialize=1.0, bounds=(0, None), doc="Of the first capacity")
    model.add_component(unique_component_name(model, "capacity"), share)
    undo.callback(model.del_component, share)
    share.fix()
    if (built := scenario.built.get(name)) is not None:
        need, own_units = built.expr, pyo.units.get_units(built)
        size = first if own_units is None else first * own_units
        limits.append(Limit(f"{name}: what is built suffices", need / size - share, 0.0, 1, 1.0))
        undo.callback(built.set_value, need)
        built.set_value(size * share)
    return Decision(Input.scaled(name, share, 1.0, ""), 0.0, _MOST_CAPACITY)
