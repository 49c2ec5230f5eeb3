"""A stirred tank of constant volume, for steady and dynamic flowsheets."""

from typing import Any

import pyomo.environ as pyo
from idaes.core import declare_process_block_class
from idaes.core.util.exceptions import ConfigurationError
from pyomo.common.config import ConfigValue
from pyomo.core.expr import replace_expressions
from pyomo.dae import DerivativeVar
from pyomo.environ import units

from sbr_idaes.errors import InputError, unknown_name
from sbr_idaes.properties.biology import parameters_of
from sbr_idaes.properties.parameter_use import check_in_use
from sbr_idaes.quantities import CONCENTRATION, MASS_FLOW, RATE, TIME, VOLUME, measure_of
from sbr_idaes.unit_models import plausibility
from sbr_idaes.unit_models.initializer import ReactorInitializer
from sbr_idaes.unit_models.reactor import Figure, ReactorData
from sbr_idaes.unit_models.scaler import ReactorScaler
from sbr_idaes.unit_models.sludge_separator import SludgeSeparatorData

Chemostat: Any

_INLET_TRACE = 1e-9
"""The least concentration that a function of the inlet sees, in the package's units."""

TANK_CONFIG = ReactorData.CONFIG()
TANK_CONFIG.declare(
    "aerated", ConfigValue(default=False, domain=bool, description="Add kla and oxygen transfer")
)
TANK_CONFIG.declare(
    "parameters",
    ConfigValue(
        default={},
        domain=dict,
        description="Kinetic parameters of this tank alone: name to a value in the parameter's own units, "
        "or to a function of the inlet's state block",
    ),
)


