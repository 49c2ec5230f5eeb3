"""WaterTAP's own packages in our units."""

import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from idaes.models.unit_models import CSTR
from plants import flowsheet
from pyomo.util.check_units import assert_units_consistent
from pytest import approx
from sbr_idaes.flowsheets._parts import SEWAGE

import sbr_idaes
from sbr_idaes import studies

OTHERS = {"S_I": 30, "S_NH4": 25, "S_ALK": 6, "X_I": 25, "X_S": 115, "X_H": 30, "X_TSS": 130}
FEEDS = {"asm1": SEWAGE, "asm2d": OTHERS | {"S_F": 60, "S_A": 40, "S_PO4": 6}, "asm3": OTHERS | {"S_S": 100}}
OXYGEN = {"asm1": "S_O", "asm2d": "S_O2", "asm3": "S_O"}


@pytest.mark.slow
def test_their_asm1_gives_the_cycle_of_ours():
    ours, theirs = (
        sbr_idaes.run("asm1", {"kinetics.library": n}).to_dict() for n in ("asm1", "watertap:asm1")
    )
    assert theirs["effluent"] == approx(ours["effluent"], rel=1e-4)
    assert theirs["warnings"] == []


@pytest.mark.slow
@pytest.mark.parametrize("model", FEEDS)
def test_a_chemostat_solves_the_equations_of_a_stock_cstr(model):
    """Oxygen comes with the feed, since the stock unit has no aeration."""
    m = flowsheet(f"watertap:{model}")
    packages = {"property_package": m.fs.properties, "reaction_package": m.fs.reactions}
    m.fs.tank = tank = sbr_idaes.Chemostat(**packages)
    sbr_idaes.fix_feed(tank, FEEDS[model] | {OXYGEN[model]: 300}, flow=1)
    tank.volume.fix(100)
    assert studies.steady(m).to_dict()["balance_closure"] < 1e-8

    m.fs.stock = stock = CSTR(**packages)
    stock.volume.fix(100)
    for port in "inlet", "outlet":
        for name, variables in tank.component(port).vars.items():
            for index, variable in variables.items():
                copy = stock.component(port).vars[name][index]
                copy.set_value(max(variable.value, 1e-12))
                copy.fixed = port == "inlet"
    pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(stock))
    for name in "conc_mass_comp", "alkalinity":
        ours, theirs = ([v.value for v in unit.outlet.vars[name].values()] for unit in (tank, stock))
        assert ours == approx(theirs, rel=1e-5, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("model", FEEDS)
def test_two_stages_with_separators_nitrify(model):
    m = flowsheet(f"watertap:{model}")
    m.fs.plant = sbr_idaes.StagedActivatedSludge(
        property_package=m.fs.properties,
        reaction_package=m.fs.reactions,
        stages={"first": {"aerated": True}, "second": {"aerated": True}},
    )
    sbr_idaes.fix_feed(m.fs.plant, FEEDS[model], flow=100)
    for stage in m.fs.plant.stage.values():
        stage.volume.fix(1500)
        stage.kla.fix(10 / 3600)
        stage.recycle_ratio.fix(1)
        stage.waste_fraction.fix(0.05)
    assert_units_consistent(m)
    state = studies.steady(m).to_dict()
    assert state["stable"] and state["balance_closure"] < 1e-8
    assert state["effluent"]["S_NH" if model == "asm1" else "S_NH4"] < 1


@pytest.mark.slow
def test_asm3_in_an_sbr_conserves_nitrogen():
    feed = {"feed.concentration": FEEDS["asm3"]}
    state = sbr_idaes.run("asm1", {"kinetics.library": "watertap:asm3", **feed}).to_dict()
    carried = [state["flow"][s] * (state[s]["TN"] + state[s]["S_N2"]) for s in ("feed", "effluent", "waste")]
    assert carried[0] == approx(sum(carried[1:]), rel=1e-7)
    assert state["stable"] and state["balance_closure"] < 1e-8
    assert "do not rely on S_ALK" in state["warnings"][0]


@pytest.mark.slow
def test_the_asm2d_sbr_releases_phosphate_and_then_removes_it():
    result = sbr_idaes.run("phosphorus")
    state, profile = result.to_dict(), result.frames["profile"]
    assert state["stable"] and state["washed_out"] == []
    assert profile.loc[profile["phase"] == "anaerobic", "S_PO4 (g/m3)"].iloc[-1] > 2 * state["feed"]["S_PO4"]
    assert state["effluent"]["S_PO4"] < 0.5

    start = state["start"]
    later = sbr_idaes.run(
        "phosphorus", {"study": {"type": "transient", "start": start, "cycles": 3}}
    ).to_dict()
    for name, amounts in later["concentration"].items():
        assert amounts == approx(np.full(4, start[name]), rel=1e-4, abs=1e-5)


def test_a_missing_watertap_says_how_to_install_it(monkeypatch):
    for name in ["watertap", *(name for name in sys.modules if name.startswith("watertap."))]:
        monkeypatch.setitem(sys.modules, name, None)
    for case in "phosphorus", "municipal":
        with pytest.raises(sbr_idaes.InputError, match="pip install.*watertap"):
            sbr_idaes.run(case)
