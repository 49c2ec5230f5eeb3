"""Any plant through time: a start-up, a storm or a weekend without feed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sbr_idaes.dynamics.forcing import Forcing
from sbr_idaes.dynamics.motion import Motion
from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.dynamics.seeding import check_design
from sbr_idaes.dynamics.timeline import COMPLETED, ENTERED, RESTARTED, Timeline, with_stops
from sbr_idaes.numerics.equilibria import mask_without
from sbr_idaes.numerics.integration import TOLERANCE
from sbr_idaes.numerics.piecewise import Piece
from sbr_idaes.numerics.templates import Array, Term

_TRICKLE = 1e-13
"""What is left of a flow that has stopped, since a mixer's equations divide by its outflow."""


@dataclass
class Cycles:
    """The plant as each cycle of its first cyclic unit ends, in rows that `Plant.observe` takes."""

    seconds: Array
    states: Array
    parameters: Array
    outputs: Array


@dataclass
class Course:
    """The states at the times that were asked for, and along the way at `times`, in seconds."""

    asked: Array
    times: Array
    states: Array
    cycles: Cycles | None = None
    warnings: list[str] = field(default_factory=list)


def simulate(
    plant: Plant,
    x: Array,
    forcing: Forcing,
    seconds: Array,
    watched: Sequence[Term] = (),
    detail: int = 0,
    on_progress: Callable[[], None] = lambda: None,
    tolerance: float = TOLERANCE,
) -> Course:
    """Follow a plant from the state x, which it had under `forcing.base`, to the last of some rising times.

    The way holds `detail` points of each piece, or else only the start of each cycle. `watched` are the
    expressions that will be observed on the completed cycles.
    """
    motion, count = Motion(plant, watched, bool(forcing.changes), tolerance=tolerance), len(x)
    inputs = _PassingInputs(plant, x, forcing.base)
    timeline = Timeline(motion, forcing, 0.0, seconds[-1], forcing.base, motion.state_from(x), inputs)
    asked, way, ends = np.tile(x, (len(seconds), 1)), [(np.zeros(1), x[None])], []
    even, placed = np.linspace(0, 1, detail + 1)[1:], {}
    highest, checked = np.zeros(len(motion.symbols.scale)), forcing.base

    def prepared(piece: Piece, rows: slice, own: NDArray[np.intp]) -> Piece:
        nonlocal checked
        p = motion.parameters_in(piece.constants)
        # A pulse may be far too strong for a whole cycle, so only what a unit plans by must be a design.
        plans = piece.event in (RESTARTED, ENTERED) and not piece.law.is_still
        if plans and not np.array_equal(p, checked):
            check_design(plant, checked := p, is_passing=True)
        wanted = piece.stops[own]
        piece.stops = piece.stops if piece.law.is_jump else np.union1d(piece.stops, even)
        placed[id(piece)] = rows, np.searchsorted(piece.stops, wanted)
        return piece

    pieces = (prepared(*found) for found in with_stops(timeline, seconds, timeline.slack))
    for passage in timeline.follow(pieces):
        piece, end = passage.piece, passage.states[-1]
        (rows, own), (begin, finish) = placed.pop(id(piece)), piece.span
        asked[rows], highest = passage.states[own, :count], np.maximum(highest, end)
        if piece.event == RESTARTED:
            way.append((np.array([finish]), end[None, :count]))
        elif detail and not piece.law.is_jump:
            way.append((begin + (finish - begin) * piece.stops, passage.states[:, :count]))
        if piece.event == COMPLETED:
            ends.append((finish, end, motion.parameters_in(piece.constants)))
        if piece.event == COMPLETED or not plant.cycles:
            on_progress()
    if way[-1][0][-1] < seconds[-1] - timeline.slack:
        way.append((seconds[-1:], asked[-1:]))
    times, states = (np.concatenate(column) for column in zip(*way[bool(plant.cycles) :] or way, strict=True))
    return Course(asked, times, states, _cycles(motion, ends) if ends else None, _warnings(motion, highest))


def _cycles(motion: Motion, ends: list[tuple[float, Array, Array]]) -> Cycles:
    seconds, states, parameters = map(np.array, zip(*ends, strict=True))
    outputs = np.zeros((len(states), len(motion.plant.outputs)))
    for k, variable in enumerate(motion.plant.outputs):
        if id(variable) in motion.tally_of:
            outputs[:, k] = states[:, motion.tally_of[id(variable)]]
    return Cycles(seconds, states[:, : len(motion.plant.states)], parameters, outputs)


def _warnings(motion: Motion, highest: Array) -> list[str]:
    found = []
    for cycle, places in zip(motion.plant.cycles, motion.tracked_at, strict=True):
        tracked = cycle.equations.instant.tracked
        reached = dict(zip(map(id, tracked), highest[places], strict=False))
        for variable, limit, warning in cycle.schedule.tops:
            if (value := reached.get(id(variable), 0.0)) > limit * (1 + 1e-4):
                found.append(warning.replace("{value}", f"{value:.3g}"))
    return found


class _PassingInputs:
    """A piece's parameters with the units' switches set, and the populations that cannot appear in it."""

    def __init__(self, plant: Plant, start: Array, base: Array) -> None:
        self._plant, self._start, self._base = plant, start, base
        switches = [switch for cycle in plant.cycles for switch in cycle.schedule.switches]
        self._terms = plant.observer([term for _, term in switches])
        self._switches = [plant.direction([parameter], np.ones(1)) != 0 for parameter, _ in switches]
        is_flow = [getattr(item, "local_name", "") == "flow_vol" for item in plant.parameters]
        self._least = np.where(is_flow, _TRICKLE * base, -np.inf) if plant.cycles else -np.inf
        self._absent = [group for group in plant.groups if not start[group.members].any()]
        self._last: tuple[bytes, tuple[Array, Array, Array | None]] | None = None

    def __call__(self, p: Array, p_end: Array) -> tuple[Array, Array, Array | None]:
        if self._last is None or self._last[0] != p.tobytes() + p_end.tobytes():
            self._last = p.tobytes() + p_end.tobytes(), self._adjusted(np.maximum([p, p_end], self._least))
        return self._last[1]

    def _adjusted(self, ends: Array) -> tuple[Array, Array, Array | None]:
        if self._switches:
            terms = self._terms(np.tile(self._plant.scale, (2, 1)), ends, None).min(axis=0)
            for switch in (switch for switch, term in zip(self._switches, terms, strict=True) if term <= 0):
                ends[:, switch] = 0.0
        # A population that could once be supplied may be there from then on.
        self._absent = self._plant.unsupplied(self._absent, ends)
        return ends[0], ends[1], mask_without(self._plant, self._absent).astype(float)
