"""A plant's laws of motion in time: one for each combination of its units' segments, and the jumps between.

The course's state is the plant's, then the cycles' tracked variables and inner states, then a tally for each
result of a cycle that is watched or needed later. An outlet of a cyclic unit carries the means of its last
completed cycle.
"""

from collections.abc import Iterable, Sequence
from functools import cache

import casadi as ca
import numpy as np

from sbr_idaes.dynamics.cycle_equations import RATE_FLOOR
from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.numerics.events import Event
from sbr_idaes.numerics.integration import TOLERANCE, call
from sbr_idaes.numerics.piecewise import Law, Piece, Symbols
from sbr_idaes.numerics.templates import Array, Term, values_of

Active = tuple[int | None, ...]
"""The segment that each cyclic unit is in, or None for one that waits."""

_GLIMPSE = 1e-12
"""The mean over a segment that takes no time is the value at its start."""


class Motion:
    """The plant's parameters are p + `directions` @ unknowns, where p is among a law's constants.

    Unless it `is_forced`, the inputs are constant and nothing needs to be tracked. The fixed variables
    `outside` stay as symbols, for a larger motion to set.
    """

    def __init__(
        self,
        plant: Plant,
        watched: Sequence[Term],
        is_forced: bool,
        directions: Array | None = None,
        scale: Array | None = None,
        tolerance: float = TOLERANCE,
        kept_grids: int = 4,
        outside: Sequence[Term] = (),
    ) -> None:
        self.plant, self.is_forced, count = plant, is_forced, len(plant.parameters)
        self.tracks, self.outside = plant.cycles, ca.SX.sym("outside", len(outside))
        self._outside = plant.algebra.of(outside)
        self.directions = np.zeros((count, 0)) if directions is None else directions
        tau, unknowns = ca.SX.sym("tau"), ca.SX.sym("unknowns", self.directions.shape[1])
        p, change, self.seconds = ca.SX.sym("p", count), ca.SX.sym("change", count), ca.SX.sym("seconds")
        self.stretches, self._floor = ca.SX.sym("stretch", 2, len(plant.cycles)), ca.SX.sym("floor")
        self._free = ca.SX.sym("free", len(plant.states))
        constants = ca.vertcat(p, change, self.seconds, ca.vec(self.stretches), self._free, self._floor)
        self.p, self._moved = p, p + tau * change + ca.mtimes(ca.sparsify(ca.DM(self.directions)), unknowns)

        self._x, seen = self.of(plant.states), self.of(watched)
        place_of = {id(variable): k for k, variable in enumerate(plant.states)}
        outputs = [variable for cycle in plant.cycles for variable in cycle.outputs]
        is_seen = ca.which_depends(seen, self.of(outputs), 1, False) if outputs else []
        timed = [used for cycle in plant.cycles for used in cycle.timed]
        self.has_conditions = bool(timed)
        needed = {*place_of, *map(id, [*timed, *plant.read_by_handovers])}
        self.tallied = [v for v, used in zip(outputs, is_seen, strict=True) if used or id(v) in needed]
        self.watches_cycles = any(
            used and id(v) not in place_of for v, used in zip(outputs, is_seen, strict=True)
        )
        tallies = [ca.SX.sym("tally") if id(v) in place_of else self.of([v]) for v in self.tallied]
        self._tracked = [c.equations.tracked if is_forced else ca.SX(0, 1) for c in plant.cycles]
        own = [*self._tracked, *(cycle.equations.inner for cycle in plant.cycles)]
        y = ca.vertcat(self._x, *own, *tallies)
        first_tally = y.numel() - len(tallies)
        self.tally_of = {id(variable): first_tally + n for n, variable in enumerate(self.tallied)}
        self._received = [(place_of[key], k) for key, k in self.tally_of.items() if key in place_of]
        edges = np.cumsum([len(plant.states), *(part.numel() for part in own)]).tolist()
        places = [list(range(*ends)) for ends in zip(edges[:-1], edges[1:], strict=True)]
        self.tracked_at, self.inner_at = places[: len(plant.cycles)], places[len(plant.cycles) :]

        scale = plant.scale if scale is None else scale
        sizes = [_tally_size(plant, scale, variable) for variable in self.tallied]
        scale = np.concatenate([scale, np.ones(first_tally - len(scale)), sizes])
        for cycle, inner in zip(plant.cycles, self.inner_at, strict=True):
            content = plant.indices_of(cycle.unit)
            scale[content + inner] = cycle.equations.with_inner(scale[content], 1.0)
        self.symbols = Symbols(y, tau, unknowns, constants, scale, tolerance, kept_grids)
        self.watched = ca.densify(ca.substitute(seen, tau, ca.SX(0)))
        self._watching = ca.Function("watched", [y, unknowns, constants], [self.watched])
        self.flowing, self.beginning = cache(self._flowing), cache(self._beginning)
        self.entering, self.restarting = cache(self._entering), cache(self._restarting)
        self.leaving, self.handing_over = cache(self._leaving), cache(self._handing_over)
        self._stopping = cache(self._new_stopping)

    def of(self, expressions: Iterable[Term]) -> ca.SX:
        algebra, count = self.plant.algebra, len(self.plant.parameters)
        found = ca.substitute(algebra.of(expressions), self._outside, self.outside)
        newly_met = algebra.parameters[count:]
        symbols = ca.vertcat(algebra.of(self.plant.parameters), algebra.of(newly_met), algebra.floor)
        return ca.substitute(
            found, symbols, ca.vertcat(self._moved, ca.DM(values_of(newly_met)), self._floor)
        )

    def constants(
        self,
        p: Array,
        p_end: Array | None = None,
        seconds: float = 0.0,
        stretches: Sequence[tuple[float, float]] = (),
        free: Array | None = None,
    ) -> Array:
        """`stretches` are where each cycle's τ begins, and how far it goes. States not `free` stay zero."""
        along = np.ravel(stretches) if stretches else np.zeros(self.stretches.numel())
        free = np.ones(self._free.numel()) if free is None else free
        return np.concatenate(
            [p, 0 * p if p_end is None else p_end - p, [seconds], along, free, [RATE_FLOOR]]
        )

    def parameters_in(self, constants: Array, tau: float = 0.0) -> Array:
        count = len(self.plant.parameters)
        return np.asarray(constants[:count] + tau * constants[count : 2 * count])

    def state_from(self, x: Array) -> Array:
        """The course's state for the plant's. `beginning` then sets what is tracked."""
        return np.append(x, np.zeros(len(self.symbols.scale) - len(x)))

    def watch(self, states: Array, unknowns: Array, constants: Array) -> Array:
        """The watched expressions at each row of states and constants."""
        return call(self._watching.map(len(states)), states.T, unknowns, constants.T)[0].T

    def of_cycle(self, u: int, k: int, expressions: list[ca.SX]) -> list[ca.SX]:
        """Expressions of segment k of cycle u, in the course's symbols."""
        cycle, (begin, length) = self.plant.cycles[u], self.stretches[:, u].elements()
        own = cycle.equations
        expressions = own.explicit(expressions if self.is_forced else own.periodic(k, expressions))
        content = self._x[self.plant.indices_of(cycle.unit)]
        values = [content, begin + length * self.symbols.tau, self.of(own.inputs), self._floor]
        return list(ca.substitute(expressions, [own.content, own.tau, own.given, own.floor], values))

    def _flowing(self, active: Active) -> Law:
        plant, slopes = self.plant, ca.SX.zeros(self.symbols.x.shape)
        slopes[: len(plant.tank_slopes), 0] = self.seconds * self.of(plant.tank_slopes)
        for u, k in ((u, k) for u, k in enumerate(active) if k is not None):
            cycle, length = plant.cycles[u], self.stretches[1, u]
            terms = cycle.equations.terms[k]
            states, tracked, means = self.of_cycle(
                u, k, [terms.slopes, terms.tracked_slopes, terms.integrands]
            )
            slopes[(plant.indices_of(cycle.unit) + self.inner_at[u])[: states.numel()], 0] = length * states
            if self.tracked_at[u]:
                slopes[self.tracked_at[u], 0] = length * tracked
            for n, (mean, _) in enumerate(cycle.schedule.segments[k].means):
                if id(mean) in self.tally_of:
                    slopes[self.tally_of[id(mean)]] = length * means[n]
        count = len(plant.states)
        free = ca.vertcat(self._free, ca.SX.ones(slopes.numel() - count))
        self._as_mixed(free)
        return Law(self.symbols, free * ca.substitute(slopes, self.symbols.x, free * self.symbols.x))

    def _as_mixed(self, y: ca.SX) -> None:
        """Give the inner states in y the values of their components."""
        for cycle, inner in zip(self.plant.cycles, self.inner_at, strict=True):
            content = self.plant.indices_of(cycle.unit)
            hosts = cycle.equations.with_inner(np.array(content, float), -1.0)[len(content) :].astype(int)
            for place, host in zip(inner, hosts.tolist(), strict=True):
                y[place] = y[host] if host >= 0 else 1

    def share_before_condition(self, piece: Piece, u: int, k: int, y: Array, unknowns: Array) -> float:
        """How much of a flowing piece passes from the state y, before segment k of cycle u is ended."""
        return float(call(self._stopping(piece.law, u, k), y, piece.arguments(unknowns))[0][0, 0])

    def _new_stopping(self, law: Law, u: int, k: int) -> ca.Function:
        return stopping(law, self.gap(u, k))

    def gap(self, u: int, k: int) -> ca.SX:
        return self.of_cycle(u, k, [self.plant.cycles[u].equations.terms[k].gap[0]])[0]

    def _mapped(self, u: int, k: int, mapping: ca.SX) -> ca.SX:
        """The course's state after a map of a cycle's content and tracked variables."""
        y = ca.SX(self.symbols.x)
        if self.is_forced:
            own = self.plant.indices_of(self.plant.cycles[u].unit) + self.tracked_at[u]
            y[own, 0] = self.of_cycle(u, k, [mapping])[0]
        return y

    def _entering(self, u: int, k: int) -> Law:
        cycle = self.plant.cycles[u]
        y, segment = self._mapped(u, k, cycle.equations.terms[k].entry), cycle.schedule.segments[k]
        news = [*zip(segment.start, self.plant.indices_of(cycle.unit), strict=True)]
        for variable, place in [*news, *((mean, None) for mean, _ in segment.means)]:
            if id(variable) in self.tally_of:
                y[self.tally_of[id(variable)]] = 0 if place is None else y[place]
        if segment.until:
            y[self.tally_of[id(segment.until.used)]] = self._longest(u, k)
        if segment.inner:
            content, inner = y[self.plant.indices_of(cycle.unit), 0], self.inner_at[u]
            y[inner, 0] = cycle.segments[k].entering(content, y[inner, 0])[-len(inner) :]
        return Law(self.symbols, y, is_jump=True)

    def _longest(self, u: int, k: int) -> ca.SX:
        return self.of_cycle(u, k, [self.plant.cycles[u].equations.terms[k].gap[1]])[0]

    def _leaving(self, u: int, k: int, is_early: bool) -> Law:
        """A segment's results. One that its condition ends `is_early`, and has made only some progress."""
        y, cycle = ca.SX(self.symbols.x), self.plant.cycles[u]
        segment, terms, progress = cycle.schedule.segments[k], cycle.equations.terms[k], self.stretches[0, u]
        for variable, place in zip(
            segment.inner.end if segment.inner else (), self.inner_at[u], strict=False
        ):
            if id(variable) in self.tally_of:
                y[self.tally_of[id(variable)]] = y[place]
        if is_early and segment.until:
            (integrands,) = self.of_cycle(u, k, [terms.integrands])
            y[self.tally_of[id(segment.until.used)]] *= progress
            for n, (mean, _) in enumerate(segment.means):
                if (tally := self.tally_of.get(id(mean))) is not None:
                    y[tally] = (y[tally] + _GLIMPSE * integrands[n]) / (progress + _GLIMPSE)
        return Law(self.symbols, y, is_jump=True)

    def _restarting(self, u: int) -> Law:
        return Law(self.symbols, self._mapped(u, 0, self.plant.cycles[u].equations.restart), is_jump=True)

    def _handing_over(self, u: int) -> Law:
        """The next cycle gets its handovers, and other units the means of the one that has just ended."""
        y = ca.SX(self.symbols.x)
        for place, handover in self.plant.handovers.items():
            if self.plant.sites[place][0] is self.plant.cycles[u].unit:
                y[place] = self.of([handover.next])
        for place, tally in self._received:
            if self.plant.sites[place][0] is self.plant.cycles[u].unit:
                y[place] = y[tally]
        return Law(self.symbols, y, is_jump=True)

    def _beginning(self, active: tuple[int, ...]) -> Law:
        """The tracked variables as they would be, had the inputs always been the present ones."""
        y = ca.SX(self.symbols.x)
        for u, k in enumerate(active) if self.is_forced else ():
            y[self.tracked_at[u], 0] = self.of_cycle(
                u, k, [self.plant.cycles[u].equations.terms[k].closed_forms]
            )[0]
        self._as_mixed(y)
        for u, k in enumerate(active):
            # A course that begins within a cycle finds that no condition has yet left time over.
            for n, segment in enumerate(self.plant.cycles[u].schedule.segments):
                if segment.until:
                    longest = ca.substitute(self._longest(u, n), self.symbols.x, y)
                    y[self.tally_of[id(segment.until.used)]] = longest
            inner = self.plant.cycles[u].schedule.segments[k].inner
            if k == 0 and inner and inner.before:
                y[self.inner_at[u], 0] = self.of(inner.before)
        for place, tally in self._received:
            y[tally] = y[place]
        return Law(self.symbols, y, is_jump=True)


def stopping(law: Law, gap: ca.SX) -> ca.Function:
    """(state, arguments) to the share of a piece that passes before the gap has closed."""
    given = law.symbols
    arguments = ca.vertcat(given.unknowns, given.constants)
    event = Event(given.x, given.tau, arguments, law.terms, gap, given.scale)
    y, p = ca.MX.sym("y", given.x.numel()), ca.MX.sym("p", arguments.numel())
    return ca.Function("stopping", [y, p], [event.end(y, p, given.tolerance)[1]])


def _tally_size(plant: Plant, scale: Array, variable: Term) -> float:
    """That of its component, or else about that of a rate."""
    index, sites = variable.index(), zip(plant.sites, scale, strict=True)
    own = {j: size for (unit, j), size in sites if j and unit is variable.parent_block()}
    return float(
        own[index[-1]] if isinstance(index, tuple) and index[-1] in own else min(own.values()) / 3600
    )