@declare_process_block_class("Chemostat")
class ChemostatData(ReactorData):
    """Ports `inlet` and `outlet`, and `recycle` with `has_recycle`. Fix `volume`, and `kla` if aerated.

    With no flow it is a batch reactor. In a dynamic flowsheet, also fix `conc` at the first time,
    or call `fix_initial_conditions()` to start from the steady state.
    """

    default_initializer = ReactorInitializer
    default_scaler = ReactorScaler

    CONFIG = TANK_CONFIG()
    CONFIG.declare("has_recycle", ConfigValue(default=False, domain=bool, description="Add a second inlet"))

    def build(self) -> None:
        super().build()
        time, layout = self.flowsheet().time, self.layout
        feeds = [self.inlet_state, *([self.add_stream("recycle")] if self.config.has_recycle else [])]
        self.conc = pyo.Var(time, layout.components, initialize=0, units=layout.density_units)
        self.add_outlet(
            "outlet", lambda t: sum(feed[t].flow_vol for feed in feeds), lambda t, j: self.conc[t, j]
        )
        self.reaction = self.build_reactions(self.outlet_state)
        self._add_parameters()
        self._sources: dict[float, dict[str, Any]] = {}
        self.production = pyo.Expression(time, layout.components, rule=type(self)._production)
        if self.config.aerated:
            self._add_aeration()

        def rate_of_change(b: Any, t: float, j: str) -> Any:
            inflow = sum(feed[t].flow_vol * (layout.density(feed[t], j) - b.conc[t, j]) for feed in feeds)
            supply = b.oxygen_demand[t] if b.config.aerated and j == b.biology.oxygen else 0
            return (inflow + supply) / b.volume + b.production[t, j]

        self.rate_of_change = pyo.Expression(time, layout.components, rule=rate_of_change)
        self._add_balance()
        self.retention_time = pyo.Expression(time, rule=lambda b, t: b.volume / b.inlet_state[t].flow_vol)
        self.solids = pyo.Expression(time, rule=lambda b, t: layout.solids_in(b.outlet_state[t]))
        self.growth_rate = pyo.Expression(
            time, list(self.biology.populations), rule=lambda b, t, j: b.production[t, j] / b.conc[t, j]
        )

    def _add_balance(self) -> None:
        time, layout = self.flowsheet().time, self.layout
        if self.config.dynamic:
            if not _is_time(self.flowsheet().time_units):
                raise ConfigurationError(
                    f"{self.name}: the flowsheet's time_units are {self.flowsheet().time_units}, and a "
                    "dynamic flowsheet needs a unit of time, such as units.hour."
                )
            # The flowsheet may count its time in hours or days, while rates are per second.
            per_time = layout.density_units / self.flowsheet().time_units
            self.material_accumulation = DerivativeVar(self.conc, wrt=time, initialize=0, units=per_time)

        def balance(b: Any, t: float, j: str) -> Any:
            if not b.config.dynamic:
                return b.rate_of_change[t, j] == 0
            per_second = layout.density_units / units.s
            return b.rate_of_change[t, j] == units.convert(b.material_accumulation[t, j], per_second)

        self.material_balance = pyo.Constraint(time, layout.components, rule=balance)

    def fix_initial_conditions(self, state: str = "steady-state") -> None:
        """Start from the steady state. IDAES's own method reaches only the blocks inside a unit."""
        super().fix_initial_conditions(state)
        if self.config.dynamic:
            self.material_accumulation[self.flowsheet().time.first(), :].fix(0)

    def unfix_initial_conditions(self) -> None:
        if self.config.dynamic:
            self.material_accumulation[self.flowsheet().time.first(), :].unfix()

    def _add_parameters(self) -> None:
        shared = parameters_of(self.config.reaction_package)
        self.parameter: dict[str, Any] = {}
        """This tank's own values of kinetic parameters, as fixed variables."""
        for name, given in self.config.parameters.items():
            if name not in shared:
                raise unknown_name(f"{self.name}.parameters", "parameter", name, shared)
            check_in_use(self.config.reaction_package, name, f"{self.key}.parameters.{name}")
            if not callable(given):
                self.parameter[name] = pyo.Var(initialize=given, units=shared[name].get_units())
                self.add_component(f"parameter_{name}", self.parameter[name])
                self.parameter[name].fix()

    def overrides(self, t: float) -> dict[int, Any]:
        """What stands in for each overridden parameter, by the id of the package's variable."""
        shared = parameters_of(self.config.reaction_package)
        return {
            id(shared[name]): self._of_inlet(given, t) if callable(given) else self.parameter[name]
            for name, given in self.config.parameters.items()
        }

    def _of_inlet(self, function: Any, t: float) -> Any:
        """A rate law may divide by the result, and a later stage's inlet starts as clean water."""
        inlet = self.inlet_state[t]
        never_zero = {
            id(conc): (conc**2 + (_INLET_TRACE * conc.get_units()) ** 2) ** 0.5
            for conc in self.layout.variables(inlet)
        }
        return replace_expressions(function(inlet), never_zero)

    def _production(self, t: float, j: str) -> Any:
        if t not in self._sources:
            self._sources[t] = self.biology.production(self.reaction[t], self.overrides(t))
        return self.rate_factor * self._sources[t].get(j, 0 * self.layout.density_units / units.s)

    def _add_aeration(self) -> None:
        time = self.flowsheet().time
        self.add_aeration_inputs()
        self.kla = pyo.Var(time, initialize=10 / 3600, bounds=(0, None), units=1 / units.s)
        self.oxygen_demand = pyo.Expression(
            time, rule=lambda b, t: b.volume * b.kla[t] * (b.oxygen_saturation - b.conc[t, b.biology.oxygen])
        )
        self.aeration_power = pyo.Expression(
            time, rule=lambda b, t: b.volume * b.kla[t] * b.oxygen_saturation / b.aeration_efficiency
        )

    def inputs(self) -> list[Any]:
        air = (
            [*self.kla.values(), self.oxygen_saturation, self.aeration_efficiency]
            if self.config.aerated
            else []
        )
        return [self.volume, self.rate_factor, *self.parameter.values(), *air]

    def figures(self, t: float) -> dict[str, Figure]:
        found = {
            "volume": Figure(self.volume, VOLUME),
            "retention_time": Figure(self.retention_time[t], TIME),
            "solids": Figure(self.solids[t], CONCENTRATION),
        }
        found |= {f"growth_rate.{j}": Figure(self.growth_rate[t, j], RATE) for j in self.biology.populations}
        if self.config.aerated:
            found["kla"] = Figure(self.kla[t], RATE)
            found["oxygen_saturation"] = Figure(self.oxygen_saturation, CONCENTRATION)
            found["oxygen_demand"] = Figure(self.oxygen_demand[t], MASS_FLOW)
            found["aeration_power"] = Figure(self.aeration_power[t], "kW")
        return found

    @property
    def loop(self) -> Any:
        """The RecycleChemostat that this tank belongs to, or None."""
        return self.parent_block() if hasattr(type(self.parent_block()), "_holdup") else None

    @property
    def key(self) -> str:
        return str(self.local_name if self.loop is None else self.loop.key)

    def plausible(self, t: float) -> list[plausibility.Bound]:
        found, loop = super().plausible(t), self.loop
        if self.config.aerated:
            found.append(plausibility.aeration(f"{self.key}.kla", self.kla[t], self.volume))
        if self.biology.alkalinity:
            left = self.molarity(self.conc[t, self.biology.alkalinity])
            found.append(plausibility.alkalinity_left(self.key, left))
        # Sludge that comes back around a larger loop has been through a settler too.
        separators = [loop.separator] if loop else _separators_beside(self)
        settling = [unit for unit in separators if unit.carryover.value < plausibility.SETTLES_BELOW]
        found.append(plausibility.mixed_liquor(self.key, self.solids[t], bool(settling)))
        return found + [
            plausibility.underflow(
                self.key if loop else unit.local_name, unit.layout.solids_in(unit.underflow_state[t])
            )
            for unit in settling
        ]

    def solids_loss(self) -> float:
        """Solids leaving / solids in the tank, per volume fed."""
        return 1.0 if self.loop is None else float(self.loop.solids_loss())

    def solids_exit(self) -> str:
        """The key that lets solids out."""
        return f"{self.loop.key}.waste_fraction"

    def check_design(self) -> None:
        """Refuse fixed values that describe no tank."""
        if self.volume.fixed and not self.volume.value > 0:
            raise InputError(f"{self.volume.name}: it must be above zero.")
        if self.loop is not None:
            self.loop.check_design()


def _is_time(given: Any) -> bool:
    try:
        return measure_of(given)[1] == TIME
    except ValueError:
        return False


def _separators_beside(tank: Any) -> list[Any]:
    siblings = tank.parent_block().component_data_objects(pyo.Block, active=True, descend_into=False)
    return [unit for unit in siblings if isinstance(unit, SludgeSeparatorData)]
