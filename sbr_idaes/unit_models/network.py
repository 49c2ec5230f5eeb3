"""Tanks, SBRs, splitters, separators and clarifiers in any layout, with recycles."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pyomo.environ as pyo
from idaes.core import StateBlockData, declare_process_block_class
from idaes.core.util.misc import add_object_reference
from pyomo.common.config import ConfigValue
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.environ import units
from pyomo.network import Arc

from sbr_idaes.dynamics.protocol import DynamicUnit, Figure
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Term
from sbr_idaes.quantities import CONCENTRATION, FLOW, MASS_FLOW, NUMBER, TIME, VOLUME, Unit
from sbr_idaes.unit_models import aeration
from sbr_idaes.unit_models.chemostat import Chemostat
from sbr_idaes.unit_models.clarifier import Clarifier
from sbr_idaes.unit_models.costing.bill import Bill, Pump
from sbr_idaes.unit_models.initializer import ReactorInitializer
from sbr_idaes.unit_models.layout import FEED, Node, takers_of
from sbr_idaes.unit_models.reactor import DOSE, REACTOR_CONFIG, LiquorUnitData
from sbr_idaes.unit_models.sbr.unit import SequencingBatchReactor
from sbr_idaes.unit_models.scaler import ReactorScaler
from sbr_idaes.unit_models.sludge_control import SludgeControl
from sbr_idaes.unit_models.sludge_separator import SludgeSeparator

Network: Any

_FLOW = units.m**3 / units.s


class Stream(NamedTuple):
    """A flow, and the state block whose concentrations it has."""

    flow: Term
    state: StateBlockData


@declare_process_block_class("Network")
class NetworkData(LiquorUnitData):
    """Ports `inlet`, `effluent` and `dose_NAME`. Each block `node[NAME]` has `outflow`, and its `unit`."""

    default_initializer = ReactorInitializer
    default_scaler = ReactorScaler

    CONFIG = REACTOR_CONFIG()
    CONFIG.declare("nodes", ConfigValue(domain=tuple, description="The Nodes"))
    CONFIG.declare("doses", ConfigValue(default=(), domain=tuple, description="The side streams' names"))
    CONFIG.declare(
        "effluent", ConfigValue(domain=str, description="The unit whose main outlet is discharged")
    )
    CONFIG.declare("sludge", ConfigValue(description="A Holding, if wasting holds a sludge age or solids"))

    def build(self) -> None:
        super().build()
        config, self.t = self.config, self.flowsheet().time.first()
        self.takers = takers_of(config.nodes, config.doses, config.effluent)
        self.feed_states = {FEED: self.add_stream("inlet")[self.t]}
        self.feed_states |= {
            f"dose.{name}": self.add_stream(f"{DOSE}{name}")[self.t] for name in config.doses
        }
        self.links = {name: Stream(state.flow_vol, state) for name, state in self.feed_states.items()}
        self.node = pyo.Block([node.name for node in config.nodes])
        for node in config.nodes:
            self._add_node(node)
        for node in config.nodes:
            self._mix(node)
        discharged = self.links[config.effluent]
        self.add_outlet("effluent", lambda t: discharged.flow, lambda t, j: self._density(discharged, j))
        self._let_ammonium_dip()
        self._add_performance()
        self.control = None if config.sludge is None else SludgeControl(self, config.sludge)
        if self.control is not None:
            self.tanks[0].sludge_control = self.control
            self.tanks[0].network_means = [self.sludge_wasted]

    def _density(self, stream: Stream, j: str) -> Term:
        return self.layout.density(stream.state, j)

    def _add_node(self, node: Node) -> None:
        block, t = self.node[node.name], self.t
        block.outflow = pyo.Var(list(node.outflows), initialize=0, bounds=(0, None), units=_FLOW)
        block.label, taken = node.place, sum(block.outflow.values(), 0 * _FLOW)
        if node.kind == "splitter":
            block.inlet_state = self.build_states(self.flowsheet().time)
            main = side = block.inlet_state[t]
        elif node.kind == "tank":
            block.unit = Chemostat(**self.packages(), **node.options)
            main = side = block.unit.outlet_state[t]
        elif node.kind == "sbr":
            self._add_sbr(node)
            main, side = block.unit.effluent_state[t], block.unit.waste_state[t]
        else:
            self._add_settler(node, taken)
            main, side = block.unit.effluent_state[t], block.unit.underflow_state[t]
        if node.kind != "splitter":
            add_object_reference(block, "inlet_state", block.unit.inlet_state)
        # An SBR holds liquid back, so at a given moment its draw is not what is left of its inflow.
        left = main.flow_vol if node.kind == "sbr" else block.inlet_state[t].flow_vol - taken
        self.links[node.name] = Stream(left, main)
        self.links |= {f"{node.name}.{name}": Stream(flow, side) for name, flow in block.outflow.items()}

    def _add_sbr(self, node: Node) -> None:
        block = self.node[node.name]
        block.unit = SequencingBatchReactor(**self.packages(), **node.options)
        block.wasted = pyo.Constraint(expr=block.outflow["waste"] == block.unit.waste.flow_vol[self.t])
        block.dosing = Arc(
            list(block.unit.doses),
            rule=lambda _, name: tuple(unit.component(f"{DOSE}{name}") for unit in (self, block.unit)),
        )
        pyo.TransformationFactory("network.expand_arcs").apply_to(block)

    def _add_settler(self, node: Node, taken: Term) -> None:
        block = self.node[node.name]
        if not node.outflows:
            raise InputError(f"{node.place}.outflows: name where its underflow goes, with the flow of each.")
        if node.kind == "clarifier":
            block.unit = Clarifier(**self.packages(), **node.options)
        else:
            block.unit = SludgeSeparator(property_package=self.config.property_package)
            block.unit.waste_split.fix(0)
        block.underflow = pyo.Constraint(expr=block.unit.underflow_state[self.t].flow_vol == taken)

    def _mix(self, node: Node) -> None:
        """Every unit has the feed's temperature and pressure, which a recycle would leave undetermined."""
        block, streams = self.node[node.name], [self.links[name] for name in node.inlets]
        inlet = block.inlet_state[self.t]
        block.inflow = pyo.Constraint(expr=inlet.flow_vol == sum(stream.flow for stream in streams))

        def mixed(_: BlockData, j: str) -> Term:
            if len(streams) == 1:
                return self.layout.density(inlet, j) == self._density(streams[0], j)
            brought = sum(stream.flow * self._density(stream, j) for stream in streams)
            return self.layout.density(inlet, j) == brought / (inlet.flow_vol + 1e-30 * _FLOW)

        block.mixing = pyo.Constraint(self.layout.components, rule=mixed)
        self.carry_over(block, "conditions", [self.t], self.inlet_state.__getitem__, block.inlet_state)

    def _let_ammonium_dip(self) -> None:
        """ASM1 takes it below zero where carbon is dosed, and a later tank may make that good."""
        if not self.tanks:
            raise InputError("unit: a network needs a tank or an SBR.")
        if ammonium := self.tanks[0].biology.ammonium:
            for state in self.component_data_objects(pyo.Block):
                if isinstance(state, StateBlockData) and state.parent_block() is not self:
                    variable = self.layout.variable(state, ammonium)
                    variable.domain, variable.lower = pyo.Reals, None

    @property
    def parts(self) -> dict[str, BlockData]:
        """The units by name, but for splitters."""
        return {name: block.unit for name, block in self.node.items() if block.component("unit") is not None}

    @property
    def tanks(self) -> list[DynamicUnit]:
        return [unit for unit in self.parts.values() if isinstance(unit, DynamicUnit) and unit.is_mixed]

    @property
    def leaving(self) -> list[str]:
        """The streams that no unit takes."""
        return [name for name, taker in self.takers.items() if taker is None]

    def _add_performance(self) -> None:
        t, tanks = self.t, [{n: f.expression for n, f in tank.figures(self.t).items()} for tank in self.tanks]
        built = (tank.get("total_volume", tank["volume"]) for tank in tanks)
        self.total_volume = pyo.Expression(expr=sum(built), doc="Of the tanks")
        volumes = [tank.get("working_volume", tank["volume"]) for tank in tanks]
        self.retention_time = pyo.Expression(expr=sum(volumes) / self.inlet_state[t].flow_vol)
        if self.layout.particulate:
            lost = {n: self.links[n].flow * self.layout.solids_in(self.links[n].state) for n in self.leaving}
            escaped = lost.pop(self.config.effluent)
            self.sludge_wasted = pyo.Expression(expr=sum(lost.values(), 0 * units.kg / units.s))
            self.sludge_production = pyo.Expression(expr=self.sludge_wasted + escaped)
            held = sum(volume * tank["solids"] for volume, tank in zip(volumes, tanks, strict=True))
            self.solids = pyo.Expression(expr=held / sum(volumes), doc="The mean of the tanks")
            self.sludge_age = pyo.Expression(expr=held / self.sludge_production, doc="In the tanks / leaving")
        for name in "oxygen_demand", "aeration_power", *aeration.FIGURES:
            if terms := [tank[name] for tank in tanks if name in tank]:
                self.add_component(name, pyo.Expression(expr=sum(terms)))
        self.gases = list(dict.fromkeys(j for tank in self.tanks for j in tank.gases))
        if self.gases:
            self.emission = pyo.Expression(
                self.gases, rule=lambda _, j: sum(tank.get(f"emission.{j}", 0) for tank in tanks)
            )

    def inputs(self) -> list[VarData]:
        figures = (figure for name in self.node for figure in self.figures_of(name).items())
        named = [f.expression for key, f in figures if f.expression.is_variable_type() and f.expression.fixed]
        named += [] if self.control is None else [self.sludge.level]
        return [*named, *(v for unit in self.tanks for v in unit.inputs())]

    def figures(self, t: float) -> dict[str, Figure]:
        given: dict[str, Unit] = {
            "total_volume": VOLUME,
            "retention_time": TIME,
            "solids": CONCENTRATION,
            "sludge_age": TIME,
            "aeration_power": "kW",
            **aeration.FIGURES,
        }
        given |= dict.fromkeys(["sludge_production", "sludge_wasted", "oxygen_demand"], MASS_FLOW)
        found = {name: Figure(self.component(name), unit) for name, unit in given.items()}
        found |= {f"emission.{j}": Figure(self.emission[j], MASS_FLOW) for j in self.gases}
        return {name: figure for name, figure in found.items() if figure.expression is not None}

    def figures_of(self, name: str) -> dict[str, Figure]:
        block, unit = self.node[name], self.parts.get(name)
        found = {"inflow": Figure(block.inlet_state[self.t].flow_vol, FLOW)}
        if isinstance(unit, DynamicUnit):
            found |= unit.figures(self.t)
        elif unit is not None:
            found["carryover"] = Figure(unit.carryover, NUMBER)
        return found | {f"outflows.{key}": Figure(flow, FLOW) for key, flow in block.outflow.items()}

    def bill(self, t: float) -> Bill:
        return Bill.of_all(unit.bill(t) for unit in self.parts.values())._replace(
            pumped=list(self._pumped()),
            wasted=self.sludge_wasted if self.layout.particulate else Bill().wasted,
            doses=[(name, self.links[f"dose.{name}"].flow) for name in self.config.doses],
        )

    def _pumped(self) -> Iterator[tuple[Pump, Term]]:
        """A side stream that only skips ahead, as a step feed does, runs by gravity."""
        for node in self.config.nodes:
            for stream in node.side_streams:
                taker, flow = self.takers[stream], self.links[stream].flow
                if taker is None or node.kind == "sbr":
                    yield "waste", flow
                elif node.kind in ("clarifier", "separator"):
                    yield "return", flow
                else:
                    while taker not in (None, node.name):
                        taker = self.takers[taker]
                    if taker is not None:
                        yield "recycle", flow

    def check_flows(self, is_passing: bool) -> None:
        """Refuse present flows that no plant can have. The first unit at fault leads the others astray."""
        inflows = {name: block.inlet_state[self.t].flow_vol.value for name, block in self.node.items()}
        slack = 1e-9 * max(inflows.values())
        short = [name for name in self.node if pyo.value(self.links[name].flow) < -slack]
        for name in sorted(short, key=lambda name: (inflows[name] < 0, not self.node[name].outflow)):
            raise InputError(
                f"unit.{name}.outflows: they take {-pyo.value(self.links[name].flow) * 3600:.4g} m³/h more "
                f"than its inflow of {inflows[name] * 3600:.4g} m³/h."
            )
        for node in () if is_passing else self.config.nodes:
            if not inflows[node.name] > 0:
                raise InputError(f"{node.place}: nothing flows through it, so it has no steady state.")
            if (
                node.kind == "separator"
                and not sum(v.value for v in self.node[node.name].outflow.values()) > 0
            ):
                raise InputError(f"{node.place}.outflows: a separator needs an underflow above zero.")
