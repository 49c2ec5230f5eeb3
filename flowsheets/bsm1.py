"""The IWA benchmark plant BSM1 at steady state: five tanks, an internal recycle and a point settler.

The settler's share of escaping solids is taken from the benchmark's own answer, so this flowsheet
checks kinetics and balances, and not settling.
"""

from typing import Annotated, Literal

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.unit_models import Feed, Mixer, MixingType, MomentumMixingType, Separator
from pydantic import BaseModel, ConfigDict, Field
from pyomo.environ import units
from pyomo.network import Arc, Port

import sbr_idaes
from sbr_idaes import Result, studies

UNITS = sbr_idaes.Units(time="d")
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
TANKS = [(1000, 0), (1000, 0), (1333, 240), (1333, 240), (1333, 84)]
"""Volume in m³ and kLa per day."""

_M3_PER_DAY = units.m**3 / units.day


Positive = Annotated[float, Field(gt=0, lt=1e12)]


class Settings(BaseModel):
    """Flows are in m³/d."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    kinetics: Literal["asm1", "watertap:asm1"] = "asm1"
    flow: Positive = SEWAGE_FLOW
    internal_recycle: Positive = 55338
    return_sludge: Positive = 18446
    waste: Positive = 385
    escaping_solids: Annotated[float, Field(ge=0, lt=0.4)] = 0.00187106


def add_mixer(fs: FlowsheetBlock, inlets: list[str]) -> None:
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


def connect(fs: FlowsheetBlock, *links: tuple[Port, Port]) -> None:
    """Join each pair of ports, from source to destination."""
    fs.stream = Arc(range(len(links)), rule=lambda _, k: {"source": links[k][0], "destination": links[k][1]})
    pyo.TransformationFactory("network.expand_arcs").apply_to(fs)


def build(settings: Settings) -> pyo.ConcreteModel:
    if settings.waste >= settings.flow:
        raise sbr_idaes.InputError("waste: it must be less than flow.")
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=False)
    sbr_idaes.add_kinetics(fs, settings.kinetics)
    fs.feed = Feed(property_package=fs.properties)
    sbr_idaes.fix_feed(fs.feed, SEWAGE, settings.flow, units=UNITS)
    add_mixer(fs, ["sewage", "nitrate", "sludge"])
    fs.tank = sbr_idaes.Chemostat(
        range(1, len(TANKS) + 1), property_package=fs.properties, reaction_package=fs.reactions, aerated=True
    )
    fs.splitter = Separator(property_package=fs.properties, outlet_list=["back", "onward"])
    fs.settler = sbr_idaes.SludgeSeparator(property_package=fs.properties, waste_from="underflow")
    tanks = list(fs.tank.values())
    connect(
        fs,
        (fs.feed.outlet, fs.mixer.sewage),
        *zip(
            [unit.outlet for unit in (fs.mixer, *tanks)],
            [u.inlet for u in (*tanks, fs.splitter)],
            strict=True,
        ),
        (fs.splitter.back, fs.mixer.nitrate),
        (fs.splitter.onward, fs.settler.inlet),
        (fs.settler.underflow, fs.mixer.sludge),
    )
    for tank, (volume, kla) in zip(tanks, TANKS, strict=True):
        tank.volume.fix(volume)
        tank.kla.fix(kla / units.day)
    fs.splitter.back.flow_vol.fix(settings.internal_recycle * _M3_PER_DAY)
    fs.settler.underflow.flow_vol.fix(settings.return_sludge * _M3_PER_DAY)
    fs.settler.waste.flow_vol.fix(settings.waste * _M3_PER_DAY)
    settled, clarified = settings.flow + settings.return_sludge, settings.flow - settings.waste
    fs.settler.carryover.fix(settings.escaping_solids * settled / clarified)
    return m


def run(settings: Settings) -> Result:
    return studies.steady(build(settings), units=UNITS)


if __name__ == "__main__":
    print(run(Settings()).verdict)
