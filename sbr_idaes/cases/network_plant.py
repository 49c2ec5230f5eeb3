"""A case's [[unit]] tables and its doses."""

import pyomo.environ as pyo
from idaes.core import StateBlockData, UnitModelBlockData

from sbr_idaes.cases.case_plant import Amounts
from sbr_idaes.cases.network_tables import ClarifierTable, SbrUnitTable, TankTable, UnitTable, read_units
from sbr_idaes.cases.sbr_keys import PlantWithSbr
from sbr_idaes.cases.tables import CaseTable
from sbr_idaes.errors import InputError
from sbr_idaes.unit_models.clarifier import DEFAULT_LAYERS
from sbr_idaes.unit_models.layout import Node
from sbr_idaes.unit_models.network import Network
from sbr_idaes.unit_models.reactor import Figure
from sbr_idaes.unit_models.sludge_control import Holding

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


class NetworkPlant(PlantWithSbr):
    key, heading = "unit", "[[unit]]"

    @property
    def tables(self) -> list[UnitTable]:
        return read_units(self.table.unit or [])

    def build(self, **packages: object) -> UnitModelBlockData:
        if not self.table.feed.has_flow:
            raise InputError("feed.flow: a network needs it.")
        if self.table.effluent is None:
            raise InputError(
                "effluent: name the unit that discharges, at the top of the file, before any table."
            )
        nodes = list(map(self._node, self.tables))
        self.flowsheet.network = Network(
            nodes=nodes,
            doses=list(self.table.dose),
            effluent=self.table.effluent,
            sludge=self._holding(),
            aeration=self._add_aeration(),
            **packages,
        )
        return self.flowsheet.network

    def _holding(self) -> Holding | None:
        if (sludge := self.table.sludge) is None:
            return None
        if (sludge.srt is None) == (sludge.solids is None):
            raise InputError("sludge: give either srt or solids, and not both.")
        return Holding(sludge.waste, "solids" if sludge.srt is None else "srt")

    def _node(self, table: UnitTable) -> Node:
        if not isinstance(table, SbrUnitTable):
            return Node(table.name, table.type, table.inlets, list(table.outflows), self._options(table))
        place = f"unit.{table.name}"
        if table.exchange_ratio is not None or table.outflows:
            key = "outflows" if table.outflows else "exchange_ratio"
            raise InputError(
                f"{place}.{key}: an SBR's flows follow from its inlets and its wasting. Its waste is the "
                f"stream '{table.name}.waste'."
            )
        doses = list(dict.fromkeys(f"dose.{name}" for phase in table.phase for name in phase.dose))
        return Node(table.name, table.type, table.inlets, ["waste"], self._sbr_options(table, place), doses)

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
            if isinstance(table, SbrUnitTable):
                own = self._sbr_amounts(table, f"unit.{table.name}")
            else:
                own = table.model_dump(exclude=_STRUCTURE)
                own |= {f"outflows.{name}": flow for name, flow in table.outflows.items()}
            found |= {f"{table.name}.{key}": given for key, given in own.items()}
        return found

    def apply(self, table: CaseTable) -> None:
        super().apply(table)
        if (control := self.unit.control) is not None:
            level, unit = control.figures()[control.holding.key]
            level.fix(self._read(getattr(table.sludge, control.holding.key), unit, control.place))
            control.waste.flow.unfix()
        for given in (given for given in self.tables if isinstance(given, SbrUnitTable)):
            self._time_the_cycle(self.unit.parts[given.name], given, f"unit.{given.name}")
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
        if self.unit.control is not None:
            found |= {f"sludge.{key}": figure for key, figure in self.unit.control.figures().items()}
        return self._with_held_solids(found) | self._aeration_figures()

    def outlets(self) -> dict[str, StateBlockData]:
        return {"effluent": self.unit.effluent_state[0]}

    def doses(self) -> dict[str, StateBlockData]:
        return {path: state for path, state in self.unit.feed_states.items() if path != "feed"}

    def inner_streams(self) -> dict[str, StateBlockData]:
        places = {
            "tank": "outlet_state",
            "effluent": "effluent_state",
            "underflow": "underflow_state",
            "waste": "waste_state",
        }
        return {
            f"unit.{name}.{where}": unit.component(states)[0]
            for name, unit in self.unit.parts.items()
            for where, states in places.items()
            if unit.component(states) is not None
        }

    def diluted_volume(self) -> float:
        return float(pyo.value(self.unit.total_volume))
