"""All branches of equilibria along one parameter: through folds, and across transcritical points."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from sbr_idaes.numerics.arclength import Curve, Point, Stalled
from sbr_idaes.numerics.bifurcations import EDGE, Family, Sheet, Test
from sbr_idaes.numerics.equilibria import (
    Group,
    absent_groups,
    growth_rates,
    is_supplied,
    mask_without,
    newton,
    with_trace,
)
from sbr_idaes.numerics.templates import Array

MAX_BRANCHES = 64


@dataclass
class Special:
    test: Test
    position: float
    """Where it lies among its branch's points."""
    point: Point

    @property
    def parameter(self) -> float:
        return float(self.point.y[-1])


@dataclass
class Branch:
    sheet: Sheet
    points: list[Point]
    special: list[Special] = field(default_factory=list)
    complete: bool = True


def both_ways(
    curve: Curve, start: Point, keep: Callable[[Point], bool] = lambda _: True
) -> tuple[list[Point], bool]:
    """A whole curve in order, and whether both its ends were reached."""
    halves: list[list[Point]] = [[], []]
    complete = True
    for half, sign in zip(halves, (1, -1), strict=True):
        heading = sign * start.tangent
        slack = 1e-9 * curve.sizes(start.y)
        leaves = ((start.y <= curve.lower + slack) & (heading < -slack)) | (
            (start.y >= curve.upper - slack) & (heading > slack)
        )
        if leaves.any() or (halves[0] and np.array_equal(halves[0][-1].y, start.y)):
            continue
        try:
            for point in curve.follow(Point(start.y, heading, start.extra)):
                if not keep(point):
                    break
                half.append(Point(point.y, sign * point.tangent, point.extra))
        except Stalled:
            complete = False
    return [*halves[1][::-1], start, *halves[0]], complete


def passes_through(curve: Curve, points: list[Point], y: Array) -> bool:
    """Whether y, a solution of the curve's equations, lies on the stretch that `points` cover."""
    sizes = curve.sizes(y)
    offsets = np.array([(point.y - y) / sizes for point in points])
    if np.abs(offsets).max(axis=1).min() < 2e-3:
        return True
    for k, chord in enumerate(np.diff(offsets, axis=0)):
        share = -offsets[k] @ chord / max(chord @ chord, 1e-300)
        gap = offsets[k] + share * chord
        if 0 <= share <= 1 and np.linalg.norm(gap) < 0.15 * np.linalg.norm(chord):
            found = curve.correct(y + gap * sizes, chord / sizes, chord * sizes)
            if found is not None and np.abs((found.y - y) / sizes).max() < 1e-3:
                return True
    return False


def start_at(family: Family, x: Array, theta: Array) -> tuple[Sheet, Point] | None:
    """The branch through an equilibrium."""
    sheet = Sheet(family, x, theta)
    along_theta = np.eye(sheet.count + 1)[-1]
    point = sheet.curve().correct(sheet.pack(x, theta), along_theta, along_theta)
    return None if point is None else (sheet, point)


def branch_off(family: Family, x: Array, theta: Array, group: Group) -> tuple[Sheet, Point] | None:
    """The branch on which `group` appears, from a transcritical point. Its tangent points away from there."""
    system, p, leader = family.system, family.at(theta), group.leaders[0]
    traced = with_trace(system, x, p, group, EDGE * system.scale[leader])
    traced[group.members] *= EDGE * system.scale[leader] / traced[leader]
    residual = system.residual(traced, p)
    if downstream := [
        other for other in absent_groups(system, traced) if is_supplied(system, other, residual)
    ]:
        for _ in range(20):
            traced = np.where(mask_without(system, downstream), traced, system.advance(traced, p, 1.0))
    sheet = Sheet(family, traced, theta)
    along_group = sheet.pack(np.eye(len(x))[leader], np.zeros(1))
    sheet.lower = np.where(along_group, traced[leader], sheet.lower)
    point = sheet.curve().correct(sheet.pack(traced, theta), along_group, along_group)
    return None if point is None else (sheet, point)


def find_special(branch: Branch) -> None:
    curve = branch.sheet.curve()
    for test in branch.sheet.tests():
        try:
            zeros = curve.zeros(branch.points, test.on)
        except Stalled:
            branch.complete, zeros = False, []
        branch.special += [
            Special(test, position, point) for position, point in zeros if test.holds_at(point)
        ]
    branch.special.sort(key=lambda special: special.position)


def all_branches(
    family: Family, seeds: Iterable[tuple[Array, Array]], on_progress: Callable[[], None] = lambda: None
) -> tuple[list[Branch], bool]:
    """The branches through the seeds (x, θ) and those joined to them, and whether none was left out."""
    system, branches, complete = family.system, [], True
    waiting: deque[tuple[Array, Array, Group | None]] = deque((x, theta, None) for x, theta in seeds)
    while waiting and len(branches) < MAX_BRANCHES:
        x, theta, invader = waiting.popleft()
        begun = start_at(family, x, theta) if invader is None else branch_off(family, x, theta, invader)
        if begun is None:
            complete = False
            continue
        sheet, start = begun
        inside = family.low[0] - 1e-12 <= start.y[-1] <= family.high[0] + 1e-12
        alike = [branch for branch in branches if branch.sheet.absent == sheet.absent]
        if not inside or any(passes_through(sheet.curve(), branch.points, start.y) for branch in alike):
            continue

        def is_true(point: Point, sheet: Sheet = sheet) -> bool:
            x, theta = sheet.unpack(point.y)
            residual = system.residual(x, family.at(theta)) if sheet.absent else x
            return not any(is_supplied(system, group, residual) for group in sheet.absent)

        points, reached_ends = both_ways(sheet.curve(), start, is_true)
        branch = Branch(sheet, points, complete=reached_ends)
        find_special(branch)
        branches.append(branch)
        on_progress()
        for special in (special for special in branch.special if special.test.group is not None):
            # If there are too many branches to follow, those that are stable somewhere come first.
            others = np.sort(growth_rates(system, special.point.extra.state.eigenvalues))
            add = waiting.appendleft if others[-1] < 1e-5 else waiting.append
            add((*sheet.unpack(special.point.y), special.test.group))
        for end in points[0], points[-1]:
            x, theta = sheet.unpack(end.y)
            if faded := sheet.faded(end.y):
                kept = mask_without(system, sheet.absent + faded)
                if (parent := newton(system, x * kept, family.at(theta), kept)) is not None:
                    waiting.appendleft((parent, theta, None))
            elif np.any(end.y[:-1] <= np.minimum(sheet.lower[:-1], 0.0) * (1 - 1e-6)):
                branch.complete = branch.complete and not np.any(end.y[:-1] < 0)
    return branches, complete and not waiting
