"""The plugin calls a point optimal only if it is, and keeps one that is."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pyomo.core.base.suffix import SuffixFinder
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.mpec import Complementarity, complements
from pytest import approx
from test_ipopt import hs071, rosenbrock

import sbr_idaes
from sbr_idaes.numerics.nlp import Nlp
from sbr_idaes.numerics.scaling import automatic_scales, suffix_factors


def least(cost):
    return lambda x: pyo.Objective(expr=cost(x))


def root(relation):
    return lambda x: pyo.Constraint(expr=relation(x))


def one_variable(part, start, low=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=start, bounds=(low, None))
    m.part = part(m.x)
    return m


FAR_STARTS = {
    "parabola": (least(lambda x: (x - 3) ** 2), 1e6, 0, 3),
    "faint parabola": (least(lambda x: 1e-12 * (x - 3) ** 2), 1e6, 0, 3),
    "steep parabola": (least(lambda x: (1e7 * x - 1) ** 2), 1, 0, 1e-7),
    "parabola on a plateau": (least(lambda x: 1e9 + (x - 3) ** 2), 1e6, 0, 3),
    "parabola from below": (least(lambda x: (x / 1e6 - 3) ** 2), 1e-3, 0, 3e6),
    "exponential": (least(lambda x: pyo.exp(x) - 2 * x), 30, None, math.log(2)),
    "maximum": (lambda x: pyo.Objective(expr=2 * x - pyo.exp(x), sense=pyo.maximize), 90, 0, math.log(2)),
    "line to a bound": (least(lambda x: x), 1e9, 2, 2),
    "exponential root": (root(lambda x: pyo.exp(x) == 2), 60, None, math.log(2)),
    "farther exponential root": (root(lambda x: pyo.exp(x) == 2), 300, None, math.log(2)),
    "fourth root": (root(lambda x: x**4 == 2), 1e6, None, 2**0.25),
    "tiny root": (root(lambda x: x**2 == 1e-16), 1, 0, 1e-8),
}


@pytest.mark.slow
@pytest.mark.parametrize(("part", "start", "low", "x"), FAR_STARTS.values(), ids=FAR_STARTS)
def test_far_start(part, start, low, x):
    m = one_variable(part, start, low)
    pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))
    assert m.x.value == approx(x, rel=1e-5, abs=0)


def test_far_start_without_automatic_scales():
    """IPOPT's own scaling also dates from the start."""
    m = one_variable(*FAR_STARTS["exponential"][:3])
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_casadi").solve(m))
    assert m.x.value == approx(math.log(2), rel=1e-5)


@pytest.mark.parametrize(
    "part", [least(lambda x: x**2), least(lambda x: x**4), least(lambda x: x), root(lambda x: x**2 == 0)]
)
@pytest.mark.parametrize("start", [1, 1e6])
def test_solution_at_zero_is_optimal(part, start):
    m = one_variable(part, start, 0)
    pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))
    assert pyo.value(m.part) < 1e-6


POWERS = st.integers(-4, 7).map(lambda power: 10.0**power)


