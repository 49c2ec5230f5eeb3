"""The lowest sum of squares within bounds that descents from several points reach."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from sbr_idaes.errors import SolveError
from sbr_idaes.numerics.templates import Array

Residuals = Callable[[Array, bool], tuple[Array, Array | None]]
"""(point, whether derivatives are wanted) to the residuals and their Jacobian. It may raise SolveError."""

_LEAST_DESCENTS = 3
_PROBES_PER_UNKNOWN = 8
_FAILED = 1e30


@dataclass
class Minimum:
    point: Array
    objective: float
    hits: int = 1


class _Arrived(Exception):
    """A descent has come to a minimum that is already known."""


def typical_sizes(point: Array, low: Array, high: Array) -> Array:
    """Each unknown's size: its value, or for one at zero a small part of its range."""
    width = np.where(np.isfinite(high - low), (high - low) / 100, 1.0)
    return np.where(point != 0, np.abs(point), width)


class Multistart:
    """`noise` is a sum of squares too small to tell from zero."""

    def __init__(self, residuals: Residuals, first: Array, low: Array, high: Array, noise: float) -> None:
        self.residuals, self.first, self.low, self.high, self.noise = residuals, first, low, high, noise
        self.size = typical_sizes(first, low, high)
        # Steps are in asinh(value / corner): by factors for large values, yet able to reach and cross zero.
        self.corner = np.where(low < 0, 1.0, 1e-2) * np.minimum(self.size, (high - low) / 10)
        self.minima: list[Minimum] = []
        self.failure: SolveError | None = None

    def run(self, most: int, advance: Callable[[], None]) -> list[Minimum]:
        """The minima, the lowest first. It stops early once the lowest has been reached twice."""
        self._descend(self.first)
        advance()
        for count, point in enumerate(self._promising()[: most - 1] if most > 1 else [], 2):
            self._descend(point)
            advance()
            if count >= _LEAST_DESCENTS and self.minima and self.minima[0].hits > 1:
                break
        if not self.minima:
            raise SolveError(f"The model could not be run at any values within the bounds. {self.failure}")
        return self.minima

    def _objective(self, point: Array) -> float:
        try:
            return float(np.sum(self.residuals(point, False)[0] ** 2))
        except SolveError as error:
            self.failure = error
            return np.inf

    def _promising(self) -> list[Array]:
        """Probes around the first point and over the whole range, the best first."""
        generator, count = np.random.default_rng(0), 4 + _PROBES_PER_UNKNOWN * len(self.first) // 2
        reach = np.where(np.isfinite(self.high), np.abs(self.high), 1e3 * self.size)
        near = (np.where(self.low < 0, -10 * self.size, self.size / 10), 10 * self.size)
        far = (np.where(self.low < 0, np.maximum(self.low, -1e3 * self.size), reach / 1e3), reach)
        probes = []
        for window in near, far:
            begin, end = (self._warp(np.clip(edge, self.low, self.high)) for edge in window)
            strata = generator.permuted(np.tile(np.arange(count), (len(self.first), 1)), axis=1).T
            shares = (strata + generator.uniform(size=strata.shape)) / count
            probes += list(self._unwarp(begin + shares * (end - begin)))
        objectives = np.array([self._objective(point) for point in probes])
        # Probes on one plateau, such as washout, have one objective and lead nowhere.
        order = [k for k in np.argsort(objectives) if np.isfinite(objectives[k])]
        ties = [k for k in order if np.sum(np.isclose(objectives, objectives[k], rtol=1e-7, atol=0)) > 1]
        return [probes[k] for k in [*(k for k in order if k not in ties), *ties]]

    def _warp(self, point: Array) -> Array:
        return np.arcsinh(point / self.corner)

    def _unwarp(self, warped: Array) -> Array:
        return np.clip(self.corner * np.sinh(np.clip(warped, -200, 200)), self.low, self.high)

    def _descend(self, point: Array) -> None:
        origin = self._warp(point)
        last: dict[str, Any] = {}

        def residuals(step: Array) -> Array:
            if last.get("at") == step.tobytes():
                return np.asarray(last["residuals"])
            try:
                found, jacobian = self.residuals(self._unwarp(origin + step), True)
            except SolveError:
                if not last:
                    raise
                return np.full(len(last["residuals"]), _FAILED)
            jacobian = jacobian * self.corner * np.cosh(np.clip(origin + step, -200, 200))
            last.update(at=step.tobytes(), residuals=found / unit, jacobian=jacobian / unit)
            return np.asarray(last["residuals"])

        def jacobian(step: Array) -> Array:
            residuals(step)
            for known in self.minima:
                if np.abs(self._warp(known.point) - origin - step).max() < 0.02 and (
                    np.sum(last["residuals"] ** 2) * unit**2 >= known.objective
                ):
                    known.hits += 1
                    raise _Arrived
            return np.asarray(last["jacobian"])

        # Starting each step at 1 makes the first trust region a factor of a few, wherever the point is.
        unit, origin = np.sqrt(self.noise) * 1e3, origin - 1
        bounds = self._warp(self.low) - origin, self._warp(self.high) - origin
        limits = {"ftol": 1e-9, "xtol": 1e-9, "gtol": 1e-12, "max_nfev": 60 + 15 * len(point)}
        try:
            with np.errstate(all="ignore"):
                found = least_squares(residuals, np.clip(1.0, *bounds), jacobian, bounds, **limits)
        except _Arrived:
            return
        except SolveError as error:
            self.failure = error
            return
        reached = Minimum(self._unwarp(origin + found.x), 2 * found.cost * unit**2)
        is_flat = not np.abs(found.jac).max() > 1e-4
        for known in self.minima:
            if abs(known.objective - reached.objective) <= 1e-6 * known.objective + self.noise:
                known.hits += not is_flat
                return
        self.minima = sorted([*self.minima, reached], key=lambda minimum: minimum.objective)
