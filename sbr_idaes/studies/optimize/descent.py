"""Quadratic programs in a trust region, on designs whose figures come from an integrator."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import nnls

from sbr_idaes.numerics.templates import Array
from sbr_idaes.studies.optimize.limits import NOTABLE_MISS, Limit, Miss
from sbr_idaes.studies.optimize.local_model import HIGHEST_PRICE, LocalModel, excess_of

_FIRST_RADIUS, _LEAST_RADIUS, _WIDEST_RADIUS = 0.4, 2e-3, 0.7
_MOST_TRIALS = 80
_CANDIDATES = 40
WITHIN = 1e-4
"""A search that IPOPT may not finish keeps so far inside each limit, to allow for its own error."""


@dataclass
class Trial:
    """A design, with each plant's state."""

    design: Array
    states: list[Array]
    figures: Array
    """The objective, to be lowered, then each side of each limit, then any others that must not pass zero."""
    misses: list[Miss]


@dataclass
class Sloped(Trial):
    """A trial with its derivatives by the stretched decisions."""

    slopes: Array


Here = TypeVar("Here", bound=Sloped)


class DesignSpace(Generic[Here]):
    """The decisions' `ranges`, as a row of low ends and a row of high ones. A subclass evaluates designs."""

    def __init__(self, ranges: Array, limits: Sequence[Limit]) -> None:
        self.ranges, self._unit = ranges, 0.02 * np.ptp(ranges, axis=0)
        self.sides = [(limit, side) for limit in limits for side in limit.sides]

    def stretched(self, design: Array) -> Array:
        """Logarithmic away from zero, since products and ratios of decisions are then nearly flat."""
        return np.asarray(np.arcsinh(design / self._unit))

    def room(self, design: Array) -> Array:
        """The moves that lead to the low ends of the ranges, and to the high ends."""
        return self.stretched(self.ranges) - self.stretched(design)

    def moved(self, design: Array, move: Array) -> Array:
        reached = self._unit * np.sinh(self.stretched(design) + move)
        return np.asarray(np.clip(np.where(move == 0, design, reached), *self.ranges))

    def steps(self, design: Array, size: float) -> Array:
        """A small move in each decision, which stays within its range."""
        room = self.room(design)
        return np.where(room[1] > np.minimum(size, -room[0]), room[1], room[0]).clip(-size, size)

    def prices(self, at: Sloped, sense: int) -> tuple[Array, Array]:
        """Of the limits and of the ranges: those that best cancel the objective's slope."""
        count, sense = len(at.design), int(sense)
        normals = np.vstack([at.slopes[1:], -np.eye(count), np.eye(count)])
        binds = np.append(at.figures[1:] > -NOTABLE_MISS, np.abs(self.room(at.design)) < 1e-5)
        weights = np.zeros(len(normals))
        with suppress(RuntimeError):
            weights[binds] = nnls(normals[binds].T, -at.slopes[0])[0] if binds.any() else 0.0
        prices = dict.fromkeys(map(id, (limit for limit, _ in self.sides)), 0.0)
        for (limit, side), weight in zip(self.sides, weights, strict=False):
            prices[id(limit)] -= sense * side * weight / limit.size
        lower, upper = weights[len(at.figures) - 1 :].reshape(2, count)
        return np.array(list(prices.values())), sense * (lower - upper) / np.hypot(at.design, self._unit)

    def tried(self, start: Here, move: Array) -> Trial | None:
        """The design after a move, or None if that is no plant, or has no state near the last one."""
        raise NotImplementedError


def starting_designs(ranges: Array, given: Sequence[float] | Array) -> Iterator[Array]:
    """The given design, the centre of the ranges, their generous end, and then a spread over them."""
    low, high = ranges

    def at(shares: Array | float) -> Array:
        ratio = (high / np.where(low > 0, low, 1)).clip(1)
        return np.where(low > 0, low * ratio**shares, low + shares * (high - low))

    yield np.clip(given, low, high)
    yield from (at(0.5), at(0.85))
    from scipy.stats import qmc  # A slow import, and most searches have succeeded by now.

    yield from at(qmc.Halton(len(low), seed=0).random(_CANDIDATES))


