"""A continuous plant's course under changing inputs."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.numerics.templates import Array

NOISE = 1e-11
"""The integrator does not resolve less than this share of a component's scale, so that is shown as zero."""

_DENSE_POINTS = 1500


@dataclass
class Forcing:
    """The parameters through time: `base`, and changes as (direction, seconds, amounts, ramp)."""

    base: Array
    changes: list[tuple[Array, Array, Array, bool]]

    def at(self, second: float, side: Literal["left", "right"] = "right") -> Array:
        """The parameters just after an instant, or with side "left" just before it."""
        p = self.base
        for direction, instants, amounts, ramp in self.changes:
            passed = int(np.searchsorted(instants, second, side))
            if passed:
                p = p + direction * (np.interp(second, instants, amounts) if ramp else amounts[passed - 1])
        return np.where(np.abs(p) < 1e-14 * np.abs(self.base), 0.0, p)

    @property
    def corners(self) -> Array:
        return np.unique(np.concatenate([[0.0], *(instants for _, instants, _, _ in self.changes)]))


@dataclass
class Course:
    """The states at the times that were asked for, and on a finer grid of `times`, in seconds."""

    asked: Array
    times: Array
    states: Array
    cycles: list[tuple[Array, Array]] = field(default_factory=list)
    """For an SBR, the state and the parameters with which each completed cycle started."""


def integrate(plant: Plant, x: Array, forcing: Forcing, seconds: Array) -> Course:
    """The integrator restarts at each corner of the forcing, so that it steps over none."""
    end = seconds[-1]
    corners = np.append(forcing.corners[forcing.corners < end], end)
    # A response is fastest just after a change, however long the run.
    early = np.geomspace(1e-6, 1, max(2, _DENSE_POINTS // len(corners)), endpoint=False)
    following = (
        start + early * (stop - start) for start, stop in zip(corners[:-1], corners[1:], strict=True)
    )
    times = np.unique(np.concatenate([np.linspace(0, end, _DENSE_POINTS), *following, corners, seconds]))
    states = [x[None, :]]
    for start, stop in zip(corners[:-1], corners[1:], strict=True):
        inside = times[np.searchsorted(times, start, "right") : np.searchsorted(times, stop, "right")]
        ends = forcing.at(start), forcing.at(stop, "left")
        states.append(plant.flow(states[-1][-1], *ends, stop - start, (inside - start) / (stop - start)))
    path = np.vstack(states)
    return Course(path[np.searchsorted(times, seconds)], times, path)
