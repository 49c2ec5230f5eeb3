"""What the batch and the continuous reactor share: packages, ports and named figures."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import pandas as pd
import pyomo.environ as pyo
from idaes.core import ReactionBlockBase, StateBlock, StateBlockData, UnitModelBlockData, useDefault
from idaes.core.util.config import is_physical_parameter_block, is_reaction_parameter_block
from idaes.core.util.exceptions import ConfigurationError
from idaes.core.util.tables import create_stream_table_dataframe
from pyomo.common.config import ConfigValue, IsInstance, ListOf
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.environ import units
from pyomo.network import Port

from sbr_idaes.dynamics import plausibility
from sbr_idaes.dynamics.protocol import DynamicUnit, Figure
from sbr_idaes.kinetics.matrix import Gas
from sbr_idaes.numerics.templates import Term
from sbr_idaes.properties.biology import Biology
from sbr_idaes.properties.streams import StreamLayout
from sbr_idaes.quantities import Units, measure_of
from sbr_idaes.unit_models.aeration import AerationData, Diffusers
from sbr_idaes.unit_models.costing.bill import Bill, tanks_of
from sbr_idaes.unit_models.costing.method import cost_unit

DENSITY = units.kg / units.m**3
DOSE = "dose_"
STANDARD_SATURATION = 0.008
STANDARD_AERATION_EFFICIENCY = 1.8 / 3.6e6
"""kg/J: the 1.8 kg of oxygen per kWh of the benchmark plant BSM1."""


def is_inlet(port: str) -> bool:
    return port in ("inlet", "recycle") or port.startswith(DOSE)


class LiquorUnitData(UnitModelBlockData):
    """A unit whose streams are a flow and concentrations. It changes neither temperature nor pressure."""

    CONFIG = UnitModelBlockData.CONFIG()
    CONFIG.declare("property_package", ConfigValue(default=useDefault, domain=is_physical_parameter_block))
    CONFIG.declare("property_package_args", ConfigValue(default={}, description="Passed to each state block"))

    def build(self) -> None:
        super().build()
        self._get_property_package()
        self.streams: dict[str, StateBlock] = {}
        """The state blocks of the unit's own ports, by the port's name."""
        base = self.config.property_package.get_metadata().default_units
        if any(measure_of(unit)[0] != 1 for unit in (base.TIME, base.LENGTH, base.MASS)):
            raise ConfigurationError(
                f"{self.name} needs a property package in seconds, metres and kilograms."
            )

    def packages(self) -> dict[str, object]:
        """This unit's package settings, for the units inside it."""
        return {key: self.config[key] for key in REACTOR_CONFIG if key not in ("dynamic", "has_holdup")}

    def build_states(self, index: Iterable[float]) -> StateBlock:
        arguments = {"defined_state": True, **self.config.property_package_args}
        return self.config.property_package.build_state_block(index, **arguments)

    def add_stream(self, name: str) -> StateBlock:
        """Add the state block `NAME_state` and its port `NAME`. The first one added is the inlet."""
        states = self.build_states(self.flowsheet().time)
        self.add_component(f"{name}_state", states)
        self.add_port(name, states)
        self.streams[name] = states
        if name == "inlet":
            self.layout = StreamLayout(states[self.flowsheet().time.first()])
        return states

    def carry_over(
        self,
        block: BlockData,
        name: str,
        index: Iterable[float],
        source: Callable[[float], StateBlockData],
        states: StateBlock,
    ) -> None:
        """Give `states` the temperature and pressure of `source(index)`."""

        def rule(_: BlockData, at: float, k: int) -> Term:
            return (
                self.layout.carried_variables(states[at])[k] == self.layout.carried_variables(source(at))[k]
            )

        block.add_component(name, pyo.Constraint(index, range(len(self.layout.carried)), rule=rule))

    def add_outlet(
        self, name: str, flow: Callable[[float], Term], density: Callable[[float, str], Term]
    ) -> StateBlock:
        """Add an outlet port, and return its state block.

        Args:
            name: the port's name. Results take the one named `effluent` for the discharge.
            flow: a function of the time point that gives the flow, in m³/s.
            density: a function of the time point and a component that gives its concentration, as in `conc`.
        """
        time, layout = self.flowsheet().time, self.layout
        states = self.add_stream(name)
        self.add_component(
            f"{name}_flow", pyo.Constraint(time, rule=lambda _, t: states[t].flow_vol == flow(t))
        )
        self.add_component(
            f"{name}_content",
            pyo.Constraint(
                time, layout.components, rule=lambda _, t, j: layout.density(states[t], j) == density(t, j)
            ),
        )
        self.carry_over(self, f"{name}_conditions", time, self.inlet_state.__getitem__, states)
        return states

    def inputs(self) -> list[VarData]:
        """The variables that a design fixes. The initializer holds them at their values."""
        raise NotImplementedError

    def outputs(self) -> list[VarData]:
        """The variables that a design may fix in place of an input. The initializer frees them."""
        ports = [p for p in self.component_objects(Port, descend_into=False) if not is_inlet(p.local_name)]
        return [variable for port in ports for member in port.vars.values() for variable in member.values()]

    def design(self, inlets: Sequence[VarData]) -> list[VarData]:
        """The inputs and those of some inlet variables that together determine the unit."""
        return [*inlets, *self.inputs()]

    def hold_design(self, inlets: Sequence[VarData] = ()) -> list[VarData]:
        """Free the outputs, and fix the design and some inlet variables where they are. Returns the fixed."""
        held = self.design(inlets)
        for variable in self.outputs():
            variable.unfix()
        for variable in held:
            variable.fix()
        return held

    def figures(self, t: float) -> Mapping[str, Figure]:
        """The unit's design and performance, by the names that reports and case files use."""
        raise NotImplementedError

    def bill(self, t: float) -> Bill:
        """What the unit needs built and run."""
        raise NotImplementedError

    @property
    def default_costing_method(self) -> Callable[..., None]:
        return cost_unit

    def initialize_build(self, **_: object) -> None:
        """IDAES's older entry point, `unit.initialize()`."""
        self.default_initializer().initialize(self)

    def _get_stream_table_contents(self, time_point: float = 0) -> pd.DataFrame:
        ports = {port.local_name: port for port in self.component_objects(Port, descend_into=False)}
        return create_stream_table_dataframe(ports, time_point=time_point)

    def _get_performance_contents(self, time_point: float = 0) -> dict[str, dict[str, Term]]:
        shown = {
            name: figure.expression
            for name, figure in self.figures(time_point).items()
            if value_or_none(figure.expression) is not None
        }
        return {
            "vars": {name: item for name, item in shown.items() if item.is_variable_type()},
            "exprs": {name: item for name, item in shown.items() if not item.is_variable_type()},
        }


