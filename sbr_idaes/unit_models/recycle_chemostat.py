"""One activated-sludge stage: a chemostat, a separator, and the stream that returns the sludge."""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from idaes.core import declare_process_block_class
from idaes.core.util.exceptions import ConfigurationError
from idaes.core.util.misc import add_object_reference
from pyomo.common.config import ConfigValue
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import IndexedVar, VarData
from pyomo.environ import units
from pyomo.network import Arc, Port

from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.templates import Term
from sbr_idaes.properties.parameter_use import DEATH_RATE
from sbr_idaes.quantities import CONCENTRATION, MASS_FLOW, NUMBER, RATE, TIME, Units
from sbr_idaes.unit_models.chemostat import TANK_CONFIG, Chemostat
from sbr_idaes.unit_models.corners import clipped
from sbr_idaes.unit_models.costing.bill import Bill
from sbr_idaes.unit_models.initializer import ReactorInitializer
from sbr_idaes.unit_models.reactor import DENSITY, Figure, LiquorUnitData
from sbr_idaes.unit_models.scaler import ReactorScaler
from sbr_idaes.unit_models.sludge_separator import SludgeSeparator, check_fractions, declare_wasting

RecycleChemostat: Any

_Rule = Callable[[BlockData, float], Term]

_CONTROL_SPEED = 10
"""Wasting removes an offset in solids at this many times the dilution rate."""


