"""Pyomo expressions grouped by shape.

A discretised model repeats a few dozen shapes thousands of times. CasADi's Python calls cost far
more than a walk over Pyomo's tree, so each shape becomes one CasADi function, used for all its rows.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as pyomo_expr
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.var import VarData
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.environ import value

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Term = Any
"""A Pyomo expression, variable or parameter, or a number. Pyomo has no one class for these."""

Shape = tuple[Any, ...]
"""Tokens in prefix order: an int is a variable's slot, None a datum, and a tuple an operation."""

# CasADi's operators check shapes in Python, which makes them several times slower than its functions.
_FUNCTIONS: dict[str, Callable[..., ca.SX]] = {
    **{name: getattr(ca, name) for name in ["exp", "log", "log10", "sqrt", "ceil", "floor"]},
    **{
        prefix + name + suffix: getattr(ca, prefix + name + suffix)
        for name in ("sin", "cos", "tan")
        for prefix in ("", "a")
        for suffix in ("", "h")
    },
    "abs": ca.fabs,
    "sum": lambda *terms: reduce(ca.plus, terms) if terms else ca.SX(0),
    "max": lambda *terms: ca.mmax(ca.vertcat(*terms)),
    "min": lambda *terms: ca.mmin(ca.vertcat(*terms)),
    "if": ca.if_else,
    "*": ca.times,
    "/": ca.rdivide,
    "**": ca.power,
    "negate": lambda term: -term,
    "==": ca.eq,
    "<": ca.lt,
    "<=": ca.le,
}
_FIXED_ARITY = (
    (pyomo_expr.ProductExpression, ("*", 2)),
    (pyomo_expr.DivisionExpression, ("/", 2)),
    (pyomo_expr.NegationExpression, ("negate", 1)),
    (pyomo_expr.Expr_ifExpression, ("if", 3)),
    (pyomo_expr.EqualityExpression, ("==", 2)),
)
_NUMBER, _VARIABLE, _DATUM, _NAMED, _SUM, _OTHER = range(6)
_KINDS: dict[type, Any] = {}


def _kind_of(node: Term) -> Any:
    if node.__class__ in native_numeric_types or isinstance(node, bool | np.number):
        return _NUMBER
    if node.is_named_expression_type():
        return _NAMED
    if not node.is_expression_type():
        return _VARIABLE if node.is_variable_type() else _DATUM
    if isinstance(node, pyomo_expr.SumExpression):
        return _SUM
    return next((token for kind, token in _FIXED_ARITY if isinstance(node, kind)), _OTHER)


def _operation_of(node: Term) -> tuple[tuple[Any, ...], Iterable[Term]]:
    """The token and the arguments of the rarer operations."""
    if isinstance(node, pyomo_expr.PowExpression):
        base, exponent = node.args
        # A literal exponent belongs to the shape: the derivatives of x**p are undefined at x = 0.
        literal = exponent.__class__ in native_numeric_types
        return (("**", 1, exponent), [base]) if literal else (("**", 2), node.args)
    if isinstance(node, pyomo_expr.InequalityExpression):
        return ("<" if node.strict else "<=", 2), node.args
    if isinstance(node, pyomo_expr.RangedExpression):
        low, body, high = node.args
        sides = zip(((low, body), (body, high)), node.strict, strict=True)
        return ("*", 2), [pyomo_expr.InequalityExpression(pair, strict) for pair, strict in sides]
    if not isinstance(node, pyomo_expr.ExternalFunctionExpression) and node.getname() in _FUNCTIONS:
        return (node.getname(), node.nargs()), node.args
    raise NotImplementedError(f"'{node.getname()}' has no CasADi equivalent, so ipopt_casadi cannot use it.")


def _may_vary(node: Term) -> bool:
    return node.__class__ not in native_numeric_types and node.is_potentially_variable()


def sides_of(equality: RelationalExpression) -> tuple[Term, Term]:
    """The sides of an equality, or of a range with equal ends. Pyomo's body is the first less the second."""
    left, right = equality.args[-2:]
    return (right, left) if _may_vary(right) and not _may_vary(left) else (left, right)


@lru_cache(maxsize=2048)
def shape_function(shape: Shape) -> ca.Function:
    """The function (variables, data) -> value of a shape."""
    slots = 1 + max((token for token in shape if isinstance(token, int)), default=-1)
    variables, data = ca.SX.sym("v", slots), ca.SX.sym("d", shape.count(None))
    by_slot, unread = variables.elements(), data.elements()
    stack: list[ca.SX] = []
    for token in reversed(shape):
        if token is None:
            stack.append(unread.pop())
        elif isinstance(token, int):
            stack.append(by_slot[token])
        else:
            name, arity, *literals = token
            arguments = stack[len(stack) - arity :]
            del stack[len(stack) - arity :]
            stack.append(
                name(ca.vcat(arguments)) if callable(name) else _FUNCTIONS[name](*arguments, *literals)
            )
    # A bundle's function shares its common terms already, and the search for them is slow.
    is_bundle = isinstance(shape[0], tuple) and callable(shape[0][0])
    return ca.Function("shape", [variables, data], [ca.densify(stack[0])], {"cse": not is_bundle})