def value_or_none(expression: Term) -> float | None:
    """The value, or None where it is undefined, as a sludge age is at washout."""
    try:
        number = float(pyo.value(expression, exception=False))
    except (ArithmeticError, ValueError, TypeError):
        return None
    return number if abs(number) < 1e30 else None


REACTOR_CONFIG = LiquorUnitData.CONFIG()
REACTOR_CONFIG.declare("reaction_package", ConfigValue(domain=is_reaction_parameter_block))
REACTOR_CONFIG.declare(
    "reaction_package_args", ConfigValue(default={}, description="Passed to each reaction block")
)
REACTOR_CONFIG.declare(
    "biomass",
    ConfigValue(domain=ListOf(str), description="The living components, if the package's names hide them"),
)
REACTOR_CONFIG.declare(
    "oxygen",
    ConfigValue(domain=str, description="The component that aeration supplies, if its name hides it"),
)
REACTOR_CONFIG.declare(
    "aeration",
    ConfigValue(domain=IsInstance(AerationData), description="An Aeration block, for air flows and blowers"),
)


class ReactorData(LiquorUnitData, DynamicUnit):
    """A tank in which the reaction package acts."""

    CONFIG = REACTOR_CONFIG()

    diffusers: Diffusers | None = None
    """Of an aerated reactor that has the option `aeration`."""

    def build(self) -> None:
        super().build()
        if self.config.reaction_package is None:
            raise ConfigurationError(f"{self.name} needs a reaction_package.")
        self.add_stream("inlet")
        self.biology = Biology(
            self.layout, self.config.reaction_package, self.config.biomass, self.config.oxygen
        )
        self.volume = pyo.Var(
            initialize=1000.0, bounds=(1e-12, None), units=units.m**3, doc="Liquid volume when full"
        )
        self.rate_factor = pyo.Var(
            initialize=1.0, bounds=(0, None), doc="Multiplies every rate; below 1 for a safety margin"
        )
        self.rate_factor.fix()

    @property
    def gases(self) -> Mapping[str, Gas]:
        """The components that this reactor's air strips. It has an `emission` of each."""
        if self.biology.is_foreign or self.component("kla") is None or not self.kla:
            return {}
        return dict(self.config.reaction_package.config.property_package.config.kinetics.gases)

    def add_aeration_inputs(self) -> None:
        if self.biology.oxygen is None:
            raise ConfigurationError(f"{self.name} is aerated, but its kinetics have no oxygen component.")
        if self.config.aeration is not None:
            self.diffusers = Diffusers(self.config.aeration, self)
            return
        self.oxygen_saturation = pyo.Var(initialize=STANDARD_SATURATION, bounds=(0, None), units=DENSITY)
        self.aeration_efficiency = pyo.Var(
            initialize=STANDARD_AERATION_EFFICIENCY,
            bounds=(1e-12, None),
            units=units.kg / units.J,
            doc="Oxygen transferred to oxygen-free water per unit of energy",
        )
        self.oxygen_saturation.fix()
        self.aeration_efficiency.fix()

    def plausible(self, t: float) -> list[plausibility.Bound]:
        """The bounds within which this reactor can work. A subclass adds those of its own."""
        inlet, biology = self.inlet_state[t], self.biology
        found = plausibility.temperature(inlet.temperature)
        if self.diffusers:
            found.append(self.diffusers.plausible())
        elif self.component("oxygen_saturation") is not None:
            found.append(plausibility.saturation(f"{self.key}.oxygen_saturation", self.oxygen_saturation))
        if biology.alkalinity:
            fed = self.layout.density(inlet, biology.alkalinity)
            ammonium = self.layout.density(inlet, biology.ammonium) if biology.ammonium else 0.0
            found.append(plausibility.alkalinity_fed(self.molarity(fed), ammonium))
        return found

    def bill(self, t: float) -> Bill:
        return Bill(tanks_of(self.key, self.volume, []), stirred=self.volume)

    def molarity(self, alkalinity: Term) -> Term:
        """The density term of alkalinity, in mol/m³."""
        return self.layout.per_density(str(self.biology.alkalinity), Units()) * alkalinity

    def add_outlet(
        self, name: str, flow: Callable[[float], Term], density: Callable[[float, str], Term]
    ) -> StateBlock:
        # A linear tie would let the presolve of `ipopt_v2` merge the content with the stream's variable, and
        # so give it that one's bounds. IPOPT pushes a start 10 g/m³ off a bound, which can end on washout.
        faint = 1e-30 / self.layout.density_units

        def tied(t: float, j: str) -> Term:
            term = density(t, j)
            return term * (1 + faint * term) if pyo.is_potentially_variable(term) else term

        return super().add_outlet(name, flow, tied)

    def supply(self, t: float, j: str) -> Term | None:
        """The mass flow of a component that enters other than by a port, as oxygen does with the air."""
        return None

    def _carried(self, t: float, j: str) -> list[Term]:
        """The mass flows of a component that the ports bring, or with a minus sign take."""
        found = []
        for name, states in self.streams.items():
            flow = states[t].flow_vol * self.layout.density(states[t], j)
            found.append(flow if is_inlet(name) else -flow)
        return found

    def transfers(self, t: float, j: str) -> list[Term]:
        supplied = self.supply(t, j)
        return self._carried(t, j) if supplied is None else [*self._carried(t, j), supplied]

    def outlet_concentrations(self, t: float) -> list[VarData]:
        outlets = (states for name, states in self.streams.items() if not is_inlet(name))
        return [variable for states in outlets for variable in self.layout.variables(states[t])]

    def build_reactions(self, states: StateBlock) -> ReactionBlockBase:
        arguments = {"has_equilibrium": False, **self.config.reaction_package_args}
        return self.config.reaction_package.build_reaction_block(
            states.index_set(), state_block=states, **arguments
        )
