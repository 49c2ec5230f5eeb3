"""A unit's costing method, for the costing blocks of IDAES and WaterTAP."""

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import identify_variables
from pyomo.environ import units

from sbr_idaes.unit_models.costing.prices import (
    BASE_YEAR,
    BUILDING,
    RUNNING,
    add_prices,
    cost_index,
    equipment_costs,
)


def cost_unit(block: BlockData, cost_electricity_flow: bool = True) -> None:
    """Give a `UnitModelCostingBlock` its `capital_cost`, and register the unit's power as electricity.

    The prices are the fixed variables of the flowsheet's costing block's `sbr_prices`, in dollars of 2018.
    """
    package, index = block.costing_package, cost_index(BASE_YEAR) or 1.0
    dollar, has_factor = getattr(units, f"USD_{BASE_YEAR}"), hasattr(package, "add_cost_factor")
    if package.component("sbr_prices") is None:
        package.sbr_prices = pyo.Block()
        add_prices(package.sbr_prices, (n for n in BUILDING if n != "installation" or not has_factor), index)
    prices, bill = package.sbr_prices, block.unit_model.bill(block.flowsheet().time.first())
    block.capital_cost = pyo.Var(initialize=1e6, bounds=(0, None), units=package.base_currency)
    if has_factor:
        package.add_cost_factor(block, "TIC")
    else:
        block.cost_factor = pyo.Expression(expr=prices.installation)
    bought = sum(equipment_costs(bill.equipment, prices).values()) * units.convert(
        dollar, package.base_currency
    )
    block.capital_cost_constraint = pyo.Constraint(expr=block.capital_cost == block.cost_factor * bought)
    power = units.convert(bill.aeration + bill.mixing + bill.pumping, units.kW)
    if not list(identify_variables(power)):
        return
    # IDAES asks a flow for its bounds, which only a variable can tell.
    block.power = pyo.Var(initialize=1, bounds=(0, None), units=units.kW)
    block.power_constraint = pyo.Constraint(expr=block.power == power)
    if cost_electricity_flow:
        if "electricity" not in package.flow_types:
            package.register_flow_type("electricity", RUNNING["electricity"].default * dollar / units.kWh)
        package.cost_flow(block.power, "electricity")
