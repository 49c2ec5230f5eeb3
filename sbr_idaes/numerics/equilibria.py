"""Rest points of a flow, and fixed points of a map, with their stability."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from sbr_idaes.numerics.integration import IntegrationError
from sbr_idaes.numerics.templates import Array

Mask = NDArray[np.bool_]

TRACE = 1e-6
"""The share of its scale below which a shrinking group counts as gone."""

_MOST_LOG_GROWTH = 5.0


@dataclass(frozen=True)
class Group:
    """Coordinates that are zero together, and then stay zero unless something else supplies them."""

    name: str
    leaders: tuple[int, ...]
    followers: tuple[int, ...] = ()
    shares: tuple[float, ...] = ()
    """How much of each follower comes with a unit of seed."""

    @property
    def members(self) -> list[int]:
        return [*self.leaders, *self.followers]

    def seed(self, x: Array, amounts: Array | float) -> None:
        """Put some of the group into x."""
        x[list(self.leaders)] = amounts
        x[list(self.followers)] = np.multiply(self.shares, np.mean(amounts))


class Stepping(Protocol):
    """x changes by `residual(x, p)` in one step of a map, or at that rate in a flow."""

    discrete: bool
    scale: Array

    @property
    def groups(self) -> Sequence[Group]: ...

    def residual(self, x: Array, p: Array) -> Array: ...

    def advance(self, x: Array, p: Array, span: float) -> Array: ...


class System(Stepping, Protocol):
    def linearise(
        self, x: Array, p: Array, along_x: Array, along_p: Array | None = None
    ) -> tuple[Array, Array]:
        """The residual, and its derivatives along the columns of `along_x` and `along_p` together."""


def growth_rates(system: System, eigenvalues: NDArray[Any]) -> Array:
    """How fast each mode of the residual's Jacobian grows. Negative is stable."""
    return np.asarray(np.abs(eigenvalues + 1) - 1 if system.discrete else eigenvalues.real)


def eigenvalues_of(matrix: Array, scale: Array) -> NDArray[Any]:
    """Taken block by block. Like stages in series repeat an eigenvalue, which rounding would scatter."""
    scaled = matrix * scale / scale[:, None]
    if len(scale) < 6:
        return np.linalg.eigvals(scaled)
    count, block_of = connected_components(scaled != 0, connection="strong")
    blocks = (np.flatnonzero(block_of == block) for block in range(count))
    return np.concatenate([np.linalg.eigvals(scaled[np.ix_(inside, inside)]) for inside in blocks])


def absent_groups(system: Stepping, x: Array) -> list[Group]:
    return [group for group in system.groups if not x[list(group.leaders)].any()]


def mask_without(system: Stepping, groups: Sequence[Group]) -> Mask:
    free = np.ones(len(system.scale), dtype=bool)
    free[[index for group in groups for index in group.members]] = False
    return free


def supplied_groups(system: System, x: Array, p: Array, groups: Sequence[Group]) -> list[Group]:
    """Those of `groups` that would be pushed away from zero, were each alone put there."""
    return [g for g in groups if is_supplied(system, g, system.residual(x * mask_without(system, [g]), p))]


def is_supplied(system: Stepping, group: Group, residual: Array) -> bool:
    """Whether a group that is at zero is pushed away from it."""
    leaders = list(group.leaders)
    return bool(np.any(np.abs(residual[leaders]) > 1e-13 * system.scale[leaders]))


def jacobian_on(system: System, x: Array, p: Array, free: Mask) -> tuple[Array, Array]:
    """The whole residual, and the Jacobian of its free rows by the free coordinates."""
    residual, derivatives = system.linearise(x, p, np.diag(system.scale)[:, free])
    return residual, derivatives[free] / system.scale[free]


def with_trace(system: System, x: Array, p: Array, group: Group, amount: float) -> Array:
    """x with a small amount of an absent group, in the proportions that it grows in."""
    members, leaders, traced = group.members, list(group.leaders), x.copy()
    group.seed(traced, amount / len(leaders))
    for _ in range(200 if len(members) > 1 else 0):
        span = 1.0
        if group.followers and not system.discrete:
            # A flow's unit of time may be hundreds of doublings, after which the trace would be none.
            rate = system.residual(traced, p)[leaders].sum() / amount
            span = _MOST_LOG_GROWTH / max(abs(rate), _MOST_LOG_GROWTH)
        before, grown = traced[members], system.advance(traced, p, span)
        if not grown[leaders].sum() > 0:
            break
        traced[members] = grown[members] * amount / grown[leaders].sum()
        if np.abs(traced[members] - before).max() < 1e-6 * amount:
            break
    return traced


