"""A course made of pieces, each with its own law, and its derivatives by some unknowns."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import casadi as ca
import numpy as np

from sbr_idaes.numerics.integration import IntegrationError, Ode, call
from sbr_idaes.numerics.templates import Array

_WHOLE = np.ones(1)


@dataclass(frozen=True)
class Symbols:
    """What the laws of one course are written in. `scale` is the size of each x."""

    x: ca.SX
    tau: ca.SX
    unknowns: ca.SX
    constants: ca.SX
    scale: Array
    tolerance: float
    kept_grids: int
    """How many integrators a law keeps. Each serves one set of stops."""


class Law:
    """dx/dτ = `terms`, for τ from 0 to 1. With `is_jump`, x becomes `terms` at once."""

    def __init__(self, symbols: Symbols, terms: ca.SX, is_jump: bool = False) -> None:
        self.symbols, self.terms, self.is_jump = symbols, ca.densify(terms), is_jump
        self.is_still = bool((self.terms - symbols.x if is_jump else self.terms).is_zero())
        arguments = ca.vertcat(symbols.unknowns, symbols.constants)
        slopes = ca.SX.zeros(terms.shape) if is_jump else terms
        self.ode = Ode(symbols.x, symbols.tau, arguments, slopes, ca.SX(0, 1), symbols.scale)
        self._flow = lru_cache(symbols.kept_grids)(self._new_flow)

    def flow(self, grid: Array, derivatives: bool, tolerance: float = 0.0) -> ca.Function:
        """(x, unknowns, constants, seeds) to x at each τ of the grid, and its changes along the seeds."""
        return self._flow(grid.tobytes(), derivatives, 0.0 if self.is_jump else tolerance)

    def _new_flow(self, packed: bytes, derivatives: bool, tolerance: float) -> ca.Function:
        given, grid = self.symbols, np.frombuffer(packed)
        scale, count = given.scale, given.unknowns.numel()
        x, unknowns = ca.MX.sym("x", len(scale)), ca.MX.sym("unknowns", count)
        constants = ca.MX.sym("constants", given.constants.numel())
        seeds = ca.MX.sym("seeds", len(scale) + count, count)
        if self.is_jump:
            jump = ca.Function("jump", [given.x, given.unknowns, given.constants, given.tau], [self.terms])
            path = ca.repmat(jump(x, unknowns, constants, 0), len(grid), 1)
        else:
            integrator = self.ode.integrator(grid.tolist(), tolerance or given.tolerance)
            found = integrator(x0=x / scale, p=ca.vertcat(unknowns, constants))["xf"]
            path = ca.vec(ca.mtimes(ca.diag(ca.DM(scale)), found))
        results = [path, ca.jtimes(path, ca.vertcat(x, unknowns), seeds)] if derivatives else [path]
        return ca.Function("flow", [x, unknowns, constants, seeds], results)


@dataclass
class Piece:
    """`stops` are the rising values of τ at which the state is wanted. `span` places the piece on a clock."""

    law: Law
    constants: Array
    span: tuple[float, float]
    stops: Array = field(default_factory=lambda: np.zeros(0))
    event: str = ""
    """What a jump stands for, by which a caller finds it."""
    tolerance: float = 0.0
    """The integrator's, if not that of the law's symbols."""

    def arguments(self, unknowns: Array) -> Array:
        return np.concatenate([unknowns, self.constants])


@dataclass
class Passage:
    """The states at a piece's stops and then at its end, and their changes if those are asked for."""

    piece: Piece
    states: Array
    changes: Array

    @property
    def at_stops(self) -> slice:
        return slice(len(self.piece.stops))


def passages(
    pieces: Iterable[Piece], x: Array, unknowns: Array, dx: Array | None = None, steps: Array | None = None
) -> Iterator[Passage]:
    """Go through the pieces from x.

    `dx` is the start's change for a change of each unknown by its entry of `steps`. Steps of the
    unknowns' own size let the integrator control the error of the derivatives.
    """
    n, count = len(x), len(unknowns)
    derivatives = dx is not None and count > 0
    moved = np.zeros((n, count)) if dx is None else dx
    along = np.zeros((count, count)) if steps is None else np.diag(steps)
    for piece in pieces:
        grid = piece.stops if len(piece.stops) and piece.stops[-1] == 1 else np.append(piece.stops, _WHOLE)
        path, slopes = np.broadcast_to(x, (len(grid), n)), np.broadcast_to(moved, (len(grid), n, count))
        if not piece.law.is_still:
            found = call(
                piece.law.flow(grid, derivatives, piece.tolerance),
                x,
                unknowns,
                piece.constants,
                np.vstack([moved, along]),
            )
            if not all(np.isfinite(part).all() for part in found):
                raise IntegrationError("The model has no finite value for these parameters.")
            path = found[0].reshape(len(grid), n)
            slopes = found[1].reshape(len(grid), n, count) if derivatives else slopes
        x, moved = path[-1], slopes[-1]
        yield Passage(piece, path, slopes)


def sketch(pieces: Sequence[Piece], x: Array, unknowns: Array, points: int) -> tuple[Array, Array]:
    """Clock readings and states along the whole course, about `points` of them."""
    times, states = [np.array([pieces[0].span[0]])], [x[None]]
    length = pieces[-1].span[1] - pieces[0].span[0]
    for piece in pieces:
        (begin, end), x = piece.span, states[-1][-1]
        if piece.law.is_jump:
            grid, path = _WHOLE, next(passages([piece], x, unknowns)).states[-1:]
        else:
            grid = np.linspace(0, 1, 4 + int(points * (end - begin) / (length or 1.0)))[1:]
            path = piece.law.ode.path(x, piece.arguments(unknowns), grid)
        states.append(path)
        times.append(begin + (end - begin) * grid)
    return np.concatenate(times), np.vstack(states)
