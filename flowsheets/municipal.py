"""A municipal SBR plant with sludge thickening and dewatering, at least annual cost (needs WaterTAP).

Sewage and the liquors of WaterTAP's thickener and dewatering unit are mixed, and shared between
several SBR tanks. Volume, sludge age, schedule and aeration are chosen in one NLP.
"""

from typing import Annotated, Literal

import pandas as pd
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.unit_models import Feed, Mixer, MixingType, MomentumMixingType, Product
from pydantic import BaseModel, ConfigDict, Field
from pyomo.environ import units
from pyomo.network import Arc, Port

import sbr_idaes
from sbr_idaes import CyclePhase, Result, studies

UNITS = sbr_idaes.Units()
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
PHASES = [
    CyclePhase("fill", fill=1),
    CyclePhase("aerate", aerated=True),
    CyclePhase("waste", waste=1),
    CyclePhase("settle", react=False),
    CyclePhase("draw", draw=1, react=False),
]
FIRST_HOURS = {"fill": 1.5, "aerate": 3.0, "waste": 0.0, "settle": 1.0, "draw": 0.5}
_HOURS_PER_YEAR = 8766
_G_PER_M3 = 1e-3 * units.kg / units.m**3


Positive = Annotated[float, Field(gt=0, lt=1e12)]


class Settings(BaseModel):
    """Prices are examples, in any one currency."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    kinetics: Literal["asm1", "watertap:asm1"] = "asm1"
    flow: Positive = SEWAGE_FLOW
    """m³/d"""
    tanks: Annotated[int, Field(ge=2, le=24)] = 4
    tank_price: Positive = 400
    """Per m³ built."""
    capital_charge: Positive = 0.08
    """The share of the building cost that is paid each year."""
    electricity_price: Positive = 0.15
    """Per kWh."""
    ammonium_limit: Positive = 1
    nitrogen_limit: Positive = 15
    """Total nitrogen, in g/m³."""
    blanket_clearance: Positive = 0.5
    """m of clear water during the draw."""
    depth: Positive = 5
    svi: Positive = 120
    """mL/g"""
    margin: Annotated[float, Field(ge=0, lt=1)] = 0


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
    """The plant at a first design, with no degrees of freedom."""
    try:
        from watertap.unit_models.dewatering import DewateringUnit
        from watertap.unit_models.thickener import Thickener
    except ImportError as error:
        raise sbr_idaes.InputError(
            f"The municipal plant needs WaterTAP, which could not be imported ({error}). "
            'Install it with: pip install "watertap>=1.5"'
        ) from None
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=False)
    sbr_idaes.add_kinetics(fs, settings.kinetics)
    package = {"property_package": fs.properties}
    fs.feed = Feed(**package)
    add_mixer(fs, ["sewage", "supernatant", "filtrate"])
    fs.sbr = sbr = sbr_idaes.SequencingBatchReactor(
        phases=PHASES, has_blanket=True, finite_elements=1, reaction_package=fs.reactions, **package
    )
    fs.thickener, fs.dewatering = Thickener(**package), DewateringUnit(**package)
    fs.river, fs.cake = Product(**package), Product(**package)
    connect(
        fs,
        (fs.feed.outlet, fs.mixer.sewage),
        (fs.mixer.outlet, sbr.inlet),
        (sbr.effluent, fs.river.inlet),
        (sbr.waste, fs.thickener.inlet),
        (fs.thickener.overflow, fs.mixer.supernatant),
        (fs.thickener.underflow, fs.dewatering.inlet),
        (fs.dewatering.overflow, fs.mixer.filtrate),
        (fs.dewatering.underflow, fs.cake.inlet),
    )
    sbr_idaes.fix_feed(fs.feed, SEWAGE, settings.flow / 24, units=UNITS)
    for variable in fs.thickener.hydraulic_retention_time, fs.thickener.diameter:
        variable.fix()
    fs.dewatering.hydraulic_retention_time.fix()
    sbr.tanks.fix(settings.tanks)
    sbr.volume.fix(0.75 * settings.flow / settings.tanks)
    sbr.srt.fix(15 * units.day)
    sbr.carryover.fix(0.002)
    sbr.kla["aerate"].fix(10 / units.hour)
    sbr.depth.fix(settings.depth)
    sbr.svi.fix(settings.svi * units.mL / units.g)
    for name, hours in FIRST_HOURS.items():
        sbr.duration[name].fix(hours * units.hour)

    kilowatts = units.convert(sbr.aeration_power, units.kW) / units.kW
    fs.annual_cost = pyo.Expression(
        ["tanks", "aeration"],
        initialize={
            "tanks": settings.capital_charge * settings.tank_price * sbr.total_volume / units.m**3,
            "aeration": settings.electricity_price * _HOURS_PER_YEAR * kilowatts,
        },
    )
    return m


def run(settings: Settings) -> Result:
    m = build(settings)
    fs, sbr = m.fs, m.fs.sbr
    nitrogen = sbr_idaes.measures_of(sbr.effluent)["TN"]
    per_tank = settings.flow / settings.tanks
    result = studies.optimize(
        m,
        minimize=sum(fs.annual_cost.values()),
        vary=[
            (sbr.volume, 0.1 * per_tank, 5 * per_tank),
            (sbr.srt, 3 * 24, 40 * 24),
            (sbr.kla["aerate"], 1, 20),
            (sbr.duration["fill"], 0.25, 6),
            (sbr.duration["aerate"], 0.5, 8),
            (sbr.duration["settle"], 0.25, 3),
        ],
        subject_to={
            "ammonium (g/m3)": sbr.effluent.conc_mass_comp[0, "S_NH"] / _G_PER_M3 <= settings.ammonium_limit,
            "total nitrogen (g/m3)": nitrogen / _G_PER_M3 <= settings.nitrogen_limit,
            "blanket clearance (m)": sbr.blanket_clearance / units.m >= settings.blanket_clearance,
            "a tank is always filling": sbr.fill_coverage >= 1,
        },
        margin=settings.margin,
        units=UNITS,
    )
    costs = {name: pyo.value(cost) for name, cost in fs.annual_cost.items()}
    streams = {
        "sewage": fs.feed.outlet,
        "supernatant": fs.thickener.overflow,
        "filtrate": fs.dewatering.overflow,
        "effluent": fs.river.inlet,
        "cake": fs.cake.inlet,
    }
    described = {name: _described(port) for name, port in streams.items()}
    result.data |= {"annual_cost": costs, "plant_streams": described}
    result.frames["annual_cost"] = pd.DataFrame(costs.items(), columns=["item", "per year"])
    result.frames["plant_streams"] = pd.DataFrame([{"stream": name} | row for name, row in described.items()])
    result.tables |= {
        "Annual cost": result.frames["annual_cost"],
        "Streams (m3/h and g/m3)": result.frames["plant_streams"],
    }
    return result


def _described(port: Port) -> dict[str, float]:
    measures = sbr_idaes.measures_of(port)
    amounts = {name: pyo.value(measures[name] / _G_PER_M3) for name in ("COD", "TSS", "TN")}
    return {"flow": 3600 * port.flow_vol[0].value} | amounts


if __name__ == "__main__":
    print(run(Settings()).verdict)