def _with_traces(system: System, x: Array, p: Array) -> Array:
    """The growth of a group with followers depends on their proportions, so it has no derivative at zero."""
    traced = x.copy()
    for group in (group for group in absent_groups(system, x) if group.followers):
        amount = TRACE * system.scale[list(group.leaders)].sum()
        traced[group.members] = with_trace(system, x, p, group, amount)[group.members]
    return traced


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state that repeats or rests, and the residual's Jacobian there."""

    system: System
    x: Array
    jacobian: Array

    @classmethod
    def at(cls, system: System, x: Array, p: Array) -> "Equilibrium":
        everything = mask_without(system, [])
        return cls(system, x, jacobian_on(system, _with_traces(system, x, p), p, everything)[1])

    @cached_property
    def eigenvalues(self) -> NDArray[Any]:
        """Those of the Jacobian, the least stable first."""
        values = eigenvalues_of(self.jacobian, self.system.scale)
        return values[np.argsort(-growth_rates(self.system, values), kind="stable")]

    @property
    def stable(self) -> bool:
        return bool(growth_rates(self.system, self.eigenvalues)[0] < 0)

    @property
    def absent(self) -> list[Group]:
        return absent_groups(self.system, self.x)

    def invasion_rate(self, group: Group) -> float:
        """How fast a trace of an absent group grows."""
        inside = np.ix_(group.members, group.members)
        return float(growth_rates(self.system, np.linalg.eigvals(self.jacobian[inside])).max())


def distance(system: Stepping, change: Array, x: Array, floor: float = 1e-3) -> float:
    """The largest relative change, where small coordinates count against a share of their scale."""
    return float(np.max(np.abs(change) / (np.abs(x) + floor * system.scale)))


def implicit_step(system: Stepping, jacobian: Array, residual: Array, free: Mask, span: float) -> Array:
    """A linearly implicit Euler step over `span`. An endless span makes it Newton's step."""
    scale = system.scale[free]
    matrix = np.eye(len(scale)) / min(span, 1e13) - jacobian * scale / scale[:, None]
    step = np.zeros(len(free))
    step[free] = np.linalg.solve(matrix, residual[free] / scale) * scale
    return step


def newton(system: System, x: Array, p: Array, free: Mask, iterations: int = 25) -> Array | None:
    """The root near x, with the coordinates outside `free` held. None if it is not reached."""
    if not free.any():
        return x
    last = math.inf
    try:
        for _ in range(iterations):
            residual, jacobian = jacobian_on(system, x, p, free)
            step = implicit_step(system, jacobian, residual, free, math.inf)
            size = distance(system, step, x)
            # The second test is for the integrator's noise, which slow modes amplify.
            if size < 1e-7 or 0.5 * last < size < 1e-5:
                return np.asarray(x + step)
            if not math.isfinite(size):
                return None
            x, last = keep_signs(system, x, x + step, residual), size
    except (IntegrationError, np.linalg.LinAlgError):
        pass
    return None


def keep_signs(system: Stepping, x: Array, trial: Array, residual: Array) -> Array:
    """Stop a step at zero, unless the dynamics themselves lead below it. Groups only shrink toward it."""
    small = TRACE * system.scale
    leads_below = (x < -small) | ((x <= small) & (residual < -1e-3 * small))
    lowest = np.where(leads_below, -np.inf, 0.0)
    for group in system.groups:
        lowest[list(group.leaders)] = 0.02 * np.maximum(x[list(group.leaders)], 0.0)
    # The rates are frozen below zero, so a step from there says nothing of what lies above.
    return np.clip(trial, lowest, np.where(x < -1e-3 * small, np.maximum(lowest, 0.0), np.inf))


def _drop_dying(system: Stepping, x: Array, before: Array, p: Array) -> Array:
    for group in system.groups:
        leaders = list(group.leaders)
        if x[leaders].any() and x[leaders].sum() < min(
            before[leaders].sum(), TRACE * system.scale[leaders].sum()
        ):
            without = x.copy()
            without[group.members] = 0.0
            if not is_supplied(system, group, system.residual(without, p)):
                x = without
    return x


def drop_traces(system: Stepping, x: Array, p: Array) -> Array:
    """x without the groups of which only a trace is left, unless something supplies them."""
    return _drop_dying(system, x, np.full(len(x), np.inf), p)


