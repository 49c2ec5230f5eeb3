"""A plant's capital and running costs as expressions, which add no equation to its model."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pyomo.environ as pyo
from idaes.core import ProcessBlockData, declare_process_block_class
from idaes.core.util.exceptions import ConfigurationError
from pyomo.common.config import ConfigValue, Integer, PositiveFloat
from pyomo.core.base.block import BlockData
from pyomo.environ import units

from sbr_idaes.dynamics.protocol import Figure
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Term
from sbr_idaes.quantities import Label
from sbr_idaes.unit_models.costing.bill import DAY, KWH, Bill
from sbr_idaes.unit_models.costing.prices import BASE_YEAR, PRICES, add_prices, cost_index, equipment_costs
from sbr_idaes.unit_models.reactor import LiquorUnitData

Costs: Any

_YEAR = 365.25 * DAY


class Totals(NamedTuple):
    capital: Term
    running: Term
    annual: Term
    per_m3: Term


def totals(
    built: Mapping[str, Term], used: Mapping[str, Term], maintenance: Term, recovery: Term, treated: Term
) -> Totals:
    """`maintenance` and `recovery` are shares of the capital. They, `used` and `treated` are for a year."""
    capital = sum(built.values())
    running = sum(used.values()) + maintenance * capital
    annual = recovery * capital + running
    return Totals(capital, running, annual, annual / treated)


@declare_process_block_class("Costs")
class CostsData(ProcessBlockData):
    """Add it to a flowsheet after the units. It has the Expressions `capital`, `running`, `annual`, `per_m3`.

    Each price is a fixed variable, and `dose[NAME]` is that of one m³ of a side stream.
    """

    CONFIG = ProcessBlockData.CONFIG()
    CONFIG.declare("year", ConfigValue(default=BASE_YEAR, domain=Integer, description="Of all its money"))
    CONFIG.declare("cost_index", ConfigValue(domain=PositiveFloat, description="The CEPCI of that year"))
    CONFIG.declare("currency", ConfigValue(default="USD", domain=str))
    CONFIG.declare("exchange_rate", ConfigValue(domain=PositiveFloat, description="What one dollar buys"))
    CONFIG.declare(
        "source", ConfigValue(default="given", domain=str, description="Of prices that are changed")
    )
    CONFIG.declare(
        "flow", ConfigValue(description="The flow that is treated; by default the first unit's inlet")
    )

    def build(self) -> None:
        super().build()
        t, costed = self.flowsheet().time.first(), list(_outermost_units(self.parent_block()))
        if not costed or len(self.flowsheet().time) > 1:
            raise ConfigurationError(f"{self.name} goes into a steady-state flowsheet, after its units.")
        add_prices(self, PRICES, self.price_level)
        bill = Bill.of_all(unit.bill(t) for unit in costed)
        self.dose = pyo.Var(list(dict(bill.doses)), initialize=0, bounds=(0, None))
        self.dose.fix()
        self.needs = {
            n: self.installation * cost for n, cost in equipment_costs(bill.equipment, self).items()
        }
        """The capital for these conditions. A design for several scenarios raises `built` above it."""
        self.built = pyo.Expression(list(self.needs), initialize=self.needs)
        powers = {"aeration": bill.aeration, "mixing": bill.mixing, "pumping": bill.pumping}
        used = {name: self.electricity * power * _YEAR / KWH for name, power in powers.items()}
        used["sludge"] = self.sludge * bill.wasted * _YEAR / units.kg
        for name, flow in bill.doses:
            used[f"dose {name}"] = used.get(f"dose {name}", 0) + self.dose[name] * flow * _YEAR / units.m**3
        self.used = pyo.Expression(list(used), initialize=used, doc="In a year")
        rate = self.interest + 1e-9
        self.recovery = pyo.Expression(expr=rate / (1 - (1 + rate) ** -self.lifetime))
        flow = costed[0].inlet_state[t].flow_vol if self.config.flow is None else self.config.flow
        self.treated = pyo.Expression(expr=flow * _YEAR / units.m**3, doc="m³ in a year")
        built, used = dict(self.built.items()), dict(self.used.items())
        sums = totals(built, used, self.maintenance, self.recovery, self.treated)
        for name, term in sums._asdict().items():
            self.add_component(name, pyo.Expression(expr=term))

    @property
    def price_level(self) -> float:
        """The cost index that the default prices are moved to, times the exchange rate."""
        config, place = self.config, self.local_name
        if (index := config.cost_index or cost_index(config.year)) is None:
            raise InputError(
                f"{place}.year: the cost index of {config.year} is not known here. Give it as "
                f"{place}.cost_index; that of {BASE_YEAR} is {cost_index(BASE_YEAR):.1f}."
            )
        if (config.currency == "USD") == (config.exchange_rate is not None):
            raise InputError(
                f"{place}.exchange_rate: give it with any currency but USD, as what one dollar buys of that. "
                "It converts the default prices."
            )
        return float(index * (config.exchange_rate or 1.0))

    def _label(self, unit: str) -> Label:
        return Label(unit.format(self.config.currency))

    def prices(self) -> dict[str, Figure]:
        found = {
            name: Figure(self.component(name), self._label(price.unit)) for name, price in PRICES.items()
        }
        return found | {
            f"dose.{name}": Figure(price, self._label("{}/m3")) for name, price in self.dose.items()
        }

    def figures(self) -> dict[str, Figure]:
        labels = Totals("{}", "{}/year", "{}/year", "{}/m3")._asdict()
        return {name: Figure(self.component(name), self._label(unit)) for name, unit in labels.items()}


def _outermost_units(block: BlockData) -> Iterator[LiquorUnitData]:
    for part in block.component_data_objects(pyo.Block, active=True, descend_into=False):
        yield from [part] if isinstance(part, LiquorUnitData) else _outermost_units(part)
