"""All branches of equilibria along one parameter: through folds, and across transcritical points."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from sbr_idaes.numerics.arclength import Curve, Point, Stalled
from sbr_idaes.numerics.bifurcations import EDGE, Family, Sheet, Test
from sbr_idaes.numerics.equilibria import (
    TRACE,
    Equilibrium,
    Group,
    absent_groups,
    growth_rates,
    is_supplied,
    mask_without,
    newton,
    supplied_groups,
    with_trace,
)
from sbr_idaes.numerics.templates import Array

MAX_BRANCHES = 64


@dataclass(eq=False)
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

    @property
    def is_neutral(self) -> bool:
        """A line of states at one parameter value, as where two competitors in a chemostat break even."""
        theta, curve = [point.y[-1] for point in self.points], self.sheet.curve()
        is_long = curve.span(self.points[0], self.points[len(theta) // 2]) > 0.1
        return is_long and bool(np.ptp(theta) < 1e-7 * curve.sizes(self.points[0].y)[-1])


def borders_stability(point: Point) -> bool:
    """Whether no mode grows at a point, apart from one that is about to."""
    state = point.extra.state
    return bool(growth_rates(state.system, state.eigenvalues)[0] < 1e-4)


def both_ways(
    curve: Curve, start: Point, keep: Callable[[Point], bool] = lambda _: True
) -> tuple[list[Point], bool]:
    """A whole curve in order, and whether both its ends were reached."""
    halves: list[list[Point]] = [[], []]
    complete = True
    for half, sign in zip(halves, (1, -1), strict=True):
        heading = sign * start.tangent
        slack = 1e-7 * curve.sizes(start.y)
        leaves = ((start.y <= curve.lower + slack) & (heading < -slack)) | (
            (start.y >= curve.upper - slack) & (heading > slack)
        )
        if leaves.any() or (halves[0] and np.array_equal(halves[0][-1].y, start.y)):
            continue
        try:
            for point in curve.follow(start.heading(sign)):
                if not keep(point):
                    break
                half.append(point.heading(sign))
        except Stalled:
            complete = False
    return [*halves[1][::-1], start, *halves[0]], complete


def passes_through(curve: Curve, points: list[Point], y: Array) -> bool:
    """Whether y, a solution of the curve's equations, lies on the stretch that `points` cover."""
    sizes = curve.sizes(y)
    offsets = np.array([(point.y - y) / sizes for point in points])
    if np.abs(offsets).max(axis=1).min() < 1e-4:
        return True
    for k, chord in enumerate(np.diff(offsets, axis=0)):
        share = -offsets[k] @ chord / max(chord @ chord, 1e-300)
        gap = offsets[k] + share * chord
        # A branch stops just short of the point where a group dies out.
        if -0.05 <= share <= 1.05 and np.linalg.norm(gap) < 0.15 * np.linalg.norm(chord):
            found = curve.correct(y + gap * sizes, chord / sizes, chord * sizes, points[k].jacobian)
            if found is not None and np.abs((found.y - y) / sizes).max() < 1e-4:
                return True
    return False


def start_at(family: Family, x: Array, theta: Array) -> tuple[Sheet, Point] | None:
    """The branch through an equilibrium."""
    sheet = Sheet(family, x)
    along_theta = np.eye(sheet.count + 1)[-1]
    point = sheet.curve().correct(sheet.pack(x, theta), along_theta, along_theta)
    return None if point is None else (sheet, point)


def branch_off(family: Family, x: Array, theta: Array, group: Group) -> tuple[Sheet, Point] | None:
    """The branch on which `group` appears, from a transcritical point. Its tangent points away from there."""
    system, p, leader = family.system, family.at(theta), group.leaders[0]
    traced = with_trace(system, x, p, group, EDGE * system.scale[leader])
    traced[group.members] *= EDGE * system.scale[leader] / traced[leader]
    for _ in system.groups:
        # A trace in one tank seeds the tanks after it.
        for other in (downstream := supplied_groups(system, traced, p, absent_groups(system, traced))):
            traced[other.members] = with_trace(system, x, p, other, 0.1 * system.scale[other.leaders[0]])[
                other.members
            ]
        if not downstream:
            break
        settled = newton(system, traced, p, mask_without(system, [*absent_groups(system, traced), group]))
        traced = traced if settled is None else settled
    sheet = Sheet(family, traced)
    along_group = sheet.pack(np.eye(len(x))[leader], np.zeros(1))
    sheet.lower = np.where(along_group, traced[leader], sheet.lower)
    point = sheet.curve().correct(sheet.pack(traced, theta), along_group, along_group)
    return (
        None if point is None or np.any((point.y < 0.5 * np.minimum(sheet.lower, 0))[:-1]) else (sheet, point)
    )


