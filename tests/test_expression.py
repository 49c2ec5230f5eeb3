"""The parser of users' arithmetic, and the smoothing of rate laws at zero."""

import math

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from sbr_idaes import InputError
from sbr_idaes.kinetics.expression import evaluate, finite_value, names_in, parse
from sbr_idaes.kinetics.regularise import regularise

VALUES = {"a": 2.0, "b": 3.0, "yield": 0.5, "inlet.S": 7.0, "e5": 4.0, "n0": 9.0}


@pytest.mark.parametrize(
    ("source", "value"),
    [
        ("1 + a * b", 7),
        ("-a**2", -4),
        ("a**b**2", 512),
        ("a**-1", 0.5),
        ("12 / a / b", 2),
        ("a - b - 1", -2),
        ("exp(log(b)) + sqrt(n0)", 6),
        ("1 / yield", 2),
        ("inlet.S * 1e-1 + .5e1", 5.7),
        ("1e5 / e5", 25000),
        (" a *\n\t(b + 1) ", 8),
        (2, 2),
    ],
)
def test_arithmetic(source, value):
    assert evaluate(parse(source, "here"), VALUES) == approx(value)


EXPRESSIONS = st.recursive(
    st.sampled_from(["a", "b", "1.5", "2e-1"]),
    lambda part: (
        st.tuples(part, st.sampled_from([" + ", "-", "*", " / "]), part).map("".join)
        | st.tuples(st.sampled_from(["(", "-(", "exp(-0.01*"]), part, st.just(")")).map("".join)
    ),
    max_leaves=10,
)


@given(EXPRESSIONS)
def test_precedence_is_pythons(source):
    try:
        expected = eval(source, {"exp": math.exp}, VALUES)
    except ArithmeticError:
        expected = None
    assert finite_value(parse(source, "here"), VALUES) == approx(expected)


@pytest.mark.slow
@settings(max_examples=300)
@given(st.text("ab01e._+-*/() jx,", max_size=12))
def test_any_text_is_parsed_or_refused_by_place(source):
    try:
        tree = parse(source, "here")
    except InputError as error:
        assert str(error).startswith("here: ")
    else:
        assert all(name in source for name in names_in(tree))


@pytest.mark.parametrize(
    "source",
    ["", "a b", "a +", "(a", "a ^ 2", "a // 2", "a % 2", "a < b", "a[0]", "'a'", "2j", "1e999", "()", "..."]
    + [
        "abs(a)",
        "exp(a, b)",
        "exp()",
        "exp(*a)",
        "(a).real",
        "a if b else a",
        "print('hello')",
        "µ * a",
        "2a",
    ],
)
def test_anything_else_is_not_arithmetic(source):
    with pytest.raises(InputError, match="^here: .* is not arithmetic"):
        parse(source, "here")


@pytest.mark.parametrize(
    "source",
    ["(" * 500 + "a" + ")" * 500, "-" * 3000 + "a", "a" + "**a" * 1000, "a" + "+a" * 1500, "a" * 5000],
)
def test_absurd_sizes_are_refused(source):
    with pytest.raises(InputError, match="^here: the expression is (nested|longer)"):
        parse(source, "here")


@pytest.mark.parametrize("source", ["1 / 0", "log(0)", "(-1)**0.5", "exp(1000)", "9**9**9", "sqrt(-a)"])
def test_undefined_values(source):
    assert finite_value(parse(source, "here"), VALUES) is None


def test_variables_give_a_pyomo_expression():
    m = pyo.ConcreteModel()
    m.a = pyo.Var(initialize=4)
    expression = evaluate(parse("sqrt(a) * a", "here"), {"a": m.a})
    m.a.set_value(9)
    assert pyo.value(expression) == approx(27)


@pytest.mark.parametrize(
    "law",
    [
        "S**0.71 * X",
        "sqrt(S) * X",
        "X / (1 + K / S)",
        "X / (1 + (K / S)**1.5)",
        "X / (1 + K * S**-0.5)",
        "S / X / (K + S / X) * X",
        "S * X / (K * X + S)",
    ],
)
def test_smoothing_changes_a_law_only_at_zero(law):
    plain = parse(law, "here")
    smooth = regularise(plain, ["S", "X"])
    for substrate in 1e-2, 1, 1e3:
        at = {"S": substrate, "X": 50.0, "K": 3.0}
        assert evaluate(smooth, at) == approx(evaluate(plain, at), rel=1e-8)
    for substrate, biomass in (0.0, 50.0), (-1e-12, 50.0), (1.0, 0.0), (0.0, 0.0):
        assert finite_value(smooth, {"S": substrate, "X": biomass, "K": 3.0}) == approx(0, abs=1e-6)
