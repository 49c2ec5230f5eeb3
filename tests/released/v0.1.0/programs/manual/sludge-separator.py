import pyomo.environ as pyo
from idaes.core import FlowsheetBlock

import sbr_idaes

m = pyo.ConcreteModel()
m.fs = FlowsheetBlock(dynamic=False)
m.fs.props = sbr_idaes.BioParameterBlock(kinetics=sbr_idaes.library.load("monod"))
m.fs.settler = settler = sbr_idaes.SludgeSeparator(property_package=m.fs.props, waste_from="underflow")
sbr_idaes.fix_feed(settler, {"S": 10, "X": 3000}, flow="100 m3/h")
settler.underflow_split.fix(0.45)
settler.waste_split.fix(0.05)
settler.carryover.fix(0.004)
settler.default_initializer().initialize(settler)
settler.report()
