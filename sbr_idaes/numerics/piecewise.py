"""A course made of pieces, each with its own differential equation, and its derivatives by some unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from sbr_idaes.numerics.integration import IntegrationError, Ode, call
from sbr_idaes.numerics.templates import Array

_TOLERANCE = 1e-9


class Law:
    """dx/dτ = slope(x, τ, unknowns, constants), for τ from 0 to 1."""

    def __init__(self, x: ca.SX, tau: ca.SX, unknowns: ca.SX, constants: ca.SX, slope: ca.SX, scale: Array):
        self.x, self.tau, self.unknowns, self.constants, self.slope = x, tau, unknowns, constants, slope
        self.ode = Ode(x, tau, ca.vertcat(unknowns, constants), slope, ca.SX(0, 1), scale)
        self._flows: dict[tuple[bytes, bool], ca.Function] = {}

    def flow(self, grid: Array, derivatives: bool) -> ca.Function:
        """(x, unknowns, constants, seeds) to x at each τ of the grid, and its changes along the seeds."""
        key = (grid.tobytes(), derivatives)
        if key not in self._flows:
            scale, count = self.ode.scale, self.unknowns.numel()
            problem = {
                "x": self.x,
                "t": self.tau,
                "p": ca.vertcat(self.unknowns, self.constants),
                "ode": ca.densify(ca.cse(ca.substitute(self.slope, self.x, self.x * scale) / scale)),
            }
            options = {
                "reltol": _TOLERANCE,
                "abstol": _TOLERANCE / 10,
                "max_num_steps": 20_000,
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
                "second_order_correction": False,
            }
            integrator = ca.integrator("flow", "cvodes", problem, 0.0, grid.tolist(), options)
            x, unknowns = ca.MX.sym("x", len(scale)), ca.MX.sym("unknowns", count)
            constants = ca.MX.sym("constants", self.constants.numel())
            seeds = ca.MX.sym("seeds", len(scale) + count, count)
            found = integrator(x0=x / scale, p=ca.vertcat(unknowns, constants))["xf"]
            path = ca.vec(ca.mtimes(ca.diag(ca.DM(scale)), found))
            results = [path, ca.jtimes(path, ca.vertcat(x, unknowns), seeds)] if derivatives else [path]
            self._flows[key] = ca.Function("flow", [x, unknowns, constants, seeds], results)
        return self._flows[key]


@dataclass
class Piece:
    """`stops` are the rising values of τ at which the state is wanted. `span` places the piece on a clock."""

    law: Law
    constants: Array
    span: tuple[float, float]
    stops: Array = field(default_factory=lambda: np.zeros(0))

    def arguments(self, unknowns: Array) -> Array:
        return np.concatenate([unknowns, self.constants])


def integrate_pieces(
    pieces: Sequence[Piece], x: Array, unknowns: Array, dx: Array | None, steps: Array
) -> tuple[Array, Any]:
    """The state at the start and at every stop, one row for each.

    With `dx`, the start's change for a change of each unknown by its entry of `steps`, also the
    changes of those states. Steps of the unknowns' own size let the integrator control their error.
    """
    n, count = len(x), len(unknowns)
    derivatives = dx is not None and count > 0
    moved = np.zeros((n, count)) if dx is None else dx
    states, changes = [x[None]], [moved[None]]
    for piece in pieces:
        wanted = len(piece.stops)
        grid = piece.stops if wanted and piece.stops[-1] == 1 else np.append(piece.stops, 1.0)
        path, slopes = np.tile(x, (len(grid), 1)), np.tile(moved, (len(grid), 1, 1))
        if not piece.law.ode.is_still:
            seeds = np.vstack([moved, np.diag(steps)])
            found = call(piece.law.flow(grid, derivatives), x, unknowns, piece.constants, seeds)
            if not all(np.isfinite(part).all() for part in found):
                raise IntegrationError("The model has no finite value for these parameters.")
            path = found[0].reshape(len(grid), n)
            slopes = found[1].reshape(len(grid), n, count) if derivatives else slopes
        x, moved = path[-1], slopes[-1]
        states.append(path[:wanted])
        changes.append(slopes[:wanted])
    return np.concatenate(states), None if dx is None else np.concatenate(changes)


def sketch(pieces: Sequence[Piece], x: Array, unknowns: Array, points: int) -> tuple[Array, Array]:
    """Clock readings and states along the whole course, about `points` of them."""
    times, states = [np.array([pieces[0].span[0]])], [x[None]]
    length = pieces[-1].span[1] - pieces[0].span[0]
    for piece in pieces:
        begin, end = piece.span
        grid = np.linspace(0, 1, 4 + int(points * (end - begin) / (length or 1.0)))[1:]
        states.append(piece.law.ode.path(states[-1][-1], piece.arguments(unknowns), grid))
        times.append(begin + (end - begin) * grid)
    return np.concatenate(times), np.vstack(states)
