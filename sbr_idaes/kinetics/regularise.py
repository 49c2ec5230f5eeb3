"""Rewrites of rate laws that keep them smooth where a concentration reaches zero."""

from collections.abc import Collection

from sbr_idaes.kinetics.expression import Operation, Tree, names_in, nodes

POWER_CORNER = 1e-6
"""A fractional power turns linear below this value of its base. Above it the relative change is
under (corner / base)² / 2."""

ZERO_DIVISOR = 1e-14
"""The size at which a divisor that can vanish stops shrinking."""


def regularise(tree: Tree, concentrations: Collection[str]) -> Tree:
    """The same law, but defined and differentiable at zero and slightly below.

    `S**0.71` has no derivative at 0 and no value below it, and `K / X` is 0/0 at washout. Solvers
    visit both places.
    """

    def is_amount(term: Tree) -> bool:
        return _vanishes(term, concentrations) and has_no_minus(term)

    def again(term: Tree) -> Tree:
        return regularise(term, concentrations)

    match tree:
        case Operation("sqrt", (base,)):
            return again(Operation("**", (base, 0.5)))
        case Operation("**", (base, Operation("negate", (power,)))) if is_amount(base):
            return again(Operation("/", (1.0, Operation("**", (base, power)))))
        case Operation("**", (Operation("/", (top, bottom)), power)) if is_amount(bottom) and not is_amount(
            top
        ):
            return again(Operation("/", (Operation("**", (top, power)), Operation("**", (bottom, power)))))
        case Operation("**", (base, power)) if is_amount(base) and not _is_whole(power):
            half_less_one = Operation("/", (Operation("-", (again(power), 1.0)), 2.0))
            bent = Operation("**", (_square_plus(again(base), POWER_CORNER), half_less_one))
            return Operation("*", (again(base), bent))
        case Operation("/", (top, bottom)) if is_amount(bottom) and _vanishes(top, concentrations):
            product = Operation("*", (again(top), again(bottom)))
            return Operation("/", (product, _square_plus(again(bottom), ZERO_DIVISOR)))
        case Operation("/", (top, bottom)) if is_amount(bottom):
            # As in 1 / (1 + K / S): the quotient must stay huge at zero, for the rate to vanish.
            return Operation("/", (again(top), Operation("+", (again(bottom), ZERO_DIVISOR))))
        case Operation(symbol, arguments):
            return Operation(symbol, tuple(map(again, arguments)))
    return tree


def saturation_divisors(tree: Tree, concentrations: Collection[str]) -> list[Tree]:
    """Divisors such as `K + S`, which stay positive if their parameters are."""
    divisors = [
        node.arguments[1] for node in nodes(tree) if isinstance(node, Operation) and node.symbol == "/"
    ]
    return [d for d in divisors if has_no_minus(d) and any(name in concentrations for name in names_in(d))]


def _is_whole(tree: Tree) -> bool:
    return isinstance(tree, float) and tree.is_integer()


def _square_plus(tree: Tree, small: float) -> Tree:
    return Operation("+", (Operation("**", (tree, 2.0)), small**2))


def has_no_minus(tree: Tree) -> bool:
    return not any(
        isinstance(node, Operation) and node.symbol in ("-", "negate", "log") for node in nodes(tree)
    )


def _vanishes(tree: Tree, concentrations: Collection[str]) -> bool:
    """Whether a term is zero in pure water, whatever its parameters."""
    match tree:
        case Operation("+" | "-", arguments):
            return all(_vanishes(argument, concentrations) for argument in arguments)
        case Operation("*", arguments):
            return any(_vanishes(argument, concentrations) for argument in arguments)
        case Operation("/" | "**" | "sqrt" | "negate", arguments):
            return _vanishes(arguments[0], concentrations)
    return isinstance(tree, str) and tree in concentrations
