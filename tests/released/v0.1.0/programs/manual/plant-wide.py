import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.unit_models import Feed
from pyomo.environ import units
from pyomo.network import Arc
from watertap.property_models.unit_specific.activated_sludge import asm1_properties, asm1_reactions

import sbr_idaes
from sbr_idaes import CyclePhase

m = pyo.ConcreteModel()
m.fs = fs = FlowsheetBlock(dynamic=False)
fs.props = asm1_properties.ASM1ParameterBlock()
fs.rxns = asm1_reactions.ASM1ReactionParameterBlock(property_package=fs.props)
fs.feed = Feed(property_package=fs.props)
fs.sbr = sbr_idaes.SequencingBatchReactor(
    property_package=fs.props,
    reaction_package=fs.rxns,
    phases=[
        CyclePhase("fill", fill=1),
        CyclePhase("aerate", aerated=True),
        CyclePhase("waste", waste=1),
        CyclePhase("draw", draw=1, react=False),
    ],
)
fs.sewer = Arc(source=fs.feed.outlet, destination=fs.sbr.inlet)
pyo.TransformationFactory("network.expand_arcs").apply_to(m)

sewage = {"S_S": 70, "X_S": 200, "X_I": 50, "X_BH": 30, "S_NH": 32, "S_ND": 7, "X_ND": 10, "S_ALK": 7}
sbr_idaes.fix_feed(fs.feed, sewage, flow="4000 m3/d")
fs.sbr.volume.fix(3000)
fs.sbr.srt.fix(15 * units.day)
fs.sbr.kla["aerate"].fix(10 / units.hour)
for name, hours in ("fill", 1.5), ("aerate", 3), ("waste", 0), ("draw", 1.5):
    fs.sbr.duration[name].fix(hours * units.hour)

print(sbr_idaes.studies.steady(m).verdict)
fs.sbr.report()
