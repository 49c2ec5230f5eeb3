"""IDAES's global settings change only on request. These tests need new interpreters."""

import pytest

UNCHANGED_BY_IMPORT = """
import idaes, idaes.core.solvers
from pyomo.environ import SolverFactory

def settings():
    return idaes.cfg.value(), [SolverFactory.get_class(name) for name in ("ipopt", "ipopt_v2")]

before = settings()
assert "ipopt_casadi" not in SolverFactory
import sbr_idaes
assert SolverFactory("ipopt_casadi").available()
from sbr_idaes import *
get_solver()
assert settings() == before
"""

STOCK_INITIALIZERS = """
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.unit_models import CSTR
import sbr_idaes

sbr_idaes.use_as_idaes_solver()
m = pyo.ConcreteModel()
m.fs = FlowsheetBlock(dynamic=False)
m.fs.props = sbr_idaes.BioParameterBlock(kinetics=sbr_idaes.library.load("monod", {"mu_m": 0, "b": 0.5}))
m.fs.rxns = sbr_idaes.BioReactionParameterBlock(property_package=m.fs.props)
m.fs.tank = tank = CSTR(property_package=m.fs.props, reaction_package=m.fs.rxns)
for port_variable in tank.inlet.vars.values():
    port_variable.fix()
tank.inlet.conc_mass_comp[0, "X"].fix(0.6)
tank.inlet.flow_vol.fix(1 / 3600)
found = []
for volume, initialize in (2, lambda: tank.default_initializer().initialize(tank)), (4, tank.initialize):
    tank.volume.fix(volume)
    initialize()
    found.append(round(tank.outlet.conc_mass_comp[0, "X"].value, 6))
print(found)
"""


@pytest.mark.slow
def test_importing_changes_no_setting_and_stock_initializers_run_on_request(python):
    """First-order decay in a stirred tank leaves 0.6 / (1 + 0.5 × retention time)."""
    assert python("-c", UNCHANGED_BY_IMPORT + STOCK_INITIALIZERS).splitlines()[-1] == "[0.3, 0.2]"


WATERTAP_IMPORTED_LATER = """
import sys
import sbr_idaes

sbr_idaes.use_as_idaes_solver()
sbr_idaes.use_as_idaes_solver()
assert not [name for name in sys.modules if name.startswith("watertap")]
from watertap.core.solvers import get_solver
print(get_solver().name)
"""


@pytest.mark.slow
def test_redirect_survives_a_later_import_of_watertap(python):
    assert python("-c", WATERTAP_IMPORTED_LATER).splitlines()[-1] == "ipopt_casadi"
