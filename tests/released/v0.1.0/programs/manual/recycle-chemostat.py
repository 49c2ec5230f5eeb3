import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from pyomo.environ import units

import sbr_idaes

m = pyo.ConcreteModel()
m.fs = FlowsheetBlock(dynamic=False)
m.fs.props = sbr_idaes.BioParameterBlock(kinetics=sbr_idaes.library.load("power-law"))
m.fs.rxns = sbr_idaes.BioReactionParameterBlock(property_package=m.fs.props)
m.fs.stage = stage = sbr_idaes.RecycleChemostat(property_package=m.fs.props, reaction_package=m.fs.rxns)
sbr_idaes.fix_feed(stage, {"S": "0.631 g/L"}, flow="1.084 L/h")
stage.volume.fix(4 * units.L)
stage.recycle_ratio.fix(1)
stage.waste_fraction.fix(0.25)
stage.carryover.fix(0.08)
stage.default_initializer().initialize(stage)
stage.report()
print(sbr_idaes.studies.steady(m).verdict)  # Adds stability, from the eigenvalues.
