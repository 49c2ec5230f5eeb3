"""A stirred tank of constant volume, for steady and dynamic flowsheets."""

from collections.abc import Callable, Sequence
from typing import Any

import pyomo.environ as pyo
from idaes.core import StateBlockData, declare_process_block_class
from idaes.core.util.exceptions import ConfigurationError
from pyomo.common.config import ConfigValue
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.var import VarData
from pyomo.core.expr import replace_expressions
from pyomo.environ import units

from sbr_idaes.dynamics import plausibility
from sbr_idaes.errors import InputError, unknown_name
from sbr_idaes.numerics.templates import Term
from sbr_idaes.properties.biology import parameters_of
from sbr_idaes.properties.parameter_use import check_in_use
from sbr_idaes.quantities import CONCENTRATION, MASS_FLOW, RATE, Units
from sbr_idaes.unit_models import aeration
from sbr_idaes.unit_models.clarifier import ClarifierData
from sbr_idaes.unit_models.continuous import ContinuousReactorData
from sbr_idaes.unit_models.costing.bill import Bill, Equipment, needs_stirring, tanks_of
from sbr_idaes.unit_models.oxygen_control import throttled
from sbr_idaes.unit_models.reactor import DENSITY, Figure, ReactorData
from sbr_idaes.unit_models.sludge_control import SludgeControl
from sbr_idaes.unit_models.sludge_separator import SludgeSeparatorData
from sbr_idaes.unit_models.stripping import stripped

Chemostat: Any

_INLET_TRACE = 1e-9
"""The least concentration that a function of the inlet sees, in the package's units."""

