"""A plant followed as it really runs: staggered tanks, buffers, pulses and storm cycles, under any inflow."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData

from sbr_idaes.dynamics.forcing import Forcing
from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.dynamics.staggered import Staggered, between_units, plumbing
from sbr_idaes.dynamics.timeline import Clock, Timeline
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.equilibria import Group, mask_without
from sbr_idaes.numerics.piecewise import Passage, Piece
from sbr_idaes.numerics.templates import Array, values_of

MAX_TANKS = 16


def needs_real_time(plant: Plant, is_constant: bool = True) -> bool:
    """Whether one tank on cycle means misdescribes the plant, under a constant inflow or under any."""
    given = (own for cycle in plant.cycles if (own := cycle.schedule.plumbing))
    return any(own.has_pulses or (own.buffer and not is_constant) for own in given)


@dataclass
class Switch:
    """A cycle that starts while `watched` is above a level runs with some variables at other values."""

    watched: VarData
    above: float
    settings: Sequence[tuple[VarData, float]]


@dataclass
class Position:
    """The course's state at time 0, with the tanks' clocks and plans. With no clocks, it begins here."""

    y: Array
    clocks: list[Clock] | None = None
    plans: Array | None = None


class Witness(Protocol):
    """Sees a course go by."""

    def prepared(self, piece: Piece) -> Piece: ...

    def add(self, before: Array, passage: Passage) -> None: ...


class RealTime:
    """`closed` is the plant on cycle means. `plant` is the same, cut open at its cyclic units' ports."""

    def __init__(self, closed: Plant, tolerance: float, switch: Switch | None = None) -> None:
        for unit in (cycle.unit for cycle in closed.cycles):
            if pyo.value(unit.working_tanks) not in range(1, MAX_TANKS + 1):
                raise InputError(
                    f"{unit.key}.tanks: each tank is followed here, so give a whole number up to {MAX_TANKS}."
                )
        self.closed, self.switch, self.storm_cycles = closed, switch, 0
        self.tolerance = tolerance
        """The integrator's. Conditions are found to the first one, whatever this is set to later."""
        self.cut = [v for cycle in closed.cycles for v in (*between_units(cycle), *plumbing(cycle).planned)]
        dropped = {id(row) for cycle in closed.cycles for row in plumbing(cycle).equations}
        with self.opened():
            kept = [row for row in closed.equations if id(row) not in dropped]
            self.plant = plant = Plant(closed.block, kept) if dropped else closed
            switches = [own for cycle in plant.cycles for own in cycle.schedule.switches]
            settable = [*(p for p, _ in switches), *(v for v, _ in (switch.settings if switch else ()))]
            planned = np.flatnonzero(plant.direction(settable, np.ones(len(settable))))
            self.motion = Staggered(plant, closed.scale[: len(plant.states)], planned.tolist(), tolerance)
            self._planning = [
                plant.observer(
                    [*(s.duration for s in cycle.schedule.segments), *(t for _, t in cycle.schedule.switches)]
                )
                for cycle in plant.cycles
            ]
        self.scale, self.groups = self.motion.symbols.scale, [self._in_all_tanks(g) for g in closed.groups]

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Inside, what the course sets is fixed, so that `plant` describes the model."""
        free = [variable for variable in self.cut if not variable.fixed]
        try:
            for variable in free:
                variable.fixed = True
            yield
        finally:
            for variable in free:
                variable.fixed = False

    def copies_of(self, k: int) -> list[int]:
        """Where the course holds one of the closed plant's states, once for each tank."""
        if k >= len(self.plant.states):
            return []
        return sorted({k, *(view[k] for view in self.motion.views)})

    def _in_all_tanks(self, group: Group) -> Group:
        leaders = tuple(place for k in group.leaders for place in self.copies_of(k))
        followers = [
            (p, s) for k, s in zip(group.followers, group.shares, strict=True) for p in self.copies_of(k)
        ]
        return Group(group.name, leaders, tuple(p for p, _ in followers), tuple(s for _, s in followers))

    def as_closed(self, rows: Array) -> Array:
        """States of the course as the closed plant's, with the first tank of each SBR."""
        count = len(self.plant.states)
        return np.hstack([rows[:, :count], np.tile(values_of(self.closed.states[count:]), (len(rows), 1))])

    def beginning(self, x: Array, p: Array) -> Position:
        """The course's start, had the closed plant cycled from x under p. The model takes that state."""
        self.closed.load(x, p)
        motion, y = self.motion, np.zeros(len(self.scale))
        for k in range(len(self.plant.states)):
            y[self.copies_of(k)] = x[k]
        for battery, cycle in zip(motion.batteries, self.closed.cycles, strict=True):
            carried = {id(s.until.carried) for s in cycle.schedule.segments if s.until}
            for k in (k for k, variable in enumerate(self.plant.states) if id(variable) in carried):
                y[self.copies_of(k)] = 0.0
            for n in battery.tracks[1:]:
                clock = self.first_clock(n)
                segment, progress = cycle.segments[clock.segment], np.array([clock.progress(0.0)])
                reached = segment.ode.path(segment.start(), cycle.arguments(), progress)[0]
                y[motion.content_of(n)] = reached[: len(cycle.states)]
            own, layout = plumbing(cycle), cycle.unit.layout
            for state, stored, sent in zip(own.outflows, battery.stored, battery.sent, strict=True):
                y[sent] = state.flow_vol.value * values_of(
                    [1, *(layout.density(state, j) for j in layout.components)]
                )
                y[stored] = y[sent] * cycle.durations().sum()
            if own.buffer:
                y[battery.buffer[1:]] = values_of(
                    layout.density(own.buffer.inlet, j) for j in layout.components
                )
        self.take_plan()
        return Position(y)

    def take_plan(self) -> None:
        """Size the batches from a buffer by the inflow that the model holds."""
        for u, cycle in enumerate(self.plant.cycles):
            if buffer := plumbing(cycle).buffer:
                self.motion.buffers[:, u] = buffer.intake.flow_vol.value, 1e30

    def first_clock(self, n: int) -> Clock:
        """Each tank starts its cycles an equal interval after the one before."""
        cycle, tracks = self.motion.tracks[n], self.motion.batteries[self.motion.unit_of[n]].tracks
        into = -tracks.index(n) % len(tracks) / len(tracks) * cycle.durations().sum()
        clock = Clock.at(cycle, into, np.zeros(len(cycle.segments)))
        clock.origin -= into
        return clock

    def plan(self, n: int, forcing: Forcing, now: float) -> tuple[Array, Array]:
        """The edges of the cycle that a tank now starts, and what it adds to the planned parameters."""
        plant, cycle, p = self.plant, self.motion.tracks[n], forcing.at(now)
        change, count = 0 * p, len(cycle.segments)
        if (switch := self.switch) and p @ plant.direction([switch.watched], np.ones(1)) > switch.above:
            self.storm_cycles += 1
            variables, values = zip(*switch.settings, strict=True)
            change = plant.direction(variables, np.array(values)) - p * plant.direction(
                variables, np.ones(len(values))
            )

        def observed(given: Array) -> Array:
            return np.asarray(
                self._planning[self.motion.unit_of[n]](plant.scale[None], (given + change)[None], None)[0]
            )

        edges = np.append(0.0, np.cumsum(observed(p)[:count]))
        if not edges[-1] > 1e-2 * cycle.durations().sum():
            raise InputError("study.storm.set: it leaves the cycle next to no time.")
        terms = observed(forcing.mean(now, now + edges[-1]))[count:]
        off = [
            parameter
            for (parameter, _), term in zip(cycle.schedule.switches, terms, strict=True)
            if term <= 0
        ]
        return edges, (change - plant.direction(off, np.ones(len(off))))[self.motion.planned]

    def free_states(self, y: Array, extremes: Sequence[Array]) -> Array:
        """A population that is absent, and that none of the closed plant's `extremes` supplies, stays so."""
        pairs = zip(self.closed.groups, self.groups, strict=True)
        absent = [group for group, own in pairs if not y[own.members].any()]
        return mask_without(self.closed, self.closed.unsupplied(absent, extremes))[
            : len(self.plant.states)
        ].astype(float)

    def follow(
        self, start: Position, forcing: Forcing, end: float, free: Array, witness: Witness | None = None
    ) -> Position:
        """The position after some seconds, which then count as time 0."""
        self.storm_cycles = 0

        def prepared(piece: Piece) -> Piece:
            piece.tolerance = self.tolerance
            return witness.prepared(piece) if witness else piece

        with self.opened():
            timeline, before = _StaggeredTimeline(self, start, forcing, end, free), start.y
            for passage in timeline.follow(map(prepared, timeline)):
                if witness:
                    witness.add(before, passage)
                before = passage.states[-1]
        for clock in timeline.clocks:
            clock.origin, clock.cycle = clock.origin + clock.cycle * clock.edges[-1] - end, 0
        return Position(np.array(before), timeline.clocks, self.motion.plans.copy())


