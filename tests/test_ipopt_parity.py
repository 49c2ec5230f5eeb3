"""One set of models and calls through the plugin and through Pyomo's `ipopt`, against closed forms."""

import math
import shutil
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.errors import ApplicationError, InfeasibleConstraintException, PyomoException
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port
from pytest import approx
from test_ipopt import assert_hs071_solved, hs071, rosenbrock

import sbr_idaes

NEEDS_IPOPT = pytest.mark.skipif(not shutil.which("ipopt"), reason="no ipopt executable is on PATH")


@pytest.fixture(params=["ipopt_casadi", "get_solver", pytest.param("ipopt", marks=NEEDS_IPOPT)])
def solver(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if request.param == "ipopt":
        # By class, since another test may have redirected the name.
        from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

        return IPOPT(executable=shutil.which("ipopt"))
    return sbr_idaes.get_solver() if request.param == "get_solver" else pyo.SolverFactory(request.param)


def parabola(start=0):
    """The least of (x - 3)², with constants for the cases to use."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=start), pyo.Var(initialize=1)
    m.one, m.zero = pyo.Param(initialize=1, mutable=True), pyo.Var(initialize=0)
    m.zero.fix()
    m.cost = pyo.Objective(expr=(m.x - 3) ** 2)
    m.rows = pyo.ConstraintList()
    return m


ROWS = {
    "ranged equality": (0, lambda m: [pyo.inequality(2, m.x, 2)], 2),
    "ranged equality of a parameter": (0, lambda m: [(m.one, m.x, m.one)], 1),
    "range to a fixed variable": (0, lambda m: [pyo.inequality(-1, m.x, m.zero)], 0),
    "infinite side": (0, lambda m: [pyo.inequality(4, m.x, math.inf)], 4),
    "abs": (2, lambda m: [abs(m.x) <= 2.5], 2.5),
    "abs in an equality": (2, lambda m: [m.y == abs(m.x - 5), m.y >= 4], 1),
    "abs of a product": (1, lambda m: [abs(m.x * m.y) == 4, m.y == 2], 2),
    "if on a variable": (-1, lambda m: [pyo.Expr_if(m.x >= 0, pyo.sqrt(m.x), -m.x) >= 0.5], -0.5),
    "if on a parameter": (0, lambda m: [pyo.Expr_if(m.one >= 2, pyo.log(m.x), m.x) <= 2], 2),
    "power of one": (0, lambda m: [m.x**m.one + m.x >= 8], 4),
    "power of zero": (0, lambda m: [m.x**m.zero + m.x >= 5], 4),
    "zero times a root": (0, lambda m: [m.zero * pyo.sqrt(m.x) + m.x >= 4], 4),
    "zero times a root, left later": (1, lambda m: [m.zero * pyo.sqrt(m.x) + m.x <= -2], -2),
    "zero times a logarithm, left later": (1, lambda m: [m.zero * pyo.log(2 - m.x) + m.x <= 5], 3),
    "difference of zero": (-1, lambda m: [(m.one - 1) * pyo.log(m.x) + m.x >= 4], 4),
    "root of zero times": (1, lambda m: [pyo.sqrt(m.zero * m.x) + m.x >= 4], 4),
    "zero over": (0, lambda m: [m.zero / m.x + m.x >= 4], 4),
    "met with nothing free": (0, lambda m: [m.zero <= 1], 3),
}


@pytest.mark.slow
@pytest.mark.parametrize(("start", "rows", "x"), ROWS.values(), ids=ROWS)
def test_constraints(solver, start, rows, x):
    m = parabola(start)
    for row in rows(m):
        m.rows.add(row)
    pyo.assert_optimal_termination(solver.solve(m))
    assert m.x.value == approx(x, abs=1e-6)


def test_ranged_equalities_make_a_square_problem(solver):
    m = parabola(1)
    m.cost.deactivate()
    m.rows.add(pyo.inequality(6, m.x * m.y, 6))
    m.rows.add((m.one, m.x - m.y, m.one))
    pyo.assert_optimal_termination(solver.solve(m))
    assert (m.x.value, m.y.value) == approx((3, 2))


def test_dual_keeps_its_sign_when_one_side_vanishes(solver):
    """The body is 0 × √y - x, so a rise of the right-hand side lowers x."""
    m = parabola()
    m.y.value, m.dual = 0, pyo.Suffix(direction=pyo.Suffix.IMPORT)
    row = m.rows.add(m.zero * pyo.sqrt(m.y) == m.x)
    pyo.assert_optimal_termination(solver.solve(m))
    assert m.dual[row] == approx(6)


def test_vanished_term_returns_with_its_parameter(solver):
    m = parabola()
    m.rows.add(m.zero * pyo.sqrt(m.x) + m.x == 6)
    for factor, x in (0, 6), (1, 4):
        m.zero.fix(factor)
        pyo.assert_optimal_termination(solver.solve(m))
        assert m.x.value == approx(x)


def test_bounds_hold_once_a_variable_is_freed(solver):
    m = parabola()
    m.rows.add(m.y == m.x)
    m.x.fix(1)
    solver.solve(m)
    m.x.setub(2)
    m.x.unfix()
    pyo.assert_optimal_termination(solver.solve(m))
    assert m.y.value == approx(2)


def test_range_is_refused_once_its_end_is_freed(solver):
    m = parabola()
    m.rows.add(pyo.inequality(-1, m.x, m.zero))
    solver.solve(m)
    m.zero.unfix()
    with pytest.raises((ValueError, PyomoException), match="variable upper bound"):
        solver.solve(m)


@pytest.mark.parametrize("spoil", [lambda m: m.zero.setlb(1), lambda m: m.rows.add(m.zero >= 1)])
def test_contradiction_among_fixed_values_is_not_optimal(solver, spoil):
    m = parabola()
    m.rows.add(m.x >= m.zero)
    spoil(m)
    try:
        results = solver.solve(m)
    except InfeasibleConstraintException:
        return  # Pyomo's writer has found it.
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible


def arc(m):
    m.source, m.sink = Port(initialize={"v": m.x}), Port(initialize={"v": m.y})
    return Arc(source=m.source, destination=m.sink)


def special_ordered_set(m):
    m.z = pyo.Var([1, 2], bounds=(0, 1))
    m.rows.add(m.z[1] + m.z[2] == m.x)
    return pyo.SOSConstraint(var=m.z, sos=1)


def logic(m):
    m.flag = pyo.BooleanVar()
    return pyo.LogicalConstraint(expr=~m.flag)


UNWRITABLE = {
    "arc": arc,
    "SOS": special_ordered_set,
    "logic": logic,
    "disjunction": lambda m: Disjunction(expr=[[m.x <= 1], [m.x >= 6]]),
    "complementarity": lambda m: Complementarity(expr=complements(m.x >= 0, m.y >= 0)),
}


@pytest.mark.parametrize("make", UNWRITABLE.values(), ids=UNWRITABLE)
def test_component_that_ipopt_cannot_take_is_refused_while_active(solver, make):
    if make is special_ordered_set and solver.name == "ipopt":
        pytest.skip("Pyomo's ipopt passes this SOS on, and IPOPT ignores it")
    m = parabola()
    m.part = pyo.Block()
    solver.solve(m)
    m.part.odd = make(m)
    with pytest.raises(ValueError, match="part.odd|SOS"):
        solver.solve(m)
    m.part.deactivate()
    m.rows.deactivate()
    pyo.assert_optimal_termination(solver.solve(m))


def test_expanded_arc_is_solved(solver):
    m = parabola()
    m.stream = arc(m)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    pyo.assert_optimal_termination(solver.solve(m))
    assert m.y.value == approx(3)


def in_file(name, **options):
    def call(_):
        Path(name).write_text("# A comment\nmax_iter 2  # and another\ntol 1d-9\n")
        return {"options": options}

    return call


TWO_ITERATIONS = {
    "text": lambda _: {"options": {"max_iter": "2", "tol": "1e-9"}},
    "NumPy": lambda _: {"options": {"max_iter": np.int64(2), "tol": np.float64(1e-9)}},
    "integer for a real": lambda _: {"options": {"max_iter": 2, "mu_init": 1}},
    "prefix": lambda _: {"options": {"max_iter": 4, "OF_max_iter": 2}},
    "AMPL's": lambda _: {"options": {"maxit": 2, "halt_on_ampl_error": "yes", "wantsol": 1, "outlev": 3}},
    "options_string": lambda _: {"options_string": "max_iter=2 mu_strategy=adaptive"},
    "item": lambda solver: solver.options.__setitem__("max_iter", 2),
    "attribute": lambda solver: setattr(solver.options, "max_iter", 2),
    "assigned": lambda solver: setattr(solver, "options", {"max_iter": 2}),
    "set_options": lambda solver: solver.set_options("max_iter=2 tol=1e-9"),
    "named file": in_file("mine.opt", option_file_name="mine.opt", max_iter=4),
    "ipopt.opt": in_file("ipopt.opt"),
}


@pytest.mark.slow
@pytest.mark.parametrize("spell", TWO_ITERATIONS.values(), ids=TWO_ITERATIONS)
def test_options_in_each_spelling(solver, spell, capfd):
    results = solver.solve(rosenbrock(), logfile="run.log", **spell(solver) or {})
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations
    assert "Number of Iterations....: 2\n" in Path("run.log").read_text()
    assert "Iterations" not in capfd.readouterr().out


@pytest.mark.parametrize("options", [{"tol": -1}, {"mu_strategy": "best"}, {"max_iter": "many"}])
def test_bad_value_is_refused(solver, options):
    with pytest.raises((ValueError, ApplicationError), match=f"{next(iter(options))}|exit normally"):
        solver.solve(rosenbrock(), options=options)


def test_keywords_of_the_writer_are_taken(solver):
    m = hs071()
    keywords = {"symbolic_solver_labels": True, "skip_trivial_constraints": True, "file_determinism": 20}
    pyo.assert_optimal_termination(solver.solve(m, suffixes=["dual"], timelimit=60, **keywords))
    assert_hs071_solved(m)


def test_default_scaling_factor(solver):
    m = hs071()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[None] = 2
    pyo.assert_optimal_termination(solver.solve(m))
    assert_hs071_solved(m)


def test_warm_start_needs_one_iteration_at_most(solver):
    m = hs071()
    m.dual.direction = pyo.Suffix.IMPORT_EXPORT
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x[0], 10), (m.product, 0.04), (m.cost, 3)])
    solver.solve(m)
    for side in "LU":
        m.add_component(f"ipopt_z{side}_in", pyo.Suffix(direction=pyo.Suffix.EXPORT))
        m.component(f"ipopt_z{side}_in").update(m.component(f"ipopt_z{side}_out"))
    pushes = dict.fromkeys(["warm_start_bound_push", "warm_start_mult_bound_push", "mu_init"], 1e-9)
    options = {"warm_start_init_point": "yes", "max_iter": 1, "tol": 1e-7, **pushes}
    pyo.assert_optimal_termination(solver.solve(m, options=options))
    assert_hs071_solved(m)
