"""What the Python flowsheets share."""

from typing import Any

import pyomo.environ as pyo
from idaes.models.unit_models import Mixer, MixingType, MomentumMixingType
from pyomo.network import Arc

SEWAGE_FLOW = 18446.0
SEWAGE = {
    "S_I": 30.0,
    "S_S": 69.5,
    "X_I": 51.2,
    "X_S": 202.32,
    "X_BH": 28.17,
    "S_NH": 31.56,
    "S_ND": 6.95,
    "X_ND": 10.59,
    "S_ALK": 7.0,
}
"""The mean dry-weather influent of the IWA benchmark plant BSM1, in g/m³. Its flow is in m³/d."""


def add_mixer(fs: Any, inlets: list[str]) -> None:
    """A mixer at the temperature and pressure of `fs.feed`, which a recycle would leave undetermined."""
    fs.mixer = Mixer(
        property_package=fs.properties,
        inlet_list=inlets,
        energy_mixing_type=MixingType.none,
        momentum_mixing_type=MomentumMixingType.none,
    )
    mixed, feed = fs.mixer.mixed_state[0], fs.feed.properties[0]
    fs.mixer.isothermal = pyo.Constraint(expr=mixed.temperature == feed.temperature)
    fs.mixer.isobaric = pyo.Constraint(expr=mixed.pressure == feed.pressure)


def connect(fs: Any, *links: tuple[Any, Any]) -> None:
    """Join each pair of ports, from source to destination."""
    fs.stream = Arc(range(len(links)), rule=lambda _, k: {"source": links[k][0], "destination": links[k][1]})
    pyo.TransformationFactory("network.expand_arcs").apply_to(fs)
