"""Default prices with their years and sources, and the cost of a bill's equipment."""

from collections.abc import Iterable
from typing import NamedTuple

import pyomo.environ as pyo
from idaes.core import register_idaes_currency_units
from pyomo.core.base.block import BlockData
from pyomo.environ import units

from sbr_idaes.numerics.templates import Term
from sbr_idaes.unit_models.corners import larger
from sbr_idaes.unit_models.costing.bill import Equipment

BASE_YEAR = 2018

_WATERTAP, _ASSUMED = "WaterTAP", "assumed"
_SQUARE_FOOT = 0.3048**2
_LARGEST_CLARIFIER = 31416.0
"""ft², for a diameter of 200 ft. The curve turns down beyond 82,000, so more area is more clarifiers."""


class Price(NamedTuple):
    """With a `year`, the default is in that year's US dollars, and "{}" in `unit` is the currency."""

    default: float
    unit: str
    year: int | None
    source: str
    doc: str
    high: float = 1e12
    low: float = 0.0


BUILDING = {
    "aerated_tank": Price(1114.1, "{}", 1997, _WATERTAP, "Aerated tank: this × m³ to the exponent"),
    "aerated_tank_exponent": Price(0.8324, "", None, _WATERTAP, "Aerated tank: exponent", 1.5, 0.1),
    "tank": Price(1246.1, "{}", 1990, _WATERTAP, "Other tank: this × m³ to the exponent"),
    "tank_exponent": Price(0.71, "", None, _WATERTAP, "Other tank: exponent", 1.5, 0.1),
    "clarifier": Price(191806, "{}", 2011, _WATERTAP, "Clarifier: for each"),
    "clarifier_area": Price(98.952 / _SQUARE_FOOT, "{}/m2", 2011, _WATERTAP, "Clarifier: for its area"),
    "overflow_rate": Price(1, "m/h", None, _ASSUMED, "Overflow rate that sizes a point separator", 100, 0.01),
    "blowers": Price(
        0, "{}/kW", BASE_YEAR, _ASSUMED, "Blowers at their peak, beyond the aerated tank's price"
    ),
    "installation": Price(2, "", None, _WATERTAP, "Installed cost / the prices above", 100, 0.01),
}
RUNNING = {
    "electricity": Price(0.07, "{}/kWh", BASE_YEAR, _WATERTAP, "Electricity"),
    "sludge": Price(375 / 907.185, "{}/kg", BASE_YEAR, "QSDsan", "Treatment and disposal of dry solids"),
    "maintenance": Price(0.03, "", None, _WATERTAP, "Maintenance and labour in a year / capital", 1),
    "interest": Price(0.09307339771758532, "", None, _WATERTAP, "Interest in a year", 1),
    "lifetime": Price(30, "years", None, _WATERTAP, "Time over which the capital is repaid", 200, 1),
}
PRICES = BUILDING | RUNNING

_CLARIFIER_SAVING = 6e-4 / 98.952
"""For each ft², the share by which the price of a clarifier's area falls."""


def cost_index(year: int) -> float | None:
    """The Chemical Engineering plant cost index, for the years that IDAES knows."""
    register_idaes_currency_units()
    if f"USD_{year}" not in units.pint_registry:
        return None
    return float(500 * units.convert_value(1, units.USD_CE500, getattr(units, f"USD_{year}")))


def default_price(name: str, index: float) -> float:
    """`index` is the cost index that it is moved to, times the money that one dollar buys."""
    price = PRICES[name]
    return price.default if price.year is None else price.default * index / (cost_index(price.year) or 1.0)


def add_prices(block: BlockData, names: Iterable[str], index: float) -> None:
    for name in names:
        price = PRICES[name]
        variable = pyo.Var(
            initialize=default_price(name, index), bounds=(price.low, price.high), doc=price.doc
        )
        block.add_component(name, variable)
        variable.fix()


def equipment_costs(equipment: Iterable[Equipment], prices: BlockData) -> dict[str, Term]:
    """Before installation, as pure numbers, by name."""
    found: dict[str, Term] = {}
    for item in equipment:
        found[item.name] = found.get(item.name, 0) + item.count * _cost_of_one(item, prices)
    return found


def _cost_of_one(item: Equipment, prices: BlockData) -> Term:
    if item.kind == "blowers":
        return prices.blowers * item.size / (1000 * units.W)
    if item.kind in ("tank", "aerated_tank"):
        volume, exponent = item.size / units.m**3, prices.component(f"{item.kind}_exponent")
        # A power's slope is infinite at zero, where an optimiser may take a buffer.
        return prices.component(item.kind) * volume * (volume**2 + 1e-8) ** ((exponent - 1) / 2)
    area = item.size / units.m**2
    if item.kind == "separator":
        area = item.size * (3600 * units.s / units.m**3) / prices.overflow_rate
    count = larger(area / (_SQUARE_FOOT * _LARGEST_CLARIFIER), 1, 1e-4)
    saving = _CLARIFIER_SAVING * area / _SQUARE_FOOT / count
    return count * prices.clarifier + prices.clarifier_area * area * (1 - saving)
