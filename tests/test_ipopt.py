"""`ipopt_casadi` as a general solver, on problems with known answers."""

import pyomo.environ as pyo
import pytest
from pyomo.opt import TerminationCondition
from pytest import approx

import sbr_idaes


@pytest.fixture(params=["by name", "get_solver"])
def solver(request):
    return pyo.SolverFactory("ipopt_casadi") if request.param == "by name" else sbr_idaes.get_solver()


def new_model():
    m = pyo.ConcreteModel()
    for name in "dual", "ipopt_zL_out", "ipopt_zU_out":
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


def hs071(sense=pyo.minimize):
    """Problem 71 of Hock and Schittkowski. Maximising its negative has the same solution."""
    m = new_model()
    m.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.cost = pyo.Objective(expr=int(sense) * (x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]), sense=sense)
    m.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= 25)
    m.sphere = pyo.Constraint(expr=sum(x[k] ** 2 for k in x) == 40)
    return m


def assert_hs071_solved(m):
    sign = int(m.cost.sense)
    assert [x.value for x in m.x.values()] == approx([1, 4.74299963, 3.82114998, 1.37940829], abs=1e-6)
    assert sign * m.cost() == approx(17.0140173, abs=1e-6)
    assert [sign * m.dual[m.product], sign * m.dual[m.sphere]] == approx([0.55229366, -0.16146857], abs=1e-6)
    assert [sign * m.ipopt_zL_out[x] for x in m.x.values()] == approx([1.08787123, 0, 0, 0], abs=1e-6)
    assert [m.ipopt_zU_out[x] for x in m.x.values()] == approx([0] * 4, abs=1e-6)


def rosenbrock():
    m = new_model()
    m.x, m.y = pyo.Var(initialize=-1.2), pyo.Var(initialize=1)
    m.cost = pyo.Objective(expr=(1 - m.x) ** 2 + 100 * (m.y - m.x**2) ** 2)
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_hs071(solver, sense):
    m = hs071(sense)
    pyo.assert_optimal_termination(solver.solve(m))
    assert_hs071_solved(m)


def test_rosenbrock(solver):
    m = rosenbrock()
    pyo.assert_optimal_termination(solver.solve(m))
    assert (m.x.value, m.y.value) == approx((1, 1), abs=1e-6)


def test_linear_program_has_its_shadow_prices(solver):
    """Wyndor Glass, from Hillier and Lieberman, with the second plant's limit as a bound."""
    m = new_model()
    m.doors, m.windows = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 6))
    m.profit = pyo.Objective(expr=3 * m.doors + 5 * m.windows, sense=pyo.maximize)
    m.first = pyo.Constraint(expr=m.doors <= 4)
    m.third = pyo.Constraint(expr=3 * m.doors + 2 * m.windows <= 18)
    pyo.assert_optimal_termination(solver.solve(m))
    assert (m.doors.value, m.windows.value, m.profit()) == approx((2, 6, 36), abs=1e-5)
    assert (m.dual[m.first], m.dual[m.third], m.ipopt_zU_out[m.windows]) == approx((0, 1, 3), abs=1e-5)


@pytest.mark.parametrize(("target", "x", "dual"), [(-1, 1, 4), (2, 2, 0), (6, 3, -6)])
def test_range_binds_on_either_side(solver, target, x, dual):
    m = new_model()
    m.x = pyo.Var()
    m.range = pyo.Constraint(expr=pyo.inequality(1, m.x, 3))
    m.cost = pyo.Objective(expr=(m.x - target) ** 2)
    pyo.assert_optimal_termination(solver.solve(m))
    assert (m.x.value, m.dual[m.range]) == approx((x, dual), abs=1e-5)


@pytest.mark.parametrize("relation", [lambda x, p: x == p, lambda x, p: p == x, lambda x, p: p <= x])
def test_dual_is_the_derivative_by_the_constant_side(solver, relation):
    m = new_model()
    m.x, m.p = pyo.Var(), pyo.Param(initialize=3, mutable=True)
    m.square = pyo.Expression(expr=m.x**2)
    m.cost = pyo.Objective(expr=m.square)
    m.row = pyo.Constraint(expr=relation(m.x, m.p))
    pyo.assert_optimal_termination(solver.solve(m))
    assert (m.x.value, m.dual[m.row]) == approx((3, 6), abs=1e-5)


