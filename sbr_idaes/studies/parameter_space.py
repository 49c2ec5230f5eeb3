"""What the studies that move inputs over a range share: the family, its seeds, and its axes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.dynamics.seeding import check_design
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.bifurcations import Family
from sbr_idaes.numerics.branches import MAX_BRANCHES, Branch, all_branches
from sbr_idaes.numerics.equilibria import Equilibrium
from sbr_idaes.numerics.templates import Array
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.states import Census, every_state

_SEED_TOLERANCE = 1e-8
"""The integrator's, for states that only start a branch or label a region."""


@dataclass
class Axis:
    """Another scale for a parameter, such as a dimensionless group.

    Args:
        label: The heading of the axis.
        value: A Pyomo expression in fixed variables, which only rises or only falls with the parameter. Its
            value is shown as it is, with no change of units.
    """

    label: str
    value: Any


def family_of(plant: Plant, inputs: Sequence[Input], ranges: Sequence[Sequence[float]], place: str) -> Family:
    """Refuses a range that is empty, or in a corner of which there is no plant."""
    for moved, ends in zip(inputs, ranges, strict=True):
        if len(ends) != 2:
            raise InputError(f"{place}: give the range of {moved.name} as [low, high].")
        moved.check_range(ends[0], ends[1], place)
    directions = np.column_stack([plant.direction(moved.variables, moved.rates) for moved in inputs])
    for moved, direction in zip(inputs, directions.T, strict=True):
        if not direction.any():
            raise InputError(f"{place}: {moved.name} has no effect on the plant's states.")
    family = Family(
        plant,
        plant.values(),
        np.array([moved.value for moved in inputs]),
        directions,
        *np.array(ranges, float).T,
    )
    for corner in product(*ranges):
        try:
            check_design(plant, family.at(np.array(corner)))
        except InputError as error:
            where = ", ".join(
                f"{moved.name} = {value:g}" for moved, value in zip(inputs, corner, strict=True)
            )
            raise InputError(f"{place}: the range leaves the physical domain at {where}. {error}") from None
    return family


@contextmanager
def moved_to(plant: Plant, p: Array) -> Iterator[None]:
    """Give the model's fixed variables the values in `p` for a while."""
    before = plant.values()
    changed = [
        (item, old, new) for item, old, new in zip(plant.parameters, before, p, strict=True) if old != new
    ]
    try:
        for item, _, new in changed:
            item.set_value(float(new), skip_validation=True)
        yield
    finally:
        for item, old, _ in changed:
            item.set_value(float(old), skip_validation=True)


def place_of(inputs: Sequence[Input], theta: Array) -> str:
    pairs = zip(inputs, theta, strict=True)
    return "At " + " and ".join(f"{moved.name} = {value:.5g}" for moved, value in pairs)


def stable_points(branch: Branch, most: int | None = None) -> list[tuple[Array, Array]]:
    """The states and the inputs' values at a branch's stable points, thinned evenly to `most`."""
    points = [point for point in branch.points if point.extra.state.stable]
    if most is not None and len(points) > most:
        points = [points[k] for k in np.linspace(0, len(points) - 1, most).round().astype(int)]
    return [branch.sheet.unpack(point.y) for point in points]


class Survey:
    """Finds a plant's branches from the states at some values of its inputs, each searched only once."""

    def __init__(self, plant: Plant, on_progress: Callable[[], None]) -> None:
        self.plant, self.on_progress = plant, on_progress
        self.complete = True
        """False once a search has stalled, or a branch was left out for any reason but `stable_only`."""
        self.stable_only = False
        """True once there were too many states to follow the unstable ones."""
        self.stable: list[tuple[Array, Array, str]] = []
        """Stable states that the study has met, with their parameters and their place."""
        self._known: dict[tuple[str, ...], Census] = {}

    def census(self, p: Array) -> Census:
        key = tuple(f"{value:.12g}" for value in p)
        if key not in self._known:
            exact, self.plant.tolerance = self.plant.tolerance, _SEED_TOLERANCE
            try:
                with moved_to(self.plant, p):
                    self._known[key] = every_state(self.plant, p, self.on_progress)
            finally:
                self.plant.tolerance = exact
            self.complete &= not self._known[key].stalled
        return self._known[key]

    def branches(self, family: Family, probes: int) -> list[Branch]:
        """The branches through every state at some evenly spaced values."""
        seeds: list[tuple[Array, Array]] = []
        failures: list[Exception] = []
        for theta in np.linspace(family.low, family.high, probes):
            try:
                found = self.census(family.at(theta)).states
            except (InputError, SolveError) as error:
                # An end of the range may be degenerate, as with no wasting. Branches still run up to it.
                self.complete &= isinstance(error, InputError)
                failures.append(error)
                continue
            self.stable_only |= len(found) > MAX_BRANCHES // 2
            seeds += [(x, theta) for x in found]
        if self.stable_only:
            seeds = [
                (x, theta) for x, theta in seeds if Equilibrium.at(self.plant, x, family.at(theta)).stable
            ]
        if not seeds:
            failures.append(SolveError("No state was found in the range. Run a steady study in it."))
            raise failures[0]
        branches, followed = all_branches(family, seeds, self.on_progress, self.stable_only)
        self.complete &= followed
        return branches


def why_incomplete(plant: Plant, branch: Branch) -> str:
    """What stopped a branch, as a clause."""
    for end in branch.points[0], branch.points[-1]:
        for k in branch.sheet.unphysical(end.y):
            negative = branch.sheet.unpack(end.y)[0][k] < 0
            return f"{plant.sites[k][1]} {'turns negative' if negative else 'grows without limit'}"
    return "the branch stalled"


def check_axis(plant: Plant, family: Family, index: int, axis: Axis | None, place: str) -> None:
    """Refuses an axis that is not simply another scale for its own parameter."""
    if axis is None:
        return
    values = np.linspace(family.low[index], family.high[index], 25)
    shown = on_axis(plant, family, index, axis, values)
    if not (np.all(np.isfinite(shown)) and (np.all(np.diff(shown) > 0) or np.all(np.diff(shown) < 0))):
        raise InputError(f"{place}.value: it must be finite, and only rise or only fall over the range.")
    other_low = np.where(np.arange(len(family.low)) == index, family.high, family.low)
    p = np.array([family.at(family.high), family.at(other_low)])
    if not np.allclose(plant.observe([axis.value], np.outer([0.7, 0.2], plant.scale), p), shown[-1], 1e-9, 0):
        raise InputError(
            f"{place}.value: it may depend on its own parameter and on constants, but not on a result "
            "or on the other parameter."
        )


def on_axis(plant: Plant, family: Family, index: int, axis: Axis | None, values: Any) -> Array:
    """Values of one parameter on its axis, with the other inputs as the case has them."""
    values = np.atleast_1d(np.asarray(values, dtype=float))
    if axis is None:
        return np.asarray(values)
    line = family.along(index, family.theta)
    p = np.array([line.at(np.array([value])) for value in values])
    return np.asarray(plant.observe([axis.value], np.tile(plant.scale, (len(p), 1)), p)[:, 0])