@declare_process_block_class("RecycleChemostat")
class RecycleChemostatData(LiquorUnitData):
    """Ports `inlet`, `effluent` and `waste`; inner units `tank` and `separator`.

    Fix `volume`, `recycle_ratio`, and `waste_fraction`. In its place, fix `solids_setpoint` with
    `hold_solids`, or `srt` with `hold_srt`. Both ratios are to the inlet flow.
    """

    default_initializer = ReactorInitializer
    default_scaler = ReactorScaler

    CONFIG = TANK_CONFIG()
    declare_wasting(CONFIG)
    CONFIG.declare(
        "hold_solids", ConfigValue(default=False, domain=bool, description="Waste to hold a solids level")
    )
    CONFIG.declare("hold_srt", ConfigValue(default=False, domain=bool, description="Waste to a sludge age"))

    def build(self) -> None:
        super().build()
        config, time = self.config, self.flowsheet().time
        self.tank = Chemostat(
            has_recycle=True,
            **{key: config[key] for key in ("aerated", "oxygen_control", "parameters")},
            **self.packages(),
        )
        self.separator = SludgeSeparator(
            property_package=config.property_package,
            property_package_args=config.property_package_args,
            waste_from=config.waste_from,
            waste_liquor=config.waste_liquor,
        )
        self.layout = self.tank.layout
        self.mixed_liquor = Arc(source=self.tank.outlet, destination=self.separator.inlet)
        self.return_sludge = Arc(source=self.separator.underflow, destination=self.tank.recycle)
        pyo.TransformationFactory("network.expand_arcs").apply_to(self)
        for owner, name in (self.tank, "inlet"), (self.separator, "effluent"), (self.separator, "waste"):
            if owner.component(name) is not None:
                self.add_component(name, Port(extends=owner.component(name)))
                add_object_reference(self, f"{name}_state", owner.component(f"{name}_state"))
        inputs = [(self.tank, name) for name in ("volume", "kla", "oxygen_setpoint")]
        for owner, name in *inputs, (self.separator, "carryover"):
            if owner.component(name) is not None:
                add_object_reference(self, name, owner.component(name))

        self.recycle_ratio = pyo.Var(time, initialize=1, bounds=(1e-6, None))
        self.waste_fraction = pyo.Var(time, initialize=0.01, bounds=(0, 1))
        self.holdup_factor = pyo.Var(
            time, initialize=0.01, doc="Solids leaving / (inlet flow × solids in the tank)"
        )
        self.recycle_share = pyo.Constraint(
            time,
            rule=lambda b, t: b.separator.underflow_split[t] * (1 + b.recycle_ratio[t]) == b.recycle_ratio[t],
        )
        self.waste_share = pyo.Constraint(
            time,
            rule=lambda b, t: b.separator.waste_split[t] * (1 + b.recycle_ratio[t]) == b.waste_fraction[t],
        )
        self.holdup = pyo.Constraint(time, rule=type(self)._holdup)
        if config.hold_solids and config.hold_srt:
            raise ConfigurationError(f"{self.name}: give either hold_solids or hold_srt, and not both.")
        if config.hold_solids:
            self._add_solids_control()
        if config.hold_srt:
            self._add_age_control()
        self._add_performance()

    def _holdup(self, t: float) -> Term:
        """Written so that it is linear both in the waste fraction and in the hold-up factor."""
        waste, factor, recycle = self.waste_fraction[t], self.holdup_factor[t], self.recycle_ratio[t]
        if self.config.waste_from == "tank":
            return factor == waste + (1 - waste) * self.carryover
        return factor * (recycle + waste) == waste * (1 + recycle) + (1 - waste) * self.carryover * recycle

    def _add_solids_control(self) -> None:
        """Waste what is made, and correct any offset, as far as wasting from none to all the flow can."""
        time, tank, layout = self.flowsheet().time, self.tank, self.layout
        self.solids_setpoint = pyo.Var(time, initialize=3.0, bounds=(1e-12, None), units=DENSITY)

        def needed(b: BlockData, t: float) -> Term:
            inlet = tank.inlet_state[t]
            stay = tank.volume / (inlet.flow_vol + 1e-30 * units.m**3 / units.s)
            arising = {j: layout.density(inlet, j) + stay * tank.production[t, j] for j in layout.particulate}
            offset = tank.solids[t] - b.solids_setpoint[t]
            return (layout.solids(arising) + _CONTROL_SPEED * offset) / b.solids_setpoint[t]

        self._add_control(needed, lambda b, t: tank.solids[t] == b.solids_setpoint[t])

    def _add_age_control(self) -> None:
        self.srt = pyo.Var(self.flowsheet().time, initialize=15 * 86400.0, bounds=(1, None), units=units.s)
        self._add_control(
            lambda b, t: b.volume / (b.inlet_state[t].flow_vol + 1e-30 * units.m**3 / units.s) / b.srt[t],
            lambda b, t: b.holdup_factor[t] == b.holdup_needed[t],
        )

    def _add_control(self, needed: _Rule, held: _Rule) -> None:
        time = self.flowsheet().time
        self.holdup_needed = pyo.Expression(time, rule=needed)
        self.solids_control = pyo.Constraint(
            time, rule=lambda b, t: b.holdup_factor[t] == clipped(b.holdup_needed[t], b.carryover, 1, 1e-6)
        )
        # An optimiser swaps this in, so that it cannot hide in the controller's saturation.
        self.solids_held = pyo.Constraint(time, rule=held)
        self.solids_held.deactivate()

    def _add_performance(self) -> None:
        time, tank = self.flowsheet().time, self.tank
        self.sludge_age = pyo.Expression(time, rule=lambda b, t: tank.retention_time[t] / b.holdup_factor[t])
        self.sludge_production = pyo.Expression(
            time,
            rule=lambda b, t: b.holdup_factor[t] * tank.inlet_state[t].flow_vol * tank.solids[t],
            doc="Solids leaving in the waste and the effluent",
        )
        death_rate = getattr(self.config.reaction_package, "parameter", {}).get(DEATH_RATE)
        if death_rate is not None:
            per_time = self.config.property_package.config.kinetics.units.size(RATE) / units.s

            def viability(b: BlockData, t: float) -> Term:
                own = tank.overrides(t).get(id(death_rate), death_rate) / death_rate.get_units()
                return 1 / (1 + own * per_time * b.sludge_age[t])

            self.viability = pyo.Expression(time, rule=viability, doc="μ / (k_N + μ) at steady state")

    @property
    def key(self) -> str:
        """The stage's name in messages."""
        return (
            self.local_name
            if self.index() is None
            else f"{self.parent_component().local_name}.{self.index()}"
        )

    @property
    def setpoint(self) -> IndexedVar | None:
        """What wasting holds, if anything."""
        return self.component("srt" if self.config.hold_srt else "solids_setpoint")

    def inputs(self) -> list[VarData]:
        wasting = self.waste_fraction if self.setpoint is None else self.setpoint
        return [*self.tank.inputs(), self.carryover, *self.recycle_ratio.values(), *wasting.values()]

    def figures(self, t: float) -> dict[str, Figure]:
        found = self.tank.figures(t) | {
            "separator.recycle_ratio": Figure(self.recycle_ratio[t], NUMBER),
            "separator.carryover": Figure(self.carryover, NUMBER),
            "waste_fraction": Figure(self.waste_fraction[t], NUMBER),
            "holdup_factor": Figure(self.holdup_factor[t], NUMBER),
            "sludge_age": Figure(self.sludge_age[t], TIME),
            "sludge_production": Figure(self.sludge_production[t], MASS_FLOW),
        }
        if self.config.hold_solids:
            found["solids_setpoint"] = Figure(self.solids_setpoint[t], CONCENTRATION)
        if self.config.hold_srt:
            found["srt"] = Figure(self.srt[t], TIME)
        if self.component("viability") is not None:
            found["viability"] = Figure(self.viability[t], NUMBER)
        return found

    def bill(self, t: float) -> Bill:
        settling = self.separator.bill(t)
        named = [item._replace(name=f"{self.key}.separator") for item in settling.equipment]
        return Bill.of_all([self.tank.bill(t), settling._replace(equipment=named)])

    def check_design(self) -> None:
        """Refuse fixed values that describe no stage."""
        check_fractions(self.carryover, self.waste_fraction)
        for t, ratio in self.recycle_ratio.items():
            if ratio.fixed and not ratio.value > 0:
                raise InputError(f"{ratio.name}: it must be above zero.")
            if (held := self.setpoint) is not None and self.waste_fraction[t].fixed and held[t].fixed:
                raise InputError(
                    f"{self.name}: fix either {held.local_name} or waste_fraction, and not both."
                )

    def check_age_is_held(self, units: Units) -> None:
        t, size = self.flowsheet().time.first(), units.size(TIME)
        wanted, reached = self.srt[t].value / size, pyo.value(self.sludge_age[t]) / size
        if abs(reached / wanted - 1) > 1e-3:
            how = "with no wasting at all" if reached < wanted else "with the whole flow wasted"
            raise InputError(
                f"{self.key}.srt: {wanted:g} {units.time} cannot be held. The sludge age is {reached:.4g} "
                f"{how}. Change it, the volume or the carryover."
            )

    def check_solids_are_held(self, units: Units) -> None:
        t, size = self.flowsheet().time.first(), units.size(CONCENTRATION)
        wanted, reached = self.solids_setpoint[t].value / size, pyo.value(self.tank.solids[t]) / size
        if abs(reached / wanted - 1) > 1e-4:
            how = "with no wasting at all" if reached < wanted else "with the whole flow wasted"
            raise SolveError(
                f"{self.key}.solids: {wanted:g} {units.concentration} cannot be held. The stage "
                f"settles at {reached:.4g} {how}. Change the level, the volume or the carryover."
            )

    def solids_loss(self) -> float:
        """The hold-up factor, or an estimate of it where a controller sets it."""
        t = self.flowsheet().time.first()
        if not self.config.hold_solids:
            return float(self.holdup_factor[t].value)
        feed = sum(pyo.value(self.layout.density(self.inlet_state[t], j)) for j in self.layout.components)
        return float(min(1.0, max(1e-3, feed / self.solids_setpoint[t].value)))
