"""The merged schedule of a plant's units and its feed, as the pieces of one course."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sbr_idaes.dynamics.forcing import Forcing
from sbr_idaes.dynamics.motion import Motion
from sbr_idaes.dynamics.segments import CycleModel
from sbr_idaes.dynamics.staggered import Staggered
from sbr_idaes.numerics.piecewise import Law, Passage, Piece, passages
from sbr_idaes.numerics.templates import Array

COMPLETED, RESTARTED, ENTERED = "completed", "restarted", "entered"
"""The events of the jumps: a cycle has ended, the next has begun, and a segment has begun."""

Inputs = Callable[[Array, Array], tuple[Array, Array, Array | None]]
"""From the parameters at a piece's two ends, those to use, and which states are free to leave zero."""


@dataclass
class Clock:
    """Where a cyclic unit stands in its schedule. `edges` are its segments' planned starts and its period."""

    edges: Array
    cycle: int
    segment: int
    owed: Array
    """The seconds that earlier segments have left over for each one that is still to come."""
    origin: float = 0.0
    has_entered: bool = False
    cut_at: float | None = None
    """The progress at which the present segment's condition came true."""

    @classmethod
    def at(cls, model: CycleModel, second: float, owed: Array) -> "Clock":
        """An instant transfer at this second is still to come. `owed` are shares of the cycle."""
        edges = np.append(0.0, np.cumsum(model.durations()))
        cycle = int(np.floor(second / edges[-1] + 1e-9))
        into, slack = second - cycle * edges[-1], 1e-9 * edges[-1]
        segment = int(np.argmax((edges[1:] > into + slack) | (edges[:-1] > into - slack)))
        owed = np.where(np.arange(len(owed)) < segment, 0.0, owed * edges[-1])
        return cls(edges, cycle, segment, owed, owed.sum(), has_entered=into > edges[segment] + slack)

    @property
    def span(self) -> tuple[float, float]:
        begin, end = self.cycle * self.edges[-1] + self.edges[self.segment : self.segment + 2]
        late = self.origin - self.owed.sum()
        return float(begin + late), float(end + late + self.owed[self.segment])

    @property
    def is_instant(self) -> bool:
        return bool(self.edges[self.segment] == self.edges[self.segment + 1] and not self.owed[self.segment])

    @property
    def has_only_instants_left(self) -> bool:
        return bool(self.edges[self.segment] == self.edges[-1] and not self.owed[self.segment :].any())

    def progress(self, second: float) -> float:
        begin, end = self.span
        if self.cut_at is not None:
            return self.cut_at
        return min(max((second - begin) / (end - begin), 0.0), 1.0) if end > begin else 0.0

    def cut(self, second: float, spare_to: int) -> None:
        self.cut_at = self.progress(second)
        self.owed[spare_to] += self.span[1] - second


