"""The best design that meets its limits, and is a stable, living state."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.equilibria import (
    Equilibrium,
    absent_groups,
    distance,
    growth_rates,
    mask_without,
    newton,
    settle,
)
from sbr_idaes.numerics.templates import Array, values_of
from sbr_idaes.quantities import CONCENTRATION, Units
from sbr_idaes.studies.design_problem import Decision, DesignProblem, Limit, Margin
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.readout import Readout
from sbr_idaes.studies.result import Result, listed
from sbr_idaes.studies.scouting import scout
from sbr_idaes.studies.steady import report_state
from sbr_idaes.unit_models.plant import plant_of
from sbr_idaes.unit_models.restoring import restoring
from sbr_idaes.unit_models.seeding import seeded_state
from sbr_idaes.unit_models.solution import DEFAULT_TOLERANCE, NegativeConcentration, solve_at

MAX_DECISIONS = 100
_CANDIDATES = 40
_SPARE_ATTEMPTS = 3
_LEAST_MARGIN = 1e-3


class _OnFold(Exception):
    """The optimum is where the stable state ceases to exist, or beyond that."""


class _RunsOut(Exception):
    """On the way to the optimum, the kinetics drove the components in `args` below zero."""


@dataclass
class _Optimum:
    design: Array
    state: Equilibrium
    objective: float
    prices: Array
    bound_prices: Array
    on_edge: list[str] = field(default_factory=list)


def optimize(
    model: Any,
    *,
    vary: Sequence[tuple[Any, float, float]],
    minimize: Any = None,
    maximize: Any = None,
    subject_to: Mapping[str, Any] | None = None,
    margin: float | Sequence[tuple[Any, float]] | None = None,
    starts: int = 1,
    units: Units | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
) -> Result:
    """Optimise a flowsheet that has no degrees of freedom, and leave it fixed at the optimum.

    `vary` lists (fixed variable, low, high), in `units`. `subject_to` names Pyomo relations. With a
    number as `margin`, the populations must also survive with all rates slower by that share; with
    a list of (fixed variable, share), with those inputs all changed by their shares. The optimum is
    local: `starts` searches from that many points, and keeps the best.
    """
    units = units or Units()
    if (minimize is None) == (maximize is None):
        raise InputError("study.minimize: give either this or maximize.")
    if not 1 <= len(vary) <= MAX_DECISIONS:
        raise InputError(f"study.vary: name 1 to {MAX_DECISIONS} inputs, each with its [low, high].")
    decisions = [Decision(Input.of(given, units), low, high) for given, low, high in vary]
    for decision in decisions:
        decision.input.check_range(decision.low, decision.high, "study.vary")
    limits = [Limit.of(name, relation) for name, relation in (subject_to or {}).items()]
    goal = (minimize, pyo.minimize) if maximize is None else (maximize, pyo.maximize)

    with PauseGC(), restoring(model, keep="design"):
        readout = Readout(plant_of(model), units)
        asked, warnings, stated = _margin(margin, readout), [], len(limits)
        limits += _least_levels(readout)
        levels, room, guarded = len(limits), asked, set[str]()
        while True:
            try:
                with (
                    restoring(model),
                    closing(DesignProblem(model, *goal, decisions, limits, room)) as problem,
                ):
                    best = _Search(problem, tolerance, guarded).best(starts)
                break
            except _OnFold:
                room = Margin(_slower(readout, _LEAST_MARGIN), ordered=True)
            except _RunsOut as error:
                guarded.update(error.args)
                limits += _not_negative(readout, error.args)
        if room is not asked:
            best.on_edge = sorted({group.name for group in problem.floors})
        for decision, value in zip(decisions, best.design.tolist(), strict=True):
            decision.input.set(value)
        result = report_state("optimize", best.state, readout, tolerance)
        if best.on_edge and asked is None:
            warnings.append(
                f"The optimum lies on the edge of washout for {listed(best.on_edge)}, and the least upset "
                "would cross it. Ask for room with study.margin; 0.2, say, survives rates 20% slower."
            )
        result.warnings += warnings
        shown = [k for k, limit in enumerate(limits) if k < stated or limit.is_active()]
        if any(k >= levels for k in shown):
            result.warnings.append(
                f"The optimum runs out of {listed(sorted(guarded))}, which the kinetics would take "
                "below zero at any better design. They are not to be trusted so near that edge."
            )
        if any(stated <= k < levels for k in shown):
            result.warnings.append(
                "The optimum draws the tank nearly dry. Put a limit on sbr.exchange_ratio."
            )
        best.prices = best.prices[shown]
        _describe(result, best, decisions, [limits[k] for k in shown], float(pyo.value(goal[0])))
        return result


def _least_levels(readout: Readout) -> list[Limit]:
    """Nothing else stops an optimiser from emptying the tank, where the balances have no solution."""
    return [
        Limit(f"{name} leaves 1% of the tank", 1 - unit.level[unit.phase_names.nextw(name)], 0.99, 1)
        for unit in (cycle.unit for cycle in readout.plant.cycles)
        for name in unit.draw_share
    ]


def _not_negative(readout: Readout, components: Sequence[str]) -> list[Limit]:
    """Some rate laws go on consuming what has run out, and an optimiser would profit from that."""
    plant, size, limits = readout.plant, readout.units.size(CONCENTRATION), []
    for unit in (cycle.unit for cycle in plant.cycles):
        scales = dict(zip(unit.layout.components, plant.scale[plant.indices_of(unit)] / size, strict=True))
        for name, j in product(unit.phases, components):
            if unit.phases[name].react and j in scales:
                left, scale = unit.conc_start[unit.phase_names.nextw(name), j] / size, float(scales[j])
                # At exactly zero, the mesh's own error would decide the sign.
                limits.append(Limit(f"{j} lasts through {name}", left, 1e-4 * scale, -1, scale))
    return limits


def _slower(readout: Readout, share: float) -> list[tuple[Input, float]]:
    return [(Input.of(reactor.rate_factor, readout.units), -share) for reactor in readout.plant.reactors]


def _margin(given: float | Sequence[tuple[Any, float]] | None, readout: Readout) -> Margin | None:
    if not given:
        return None
    if not isinstance(given, Sequence):
        if not 0 < given < 1:
            raise InputError(f"study.margin: {given:g} is not a share from 0 to 1.")
        return Margin(_slower(readout, given))
    changes = [(Input.of(moved, readout.units), share) for moved, share in given]
    for moved, share in changes:
        if not moved.low <= moved.value * (1 + share) <= moved.high:
            raise InputError(
                f"study.margin: a change of {share:+.0%} takes {moved.name} out of its physical domain."
            )
    return Margin(changes)


@dataclass
class _Search:
    """Tries starting points until enough have led to a verified optimum."""

    problem: DesignProblem
    tolerance: float
    guarded: set[str]
    """The components that the limits already keep above zero."""
    least_shortfall: float = np.inf
    unmet: str = ""
    refusal: Exception | None = None

    def best(self, starts: int) -> _Optimum:
        problem, found, failures = self.problem, [], 0
        tried: list[set[Any]] = []
        for states in self._starting_states():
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
                    raise _RunsOut(*sorted(new)) from None
                self.refusal, failures = error, failures + 1
            if len(found) >= starts or failures > starts + _SPARE_ATTEMPTS:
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

    def _starting_states(self) -> Iterator[list[Array]]:
        """Living states at the given design, then at the centre of the ranges, then spread over them."""
        from scipy.stats import qmc  # A slow import, and most searches succeed from the given design.

        problem = self.problem
        low, high = problem.ranges
        shares = np.vstack([np.full(len(low), 0.5), qmc.Halton(len(low), seed=0).random(_CANDIDATES)])
        spread = np.where(
            low > 0, low * (high / np.where(low > 0, low, 1)).clip(1) ** shares, low + shares * (high - low)
        )
        valid = False
        for design in np.clip([d.input.value for d in problem.decisions], low, high), *spread:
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
                problem.start_from([state.x for state in states])
                yield [state.x for state in states]

    def _from(self, states: list[Array]) -> _Optimum:
        problem, plant = self.problem, self.problem.plants[0]
        optimum = self._descend(states)
        fading = problem.at_floor()
        optimum.on_edge = sorted({group.name for group in fading})
        if problem.margin is None and 0 < len(fading) < len(problem.floors):
            # No limit needs these populations, so the optimum may lie beyond their washout.
            x = optimum.state.x * mask_without(plant, fading)
            try:
                return self._descend([x])
            except (SolveError, InputError, _OnFold):
                pass
        return optimum

    def _descend(self, states: list[Array]) -> _Optimum:
        problem, plant, local = self.problem, self.problem.plants[0], self.tolerance
        problem.start_from(states)
        if plant.discrete:
            states = scout(problem, states)
        start = problem.design
        if not problem.solve(local).converged:
            problem.set_design(start)
            problem.start_from(states)
            self._become_feasible()
            self._require(problem.solve(local))
        for _ in range(4):
            x, p, objective = values_of(plant.states), plant.values(), pyo.value(problem.block.objective)
            root = newton(plant, x, p, mask_without(plant, absent_groups(plant, x)))
            state = (
                None
                if root is None or distance(plant, root - x, x) > 0.02
                else Equilibrium.at(plant, root, p)
            )
            if state is not None and any(state.invasion_rate(group) > 0 for group in state.absent):
                invaded = settle(plant, state.x, p)
                if problem.margin is not None or invaded is None or not invaded.stable:
                    raise SolveError("A population that had washed out returns at the optimum.")
                problem.start_from([invaded.x])
            elif state is None or (
                not problem.at_floor() and growth_rates(plant, state.eigenvalues)[0] > -1e-5
            ):
                if problem.margin is None:
                    raise _OnFold
                raise SolveError("The optimum is not stable.")
            elif not state.stable:
                raise SolveError("The optimum is not stable.")
            else:
                solve_at(plant, state.x, self.tolerance)
                drift = abs(pyo.value(problem.block.objective) - objective) / max(abs(objective), 1e-300)
                if max([drift / 10, *(limit.shortfall() for limit in problem.limits)]) < 3 * self.tolerance:
                    return _Optimum(problem.design, state, objective, problem.prices, problem.bound_prices)
                local /= 10
            self._require(problem.solve(local, warm=True))
        raise SolveError("The optimum moved with each finer mesh.")

    def _become_feasible(self) -> None:
        problem = self.problem
        self._require(problem.solve(max(self.tolerance, 1e-4), elastic=True))
        missed = [limit for limit in problem.limits if limit.shortfall() > 10 * self.tolerance]
        if missed:
            if (total := sum(limit.shortfall() for limit in missed)) < self.least_shortfall:
                pairs = zip(problem.decisions, problem.design, strict=True)
                self.least_shortfall = total
                self.unmet = (
                    "study.subject_to: "
                    + "; ".join(
                        f"'{m.name}' cannot be met, and the best value reached is {pyo.value(m.value):.5g}"
                        for m in missed
                    )
                    + f". That is at {', '.join(f'{d.input.name} = {value:.4g}' for d, value in pairs)}. "
                    "Relax the limit, or widen study.vary."
                )
            raise SolveError(self.unmet)

    @staticmethod
    def _require(outcome: Any) -> None:
        if not outcome.converged:
            raise SolveError(f"IPOPT stopped with '{outcome.status.replace('_', ' ')}'.")


def _describe(
    result: Result, best: _Optimum, decisions: list[Decision], limits: list[Limit], objective: float
) -> None:
    """A shadow price is the change in the objective for each unit by which the bound is raised."""
    rows = [
        {
            "limit": limit.name,
            "value": pyo.value(limit.value),
            "bound": pyo.value(limit.bound),
            "shadow_price": price,
        }
        | {"active": limit.is_active()}
        for limit, price in zip(limits, best.prices, strict=True)
    ]
    for decision, value, price in zip(decisions, best.design, best.bound_prices, strict=True):
        for sign, bound in (">=", decision.low), ("<=", decision.high):
            if abs(value - bound) < 1e-5 * (decision.high - decision.low):
                name = f"{decision.input.name} {sign} {bound:g}"
                rows.append(
                    {"limit": name, "value": value, "bound": bound, "shadow_price": price, "active": True}
                )
    for row in rows:
        row["shadow_price"] = row["shadow_price"] if row["active"] else 0.0
    chosen = {decision.input.name: value for decision, value in zip(decisions, best.design, strict=True)}
    result.data |= {"objective": objective, "decisions": chosen, "limits": rows}
    result.frames["decisions"] = pd.DataFrame(
        [(d.input.name, d.input.unit, chosen[d.input.name], d.low, d.high) for d in decisions],
        columns=["decision", "unit", "optimum", "low", "high"],
    )
    first = {"Decisions": result.frames["decisions"]}
    if rows:
        result.frames["limits"] = first["Limits"] = pd.DataFrame(rows)
    result.tables = first | result.tables
    active = [str(row["limit"]) for row in rows if row["active"]]
    held = f", held by {listed(active)}" if active else ", with no limit active"
    result.verdict = f"Optimum {objective:.6g}{held}. {result.verdict}"
