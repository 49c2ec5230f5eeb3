"""A flowsheet seen as a dynamical system, generated from its Pyomo equations.

The state is the content of each continuous tank, and of each SBR as its cycle starts. Everything
else follows from the state by the flowsheet's algebraic equations. With an SBR the system is a map
from one cycle to the next, and what an SBR sends to any tank arrives one cycle later.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import compress

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sbr_idaes.dynamics.blocks import outer_blocks
from sbr_idaes.dynamics.cycle_equations import RATE_FLOOR, ammonium_leeway
from sbr_idaes.dynamics.protocol import DynamicUnit, Handover
from sbr_idaes.dynamics.segments import CycleModel, SegmentModel
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.colouring import Colouring
from sbr_idaes.numerics.equilibria import Equilibrium, Group, Mask, mask_without
from sbr_idaes.numerics.explicit import Explicit
from sbr_idaes.numerics.integration import TOLERANCE, Ode, call
from sbr_idaes.numerics.model_checks import check_components
from sbr_idaes.numerics.nlp import cached_on
from sbr_idaes.numerics.templates import Array, Term, assign, values_of
from sbr_idaes.numerics.variational import with_derivatives

_ROUGH = 1e-6


def plant_of(block: BlockData) -> "Plant":
    """The block's dynamical system, reused while its structure is unchanged."""
    return cached_on(block, "plant", Plant)