@dataclass(frozen=True, eq=False)
class Bundle:
    """Consecutive equations that were generated from a function, which gives their residuals from `leaves`.

    They need not be walked and translated back, which would take most of a compilation.
    """

    sides: list[Term]
    """Those of each equation, as `sides_of` gives them."""
    function: Callable[[ca.SX], ca.SX]
    leaves: list[Term]


@dataclass
class Group:
    """The rows of one shape, with each use's places in the variable and data vectors."""

    rows: list[int] = field(default_factory=list)
    columns: list[list[int]] = field(default_factory=list)
    data: list[list[int]] = field(default_factory=list)


class Templates:
    """A list of expressions, as shapes over a vector of free variables and a vector of data.

    Data are numbers, parameters and fixed variables. Their values are read at each use.
    """

    def __init__(self) -> None:
        self.variables: list[VarData] = []
        self.data: list[Term] = []
        self.groups: dict[Shape, Group] = {}
        self.rows: list[tuple[Shape, list[int], list[int]]] = []
        self.column_of: dict[int, int] = {}
        self._datum_of: dict[float | tuple[int], int] = {}
        self._named: dict[int, tuple[ExpressionData, Term]] = {}
        self.fixed: list[VarData] = []
        """The variables among the data."""

    def add(self, expression: Term, minus: Term | None = None) -> int:
        """Append `expression`, or `expression - minus`, and return its row."""
        shape: list[Any] = [] if minus is None else [("sum", 2), ("negate", 1)]
        return self._add(shape, [expression] if minus is None else [expression, minus], 1)

    def add_bundle(self, bundle: Bundle) -> None:
        self._add([(bundle.function, len(bundle.leaves))], list(bundle.leaves), len(bundle.sides) // 2)

    def _add(self, shape: list[Any], pending: list[Term], count: int) -> int:
        slot_of: dict[int, int] = {}
        columns: list[int] = []
        data: list[int] = []
        while pending:
            node = pending.pop()
            kind = _KINDS.get(node.__class__)
            if kind is None:
                kind = _KINDS[node.__class__] = _kind_of(node)
            if kind.__class__ is tuple:
                shape.append(kind)
                pending.extend(node.args)
            elif kind == _VARIABLE and not node.fixed:
                slot = slot_of.get(id(node))
                if slot is None:
                    slot = slot_of[id(node)] = len(columns)
                    columns.append(self.column(node))
                shape.append(slot)
            elif kind <= _DATUM:
                shape.append(None)
                data.append(self._datum(node, kind))
            elif kind == _NAMED:
                self._named[id(node)] = (node, node.expr)
                pending.append(node.expr)
            else:
                token, arguments = (("sum", node.nargs()), node.args) if kind == _SUM else _operation_of(node)
                shape.append(token)
                pending.extend(arguments)
        key = tuple(shape)
        group = self.groups.get(key) or self.groups.setdefault(key, Group())
        group.rows += range(len(self.rows), len(self.rows) + count)
        group.columns.append(columns)
        group.data.append(data)
        self.rows += [(key, columns, data)] * count
        return len(self.rows) - 1

    def add_equality(self, relation: RelationalExpression) -> int:
        """Append the residual of `left == right`, with the sign that Pyomo gives its body."""
        return self.add(*sides_of(relation))

    def column(self, variable: VarData) -> int:
        """The place of a free variable, which is added if it is new."""
        column = self.column_of.get(id(variable))
        if column is None:
            column = self.column_of[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return column

    def _datum(self, node: Term, kind: int) -> int:
        key = float(node) if kind == _NUMBER else (id(node),)
        index = self._datum_of.get(key)
        if index is None:
            index = self._datum_of[key] = len(self.data)
            self.data.append(key if kind == _NUMBER else node)
            if kind == _VARIABLE:
                self.fixed.append(node)
        return index

    @property
    def named_expressions(self) -> list[ExpressionData]:
        return [named for named, _ in self._named.values()]

    def is_current(self) -> bool:
        """Whether the same variables are fixed, and named expressions unchanged, as when added."""
        return (
            all(variable.fixed for variable in self.fixed)
            and not any(variable.fixed for variable in self.variables)
            and all(named.expr is body for named, body in self._named.values())
        )


def values_of(items: Iterable[Term]) -> Array:
    """The present values of numbers, parameters and variables."""
    found = (item.value if item.__class__ is VarData and item.value is not None else item for item in items)
    return np.array([item if item.__class__ is float else value(item) for item in found], dtype=float)


def assign(variables: Iterable[VarData], values: Array) -> None:
    """Give variables new values. NaN leaves a variable as it is."""
    for variable, number in zip(variables, values.tolist(), strict=True):
        if number == number:
            variable.set_value(number, skip_validation=True)
