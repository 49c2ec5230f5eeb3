"""Feed → SBR → Product, built by hand: Wang's experiment C-2 as an IDAES flowsheet."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.util.initialization import propagate_state
from idaes.models.unit_models import Feed, Product
from pyomo.environ import units
from pyomo.network import Arc

import sbr_idaes
from sbr_idaes import CyclePhase

m = pyo.ConcreteModel()
m.fs = FlowsheetBlock(dynamic=False)
m.fs.props = sbr_idaes.BioParameterBlock(kinetics=sbr_idaes.library.load("wang"))
m.fs.rxns = sbr_idaes.BioReactionParameterBlock(property_package=m.fs.props)

m.fs.feed = Feed(property_package=m.fs.props)
m.fs.sbr = sbr_idaes.SequencingBatchReactor(
    property_package=m.fs.props,
    reaction_package=m.fs.rxns,
    phases=[CyclePhase("fill", fill=1), CyclePhase("react"), CyclePhase("draw", draw=1)],
)
m.fs.product = Product(property_package=m.fs.props)
m.fs.influent = Arc(source=m.fs.feed.outlet, destination=m.fs.sbr.inlet)
m.fs.treated = Arc(source=m.fs.sbr.effluent, destination=m.fs.product.inlet)
pyo.TransformationFactory("network.expand_arcs").apply_to(m)

sbr_idaes.fix_feed(m.fs.feed, {"phenol": 102.3, "glucose": 50}, flow="1.6313 L/h")
m.fs.sbr.volume.fix(4 * units.L)
m.fs.sbr.carryover.fix(1)
for phase, hours in ("fill", 0.613), ("react", 0.446), ("draw", 0.167):
    m.fs.sbr.duration[phase].fix(hours * units.hour)

# The IDAES way: initialize unit by unit, then solve the whole flowsheet.
propagate_state(m.fs.influent)
m.fs.sbr.default_initializer().initialize(m.fs.sbr)
propagate_state(m.fs.treated)
pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))
m.fs.sbr.report()

# A study does all of that from a cold start, and adds stability and the measured error.
result = sbr_idaes.studies.steady(m)
print(result.verdict)
print("Effluent phenol:", round(result.to_dict()["effluent"]["phenol"], 3), "g/m3")
