"""Diffusers and blowers: from a clean-water kLa to the field's transfer, the air and the power."""

from typing import Any, NamedTuple

import pyomo.environ as pyo
from idaes.core import ProcessBlockData, declare_process_block_class
from pyomo.common.config import ConfigValue, In
from pyomo.core.base.block import BlockData
from pyomo.environ import units

from sbr_idaes.dynamics import plausibility
from sbr_idaes.dynamics.protocol import Figure
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Term
from sbr_idaes.quantities import FLOW, MASS_FLOW, NUMBER, ZERO_CELSIUS, Unit, Units
from sbr_idaes.unit_models.corners import larger

Aeration: Any

FIGURES: dict[str, Unit] = {
    "sotr": MASS_FLOW,
    "air_flow": FLOW,
    "peak_air_flow": FLOW,
    "peak_blower_power": "kW",
}
"""What an aerated unit gains, beside `field_kla`. A network sums each."""

USUAL_TANK_DEPTH = 4.5
_DENSITY = units.kg / units.m**3
_STANDARD_SATURATION = 9.09e-3 * _DENSITY
_OXYGEN_IN_AIR = 0.2776533841 * _DENSITY
"""At 20 °C and sea level."""
_STANDARD_KELVIN = ZERO_CELSIUS + 20
_SEA_LEVEL = 101325 * units.Pa
_WATER_WEIGHT = 9810 * units.Pa / units.m
_ADIABATIC = 0.283
_DEPTH_FACTORS = {"fine": (1.0, 0.03858), "coarse": (0.99, 0.0291)}
"""By diffuser, the saturation over that at the surface: its intercept, and its rise per metre."""


class Setting(NamedTuple):
    """`default`, `low` and `high` are in `unit`."""

    default: float
    low: float
    high: float
    unit: Unit
    doc: str


SETTINGS = {
    "depth": Setting(4.25, 0.01, 30, "m", "Water above the diffusers in a full tank"),
    "clearance": Setting(0.25, 0, 10, "m", "Height of the diffusers above the floor"),
    "alpha": Setting(0.6, 0.01, 2, NUMBER, "kLa in mixed liquor / in clean water"),
    "beta": Setting(0.95, 0.1, 1.1, NUMBER, "Saturation in mixed liquor / in clean water"),
    "fouling": Setting(1.0, 0.01, 1, NUMBER, "kLa of used diffusers / of new ones"),
    "theta": Setting(1.024, 1, 1.1, NUMBER, "Temperature coefficient of kLa"),
    "sote": Setting(0.3, 0.001, 1, NUMBER, "Standard oxygen transfer efficiency in a full tank"),
    "sote_per_metre": Setting(0.06, 0.001, 0.2, NUMBER, "Standard oxygen transfer efficiency per metre"),
    "altitude": Setting(0.0, -500, 6000, "m", "Height above sea level"),
    "air_temperature": Setting(20.0, -60, 60, NUMBER, "Air at the blowers' intake, in °C"),
    "blower_efficiency": Setting(0.7, 0.05, 1, NUMBER, "Adiabatic power / power drawn"),
    "inlet_loss": Setting(1.0, 0, 20, "kPa", "Pressure lost before the blowers"),
    "outlet_loss": Setting(7.0, 0, 100, "kPa", "Pressure lost in the pipes and the diffusers"),
}


def clean_water_saturation(temperature: Term) -> Term:
    """Of fresh water under one atmosphere of air, from 0 to 40 °C (Benson and Krause, 1984)."""
    x = units.K / temperature
    exponent = -139.34411 + x * (1.575701e5 + x * (-6.642308e7 + x * (1.2438e10 - 8.621949e11 * x)))
    return 1e-3 * _DENSITY * pyo.exp(exponent)


