"""Activated-sludge stages in series, each with its own sludge loop."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from idaes.core import declare_process_block_class
from idaes.core.util.exceptions import ConfigurationError
from idaes.core.util.misc import add_object_reference
from pyomo.common.config import ConfigValue
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.network import Arc, Port

from sbr_idaes.numerics.templates import Term
from sbr_idaes.quantities import MASS_FLOW, TIME, VOLUME
from sbr_idaes.unit_models.costing.bill import Bill
from sbr_idaes.unit_models.initializer import ReactorInitializer
from sbr_idaes.unit_models.reactor import REACTOR_CONFIG, Figure, LiquorUnitData
from sbr_idaes.unit_models.recycle_chemostat import RecycleChemostat
from sbr_idaes.unit_models.scaler import ReactorScaler

StagedActivatedSludge: Any

MAX_STAGES = 50


@declare_process_block_class("StagedActivatedSludge")
class StagedActivatedSludgeData(LiquorUnitData):
    """Ports `inlet` and `effluent`. `stage[NAME]` is a RecycleChemostat, with its own `waste` port."""

    default_initializer = ReactorInitializer
    default_scaler = ReactorScaler

    CONFIG = REACTOR_CONFIG()
    CONFIG.declare(
        "stages",
        ConfigValue(
            default=2, description="A number of stages, named from 1, or name to RecycleChemostat options"
        ),
    )

    def build(self) -> None:
        super().build()
        given = self.config.stages
        count = len(given) if isinstance(given, Mapping) else given
        if not isinstance(count, int) or not 1 <= count <= MAX_STAGES:
            raise ConfigurationError(f"{self.name} needs at least one stage, and takes up to {MAX_STAGES}.")
        options = given if isinstance(given, Mapping) else {number + 1: {} for number in range(given)}
        self.stage = RecycleChemostat(
            list(options), initialize={name: self.packages() | dict(own) for name, own in options.items()}
        )
        stages, time = list(self.stage.values()), self.flowsheet().time
        self.layout = stages[0].layout
        self.link = Arc(
            range(len(stages) - 1),
            rule=lambda _, k: {"source": stages[k].effluent, "destination": stages[k + 1].inlet},
        )
        pyo.TransformationFactory("network.expand_arcs").apply_to(self)
        for owner, name in (stages[0], "inlet"), (stages[-1], "effluent"):
            self.add_component(name, Port(extends=owner.component(name)))
            add_object_reference(self, f"{name}_state", getattr(owner, f"{name}_state"))
        self.total_volume = pyo.Expression(expr=sum(stage.volume for stage in stages))
        self.retention_time = pyo.Expression(
            time, rule=lambda b, t: b.total_volume / b.inlet_state[t].flow_vol
        )

        def leaving(b: BlockData, t: float) -> Term:
            wasted = {j: sum(s.separator.solids_wasted[t, j] for s in stages) for j in b.layout.particulate}
            effluent = b.effluent_state[t]
            as_densities = {j: flow / effluent.flow_vol for j, flow in wasted.items()}
            return effluent.flow_vol * (b.layout.solids(as_densities) + b.layout.solids_in(effluent))

        self.sludge_production = pyo.Expression(
            time, rule=leaving, doc="Solids in all wastes and the final effluent"
        )

    def inputs(self) -> list[VarData]:
        return [variable for stage in self.stage.values() for variable in stage.inputs()]

    def figures(self, t: float) -> dict[str, Figure]:
        found = {
            "total_volume": Figure(self.total_volume, VOLUME),
            "retention_time": Figure(self.retention_time[t], TIME),
            "sludge_production": Figure(self.sludge_production[t], MASS_FLOW),
        }
        for name, stage in self.stage.items():
            found |= {f"{name}.{key}": figure for key, figure in stage.figures(t).items()}
        return found

    def bill(self, t: float) -> Bill:
        return Bill.of_all(stage.bill(t) for stage in self.stage.values())