def fence(units, starts, price):
    """Whether the plugin claims the least fence around an area, and the two sides, which are 4 and 2."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, None), initialize=dict(enumerate(starts)))
    width, length = m.x[0] / units[0], m.x[1] / units[1]
    m.area = pyo.Constraint(expr=width * length >= 8)
    m.fence = pyo.Objective(expr=price * (width + 2 * length))
    results = sbr_idaes.get_solver({"max_iter": 100}).solve(m)
    return pyo.check_optimal_termination(results), (width(), length())


@pytest.mark.slow
@settings(max_examples=25)
@given(st.tuples(POWERS, POWERS), st.tuples(POWERS, POWERS), POWERS)
def test_what_is_called_optimal_is_so_in_any_units_from_any_start(units, starts, price):
    is_optimal, sides = fence(units, starts, price)
    assume(is_optimal)
    assert sides == approx((4, 2), rel=1e-3)


def test_solution_at_which_the_first_scales_stall_is_recognised():
    assert fence((1, 1e3), (1e-4, 1e-4), 1) == (True, approx((4, 2)))


def test_large_term_of_the_objective_does_not_hide_a_small_one():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None), initialize=50), pyo.Var(initialize=2e6)
    m.cost = pyo.Objective(expr=(m.x - 3) ** 2 + (m.y - 1e6) ** 2)
    pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))
    assert (m.x.value, m.y.value) == approx((3, 1e6))


@pytest.mark.parametrize("relation", [lambda x: pyo.exp(x) == -1, lambda x: x**4 == -2])
def test_equation_without_a_root_is_not_optimal(relation):
    results = sbr_idaes.get_solver({"max_iter": 100}).solve(one_variable(root(relation), 60))
    assert not pyo.check_optimal_termination(results)


@pytest.mark.parametrize("make", [sbr_idaes.get_solver, lambda: pyo.SolverFactory("ipopt_casadi")])
def test_row_that_holds_only_outside_a_bound_is_not_left_broken(make):
    """IPOPT widens the bound by 1e-8, which is worth 0.01 in the row."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None), initialize=1), pyo.Var(initialize=1)
    m.row = pyo.Constraint(expr=m.y == 1 + 1e6 * m.x)
    m.cost = pyo.Objective(expr=m.y)
    pyo.assert_optimal_termination(make().solve(m))
    assert m.y.value == approx(1, abs=1e-5)


def failing_after_the_first(monkeypatch):
    """Lets every later pass end in a failure at a wild point. Returns the list of the passes' statuses."""
    solve, statuses = Nlp.solve, []

    def failing(self, *arguments, **keywords):
        outcome = solve(self, *arguments, **keywords)
        if statuses:
            outcome.status, outcome.point = "Restoration_Failed", outcome.point + 1e3
        statuses.append(outcome.status)
        return outcome

    monkeypatch.setattr(Nlp, "solve", failing)
    return statuses


def test_solution_outlives_a_failed_attempt_to_polish_it(monkeypatch):
    statuses = failing_after_the_first(monkeypatch)
    m = one_variable(least(lambda x: (x - 3) ** 2), 200, 0)
    pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))
    assert statuses == ["Solve_Succeeded", "Restoration_Failed"]
    assert m.x.value == approx(3, rel=1e-4)


def test_point_that_fails_the_check_is_loaded_but_not_optimal(monkeypatch):
    failing_after_the_first(monkeypatch)
    m = one_variable(*FAR_STARTS["exponential root"][:3])
    results = sbr_idaes.get_solver().solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.other
    assert "part is off by" in results.solver.message
    assert 1 < m.x.value < 60


def test_undefined_row_is_named():
    results = sbr_idaes.get_solver().solve(one_variable(root(lambda x: pyo.log(x) == 1), -1))
    assert "part or its slope is undefined" in results.solver.message


@pytest.mark.parametrize("part", [least(pyo.log), root(lambda x: pyo.log(x) <= 1)])
def test_undefined_row_without_free_variables_is_not_optimal(part):
    m = one_variable(part, -1)
    m.x.fix()
    results = sbr_idaes.get_solver().solve(m)
    assert not pyo.check_optimal_termination(results)
    assert "part" in results.solver.message


def decay():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, initialize=1)
    m.x[0].fix()
    return m


def test_derivative_is_refused_until_discretised():
    m = decay()
    m.slope = DerivativeVar(m.x)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.slope[t] == -m.x[t])
    with pytest.raises(ValueError, match=r"slope\[0\] is not discretised"):
        sbr_idaes.get_solver().solve(m)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=6, ncp=3)
    pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))
    assert m.x[1].value == approx(math.exp(-1))


