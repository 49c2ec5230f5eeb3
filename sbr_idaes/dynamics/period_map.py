"""A continuous plant under inputs that repeat, as a map from one period to the next."""

import casadi as ca
import numpy as np
from scipy.linalg import expm

from sbr_idaes.dynamics.motion import Motion
from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.numerics.equilibria import Equilibrium, absent_groups, mask_without
from sbr_idaes.numerics.integration import call
from sbr_idaes.numerics.mesh import Mesh
from sbr_idaes.numerics.templates import Array

_LEAST_STRETCHES = 96
"""No stretch is longer than this share of the period, for the means and the peaks."""

_RADAU = Mesh.uniform(1)


class PeriodMap:
    """The parameters are `points` at `seconds`, joined by straight lines.

    `seconds` run from 0 to the period. The map's own `p` is not used.
    """

    discrete = True

    def __init__(self, plant: Plant, seconds: Array, points: Array, tolerance: float) -> None:
        self.plant, self.scale, self.groups, self.tolerance = plant, plant.scale, plant.groups, tolerance
        self._motion = Motion(plant, (), is_forced=True)
        self._ode, self._corners = self._motion.flowing(()).ode, (seconds, points)
        counts = np.ceil(np.diff(seconds) / seconds[-1] * _LEAST_STRETCHES - 1e-3).astype(int).clip(1)
        parts = [k + np.arange(count) / count for k, count in enumerate(counts)]
        places = np.append(np.concatenate(parts), len(counts))
        self._stretches = _between(seconds, places), _between(points, places)
        self._chains: dict[tuple[object, ...], ca.Function] = {}
        self._last = b"", np.zeros(0)

    def _constants(self, x: Array, seconds: Array, points: Array) -> Array:
        """A column for each piece. A population that is absent, and that nothing supplies, stays at zero."""
        absent, extremes = absent_groups(self, x), [points.min(axis=0), points.max(axis=0)]
        free = mask_without(self, self.plant.unsupplied(absent, extremes)).astype(float)
        pieces = zip(points[:-1], points[1:], np.diff(seconds), strict=True)
        return np.array([self._motion.constants(*piece, free=free) for piece in pieces]).T

    def _march(self, x: Array, constants: Array, grid: Array) -> Array:
        """The states by piece, and by each τ of a grid that ends at 1."""
        count, key = constants.shape[1], (constants.shape, grid.tobytes(), self.tolerance)
        if key not in self._chains:
            start, given = ca.MX.sym("x", len(x)), ca.MX.sym("constants", len(constants))
            path = self._ode.integrator(grid.tolist(), self.tolerance)(x0=start, p=given)["xf"]
            self._chains[key] = ca.Function("piece", [start, given], [path[:, -1], path]).mapaccum(count)
        paths = call(self._chains[key], x / self.scale, constants)[1]
        return np.asarray(paths.T.reshape(count, len(grid), -1) * self.scale)

    def residual(self, x: Array, p: Array) -> Array:
        if self._last[0] != x.tobytes():
            self._last = (
                x.tobytes(),
                self._march(x, self._constants(x, *self._corners), np.ones(1))[-1, -1] - x,
            )
        return self._last[1]

    def advance(self, x: Array, p: Array, span: float) -> Array:
        for _ in range(max(1, round(span))):
            x = x + self.residual(x, p)
        return x

    def jacobian_guess(self, at_mean: Equilibrium) -> Array:
        """That of the residual, were the inputs constant."""
        scaled = (
            at_mean.jacobian * self.scale / self.scale[:, None] * self._corners[0][-1] / self.plant.time_unit
        )
        return np.asarray((expm(scaled) - np.eye(len(scaled))) * self.scale[:, None] / self.scale)

    def course(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """Seconds, states and parameters along a period from x, and the weights that give time means."""
        (seconds, points), grid = self._stretches, _RADAU.grid[1:]
        paths = self._march(x, self._constants(x, seconds, points), grid).reshape(-1, len(x))
        places = np.append(0.0, np.add.outer(np.arange(len(seconds) - 1), grid))
        weights = np.append(0.0, np.outer(np.diff(seconds) / seconds[-1], _RADAU.weights))
        return _between(seconds, places), np.vstack([x, paths]), _between(points, places), weights


def _between(rows: Array, places: Array) -> Array:
    """Rows at fractional places."""
    before = np.minimum(places.astype(int), len(rows) - 2)
    return np.asarray(rows[before] + ((rows[before + 1] - rows[before]).T * (places - before)).T)
