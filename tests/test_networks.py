"""Plants in any layout, and the layered clarifier."""

import tomllib
from importlib.resources import files

import numpy as np
import pyomo.environ as pyo
import pytest
from building import flowsheet, grams, packages
from hypothesis import given, settings
from hypothesis import strategies as st
from idaes.core.util.model_statistics import degrees_of_freedom
from operated import SOLVERS, TOGETHER, changed, model, result, solve, solved, takacs
from pyomo.util.check_units import assert_units_consistent
from pytest import approx

import sbr_idaes
from sbr_idaes import InputError, studies

MU, K, YIELD = 0.304, 7.4, 0.48


def bundled(name):
    return tomllib.loads((files("sbr_idaes.flowsheets") / f"{name}.toml").read_text("utf-8"))


def loop(settler):
    tank = {"name": "tank", "type": "tank", "inlets": ["feed", "settler.return"], "volume": 40}
    settler = {"name": "settler", "inlets": ["tank"], "outflows": {"return": 8, "waste": 0.8}} | settler
    feed = {"flow": 10, "concentration": {"S": 800}}
    return {"kinetics": {"library": "monod"}, "feed": feed, "unit": [tank, settler], "effluent": "settler"}


POINT = loop({"type": "separator"})
LAYERED = loop({"type": "clarifier", "area": 12, "depth": 3, "layers": 5})


@settings(max_examples=6)
@given(st.floats(2, 20), st.floats(0.3, 2))
def test_a_sludge_loop_follows_herberts_closed_form(returned, wasted):
    found = solved(POINT, unit__settler__outflows={"return": returned, "waste": wasted})
    growth = wasted * (10 + returned) / (returned + wasted) / 40
    substrate = K * growth / (MU - growth)
    assert found["unit"]["tank"]["tank"] == approx(
        {"S": substrate, "X": YIELD * (800 - substrate) / 4 / growth}
    )
    assert found["network"]["sludge_age"] == approx(1 / growth) and found["stable"]
    assert found["flow"] == approx({"feed": 10, "effluent": 10 - wasted})


def test_a_bypass_and_a_dose_are_mixed_by_their_flows():
    units = [
        {"name": "split", "type": "splitter", "inlets": ["feed"], "outflows": {"bypass": 2}},
        {"name": "tank", "type": "tank", "inlets": ["split", "dose.syrup"], "volume": 90},
        {"name": "out <fall>", "type": "splitter", "inlets": ["tank", "split.bypass"]},
    ]
    dose = {"syrup": {"flow": 1, "concentration": {"S": 9000}}}
    run = result(POINT, unit=units, dose=dose, effluent="out <fall>")
    found, drawn = run.to_dict(), {text.get_text() for text in run.plot("flowsheet").axes[0].texts}
    assert drawn >= {"split", "tank", "out <fall>", "bypass 2", "syrup 1", "feed 10", "effluent 11"}
    left = K * 0.1 / (MU - 0.1)
    grown = YIELD * ((8 * 800 + 9000) / 9 - left)
    assert found["effluent"] == approx({"S": (9 * left + 2 * 800) / 11, "X": 9 * grown / 11})
    assert {"stream": "split.bypass", "to": "out <fall>", "flow": approx(2)} in found["streams"]


@pytest.mark.parametrize("kind", ["godunov", "bsm"])
def test_each_face_of_a_clarifier_passes_what_leaves_beyond_it(kind):
    m = flowsheet("monod")
    m.fs.unit = unit = sbr_idaes.Clarifier(model=kind, **packages(m))
    sbr_idaes.fix_feed(unit, {"S": 5, "X": 3000}, flow="36000 m3/d")
    assert degrees_of_freedom(m) == 3
    unit.area.fix(1500)
    unit.depth.fix(4)
    unit.underflow.flow_vol.fix(18000 / 86400)
    assert_units_consistent(m)
    unit.default_initializer().initialize(unit)
    solids = np.array([pyo.value(layer) for layer in unit.layer_solids.values()])
    flux = solids * takacs(solids, 0.00228 * 3)
    assert 12 * solids[1:5] - flux[:4] == approx([12 * solids[0]] * 4, rel=1e-3)
    assert 12 * solids[4:8] + flux[4:8] == approx([12 * solids[9]] * 4, rel=1e-3)
    assert grams(unit.effluent)["X"] + grams(unit.underflow)["X"] == approx(6000)
    assert grams(unit.effluent)["S"] == approx(5)