TANK_CONFIG = ReactorData.CONFIG()
TANK_CONFIG.declare(
    "aerated", ConfigValue(default=False, domain=bool, description="Add kla and oxygen transfer")
)
TANK_CONFIG.declare(
    "oxygen_control",
    ConfigValue(default=False, domain=bool, description="With aerated: throttle the air to oxygen_setpoint"),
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
class ChemostatData(ContinuousReactorData):
    """Ports `inlet` and `outlet`, and `recycle` with `has_recycle`. Fix `volume`, and `kla` if aerated.

    With no flow it is a batch reactor. In a dynamic flowsheet, also fix `conc` at the first time,
    or call `fix_initial_conditions()` to start from the steady state.
    """

    CONFIG = TANK_CONFIG()
    CONFIG.declare("has_recycle", ConfigValue(default=False, domain=bool, description="Add a second inlet"))

    sludge_control: SludgeControl | None = None
    """A network's first tank answers to the studies for the wasting of the whole."""
    network_means: Sequence[ExpressionData] = ()

    def build(self) -> None:
        super().build()
        feeds = [self.inlet_state, *([self.add_stream("recycle")] if self.config.has_recycle else [])]
        self.add_outlet(
            "outlet", lambda t: sum(feed[t].flow_vol for feed in feeds), lambda t, j: self.conc[t, j]
        )
        self._add_parameters()
        self._add_reactions(self.outlet_state)
        if self.config.aerated:
            self._add_aeration()
        elif self.config.oxygen_control:
            raise ConfigurationError(f"{self.name}: oxygen_control needs aerated too.")
        self.add_balances(self.outlet_state)

    def supply(self, t: float, j: str) -> Term | None:
        if j in self.gases:
            return -self.emission[t, j]
        return self.oxygen_demand[t] if self.config.aerated and j == self.biology.oxygen else None

    def _add_parameters(self) -> None:
        shared = parameters_of(self.config.reaction_package)
        self.parameter: dict[str, VarData] = {}
        """This tank's own values of kinetic parameters, as fixed variables."""
        for name, given in self.config.parameters.items():
            if name not in shared:
                raise unknown_name(f"{self.name}.parameters", "parameter", name, shared)
            check_in_use(self.config.reaction_package, name, f"{self.key}.parameters.{name}")
            if not callable(given):
                self.parameter[name] = pyo.Var(initialize=given, units=shared[name].get_units())
                self.add_component(f"parameter_{name}", self.parameter[name])
                self.parameter[name].fix()

    def overrides(self, t: float) -> dict[int, Term]:
        """What stands in for each overridden parameter, by the id of the package's variable."""
        shared = parameters_of(self.config.reaction_package)
        return {
            id(shared[name]): self._of_inlet(given, t) if callable(given) else self.parameter[name]
            for name, given in self.config.parameters.items()
        }

    def _of_inlet(self, function: Callable[[StateBlockData], Term], t: float) -> Term:
        """A rate law may divide by the result, and a later stage's inlet starts as clean water."""
        inlet = self.inlet_state[t]
        never_zero = {
            id(conc): (conc**2 + (_INLET_TRACE * conc.get_units()) ** 2) ** 0.5
            for conc in self.layout.variables(inlet)
        }
        return replace_expressions(function(inlet), never_zero)

    def _add_aeration(self) -> None:
        time = self.flowsheet().time
        self.add_aeration_inputs()
        self.kla = pyo.Var(time, initialize=10 / 3600, bounds=(0, None), units=1 / units.s)
        if self.config.oxygen_control:
            self.oxygen_setpoint = pyo.Var(time, initialize=0.002, bounds=(0, None), units=DENSITY)
        if diffusers := self.diffusers:
            self.oxygen_saturation = pyo.Expression(
                time, rule=lambda b, t: diffusers.saturation(b.inlet_state[t].temperature)
            )
            self.field_factor = pyo.Expression(
                time, rule=lambda b, t: diffusers.field_factor(b.inlet_state[t].temperature)
            )
        self.applied_kla = pyo.Expression(time, rule=type(self)._applied_kla)
        if diffusers:
            self._add_blowers(diffusers)
        self.oxygen_demand = pyo.Expression(
            time,
            rule=lambda b, t: b.volume * b.acting_kla(t) * (b._saturation(t) - b.conc[t, b.biology.oxygen]),
        )
        if not diffusers:
            self.aeration_power = pyo.Expression(
                time,
                rule=lambda b, t: b.volume * b.applied_kla[t] * b.oxygen_saturation / b.aeration_efficiency,
            )
        if gases := self.gases:
            self.emission = pyo.Expression(
                time,
                list(gases),
                rule=lambda b, t, j: b.volume * stripped(gases[j], b.acting_kla(t), b.conc[t, j]),
            )

    def _add_blowers(self, diffusers: aeration.Diffusers) -> None:
        """The peaks are those of the stated `kla`, which a controller may reach."""
        rules: dict[str, Callable[[float], Term]] = {
            "field_kla": lambda t: self.field_factor[t] * self.kla[t],
            "applied_field_kla": lambda t: self.field_factor[t] * self.applied_kla[t],
            "sotr": lambda t: diffusers.sotr(self.kla[t]),
            "air_flow": lambda t: diffusers.air_flow(self.applied_kla[t]),
            "peak_air_flow": lambda t: diffusers.air_flow(self.kla[t]),
            "aeration_power": lambda t: diffusers.power(self.applied_kla[t] * diffusers.compression()),
            "peak_blower_power": lambda t: diffusers.power(self.kla[t] * diffusers.compression()),
        }
        time = self.flowsheet().time
        for name, rule in rules.items():
            self.add_component(name, pyo.Expression(time, rule=lambda _, t, rule=rule: rule(t)))

    def acting_kla(self, t: float) -> Term:
        """The kLa in the balances."""
        return self.applied_field_kla[t] if self.diffusers else self.applied_kla[t]

    def _saturation(self, t: float) -> Term:
        return self.oxygen_saturation[t] if self.diffusers else self.oxygen_saturation

    def _applied_kla(self, t: float) -> Term:
        if not self.config.oxygen_control:
            return self.kla[t]
        oxygen = str(self.biology.oxygen)
        change = sum(self._carried(t, oxygen)) / self.volume + self.production[t, oxygen]
        change = change / self.field_factor[t] if self.diffusers else change
        return throttled(
            self.kla[t], self._saturation(t), self.oxygen_setpoint[t], self.conc[t, oxygen], change
        )

    def inputs(self) -> list[VarData]:
        air = list(self.kla.values()) if self.config.aerated else []
        air += [self.oxygen_saturation, self.aeration_efficiency] if air and not self.diffusers else []
        level = self.oxygen_setpoint.values() if self.config.oxygen_control else ()
        return [*super().inputs(), *self.parameter.values(), *air, *level]

    def figures(self, t: float) -> dict[str, Figure]:
        found = super().figures(t)
        if self.config.aerated:
            found["kla"] = Figure(self.kla[t], RATE)
            found["oxygen_saturation"] = Figure(self._saturation(t), CONCENTRATION)
            found["oxygen_demand"] = Figure(self.oxygen_demand[t], MASS_FLOW)
            found["aeration_power"] = Figure(self.aeration_power[t], "kW")
            found |= {f"emission.{j}": Figure(self.emission[t, j], MASS_FLOW) for j in self.gases}
        if self.diffusers:
            given = {"field_kla": RATE, **aeration.FIGURES}
            found |= {name: Figure(self.component(name)[t], unit) for name, unit in given.items()}
        if self.config.oxygen_control:
            found["oxygen_setpoint"] = Figure(self.oxygen_setpoint[t], CONCENTRATION)
            found["applied_kla"] = Figure(self.applied_kla[t], RATE)
        return found

    def bill(self, t: float) -> Bill:
        if not self.config.aerated:
            return super().bill(t)
        if self.diffusers:
            peak = self.peak_blower_power[t]
        else:
            peak = self.volume * self.kla[t] * self.oxygen_saturation / self.aeration_efficiency
        built = [*tanks_of(self.key, self.volume, [self.kla[t]]), Equipment("blowers", "blowers", peak)]
        return Bill(built, self.aeration_power[t], self.volume * needs_stirring(self.applied_kla[t]))

    @property
    def loop(self) -> Any:
        """The RecycleChemostat that this tank belongs to, or None."""
        return self.parent_block() if hasattr(type(self.parent_block()), "_holdup") else None

    @property
    def owner(self) -> Any:
        return self if self.loop is None else self.loop

    @property
    def key(self) -> str:
        return super().key if self.loop is None else str(self.loop.key)

    def settlers(self) -> list[BlockData]:
        # Sludge that comes back around a larger loop has been through a settler too.
        home = self.parent_block()
        siblings = home.component_data_objects(pyo.Block, active=True, descend_into=False)
        if hasattr(home, "label") and hasattr(network := home.parent_block(), "parts"):
            siblings = network.parts.values()
        return [
            unit
            for unit in siblings
            if isinstance(unit, ClarifierData)
            or (isinstance(unit, SludgeSeparatorData) and unit.carryover.value < plausibility.SETTLES_BELOW)
        ]

    def plausible(self, t: float) -> list[plausibility.Bound]:
        found = super().plausible(t)
        if self.config.aerated:
            found.append(plausibility.aeration(f"{self.key}.kla", self.kla[t], self.volume))
        for unit in (unit for unit in self.settlers() if isinstance(unit, SludgeSeparatorData)):
            returned = unit.layout.solids_in(unit.underflow_state[t])
            name = str(getattr(unit.parent_block(), "label", unit.local_name))
            found.append(plausibility.underflow(name if self.loop is None else self.key, returned))
        return found + (self.sludge_control.plausible() if self.sludge_control else [])

    def averaged(self, t: float) -> list[ExpressionData]:
        """A waste that varies carries other solids than its mean flow would at the mean content."""
        found = [*super().averaged(t), *(self.emission[t, j] for j in self.gases), *self.network_means]
        found += [self.applied_field_kla[t]] if self.diffusers else []
        if (loop := self.loop) is not None:
            found += [loop.sludge_production[t], *([loop.sludge_age[t]] if loop.config.hold_srt else [])]
        return found

    def optimising_equations(self) -> list[tuple[ConstraintData, ConstraintData]]:
        if self.sludge_control:
            return self.sludge_control.optimising_equations()
        holds = self.loop is not None and self.loop.setpoint is not None
        return [(self.loop.solids_control, self.loop.solids_held)] if holds else []

    def check_solution(self, units: Units, is_washed_out: bool) -> None:
        if self.sludge_control and not is_washed_out:
            self.sludge_control.check_held(units)
        if self.loop is not None and self.loop.config.hold_solids and not is_washed_out:
            self.loop.check_solids_are_held(units)
        if self.loop is not None and self.loop.config.hold_srt:
            self.loop.check_age_is_held(units)

    def solids_loss(self) -> float:
        """Solids leaving / solids in the tank, per volume fed."""
        return 1.0 if self.loop is None else float(self.loop.solids_loss())

    def solids_exit(self) -> str:
        """The key that lets solids out."""
        return f"{self.loop.key}.waste_fraction"

    def check_design(self, is_passing: bool = False) -> None:
        """Refuse fixed values that describe no tank."""
        if self.volume.fixed and not self.volume.value > 0:
            raise InputError(f"{self.volume.name}: it must be above zero.")
        if self.diffusers:
            self.diffusers.check()
        for t, level in self.oxygen_setpoint.items() if self.config.oxygen_control else ():
            if level.value >= pyo.value(self._saturation(t)):
                raise InputError(f"{self.key}.oxygen_setpoint: it must be below oxygen_saturation.")
        if self.loop is not None:
            self.loop.check_design()
