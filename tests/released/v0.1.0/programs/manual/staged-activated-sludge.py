import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from pyomo.environ import units

import sbr_idaes


def adapted(inlet):
    """The second stage's uptake constant, which follows what the first stage leaves."""
    return 0.114 / units.hour * pyo.exp(1.474 * inlet.conc_mass_comp["S"] / (units.kg / units.m**3))


m = pyo.ConcreteModel()
m.fs = FlowsheetBlock(dynamic=False)
m.fs.props = sbr_idaes.BioParameterBlock(kinetics=sbr_idaes.library.load("power-law"))
m.fs.rxns = sbr_idaes.BioReactionParameterBlock(property_package=m.fs.props)
m.fs.plant = plant = sbr_idaes.StagedActivatedSludge(
    property_package=m.fs.props,
    reaction_package=m.fs.rxns,
    stages={
        "roughing": {"hold_solids": True},
        "polishing": {"hold_solids": True, "parameters": {"k": adapted, "a": 0.41}},
    },
)
sbr_idaes.fix_feed(plant, {"S": "0.631 g/L"}, flow="1 L/h")
for stage in plant.stage.values():
    stage.volume.fix(3 * units.L)
    stage.recycle_ratio.fix(1)
    stage.solids_setpoint.fix(1 * units.g / units.L)
plant.default_initializer().initialize(plant)
plant.report()