class Timeline:
    """Yields the pieces from `begin` to `end`, in seconds. The starting state was reached under `before`.

    Where conditions end segments, the times depend on the `state`, so each piece must pass through `follow`
    before the next is asked for.
    """

    def __init__(
        self,
        motion: Motion | Staggered,
        forcing: Forcing,
        begin: float,
        end: float,
        before: Array,
        state: Array,
        inputs: Inputs | None = None,
        unknowns: Array | None = None,
    ) -> None:
        self.motion, self.forcing, self.now, self.end, self.before = motion, forcing, begin, end, before
        self._inputs: Inputs = inputs or (lambda p, p_end: (p, p_end, None))
        self.state, self._unknowns = state, np.zeros(0) if unknowns is None else unknowns
        self._segments = [cycle.schedule.segments for cycle in motion.tracks]
        self.clocks = [Clock.at(cycle, begin, self._carried(cycle)) for cycle in motion.tracks]
        self.slack = 1e-9 * min((clock.edges[-1] for clock in self.clocks), default=0.0)
        """Instants closer than this are one."""

    def _carried(self, cycle: CycleModel) -> Array:
        """What the cycle before the first left over for each segment."""
        held = dict(zip(map(id, self.motion.plant.states), self.state.tolist(), strict=False))
        owed = np.zeros(len(cycle.segments))
        for until in (segment.until for segment in cycle.schedule.segments):
            if until and until.carried is not None and held[id(until.carried)] > 1e-8:
                owed[until.spare_to] += held[id(until.carried)]
        return owed

    def follow(self, pieces: Iterable[Piece]) -> Iterator[Passage]:
        for passage in passages(pieces, self.state, self._unknowns):
            self.state = passage.states[-1]
            yield passage

    def _opening(self) -> Iterator[Piece]:
        clocks = self.clocks
        if clocks:
            yield self._jump(self.motion.beginning(tuple(c.segment for c in clocks)), "", self.before)
        for u, clock in enumerate(clocks):
            if not (clock.segment or clock.has_entered):
                yield self._restart(u)

    def __iter__(self) -> Iterator[Piece]:
        clocks = self.clocks
        yield from self._opening()
        while self.now < self.end - self.slack:
            for u in range(len(clocks)):
                yield from self._instant_work(u, until_restart=False)
            ends = [clock.span[1] for clock in clocks]
            stop = min([self.end, self.forcing.corner_after(self.now + self.slack), *ends])
            stop = next((end for end in ends if end <= stop + self.slack), stop)
            piece = self._flow(stop)
            if met := min(self._conditions_met(piece), default=None):
                stop, u, spare_to = met
                piece = self._flow(stop)
                clocks[u].cut(stop, spare_to)
            if stop > self.now:
                yield piece
            self.now = stop
            for u, clock in enumerate(clocks):
                if clock.span[1] <= stop + self.slack:
                    yield from self._next_segment(u)
                    yield from self._instant_work(u, until_restart=True)

    def _conditions_met(self, piece: Piece) -> Iterator[tuple[float, int, int]]:
        """When each condition comes true within a piece, with its cycle and the segment that gains."""
        for u, clock in enumerate(self.clocks):
            if until := self._segments[u][clock.segment].until:
                share = self.motion.share_before_condition(
                    piece, u, clock.segment, self.state, self._unknowns
                )
                if (length := piece.span[1] - self.now) * (1 - share) > 100 * self.slack:
                    yield self.now + length * share * (length * share > self.slack), u, until.spare_to

    def _instant_work(self, u: int, until_restart: bool) -> Iterator[Piece]:
        """Enter segments until one takes time. With `until_restart`, only finish a cycle that ends now."""
        clock, waiting = self.clocks[u], [None] * len(self.clocks)
        while not until_restart or (clock.segment and clock.has_only_instants_left):
            # What ends a cycle still belongs to it, and so has the inputs from before any change.
            p = self._p(before=until_restart)
            if not clock.has_entered:
                clock.has_entered = True
                yield self._entry(u, p)
            if not clock.is_instant:
                return
            law = self.motion.flowing((*waiting[:u], clock.segment, *waiting[u + 1 :]))
            p, _, free = self._inputs(p, p)
            stretches = [(0.0, float(k == u)) for k in range(len(waiting))]
            yield Piece(law, self.motion.constants(p, None, 0.0, stretches, free), (self.now, self.now))
            yield from self._next_segment(u)

    def _next_segment(self, u: int) -> Iterator[Piece]:
        clock = self.clocks[u]
        if self._segments[u][clock.segment].inner or clock.cut_at is not None:
            law = self.motion.leaving(u, clock.segment, clock.cut_at is not None)
            yield self._jump(law, "", self._p(before=True))
        clock.owed[clock.segment] = 0.0
        clock.segment, clock.has_entered, clock.cut_at = clock.segment + 1, False, None
        if clock.segment == len(clock.edges) - 1:
            clock.cycle, clock.segment = clock.cycle + 1, 0
            yield self._jump(self.motion.handing_over(u), COMPLETED * (u == 0), self._p(before=True))
            yield self._restart(u)

    def _restart(self, u: int) -> Piece:
        return self._jump(self.motion.restarting(u), RESTARTED)

    def _entry(self, u: int, p: Array) -> Piece:
        return self._jump(self.motion.entering(u, self.clocks[u].segment), ENTERED, p)

    def _p(self, before: bool = False) -> Array:
        return self.forcing.at(self.now, "left" if before else "right", self.slack)

    def _jump(self, law: Law, event: str, p: Array | None = None) -> Piece:
        p = self._p() if p is None else p
        stretches = [(clock.progress(self.now), 0.0) for clock in self.clocks]
        constants = self.motion.constants(self._inputs(p, p)[0], None, 0.0, stretches)
        return Piece(law, constants, (self.now, self.now), event=event)

    def _flow(self, stop: float) -> Piece:
        p, p_end, free = self._inputs(self._p(), self.forcing.at(stop, "left", self.slack))
        stretches = [(c.progress(self.now), c.progress(stop) - c.progress(self.now)) for c in self.clocks]
        law = self.motion.flowing(tuple(clock.segment for clock in self.clocks))
        return Piece(law, self.motion.constants(p, p_end, stop - self.now, stretches, free), (self.now, stop))


def with_stops(
    pieces: Iterable[Piece], seconds: Array, slack: float
) -> Iterator[tuple[Piece, slice, NDArray[np.intp]]]:
    """Each piece with its stops set, the rising `seconds` that it reaches, and the stop of each of those.

    A second at an instant transfer is reached before it. One at which a cycle starts is reached again,
    after the restart, and that is the one to keep.
    """
    for piece in pieces:
        begin, end = piece.span
        last = int(np.searchsorted(seconds, end + slack, "right"))
        if piece.event == RESTARTED:
            rows = slice(int(np.searchsorted(seconds, end - slack)), last)
        else:
            rows = slice(int(np.searchsorted(seconds, begin + slack, "right")), last)
        own = np.zeros(0, dtype=int)
        if rows.start < rows.stop:
            taus = np.ones(last - rows.start) if begin == end else (seconds[rows] - begin) / (end - begin)
            piece.stops, own = np.unique(
                np.where(seconds[rows] > end - slack, 1.0, taus), return_inverse=True
            )
        yield piece, rows, own
