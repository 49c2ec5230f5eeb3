"""A plant's runs as functions of the unknowns of a fit, generated from its Pyomo equations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import takewhile

import casadi as ca
import numpy as np

from sbr_idaes.dynamics.forcing import Forcing
from sbr_idaes.dynamics.motion import Motion
from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.dynamics.seeding import generous_seed, seeded_state
from sbr_idaes.dynamics.timeline import RESTARTED, Timeline, with_stops
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics import shooting
from sbr_idaes.numerics.equilibria import Equilibrium, Mask, absent_groups, mask_without, newton
from sbr_idaes.numerics.integration import IntegrationError, call
from sbr_idaes.numerics.piecewise import Passage, Piece, passages
from sbr_idaes.numerics.templates import Array, Indices, Term

MAX_PIECES = 5000
_TOLERANCE = 1e-9
_NUDGE = 3e-4


class Dynamics(Motion):
    """A plant's laws with the unknowns in them, and what is measured on it."""

    def __init__(
        self,
        plant: Plant,
        directions: Array,
        measured: Sequence[Term],
        scale: Array,
        is_forced: bool,
        place: str,
    ) -> None:
        # Events move the samples within their pieces, so no set of stops comes twice.
        kept_grids = 4 if any(cycle.timed for cycle in plant.cycles) else MAX_PIECES
        super().__init__(plant, measured, is_forced, directions, scale, _TOLERANCE, kept_grids)
        self.is_collocated = not (self.has_conditions or any(self.inner_at))
        """Whether one Pyomo model can hold all runs. Events move its pieces, and layers make it too large."""
        durations = self.of(s.duration for cycle in plant.cycles for s in cycle.schedule.segments)
        if durations.numel() and ca.depends_on(durations, self.symbols.unknowns):
            raise InputError(f"{place}: a phase's duration cannot be estimated.")

    @cached_property
    def _slopes(self) -> ca.Function:
        given = self.symbols
        slopes = ca.densify(ca.jacobian(self.watched, ca.vertcat(given.x, given.unknowns)))
        return ca.Function("slopes", [given.x, given.unknowns, given.constants], [slopes])

    def watched_slopes(self, states: Array, unknowns: Array, constants: Array) -> Array:
        """By state, measured quantity, and coordinate of the state or unknown."""
        found = call(self._slopes.map(len(states)), states.T, unknowns, constants.T)[0]
        return found.reshape(len(found), len(states), -1).transpose(1, 0, 2)


