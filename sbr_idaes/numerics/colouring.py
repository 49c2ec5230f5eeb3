"""Directional derivatives that touch different rows are taken together, as one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sbr_idaes.numerics.templates import Array


@dataclass(frozen=True, eq=False)
class Colouring:
    """`touches[i, k]` says whether direction k can change row i."""

    touches: NDArray[np.bool_]
    colours: NDArray[np.int_]

    @classmethod
    def of(cls, touches: NDArray[np.bool_]) -> "Colouring":
        taken, colours = np.zeros_like(touches), np.zeros(touches.shape[1], dtype=int)
        for k, rows in enumerate(touches.T):
            colours[k] = np.argmin(taken[rows].any(axis=0))
            taken[rows, colours[k]] = True
        return cls(touches, colours)

    def merged(self, directions: Array) -> Array:
        return np.asarray(directions @ np.eye(self.colours.max() + 1)[self.colours])

    def separated(self, derivatives: Array) -> Array:
        return np.where(self.touches, derivatives[:, self.colours], 0.0)
