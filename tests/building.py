"""Small flowsheets and cases for tests."""

from pathlib import Path

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock

import sbr_idaes
from sbr_idaes.cases.runner import prepare, run_tables


def flowsheet(kinetics, **options):
    """A model with the packages `fs.props` and `fs.rxns`, of a library model or a matrix."""
    if isinstance(kinetics, str):
        kinetics = {"library": kinetics}
    if "library" in kinetics:
        matrix = sbr_idaes.library.load(kinetics["library"], kinetics.get("parameters"))
    else:
        matrix = sbr_idaes.Kinetics(kinetics)
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(**{"dynamic": False} | options)
    m.fs.props = sbr_idaes.BioParameterBlock(kinetics=matrix)
    m.fs.rxns = sbr_idaes.BioReactionParameterBlock(property_package=m.fs.props)
    return m


def packages(m):
    return {"property_package": m.fs.props, "reaction_package": m.fs.rxns}


def result_of(**tables):
    """Runs the case that has these tables."""
    return run_tables(tables, Path())


def flowsheet_of(**tables):
    return prepare(tables, Path())[0].model


def solved(**tables):
    return result_of(**tables).to_dict()


def grams(port, t=0):
    """A port's concentrations in g/m³."""
    return {j: 1000 * variable.value for (when, j), variable in port.conc_mass_comp.items() if when == t}
