"""A point settler: it splits a flow, and holds solids back from the effluent."""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from idaes.core import declare_process_block_class
from pyomo.common.config import ConfigDict, ConfigValue, In
from pyomo.core.base.var import VarData
from pyomo.environ import units

from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Term
from sbr_idaes.quantities import NUMBER
from sbr_idaes.unit_models.costing.bill import Bill, Equipment, switched
from sbr_idaes.unit_models.initializer import ReactorInitializer
from sbr_idaes.unit_models.reactor import Figure, LiquorUnitData
from sbr_idaes.unit_models.scaler import ReactorScaler

SludgeSeparator: Any


def declare_wasting(config: ConfigDict) -> None:
    config.declare(
        "waste_from",
        ConfigValue(
            default="tank", domain=In(["tank", "underflow"]), description="Mixed liquor, or settled sludge"
        ),
    )
    config.declare(
        "waste_liquor",
        ConfigValue(
            default="lost",
            domain=In(["lost", "returned"]),
            description="With 'returned' the waste's liquid joins the effluent, and there is no waste port",
        ),
    )


def check_fractions(*variables: pyo.Var) -> None:
    """Refuse a fixed value outside 0 to 1. Pyomo only warns of one."""
    for item in (item for variable in variables for item in variable.values()):
        if item.fixed and not -1e-12 <= item.value <= 1 + 1e-12:
            raise InputError(f"{item.name}: {item.value:g} is not a fraction from 0 to 1.")


@declare_process_block_class("SludgeSeparator")
class SludgeSeparatorData(LiquorUnitData):
    """Ports `inlet`, `effluent`, `underflow` and `waste`. It has no volume, and nothing reacts in it.

    Fix `underflow_split` and `waste_split`, the shares of the inlet flow that leave by those ports,
    or else those ports' flows. `carryover` is solids in the overflow / solids in the inlet.
    """

    default_initializer = ReactorInitializer
    default_scaler = ReactorScaler

    CONFIG = LiquorUnitData.CONFIG()
    declare_wasting(CONFIG)

    def build(self) -> None:
        super().build()
        time, inlet = self.flowsheet().time, self.add_stream("inlet")
        layout, from_tank = self.layout, self.config.waste_from == "tank"
        self.carryover = pyo.Var(initialize=0, bounds=(0, 1))
        self.carryover.fix()
        self.underflow_split = pyo.Var(time, initialize=0.5, bounds=(1e-9, 1))
        self.waste_split = pyo.Var(time, initialize=0.01, bounds=(0, 1))
        self.thickening = pyo.Var(time, initialize=2, doc="Solids in the underflow / solids in the inlet")

        def overflow(t: float) -> Term:
            return 1 - self.underflow_split[t] - self.waste_split[t]

        def waste_thickening(t: float) -> Term:
            return 1 if from_tank else self.thickening[t]

        def content(solids_ratio: Callable[[float], Term]) -> Callable[[float, str], Term]:
            return lambda t, j: (
                (solids_ratio(t) if j in layout.particulate else 1) * layout.density(inlet[t], j)
            )

        self.solids_balance = pyo.Constraint(
            time,
            rule=lambda b, t: (
                b.underflow_split[t] * b.thickening[t] + b.waste_split[t] * waste_thickening(t)
                == 1 - overflow(t) * b.carryover
            ),
        )
        self.add_outlet(
            "underflow",
            lambda t: self.underflow_split[t] * inlet[t].flow_vol,
            content(self.thickening.__getitem__),
        )
        if self.config.waste_liquor == "lost":
            self.add_outlet(
                "effluent", lambda t: overflow(t) * inlet[t].flow_vol, content(lambda t: self.carryover)
            )
            self.add_outlet(
                "waste", lambda t: self.waste_split[t] * inlet[t].flow_vol, content(waste_thickening)
            )
        else:
            self.underflow_split.setub(1 - 1e-9)
            self.add_outlet(
                "effluent",
                lambda t: (1 - self.underflow_split[t]) * inlet[t].flow_vol,
                content(lambda t: self.carryover * overflow(t) / (1 - self.underflow_split[t])),
            )
        self.solids_wasted = pyo.Expression(
            time,
            layout.particulate,
            rule=lambda b, t, j: b.waste_split[t] * inlet[t].flow_vol * content(waste_thickening)(t, j),
            doc="Mass flow of each solid in the waste",
        )

    def inputs(self) -> list[VarData]:
        found = [self.carryover]
        for name in "underflow", "waste":
            states = self.component(f"{name}_state")
            for t, split in self.component(f"{name}_split").items():
                by_flow = states is not None and states[t].flow_vol.fixed and not split.fixed
                found.append(states[t].flow_vol if by_flow else split)
        return found

    def check_design(self) -> None:
        """Refuse fixed shares that describe no separator."""
        check_fractions(self.carryover, self.underflow_split, self.waste_split)
        for t, underflow in self.underflow_split.items():
            waste = self.waste_split[t]
            if underflow.fixed and waste.fixed and underflow.value + waste.value > 1 + 1e-12:
                raise InputError(f"{waste.name}: with underflow_split, it takes more than the whole inlet.")

    def figures(self, t: float) -> dict[str, Figure]:
        return {
            "carryover": Figure(self.carryover, NUMBER),
            "underflow_split": Figure(self.underflow_split[t], NUMBER),
            "waste_split": Figure(self.waste_split[t], NUMBER),
            "thickening": Figure(self.thickening[t], NUMBER),
        }

    def bill(self, t: float) -> Bill:
        inflow, name = (
            self.inlet_state[t].flow_vol,
            self.parent_block().__dict__.get("label", self.local_name),
        )
        # A once-through tank is modelled with a separator that holds nothing back, and that is not built.
        is_built = switched(1e3 * (1 - self.carryover))
        flow = units.m**3 / units.s
        wasted = {j: self.solids_wasted[t, j] / flow for j in self.layout.particulate}
        return Bill(
            [Equipment(name, "separator", self.effluent_state[t].flow_vol, is_built)],
            pumped=[
                ("return", is_built * self.underflow_state[t].flow_vol),
                ("waste", self.waste_split[t] * inflow),
            ],
            wasted=flow * self.layout.solids(wasted) if wasted else Bill().wasted,
        )
