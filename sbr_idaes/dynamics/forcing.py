"""A plant's parameters through time."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from sbr_idaes.numerics.templates import Array


@dataclass
class Forcing:
    """The parameters through time: `base`, and changes as (direction, seconds, amounts, ramp)."""

    base: Array
    changes: list[tuple[Array, Array, Array, bool]]

    def at(self, second: float, side: Literal["left", "right"] = "right", slack: float = 0.0) -> Array:
        """The parameters just after an instant, or with side "left" just before it, give or take `slack`."""
        p = self.base
        for direction, instants, amounts, ramp in self.changes:
            passed = int(np.searchsorted(instants, second + (slack if side == "right" else -slack), side))
            if passed:
                p = p + direction * (np.interp(second, instants, amounts) if ramp else amounts[passed - 1])
        return np.where(np.abs(p) < 1e-14 * np.abs(self.base), 0.0, p)

    @cached_property
    def corners(self) -> Array:
        return np.unique(np.concatenate([[0.0], *(instants for _, instants, _, _ in self.changes)]))

    def corner_after(self, second: float) -> float:
        place = int(np.searchsorted(self.corners, second, "right"))
        return float(self.corners[place]) if place < len(self.corners) else np.inf

    def mean(self, begin: float, end: float) -> Array:
        total, now = 0 * self.base, begin
        while now < end:
            stop = min(end, self.corner_after(now + 1e-9 * (end - begin)))
            total, now = total + (stop - now) * self.at((now + stop) / 2), stop
        return total / (end - begin) if end > begin else self.at(begin)


@dataclass
class Swings:
    """Factors on the parameters that repeat: a row at each of `seconds`, which run from 0 to the period."""

    seconds: Array
    factors: Array

    @property
    def period(self) -> float:
        return float(self.seconds[-1])

    def at(self, second: float) -> Array:
        into = second % self.period
        k = min(int(np.searchsorted(self.seconds, into, "right")), len(self.seconds) - 1)
        share = (into - self.seconds[k - 1]) / (self.seconds[k] - self.seconds[k - 1])
        return np.asarray(self.factors[k - 1] + share * (self.factors[k] - self.factors[k - 1]))

    def corner_after(self, second: float) -> float:
        rounds, into = divmod(second, self.period)
        k = min(int(np.searchsorted(self.seconds, into, "right")), len(self.seconds) - 1)
        return float(rounds * self.period + self.seconds[k])


@dataclass
class Patterned(Forcing):
    """The parameters times their `swings`. Each swings `until` a second, which is one of the corners."""

    swings: Swings
    until: Array | float = np.inf
    stops: Array = field(default_factory=lambda: np.zeros(0))
    """Further corners."""

    @cached_property
    def corners(self) -> Array:
        return np.union1d(Forcing(self.base, self.changes).corners, self.stops)

    def at(self, second: float, side: Literal["left", "right"] = "right", slack: float = 0.0) -> Array:
        is_on = second + slack < self.until if side == "right" else second - slack <= self.until
        return np.asarray(super().at(second, side, slack) * np.where(is_on, self.swings.at(second), 1.0))

    def corner_after(self, second: float) -> float:
        return min(super().corner_after(second), self.swings.corner_after(second + 1e-9 * self.swings.period))
