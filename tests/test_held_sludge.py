"""Wasting that holds a sludge age or a level of solids, in networks and in stages."""

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from idaes.core.util.model_statistics import degrees_of_freedom
from operated import SOLVERS, TOGETHER, changed, model, result, solve, solved
from pyomo.util.check_units import assert_units_consistent
from pytest import approx
from test_networks import LAYERED, MU, POINT, YIELD, K

from sbr_idaes import InputError, studies

pytestmark = pytest.mark.slow

AGED = changed(POINT, sludge={"waste": "settler.waste", "srt": 20})
THICK = changed(POINT, sludge={"waste": "settler.waste", "solids": 2000})
STAGE = changed(POINT, unit=None, effluent=None, stage=[{"volume": 40, "separator": {"recycle_ratio": 1}}])


def lawrence_and_mccarty(srt):
    substrate = K / (MU * srt - 1)
    return {"S": substrate, "X": YIELD * (800 - substrate) * srt / 4}


@settings(max_examples=4)
@given(st.floats(5, 60), st.floats(0, 0.05), st.sampled_from(["settler", "tank"]))
def test_a_held_sludge_age_gives_the_closed_form(srt, carryover, source):
    keys = {f"unit__{source}__outflows__surplus": 1, "unit__settler__outflows__waste": 0.05}
    sludge = {"waste": f"{source}.surplus", "srt": srt}
    found = solved(POINT, sludge=sludge, unit__settler__carryover=carryover, **keys)
    assert found["unit"]["tank"]["tank"] == approx(lawrence_and_mccarty(srt), rel=1e-5) and found["stable"]


def test_held_solids_are_those_of_the_waste_flow_that_is_reported():
    held = solved(LAYERED, sludge=THICK["sludge"], unit__settler__react=True)
    fixed = solved(
        LAYERED, unit__settler__outflows__waste=held["sludge"]["waste_flow"], unit__settler__react=True
    )
    assert fixed["unit"]["tank"]["tank"]["X"] == approx(2000) and not held["warnings"]
    assert held["sludge"]["srt"] == approx(fixed["network"]["sludge_age"])


def test_washout_is_stable_only_below_the_least_sludge_age():
    edge = solved(AGED, unit__tank__volume=10, study={"type": "margins", "parameters": ["sludge.srt"]})
    assert edge["margins"]["sludge.srt"]["down"]["limit"] == approx((K + 800) / (MU * 800), rel=1e-4)


def test_an_optimum_holds_what_it_is_asked_to():
    study = {"type": "optimize", "minimize": "sludge.solids", "subject_to": ["effluent.S <= 2"]}
    least = lawrence_and_mccarty((K + 2) / (MU * 2))["X"]
    for tables, vary in (AGED, {"sludge.srt": [1, 50]}), (THICK, {"sludge.solids": [100, 5000]}):
        assert solved(tables, study=study | {"vary": vary})["objective"] == approx(least, rel=1e-4)


def test_solids_stay_at_their_level_through_a_shock():
    study = {"type": "transient", "start": "steady", "times": [0, 5, 50], "step": [{"time": 1, "flow": 15}]}
    assert solved(THICK, study=study)["concentration"]["X"] == approx([2000] * 3, rel=1e-3)


def test_a_sludge_age_is_held_under_a_pattern():
    pattern = {"period": 24, "time": [0, 12], "flow": [0.7, 1.3]}
    stage = solved(STAGE, stage__1__srt=20, feed__pattern=pattern)["stages"][0]
    assert (stage["sludge_age"], 40 * stage["solids"] / stage["sludge_production"]) == approx(
        (20, 20), rel=1e-3
    )
    found = solved(AGED, feed__pattern=pattern)
    held = 40 * found["unit"]["tank"]["tank"]["X"]
    assert held / found["network"]["sludge_production"] == approx(20, rel=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_alone_follows_a_change_of_sludge_age(solver):
    m = model(AGED)
    assert degrees_of_freedom(m) == 0
    assert_units_consistent(m.fs.network.sludge)
    studies.steady(m)
    m.fs.network.sludge.level.fix(25 * 3600)
    solve(m, solver)
    assert 1000 * pyo.value(m.fs.network.solids) == approx(lawrence_and_mccarty(25)["X"], rel=1e-4)


@pytest.mark.parametrize("source", ["tank", "underflow"])
def test_a_stage_holds_a_sludge_age(source):
    found = solved(STAGE, stage__1__srt=20, stage__1__waste_from=source, stage__1__separator__carryover=0.02)
    assert found["stages"][0]["tank"] == approx(lawrence_and_mccarty(20), rel=1e-5)


SBR = {"name": "sbr", "type": "sbr", "inlets": ["feed"], **TOGETHER["sbr"]}


@pytest.mark.parametrize(
    ("tables", "keys", "message"),
    [
        (AGED, {"unit__settler__carryover": 0.5}, "sludge.srt: 20 h cannot be held. With no wasting .* at 8"),
        (THICK, {"unit__settler__carryover": 0.5}, "sludge.solids: 2000 g/m3 cannot be held"),
        (THICK, {"sludge__solids": 50}, "sludge.solids: 50 g/m3 cannot be held. With all the flow wasted"),
        (AGED, {"sludge__srt": 0}, "sludge.srt: it must be above zero"),
        (AGED, {"sludge__solids": 1}, "sludge: give either srt or solids"),
        (AGED, {"sludge__waste": "settler.wast"}, "Did you mean 'settler.waste'"),
        (AGED, {"sludge__waste": "settler.return"}, "sludge.waste: 'settler.return' goes to tank"),
        (AGED, {"unit": [SBR], "effluent": "sbr", "dose": TOGETHER["dose"]}, "Give unit.sbr.srt"),
        (STAGE, {"sludge": AGED["sludge"]}, r"sludge: it is for \[\[unit\]\] tables"),
        (STAGE, {"stage__1__srt": 20, "stage__1__separator__carryover": 0.5}, "stage.1.srt: 20 h cannot be"),
        (STAGE, {"stage__1__srt": 20, "stage__1__solids": 1}, "stage.1.srt: give only one"),
        (STAGE, {"stage__1__srt": 20, "stage__1__separator": None}, "stage.1.srt: .* behind a separator"),
    ],
)
def test_what_cannot_be_held_is_refused(tables, keys, message):
    with pytest.raises(InputError, match=message):
        result(tables, **keys)
