"""The search for every equilibrium of a system.

From a state without some group, that group's amount is raised step by step and held there by an
artificial removal, while all else follows. Wherever the removal needed is zero lies a true state.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.arclength import Curve, Point, Stalled
from sbr_idaes.numerics.equilibria import (
    TRACE,
    Group,
    Mask,
    System,
    absent_groups,
    distance,
    is_supplied,
    mask_without,
    newton,
    settle,
    with_trace,
)
from sbr_idaes.numerics.templates import Array

MAX_GROUPS = 12
MAX_STATES = 4096
_PARENTS_PER_SET = 3


def empty_state(system: System, p: Array) -> Array:
    """The state with every group held at zero, whether or not something supplies it."""
    free, x = mask_without(system, system.groups), np.zeros(len(system.scale))
    for _ in range(4):
        for _ in range(2):
            x = np.where(free, system.advance(x, p, 1.0), 0.0)
        if (root := newton(system, x, p, free)) is not None:
            return root
    raise SolveError("No steady state was found, even without biomass: something may pile up without limit.")


@dataclass
class Search:
    """Finds the equilibria at `p`. `plenty` holds a generous amount of each group.

    `blocks` are sets of coordinates that do not affect each other, and are searched apart.
    """

    system: System
    p: Array
    plenty: Array
    blocks: Sequence[Mask]
    on_progress: Callable[[], None] = lambda: None
    incomplete: list[str] = field(default_factory=list)
    """The groups for which a path stalled, so that states may be missing."""

    def run(self) -> list[Array]:
        system = self.system
        if len(system.groups) > MAX_GROUPS:
            raise InputError(
                f"The search for all states takes up to {MAX_GROUPS} populations, counted once in each "
                f"stage; this plant has {len(system.groups)}."
            )
        empty = empty_state(system, self.p)
        changes = [[x - empty for x in self._in_block(empty, block)] for block in self.blocks]
        if np.prod([float(len(found)) for found in changes]) > MAX_STATES:
            raise SolveError(f"The plant has more than {MAX_STATES} states. Study fewer populations at once.")
        return [empty + sum(combination) for combination in product(*changes)]

    def _in_block(self, empty: Array, block: Mask) -> list[Array]:
        system = self.system
        groups = [group for group in system.groups if block[group.leaders[0]]]
        known, level = [empty], [empty]
        while level:
            parents: dict[frozenset[Group], list[frozenset[Group]]] = {}
            fresh: list[Array] = []
            for x, group in product(level, groups):
                absent = frozenset(absent_groups(system, x))
                tried = parents.setdefault(absent - {group}, [])
                if group not in absent or (absent not in tried and len(tried) >= _PARENTS_PER_SET):
                    continue
                tried += [absent] * (absent not in tried)
                for found in self._introduce(x, group, block):
                    fresh += [found] * self._is_new(found, known + fresh)
                self.on_progress()
            known, level = known + fresh, fresh
            if len(known) > MAX_STATES:
                raise SolveError(
                    f"The plant has more than {MAX_STATES} states. Study fewer populations at once."
                )
        # Groups that can only live together have no path from the states above.
        if len(groups) > 1 and (seeded := settle(system, np.where(block, self.plenty, empty), self.p)):
            known += [np.where(block, seeded.x, empty)] * self._is_new(
                np.where(block, seeded.x, empty), known
            )
        return [x for x in known if self._is_true(x, groups)]

    def _is_new(self, x: Array, known: list[Array]) -> bool:
        system = self.system
        return not any(
            distance(system, x - other, x) < 1e-5 and absent_groups(system, x) == absent_groups(system, other)
            for other in known
        )

    def _is_true(self, x: Array, groups: list[Group]) -> bool:
        residual = self.system.residual(x, self.p)
        return not any(
            is_supplied(self.system, g, residual) for g in absent_groups(self.system, x) if g in groups
        )

    def _introduce(self, x: Array, group: Group, block: Mask) -> Iterator[Array]:
        """The states met while `group` grows from a trace, starting at x."""
        system, leaders = self.system, list(group.leaders)
        free = block & mask_without(system, [other for other in absent_groups(system, x) if other != group])
        curve = self._held_curve(x, group, free)
        amount = np.append(np.isin(np.flatnonzero(free), leaders), 0.0)
        start = curve.correct(self._trace_of(x, group, free), amount, amount)
        points: list[Point] = [] if start is None else [start]
        try:
            if start is None:
                raise Stalled
            for point in curve.follow(start):
                points.append(point)
                beyond = point.y @ amount > self.plenty[leaders].sum()
                if beyond and point.y[-1] < 0 and point.tangent[-1] < 0:
                    break
        except Stalled:
            self.incomplete.append(group.name)
        try:
            roots = curve.zeros(points, lambda point: point.y[-1] / (point.y @ amount))
        except Stalled:
            self.incomplete.append(group.name)
            return
        for _, root in roots:
            found = x.copy()
            found[free] = root.y[:-1]
            yield found

    def _trace_of(self, x: Array, group: Group, free: Mask) -> Array:
        """A guess for the start of the held curve."""
        leaders = list(group.leaders)
        guess = with_trace(self.system, x, self.p, group, 10 * TRACE * self.system.scale[leaders].sum())
        return np.append(guess[free], self.system.residual(guess, self.p)[leaders].sum())

    def _held_curve(self, base: Array, group: Group, free: Mask) -> Curve:
        """Unknowns: the free coordinates, then the removal, which takes the group's members in proportion."""
        system, scale = self.system, self.system.scale[free]
        places = np.flatnonzero(free)
        members, leaders = np.isin(places, group.members), np.isin(places, group.leaders)
        directions = np.diag(system.scale)[:, free]
        living = np.isin(places, [index for other in system.groups for index in other.leaders])

        def equations(y: Array) -> tuple[Array, Array, None]:
            x = base.copy()
            x[free] = y[:-1]
            residual, derivatives = system.linearise(x, self.p, directions)
            total = y[:-1] @ leaders
            shares = members * y[:-1] / total
            by_x = derivatives[free] / scale - y[-1] / total * (np.diag(members) - np.outer(shares, leaders))
            return residual[free] - y[-1] * shares, np.column_stack([by_x, -shares]), None

        def sizes(y: Array) -> Array:
            of_x = 0.5 * (np.abs(y[:-1]) + np.where(living, 0.01, 0.1) * scale)
            return np.append(of_x, abs(y[-1]) + of_x @ leaders)

        lower = np.append(np.where(living, np.minimum(TRACE * scale, 0.5 * base[free]), -np.inf), -np.inf)
        lower[:-1][leaders] = 1e-3 * TRACE * scale[leaders]
        upper = np.append(np.where(leaders, 1e4 * self.plenty[free], np.inf), np.inf)
        return Curve(equations, sizes, lower, upper)
