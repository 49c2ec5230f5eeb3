import pyomo.environ as pyo

import sbr_idaes

decay = {"rate": "k * A", "stoichiometry": {"A": -1}}
own = sbr_idaes.Kinetics({"soluble": ["A"], "parameters": {"k": "2 1/d"}, "processes": {"decay": decay}})
monod = sbr_idaes.library.load("monod", {"mu_m": "6 1/d"})

m = pyo.ConcreteModel()
m.props = sbr_idaes.BioParameterBlock(kinetics=monod)
m.rxns = sbr_idaes.BioReactionParameterBlock(property_package=m.props)
m.rxns.parameter["K_S"].fix(20)  # Each parameter is a fixed Var, in the matrix's units.
