"""The merged schedule of a plant's units and its feed, as the pieces of one course."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sbr_idaes.dynamics.forcing import Forcing
from sbr_idaes.dynamics.motion import Motion
from sbr_idaes.dynamics.segments import CycleModel
from sbr_idaes.numerics.piecewise import Law, Piece
from sbr_idaes.numerics.templates import Array

COMPLETED, RESTARTED, ENTERED = "completed", "restarted", "entered"
"""The events of the jumps: a cycle has ended, the next has begun, and a segment has begun."""

Inputs = Callable[[Array, Array], tuple[Array, Array, Array | None]]
"""From the parameters at a piece's two ends, those to use, and which states are free to leave zero."""


@dataclass
class _Clock:
    """Where a cyclic unit stands in its schedule. `edges` are its segments' starts, and then its period."""

    edges: Array
    cycle: int
    segment: int
    has_entered: bool = False

    @classmethod
    def at(cls, model: CycleModel, second: float) -> "_Clock":
        """An instant transfer at this second is still to come."""
        edges = np.append(0.0, np.cumsum(model.durations()))
        cycle = int(np.floor(second / edges[-1] + 1e-9))
        into, slack = second - cycle * edges[-1], 1e-9 * edges[-1]
        segment = int(np.argmax((edges[1:] > into + slack) | (edges[:-1] > into - slack)))
        return cls(edges, cycle, segment, has_entered=into > edges[segment] + slack)

    @property
    def span(self) -> tuple[float, float]:
        begin, end = self.cycle * self.edges[-1] + self.edges[self.segment : self.segment + 2]
        return float(begin), float(end)

    @property
    def is_instant(self) -> bool:
        return bool(self.edges[self.segment] == self.edges[self.segment + 1])

    def progress(self, second: float) -> float:
        begin, end = self.span
        return 0.0 if self.is_instant else min(max((second - begin) / (end - begin), 0.0), 1.0)


class Timeline:
    """Yields the pieces from `begin` to `end`, in seconds. The starting state was reached under `before`."""

    def __init__(
        self,
        motion: Motion,
        forcing: Forcing,
        begin: float,
        end: float,
        before: Array,
        inputs: Inputs | None = None,
    ) -> None:
        self.motion, self.forcing, self.now, self.end, self.before = motion, forcing, begin, end, before
        self._inputs: Inputs = inputs or (lambda p, p_end: (p, p_end, None))
        self._clocks = [_Clock.at(cycle, begin) for cycle in motion.plant.cycles]
        self.slack = 1e-9 * min((clock.edges[-1] for clock in self._clocks), default=0.0)
        """Instants closer than this are one."""

    def __iter__(self) -> Iterator[Piece]:
        clocks, corners = self._clocks, self.forcing.corners
        if clocks:
            yield self._jump(self.motion.beginning(tuple(c.segment for c in clocks)), "", self.before)
        for u, clock in enumerate(clocks):
            if not (clock.segment or clock.has_entered):
                yield self._jump(self.motion.restarting(u), RESTARTED)
        while self.now < self.end - self.slack:
            for u in range(len(clocks)):
                yield from self._instant_work(u, until_restart=False)
            corner = corners[np.searchsorted(corners, self.now + self.slack, "right") :][:1]
            ends = [clock.span[1] for clock in clocks]
            stop = min([self.end, *corner, *ends])
            stop = next((end for end in ends if end <= stop + self.slack), stop)
            yield self._flow(stop)
            self.now = stop
            for u, clock in enumerate(clocks):
                if clock.span[1] <= stop + self.slack:
                    yield from self._next_segment(u)
                    yield from self._instant_work(u, until_restart=True)

    def _instant_work(self, u: int, until_restart: bool) -> Iterator[Piece]:
        """Enter segments until one takes time. With `until_restart`, only finish a cycle that ends now."""
        clock, waiting = self._clocks[u], [None] * len(self._clocks)
        while not until_restart or (clock.segment and clock.edges[clock.segment] == clock.edges[-1]):
            # What ends a cycle still belongs to it, and so has the inputs from before any change.
            p = self._p(before=until_restart)
            if not clock.has_entered:
                clock.has_entered = True
                yield self._jump(self.motion.entering(u, clock.segment), ENTERED, p)
            if not clock.is_instant:
                return
            law = self.motion.flowing((*waiting[:u], clock.segment, *waiting[u + 1 :]))
            p, _, free = self._inputs(p, p)
            stretches = [(0.0, float(k == u)) for k in range(len(waiting))]
            yield Piece(law, self.motion.constants(p, None, 0.0, stretches, free), (self.now, self.now))
            yield from self._next_segment(u)

    def _next_segment(self, u: int) -> Iterator[Piece]:
        clock = self._clocks[u]
        clock.segment, clock.has_entered = clock.segment + 1, False
        if clock.segment == len(clock.edges) - 1:
            clock.cycle, clock.segment = clock.cycle + 1, 0
            yield self._jump(self.motion.handing_over(u), COMPLETED * (u == 0), self._p(before=True))
            yield self._jump(self.motion.restarting(u), RESTARTED)

    def _p(self, before: bool = False) -> Array:
        return self.forcing.at(self.now, "left" if before else "right", self.slack)

    def _jump(self, law: Law, event: str, p: Array | None = None) -> Piece:
        p = self._p() if p is None else p
        stretches = [(clock.progress(self.now), 0.0) for clock in self._clocks]
        constants = self.motion.constants(self._inputs(p, p)[0], None, 0.0, stretches)
        return Piece(law, constants, (self.now, self.now), event=event)

    def _flow(self, stop: float) -> Piece:
        p, p_end, free = self._inputs(self._p(), self.forcing.at(stop, "left", self.slack))
        stretches = [(c.progress(self.now), c.progress(stop) - c.progress(self.now)) for c in self._clocks]
        law = self.motion.flowing(tuple(clock.segment for clock in self._clocks))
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
