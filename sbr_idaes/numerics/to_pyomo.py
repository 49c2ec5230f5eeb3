"""A generated CasADi function as Pyomo expressions again, for use at many points of a new model."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import pyomo.environ as pyo

from sbr_idaes.errors import SolveError
from sbr_idaes.numerics.templates import Term

_LARGEST_REPEATED_TREE = 60
"""Pyomo's expressions are walked as trees, so a larger term that is used twice gets a variable."""


_TRIGONOMETRIC = [f"{a}{name}{h}" for name in ("sin", "cos", "tan") for a in ("", "a") for h in ("", "h")]


def _less(left: Term, right: Term) -> Term:
    return False if isinstance(right, float) and right == -math.inf else left < right


def _choose(condition: Term, then: Term, otherwise: Term = 0.0) -> Term:
    if isinstance(condition, bool | float):
        return then if condition else otherwise
    return pyo.Expr_if(condition, then, otherwise)


_OPERATIONS: dict[int, Callable[..., Term]] = {
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2.0 * a,
    ca.OP_INV: lambda a: 1.0 / a,
    ca.OP_FABS: abs,
    ca.OP_LT: _less,
    ca.OP_LE: operator.le,
    ca.OP_EQ: operator.eq,
    ca.OP_NOT: lambda a: not a if isinstance(a, bool | float) else _choose(a, 0.0, 1.0) >= 0.5,
    ca.OP_IF_ELSE_ZERO: _choose,
    ca.OP_FMAX: lambda a, b: _choose(a < b, b, a),
    ca.OP_FMIN: lambda a, b: _choose(a < b, a, b),
    **{
        getattr(ca, f"OP_{name.upper()}"): getattr(pyo, name)
        for name in ("exp", "log", "sqrt", "floor", "ceil", *_TRIGONOMETRIC)
    },
}
_CONDITIONS = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NOT)


class Formula:
    """`results` as a function of the column `symbols`, to be called with numbers or Pyomo variables.

    The first `varying` symbols differ from point to point, and the others are the same at all.
    """

    def __init__(self, symbols: ca.SX, results: ca.SX, varying: int = 0) -> None:
        self._varying = varying
        self.function = function = ca.Function("formula", [symbols], [ca.densify(results)], {"cse": True})
        self._steps: list[tuple[int, Any]] = []
        self._results = [0] * results.numel()
        step_in: dict[int, int] = {}
        for k in range(function.n_instructions()):
            code, taken = function.instruction_id(k), function.instruction_input(k)
            if code == ca.OP_OUTPUT:
                self._results[function.instruction_output(k)[1]] = step_in[taken[0]]
                continue
            if code == ca.OP_CONST:
                self._steps.append((code, function.instruction_constant(k)))
            elif code == ca.OP_INPUT:
                self._steps.append((code, taken[1]))
            elif code in _OPERATIONS:
                self._steps.append((code, [step_in[register] for register in taken]))
            else:
                raise SolveError(
                    "The flowsheet has algebraic equations that cannot be solved in closed form for given "
                    "tank contents, so it cannot be fitted. Fit the reactor without the units around it."
                )
            step_in[function.instruction_output(k)[0]] = len(self._steps) - 1

    def given(
        self,
        constants: Sequence[Term],
        as_number: Callable[[Term], Term],
        share: Callable[[Term], Term] | None = None,
    ) -> Callable[[Sequence[Term]], list[Term]]:
        """The formula as a function of the varying symbols alone. Terms of the constants are built once.

        `as_number` strips an argument of its units. `share` names a large term that is used more than once.
        """
        terms: list[Term] = [None] * len(self._steps)
        inputs, steps = [], []
        for k, (code, given) in enumerate(self._steps):
            if code == ca.OP_CONST:
                terms[k] = given
            elif code == ca.OP_INPUT and given < self._varying:
                inputs.append((k, given))
            elif code == ca.OP_INPUT:
                terms[k] = as_number(constants[given - self._varying])
            elif any(terms[n] is None for n in given):
                steps.append((k, _OPERATIONS[code], given[0], given[1] if len(given) > 1 else None))
                if share is not None and k in self._named:
                    steps.append((k, share, k, None))
            else:
                terms[k] = _OPERATIONS[code](*[terms[n] for n in given])

        def at(arguments: Sequence[Term]) -> list[Term]:
            for k, place in inputs:
                terms[k] = as_number(arguments[place])
            for k, operate, first, second in steps:
                terms[k] = operate(terms[first]) if second is None else operate(terms[first], terms[second])
            return [terms[k] for k in self._results]

        return at

    @cached_property
    def _named(self) -> set[int]:
        uses = Counter(k for code, given in self._steps if code in _OPERATIONS for k in given)
        uses.update(self._results)
        sizes: list[int] = []
        named = set()
        for k, (code, given) in enumerate(self._steps):
            size = 1 + (sum(sizes[n] for n in given) if code in _OPERATIONS else 0)
            if size > _LARGEST_REPEATED_TREE and uses[k] > 1 and code not in _CONDITIONS:
                named.add(k)
            sizes.append(1 if k in named else size)
        return named

    @cached_property
    def _measure(self) -> ca.Function:
        """A term's size is that of its parts, since its value may be the small difference of two."""
        count = self.function.numel_in(0)
        arguments, least = ca.SX.sym("arguments", count), ca.SX.sym("least", count)
        values: list[ca.SX] = []
        sizes: list[ca.SX] = []
        for code, given in self._steps[: max(self._named, default=-1) + 1]:
            if code not in _OPERATIONS:
                values.append(ca.SX(given) if code == ca.OP_CONST else arguments[given])
                sizes.append(ca.fabs(values[-1]) + (0 if code == ca.OP_CONST else least[given]))
                continue
            first, last = given[0], given[-1]
            operate = ca.SX.binary if len(given) == 2 else ca.SX.unary
            values.append(operate(code, *(values[n] for n in given)))
            if code in (ca.OP_ADD, ca.OP_SUB):
                sizes.append(ca.fmax(sizes[first], sizes[last]))
            elif code == ca.OP_MUL:
                sizes.append(sizes[first] * sizes[last])
            elif code == ca.OP_DIV:
                sizes.append(sizes[first] / ca.fabs(values[last]))
            elif code in (ca.OP_NEG, ca.OP_TWICE, ca.OP_FABS, ca.OP_ASSIGN):
                sizes.append(sizes[first])
            elif code == ca.OP_IF_ELSE_ZERO:
                sizes.append(ca.if_else(values[first], sizes[last], 0))
            else:
                sizes.append(ca.fabs(values[-1]))
        rows = [ca.horzcat(values[k], sizes[k]) for k in sorted(self._named)]
        return ca.Function("sizes", [arguments, least], [ca.densify(ca.vertcat(ca.SX(0, 2), *rows))])

    def __call__(
        self, arguments: Sequence[Term], least: Sequence[float], name: Callable[[Term, float, float], Term]
    ) -> list[Term]:
        """`name(term, value, size)` gives a variable equal to a term. `least` floors the arguments' sizes."""
        numbers = (
            self._measure([pyo.value(a) for a in arguments], least).full().tolist() if self._named else []
        )
        terms: list[Term] = []
        for k, (code, given) in enumerate(self._steps):
            if code not in _OPERATIONS:
                terms.append(given if code == ca.OP_CONST else arguments[given])
                continue
            terms.append(_OPERATIONS[code](*[terms[n] for n in given]))
            if k in self._named:
                value, size = numbers.pop(0)
                terms[k] = terms[k] if isinstance(terms[k], float) else name(terms[k], value, size)
        return [terms[k] for k in self._results]
