"""Adaptive integration over the unit interval, by CVODES."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sbr_idaes.deadline import check_time
from sbr_idaes.errors import SolveError
from sbr_idaes.muting import muted_output
from sbr_idaes.numerics.templates import Array, Indices

TOLERANCE = 1e-10

Rows = tuple[int, ...]


class IntegrationError(SolveError):
    """The integrator, or an equation solved within it, gave up."""


def call(function: ca.Function, *arguments: Any) -> list[Array]:
    """The outputs of a CasADi function as arrays, with its failures silent and typed."""
    check_time()
    try:
        with muted_output():
            outputs = [output.full() for output in function.call([ca.DM(a) for a in arguments])]
    except RuntimeError as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise IntegrationError(
            "The integrator gave up. Check that the rate laws stay finite for all concentrations from "
            "zero up, and that parameters are in the units of [units]."
        ) from None
    return outputs


def cvodes_options(tolerance: float) -> dict[str, object]:
    return {
        "reltol": tolerance,
        "abstol": tolerance / 100,
        "max_num_steps": 50_000,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
        "second_order_correction": False,
        # The default, QR, squares the entries, and those of a trace then underflow and spoil the step.
        "linear_solver": "csparse",
    }


class Ode:
    """dx/dτ = slope(x, τ, p), with integrals along the way. `scale` is the size of each x."""

    def __init__(self, x: ca.SX, tau: ca.SX, p: ca.SX, slope: ca.SX, integrands: ca.SX, scale: Array) -> None:
        self.scale, self.path_tolerance = scale, TOLERANCE
        self._symbols, self._slope = [x, tau, p], slope
        self.integrands = ca.Function("integrands", [x, tau, p], [integrands])
        self.is_still = bool(slope.is_zero())
        slope, integrands = ca.substitute([slope, integrands], [x], [x * scale])
        self._plain = {"x": x, "t": tau, "p": p, "ode": ca.densify(ca.cse(slope / scale))}
        self._quadratures = ca.densify(integrands)
        self._integrators: dict[Any, ca.Function] = {}
        self._last_path: dict[Any, Any] = {}

    @cached_property
    def _jacobian(self) -> ca.SX:
        return ca.jacobian(self._slope, self._symbols[0])

    @cached_property
    def _linearised(self) -> ca.Function:
        nonzeros = ca.sparsity_cast(self._jacobian, ca.Sparsity.dense(self._jacobian.nnz()))
        return ca.Function("slope", self._symbols, [self._slope, nonzeros])

    def integrator(self, grid: Sequence[float], tolerance: float, integrals: Rows = ()) -> ca.Function:
        options = cvodes_options(tolerance) | {"quad_err_con": bool(integrals)}
        problem = self._plain | {"quad": self._quadratures[list(integrals), 0]} if integrals else self._plain
        return ca.integrator("flow", "cvodes", problem, 0.0, list(grid), options)

    def end(
        self, x: ca.MX, p: ca.MX, integrals: Rows = (), tolerance: float = TOLERANCE
    ) -> tuple[ca.MX, ca.MX]:
        """x at τ = 1, and the integrals of some of the integrands, as CasADi expressions."""
        if self.is_still and not integrals:
            return x, ca.MX(0, 1)
        key = (integrals, tolerance)
        if key not in self._integrators:
            self._integrators[key] = self.integrator([1.0], tolerance, integrals)
        found = self._integrators[key](x0=x / self.scale, p=p)
        return found["xf"] * self.scale, found["qf"]

    def path(self, x: Array, p: Array, grid: Array) -> Array:
        """x at rising values of τ, one row for each."""
        if self.is_still or not grid[-1] > 0:
            return np.tile(x, (len(grid), 1))
        # Fitting a mesh asks for the same grid again, and often for the same path.
        on, start = (grid.tobytes(), self.path_tolerance), x.tobytes() + p.tobytes()
        if on not in self._last_path:
            self._last_path = {on: self.integrator(grid.tolist(), self.path_tolerance)}
        if (on, start) not in self._last_path:
            found = call(self._last_path[on], x / self.scale, [], p, [], [], [], [])[0]
            self._last_path = {on: self._last_path[on], (on, start): found.T * self.scale}
        return np.array(self._last_path[on, start])

    def integrands_along(self, path: Array, p: Array, grid: Array) -> Array:
        """The integrands, with a column for each point of a path."""
        return call(self.integrands.map(len(grid)), path.T, grid[None, :], p)[0]

    def along(self, path: Array, p: Array, grid: Array) -> tuple[Array, Array, Indices]:
        """The slope at each point of a path, its Jacobian's nonzeros there, and their rows and columns."""
        slopes, nonzeros = call(self._linearised.map(len(grid)), path.T, grid[None, :], p)
        return slopes.T, nonzeros.T, np.array(self._jacobian.sparsity().get_triplet(), dtype=int)
