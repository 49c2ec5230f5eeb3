"""The search for every equilibrium of a system.

From a state without some group, that group's amount is raised step by step and held there by an
artificial removal, while all else follows. Wherever the removal needed is zero lies a true state.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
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
    relax,
    settle,
    with_trace,
)
from sbr_idaes.numerics.shooting import ROUGH, Map, integrating_to
from sbr_idaes.numerics.templates import Array

MAX_GROUPS = 12
MAX_STATES = 4096
_MOST_POINTS_OF_A_MAP, _MOST_POINTS_OF_A_FLOW = 120, 1000
"""A path takes up to about 40, and as many again for each layer of a clarifier that its sludge blanket rises
through. A far longer one has left the range in which the kinetics make sense."""

_FEW_GROUPS = 4
"""With more groups than this acting on each other, each set of them is approached from one side only."""


class _Sterile:
    """A system whose groups are removed after each step."""

    def __init__(self, system: System) -> None:
        self.discrete, self.scale, self.groups = system.discrete, system.scale, system.groups
        self.residual, self.linearise, self._advance = system.residual, system.linearise, system.advance

    def advance(self, x: Array, p: Array, span: float) -> Array:
        for _ in range(max(1, round(span))):
            x = np.where(mask_without(self, self.groups), self._advance(x, p, 1.0), 0.0)
        return x


def empty_state(system: System, p: Array) -> Array:
    """The state with every group held at zero, whether or not something supplies it."""
    free, x = mask_without(system, system.groups), np.zeros(len(system.scale))
    sterile = _Sterile(system)
    for _ in range(4):
        x = sterile.advance(x, p, 2.0)
        if (root := newton(system, x, p, free)) is not None:
            return root
    # Solids that are held at a level pile up freely until they reach it, which Newton's method cannot see.
    x, converged = relax(sterile, x, p)
    if converged:
        return x
    raise SolveError("No steady state was found, even without biomass: something may pile up without limit.")


@dataclass
class Search:
    """Finds the equilibria at `p`. `seed` holds a generous amount of each group.

    `blocks` are sets of coordinates that do not affect each other, and are searched apart.
    """

    system: Map
    p: Array
    seed: Array
    blocks: Sequence[Mask]
    on_progress: Callable[[], None] = lambda: None
    incomplete: list[str] = field(default_factory=list)
    """The groups for which a path stalled, so that states may be missing."""
    neutral: list[str] = field(default_factory=list)
    """The groups that break even at any amount, so that their states form a line."""

    def run(self) -> list[Array]:
        system = self.system
        if len(system.groups) > MAX_GROUPS:
            raise InputError(
                f"The search for all states takes up to {MAX_GROUPS} populations, counted once in each "
                f"stage; this plant has {len(system.groups)}."
            )
        empty = empty_state(system, self.p)
        changes = [[x - empty for x in self._in_block(empty, block)] for block in self.blocks]
        _check_count(math.prod(len(found) for found in changes))
        return [empty + sum(combination) for combination in product(*changes)]

    def _in_block(self, empty: Array, block: Mask) -> list[Array]:
        system = self.system
        groups = [group for group in system.groups if block[group.leaders[0]]]
        most_parents = _FEW_GROUPS if len(groups) <= _FEW_GROUPS else 1
        known, level, true = [empty], [empty], []
        while level:
            parents: dict[frozenset[Group], set[frozenset[Group]]] = {}
            fresh: list[Array] = []
            for x in level:
                absent, residual = frozenset(absent_groups(system, x)), system.residual(x, self.p)
                candidates = [group for group in groups if group in absent]
                # Every true state from here on holds a group that is supplied, so only that is added.
                supplied = [group for group in candidates if is_supplied(system, group, residual)]
                true += [] if supplied else [x]
                for group in supplied[:1] or candidates:
                    tried = parents.setdefault(absent - {group}, set())
                    if supplied or absent in tried or len(tried) < most_parents:
                        tried.add(absent)
                        for found in self._introduce(x, group, block):
                            fresh += [found] * self._is_new(found, known + fresh)
                        self.on_progress()
            known, level = known + fresh, fresh
            _check_count(len(known))
        # Groups that can only live together have no path from the states above, and a path may stall.
        doubtful = len(groups) > 1 or self.incomplete
        if doubtful and (seeded := settle(system, np.where(block, self.seed, empty), self.p)):
            x = np.where(block, seeded.x, empty)
            if not self.neutral and self._is_new(x, known):
                true += [x, *self._neighbours(x, groups, block, [*known, x])]
        return true

    def _neighbours(self, x: Array, groups: list[Group], block: Mask, known: list[Array]) -> list[Array]:
        """The new states met while each group of the state x is thinned out, such as a threshold below it."""
        absent = absent_groups(self.system, x)
        found: list[Array] = []
        free = block & mask_without(self.system, absent)
        for group in (group for group in groups if group not in absent):
            for other in self._roots(x, group, free, np.append(x[free], 0.0), -1.0):
                found += [other] * self._is_new(other, known + found)
        return found

    def _is_new(self, x: Array, known: list[Array]) -> bool:
        system = self.system
        return not any(
            distance(system, x - other, x) < 1e-5 and absent_groups(system, x) == absent_groups(system, other)
            for other in known
        )

    def _introduce(self, x: Array, group: Group, block: Mask) -> Iterator[Array]:
        """The states met while `group` grows from a trace, starting at x."""
        others = [other for other in absent_groups(self.system, x) if other != group]
        free = block & mask_without(self.system, others)
        return self._roots(x, group, free, self._trace_of(x, group, free), 1.0)

    def _roots(self, x: Array, group: Group, free: Mask, guess: Array, sign: float) -> Iterator[Array]:
        """The states on the held curve from `guess`, as the group's amount first rises or falls."""
        leaders, curve = list(group.leaders), self._held_curve(x, group, free)
        amount = np.append(np.isin(np.flatnonzero(free), leaders), 0.0)
        start = curve.correct(guess, amount, sign * amount)
        if start is None:
            self.incomplete.append(group.name)
            return
        # Where the feed brings the group to the first of several tanks, the removal leaves almost none of it
        # for the later ones. They start below their bound, which only has to keep them from going negative.
        curve.lower = np.where((amount > 0) & (start.y < 2 * curve.lower), -curve.lower, curve.lower)

        def growth(point: Point) -> float:
            return float(point.y[-1] / (point.y @ amount))

        most = _MOST_POINTS_OF_A_MAP if self.system.discrete else _MOST_POINTS_OF_A_FLOW
        # These points only bracket the roots, and a map is costly. A sharp bend takes precise ones.
        for precision in 1e-3 if self.system.discrete else 1e-4, 1e-6:
            points = [start]
            with suppress(Stalled):
                for point in replace(curve, precision=precision).follow(start):
                    points.append(point)
                    beyond = point.y @ amount > self.seed[leaders].sum()
                    if beyond and point.y[-1] < 0 and point.tangent[-1] < 0:
                        break
                    if len(points) > most:
                        self.incomplete.append(group.name)
                        break
                break
        else:
            self.incomplete.append(group.name)
        noise = 1e-6 if self.system.discrete else 1e-8
        if len(points) > 3 and max(abs(growth(point)) for point in points[1:]) < noise:
            self.neutral.append(group.name)
            return
        try:
            roots = [root.y[:-1] for _, root in curve.zeros(points, growth)]
        except Stalled:
            self.incomplete.append(group.name)
            return
        # A supplied group that cannot grow may rest at less than the trace that the curve starts from.
        if (
            sign > 0
            and growth(start) < 0
            and is_supplied(self.system, group, self.system.residual(x, self.p))
        ):
            seed = x.copy()
            seed[free] = start.y[:-1]
            if (faint := newton(self.system, seed, self.p, free)) is not None:
                yield faint
        for root in roots:
            found = x.copy()
            found[free] = root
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

        def state_at(y: Array) -> Array:
            x = base.copy()
            x[free] = y[:-1]
            return x

        def residual_alone(y: Array) -> Array:
            removed = y[-1] * members * y[:-1] / (y[:-1] @ leaders)
            # This only improves a guess, which `equations` then judges at the full tolerance.
            with integrating_to(system, ROUGH):
                return np.asarray(system.residual(state_at(y), self.p)[free] - removed)

        def equations(y: Array) -> tuple[Array, Array, None]:
            residual, derivatives = system.linearise(state_at(y), self.p, directions)
            total = y[:-1] @ leaders
            shares = members * y[:-1] / total
            by_x = derivatives[free] / scale - y[-1] / total * (np.diag(members) - np.outer(shares, leaders))
            return residual[free] - y[-1] * shares, np.column_stack([by_x, -shares]), None

        # The held amount may grow fast, since whatever it changes shortens the step.
        stride = np.where(members, 2.0, 0.7)
        floors = np.where(living, np.maximum(0.01 * scale, 0.2 * base[free] * ~members), 0.1 * scale)

        def sizes(y: Array) -> Array:
            of_x = stride * (np.abs(y[:-1]) + floors)
            return np.append(of_x, 2 * abs(y[-1]) + of_x @ leaders)

        lower = np.append(np.where(living, np.minimum(TRACE * scale, 0.5 * base[free]), -np.inf), -np.inf)
        lower[:-1][leaders] = 1e-3 * TRACE * scale[leaders]
        upper = np.append(np.where(leaders, 1e4 * self.seed[free], np.inf), np.inf)
        return Curve(equations, sizes, lower, upper, 1e-4, residual_alone if system.discrete else None)


def _check_count(count: int) -> None:
    if count > MAX_STATES:
        raise SolveError(f"The plant has more than {MAX_STATES} states. Study fewer populations at once.")
