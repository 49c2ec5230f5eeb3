"""The fixed point of a map that is dear to evaluate and has no derivatives to be had, and its stability."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from sbr_idaes.errors import SolveError
from sbr_idaes.numerics.equilibria import (
    TRACE,
    Group,
    Mask,
    Stepping,
    absent_groups,
    distance,
    drop_traces,
    implicit_step,
    mask_without,
)
from sbr_idaes.numerics.shooting import broyden
from sbr_idaes.numerics.templates import Array

_ROUGH, _FINER, _FINEST = 1e-5, 30.0, 1e-13
"""The integrator's first tolerance, the factor by which it is tightened, and its last."""

_FOR_DIFFERENCES, _NUDGE = _ROUGH / _FINER, 5e-3
_MOST_DENSE, _MOST_DIRECTIONS = 16, 40
"""Up to so many states, all multipliers cost little more than the largest alone."""

_NO_INPUTS = np.zeros(0)


class DearMap(Stepping, Protocol):
    """It takes no parameters. With `has_memory`, `advance` changes the map itself a little."""

    tolerance: float

    @property
    def has_memory(self) -> bool: ...


@dataclass
class FixedPoint:
    x: Array
    error: float
    jacobian: Array
    """Of the residual, as far as Broyden's method has learnt it."""
    multipliers: Array
    """Their moduli, largest first. Until they are sought, only those of the absent groups."""


def fixed_point(system: DearMap, x: Array, guess: Array, tolerance: float) -> FixedPoint:
    """From a `guess` of the residual's Jacobian, on ever finer integration.

    Slow modes add up the integrator's errors, so the move from one tolerance to the next measures them.
    """
    system.tolerance = _ROUGH
    state = settled(system, system.advance(x, _NO_INPUTS, 1.0), guess, 1e3 * _ROUGH)
    while system.tolerance > _FINEST:
        system.tolerance /= _FINER
        free = mask_without(system, absent_groups(system, state.x))
        # A thirtieth of the tolerance leaves less than a tenth of the error.
        left = _remaining(system, state.x, state.jacobian[np.ix_(free, free)], free) / 10
        close = tolerance if left <= tolerance else max(tolerance, 300 * system.tolerance)
        state = settled(system, state.x, state.jacobian, close)
        if left <= tolerance:
            return replace(state, error=max(state.error, left))
    raise SolveError("The state that repeats moves with each finer integration. Raise study.tolerance.")


def settled(system: DearMap, x: Array, guess: Array, close: float, rounds: int = 12) -> FixedPoint:
    """Broyden's method at the present tolerance, with plain repetition where that strays."""
    p, span = _NO_INPUTS, 1
    for _ in range(rounds):
        x = drop_traces(system, x, p)
        free = mask_without(system, absent_groups(system, x))
        if (found := broyden(system, x, p, free, guess[np.ix_(free, free)], close)) is None:
            x, span = system.advance(x, p, span), 2 * span
            continue
        error = distance(system, implicit_step(system, found.jacobian, found.residual, free, np.inf), found.x)
        x = drop_traces(system, system.advance(found.x, p, 1.0) if system.has_memory else found.x, p)
        if system.has_memory:
            error = _remaining(system, x, found.jacobian, free)
        invasions = {group: _invasion(system, x, p, group) for group in absent_groups(system, x)}
        if invaders := [group for group, factor in invasions.items() if factor > 1]:
            for group in invaders:
                group.seed(x, system.scale[list(group.leaders)])
            x, span = system.advance(x, p, span), 2 * span
        elif error <= close or not system.has_memory:
            learnt = guess.copy()
            learnt[np.ix_(free, free)] = found.jacobian
            return FixedPoint(x, error, learnt, -np.sort(-np.array([*invasions.values()])))
    raise SolveError("No state that repeats was found. Run a transient study, or raise study.tolerance.")


def _remaining(system: Stepping, x: Array, jacobian: Array, free: Mask) -> float:
    return distance(system, implicit_step(system, jacobian, system.residual(x, _NO_INPUTS), free, np.inf), x)


def _invasion(system: Stepping, x: Array, p: Array, group: Group) -> float:
    """The factor by which a trace of an absent group grows in one step, once it has spread."""
    leaders, traced, factor = list(group.leaders), x.copy(), np.inf
    group.seed(traced, 100 * TRACE * system.scale[leaders])
    for _ in range(30):
        grown, before = traced + system.residual(traced, p), factor
        factor = float(grown[leaders].sum() / traced[leaders].sum())
        if not factor > 1e-3 or abs(factor - before) < 1e-4 * factor:
            break
        traced[group.members] = grown[group.members] / factor
    return max(factor, 0.0)


def multipliers(system: DearMap, state: FixedPoint, guess: Array) -> Array:
    """From differences of the map, which hold across the kinks that defeat its derivatives.

    Of many states, only the largest is found, beside those of the absent groups.
    """
    before, free = system.tolerance, mask_without(system, absent_groups(system, state.x))
    try:
        for system.tolerance, within in (_FOR_DIFFERENCES, 2e-3), (1e-10, 1e-5):
            found = _by_differences(system, state.x, free, guess, within)
            if abs(found.max(initial=0) - 1) > 5 * within:
                break
    finally:
        system.tolerance = before
    return -np.sort(-np.append(found, state.multipliers))


def _by_differences(system: Stepping, x: Array, free: Mask, guess: Array, within: float) -> Array:
    sizes, here, count = (np.abs(x) + 1e-2 * system.scale)[free], system.residual(x, _NO_INPUTS), free.sum()

    def moved(direction: Array) -> Array:
        step, nudged = min(_NUDGE, 10 * within) / np.abs(direction).max(), x.copy()
        nudged[free] += step * sizes * direction
        return np.asarray(direction + (system.residual(nudged, _NO_INPUTS) - here)[free] / (step * sizes))

    if count <= _MOST_DENSE:
        return np.abs(np.linalg.eigvals(np.reshape([moved(own) for own in np.eye(count)], (count, count))))
    values, modes = np.linalg.eig(guess[np.ix_(free, free)] * sizes / sizes[:, None] + np.eye(count))
    # Arnoldi's method, from near the guess's slowest modes. ARPACK would not stop after so few products.
    start = (
        modes[:, np.argsort(-np.abs(values))[:3]].real @ [1, 0.3, 0.1]
        + np.linspace(1, 2, count) / count / 100
    )
    basis, images = [start / np.linalg.norm(start)], []
    for _ in range(min(count, _MOST_DIRECTIONS)):
        images.append(moved(basis[-1]))
        values, vectors = np.linalg.eig(projected := np.array(basis) @ np.array(images).T)
        new, leading = images[-1] - projected[:, -1] @ np.array(basis), int(np.argmax(np.abs(values)))
        if len(images) > 2 and np.linalg.norm(new) * abs(vectors[-1, leading]) < within:
            return np.abs(values[[leading]])
        basis.append(new / np.linalg.norm(new))
    raise SolveError("A state that repeats was found, but not its stability. Run a transient study.")
