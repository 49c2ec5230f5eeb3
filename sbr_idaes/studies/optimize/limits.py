"""A limit on a design, and how far the model's present values miss it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression, InequalityExpression

from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Term

NOTABLE_MISS = 1e-3
"""A search that is under way reports no smaller miss."""


class Miss(NamedTuple):
    """A limit that is not met, the value that it has instead, and how far off that is."""

    name: str
    value: float
    shortfall: float


@dataclass
class Limit:
    """`value` stays at or below `bound` (sign 1), at or above it (sign -1), or equal to it (sign 0)."""

    name: str
    value: Term
    bound: Term
    sign: int
    scale: float = 0.0
    """What a miss is measured against, if not the bound."""

    @classmethod
    def of(cls, name: str, relation: Term) -> "Limit":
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

    @property
    def sides(self) -> tuple[int, ...]:
        """The signs of `excess` that miss the limit."""
        return (self.sign,) if self.sign else (1, -1)

    def excess(self) -> float:
        """How far the present value is above the bound, relative to the bound."""
        return float(pyo.value(self.value - self.bound) / self.size)

    def shortfall(self) -> float:
        """How far the present value misses the bound, relative to the bound. Negative if it is within."""
        return max(side * self.excess() for side in self.sides)

    def miss(self) -> Miss:
        return Miss(self.name, float(pyo.value(self.value)), self.shortfall())

    def row(self, price: float = 0.0) -> dict[str, object]:
        """The result keys of its present value."""
        found = {"limit": self.name, "value": pyo.value(self.value), "bound": pyo.value(self.bound)}
        return found | {"shadow_price": price if self.is_active() else 0.0, "active": self.is_active()}

    def is_active(self) -> bool:
        return self.shortfall() > -1e-3


def misses_of(limits: Iterable[Limit], beyond: float) -> list[Miss]:
    """The limits whose present values miss their bounds by more than a share."""
    return [limit.miss() for limit in limits if limit.shortfall() > beyond]
