"""A limit on a design, and how far the model's present values miss it."""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression, InequalityExpression

from sbr_idaes.errors import InputError


@dataclass
class Limit:
    """`value` stays at or below `bound` (sign 1), at or above it (sign -1), or equal to it (sign 0)."""

    name: str
    value: Any
    bound: Any
    sign: int
    scale: float = 0.0
    """What a miss is measured against, if not the bound."""

    @classmethod
    def of(cls, name: str, relation: Any) -> "Limit":
        if not isinstance(relation, InequalityExpression | EqualityExpression):
            raise InputError(
                f"study.subject_to: '{name}' must compare a result with a bound by <=, >= or ==."
            )
        left, right = relation.args
        sign = int(isinstance(relation, InequalityExpression))
        return (
            cls(name, left, right, sign)
            if pyo.is_potentially_variable(left)
            else cls(name, right, left, -sign)
        )

    @property
    def size(self) -> float:
        return self.scale or float(abs(pyo.value(self.bound))) or 1.0

    def shortfall(self) -> float:
        """How far the present value misses the bound, relative to the bound. Negative if it is within."""
        excess = pyo.value(self.value - self.bound) / self.size
        return float(excess * self.sign if self.sign else abs(excess))

    def is_active(self) -> bool:
        return self.shortfall() > -1e-3
