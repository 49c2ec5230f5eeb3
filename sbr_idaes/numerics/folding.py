"""Terms that vanish at the present values of parameters, taken out as Pyomo's NL writer takes them out.

With k = 0 and p = 1, `k * sqrt(x)` and `x**p` have derivatives that evaluate to 0 × ∞ at x = 0, and
`k * x == 0` is no equation.
"""

from functools import lru_cache

from pyomo.common.numeric_types import native_types
from pyomo.core import expr as pyomo_expr
from pyomo.environ import value

from sbr_idaes.numerics.templates import Shape, Templates, Term, values_of

_Folded = tuple[Term, bool]
"""An expression, and whether it is free of unknowns."""


@lru_cache(maxsize=2048)
def _switches(shape: Shape) -> tuple[int, ...]:
    """The places among a shape's data of those that multiply a term which is not defined everywhere."""
    found: list[int] = []
    # For each operand: its data if it is constant, else None; and whether it may be undefined.
    stack: list[tuple[list[int] | None, bool]] = []
    unread = shape.count(None)
    for token in reversed(shape):
        if token is None:
            unread -= 1
            stack.append(([unread], False))
        elif isinstance(token, int):
            stack.append((None, False))
        else:
            name, arity, *_ = token
            operands = [stack.pop() for _ in range(arity)]
            data = [place for places, _ in operands for place in places or ()]
            is_constant = all(places is not None for places, _ in operands)
            is_total = (
                name in ("sum", "negate", "*", "exp")
                or callable(name)
                or (name == "/" and operands[0][0] is not None)
            )
            is_partial = not is_constant and (not is_total or any(partial for _, partial in operands))
            if is_partial and name in ("*", "/", "**", "if"):
                found += data
            stack.append((data if is_constant else None, is_partial))
    return tuple(found)


def has_switched_off_term(templates: Templates) -> bool:
    """A quick look for a zero times a term such as log(x), which would keep x positive for no reason."""
    places = {
        data[place]
        for shape, group in templates.groups.items()
        for place in _switches(shape)
        for data in group.data
    }
    return not values_of(templates.data[place] for place in places).all()


def _equals(part: _Folded, number: float) -> bool:
    try:
        return part[1] and value(part[0], exception=False) == number
    except (ArithmeticError, ValueError):
        return False


def _enter(_: Term, child: Term, __: int) -> tuple[bool, _Folded | None]:
    if child.__class__ in native_types:
        return False, (child, True)
    if not child.is_expression_type():
        return False, (child, not child.is_variable_type() or child.fixed)
    return True, None


def _leave(node: Term, parts: list[_Folded]) -> _Folded:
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


def folded(expressions: list[Term]) -> list[Term]:
    """The expressions without their vanishing terms. One that has none is returned itself."""
    walker = pyomo_expr.StreamBasedExpressionVisitor(beforeChild=_enter, exitNode=_leave)
    return [walker.walk_expression(item)[0] if _enter(None, item, 0)[0] else item for item in expressions]
