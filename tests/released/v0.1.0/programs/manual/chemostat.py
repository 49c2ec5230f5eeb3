import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from pyomo.environ import units

import sbr_idaes


def build(**flowsheet):
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(**flowsheet)
    m.fs.props = sbr_idaes.BioParameterBlock(kinetics=sbr_idaes.library.load("monod"))
    m.fs.rxns = sbr_idaes.BioReactionParameterBlock(property_package=m.fs.props)
    m.fs.tank = sbr_idaes.Chemostat(property_package=m.fs.props, reaction_package=m.fs.rxns)
    m.fs.tank.volume.fix(2.5 * units.L)
    return m


m = build(dynamic=False)
sbr_idaes.fix_feed(m.fs.tank, {"S": 541}, flow="0.555 L/h")
m.fs.tank.default_initializer().initialize(m.fs.tank)
m.fs.tank.report()

m = build(dynamic=True, time_set=[0, 6], time_units=units.hour)
pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=24, ncp=3)
sbr_idaes.fix_feed(m.fs.tank, {"S": 1622}, flow="0.555 L/h")
m.fs.tank.inlet.conc_mass_comp[0, "S"].fix(0.541)  # The feed triples just after time 0.
m.fs.tank.fix_initial_conditions()
m.fs.tank.default_initializer().initialize(m.fs.tank)
pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))
print(m.fs.tank.outlet.conc_mass_comp[6, "S"].value)  # About 0.53 kg/m³.
