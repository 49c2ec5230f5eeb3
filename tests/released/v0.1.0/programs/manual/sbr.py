import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from pyomo.environ import units

import sbr_idaes
from sbr_idaes import CyclePhase

m = pyo.ConcreteModel()
m.fs = FlowsheetBlock(dynamic=False)
m.fs.props = sbr_idaes.BioParameterBlock(kinetics=sbr_idaes.library.load("lobo"))
m.fs.rxns = sbr_idaes.BioReactionParameterBlock(property_package=m.fs.props)
m.fs.sbr = sbr = sbr_idaes.SequencingBatchReactor(
    property_package=m.fs.props,
    reaction_package=m.fs.rxns,
    phases=[
        CyclePhase("fill", fill=1, oxygen_control=True),
        CyclePhase("waste", waste=1, react=False),
        CyclePhase("draw", draw=1, react=False),
    ],
)
sbr_idaes.fix_feed(sbr, {"S_S": 400, "S_NH": 30}, flow="1000 m3/d")
sbr.volume.fix(600 * units.m**3)
sbr.srt.fix(10 * units.day)
sbr.kla["fill"].fix(10 / units.hour)
sbr.oxygen_setpoint["fill"].fix(2 * units.mg / units.L)
for phase, hours in ("fill", 3), ("waste", 0), ("draw", 1):
    sbr.duration[phase].fix(hours * units.hour)

sbr.default_initializer().initialize(sbr)
pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))
sbr.report()