@dataclass
class Run:
    """One course from one start. Its samples are read at its `stops`: the start, then those of its pieces.

    It starts from `start + start_directions @ unknowns`, or if `start` is None from the steady state at
    `p`. Then its first `period` pieces are one periodic cycle.
    """

    dynamics: Dynamics
    p: Array
    start: Array | None
    start_directions: Array
    pieces: list[Piece] = field(default_factory=list)
    period: int = 0
    samples: Indices = field(default_factory=lambda: np.zeros(1, dtype=int))
    """The stop of each row of data."""
    seconds: Array = field(default_factory=lambda: np.zeros(1))
    """Each row's place on the pieces' clock."""
    constants: Array = field(init=False)
    """The laws' constants at each row."""
    _plan: tuple[Forcing, float, float, Array, str] | None = None
    _states: dict[bytes, Equilibrium] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.constants = self.dynamics.constants(self.p)[None]

    def schedule(self, forcing: Forcing, seconds: Array | None, begin: float, place: str) -> None:
        """Lay out the pieces from `begin` to the last sample. Without `seconds`, those of a steady state."""
        plant, repeats = self.dynamics.plant, self.start is None and self.dynamics.plant.period > 0
        if seconds is None and not repeats:
            return
        period, before = plant.period, self.p if self.start is None else forcing.at(begin)
        seconds = np.array([period]) if seconds is None else seconds
        if repeats and any(abs(sum(cycle.durations()) / period - 1) > 1e-9 for cycle in plant.cycles):
            raise InputError(f"{place}: a run from the steady state needs one cycle time for all units.")
        if repeats and not forcing.changes:
            seconds = seconds - period * np.maximum(np.ceil(seconds / period - 1e-9) - 1, 0)
        begin = begin if not repeats else -period * bool(forcing.changes)
        end = max(seconds.max(), begin + period) if repeats else seconds.max()
        self.seconds, self._plan = seconds, (forcing, begin, end, before, place)
        self.constants = np.array([self.dynamics.constants(forcing.at(second)) for second in seconds])
        if not self.dynamics.has_conditions:
            for _ in self._lay_out(self._timeline(self.dynamics.symbols.scale, None)):
                pass

    def _timeline(self, x: Array, unknowns: Array | None) -> Timeline:
        assert self._plan is not None
        return Timeline(self.dynamics, *self._plan[:4], x, unknowns=unknowns)

    def _lay_out(self, timeline: Timeline) -> Iterator[Piece]:
        assert self._plan is not None
        begin, order = timeline.now, np.argsort(self.seconds, kind="stable")
        self.pieces, self.period, self.samples, passed, flows = [], 0, np.zeros_like(order), 1, 0
        for piece, rows, own in with_stops(timeline, self.seconds[order], timeline.slack):
            if self.start is None and not self.period and piece.event == RESTARTED and piece.span[0] > begin:
                self.period = len(self.pieces)
            self.pieces.append(piece)
            self.samples[order[rows]], passed = passed + own, passed + len(piece.stops)
            if (flows := flows + (not piece.law.is_jump)) > MAX_PIECES:
                raise InputError(
                    f"{self._plan[4]}: the run has more phases or changes of feed than the limit of "
                    f"{MAX_PIECES}. Check the unit of its times, or fit a part of it."
                )
            yield piece

    def pieces_at(self, unknowns: Array) -> list[Piece]:
        """`pieces`, laid out anew if conditions end some of them."""
        if self.dynamics.has_conditions:
            self.predict(unknowns)
        return self.pieces

    def first_state(self, unknowns: Array, cold: bool = False) -> Array:
        """With `cold`, a steady state is the one that the steady study reports, whatever came before."""
        if self.start is not None:
            return self.dynamics.state_from(self.start + self.start_directions @ unknowns)
        plant = self.dynamics.plant
        if cold:
            plant.last_state = None
        state = seeded_state(plant, self._p_at(unknowns)) if cold else self._steady(unknowns)
        return self.dynamics.state_from(state.x)

    def state_before(self, piece: Piece, unknowns: Array) -> Array:
        x = self.first_state(unknowns)
        for passage in passages(takewhile(lambda other: other is not piece, self.pieces), x, unknowns):
            x = passage.states[-1]
        return x

    def _p_at(self, unknowns: Array) -> Array:
        return np.asarray(self.p + self.dynamics.directions @ unknowns)

    def _steady(self, unknowns: Array) -> Equilibrium:
        if (key := unknowns.tobytes()) not in self._states:
            plant, p = self.dynamics.plant, self._p_at(unknowns)
            state = self._continued(unknowns) or shooting.settle_quickly(
                plant, generous_seed(plant, p, 0.5), p
            )
            if state is None:
                raise SolveError("No steady state was found.")
            self._states[key] = state
        return self._states[key]

    def _continued(self, unknowns: Array) -> Equilibrium | None:
        """The stable state that continues the nearest one found so far with living sludge."""
        plant, p = self.dynamics.plant, self._p_at(unknowns)
        living = [key for key, state in self._states.items() if len(state.absent) < len(plant.groups)]
        if not living:
            return None
        others = np.array([np.frombuffer(key) for key in living])
        gaps = np.abs(others - unknowns) / (np.abs(others) + np.abs(unknowns) + 1e-300)
        last = self._states[living[int(gaps.max(axis=1, initial=0.0).argmin())]]
        if plant.period:
            state = shooting.continued_state(plant, last, p)
        else:
            x = newton(plant, last.x, p, self.free(last.x), iterations=8)
            state = None if x is None else Equilibrium.at(plant, x, p)
        if state is None or not state.stable or np.any(state.x < -1e-6 * plant.scale):
            return None
        dying = (state.x[list(g.leaders)].sum() < 1e-3 * last.x[list(g.leaders)].sum() for g in plant.groups)
        return None if any(dying) else state

    def free(self, x: Array) -> Mask:
        """The coordinates of a steady state that are not held at zero by washout."""
        return mask_without(self.dynamics.plant, absent_groups(self.dynamics.plant, x))

    def _first_changes(self, x: Array, unknowns: Array, steps: Array) -> Array:
        if self.start is not None:
            return np.pad(self.start_directions * steps, ((0, len(x) - len(self.start)), (0, 0)))
        plant, state = self.dynamics.plant, self._steady(unknowns)
        changes, free = np.zeros((len(x), len(steps))), np.flatnonzero(self.free(state.x))
        if len(free) and len(steps):
            still, scale = np.zeros((len(state.x), len(steps))), plant.scale[free, None]
            pushes = plant.linearise(state.x, self._p_at(unknowns), still, self.dynamics.directions * steps)[
                1
            ]
            jacobian = state.jacobian[np.ix_(free, free)] * scale.T / scale
            try:
                changes[free] = scale * np.linalg.solve(jacobian, -pushes[free] / scale)
            except np.linalg.LinAlgError:
                raise IntegrationError("The steady state sits on a stability limit.") from None
        return changes

    def predict(self, unknowns: Array, steps: Array | None = None) -> tuple[Array, Array | None]:
        """Each measured quantity at each row. With the unknowns' sizes as `steps`, its derivatives too."""
        x = self.first_state(unknowns)
        dx = None if steps is None else self._first_changes(x, unknowns, steps)
        if self.dynamics.has_conditions and self._plan:
            return self._predict_with_conditions(x, unknowns, dx, steps)
        passed = list(passages(self.pieces, x, unknowns, dx, steps))
        given = self._sampled(x, passed), unknowns, self.constants
        if dx is None:
            return self.dynamics.watch(*given), None
        changes = np.concatenate([dx[None], *(passage.changes[passage.at_stops] for passage in passed)])
        slopes = self.dynamics.watched_slopes(*given)
        derivatives = slopes[:, :, : len(x)] @ changes[self.samples] / steps + slopes[:, :, len(x) :]
        return self.dynamics.watch(*given), derivatives

    def _sampled(self, x: Array, passed: list[Passage]) -> Array:
        states = np.concatenate([x[None], *(passage.states[passage.at_stops] for passage in passed)])
        return np.asarray(states[self.samples])

    def _predict_with_conditions(
        self, x: Array, unknowns: Array, dx: Array | None, steps: Array | None
    ) -> tuple[Array, Array | None]:
        """An event moves later pieces past the samples, so derivatives are differences of second order."""

        def watched(x: Array, unknowns: Array) -> Array:
            timeline = self._timeline(x, unknowns)
            passed = list(timeline.follow(self._lay_out(timeline)))
            return self.dynamics.watch(self._sampled(x, passed), unknowns, self.constants)

        if dx is None or steps is None:
            return watched(x, unknowns), None
        moves = list(zip(_NUDGE * dx.T, _NUDGE * np.diag(steps), strict=True))
        near, far = ([watched(x + n * a, unknowns + n * b) for a, b in moves] for n in (1, 2))
        here = watched(x, unknowns)
        changes = np.reshape(4 * np.array(near) - far, (len(steps), *here.shape)) - 3 * here
        return here, np.moveaxis(changes, 0, -1) / (2 * _NUDGE * steps)
