"""What a unit needs built and run, before any price. All terms are in SI units."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import pyomo.environ as pyo
from pyomo.environ import units

from sbr_idaes.numerics.templates import Term

DAY, KWH = 86400 * units.s, 3.6e6 * units.J

Pump = Literal["recycle", "return", "waste"]

_PUMPING: dict[Pump, float] = {"recycle": 0.004, "return": 0.008, "waste": 0.05}
"""kWh/m³. This and the mixing are the benchmark BSM1's."""
_MIXING = 5 * units.W / units.m**3


class Equipment(NamedTuple):
    """`count` equal items. `size` is a volume, a clarifier's area, a separator's overflow or a peak power."""

    name: str
    kind: Literal["aerated_tank", "tank", "clarifier", "separator", "blowers"]
    size: Term
    count: Term = 1


class Bill(NamedTuple):
    """`wasted` is a mass flow of solids, and `doses` are the side streams' flows by name."""

    equipment: Sequence[Equipment] = ()
    aeration: Term = 0 * units.W
    stirred: Term = 0 * units.m**3
    pumped: Sequence[tuple[Pump, Term]] = ()
    wasted: Term = 0 * units.kg / units.s
    doses: Sequence[tuple[str, Term]] = ()

    @classmethod
    def of_all(cls, bills: Iterable["Bill"]) -> "Bill":
        parts = [cls(), *bills]
        return cls(
            [item for part in parts for item in part.equipment],
            sum(part.aeration for part in parts),
            sum(part.stirred for part in parts),
            [pump for part in parts for pump in part.pumped],
            sum(part.wasted for part in parts),
            [dose for part in parts for dose in part.doses],
        )

    @property
    def mixing(self) -> Term:
        return _MIXING * self.stirred

    @property
    def pumping(self) -> Term:
        weighted = sum((_PUMPING[kind] * flow for kind, flow in self.pumped), 0 * units.m**3 / units.s)
        return weighted * KWH / units.m**3


def switched(x: Term) -> Term:
    """Much as tanh, whose slope overflows in a stock IPOPT once x passes 710."""
    return pyo.tanh(x / pyo.sqrt(1 + (x / 100) ** 2))


def needs_stirring(kla: Term) -> Term:
    """1 below a kLa of 20 per day, and 0 from there on. The step is rounded over the last 1%."""
    return (1 - switched((kla * DAY - 19.9) / 0.015)) / 2


def tanks_of(name: str, volume: Term, klas: Sequence[Term], count: Term = 1) -> list[Equipment]:
    """A tank whose kLa is zero is a plain one. From 3 per day on it is an aerated one."""
    if not klas:
        return [Equipment(name, "tank", volume, count)]
    is_aerated = switched((sum(klas) * DAY) ** 2)
    return [
        Equipment(name, "aerated_tank", volume, count * is_aerated),
        Equipment(name, "tank", volume, count * (1 - is_aerated)),
    ]
