"""Fixed points of a cycle map for little work: rough integration from afar, and few Jacobians."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import numpy as np

from sbr_idaes.numerics.equilibria import (
    Equilibrium,
    Mask,
    Stepping,
    System,
    absent_groups,
    approach,
    distance,
    drop_traces,
    growth_rates,
    implicit_step,
    keep_signs,
    mask_without,
    settle,
)
from sbr_idaes.numerics.integration import IntegrationError
from sbr_idaes.numerics.templates import Array

ROUGH = 1e-6
_FOR_MULTIPLIERS = 1e-8
"""This leaves the multipliers right to about 1e-6, at a third of the cost of the full tolerance."""

_NEAR = 0.05
CLOSE = 1e-6


class Map(System, Protocol):
    tolerance: float


@contextmanager
def integrating_to(system: Map, tolerance: float) -> Iterator[None]:
    before, system.tolerance = system.tolerance, max(tolerance, system.tolerance)
    try:
        yield
    finally:
        system.tolerance = before


def settle_quickly(system: Map, x: Array, p: Array) -> Equilibrium | None:
    """As `settle`, which takes over wherever the short cut does not end on a stable state."""
    state = None
    if system.discrete:
        try:
            with integrating_to(system, ROUGH):
                near, jacobian = approach(system, x, p, steps=40, close=_NEAR)
            if jacobian is not None:
                free = mask_without(system, absent_groups(system, near))
                state = confirmed(system, broyden(system, near, p, free, jacobian, CLOSE), p)
        except (IntegrationError, np.linalg.LinAlgError):
            pass
    return state if state is not None and state.stable else settle(system, x, p)


class Candidate(NamedTuple):
    """A point one step past the last residual measured, and the Jacobian as far as it is known."""

    x: Array
    jacobian: Array
    residual: Array


def continued_state(system: Map, before: Equilibrium, p: Array, close: float = CLOSE) -> Equilibrium | None:
    """The equilibrium next to an earlier one, after `p` has changed. None if it is not reached at once."""
    if found := confirmed(system, candidate(system, before, p, close), p, close):
        return found
    # Where something else has become limiting, the earlier Jacobian misleads.
    try:
        with integrating_to(system, ROUGH):
            nearer = Equilibrium.at(system, system.advance(before.x, p, 4.0), p)
    except IntegrationError:
        return None
    return confirmed(system, candidate(system, nearer, p, close), p, close)


def candidate(system: Map, before: Equilibrium, p: Array, close: float = CLOSE) -> Candidate | None:
    """The first half of `continued_state`, which needs no new Jacobian and says nothing of stability."""
    free = mask_without(system, before.absent)
    try:
        with integrating_to(system, ROUGH):
            # One cycle settles the fast, most nonlinear components.
            x = system.advance(before.x, p, 1.0)
            near = broyden(system, x, p, free, before.jacobian[np.ix_(free, free)], _NEAR / 10)
        return None if near is None else broyden(system, near.x, p, free, near.jacobian, close)
    except (IntegrationError, np.linalg.LinAlgError):
        return None


def confirmed(system: Map, found: Candidate | None, p: Array, close: float = CLOSE) -> Equilibrium | None:
    """The equilibrium at a candidate, or None if its true Jacobian shows that there is none so close."""
    if found is None:
        return None
    free = mask_without(system, absent_groups(system, found.x))
    try:
        root = drop_traces(system, found.x, p)
        with integrating_to(system, _FOR_MULTIPLIERS):
            state = Equilibrium.at(system, root, p)
        # A stale Jacobian understates the distance to the root along a slow mode.
        remaining = implicit_step(system, state.jacobian[np.ix_(free, free)], found.residual, free, math.inf)
        if distance(system, remaining, root) > 3 * close:
            return None
        is_marginal = abs(growth_rates(system, state.eigenvalues)[0]) < 1e-4
        return Equilibrium.at(system, root, p) if is_marginal or state.absent else state
    except (IntegrationError, np.linalg.LinAlgError):
        return None


def broyden(
    system: Stepping, x: Array, p: Array, free: Mask, jacobian: Array, close: float
) -> Candidate | None:
    """Stops once a step is below `close`. `jacobian` is that of the free coordinates."""
    if not free.any():
        return Candidate(x, jacobian, np.zeros(len(x)))
    residual, sizes = system.residual(x, p), [math.inf] * 3
    for _ in range(12):
        step = implicit_step(system, jacobian, residual, free, math.inf)
        sizes.append(distance(system, step, x))
        trial = keep_signs(system, x, x + step, residual)
        if sizes[-1] < close:
            return Candidate(trial, jacobian, residual)
        if not sizes[-1] < max(sizes[-4:-1]):
            return None
        moved, following = (trial - x)[free], system.residual(trial, p)
        weighted = moved / (np.abs(x) + 0.1 * system.scale)[free] ** 2
        mismatch = (following - residual)[free] - jacobian @ moved
        jacobian = jacobian + np.outer(mismatch, weighted / max(float(weighted @ moved), 1e-300))
        x, residual = trial, following
    return None
