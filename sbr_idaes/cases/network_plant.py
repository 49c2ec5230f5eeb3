"""A case's [[unit]] tables and its doses."""

from idaes.core import StateBlockData, UnitModelBlockData

from sbr_idaes.cases.case_plant import Amounts, CasePlant
from sbr_idaes.cases.network_tables import ClarifierTable, TankTable, UnitTable, read_units
from sbr_idaes.cases.tables import CaseTable
from sbr_idaes.errors import InputError
from sbr_idaes.unit_models.clarifier import DEFAULT_LAYERS
from sbr_idaes.unit_models.layout import Node
from sbr_idaes.unit_models.network import Network
from sbr_idaes.unit_models.reactor import Figure

_STRUCTURE = {
    "name",
    "type",
    "inlets",
    "outflows",
    "layers",
    "feed_layer",
    "react",
    "model",
    "svi_correlation",
}


class NetworkPlant(CasePlant):
    key, heading, takes_doses = "unit", "[[unit]]", True

    @property
    def tables(self) -> list[UnitTable]:
        return read_units(self.table.unit or [])

    def build(self, **packages: object) -> UnitModelBlockData:
        if self.table.feed.flow is None:
            raise InputError("feed.flow: a network needs it.")
        if self.table.effluent is None:
            raise InputError(
                "effluent: name the unit that discharges, at the top of the file, before any table."
            )
        nodes = [Node(t.name, t.type, t.inlets, list(t.outflows), self._options(t)) for t in self.tables]
        self.flowsheet.network = Network(
            nodes=nodes, doses=list(self.table.dose), effluent=self.table.effluent, **packages
        )
        return self.flowsheet.network

    def _options(self, table: UnitTable) -> dict[str, object]:
        place = f"unit.{table.name}"
        if isinstance(table, TankTable):
            return self._aeration(table.kla, table.oxygen_setpoint, place)
        if not isinstance(table, ClarifierTable):
            return {}
        layers = self._whole(table.layers, f"{place}.layers") or DEFAULT_LAYERS
        return {
            "layers": layers,
            "feed_layer": self._whole(table.feed_layer, f"{place}.feed_layer"),
            "react": table.react,
            "model": table.model,
            "svi_correlation": self._correlation(table, place, is_layered=True),
        }

    def amounts(self) -> Amounts:
        found: Amounts = {}
        for table in self.tables:
            found |= {
                f"{table.name}.{key}": given for key, given in table.model_dump(exclude=_STRUCTURE).items()
            }
            found |= {f"{table.name}.outflows.{name}": flow for name, flow in table.outflows.items()}
        return found

    def apply(self, table: CaseTable) -> None:
        super().apply(table)
        separators = {t.name for t in self.tables if t.type == "separator"}
        clear = {name for name in separators if not self.unit.parts[name].carryover.value}
        if {stream for stream, taker in self.unit.takers.items() if taker is None} <= clear:
            raise InputError(
                f"unit.{min(clear)}.outflows: no solids can leave the plant, so there is no steady state. "
                "Add a waste that no unit takes, or give a carryover."
            )

    def figures(self) -> dict[str, Figure]:
        found = {f"network.{name}": figure for name, figure in self.unit.figures(0).items()}
        for name in self.unit.node:
            found |= {f"unit.{name}.{key}": figure for key, figure in self.unit.figures_of(name).items()}
        return found

    def outlets(self) -> dict[str, StateBlockData]:
        return {"effluent": self.unit.effluent_state[0]}

    def doses(self) -> dict[str, StateBlockData]:
        return {path: state for path, state in self.unit.feed_states.items() if path != "feed"}

    def inner_streams(self) -> dict[str, StateBlockData]:
        places = {"tank": "outlet_state", "effluent": "effluent_state", "underflow": "underflow_state"}
        return {
            f"unit.{name}.{where}": unit.component(states)[0]
            for name, unit in self.unit.parts.items()
            for where, states in places.items()
            if unit.component(states) is not None
        }

    def diluted_volume(self) -> float:
        return float(sum(tank.volume.value for tank in self.unit.tanks))