@dataclass(frozen=True)
class _Gauge:
    """Makes the objective and the upper limits logarithmic, since they change by factors. Zero stays zero."""

    shifts: Array
    widths: Array

    @classmethod
    def at(cls, designs: "DesignSpace[Here]", foothold: Sloped) -> "_Gauge":
        shifts, widths = np.zeros(len(foothold.figures)), np.ones(len(foothold.figures))
        widths[0] = 0.1 * _objective_size(foothold)
        for row, (limit, _) in enumerate(designs.sides, 1):
            if limit.sign > 0 and not limit.scale and pyo.value(limit.bound) > 0:
                shifts[row], widths[row] = 1.0, 0.05
        return cls(shifts, widths)

    def values(self, trial: Trial) -> Array:
        shifted = np.arcsinh((trial.figures + self.shifts) / self.widths)
        return np.asarray(shifted - np.arcsinh(self.shifts / self.widths))

    def slopes(self, foothold: Sloped) -> Array:
        return np.asarray(foothold.slopes / np.hypot(foothold.figures + self.shifts, self.widths)[:, None])


def _objective_size(foothold: Sloped) -> float:
    return max(abs(float(foothold.figures[0])), 0.1 * float(np.abs(foothold.slopes[0]).max())) or 1.0


class Descent(Generic[Here]):
    settled = 1e-5
    """The relative gain below which it ends."""

    def __init__(self, designs: DesignSpace[Here], first: Here) -> None:
        self.designs = designs
        self.radius, self.price = _FIRST_RADIUS, 1.0
        self._start_at(first)

    def _start_at(self, foothold: Here) -> None:
        self.here, self.gauge = foothold, _Gauge.at(self.designs, foothold)
        self.model = LocalModel.linear(self.gauge.values(foothold), self.gauge.slopes(foothold))

    def _gain(self, values: Array) -> float:
        """How much better than the present design some values are, with each excess at its price."""
        now = self.model.values
        return float(now[0] - values[0] + self.price * (excess_of(now) - excess_of(values)))

    def run(self) -> bool:
        """True if it ends where no move promises a gain."""
        for _ in range(_MOST_TRIALS):
            box = np.clip(self.designs.room(self.here.design), -self.radius, self.radius)
            move = self.model.best_move(*box)
            now, expected = self.model.values, self.model.at(move)
            if (relief := excess_of(now) - excess_of(expected)) > 1e-9:
                self.price = min(HIGHEST_PRICE, max(self.price, 2 * (expected[0] - now[0]) / relief))
            promised, length = self._gain(expected), float(np.abs(move).max())
            if promised < self.settled * max(1.0, self.price * excess_of(now)):
                return length < 0.9 * self.radius or self.radius > 0.05
            share = self._attempt(move, box, promised) / promised
            if share <= 0:
                self.radius = min(self.radius, length) / 2.5
            elif share < 0.3:
                self.radius = max(length, self.radius / 2) / 1.5
            elif share > 0.7:
                self.radius = min(_WIDEST_RADIUS, max(self.radius, 2 * length))
            if self.radius < _LEAST_RADIUS:
                break
        return False

    def _attempt(self, move: Array, box: Array, promised: float) -> float:
        """Make a move if it gains enough, and return the gain, or else zero."""
        trial = self.designs.tried(self.here, move)
        if trial is not None and self._gain(values := self.gauge.values(trial)) < 0.3 * promised:
            # A curved limit spoils a good move, so it is aimed again with the error that it showed.
            corrected = self.model.through(move, values)
            other = corrected.best_move(*box)
            if self._gain(corrected.at(other)) > max(self._gain(values), 0) + 0.1 * promised:
                second = self.designs.tried(self.here, other)
                if second is not None and self._gain(self.gauge.values(second)) > self._gain(values):
                    trial, move = second, other
        if trial is None or (gain := self._gain(self.gauge.values(trial))) < 0.02 * promised:
            return 0.0
        return gain if self._step_to(trial, move) else 0.0

    def _step_to(self, trial: Trial, move: Array) -> bool:
        """Stand on a trial by `_stand_on`, unless there is something against it."""
        raise NotImplementedError

    def _stand_on(self, there: Here, move: Array, depends: Array | None = None) -> None:
        if _objective_size(there) < self.gauge.widths[0]:
            self._start_at(there)
        else:
            self.here = there
            self.model = self.model.moved(move, self.gauge.values(there), self.gauge.slopes(there), depends)