def test_a_bardenpho_plant_agrees_with_long_integration_and_shows_its_dip():
    uncontrolled = {"unit__aerobic__oxygen_setpoint": None, "unit__aerobic__kla": 200}
    found = solved(bundled("bardenpho"), dose__methanol__flow=0.6, **uncontrolled)
    assert (found["effluent"]["S_NO"], found["effluent"]["X_BH"]) == approx((3.8745349, 8.0630976), rel=1e-4)
    assert found["unit"]["second_anoxic"]["tank"]["S_NH"] == approx(-0.11096342, rel=1e-4)
    assert found["unit"]["clarifier"]["layer_solids"][-1] == approx(6733.9053, rel=1e-4)
    assert found["warnings"][0].startswith("S_NH dips to -0.111 g/m3 in unit.second_anoxic")
    with pytest.raises(InputError, match="drive S_NH below zero"):
        result(bundled("bardenpho"), dose__methanol__flow=1.2, **uncontrolled)


def test_a_set_point_is_held_while_the_air_suffices():
    held = solved(bundled("mle"))["unit"]["aerobic"]
    assert held["tank"]["S_O"] == approx(2, rel=1e-4) and held["applied_kla"] < 300
    fixed = solved(
        bundled("mle"), unit__aerobic__oxygen_setpoint=None, unit__aerobic__kla=held["applied_kla"]
    )
    assert fixed["unit"]["aerobic"]["tank"] == approx(held["tank"], rel=1e-6)
    stage = {"volume": 9000, "kla": 30, "oxygen_setpoint": 2}
    short = solved(bundled("mle"), unit=None, effluent=None, stage=[stage | {"kla": 10}])["stages"][0]
    assert short["tank"]["S_O"] < 1 and short["applied_kla"] == approx(10, rel=1e-4)


def test_a_reacting_clarifier_goes_on_growing_and_closes_its_balance():
    plain, reacting = solved(LAYERED), solved(LAYERED, unit__settler__react=True)
    assert reacting["effluent"]["S"] < 0.9 * plain["effluent"]["S"] and reacting["balance_closure"] < 1e-9
    underflow, effluent = reacting["unit"]["settler"]["underflow"], reacting["effluent"]
    left, grown = (0.8 * underflow[j] + 9.2 * effluent[j] for j in ("S", "X"))
    assert grown == approx(YIELD * (8000 - left))


def test_an_overloaded_clarifier_is_warned_of():
    assert not solved(LAYERED)["warnings"]
    warnings = solved(LAYERED, unit__settler__outflows={"return": 8, "waste": 0.01})["warnings"]
    assert any("unit.settler rises above its feed" in warning for warning in warnings)


def test_a_start_up_ends_on_the_steady_state():
    course = solved(LAYERED, study={"type": "transient", "start": {"X": 100}, "times": [0, 1000]})
    assert course["concentration"]["X"][-1] == approx(solved(LAYERED)["unit"]["tank"]["tank"]["X"], rel=1e-5)


def test_the_studies_of_stability_find_washout_where_the_closed_form_does():
    path, edge = "unit.tank.volume", 0.8 * 18 / 8.8 / (MU * 800 / (K + 800))
    margins = solved(POINT, study={"type": "margins", "parameters": [path]})["margins"]
    assert margins[path]["down"]["limit"] == approx(edge, rel=1e-4)
    special = solved(POINT, study={"type": "continuation", "parameter": path, "range": [2, 40]})["special"]
    assert [point["parameter"] for point in special] == approx([edge], rel=1e-4)
    assert sorted(state["stable"] for state in solved(POINT, study={"type": "states"})["states"]) == [
        False,
        True,
    ]


def test_optimize_and_sweep_take_a_networks_paths():
    volume = 0.8 * 18 / 8.8 / (MU * 2 / (K + 2))
    study = {"type": "optimize", "minimize": "network.total_volume", "subject_to": ["effluent.S <= 2"]}
    assert solved(POINT, study=study | {"vary": {"unit.tank.volume": [5, 100]}})["objective"] == approx(
        volume, rel=1e-4
    )
    points = result(POINT, study={"type": "sweep", "vary": {"unit.tank.volume": [volume]}}).frames["points"]
    assert points["unit.tank.tank.S"].tolist() == approx([2])


