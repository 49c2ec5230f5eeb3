"""A plant's parameters through time."""

from dataclasses import dataclass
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

    @property
    def corners(self) -> Array:
        return np.unique(np.concatenate([[0.0], *(instants for _, instants, _, _ in self.changes)]))
