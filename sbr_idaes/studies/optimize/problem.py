"""An optimisation as one NLP on the flowsheet, solved again on each new mesh until the mesh holds."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from idaes.core import StateBlockData
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from sbr_idaes.deadline import note_progress
from sbr_idaes.dynamics.blocks import outer_blocks
from sbr_idaes.dynamics.plant import Plant, plant_of
from sbr_idaes.dynamics.sizes import concentration_factors
from sbr_idaes.numerics.equilibria import Group, absent_groups
from sbr_idaes.numerics.interrupts import interruptible
from sbr_idaes.numerics.ipopt import solve_scaled
from sbr_idaes.numerics.ipopt_options import QUIET, Setting
from sbr_idaes.numerics.nlp import Outcome, compiled
from sbr_idaes.numerics.optimisers_floor import floored_bounds
from sbr_idaes.numerics.scaling import automatic_scales
from sbr_idaes.numerics.templates import Array, Term, assign, values_of
from sbr_idaes.results.result import listed
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.optimize.limits import NOTABLE_MISS, Limit, Miss, misses_of
from sbr_idaes.studies.optimize.multipliers import estimated_multipliers
from sbr_idaes.studies.optimize.profiles import refit_meshes
from sbr_idaes.unit_models.reactor import value_or_none

SURVIVING_SHARE = 1e-3
"""A population counts as alive down to this share of its amount at the start of the search."""

_FIRST_REACH = 0.01

_COLD: dict[str, Setting] = {
    "mu_init": 1e-3,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "max_iter": 150,
    "tol": 1e-7,
}
_WARM: dict[str, Setting] = {
    **_COLD,
    "mu_init": 1e-7,
    "bound_push": 1e-8,
    "bound_frac": 1e-8,
    "bound_mult_init_method": "mu-based",
}
# With its default pivots, MUMPS misjudges the curvature of a cycle's equations, and IPOPT wanders.
_ON_MESH: dict[str, Setting] = {**_WARM, "mumps_pivtol": 1e-3, "mumps_pivot_order": 0, "max_iter": 50}
_FINISH: dict[str, Setting] = {
    **QUIET,
    **_ON_MESH,
    "nlp_scaling_method": "none",
    "honor_original_bounds": "yes",
    "acceptable_iter": 3,
    "acceptable_tol": 1e-5,
    "acceptable_constr_viol_tol": 1e-8,
    "max_iter": 12,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-8,
    "warm_start_bound_frac": 1e-8,
    "warm_start_slack_bound_push": 1e-8,
    "warm_start_slack_bound_frac": 1e-8,
    "warm_start_mult_bound_push": 1e-8,
    "mu_init": 1e-8,
}


@dataclass
class Decision:
    input: Input
    low: float
    high: float


@dataclass
class Margin:
    """A second plant, with some inputs changed by a share of their value, that must stay alive too."""

    changes: list[tuple[Input, float]]
    ordered: bool = False
    """Also demand less biomass there, which near a fold selects the stable branch."""


class DesignProblem:
    """Adds a block to the model, which `close` removes. The model must have no degrees of freedom."""

    def __init__(
        self,
        model: BlockData,
        objective: Term,
        sense: int,
        decisions: Sequence[Decision],
        limits: Sequence[Limit],
        margin: Margin | None,
    ) -> None:
        self.model, self.decisions, self.limits, self.margin = model, decisions, limits, margin
        self.ranges = np.array([(decision.low, decision.high) for decision in decisions]).reshape(-1, 2).T
        self.plants = [plant_of(model)]
        scenario: BlockData = model.model().clone() if margin else None
        self.block = block = pyo.Block(concrete=True)
        model.add_component(unique_component_name(model, "design_problem"), block)
        block.deactivate()
        count = range(len(decisions))
        block.decision = pyo.Var(count, bounds=lambda _, k: (decisions[k].low, decisions[k].high))
        self._settings: list[tuple[VarData, Term]] = self._linked([])
        if margin:

            def twin(component: ComponentData) -> ComponentData:
                return (
                    component
                    if component is scenario
                    else pyo.ComponentUID(component).find_component_on(scenario)
                )

            self.plants.append(plant_of(scenario if model is model.model() else twin(model)))
            self._settings += [
                (twin(variable), setting) for variable, setting in self._linked(margin.changes)
            ]
            block.scenario = scenario
            for item in scenario.component_data_objects((pyo.Objective, pyo.Constraint), active=True):
                if item.ctype is pyo.Objective or not item.equality:
                    item.deactivate()
        block.link = pyo.Constraint(
            range(len(self._settings)), rule=lambda _, k: self._settings[k][0] == self._settings[k][1]
        )
        if margin and margin.ordered:
            amounts = [sum(p.states[k] for group in p.groups for k in group.leaders) for p in self.plants]
            block.ordered = pyo.Constraint(expr=amounts[0] >= amounts[1])

        # A limit that cannot be met is approached as closely as possible, by minimising these excesses.
        block.excess = pyo.Var(range(len(limits)), [1, -1], initialize=0, bounds=(0, None))
        block.limit = pyo.Constraint(range(len(limits)), rule=self._limit_rule)
        block.objective = pyo.Objective(expr=objective, sense=sense)
        block.shortfall = pyo.Objective(expr=sum(block.excess.values()))
        self.floors: dict[Group, Array] = {}
        """The least amount of each population that must live, in the last of `plants`."""

    def _linked(self, changes: list[tuple[Input, float]]) -> list[tuple[VarData, Term]]:
        """Each variable that the decisions or the changes move, with its value in terms of the decisions."""
        settings: dict[int, list[Term]] = {}
        present = {d.input.name: self.block.decision[k] for k, d in enumerate(self.decisions)}
        moves = [(d.input, present[d.input.name] - d.input.value) for d in self.decisions]
        moves += [(moved, share * present.get(moved.name, moved.value)) for moved, share in changes]
        for moved, change in moves:
            for variable, rate in zip(moved.variables, moved.rates.tolist(), strict=True):
                settings.setdefault(id(variable), [variable, variable.value])[1] += rate * change
        return [(variable, setting) for variable, setting in settings.values()]

    def _limit_rule(self, block: BlockData, k: int) -> Term:
        limit = self.limits[k]
        allowed = limit.scale or abs(value_or_none(limit.bound) or 1.0)
        if not limit.sign:
            return limit.value - limit.bound - allowed * (block.excess[k, 1] - block.excess[k, -1]) == 0
        gap = limit.value - limit.bound - limit.sign * allowed * block.excess[k, 1]
        return gap <= 0 if limit.sign > 0 else gap >= 0

    def close(self) -> None:
        self.model.del_component(self.block)

    @property
    def design(self) -> Array:
        return values_of(self.block.decision.values())

    def sizes(self, design: Array) -> Array:
        """What counts as a large change in each decision."""
        return np.asarray(np.maximum(np.abs(design), 0.02 * np.ptp(self.ranges, axis=0)))

    def set_design(self, design: Array) -> None:
        assign(self.block.decision.values(), design)
        for variable, setting in self._settings:
            variable.set_value(max(pyo.value(setting), -np.inf if variable.lb is None else variable.lb))

    def described(self, design: Array, digits: int) -> str:
        pairs = zip(self.decisions, design, strict=True)
        return ", ".join(f"{decision.input.name} = {value:.{digits}g}" for decision, value in pairs)

    def note_design(self, design: Array, misses: Sequence[Miss]) -> None:
        """Record a design and the limits that it misses, in case the time runs out."""
        names = [f"'{miss.name}'" for miss in misses]
        note_progress(
            f"The search had come to {self.described(design, 5)}, "
            f"which {f'misses {listed(names)}' if names else 'meets the limits'} but is not verified."
        )

    def start_from(self, states: Sequence[Array]) -> None:
        """Load each plant's state, and give a floor to each living population that has none."""
        for plant, x in zip(self.plants, states, strict=True):
            assign(plant.states, x)
        amounts = {group: states[-1][list(group.leaders)] for group in self.plants[0].groups}
        # A floor that followed a dwindling population down would be too low for IPOPT to rest on.
        self.floors = {
            group: np.minimum(self.floors.get(group, SURVIVING_SHARE * amount), amount)
            for group, amount in amounts.items()
            if amount.any()
        }

    def at_floor(self) -> list[Group]:
        x = values_of(self.plants[-1].states)
        return [
            group for group, floor in self.floors.items() if np.any(x[list(group.leaders)] < 1.05 * floor)
        ]

    def solve(
        self, tolerance: float, elastic: bool = False, warm: bool = False, is_optimal: bool = False
    ) -> Outcome:
        """IPOPT's optimum on a mesh that meets the tolerance there. With `elastic`, the least shortfall.

        A `warm` start is near an optimum, and one that `is_optimal` is the integrator's own.
        """
        if not any(plant.discrete for plant in self.plants):
            self._refit(tolerance)
            return self._run(elastic, _WARM if warm else _COLD)
        try:
            return self._solve_in_boxes(tolerance, elastic, is_optimal)
        finally:
            self._confine(self.ranges)

    def _solve_in_boxes(self, tolerance: float, elastic: bool, is_optimal: bool) -> Outcome:
        """A corner leaves its fine elements if the design moves far, so each mesh serves a small box."""
        low, high = self.ranges
        reach, failures, last, on_box = _FIRST_REACH, 0, np.inf, True
        for _ in range(16):
            if self._refit(tolerance) and not on_box:
                break
            before, states = self.design, [values_of(plant.states) for plant in self.plants]
            room = reach * self.sizes(before)
            self._confine(np.clip([before - room, before + room], low, high))
            outcome = self._run(elastic, _ON_MESH, finishing=is_optimal and not failures)
            if not outcome.converged:
                if (failures := failures + 1) > 2:
                    break
                self.set_design(before)
                for plant, x in zip(self.plants, states, strict=True):
                    assign(plant.states, x)
                reach, on_box = reach / 5, True
                continue
            # Along a flat direction the design drifts with the barrier, so the mesh may never hold.
            if abs(outcome.objective - last) <= tolerance * (1 if elastic else abs(last)) < np.inf:
                break
            last, moved = outcome.objective, self.design - before
            to_box = ((moved > 0.98 * room) & (before + room < high)) | (
                (moved < -0.98 * room) & (before - room > low)
            )
            if np.all(np.abs(moved) < 0.5 * _FIRST_REACH * self.sizes(before)) and not to_box.any():
                break  # The mesh was fitted to nearly this design.
            on_box = bool(to_box.any())
            reach = min(0.5, 3 * reach) if on_box else reach
        else:
            outcome.status = "Still_Moving_After_Many_Meshes" if on_box else outcome.status
        return outcome

    def _confine(self, box: Array) -> None:
        for variable, bounds in zip(self.block.decision.values(), box.T.tolist(), strict=True):
            variable.bounds = bounds

    def _refit(self, tolerance: float) -> bool:
        """Integrate each plant from its present state, and fit its meshes. True if none had to change."""
        held = True
        for plant in self.plants:
            x = values_of(plant.states)
            # Rates that are products of rounding noise would be scaled by 1e100 and more.
            plant.load(np.where(np.abs(x) < 1e-13 * plant.scale, 0.0, x), plant.values())
            held &= refit_meshes(plant, tolerance)
        return held

    def _run(self, elastic: bool, options: dict[str, Setting], finishing: bool = False) -> Outcome:
        block = self.block
        with self._freed(elastic):
            factors = concentration_factors(self.model) | self._own_factors(elastic)
            with self._bounds(factors):
                nlp = compiled(self.model)
                if finishing and (guess := estimated_multipliers(nlp, factors, block.decision.values())):
                    scales = automatic_scales(nlp, nlp.point(), factors)
                    with interruptible():
                        outcome = nlp.solve(nlp.point(), scales, _FINISH, multipliers=guess)
                else:
                    outcome = solve_scaled(nlp, factors, options)
        if np.all(np.isfinite(outcome.point)):
            assign(nlp.variables, outcome.point)
            for plant in self.plants:
                self._clear_absent(plant)
        if outcome.converged:
            self.note_design(self.design, misses_of(self.limits, NOTABLE_MISS))
        dual_of = dict(zip(map(id, nlp.constraints), outcome.duals, strict=True))
        self.prices = np.array([dual_of.get(id(limit), 0.0) for limit in self._limit_rows()])
        """The objective's derivative by each limit's bound."""
        self.bound_prices = outcome.bound_duals[[nlp.column_of[id(v)] for v in block.decision.values()]]
        return outcome

    def _own_factors(self, elastic: bool) -> dict[int, float]:
        """Start the excesses, and give the scaling factors of the block's own variables."""
        block = self.block
        for k, limit in enumerate(self.limits):
            block.excess[k, 1].value = max(limit.shortfall(), 0.0) if elastic else 0.0
        factors = {id(excess): 1.0 for excess in block.excess.values()}
        return factors | dict(zip(map(id, block.decision.values()), 1 / self.sizes(self.design), strict=True))

    def _limit_rows(self) -> list[ConstraintData]:
        return list(self.block.limit.values())

    def _clear_absent(self, plant: Plant) -> None:
        """A population that was absent at the start is exactly zero, unless the move brought it to life."""
        shares = values_of(plant.states) / plant.scale
        for group in (group for group in plant.groups if group not in self.floors):
            is_margin = self.margin is not None and plant is self.plants[-1]
            if is_margin or shares[list(group.leaders)].max() < 1e-6:
                assign([plant.states[k] for k in group.members], np.zeros(len(group.members)))

    def _lost_states(self, plant: Plant) -> list[tuple[VarData, ConstraintData]]:
        """The tanks' states of absent populations that no design supplies, each with its balance.

        They are no unknowns. Rates such as hydrolysis are 0/0 there, so rounding noise would get any
        curvature, and a balance is singular wherever its population could just return.
        """
        absent = [] if plant.discrete else absent_groups(plant, values_of(plant.states))
        if not absent:
            return []
        design, here = self.design, plant.values()
        self.set_design(self.ranges.mean(axis=0))
        elsewhere = plant.values()
        self.set_design(design)
        lost = {id(plant.states[k]) for g in plant.unsupplied(absent, [here, elsewhere]) for k in g.members}
        schedules = [unit.schedule(plant.time) for unit in plant.continuous]
        pairs = (pair for own in schedules for pair in zip(own.states, own.balances, strict=False))
        return [(state, balance) for state, balance in pairs if id(state) in lost]

    @contextmanager
    def _freed(self, elastic: bool) -> Iterator[None]:
        """The model as an optimisation, with the user's own objectives switched off."""
        block = self.block
        swaps = [
            pair for plant in self.plants for unit in plant.reactors for pair in unit.optimising_equations()
        ]
        objectives = [
            o
            for part in outer_blocks(self.model)
            for o in part.component_map(pyo.Objective, active=True).values()
        ]
        lost = [pair for plant in self.plants for pair in self._lost_states(plant)]
        off = [*objectives, *(dynamic for dynamic, _ in swaps), *(balance for _, balance in lost)]
        on = [block, block.shortfall if elastic else block.objective, *(steady for _, steady in swaps)]
        with ExitStack() as undo:
            for item in block.objective, block.shortfall:
                item.deactivate()
            for item in off:
                item.deactivate()
                undo.callback(item.activate)
            for item in on:
                item.activate()
                undo.callback(item.deactivate)
            for variable, _ in self._settings:
                variable.unfix()
                undo.callback(variable.fix)
            for variable, _ in lost:
                variable.fix(0)
                undo.callback(variable.unfix)
            for (k, side), excess in block.excess.items():
                excess.value, excess.fixed = 0.0, not elastic or (side < 0 and self.limits[k].sign != 0)
            yield

    @contextmanager
    def _bounds(self, factors: dict[int, float]) -> Iterator[None]:
        """Floors under the populations, and no bound on streams: one that is exactly zero has no interior."""
        changes: list[tuple[VarData, float | None]] = []
        for plant in self.plants:
            changes += _stream_bounds(plant, factors)
            for group, floor in self.floors.items():
                share = 1.0 if plant is self.plants[-1] else 0.5
                changes += zip(
                    (plant.states[k] for k in group.leaders), (share * floor).tolist(), strict=True
                )
        # A decision's own bounds hold its variables, and a second bound there would split the shadow price.
        alone = {id(d.input.variables[0]) for d in self.decisions if len(d.input.variables) == 1}
        changes += [(variable, None) for variable, _ in self._settings if id(variable) in alone]
        before = []
        try:
            for variable, lower in changes:
                domain, variable.domain = variable.domain, pyo.Reals
                before.append((variable, domain, variable.lower))  # Now its own bound, without the domain's.
                variable.lower = lower
            yield
        finally:
            for variable, domain, lower in reversed(before):
                variable.domain, variable.lower = domain, lower


def _stream_bounds(plant: Plant, factors: dict[int, float]) -> list[tuple[VarData, float | None]]:
    layouts = {id(reactor.layout.sample.params): reactor.layout for reactor in plant.reactors}
    reacting = {id(variable) for unit in plant.reactors for variable in unit.reacting_streams(plant.time)}
    return [
        (variable, -1e-5 / factors[id(variable)] if id(variable) in reacting else None)
        for state in outer_blocks(plant.block)
        if isinstance(state, StateBlockData) and id(state.params) in layouts
        for variable in layouts[id(state.params)].variables(state)
        if not variable.fixed and floored_bounds(variable)[0] == 0
    ]
