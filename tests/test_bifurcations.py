"""Branch following and its detectors, on textbook systems with known answers."""

import numpy as np
import pytest

from sbr_idaes.numerics.bifurcations import Family
from sbr_idaes.numerics.branches import all_branches
from sbr_idaes.numerics.equilibria import Group
from sbr_idaes.numerics.integration import IntegrationError


class Toy:
    """A flow x' = rule(x, a), or a map x -> rule(x, a), differentiated by complex steps."""

    def __init__(self, rule, size, discrete=False, groups=(), scale=1.0):
        self.rule, self.discrete, self.groups, self.scale = rule, discrete, groups, np.full(size, scale)

    def residual(self, x, p):
        return np.array(self.rule(x, p[0])) - self.discrete * x

    def linearise(self, x, p, along_x, along_p=None):
        along_p = np.zeros((1, along_x.shape[1])) if along_p is None else along_p
        pairs = zip(along_x.T, along_p.T, strict=True)
        columns = [self.residual(x + 1e-30j * dx, p + 1e-30j * dp).imag * 1e30 for dx, dp in pairs]
        return self.residual(x, p), np.column_stack(columns)


def follow(system, x, value, low, high):
    theta = np.array([float(value)])
    family = Family(system, theta, theta, np.eye(1), np.array([float(low)]), np.array([float(high)]))
    branches, complete = all_branches(family, [(np.array(x, float), theta)])
    assert complete
    found = sorted((s.parameter, s.test.kind) for branch in branches for s in branch.special)
    return branches, [kind for _, kind in found], [value for value, _ in found]


def test_logistic_map_is_born_at_1_and_doubles_at_3():
    logistic = Toy(lambda x, r: r * x * (1 - x), 1, discrete=True, groups=[Group("x", (0,))])
    branches, kinds, values = follow(logistic, [0], 0.5, 0.5, 3.8)
    assert kinds == ["transcritical", "period_doubling"]
    assert values == pytest.approx([1, 3], rel=1e-6)
    assert all(point.y[0] == pytest.approx(1 - 1 / point.y[1], abs=1e-8) for point in branches[1].points)


def test_delayed_logistic_map_has_a_torus_at_2():
    delayed = Toy(lambda x, r: [r * x[0] * (1 - x[1]), x[0]], 2, discrete=True)
    _, kinds, values = follow(delayed, [1 / 6, 1 / 6], 1.2, 1.2, 2.9)
    assert (kinds, values) == (["torus"], pytest.approx([2], rel=1e-6))


@pytest.mark.parametrize("high", [4, 1000])
def test_brusselator_has_a_hopf_point_and_none_where_its_modes_turn_real(high):
    a = 1.3
    brusselator = Toy(lambda x, b: [a - (b + 1) * x[0] + x[0] ** 2 * x[1], b * x[0] - x[0] ** 2 * x[1]], 2)
    _, kinds, values = follow(brusselator, [a, 1 / a], 1, 0.01, high)
    assert (kinds, values) == (["hopf"], pytest.approx([1 + a**2], rel=1e-6))


def test_hopf_point_is_found_where_the_modes_spiral_only_briefly():
    brief = Toy(lambda x, a: [x[1] - 1, (a - 1.03) * (x[1] - 1) - 1e-6 * (x[0] - 1)], 2)
    _, kinds, values = follow(brief, [1, 1], 0.5, 0.5, 2)
    assert (kinds, values) == (["hopf"], pytest.approx([1.03], rel=1e-6))


def test_neutral_saddle_is_no_hopf_point():
    saddle = Toy(lambda x, a: [a * (x[0] - 1), 1 - x[1]], 2)
    assert follow(saddle, [1, 1], 0.5, 0.5, 2)[1] == []


@pytest.mark.parametrize("depth", [1, 1e-2, 1e-3])
@pytest.mark.parametrize(("low", "high"), [(0.5, 4), (0.93, 2.5), (1.4, 100), (1.55, 2.45), (0.01, 7)])
def test_both_folds_near_a_cusp_are_found(depth, low, high):
    cubic = Toy(lambda x, a: a - 2 + depth * (x - 3) - (x - 3) ** 3, 1)
    start = 3 + min(np.roots([-1, 0, depth, low - 2]).real)
    _, kinds, values = follow(cubic, [start], low, low, high)
    assert kinds == ["fold", "fold"]
    assert np.array(values) - 2 == pytest.approx(np.array([-2, 2]) * (depth / 3) ** 1.5, rel=1e-3, abs=1e-8)


def test_closed_branch_is_followed_once():
    circle = Toy(lambda x, a: 1 - (x - 3) ** 2 - (a - 2) ** 2, 1)
    branches, kinds, values = follow(circle, [4], 2, 0.5, 4)
    assert (kinds, values) == (["fold", "fold"], pytest.approx([1, 3], rel=1e-6))
    assert [branch.complete for branch in branches] == [True]


def test_branch_turns_back_at_a_kink():
    wedge = Toy(lambda x, a: 2 - a - (x - 3) * np.sign(x.real - 3), 1)
    (branch,), kinds, values = follow(wedge, [4], 1, 1, 3)
    assert (kinds, values) == (["fold"], pytest.approx([2], rel=1e-5))
    assert branch.complete and branch.points[-1].y == pytest.approx([2, 1])


def test_stalled_branch_is_returned_as_far_as_it_got():
    def breaks_down(x, a):
        if a.real > 1.5:
            raise IntegrationError
        return a - x

    (branch,), _, _ = follow(Toy(breaks_down, 1), [1], 1, 1, 2)
    assert not branch.complete
    assert branch.points[-1].y == pytest.approx([1.5, 1.5], rel=1e-5)
