"""Terms that vanish at the present values of parameters, taken out as Pyomo's NL writer takes them out.

With k = 0 and p = 1, `k * sqrt(x)` and `x**p` have derivatives that evaluate to 0 × ∞ at x = 0, and
`k * x == 0` is no equation.
"""

from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import expr as pyomo_expr
from pyomo.environ import value

_Folded = tuple[Any, bool]
"""An expression, and whether it is free of unknowns."""


def _equals(part: _Folded, number: float) -> bool:
    try:
        return part[1] and value(part[0], exception=False) == number
    except (ArithmeticError, ValueError):
        return False


def _enter(_: Any, child: Any, __: int) -> tuple[bool, _Folded | None]:
    if child.__class__ in native_types:
        return False, (child, True)
    if not child.is_expression_type():
        return False, (child, not child.is_variable_type() or child.fixed)
    return True, None


def _leave(node: Any, parts: list[_Folded]) -> _Folded:
    is_constant = all(constant for _, constant in parts)
    if isinstance(node, pyomo_expr.Expr_ifExpression) and parts[0][1]:
        return parts[2] if _equals(parts[0], 0) else parts[1]
    if not is_constant:
        if isinstance(node, pyomo_expr.ProductExpression) and any(_equals(part, 0) for part in parts):
            return 0.0, True
        if isinstance(node, pyomo_expr.DivisionExpression) and _equals(parts[0], 0):
            return 0.0, True
        if isinstance(node, pyomo_expr.PowExpression):
            if _equals(parts[1], 0) or _equals(parts[0], 1):
                return 1.0, True
            if _equals(parts[1], 1):
                return parts[0]
    arguments = [argument for argument, _ in parts]
    if all(new is old for new, old in zip(arguments, node.args, strict=True)):
        return node, is_constant
    if node.is_named_expression_type():
        return parts[0]
    if isinstance(node, pyomo_expr.SumExpression):
        return pyomo_expr.SumExpression(arguments), is_constant
    return node.create_node_with_local_data(tuple(arguments)), is_constant


def folded(expressions: list[Any]) -> list[Any]:
    """The expressions without their vanishing terms. One that has none is returned itself."""
    walker = pyomo_expr.StreamBasedExpressionVisitor(beforeChild=_enter, exitNode=_leave)
    return [walker.walk_expression(item)[0] if _enter(None, item, 0)[0] else item for item in expressions]