def relax(system: System, x: Array, p: Array, steps: int = 150) -> tuple[Array, bool]:
    """The point that the dynamics lead to from x, and whether it is an equilibrium."""
    x, jacobian = approach(system, x, p, steps, 1e-6)
    return x, jacobian is not None


def approach(system: System, x: Array, p: Array, steps: int, close: float) -> tuple[Array, Array | None]:
    """Follow the dynamics from x in ever longer implicit steps, until Newton's step is below `close`.

    Returns the last point and, if it got there, the last Jacobian of the coordinates that are not
    absent. Steps are cut where the linear model fails and where a mode grows, so that they neither
    leave the basin nor settle on a saddle.
    """
    x = system.advance(x, p, 2.0)
    span, stalls, last = 4.0, 0, math.inf
    for _ in range(steps):
        free = mask_without(system, absent_groups(system, x))
        if not free.any():
            return x, np.zeros((0, 0))
        residual, jacobian = jacobian_on(system, x, p, free)
        if not np.all(np.isfinite(jacobian)) or np.any(np.abs(x) > 1e10 * system.scale):
            break
        final = implicit_step(system, jacobian, residual, free, math.inf)
        size = distance(system, final, x)
        if size < close or 0.8 * last < size < 1e-5:
            x = drop_traces(system, x + final, p)
            left = mask_without(system, absent_groups(system, x))[free]
            return x, jacobian[np.ix_(left, left)]
        last = size
        modes = eigenvalues_of(jacobian, system.scale[free])
        fastest = modes.real[np.abs(modes.imag) < np.abs(modes.real)].max(initial=0.0)
        span = min(span, 0.5 / fastest) if fastest > 0 else math.inf if size < 0.1 else span
        trial, span = _controlled_step(system, x, p, (residual, jacobian, free), span)
        if trial is None:
            stalls += 1
            trial, span = system.advance(x, p, min(2.0**stalls, 32.0)), 4.0
        x = _drop_dying(system, trial, x, p)
    return x, None


def _controlled_step(
    system: System, x: Array, p: Array, linear: tuple[Array, Array, Mask], span: float
) -> tuple[Array | None, float]:
    """The longest step up to `span` that the linear model predicts well, and the span to try next."""
    residual, jacobian, free = linear
    while span >= 1:
        step = implicit_step(system, jacobian, residual, free, span)
        trial = keep_signs(system, x, x + step, residual)
        try:
            mismatch = system.residual(trial, p) - (trial - x) / span
            correction = implicit_step(system, jacobian, mismatch, free, span)
            error = distance(system, correction, np.maximum(np.abs(x), np.abs(trial)), floor=0.05)
        except IntegrationError:
            error = math.inf
        if error < 0.5:
            corrected = keep_signs(system, x, trial + correction, residual) if error < 0.1 else trial
            return corrected, span * min(30.0, max(1.5, 0.5 / max(error, 1e-9)))
        span = min(span, 1e4) / 4
    return None, span


def settle(system: System, x: Array, p: Array) -> Equilibrium | None:
    """The equilibrium that the dynamics reach from x, nudged off any that turns out to be unstable.

    It is unstable only if no stable one was reached, as when the dynamics circle it for ever.
    """
    found = None
    for _ in range(3 + len(system.groups)):
        try:
            x, converged = relax(system, x, p)
            root = x if converged else newton(system, x, p, mask_without(system, absent_groups(system, x)))
            if root is None:
                break
            found = Equilibrium.at(system, root, p)
        except (IntegrationError, np.linalg.LinAlgError):
            break
        if found.stable or not converged:
            break
        x = _nudged(found)
    return found


def _nudged(state: Equilibrium) -> Array:
    x, scale = state.x.copy(), state.system.scale
    invaders = [group for group in state.absent if state.invasion_rate(group) > 0]
    for group in invaders:
        group.seed(x, 0.01 * scale[list(group.leaders)])
    if invaders:
        return x
    values, vectors = np.linalg.eig(state.jacobian * scale / scale[:, None])
    direction = vectors[:, np.argmax(growth_rates(state.system, values))].real * scale
    toward_life = sum(direction[list(group.leaders)].sum() for group in state.system.groups)
    direction *= math.copysign(0.05, toward_life) / distance(state.system, direction, x)
    return np.where(mask_without(state.system, state.absent), np.maximum(x + direction, 0.0), 0.0)
