"""A compiled problem is reused while only values change, and never after the structure does."""

import pickle

import pyomo.environ as pyo
import pytest
from pytest import approx

import sbr_idaes
from sbr_idaes.numerics.nlp import compiled


def solved(m):
    pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))
    return m.x.value, m.y.value


@pytest.fixture
def m():
    """The point of the line x + y = 2 that is nearest to (3, 1), already solved once."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-10, 10)), pyo.Var(bounds=(-10, 10))
    m.target, m.total = pyo.Var(initialize=3), pyo.Param(initialize=2, mutable=True)
    m.limit = pyo.Param(initialize=9, mutable=True)
    m.target.fix()
    m.inner = pyo.Expression(expr=m.x + m.y)
    m.outer = pyo.Expression(expr=m.inner - m.total)
    m.part = pyo.Block()
    m.part.line = pyo.Constraint(expr=m.outer == 0)
    m.cap = pyo.Constraint(expr=m.x <= m.limit)
    m.spare = pyo.Constraint(expr=m.y == -3)
    m.spare.deactivate()
    m.cost = pyo.Objective(expr=(m.x - m.target) ** 2 + (m.y - 1) ** 2)
    assert solved(m) == approx((2, 0), abs=1e-6)
    return m


def add_to_in_place(m):
    m.inner += 2


VALUE_CHANGES = {
    "parameter": (lambda m: m.total.set_value(6), (4, 2)),
    "parameter in a limit": (lambda m: m.limit.set_value(1), (1, 1)),
    "fixed variable": (lambda m: m.target.fix(5), (3, -1)),
    "bound": (lambda m: m.y.setlb(2), (0, 2)),
}
STRUCTURAL_CHANGES = {
    "fix": (lambda m: m.x.fix(5), (5, -3)),
    "unfix": (lambda m: m.target.unfix(), (1, 1)),
    "deactivate a constraint": (lambda m: m.part.line.deactivate(), (3, 1)),
    "deactivate a block": (lambda m: m.part.deactivate(), (3, 1)),
    "activate": (lambda m: m.spare.activate(), (5, -3)),
    "swap constraints": (lambda m: (m.cap.deactivate(), m.spare.activate()), (5, -3)),
    "delete": (lambda m: m.part.del_component("line"), (3, 1)),
    "add": (lambda m: m.add_component("new", pyo.Constraint(expr=m.x == m.y)), (1, 1)),
    "set an equality": (lambda m: m.part.line.set_value(m.x == m.y), (2, 2)),
    "set an inequality": (lambda m: m.cap.set_value(m.x >= 4), (4, -2)),
    "set the objective": (lambda m: m.cost.set_value(m.x**2 + m.y**2), (1, 1)),
    "set an expression": (lambda m: m.outer.set_value(m.x - m.y), (2, 2)),
    "set a nested expression": (lambda m: m.inner.set_value(m.y), (3, 2)),
    "add to an expression": (add_to_in_place, (1, -1)),
}


@pytest.mark.parametrize(("change", "expected"), VALUE_CHANGES.values(), ids=VALUE_CHANGES)
def test_new_values_reuse_the_compiled_problem(m, change, expected):
    before = compiled(m)
    change(m)
    assert solved(m) == approx(expected, abs=1e-6)
    assert compiled(m) is before


@pytest.mark.parametrize(("change", "expected"), STRUCTURAL_CHANGES.values(), ids=STRUCTURAL_CHANGES)
def test_new_structure_is_solved_as_it_stands(m, change, expected):
    change(m)
    assert solved(m) == approx(expected, abs=1e-6)


def test_new_sense_is_followed(m):
    m.x.set_value(1)
    m.y.set_value(1)
    m.cost.sense = pyo.maximize
    assert solved(m) == approx((-8, 10), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_copy_is_solved_apart_from_its_original(m, copy):
    other = copy(m)
    other.total = 6
    assert solved(other) == approx((4, 2), abs=1e-6)
    assert (m.x.value, m.y.value) == approx((2, 0), abs=1e-6)
    assert solved(m) == approx((2, 0), abs=1e-6)
