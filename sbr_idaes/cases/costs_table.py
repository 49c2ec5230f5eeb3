"""A case's [costs]."""

from typing import Annotated

from idaes.core import FlowsheetBlockData
from pydantic import Field

from sbr_idaes.cases.tables import RawTable
from sbr_idaes.errors import InputError, shorten, unknown_name
from sbr_idaes.quantities import Units
from sbr_idaes.schema import Amount, Positive, Table, validate
from sbr_idaes.unit_models.costing.costs import Costs, CostsData
from sbr_idaes.unit_models.costing.prices import BASE_YEAR, PRICES, default_price


class _Money(Table):
    year: Annotated[int, Field(ge=1900, le=2200)] = BASE_YEAR
    cost_index: Annotated[float, Field(ge=100, le=1e4)] | None = None
    currency: Annotated[str, Field(pattern=r"^[A-Z]{3}$")] = "USD"
    exchange_rate: Positive | None = None
    source: Annotated[str, Field(max_length=200)] = "the case"


class _Prices(Table):
    costs: dict[str, Amount] = {}


class _Doses(Table):
    dose: dict[str, Amount] = {}


def add_case_costs(flowsheet: FlowsheetBlockData, table: RawTable) -> CostsData:
    for key in sorted(table.keys() - (known := [*_Money.model_fields, *PRICES, "dose"])):
        raise unknown_name(f"costs.{shorten(key)}", "key", key, known)
    money = validate(_Money, {key: table[key] for key in _Money.model_fields if key in table}, "costs")
    flowsheet.costs = Costs(**money.model_dump(exclude_none=True))
    costs: CostsData = flowsheet.costs
    return costs


def apply_prices(costs: CostsData, table: RawTable) -> None:
    given = validate(_Prices, {"costs": {key: table[key] for key in PRICES if key in table}}).costs
    for name, amount in validate(_Doses, {"dose": table.get("dose", {})}, "costs").dose.items():
        if name not in costs.dose:
            raise unknown_name("costs.dose", "dose", name, list(costs.dose))
        given[f"dose.{name}"] = amount
    level = costs.price_level
    for name, (variable, unit) in costs.prices().items():
        number = default_price(name, level) if name in PRICES else 0.0
        number = Units().read(given[name], unit, f"costs.{name}") if name in given else number
        if not variable.lb <= number <= (high := variable.ub or 1e12):
            span = f"from {variable.lb:g} to {high:g}" if high < 1e12 else "zero or more, and below 1e12"
            raise InputError(f"costs.{name}: it must be {span}, not {number:g}.")
        variable.fix(number)
