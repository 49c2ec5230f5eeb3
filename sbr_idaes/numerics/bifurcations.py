"""Equilibria as curves in one or two parameters, and the test functions of their special points."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sbr_idaes.numerics.arclength import Curve, Point
from sbr_idaes.numerics.equilibria import (
    Equilibrium,
    Group,
    System,
    absent_groups,
    eigenvalues_of,
    growth_rates,
    mask_without,
    supplied_groups,
)
from sbr_idaes.numerics.templates import Array

EDGE = 1e-3
"""A branch ends where a group has shrunk to this share of its scale."""

RESOLUTION = 1e-5
"""The relative accuracy promised for special points."""

_STEPS_ACROSS = 12
_LEAST_TURN = 1e-6
_ENDLESS = 1e9
"""A branch is given up where a coordinate has grown to this many times its scale."""


@dataclass(frozen=True, eq=False)
class Family:
    """A system whose `p` moves linearly with some parameters θ, within the box from `low` to `high`."""

    system: System
    p: Array
    theta: Array
    directions: Array
    low: Array
    high: Array

    def at(self, theta: Array) -> Array:
        p = self.p + self.directions @ (theta - self.theta)
        # A feed that is turned down to zero must be exactly zero.
        return np.asarray(np.where(np.abs(p) < 1e-14 * np.abs(self.p), 0.0, p))

    def along(self, index: int, through: Array) -> "Family":
        """The family of one parameter, with the others held as in `through`."""
        own = [index]
        return Family(
            self.system,
            self.at(through),
            through[own],
            self.directions[:, own],
            self.low[own],
            self.high[own],
        )


@dataclass(frozen=True, eq=False)
class Local:
    """What is known at a point of a curve. `reduced` is the Jacobian of the sheet's own equations."""

    theta: Array
    state: Equilibrium
    reduced: Array


class Sheet:
    """The equilibria in which the same groups are absent as in x. Its coordinates are the free x, then θ.

    The rows of a group that nothing supplies are divided by its amount. That removes the solution
    without the group, so the curve stays regular up to the point where the group dies out.
    """

    def __init__(self, family: Family, x: Array, edge: float = EDGE) -> None:
        self.family, self.system = family, family.system
        # A feed may bring a group everywhere but at one end of its range, so supply is judged inside.
        inside, traced = family.at((family.low + family.high) / 2), x.copy()
        while supplied := supplied_groups(self.system, traced, inside, absent_groups(self.system, traced)):
            leaders = [index for group in supplied for index in group.leaders]
            traced[leaders] = EDGE * self.system.scale[leaders]
        self.absent = absent_groups(self.system, traced)
        self.free = mask_without(self.system, self.absent)
        self.count = int(self.free.sum())
        present = [group for group in self.system.groups if group not in self.absent]
        supplied = supplied_groups(self.system, traced, inside, present)
        self.fading = [group for group in present if group not in supplied]
        scale = self.system.scale
        lower, floors = -1e-4 * scale, 0.1 * scale
        for group in present:
            leaders = list(group.leaders)
            floors[leaders], lower[leaders] = EDGE * scale[leaders], -1e-9 * scale[leaders]
            if group in self.fading:
                floors[leaders] = 0.3 * scale[leaders]
                lower[leaders[0]] = min(edge * scale[leaders[0]], 0.5 * x[leaders[0]])
        self._floors, self._step = floors[self.free], (family.high - family.low) / _STEPS_ACROSS
        self.lower = np.append(lower[self.free], family.low)
        self.upper = np.append(_ENDLESS * scale[self.free], family.high)

    def pack(self, x: Array, theta: Array) -> Array:
        return np.append(x[self.free], theta)

    def unpack(self, y: Array) -> tuple[Array, Array]:
        x = np.zeros(len(self.free))
        x[self.free] = y[: self.count]
        return x, y[self.count :]

    def sizes(self, y: Array) -> Array:
        # In a range of several decades, the low end needs steps in proportion to the parameter.
        least = np.where(self.family.low > 0, 1e-6, np.where(self.family.low == 0, 0.02, 2.0)) * self._step
        of_theta = np.minimum(self._step, 0.6 * (np.abs(y[self.count :]) + least))
        return np.append(0.6 * (np.abs(y[: self.count]) + self._floors), of_theta)

    def residual(self, y: Array) -> Array:
        x, theta = self.unpack(y)
        residual = self.system.residual(x, self.family.at(theta))
        for group in self.fading:
            residual[group.members] /= self._share(x, group)
        return residual[self.free]

    def _share(self, x: Array, group: Group) -> float:
        leaders = list(group.leaders)
        return float(x[leaders].sum() / self.system.scale[leaders].sum())

    def equations(self, y: Array) -> tuple[Array, Array, Local]:
        system, (x, theta) = self.system, self.unpack(y)
        n, k, p = len(x), len(theta), self.family.at(theta)
        along_x = np.hstack([np.diag(system.scale), np.zeros((n, k))])
        along_p = np.hstack([np.zeros((len(p), n)), self.family.directions * self._step])
        residual, derivatives = system.linearise(x, p, along_x, along_p)
        derivatives = derivatives / np.append(system.scale, self._step)
        has_traces = any(group.followers for group in self.absent)
        state = (
            Equilibrium.at(system, x, p) if has_traces else Equilibrium(system, x, derivatives[:, :n].copy())
        )
        for group in self.fading:
            rows, leaders, share = group.members, list(group.leaders), self._share(x, group)
            derivatives[np.ix_(rows, leaders)] -= residual[rows, None] / x[leaders].sum()
            residual[rows], derivatives[rows] = residual[rows] / share, derivatives[rows] / share
        jacobian = derivatives[self.free][:, np.append(self.free, np.ones(k, dtype=bool))]
        return residual[self.free], jacobian, Local(theta, state, jacobian[:, : self.count])

    def curve(self) -> Curve:
        """The branch, in a family of one parameter."""
        if self.system.discrete:
            return Curve(self.equations, self.sizes, self.lower, self.upper, 1e-6, self.residual)
        return Curve(self.equations, self.sizes, self.lower, self.upper, 1e-8)

    def faded(self, y: Array) -> list[Group]:
        """The groups that have shrunk to the edge at y."""
        x, lower = self.unpack(y)[0], self.unpack(self.lower)[0]
        return [group for group in self.fading if x[group.leaders[0]] <= lower[group.leaders[0]] * (1 + 1e-6)]

    def unphysical(self, y: Array) -> list[int]:
        """The coordinates of x that have turned clearly negative at y, or grown without limit."""
        shares = self.unpack(y)[0] / self.system.scale
        return list(np.flatnonzero((shares < -0.99e-4) | (shares > 0.99 * _ENDLESS)))

    def unstable_modes(self, at: Local) -> Array:
        """How many grow: without turning, with alternating sign, and as spiralling pairs."""
        values = self._modes(at)
        growing = values[growth_rates(self.system, values) > 0]
        real = growing.real[np.abs(growing.imag) <= _LEAST_TURN]
        return np.array([np.sum(real > 0), np.sum(real < 0), np.sum(growing.imag > _LEAST_TURN)])

    def tests(self) -> list["Test"]:
        """One for each kind of special point that this sheet can have."""
        found = [Test("fold", self._determinant)] if self.count else []
        found += [Test("transcritical", partial(self._invasion, g), g) for g in self.absent]
        if self.system.discrete and self.count:
            found.append(Test("period_doubling", self._flip))
        if self.count > 1:
            found.append(Test("torus" if self.system.discrete else "hopf", self._spiral))
        return found

    def _modes(self, at: Local) -> Any:
        return eigenvalues_of(at.state.jacobian[np.ix_(self.free, self.free)], self.system.scale[self.free])

    def _invasion(self, group: Group, at: Local) -> float:
        rate = at.state.invasion_rate(group)
        # A multiplier is exponential in most inputs.
        return math.log(max(1 + rate, 1e-300)) if self.system.discrete else rate

    def _determinant(self, at: Local) -> float:
        """Has the determinant's sign, and the size of the eigenvalue nearest zero."""
        values = eigenvalues_of(at.reduced, self.system.scale[self.free])
        return _signed_least(values.real[values.imag == 0], np.abs(values))

    def _flip(self, at: Local) -> float:
        values = self._modes(at) + 2
        return _signed_least(values.real[values.imag == 0], np.abs(values))

    def _spiral(self, at: Local) -> float:
        values = self._modes(at)
        decay = -growth_rates(self.system, values[values.imag > _LEAST_TURN])
        return _signed_least(decay, np.abs(decay))


