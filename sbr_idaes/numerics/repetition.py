"""The fixed point of a map that is dear to evaluate and has no derivatives to be had, and its stability."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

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

_NUDGE = 2e-3
_MOST_DENSE = 16
"""Up to this many states, all multipliers cost no more than the largest alone."""


@dataclass
class FixedPoint:
    x: Array
    error: float
    jacobian: Array
    """Of the residual, as far as Broyden's method has learnt it."""
    multipliers: Array
    """Their moduli, largest first. Of many states, only the largest, and those of absent groups."""


def fixed_point(
    system: Stepping, x: Array, guess: Array, tolerance: float, with_multipliers: bool, rounds: int = 12
) -> FixedPoint:
    """Broyden's method from a `guess` of the residual's Jacobian, with plain repetition where that strays."""
    p, span = np.zeros(0), 1
    for _ in range(rounds):
        x = drop_traces(system, system.advance(x, p, span), p)
        free = mask_without(system, absent_groups(system, x))
        found = broyden(system, x, p, free, guess[np.ix_(free, free)], tolerance / 3)
        if found is None:
            span *= 2
            continue
        x = drop_traces(system, system.advance(found.x, p, 1.0), p)
        error = distance(
            system, implicit_step(system, found.jacobian, system.residual(x, p), free, np.inf), x
        )
        invasions = {group: _invasion(system, x, p, group) for group in absent_groups(system, x)}
        if invaders := [group for group, factor in invasions.items() if factor > 1]:
            for group in invaders:
                group.seed(x, system.scale[list(group.leaders)])
        elif error <= tolerance:
            learnt = guess.copy()
            learnt[np.ix_(free, free)] = found.jacobian
            own = (
                _multipliers(system, x, p, mask_without(system, list(invasions)), guess)
                if with_multipliers
                else []
            )
            return FixedPoint(x, error, learnt, -np.sort(-np.append(own, list(invasions.values()))))
    raise SolveError("No state that repeats was found. Run a transient study, or raise study.tolerance.")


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


def _multipliers(system: Stepping, x: Array, p: Array, free: Mask, guess: Array) -> Array:
    """From differences of the map, which hold across the kinks that defeat its derivatives."""
    sizes, here, count = (np.abs(x) + 1e-3 * system.scale)[free], system.residual(x, p), int(free.sum())

    def moved(direction: Array) -> Array:
        step, nudged = _NUDGE / np.abs(direction).max(), x.copy()
        nudged[free] += step * sizes * direction.ravel()
        return np.asarray(direction.ravel() + (system.residual(nudged, p) - here)[free] / (step * sizes))

    if count <= _MOST_DENSE:
        return np.abs(
            np.linalg.eigvals(np.array([moved(own) for own in np.eye(count)]).reshape(count, count))
        )
    values, modes = np.linalg.eig(guess[np.ix_(free, free)] * sizes / sizes[:, None] + np.eye(count))
    # Near the slowest modes of the guess, with a little of everything else.
    start = (
        modes[:, np.argsort(-np.abs(values))[:3]].real @ [1, 0.3, 0.1]
        + 1e-2 * np.linspace(1, 2, count) / count
    )
    operator = LinearOperator((count, count), moved, dtype=float)
    try:
        return np.abs(eigs(operator, 1, v0=start, ncv=8, maxiter=60, tol=2e-3, return_eigenvectors=False))
    except ArpackNoConvergence:
        raise SolveError(
            "A state that repeats was found, but not its stability. Run a transient study."
        ) from None
