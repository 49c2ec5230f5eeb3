"""How far an SBR's effluent still depends on its number of layers."""

from typing import Any

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock, declare_process_block_class
from pyomo.core.base.var import VarData

from sbr_idaes.dynamics.plant import plant_of
from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.numerics.nlp import cached_on
from sbr_idaes.numerics.shooting import integrating_to
from sbr_idaes.numerics.templates import values_of
from sbr_idaes.unit_models.sbr.unit import SequencingBatchReactorData

IntegratedOnly: Any


@declare_process_block_class("IntegratedOnly")
class IntegratedOnlyData(SequencingBatchReactorData):
    def _add_profiles(self) -> None:
        """No solver sees this unit."""


class _Twin:
    """The unit with twice its layers, or half where twice would pass the limit, in a model of its own."""

    def __init__(self, unit: DynamicUnit) -> None:
        count = unit.config.layers
        self.layers = 2 * count if 2 * count <= unit.layers.most else count // 2
        self.model = pyo.ConcreteModel()
        self.model.fs = FlowsheetBlock(dynamic=False)
        config = {key: unit.config[key] for key in unit.config if key not in ("dynamic", "has_holdup")}
        given = {key: setting for key, setting in config.items() if setting is not None}
        self.model.fs.sbr = IntegratedOnly(**given | {"layers": self.layers})  # noqa: F821

    def describes(self, unit: DynamicUnit) -> bool:
        return True


def _given(unit: DynamicUnit) -> list[VarData]:
    states = [unit.feed, *unit.doses.values()]
    fed = [v for state in states for table in state.define_state_vars().values() for v in table.values()]
    return [*fed, *unit.inputs()]


def with_other_layers(unit: DynamicUnit) -> tuple[int, float]:
    """Another number of layers, and the effluent's solids with it, in a cycle from the present start."""
    twin = cached_on(unit, "twin", _Twin)
    other, t = twin.model.fs.sbr, unit.flowsheet().time.first()
    for own, given in zip(_given(other), _given(unit), strict=True):
        own.fix(given.value, skip_validation=True)
    plant = plant_of(twin.model)
    start = dict(zip(unit.layout.components, values_of(unit.states(t)).tolist(), strict=True))
    x, p = plant.state_from(lambda _, j: start[j]), plant.values()
    layers = [k for k in plant.handovers if plant.states[k].parent_component().local_name == "layer_start"]
    for k in plant.handovers.keys() - layers:
        x[k] = unit.find_component(plant.states[k].getname(fully_qualified=True, relative_to=other)).value
    with integrating_to(plant, 1e-5):
        if layers:
            x[layers] = plant.advance(x, p, 1.0)[layers]
        plant.load(x, p)
    return twin.layers, float(pyo.value(other.layout.solids_in(other.effluent_state[0])))