class Plant:
    """Implements `numerics.equilibria.System`. `p` holds the values of `parameters`.

    In a dynamic flowsheet, `equations` are those of one point in time, the first.
    """

    def __init__(self, block: BlockData, equations: Sequence[ConstraintData] | None = None) -> None:
        self.block = block
        parts = list(outer_blocks(block))
        self.units = [part for part in parts if isinstance(part, DynamicUnit)]
        self.reactors = [unit for unit in self.units if unit.is_mixed]
        self.networks = [part for part in parts if hasattr(type(part), "check_flows")]
        if not self.units:
            raise InputError(f"{block.name} holds no reactor of this package.")
        try:
            check_components(block)
        except ValueError as error:
            raise InputError(str(error)) from None
        self.time = self.units[0].flowsheet().time.first()
        self.cycles = [CycleModel(reactor) for reactor in self.reactors if reactor.is_cyclic]
        self.tanks = [reactor for reactor in self.reactors if not reactor.is_cyclic]
        """The reactors whose one segment is endless."""
        self.discrete = bool(self.cycles)
        self.continuous = self.tanks + [unit for unit in self.units if not unit.is_mixed]
        self._controls = [network.control for network in self.networks if network.control is not None]
        """Each has one state, a pure number, which follows those of the continuous units."""
        self._schedules = [unit.schedule(self.time) for unit in self.continuous]
        self._schedules += [control.schedule() for control in self._controls]
        self.equations = self._algebraic(equations)
        self._expressions = [equation.expr for equation in self.equations]
        self._solve_algebra()
        self.scale = self._measure_scale()
        self._build_dynamics()
        self.groups, self.blocks = self._find_structure()
        self.last_state: Equilibrium | None = None
        """What the plant last settled to, which is a short cut to the next answer."""
        self.unsearched: list[str] = []
        """The populations for which the search behind that state stalled, or was too large to make."""

    def _algebraic(self, given: Sequence[ConstraintData] | None = None) -> list[ConstraintData]:
        schedules = [*self._schedules, *(cycle.schedule for cycle in self.cycles)]
        balances = {id(row) for schedule in schedules for row in schedule.balances}
        everything = given or [
            item
            for part in outer_blocks(self.block)
            for component in part.component_map(pyo.Constraint, active=True).values()
            for item in component.values()
        ]
        return [e for e in everything if e.active and e.equality and id(e) not in balances]

    def describes(self, block: BlockData) -> bool:
        """Whether the structure is the same, and the feed still within tenfold of its size."""
        now = self._algebraic()
        return (
            [id(equation.expr) for equation in now] == [id(expression) for expression in self._expressions]
            and self.algebra.is_current()
            and bool(np.all(np.abs(np.log10(self._measure_scale() / self.scale)) < 1))
        )

    def _solve_algebra(self) -> None:
        t = self.time
        self.sites = [(unit, j) for unit in self.continuous for j in unit.state_components()]
        """The reactor and the component of each state. One that is no concentration has the empty name."""
        self.sites += [(control.network, "") for control in self._controls]
        self._tank_count = len(self.sites)
        self.states = [v for schedule in self._schedules for v in schedule.states]
        self.states += [v for cycle in self.cycles for v in cycle.unit.states(t)]
        self.sites += [(cycle.unit, j) for cycle in self.cycles for j in cycle.unit.layout.components]
        self.handovers: dict[int, Handover] = {}
        """By their places in the state."""
        for cycle in self.cycles:
            for handover in cycle.schedule.handovers:
                self.handovers[len(self.states)] = handover
                self.states.append(handover.variable)
                self.sites.append((cycle.unit, handover.component))
        outputs = [variable for cycle in self.cycles for variable in cycle.outputs]
        if held := [variable for variable in self.states + outputs if variable.fixed]:
            raise InputError(f"{held[0].name} is fixed, but the reactor's dynamics determine it. Unfix it.")
        known = {id(variable) for variable in self.states + outputs}
        self.tank_slopes = [slope for schedule in self._schedules for slope in schedule.segments[0].slopes]
        floored = self.states[: self._tank_count]
        laws = [law for schedule in self._schedules for law in schedule.rate_laws]
        dipping = [tank for tank in self.tanks if self.networks and tank.biology.ammonium]
        leeways = {id(tank.conc[t, tank.biology.ammonium]): ca.SX.sym("leeway") for tank in dipping}
        self.algebra = algebra = Explicit(
            self.equations, lambda v: id(v) in known, floored, laws, False, leeways
        )
        self._leeways: dict[int, ca.SX] = {}
        for tank, symbol in zip(dipping, leeways.values(), strict=True):
            made = algebra.of(tank.made(t, j) for j in tank.layout.components)
            made = ca.substitute(made, ca.vertcat(algebra.floor, symbol), ca.SX([RATE_FLOOR, 1]))
            self._leeways[id(tank)] = ammonium_leeway(tank, made, algebra.of(tank.states(t)))
        if dipping:
            algebra.replace(
                ca.vcat(list(leeways.values())), ca.vcat([ca.sum1(w) for w in self._leeways.values()])
            )

        def of(expressions: Iterable[Term]) -> ca.SX:
            return ca.substitute(algebra.of(expressions), algebra.floor, ca.SX(RATE_FLOOR))

        slopes = of(self.tank_slopes)
        arguments = [ca.vertcat(of(cycle.planned_inputs()), RATE_FLOOR) for cycle in self.cycles]
        cycle_time = of(sum(s.duration for s in cycle.schedule.segments) for cycle in self.cycles[:1])
        feeds = of(r.inflow(t, j) for r in self.units for j in r.layout.components)
        retention = of(tank.volume / tank.inlet_state[t].flow_vol for tank in self.continuous)
        handed = of(handover.next for handover in self.handovers.values())

        ports = [v for cycle in self.cycles for v in cycle.unit.outlet_concentrations(t)]
        carried = ca.which_depends(of(ports), algebra.of(outputs), 1, False) if outputs else []
        self.in_ports = {id(variable) for variable, used in zip(outputs, carried, strict=True) if used}
        """The ids of the cycles' outputs that their outlets carry."""

        needed = ca.vertcat(slopes, *arguments)
        feeds_back = ca.which_depends(needed, algebra.of(outputs), 1, False) if outputs else []
        for variable in (v for v, back in zip(outputs, feeds_back, strict=True) if back):
            self.states.append(variable)
            unit, index = variable.parent_block(), variable.index()
            self.sites.append((unit, index[1] if isinstance(index, tuple) else unit.biology.oxygen))
        self.outputs = [variable for variable, back in zip(outputs, feeds_back, strict=True) if not back]
        self.parameters = list(algebra.parameters)
        self._x, self._p, others = (
            algebra.of(self.states),
            algebra.of(self.parameters),
            algebra.of(self.outputs),
        )
        results = [slopes, feeds, retention, of(algebra.unknowns), handed, cycle_time, *arguments]
        self._slopes, feeds, retention, rest, handed, *arguments = self._with_trace_of_solids(results)
        self._arguments = ca.Function("arguments", [self._x, self._p], arguments)
        self._sizes = ca.Function("sizes", [self._x, others, self._p], [feeds, retention])
        self._rest = ca.Function("rest", [self._x, others, self._p], [rest])
        is_read = ca.which_depends(handed, others, 1, False) if self.handovers else []
        self.read_by_handovers = list(compress(self.outputs, is_read))
        self._handed = ca.Function("handed", [self._x, algebra.of(self.read_by_handovers), self._p], [handed])

    def _with_trace_of_solids(self, results: list[ca.SX]) -> list[ca.SX]:
        """A thickener in a loop divides by its inlet's solids, so an SBR sends on a trace of dead ones."""
        first = self._tank_count + sum(len(cycle.states) for cycle in self.cycles) + len(self.handovers)
        dead = [
            k
            for k, (unit, j) in enumerate(self.sites[first:], first)
            if j in unit.layout.particulate
            and not any(j == name or j in parts for name, parts in unit.biology.populations.items())
        ]
        if not dead:
            return results
        return list(ca.substitute(results, [self._x[dead]], [ca.fmax(self._x[dead], -RATE_FLOOR)]))

    def values(self) -> Array:
        """`p`, as the model has it now."""
        return values_of(self.parameters)

    def _feeds(self, p: Array) -> tuple[dict[str, float], Array]:
        """The highest inlet concentration of each component, and each tank's retention time."""
        trace = np.full(len(self.states), 1e-12)
        feeds, retention = call(self._sizes, trace, np.full(len(self.outputs), 1e-12), p)
        highest: dict[str, float] = {}
        names = (j for unit in self.units for j in unit.layout.components)
        for j, amount in zip(names, feeds.ravel(), strict=True):
            highest[j] = max(highest.get(j, 0.0), amount if np.isfinite(amount) else 0.0)
        return highest, retention.ravel()

    def _measure_scale(self) -> Array:
        feed = self._feeds(self.values())[0]
        least = 1e-2 * max(feed.values()) if max(feed.values()) > 1e-10 else 1e-3
        return self._filled(lambda _, j: max(feed[j], least), lambda handover: handover.size)

    @property
    def concentration_scale(self) -> Array:
        """The entries of `scale` that are concentrations."""
        return np.asarray(self.scale[[bool(j) for _, j in self.sites]])

    def state_from(self, density: Callable[[DynamicUnit, str], float]) -> Array:
        """The state in which each reactor is mixed, with the given density of each component."""
        return self._filled(density, lambda handover: handover.first)

    def _filled(
        self, density: Callable[[DynamicUnit, str], float], other: Callable[[Handover], float]
    ) -> Array:
        """A unit that has no content of its own is filled as the last reactor is."""
        x: list[float] = []
        for unit in self.continuous:
            like = unit if unit.is_mixed or not self.reactors else self.reactors[-1]
            x += unit.filled_with([density(like, j) for j in unit.layout.components])
        x += [control.usual_share for control in self._controls]
        for k, (unit, j) in enumerate(self.sites[len(x) :], len(x)):
            x.append(density(unit, j) if j else other(self.handovers[k]))
        return np.array(x, float)

    def feed_strength(self, p: Array) -> float:
        """The sum of all inlet concentrations."""
        return sum(self._feeds(p)[0].values())

    def fed(self, p: Array) -> Mask:
        """Which states are of a component that some inlet brings."""
        feed = self._feeds(p)[0]
        return np.array([feed.get(j, 0.0) for _, j in self.sites]) > 1e-6 * self.scale

    def leeway(self, tank: DynamicUnit) -> Array:
        """How far below zero a tank's rate laws follow each component, at the model's present values."""
        found = self._leeways.get(id(tank), ca.SX.zeros(len(tank.layout.components)))
        return call(ca.Function("leeway", [self._x, self._p], [found]), self.scale, self.values())[0].ravel()

    def indices_of(self, reactor: DynamicUnit) -> list[int]:
        """Where a reactor's own content lies in the state."""
        return [k for k, site in enumerate(self.sites) if site[0] is reactor][
            : len(reactor.layout.components)
        ]

    def _build_dynamics(self) -> None:
        for cycle in self.cycles:
            cycle.prepare(self.scale[self.indices_of(cycle.unit)])
        self._segments = [segment for cycle in self.cycles for segment in cycle.segments]
        retention = self._feeds(self.values())[1].sum()
        self.time_unit = float(retention) if 0 < retention < np.inf else 3600.0
        """Seconds. A flow's residual and eigenvalues are per this time."""
        if self.continuous:
            count, tau, span = self._tank_count, ca.SX.sym("tau"), ca.SX.sym("span")
            change = ca.SX.sym("change", len(self.parameters))
            free = ca.SX.sym("free", count)
            moved = ca.vertcat(free * self._x[:count], self._p + tau * change)
            slopes = span * free * ca.substitute(self._slopes, ca.vertcat(self._x[:count], self._p), moved)
            given = ca.vertcat(self._x[count:, 0], self._p, change, span, free)
            self._tank_ode = Ode(self._x[:count], tau, given, slopes, ca.SX(0, 1), self.scale[:count])
        self._functions: dict[Hashable, ca.Function] = {}
        self.tolerance = TOLERANCE
        """The integrator's, for cycles. Searches may loosen it while they are far from an answer."""

    def _map(self, x: ca.MX, p: ca.MX, variables: Sequence[VarData | SegmentModel]) -> ca.MX:
        """Some states or outputs, one cycle on."""
        cycle_time, *arguments = self._arguments.call([x, p])
        wanted, found = {id(variable) for variable in variables}, {}
        hands_over = any(id(handover.variable) in wanted for handover in self.handovers.values())
        wanted.update(map(id, self.read_by_handovers if hands_over else ()))
        known = dict(zip(map(id, self.states), ca.vertsplit(x), strict=True))
        for cycle, own in zip(self.cycles, arguments, strict=True):
            found.update(cycle.run(known, own, wanted, self.tolerance))
        if hands_over:
            handed = self._handed(x, ca.vcat([found[id(output)] for output in self.read_by_handovers]), p)
            found.update((id(self.states[k]), handed[n]) for n, k in enumerate(self.handovers))
        if count := self._tank_count:
            given = ca.vertcat(x[count:, 0], p, ca.MX.zeros(p.shape), cycle_time, np.ones(count))
            ends = ca.vertsplit(self._tank_ode.end(x[:count], given, tolerance=self.tolerance)[0])
            found.update(zip(map(id, self.states), ends, strict=False))
        return ca.vertcat(*(found[id(variable)] for variable in variables))

    def _function(self, kind: str, along_x: int = 0, along_p: bool = False) -> ca.Function:
        """The residual, the cycle's outputs, or the residual with its derivatives in some directions."""
        key = (kind, along_x, along_p, self.discrete and self.tolerance)
        if key not in self._functions:
            symbol = ca.MX.sym if self.discrete else ca.SX.sym
            x, p = (
                (symbol("x", len(self.states)), symbol("p", len(self.parameters)))
                if self.discrete
                else (self._x, self._p)
            )
            if kind == "outputs":
                found, count = self._map(x, p, self.outputs + self._segments), len(self.outputs)
                inputs, results = [x, p], [found[:count, 0], found[count:, 0]]
            else:
                residual = (
                    self._map(x, p, self.states) - x if self.discrete else self.time_unit * self._slopes
                )
                inputs, results = [x, p], [residual]
                if along_x:
                    moving = ca.vertcat(x, p) if along_p else x
                    inputs.append(symbol("directions", moving.numel(), along_x))
                    results = (
                        with_derivatives(residual, moving, inputs[-1], self.tolerance)
                        if self.discrete
                        else [residual, ca.jtimes(residual, moving, inputs[-1])]
                    )
            self._functions[key] = ca.Function(kind, inputs, results)
        return self._functions[key]

    def residual(self, x: Array, p: Array) -> Array:
        return call(self._function("residual"), x, p)[0].ravel()

    def linearise(
        self, x: Array, p: Array, along_x: Array, along_p: Array | None = None
    ) -> tuple[Array, Array]:
        """While integration is rough, the effect of concentrations that are handed over is left out.

        Each would cost a direction of its own, and they only say how the content is spread.
        """
        spread = [k for k, handover in self.handovers.items() if handover.component]
        if not spread or self.tolerance < _ROUGH or along_p is not None:
            return self._linearise(x, p, along_x, along_p)
        moved = along_x.copy()
        moved[spread] = 0.0
        residual, derivatives = self._linearise(x, p, moved, None)
        return residual, derivatives + moved - along_x

    def _linearise(self, x: Array, p: Array, along_x: Array, along_p: Array | None) -> tuple[Array, Array]:
        directions = along_x if along_p is None else np.vstack([along_x, along_p])
        # Each direction costs a pass through every cycle, so many reactors would cost their number squared.
        touches = self._depends @ (along_x != 0) > 0
        colouring = Colouring.of(touches if along_p is None else touches | along_p.any(axis=0))
        merged = colouring.merged(directions)
        function = self._function("linearised", merged.shape[1], along_p is not None)
        residual, derivatives = call(function, x, p, merged)
        return residual.ravel(), colouring.separated(derivatives)

    def advance(self, x: Array, p: Array, span: float) -> Array:
        if not self.discrete:
            return self.flow(x, p, p, span * self.time_unit)
        for _ in range(max(1, round(span))):
            x = x + self.residual(x, p)
        return x

    def flow(self, x: Array, p: Array, p_end: Array, seconds: float, grid: Array | None = None) -> Array:
        """A continuous plant's state after some time, while its parameters move linearly to `p_end`.

        With `grid`, the states at those shares of the time.
        """
        free = mask_without(
            self, self.unsupplied([g for g in self.groups if not x[g.members].any()], [p, p_end])
        )
        given = np.concatenate([p, p_end - p, [seconds], free])
        if grid is not None:
            return np.asarray(self._tank_ode.path(x, given, grid) * free)
        if "flow" not in self._functions:
            start, fixed = ca.MX.sym("x", len(x)), ca.MX.sym("p", len(given))
            self._functions["flow"] = ca.Function(
                "flow", [start, fixed], [self._tank_ode.end(start, fixed)[0]]
            )
        return np.asarray(call(self._functions["flow"], x, given)[0].ravel() * free)

    def unsupplied(self, absent: list[Group], ps: Sequence[Array] | Array) -> list[Group]:
        """Those of the absent populations that nothing can supply, under any of some parameters.

        They are held at zero, since the integrator's rounding noise would seed them, and they would grow.
        """
        noise = 1e-13 if self.discrete else 0.0
        while absent:
            changes = [self.residual(self.scale * mask_without(self, absent), p) for p in ps]
            kept = [
                g
                for g in absent
                if not any(np.any(np.abs(change / self.scale)[g.members] > noise) for change in changes)
            ]
            if len(kept) == len(absent):
                break
            absent = kept
        return absent

    def load(self, x: Array, p: Array, integrate: bool = True) -> None:
        """Give the model the state x and all that follows from it, apart from the SBRs' profiles."""
        outputs = np.zeros(len(self.outputs))
        if integrate and self.outputs:
            outputs, made = (found.ravel() for found in call(self._function("outputs"), x, p))
            for segment in self._segments:
                segment.integrated_production, made = np.split(made, [len(segment.segment.start)])
        assign(self.states + self.outputs, np.append(x, outputs))
        assign(self.algebra.unknowns, self.unknowns_at(x, outputs, p))

    def observe(self, expressions: Sequence[Term], x: Array, p: Array, outputs: Array | None = None) -> Array:
        """Pyomo expressions outside the profiles, at each row of states, parameters and cycles' outputs.

        Outputs that are needed and not given are those of a cycle that starts from the state.
        """
        return self.observer(expressions)(x, p, outputs)

    def observer(self, expressions: Sequence[Term]) -> Callable[[Array, Array, Array | None], Array]:
        """`observe` for some expressions, to be called many times."""
        algebra = self.algebra
        found = algebra.of(expressions)
        newly_met = algebra.parameters[len(self.parameters) :]
        constants = ca.vertcat(algebra.floor, algebra.of(newly_met))
        found = ca.substitute(found, constants, ca.SX(np.append(RATE_FLOOR, values_of(newly_met))))
        others = algebra.of(self.outputs)
        needs_cycle = bool(self.outputs and found.numel() and ca.depends_on(found, others))
        observed = ca.Function("observed", [self._x, others, self._p], [found])

        def observe(x: Array, p: Array, outputs: Array | None) -> Array:
            if outputs is None and needs_cycle:
                outputs = np.array(
                    [call(self._function("outputs"), *row)[0].ravel() for row in zip(x, p, strict=True)]
                )
            outputs = np.zeros((len(x), len(self.outputs))) if outputs is None else outputs
            return call(observed.map(len(x)), x.T, outputs.T, p.T)[0].T

        return observe

    @property
    def period(self) -> float:
        """The seconds after which the plant's steady state repeats. Zero if it rests."""
        return float(sum(self.cycles[0].durations())) if self.cycles else 0.0

    def direction(self, variables: Sequence[VarData], rates: Array) -> Array:
        """The change in `p` when some fixed variables change at the given rates."""
        rate_of = dict(zip(map(id, variables), rates, strict=True))
        return np.array([rate_of.get(id(item), 0.0) for item in self.parameters])

    @property
    def unknowns(self) -> list[VarData]:
        return self.algebra.unknowns

    def unknowns_at(self, x: Array, outputs: Array, p: Array) -> Array:
        return call(self._rest, x, outputs, p)[0].ravel()

    def _find_structure(self) -> tuple[list[Group], list[Mask]]:
        """The populations, one for each set of tanks that share sludge, and the independent parts."""
        pattern = self._function("residual").jac_sparsity(0, 0)
        depends = sparse.csr_array((np.ones(pattern.nnz()), pattern.get_triplet()), shape=pattern.shape)
        self._depends = depends
        own = {k for reactor in self.reactors for k in self.indices_of(reactor)}
        groups = []
        populations = {name: parts for r in self.reactors for name, parts in r.biology.populations.items()}
        for name, parts in populations.items():
            places = np.array([k for k, (_, j) in enumerate(self.sites) if j == name])
            count, loop_of = connected_components(depends[places][:, places], connection="strong")
            for loop in sorted((places[loop_of == n].tolist() for n in range(count)), key=min):
                if own.intersection(loop):
                    hosts = [self.sites[k][0] for k in loop]
                    followers = [
                        k for k, (r, j) in enumerate(self.sites) if j in parts and any(r is h for h in hosts)
                    ]
                    shares = tuple(parts[self.sites[k][1]] for k in followers)
                    groups.append(Group(name, tuple(loop), tuple(followers), shares))
        count, part_of = connected_components(depends, connection="weak")
        return groups, [part_of == n for n in range(count)]