def _signed_least(signed: Array, sizes: Array) -> float:
    return float(np.prod(np.where(signed < 0, -1.0, 1.0)) * sizes.min(initial=math.inf))


@dataclass(frozen=True, eq=False)
class Test:
    """A function that changes sign at special points of one kind."""

    kind: str
    function: Callable[[Local], float]
    group: Group | None = None

    def on(self, point: Point) -> float:
        """The test along a branch. There a fold is where the parameter turns back."""
        if self.kind == "fold":
            return float(point.tangent[-1])
        return self.function(point.extra)

    def holds_at(self, point: Point) -> bool:
        """False at a jump in sign, as where an unstable pair of complex modes turns real."""
        return self.kind in ("fold", "transcritical") or abs(self.function(point.extra)) < 1e-4


def special_curve(sheet: Sheet, test: Test) -> Curve:
    """The curve on which a test is zero, in a family of two parameters.

    Newton's step and the tangent lie in the span of the sheet's own step and its two tangents, so
    the test needs finite differences in those three directions only.
    """

    def level_at(local: Local) -> float:
        return min(test.function(local), 1e9)

    def residual_alone(y: Array) -> Array:
        residual, _, local = sheet.equations(y)
        return np.append(residual, level_at(local))

    def equations(y: Array) -> tuple[Array, Array, Local]:
        residual, jacobian, local = sheet.equations(y)
        sizes, level = sheet.sizes(y), level_at(local)
        scaled = jacobian * sizes
        rows = np.abs(scaled).max(axis=1, keepdims=True, initial=1e-300)
        directions = list(np.linalg.svd(scaled / rows)[2][-2:]) if sheet.count else list(np.eye(2))
        step = np.linalg.lstsq(scaled / rows, -residual / rows.ravel(), rcond=None)[0]
        if np.linalg.norm(step) > 1e-5:
            directions.append(step / np.linalg.norm(step))
        gradient = np.zeros(len(y))
        for direction in directions:
            length = 1e-4
            if np.any(y + length * direction * sizes < sheet.lower) or np.any(
                y + length * direction * sizes > sheet.upper
            ):
                length = -length
            moved = np.clip(y + length * direction * sizes, sheet.lower, sheet.upper)
            gradient += direction * (level_at(sheet.equations(moved)[2]) - level) / length
        return np.append(residual, level), np.vstack([jacobian, gradient / sizes]), local

    return Curve(equations, sheet.sizes, sheet.lower, sheet.upper, 1e-4, residual_alone)
