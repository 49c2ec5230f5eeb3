"""A plant's costs as result keys and tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from sbr_idaes.dynamics.blocks import outer_blocks
from sbr_idaes.errors import listed
from sbr_idaes.numerics.templates import Array
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result
from sbr_idaes.unit_models.costing.costs import CostsData, totals
from sbr_idaes.unit_models.costing.prices import PRICES, default_price

_NOT_COUNTED = (
    "A planning estimate, to compare designs. It leaves out land, inlet works, pipes, decanters, buildings "
    "and any unit that is not in the model."
)


def costs_of(readout: Readout) -> CostsData | None:
    return next((part for part in outer_blocks(readout.plant.block) if isinstance(part, CostsData)), None)


def cost_keys(costs: CostsData) -> dict[str, Any]:
    built = {name: pyo.value(need) for name, need in costs.needs.items()}
    used = {name: max(pyo.value(term), 0.0) for name, term in costs.used.items()}
    return _keys(costs, built, used, pyo.value(costs.treated))


def cost_of_design(costs: CostsData, own: Sequence[dict[str, Any]], weights: Array) -> dict[str, Any]:
    """From several scenarios' keys: the dearest of each thing that is built, and the mean of what is used."""

    def by_item(key: str) -> dict[str, Array]:
        names = dict.fromkeys(name for cost in own for name in cost[key])
        return {name: np.array([cost[key].get(name, 0.0) for cost in own]) for name in names}

    built = {name: float(amounts.max()) for name, amounts in by_item("built").items()}
    used = {name: float(weights @ amounts) for name, amounts in by_item("used").items()}
    return _keys(costs, built, used, float(weights @ [cost["treated"] for cost in own]))


def _keys(
    costs: CostsData, built: dict[str, float], used: dict[str, float], treated: float
) -> dict[str, Any]:
    sums = totals(built, used, costs.maintenance.value, pyo.value(costs.recovery), treated or np.nan)
    money = {"currency": costs.config.currency, "year": costs.config.year}
    return sums._asdict() | {"built": built, "used": used, "treated": treated} | money


def add_costs(result: Result, costs: CostsData) -> None:
    result.tables["Costs"] = result.frames["costs"] = costs_table(result.data["cost"])
    result.report_tables["Prices"] = _prices_table(costs)
    result.about["Costs"] = _NOT_COUNTED
    if free := [f"{costs.local_name}.dose.{name}" for name, price in costs.dose.items() if not price.value]:
        result.warnings.append(f"The costs take doses as free. Give {listed(free)}, as the price of one m³.")


def costs_table(cost: dict[str, Any]) -> pd.DataFrame:
    money, running = f"{cost['currency']} of {cost['year']}", cost["running"]
    yearly = cost["used"] | {"maintenance and labour": running - sum(cost["used"].values())}
    rows = [(f"Building: {n}", v, money) for n, v in cost["built"].items() if v > 1e-4 * cost["capital"]]
    rows.append(("Capital cost", cost["capital"], money))
    rows += [(f"Running: {n}", v, f"{money} a year") for n, v in yearly.items() if v > 1e-5 * running]
    rows += [
        ("Running cost", running, f"{money} a year"),
        ("Repaying the capital", cost["annual"] - running, f"{money} a year"),
        ("Annual cost", cost["annual"], f"{money} a year"),
        ("Cost of treating one m³", cost["per_m3"], money),
    ]
    return pd.DataFrame(rows, columns=["item", "cost", "in"])


def _prices_table(costs: CostsData) -> pd.DataFrame:
    rows, level = [], costs.price_level
    for name, (variable, unit) in costs.prices().items():
        price, source = PRICES.get(name), costs.config.source
        if price is not None and np.isclose(variable.value, default_price(name, level), rtol=1e-12, atol=0):
            is_moved = price.default and price.year not in (None, costs.config.year)
            source = price.source + f", moved from {price.year} by the CEPCI" * bool(is_moved)
        rows.append((price.doc if price else "A dose", name, variable.value, str(unit), source))
    return pd.DataFrame(rows, columns=["price", "key", "value", "in", "source"])
