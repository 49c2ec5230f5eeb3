"""Flowsheets built by hand, on the released interface alone."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.unit_models import Feed
from pyomo.environ import units
from pyomo.network import Arc

import sbr_idaes
from sbr_idaes import CyclePhase


def _flowsheet(library, dynamic=False, **time):
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=dynamic, **time)
    m.fs.props = sbr_idaes.BioParameterBlock(kinetics=sbr_idaes.library.load(library))
    m.fs.rxns = sbr_idaes.BioReactionParameterBlock(property_package=m.fs.props)
    return m, {"property_package": m.fs.props, "reaction_package": m.fs.rxns}


def chemostat(library="andrews", flow=0.3, volume=1):
    m, packages = _flowsheet(library)
    m.fs.tank = sbr_idaes.Chemostat(**packages)
    m.fs.tank.volume.fix(volume)
    sbr_idaes.fix_feed(m.fs.tank, {"S": 300}, flow)
    return m


def dynamic_chemostat():
    m, packages = _flowsheet("monod", dynamic=True, time_set=[0, 1], time_units=units.hour)
    m.fs.tank = sbr_idaes.Chemostat(**packages)
    return m


def blank_sbr():
    """Step feed, both kinds of aeration, an instant phase and a blanket. No input is set."""
    m, packages = _flowsheet("lobo")
    phases = [
        CyclePhase("fill", fill=0.7, oxygen_control=True),
        CyclePhase("refill", fill=0.3, aerated=True),
        CyclePhase("waste", waste=1, react=False),
        CyclePhase("settle", react=False),
        CyclePhase("draw", draw=1, react=False),
    ]
    m.fs.feed = Feed(property_package=m.fs.props)
    m.fs.sbr = sbr_idaes.SequencingBatchReactor(phases=phases, has_blanket=True, **packages)
    m.fs.sewer = Arc(source=m.fs.feed.outlet, destination=m.fs.sbr.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    return m


def sbr():
    m = blank_sbr()
    unit = m.fs.sbr
    sbr_idaes.fix_feed(m.fs.feed, {"S_S": 900, "S_NH": 60}, flow="1000 m3/d", temperature=15)
    m.fs.rxns.parameter["K_S"].fix(0.8 * m.fs.rxns.parameter["K_S"].value)
    unit.exchange_ratio.fix(0.3)  # In place of the volume, so that the fixed flags are not the usual ones.
    unit.tanks.fix(2)
    unit.srt.fix(8 * units.day)
    unit.carryover.fix(0.004)
    unit.depth.fix(5)
    unit.rate_factor.fix(0.9)
    unit.kla["fill"].fix(25 / units.hour)
    unit.kla["refill"].fix(20 / units.hour)
    unit.oxygen_setpoint["fill"].fix(2 * units.mg / units.L)
    for phase, hours in ("fill", 1), ("refill", 4), ("waste", 0), ("settle", 1), ("draw", 0.5):
        unit.duration[phase].fix(hours * units.hour)
    return m


def blank_stages():
    m, packages = _flowsheet("lobo")
    stages = {
        "first": {"aerated": True, "waste_from": "underflow", "parameters": {"Y": 0.5}},
        "second": {"aerated": True, "hold_solids": True, "waste_liquor": "returned"},
    }
    m.fs.plant = sbr_idaes.StagedActivatedSludge(stages=stages, **packages)
    return m


def stages():
    m = blank_stages()
    first, second = m.fs.plant.stage.values()
    sbr_idaes.fix_feed(m.fs.plant, {"S_S": 900, "S_NH": 90}, flow=10)
    for stage, volume in (first, 40), (second, 60):
        stage.volume.fix(volume)
        stage.recycle_ratio.fix(0.8)
        stage.kla.fix(30 / units.hour)
    first.waste_fraction.fix(0.02)
    first.carryover.fix(0.01)
    second.solids_setpoint.fix(0.3)
    return m


SAVED = {"sbr": (blank_sbr, sbr), "stages": (blank_stages, stages)}
"""The models that were stored with `to_json`: as newly built, and with their inputs."""