def test_a_fit_recovers_a_settling_velocity(tmp_path):
    rows = [
        (q, solved(LAYERED, feed__flow=q, unit__settler__settling_velocity=300)["effluent"]["X"])
        for q in (8, 12)
    ]
    (tmp_path / "states.csv").write_text("flow,effluent.X\n" + "".join(f"{q},{x}\n" for q, x in rows))
    study = {"type": "fit", "estimate": {"unit.settler.settling_velocity": [100, 900]}, "starts": 1}
    found = solved(LAYERED, study=study | {"experiment": [{"data": str(tmp_path / "states.csv")}]})
    assert found["parameters"] == approx({"unit.settler.settling_velocity": 300}, rel=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_alone_follows_a_change_of_waste(solver):
    m = model(bundled("mle"))
    studies.steady(m)
    m.fs.network.node["clarifier"].outflow["waste"].fix(220 / 86400)
    solve(m, solver)
    wanted = solved(bundled("mle"), unit__clarifier__outflows__waste=220)["effluent"]
    found = grams(m.fs.network.effluent)
    assert found == approx({j: wanted[j] for j in found}, rel=1e-3)


def test_the_a2o_plant_removes_phosphorus():
    found = sbr_idaes.run("a2o").to_dict()
    assert found["unit"]["anaerobic"]["tank"]["S_PO4"] > 10 and found["effluent"]["S_PO4"] < 1


def test_an_sbr_is_a_unit_too_and_its_waste_can_be_thickened():
    tables = changed(TOGETHER, sbr__layers=None, sbr__carryover=0.01)
    sbr = {"name": "batch", "type": "sbr", "inlets": ["feed"], **tables["sbr"]}
    alone, found = solved(tables), solved(tables, sbr=None, unit=[sbr], effluent="batch")
    assert found["effluent"] == approx(alone["effluent"], rel=2e-5)
    assert found["unit"]["batch"]["phase"]["react"] == approx(alone["sbr"]["phase"]["react"], rel=2e-5)
    assert found["network"]["sludge_age"] == approx(alone["sbr"]["true_srt"], rel=2e-5)

    thickener = {
        "name": "thickener",
        "type": "separator",
        "inlets": ["batch.waste"],
        "outflows": {"cake": 0.2},
    }
    units = [sbr | {"inlets": ["feed", "thickener"], "solids": None, "srt": 50}, thickener]
    found = solved(tables, sbr=None, unit=units, effluent="batch", unit__batch__solids=None)
    assert found["flow"]["effluent"] == approx(10) and found["unit"]["batch"]["inflow"] == approx(13.8)
    assert (
        found["unit"]["thickener"]["underflow"]["X"] == approx(20 * found["waste"]["X"]) and found["stable"]
    )


CIRCLE = {"name": "back", "type": "splitter", "inlets": ["tank"]}


@pytest.mark.parametrize(
    ("tables", "given", "message"),
    [
        (POINT, {"effluent": None}, "effluent: name the unit that discharges"),
        (POINT, {"effluent": "setler"}, "effluent: unknown unit 'setler'. Did you mean 'settler'"),
        (POINT, {"effluent": "tank"}, "effluent: 'tank' is discharged, so settler cannot take it"),
        (POINT, {"unit__tank__inlets": ["feed", "settler.retrun"]}, "Did you mean 'settler.return'"),
        (POINT, {"unit__tank__inlets": ["settler.return"]}, "feed: the stream 'feed' goes nowhere"),
        (POINT, {"unit__settler__inlets": ["tank", "feed"]}, "'feed' is taken twice, by tank too"),
        (POINT, {"dose": {"iron": {"flow": 1}}}, "dose.iron: the stream 'dose.iron' goes nowhere"),
        (POINT, {"unit__settler__outflows__waste": 11}, "unit.settler.outflows: they take 1 m³/h more"),
        (POINT, {"unit__settler__outflows__waste": -1}, "outflows.waste: it must be zero or more"),
        (POINT, {"unit__settler__outflows__waste": None}, "no solids can leave the plant"),
        (POINT, {"unit__settler__name": "tank"}, "two units are named 'tank'"),
        (POINT, {"unit__tank__type": "tnak"}, "unit.tank.type: unknown type 'tnak'. Did you mean 'tank'"),
        (POINT, {"unit__tank__area": 3}, "unit.tank.area: unknown key"),
        (POINT, {"unit__tank__volume": None}, "unit.tank.volume: this key is required"),
        (POINT, {"unit__tank__oxygen_setpoint": 2}, "unit.tank.oxygen_setpoint: give kla too"),
        (LAYERED, {"unit__settler__layers": 51}, "unit.settler.layers: give 2 to 50"),
        (LAYERED, {"unit__settler__feed_layer": 6}, "unit.settler.feed_layer: it must be from 1 to 5"),
        (LAYERED, {"unit__settler__model": "bsm", "unit__settler__react": True}, "unit.settler.react"),
        (
            changed(POINT, unit=[*POINT["unit"], CIRCLE], unit__tank__outflows={"out": 10}),
            {"unit__tank__inlets": ["feed", "back"], "unit__settler__inlets": ["tank.out"]},
            "the loop through tank and back has no way out",
        ),
    ],
)
def test_bad_layouts_are_refused(tables, given, message):
    with pytest.raises(InputError, match=message):
        result(tables, **given)