def test_integral_is_refused_until_discretised():
    m = decay()
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: (m.x[t] - 1 - t) ** 2)
    m.cost = pyo.Objective(expr=m.area)
    with pytest.raises(ValueError, match="area is not discretised"):
        sbr_idaes.get_solver().solve(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))
    assert m.x[0.5].value == approx(1.5)


def test_complementarity_in_ampl_form_is_refused():
    m = rosenbrock()
    m.either = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    with pytest.raises(ValueError, match="either.* complementarity"):
        sbr_idaes.get_solver().solve(m)


def test_model_with_nothing_to_read_is_refused():
    m = rosenbrock()
    m.deactivate()
    for model, word in (m, "deactivated"), (pyo.AbstractModel(), "abstract"):
        with pytest.raises(ValueError, match=word):
            sbr_idaes.get_solver().solve(model)


@pytest.mark.parametrize(
    ("rows", "is_free"),
    [
        (lambda x: [x[0] + x[1] == 2], True),
        (lambda x: [x[0] + x[1] == 2, x[0] <= 5], True),
        (lambda x: [x[0] == 1, 2 * x[0] == 2, x[1] + x[2] == 2], True),
        (lambda x: [x[0] + x[1] == 2, x[0] == 1, x[1] <= 5], False),
        (lambda x: [x[0] + x[1] == 2, pyo.inequality(1, x[0], 1)], False),
        (lambda x: [x[0] + x[3] == 2], False),
    ],
)
def test_degrees_of_freedom_in_a_simulation_are_reported(rows, is_free, caplog):
    m = pyo.ConcreteModel()
    m.x, m.rows = pyo.Var(range(4), initialize=1), pyo.ConstraintList()
    m.x[3].bounds = (1, 1)
    for row in rows(m.x):
        m.rows.add(row)
    results = sbr_idaes.get_solver().solve(m)
    assert ("1 degrees of freedom" in caplog.text) == is_free
    assert ("degrees of freedom" in results.solver.message) == is_free


def test_optimisation_has_no_such_warning(caplog):
    sbr_idaes.get_solver().solve(hs071())
    assert caplog.text == ""


@pytest.mark.parametrize("noise", [1e-16, 1e-25, 1e-128])
def test_no_scale_is_taken_from_rounding_noise(noise):
    """A population that has washed out gives the scales that it would at exactly zero."""
    m = pyo.ConcreteModel()
    m.substrate, m.biomass, m.rate = pyo.Var(initialize=2), pyo.Var(), pyo.Var(initialize=0)
    m.law = pyo.Constraint(expr=m.rate == m.substrate * m.biomass)
    m.balance = pyo.Constraint(expr=m.biomass + m.substrate == 2)
    nlp, scales = Nlp(m), []
    for m.biomass.value in 0, noise:
        scales.append(automatic_scales(nlp, nlp.point(), {}))
    assert scales[1].sizes == approx(scales[0].sizes, abs=0)
    assert scales[1].weights == approx(scales[0].weights, abs=0)
    assert np.all(scales[1].sizes > 0.1)


@pytest.mark.slow
@given(st.sets(st.tuples(st.integers(0, 2), st.integers(0, 4))), st.randoms(use_true_random=False))
def test_scaling_factors_have_pyomos_precedence(entries, random):
    m = pyo.ConcreteModel()
    m.outer = pyo.Block()
    m.outer.inner = inner = pyo.Block()
    inner.x, inner.y = pyo.Var([1, 2]), pyo.Var()
    blocks, keys = [m, m.outer, inner], [None, inner.x, inner.x[1], inner.x[2], inner.y]
    for block in blocks:
        block.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for factor, (block, key) in enumerate(random.sample(sorted(entries), len(entries)), start=2):
        blocks[block].scaling_factor.set_value(keys[key], factor, expand=False)
    finder, found = SuffixFinder("scaling_factor", context=m), suffix_factors(m)
    assert [found.get(id(item)) for item in keys[2:]] == [finder.find(item) for item in keys[2:]]
