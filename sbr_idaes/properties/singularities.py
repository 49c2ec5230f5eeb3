"""Removes 0/0 from the rate laws in our own instances of a foreign reaction block.

WaterTAP's ASM2d defines an anoxic rate as the aerobic one divided by oxygen, and several laws divide
by biomass. An SBR runs out of oxygen in every cycle, and a washed-out population is exactly zero.
"""

from collections.abc import Sequence
from math import prod

import pyomo.environ as pyo
from idaes.core import ReactionBlockDataBase
from pyomo.core.base.var import VarData
from pyomo.core.expr import (
    DivisionExpression,
    EqualityExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
    replace_expressions,
)

from sbr_idaes.numerics.templates import Term

_TRACE = 1e-17
"""Added to each concentration in a divisor that would vanish, in the package's units."""


def remove_singularities(reaction: ReactionBlockDataBase, concentrations: Sequence[VarData]) -> None:
    """Rewrite each `rate == law` that divides by something that is zero in pure water."""
    shifted = {id(variable): variable + _TRACE * variable.get_units() for variable in concentrations}
    laws = [
        constraint
        for constraint in reaction.component_data_objects(pyo.Constraint)
        if isinstance(constraint.expr, EqualityExpression) and _is_variable(constraint.expr.args[0])
    ]
    definitions = {id(constraint.expr.args[0]): constraint.expr.args[1] for constraint in laws}

    def vanishes(term: Term) -> bool:
        if isinstance(term, SumExpression | NegationExpression):
            return all(map(vanishes, term.args))
        if isinstance(term, ProductExpression | DivisionExpression):
            return any(map(vanishes, _factors(term)[0]))
        return id(term) in shifted

    def mend(term: Term) -> Term:
        if isinstance(term, SumExpression):
            mended = [mend(argument) for argument in term.args]
            return term if _same(mended, term.args) else sum(mended)
        if not isinstance(term, ProductExpression | DivisionExpression):
            return term
        above, below = _factors(term)
        top, bottom = list(above), list(below)
        if any(id(factor) in shifted for factor in bottom):
            top, bottom = _factors(term, definitions)
            for factor in [factor for factor in bottom if id(factor) in shifted]:
                if any(factor is other for other in top):
                    top, bottom = _without(top, factor), _without(bottom, factor)
        top = [mend(factor) for factor in top]
        bottom = [replace_expressions(f, shifted) if vanishes(f) else f for f in map(mend, bottom)]
        return term if _same(top, above) and _same(bottom, below) else prod(top) / prod(bottom)

    for constraint in laws:
        rate, law = constraint.expr.args
        if (mended := mend(law)) is not law:
            constraint.set_value(rate == mended)


def _factors(term: Term, definitions: dict[int, Term] | None = None) -> tuple[list[Term], list[Term]]:
    """The factors above and below the line, with defined variables written out."""
    if definitions and id(term) in definitions:
        return _factors(definitions[id(term)], {k: law for k, law in definitions.items() if k != id(term)})
    if not isinstance(term, ProductExpression | DivisionExpression):
        return [term], []
    (above, below), (right_above, right_below) = (_factors(side, definitions) for side in term.args)
    if isinstance(term, DivisionExpression):
        right_above, right_below = right_below, right_above
    return above + right_above, below + right_below


def _is_variable(term: Term) -> bool:
    return hasattr(term, "is_variable_type") and bool(term.is_variable_type())


def _same(these: Sequence[Term], those: Sequence[Term]) -> bool:
    return [id(term) for term in these] == [id(term) for term in those]


def _without(factors: list[Term], factor: Term) -> list[Term]:
    place = [id(other) for other in factors].index(id(factor))
    return factors[:place] + factors[place + 1 :]