@declare_process_block_class("Aeration")
class AerationData(ProcessBlockData):
    """The settings that a plant's aerated units share, as fixed variables. Give it to each as `aeration`.

    Their `kla` is then the diffusers' in clean water at 20 °C. Lengths are in m and losses in Pa.
    """

    CONFIG = ProcessBlockData.CONFIG()
    CONFIG.declare(
        "diffuser", ConfigValue(default="fine", domain=In(_DEPTH_FACTORS), description="Its pores")
    )
    CONFIG.declare(
        "has_depth",
        ConfigValue(default=False, domain=bool, description="Add depth, in place of each tank's own"),
    )
    CONFIG.declare(
        "per_metre",
        ConfigValue(default=False, domain=bool, description="Add sote_per_metre, in place of sote"),
    )

    def build(self) -> None:
        super().build()
        unused = {"sote" if self.config.per_metre else "sote_per_metre"}
        unused |= set() if self.config.has_depth else {"depth"}
        for name, setting in SETTINGS.items():
            if name not in unused:
                size = Units().size(setting.unit)
                variable = pyo.Var(
                    initialize=setting.default * size,
                    bounds=(setting.low * size, setting.high * size),
                    units={"m": units.m, "kPa": units.Pa}.get(str(setting.unit), units.dimensionless),
                    doc=setting.doc,
                )
                self.add_component(name, variable)
                variable.fix()
        self.pressure = pyo.Expression(
            expr=_SEA_LEVEL * (1 - 2.25577e-5 * self.altitude / units.m) ** 5.25588,
            doc="Of the standard atmosphere at the site",
        )

    def figures(self) -> dict[str, Figure]:
        """The settings, by name."""
        found = {name: Figure(self.component(name), setting.unit) for name, setting in SETTINGS.items()}
        return {name: figure for name, figure in found.items() if figure.expression is not None}

    def check(self) -> None:
        """Refuse present values that describe no aeration."""
        for name, (variable, unit) in self.figures().items():
            setting, number = SETTINGS[name], variable.value / Units().size(unit)
            slack = 1e-6 * (setting.high - setting.low)
            if not setting.low - slack <= number <= setting.high + slack:
                span = f"from {setting.low:g} to {setting.high:g} {Units().label(unit)}".rstrip()
                raise InputError(f"{self.local_name}.{name}: it must be {span}, not {number:g}.")


class Diffusers:
    """The shared settings as they act in one tank. `level` is its liquid volume over `volume`."""

    def __init__(self, settings: AerationData, tank: BlockData) -> None:
        self.settings, self.tank = settings, tank

    @property
    def depth(self) -> Term:
        """Of the water above the diffusers, when the tank is full."""
        if self.settings.config.has_depth:
            return self.settings.depth
        own = self.tank.component("depth")
        return (USUAL_TANK_DEPTH * units.m if own is None else own) - self.settings.clearance

    @property
    def sote(self) -> Term:
        given = self.settings
        return given.sote_per_metre * self.depth / units.m if given.config.per_metre else given.sote

    def _submergence(self, level: Term | None) -> Term:
        if level is None:
            return self.depth
        clearance = self.settings.clearance
        return larger(level * (self.depth + clearance) - clearance, 0 * units.m, 1e-4 * units.m)

    def _depth_factor(self, level: Term | None = None) -> Term:
        intercept, rise = _DEPTH_FACTORS[self.settings.config.diffuser]
        return intercept + rise * self._submergence(level) / units.m

    def field_factor(self, temperature: Term) -> Term:
        """The kLa in the mixed liquor, over that in clean water at 20 °C."""
        given = self.settings
        return given.alpha * given.fouling * given.theta ** (temperature / units.K - _STANDARD_KELVIN)

    def saturation(self, temperature: Term, level: Term | None = None) -> Term:
        at_surface = (
            self.settings.beta * self.settings.pressure / _SEA_LEVEL * clean_water_saturation(temperature)
        )
        return at_surface * self._depth_factor(level)

    def sotr(self, kla: Term) -> Term:
        """What one full tank would take up of oxygen in clean, oxygen-free water at 20 °C and sea level."""
        return kla * self.tank.volume * self._depth_factor() * _STANDARD_SATURATION

    def air_flow(self, kla: Term) -> Term:
        """For one tank, at the site's pressure and air temperature.

        It is the same at any level, since the share of oxygen transferred falls about as the volume does.
        """
        given = self.settings
        expansion = (given.air_temperature + ZERO_CELSIUS) / _STANDARD_KELVIN * _SEA_LEVEL / given.pressure
        return self.sotr(kla) / (self.sote * _OXYGEN_IN_AIR) * expansion

    def compression(self, level: Term | None = None) -> Term:
        """The adiabatic work on the air, over its pressure × volume."""
        given = self.settings
        delivered = given.pressure + _WATER_WEIGHT * self._submergence(level) + given.outlet_loss
        return ((delivered / (given.pressure - given.inlet_loss)) ** _ADIABATIC - 1) / _ADIABATIC

    def power(self, compressed: Term) -> Term:
        """Of the blowers for one tank, from kLa × `compression`."""
        return self.settings.pressure * self.air_flow(compressed) / self.settings.blower_efficiency

    def check(self) -> None:
        self.settings.check()
        place, depth = self.settings.local_name, pyo.value(self.depth)
        if not depth > 0:
            raise InputError(f"{place}.clearance: it leaves no water above the diffusers of {self.tank.key}.")
        if pyo.value(self.sote) > 1:
            raise InputError(
                f"{place}.sote_per_metre: over {depth:g} m it transfers more than all the oxygen."
            )

    def plausible(self) -> plausibility.Bound:
        return plausibility.transfer_efficiency(self.settings.local_name, self.sote * units.m / self.depth)
