"""What the studies that move inputs over a range share: the family, its seeds, and its axes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.bifurcations import Family
from sbr_idaes.numerics.branches import MAX_BRANCHES, Branch, all_branches
from sbr_idaes.numerics.equilibria import Equilibrium
from sbr_idaes.numerics.templates import Array
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.states import every_state
from sbr_idaes.unit_models.plant import Plant
from sbr_idaes.unit_models.seeding import check_design


@dataclass
class Axis:
    """Another scale for a parameter, such as a dimensionless group. `value` is a Pyomo expression."""

    label: str
    value: Any


def family_of(plant: Plant, inputs: Sequence[Input], ranges: Sequence[Sequence[float]], place: str) -> Family:
    """Refuses a range that is empty, or in a corner of which there is no plant."""
    for moved, (low, high) in zip(inputs, ranges, strict=True):
        moved.check_range(low, high, place)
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


def branches_of(plant: Plant, family: Family, probes: int, on_progress: Any) -> tuple[list[Branch], bool]:
    """The branches through every state at some evenly spaced values, and whether all were followed."""
    seeds, complete = [], True
    failures: list[Exception] = []
    for theta in np.linspace(family.low, family.high, probes):
        p = family.at(theta)
        try:
            with moved_to(plant, p):
                found, stalled = every_state(plant, p)
        except (InputError, SolveError) as error:
            # An end of the range may be degenerate, as with no wasting at all. Branches still run up to it.
            failures.append(error)
            continue
        if len(found) > MAX_BRANCHES // 2:
            found, stalled = [x for x in found if Equilibrium.at(plant, x, p).stable], ["some"]
        seeds += [(x, theta) for x in found]
        complete &= not stalled
        on_progress()
    if not seeds:
        raise (
            failures[0]
            if failures
            else SolveError("No state was found in the range. Run a steady study in it.")
        )
    branches, followed = all_branches(family, seeds, on_progress)
    return branches, complete and followed


def on_axis(plant: Plant, family: Family, index: int, axis: Axis | None, values: Any) -> Array:
    """Values of one parameter on its axis, with the other inputs as the case has them."""
    values = np.atleast_1d(np.asarray(values, dtype=float))
    if axis is None:
        return np.asarray(values)
    line = family.along(index, family.theta)
    p = np.array([line.at(np.array([value])) for value in values])
    return np.asarray(plant.observe([axis.value], np.tile(plant.scale, (len(p), 1)), p)[:, 0])