class _StaggeredTimeline(Timeline):
    def __init__(self, real: RealTime, start: Position, forcing: Forcing, end: float, free: Array) -> None:
        motion, self._real, self._goes_on = real.motion, real, start.clocks is not None
        super().__init__(motion, forcing, 0.0, end, forcing.base, start.y, lambda p, p_end: (p, p_end, free))
        self.clocks = deepcopy(start.clocks or []) or list(map(real.first_clock, range(len(motion.tracks))))
        motion.plans = 0 * motion.plans if start.plans is None else start.plans.copy()
        self.slack = self.slack or 1e-12 * end

    def _opening(self) -> Iterator[Piece]:
        if not self._goes_on:
            yield from super()._opening()
        for n, clock in enumerate(self.clocks):
            if self._goes_on and not (clock.segment or clock.has_entered):
                yield self._restart(n)  # The inflow to come may not be the one that was planned for.

    def _restart(self, u: int) -> Piece:
        clock = self.clocks[u]
        clock.origin, clock.cycle = clock.origin + clock.cycle * clock.edges[-1], 0
        clock.edges, self._real.motion.plans[:, u] = self._real.plan(u, self.forcing, self.now)
        return super()._restart(u)

    def _entry(self, u: int, p: Array) -> Piece:
        """A draw allows for all that will flow in while it lasts."""
        clock = self.clocks[u]
        foresees = self._segments[u][clock.segment].entry and not clock.is_instant
        return super()._entry(u, self.forcing.mean(*clock.span) if foresees else p)
