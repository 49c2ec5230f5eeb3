"""The best design that meets its limits, and is a stable, living state."""

from collections.abc import Mapping, Sequence
from contextlib import closing

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from sbr_idaes.dynamics.plant import plant_of
from sbr_idaes.dynamics.real_time import needs_real_time
from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.dynamics.solution import DEFAULT_TOLERANCE
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.templates import Term
from sbr_idaes.quantities import CONCENTRATION, Units
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result, listed
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.optimize.limits import NOTABLE_MISS, Limit, misses_of
from sbr_idaes.studies.optimize.margin import add_margin, at_margin, margin_of, slower_rates
from sbr_idaes.studies.optimize.problem import Decision, DesignProblem, Margin
from sbr_idaes.studies.optimize.profiles import not_negative
from sbr_idaes.studies.optimize.report import describe
from sbr_idaes.studies.optimize.search import DesignSearch, OnFold, RunsOut
from sbr_idaes.studies.optimize.shooting import ShootingSearch
from sbr_idaes.studies.optimize.survival import LEAST_MARGIN
from sbr_idaes.studies.pattern import Pattern, peaks_in
from sbr_idaes.studies.running import TimeLimit, running
from sbr_idaes.studies.steady import report_state

MAX_DECISIONS = 100


def optimize(
    model: BlockData,
    *,
    vary: Sequence[tuple[VarData | Input, float, float]],
    minimize: Term = None,
    maximize: Term = None,
    subject_to: Mapping[str, Term] | None = None,
    margin: float | Sequence[tuple[VarData | Input, float]] | None = None,
    starts: int = 1,
    pattern: Pattern | None = None,
    units: Units | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    time_limit: TimeLimit = None,
) -> Result:
    """Optimise a flowsheet that has no degrees of freedom, and leave it fixed at the optimum.

    Args:
        model: The flowsheet, or a model that holds it.
        vary: Each decision as (fixed variable, low, high), with its ends in `units`.
        minimize: A Pyomo expression. The objective and its shadow prices are in its own units.
        maximize: The same, in place of `minimize`.
        subject_to: Pyomo relations by name.
        margin: A share by which all rates may be slower, and the populations still survive. Or a list
            of (fixed variable, share), for those inputs all changed by their shares.
        starts: The optimum is local. This searches from so many points, and keeps the best.
        pattern: Inputs that repeat. Expressions are then of the period's means, or inside `peak` its highest.
        units: Those of `vary` and of the result. By default hours, m³ and g/m³.
        tolerance: The largest relative difference between the reported state and the integrator's.
        time_limit: Seconds, or a time with its unit.
    """
    units = units or Units()
    if (minimize is None) == (maximize is None):
        raise InputError("study.minimize: give either this or maximize.")
    if not 1 <= len(vary) <= MAX_DECISIONS:
        raise InputError(f"study.vary: name 1 to {MAX_DECISIONS} inputs, each with its [low, high].")
    decisions = decisions_of(vary, units)
    limits = [Limit.of(name, relation) for name, relation in (subject_to or {}).items()]
    goal = (minimize, pyo.minimize) if maximize is None else (maximize, pyo.maximize)

    with running(time_limit), PauseGC(), restoring(model, keep="design"):
        readout = Readout(plant_of(model), units)
        if pattern is not None or needs_real_time(readout.plant):
            if margin:
                raise InputError("study.margin: it is not offered under a pattern or with pulses.")
            return _by_shooting(readout, pattern, goal, decisions, limits, starts, tolerance)
        if peaks_in([goal[0], *(limit.value - limit.bound for limit in limits)]):
            raise InputError("study: a peak is that of a period, so give feed.pattern.")
        asked, warnings, stated = margin_of(margin, readout), [], len(limits)
        own = [limit for unit in readout.plant.reactors for limit in unit.design_limits()]
        limits += [Limit(limit.name, limit.value, limit.bound, 1) for limit in own]
        levels, room, guarded = len(limits), asked, set[str]()
        while True:
            try:
                with (
                    restoring(model),
                    closing(DesignProblem(model, *goal, decisions, limits, room)) as problem,
                ):
                    best = DesignSearch(problem, tolerance, guarded).best(starts)
                break
            except OnFold:
                room = Margin(slower_rates(readout, LEAST_MARGIN), ordered=True)
            except RunsOut as error:
                guarded.update(error.args)
                limits += not_negative(readout.plant, error.args, units.size(CONCENTRATION))
        if room is not asked:
            best.on_edge = sorted({group.name for group in problem.floors})
        for decision, value in zip(decisions, best.design.tolist(), strict=True):
            decision.input.set(value)
        for moved, _ in asked.changes if asked else ():
            moved.value = next((d.input.value for d in decisions if d.input.name == moved.name), moved.value)
        upset = asked and at_margin(readout, asked, limits[:stated])
        result = report_state("optimize", best.state, readout, tolerance)
        if upset:
            add_margin(result, upset)
        if best.on_edge and asked is None:
            warnings.append(
                f"The optimum lies on the edge of washout for {listed(best.on_edge)}, and the least upset "
                "would cross it. Ask for room with study.margin; 0.2, say, survives rates 20% slower."
            )
        shown = [k for k, limit in enumerate(limits) if k < stated or limit.is_active()]
        if any(k >= levels for k in shown):
            warnings.append(
                f"The optimum runs out of {listed(sorted(guarded))}, which the kinetics would take "
                "below zero at any better design. They are not to be trusted so near that edge."
            )
        warnings += dict.fromkeys(own[k - stated].warning for k in shown if stated <= k < levels)
        result.warnings[:0] = warnings
        best.prices = best.prices[shown]
        edge = f"the {'edge of' if asked is None else 'margin from'} washout"
        describe(result, best, decisions, [limits[k] for k in shown], float(pyo.value(goal[0])), edge)
        return result


def decisions_of(
    given: Sequence[tuple[VarData | Input, float, float]], units: Units, place: str = "study.vary"
) -> list[Decision]:
    decisions = [Decision(Input.of(moved, units), low, high) for moved, low, high in given]
    for decision in decisions:
        decision.input.check_range(decision.low, decision.high, place)
    return decisions


def _by_shooting(
    readout: Readout,
    pattern: Pattern | None,
    goal: tuple[Term, int],
    decisions: list[Decision],
    limits: list[Limit],
    starts: int,
    tolerance: float,
) -> Result:
    with restoring(readout.plant.block, keep="nothing"):
        search = ShootingSearch(readout, pattern, goal, decisions, limits, tolerance)
        best = search.best(starts)
        result = search.repeating.result("optimize")
        with search.loaded(search.repeating.record):
            if misses := misses_of(limits, NOTABLE_MISS):
                raise SolveError(f"From a seed of sludge, the optimum misses '{misses[0].name}'.")
            describe(result, best, decisions, limits, float(pyo.value(goal[0])), "")
        chosen = [(variable, variable.value) for d in search.decisions for variable in d.input.variables]
    for variable, value in chosen:
        variable.set_value(value, skip_validation=True)
    return result
