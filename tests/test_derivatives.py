"""What IPOPT is given for random expressions, against Pyomo's own values and derivatives."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr.calculus.derivatives import differentiate
from pytest import approx

from sbr_idaes.numerics.nlp import Nlp

# Each is smooth everywhere, so that any nesting of them is defined.
UNARY = [
    lambda a: -a,
    lambda a: a**2,
    lambda a: pyo.sin(a),
    lambda a: pyo.cos(a),
    lambda a: pyo.atan(a),
    lambda a: pyo.exp(pyo.sin(a)),
    lambda a: pyo.log(1 + a**2),
    lambda a: pyo.log10(2 + pyo.cos(a)),
    lambda a: pyo.sqrt(1 + a**2),
    lambda a: pyo.asin(pyo.sin(a) / 2),
    lambda a: (1 + a**2) ** -0.71,
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: 2 * a - 3 * b + 1,
    lambda a, b: a / (1 + b**2),
    lambda a, b: (2 + pyo.sin(a)) ** pyo.cos(b),
]
LEAVES = st.sampled_from(["x", "y", "z", "fixed", "parameter", "named"]) | st.sampled_from([-1.5, 0.0, 1, 2])
TREES = st.recursive(
    LEAVES,
    lambda tree: st.tuples(st.sampled_from(UNARY), tree) | st.tuples(st.sampled_from(BINARY), tree, tree),
    max_leaves=8,
)
NUMBERS = st.integers(-20, 20).map(lambda k: k / 10)


def build(tree, m):
    if isinstance(tree, tuple):
        return tree[0](*(build(branch, m) for branch in tree[1:]))
    return m.component(tree) if isinstance(tree, str) else tree


def slopes(expression, variables):
    return differentiate(expression, wrt_list=variables, mode="reverse_symbolic")


@pytest.mark.slow
@settings(max_examples=100)
@given(st.lists(TREES, min_size=2, max_size=4), st.tuples(*[NUMBERS] * 5))
def test_values_and_first_and_second_derivatives(trees, numbers):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z, m.fixed = (pyo.Var(initialize=number) for number in numbers[:4])
    m.fixed.fix()
    m.parameter = pyo.Param(initialize=numbers[4], mutable=True)
    m.named = pyo.Expression(expr=m.x * m.y + m.parameter)
    # Adding a variable keeps a free one in every row.
    rows = [build(tree, m) + m.z for tree in trees]
    m.rows = pyo.Constraint(range(len(rows) - 1), rule=lambda _, k: rows[k] == 0)
    m.cost = pyo.Objective(expr=rows[-1])
    nlp = Nlp(m)
    point, variables = nlp.point(), nlp.variables
    close = {"rel": 1e-9, "abs": 1e-9}

    assert nlp.violations(point) == approx([abs(pyo.value(row)) for row in rows[:-1]], **close)
    first = [slopes(row, variables) for row in rows]
    assert nlp.jacobian(point).toarray() == approx(
        np.array([list(map(pyo.value, r)) for r in first]), **close
    )

    weights = np.arange(1.0, len(rows) + 1)
    second = [[list(map(pyo.value, slopes(slope + m.fixed, variables))) for slope in row] for row in first]
    hessian = nlp._curvature(True)(point, nlp._unscaled(), weights[-1], weights[:-1])
    assert hessian.full() == approx(np.triu(np.tensordot(weights, second, 1)), **close)
