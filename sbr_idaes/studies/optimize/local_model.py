"""Quadratic models of a cost and its limits, and the best move that they promise within a box."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from sbr_idaes.numerics.templates import Array

HIGHEST_PRICE = 100.0
"""The most cost that is paid to lower an excess by one."""

_INERTIA = 1e-4
"""Every move costs a little, so that a decision that matters to nothing stays where it is."""


def excess_of(values: Array) -> float:
    return float(np.maximum(values[1:], 0).sum())


@dataclass(frozen=True)
class LocalModel:
    """The first row is the cost. Each other one must be at or below zero."""

    values: Array
    slopes: Array
    curvatures: Array

    @classmethod
    def linear(cls, values: Array, slopes: Array) -> "LocalModel":
        return cls(values, slopes, np.zeros((*slopes.shape, slopes.shape[1])))

    def at(self, move: Array) -> Array:
        return np.asarray(self.values + (self.slopes + 0.5 * self.curvatures @ move) @ move)

    def through(self, move: Array, values: Array) -> "LocalModel":
        """The model, shifted to agree with what a move really gave."""
        return LocalModel(self.values + values - self.at(move), self.slopes, self.curvatures)

    def moved(self, move: Array, values: Array, slopes: Array, depends: Array | None = None) -> "LocalModel":
        """The model after a move, by Powell's symmetric update, which noise in the slopes cannot blow up.

        `depends` is 1 where a row can depend on a decision, and 0 elsewhere.
        """
        own = move * (np.ones_like(slopes) if depends is None else depends)
        along = own / np.maximum((own * own).sum(axis=1, keepdims=True), 1e-12 * (move @ move))
        surprise = slopes - self.slopes - self.curvatures @ move
        change = surprise[:, :, None] * along[:, None, :]
        overlap = (surprise @ move)[:, None, None] * along[:, :, None] * along[:, None, :]
        return LocalModel(values, slopes, self.curvatures + change + change.transpose(0, 2, 1) - overlap)

    def best_move(self, low: Array, high: Array) -> Array:
        """The least cost within the limits, or as near to them as the box from `low` to `high` allows."""
        count, limits = len(low), len(self.values) - 1
        reach = max(float(np.abs([low, high]).max()), 1e-12)
        # The unknowns are the move and each limit's excess, over the reach so that they are of order 1.

        def cost(unknowns: Array) -> tuple[float, Array]:
            move = reach * unknowns[:count]
            change = self.at(move)[0] - self.values[0] + 0.5 * _INERTIA * move @ move
            slope = self.slopes[0] + self.curvatures[0] @ move + _INERTIA * move
            total = change / reach + HIGHEST_PRICE * unknowns[count:].sum()
            return total, np.append(slope, np.full(limits, HIGHEST_PRICE))

        def room(unknowns: Array) -> Array:
            return np.asarray(unknowns[count:] - self.at(reach * unknowns[:count])[1:] / reach)

        def room_slopes(unknowns: Array) -> Array:
            slopes = self.slopes + self.curvatures @ (reach * unknowns[:count])
            return np.hstack([-slopes[1:], np.eye(limits)])

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = minimize(
                cost,
                np.append(np.zeros(count), np.maximum(self.values[1:], 0) / reach),
                jac=True,
                method="SLSQP",
                bounds=[*zip(low / reach, high / reach, strict=True), *[(0, None)] * limits],
                constraints=[{"type": "ineq", "fun": room, "jac": room_slopes}] if limits else [],
                options={"ftol": 1e-10, "maxiter": 100},
            )
        return np.asarray(np.clip(reach * np.nan_to_num(found.x[:count]), low, high))