def _overruns(family: Family, x: Array, theta: Array, invader: Group) -> bool:
    """Whether a trace of the invader seeds another group that grows. Then no branch starts near x."""
    system, p = family.system, family.at(theta)
    state, traced = (
        Equilibrium.at(system, x, p),
        with_trace(system, x, p, invader, system.scale[invader.leaders[0]]),
    )
    seeded = supplied_groups(system, traced, p, absent_groups(system, traced))
    return any(state.invasion_rate(group) > -1e-6 for group in seeded)


def _part_events(branch: Branch) -> None:
    """Halve each step in which several modes change, since their tests' signs might cancel."""
    sheet, points, curve, k = branch.sheet, branch.points, branch.sheet.curve(), 0
    counts = [sheet.unstable_modes(point.extra) for point in points]
    while k < len(points) - 1:
        change = counts[k + 1] - counts[k]
        only_turns_real = abs(change[2]) == 1 and change @ [1, 1, 2] == 0
        if np.abs(change).sum() > 1 and not only_turns_real and curve.span(points[k], points[k + 1]) > 1e-3:
            points.insert(k + 1, curve.between(points[k], points[k + 1], 0.5))
            counts.insert(k + 1, sheet.unstable_modes(points[k + 1].extra))
        else:
            k += 1


def find_special(branch: Branch) -> None:
    curve = branch.sheet.curve()
    try:
        _part_events(branch)
    except Stalled:
        branch.complete = False
    for test in branch.sheet.tests():
        if test.kind == "fold" and branch.is_neutral:
            continue
        try:
            zeros = curve.zeros(branch.points, test.on, noise=0.0 if test.kind == "fold" else 1e-9)
        except Stalled:
            branch.complete, zeros = False, []
        branch.special += [
            Special(test, position, point) for position, point in zeros if test.holds_at(point)
        ]
    branch.special.sort(key=lambda special: special.position)


def _is_true(sheet: Sheet, point: Point) -> bool:
    """False where something supplies a group that the sheet holds at zero."""
    if not sheet.absent:
        return True
    x, theta = sheet.unpack(point.y)
    residual = sheet.system.residual(x, sheet.family.at(theta))
    return not any(is_supplied(sheet.system, group, residual) for group in sheet.absent)


def state_without(sheet: Sheet, y: Array, faded: list[Group]) -> Array | None:
    """The equilibrium near y without the faded groups, and without those that only they kept alive."""
    system, (x, theta) = sheet.system, sheet.unpack(y)
    kept = mask_without(system, sheet.absent + faded)
    if (found := newton(system, x * kept, sheet.family.at(theta), kept)) is None:
        return None
    gone = [g for g in system.groups if found[g.leaders[0]] < TRACE * system.scale[g.leaders[0]]]
    return np.asarray(found * mask_without(system, gone))


def all_branches(
    family: Family,
    seeds: Iterable[tuple[Array, Array]],
    on_progress: Callable[[], None] = lambda: None,
    stable_only: bool = False,
) -> tuple[list[Branch], bool]:
    """The branches through the seeds (x, θ) and those joined to them, and whether none was left out.

    With `stable_only`, a joined branch is followed only where it meets a stable one.
    """
    branches: list[Branch] = []
    complete = True
    waiting: deque[tuple[Array, Array, Group | None]] = deque((x, theta, None) for x, theta in seeds)

    def wait(x: Array, theta: Array, invader: Group | None, junction: Point) -> None:
        # If there are too many branches to follow, those that are stable somewhere come first.
        if borders_stability(junction):
            waiting.appendleft((x, theta, invader))
        elif not stable_only:
            waiting.append((x, theta, invader))

    while waiting and len(branches) < MAX_BRANCHES:
        x, theta, invader = waiting.popleft()
        begun = start_at(family, x, theta) if invader is None else branch_off(family, x, theta, invader)
        if begun is None:
            complete &= invader is not None and _overruns(family, x, theta, invader)
            continue
        sheet, start = begun
        inside = family.low[0] - 1e-12 <= start.y[-1] <= family.high[0] + 1e-12
        alike = [branch for branch in branches if branch.sheet.absent == sheet.absent]
        if not inside or any(passes_through(sheet.curve(), branch.points, start.y) for branch in alike):
            continue
        points, reached_ends = both_ways(sheet.curve(), start, partial(_is_true, sheet))
        branch = Branch(sheet, points, complete=reached_ends)
        find_special(branch)
        branches.append(branch)
        on_progress()
        for special in (special for special in branch.special if special.test.group is not None):
            wait(*sheet.unpack(special.point.y), special.test.group, special.point)
        for end in points[0], points[-1]:
            branch.complete &= not sheet.unphysical(end.y)
            if (faded := sheet.faded(end.y)) and (parent := state_without(sheet, end.y, faded)) is not None:
                wait(parent, sheet.unpack(end.y)[1], None, end)
    return branches, complete and not waiting
