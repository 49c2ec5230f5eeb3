"""What the residuals and their Jacobian at a least-squares optimum say about the estimates."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import stdtrit

from sbr_idaes.numerics.templates import Array

_NO_EFFECT = 1e-7
"""A change of this share of the data's norm is within the integrator's error."""
_SINGULAR = 1e-6


@dataclass
class Regression:
    """An estimate that the data do not determine has NaN as its error and its correlations."""

    objective: float
    observations: int
    errors: Array
    correlations: Array
    without_effect: list[int]
    confounded: list[list[int]]
    """Sets of estimates that can be changed together with no effect at all."""
    dependence: Array
    """How well the others can mimic each estimate's effect: its multiple correlation, from 0 to 1."""

    @classmethod
    def at(cls, residuals: Array, jacobian: Array, sizes: Array, data_norm: float) -> "Regression":
        """The covariance is s² (JᵀJ)⁻¹ with s² = sum / (n − p). `sizes` are those of the estimates."""
        n, p = jacobian.shape
        norms = np.linalg.norm(jacobian, axis=0)
        idle = norms * sizes <= _NO_EFFECT * data_norm
        _, singular, rotation = np.linalg.svd(
            np.where(idle, 0.0, jacobian / np.where(idle, 1.0, norms)), full_matrices=False
        )
        kept = singular > _SINGULAR
        inverse = (rotation[kept].T / singular[kept] ** 2) @ rotation[kept]
        null = rotation[~kept].T @ rotation[~kept]
        lost = np.diag(null) > 1e-6
        count, set_of = connected_components(np.abs(null) > 1e-6, directed=False)
        sets = [np.flatnonzero((set_of == k) & lost & ~idle).tolist() for k in range(count)]
        spread = np.where(lost, np.nan, np.sqrt(np.diag(inverse)))
        objective = float(residuals @ residuals)
        return cls(
            objective,
            n,
            math.sqrt(objective / (n - p)) * spread / np.where(idle, 1.0, norms),
            np.clip(inverse / np.outer(spread, spread), -1, 1),
            np.flatnonzero(idle).tolist(),
            [members for members in sets if members],
            np.sqrt(np.maximum(1 - spread**-2, 0)),
        )

    @property
    def degrees_of_freedom(self) -> int:
        return self.observations - len(self.errors)

    def half_widths(self, confidence: float) -> Array:
        """Of the intervals, by Student's t."""
        return np.asarray(stdtrit(self.degrees_of_freedom, (1 + confidence) / 2) * self.errors)

    @property
    def aic(self) -> float:
        """Akaike's criterion for normal errors. Their variance counts as one more estimate."""
        n = self.observations
        return n * math.log(max(self.objective / n, 1e-300)) + 2 * (len(self.errors) + 1)

    @property
    def aicc(self) -> float:
        """The same, corrected for a small sample."""
        k = len(self.errors) + 1
        spare = self.observations - k - 1
        return self.aic + 2 * k * (k + 1) / spare if spare > 0 else math.nan
