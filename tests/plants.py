"""Small flowsheets built by hand."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from pyomo.environ import units

import sbr_idaes
from sbr_idaes import CyclePhase
from sbr_idaes.cases.packages import add_packages

SHORT_CYCLE = [CyclePhase("fill", fill=1), CyclePhase("react"), CyclePhase("draw", draw=1)]


def flowsheet(library):
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    add_packages(m.fs, {"library": library}, sbr_idaes.Units())
    return m


def small_sbr(m, *index, **options):
    """An SBR whose whole content is drawn, so that its sludge age is short and it solves quickly."""
    m.fs.sbr = sbr_idaes.SequencingBatchReactor(
        *index,
        property_package=m.fs.properties,
        reaction_package=m.fs.reactions,
        phases=SHORT_CYCLE,
        **options,
    )
    for unit in m.fs.sbr.values():
        unit.volume.fix(4)
        unit.carryover.fix(1)
        for name, hours in ("fill", 1), ("react", 3), ("draw", 0.25):
            unit.duration[name].fix(hours * units.hour)
    return m.fs.sbr