def test_scaling_factors_leave_the_answer_and_its_duals_unscaled(solver):
    m = hs071()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x[0], 10), (m.x[1], 0.2), (m.product, 0.04), (m.sphere, 7), (m.cost, 3)])
    pyo.assert_optimal_termination(solver.solve(m, options={"nlp_scaling_method": "user-scaling"}))
    assert_hs071_solved(m)


def test_scaling_factors_resolve_an_equation_below_the_tolerance(solver):
    m = new_model()
    m.x = pyo.Var(initialize=2e-9)
    m.row = pyo.Constraint(expr=m.x**2 == 9e-18)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x, 1e9), (m.row, 1e18)])
    pyo.assert_optimal_termination(solver.solve(m))
    assert m.x.value * 1e9 == approx(3)


def test_only_the_active_part_of_the_given_block_is_solved(solver):
    m = new_model()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=7)
    m.outside = pyo.Constraint(expr=m.y == 0)
    m.part = pyo.Block()
    m.part.row = pyo.Constraint(expr=m.x**3 == 8)
    m.part.off = pyo.Block()
    m.part.off.row = pyo.Constraint(expr=m.x == 5)
    m.part.off.deactivate()
    pyo.assert_optimal_termination(solver.solve(m.part))
    assert (m.x.value, m.y.value) == approx((2, 7))


@pytest.mark.parametrize("tee", [False, True])
def test_log_is_printed_only_with_tee(solver, capfd, tee):
    solver.solve(hs071(), tee=tee)
    printed = "".join(capfd.readouterr())
    assert "Optimal Solution Found" in printed if tee else printed == ""


def test_iteration_limit_of_a_call_overrides_the_solvers_for_that_call(solver):
    solver.options["max_iter"] = 2
    for options, iterations in ({"max_iter": 5}, 5), (None, 2):
        results = solver.solve(rosenbrock(), options=options)
        assert results.solver.termination_condition == TerminationCondition.maxIterations
        assert results.solver.iterations == iterations
        assert not pyo.check_optimal_termination(results)


def test_unknown_option_is_named(solver):
    with pytest.raises(ValueError, match="max_itre"):
        solver.solve(hs071(), options={"max_itre": 3})


def test_solution_can_be_loaded_later(solver):
    m = hs071()
    results = solver.solve(m, load_solutions=False)
    assert [x.value for x in m.x.values()] == [1, 5, 5, 1]
    m.solutions.load_from(results)
    assert (m.cost(), m.dual[m.product]) == approx((17.0140173, 0.55229366), abs=1e-6)


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda m: m.product.set_value(pyo.prod(m.x.values()) >= 101), id="above the maximum"),
        pytest.param(lambda m: m.x[0].setlb(6), id="crossed bounds"),
        pytest.param(lambda m: m.x.fix(2), id="violated with nothing free"),
    ],
)
def test_infeasible(solver, spoil):
    m = hs071()
    spoil(m)
    results = solver.solve(m)
    assert results.solver.termination_condition == TerminationCondition.infeasible
    assert not pyo.check_optimal_termination(results)


def test_unbounded(solver):
    m = new_model()
    m.x = pyo.Var(bounds=(0, None), initialize=1)
    m.gain = pyo.Objective(expr=m.x**2, sense=pyo.maximize)
    assert solver.solve(m).solver.termination_condition == TerminationCondition.unbounded


def test_undefined_start_is_not_optimal_and_loads_nothing(solver):
    m = new_model()
    m.x = pyo.Var(initialize=-1)
    m.row = pyo.Constraint(expr=pyo.log(m.x) == 1)
    assert not pyo.check_optimal_termination(solver.solve(m))
    assert m.x.value == -1


@pytest.mark.parametrize("domain", [pyo.Binary, pyo.Integers])
def test_discrete_variable_is_refused_until_fixed(solver, domain):
    m = rosenbrock()
    m.y.domain = domain
    with pytest.raises(ValueError, match="y is discrete"):
        solver.solve(m)
    m.y.fix(1)
    m.x.set_value(2)
    pyo.assert_optimal_termination(solver.solve(m))
    assert m.x.value == approx(1)


def test_second_objective_is_refused(solver):
    m = rosenbrock()
    m.other = pyo.Objective(expr=m.x)
    with pytest.raises(ValueError, match="2 active objectives"):
        solver.solve(m)
