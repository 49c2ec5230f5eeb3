"""Lobo's closed forms, against the paper's equations typed afresh and against SciPy's integration."""

import copy
import math
from functools import cache
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp

import sbr_idaes
from sbr_idaes import InputError
from sbr_idaes.cases import reader
from sbr_idaes.cases.builder import build
from sbr_idaes.kinetics.closed_forms import regress
from sbr_idaes.studies.shortcut.study import shortcut

MU, Y, B, I_BM, F_P, I_P = 0.08, 0.53, 0.008, 0.07, 0.2, 0.06
T_R, T_T, EXCHANGE, SATURATION = 32.4, 33.6, 0.42, 9
Y_OBS = Y * (MU - B) / MU
LOBO = reader.read(reader.find("lobo"))
REACT, SETTLE = (
    {"name": "react", "duration": T_R, "kla": 30},
    {"name": "settle", "duration": 1.2, "react": False},
)
FILL, WASTE, DRAW = ({"name": name, "duration": 0, name: 1} for name in ("fill", "waste", "draw"))
OWN_MATRIX = {
    "soluble": ["air", "nitrogen", "food", "products"],
    "biomass": ["sludge"],
    "oxygen": "air",
    "processes": {
        "lysis": {
            "rate": "0.004 * sludge",
            "stoichiometry": {"sludge": -2, "nitrogen": 0.116, "air": -1.6, "products": 0.4},
        },
        "uptake": {
            "rate": "0.08 / 0.53 * food / (2 + food) * nitrogen / (0.01 + nitrogen)"
            " * air / (0.2 + air) * sludge",
            "stoichiometry": {"sludge": 0.53, "food": -1, "nitrogen": -0.0371, "air": -0.47},
        },
    },
}


def run(**overrides):
    settings = {"study.type": "shortcut"} | {key.replace("__", "."): v for key, v in overrides.items()}
    return sbr_idaes.run("lobo", settings)


@cache
def base():
    return run().to_dict()


def failed(result):
    return [item["name"] for item in result.data["assumptions"] if not item["holds"]]


def react(start, kla=30):
    def slope(_, c):
        x, s, n, o, _ = c
        mu = MU * s / (2 + s) * n / (0.01 + n) * o / (0.2 + o)
        air = kla * (SATURATION - o) - ((1 - Y) / Y * mu + (1 - F_P) * B) * x
        return [(mu - B) * x, -mu * x / Y, ((I_BM - F_P * I_P) * B - I_BM * mu) * x, air, F_P * B * x]

    return solve_ivp(slope, (0, T_R), start, "LSODA", rtol=1e-9, atol=1e-10, dense_output=True).sol


def refill(end, srt=480, substrate=2400):
    feed = np.array([0, substrate, 100, 0, 0])
    return np.array([1 - T_T / srt, *[1 - EXCHANGE] * 4]) * end + EXCHANGE * feed


@cache
def periodic_start(kla=30):
    start = np.array([1383, 1008, 82.8, 5, 118.8])
    for _ in range(25):
        start = refill(react(start, kla)(T_R))
    return start


@pytest.mark.slow
def test_the_periodic_state_is_that_of_the_papers_equations():
    load, kept, f_d = EXCHANGE * 2400, 1 - T_T / 480, math.exp(-B * (T_R - T_R * B / (MU - B)))
    x_0 = Y_OBS * load * kept * f_d / (1 - kept * f_d)
    x_c = x_0 + Y_OBS * load
    y_nd = I_BM - F_P * I_P
    y_ng, carried = (I_BM * MU - y_nd * B) / (MU - B), 1 / EXCHANGE - 1
    nh_0 = 100 - carried * (y_ng * Y_OBS * load - y_nd * x_c * (1 - f_d))
    p_0 = carried * F_P * (B / (MU - B) * Y_OBS * load + x_c * (1 - f_d))
    respiration = ((1 - Y) / Y * MU + (1 - F_P) * B) * x_c
    closed = base()["closed_form"]
    assert x_0 == pytest.approx(1359, abs=0.5)
    assert closed["start"] == pytest.approx({"X": x_0, "S_S": load, "S_NH": nh_0, "S_P": p_0})
    assert closed["critical"]["S_NH"] == pytest.approx(nh_0 - y_ng * Y_OBS * load)
    assert closed["end"]["X"] == pytest.approx(x_c * f_d)
    assert closed["critical_time"] == pytest.approx(math.log(x_c / x_0) / (MU - B))
    assert closed["lowest_oxygen"] == pytest.approx(SATURATION - respiration / 30)
    assert closed["kla_needed"] == pytest.approx(respiration / (SATURATION - 2))


def test_the_refined_state_solves_equations_17_and_29_together():
    x_0, gain = 1000.0, Y_OBS * 1008
    for _ in range(200):
        x_0 = (1 - T_T / 480) * (x_0 + gain) * math.exp(-B * (T_R - math.log1p(gain / x_0) / (MU - B)))
    assert base()["refined"]["start"]["X"] == pytest.approx(x_0)


@pytest.mark.slow
def test_the_full_model_and_the_errors_match_an_independent_integration():
    found, start = base(), periodic_start()
    exact = dict(zip(("X", "S_S", "S_NH", "S_O", "S_P"), react(start)(found["profile"]["time"]), strict=True))
    assert all(item["holds"] for item in found["assumptions"]) and not found["warnings"]
    assert found["error"]["closed_form"]["start"]["X"] == pytest.approx(1358.7 / start[0] - 1, abs=1e-4)
    for j, levels in exact.items():
        assert found["profile"]["full"][j] == pytest.approx(levels, abs=1e-3 * levels.max())
        error = np.abs(found["profile"]["refined"][j] - levels).mean() / levels.max()
        assert found["profile"]["error"]["refined"][j] == pytest.approx(error, abs=1e-4)
        assert error < 0.01


@pytest.mark.slow
def test_the_full_models_kla_holds_the_oxygen_asked_for():
    kla = base()["full"]["kla_needed"]
    assert react(periodic_start(kla), kla)(np.linspace(0, 8, 8001))[3].min() == pytest.approx(2, abs=2e-3)


@pytest.mark.slow
def test_the_dip_after_an_oxygen_free_fill_does_not_count():
    found = run(study__oxygen_minimum="7 mg/L").data
    assert found["full"]["kla_needed"] == pytest.approx(found["refined"]["kla_needed"], rel=0.07)


@pytest.mark.slow
def test_a_matrix_with_other_names_and_other_bases_gives_the_same():
    feed = {"food": 2400, "nitrogen": 100}
    found = run(kinetics=OWN_MATRIX, feed__concentration=feed).data
    assert (found["biomass"], found["substrate"]) == ("sludge", "food")
    for key in "closed_form", "refined", "full":
        assert found[key]["start"]["sludge"] == pytest.approx(base()[key]["start"]["X"], rel=1e-5)
        assert found[key]["end"]["nitrogen"] == pytest.approx(base()[key]["end"]["S_NH"], rel=1e-5)
        assert found[key]["kla_needed"] == pytest.approx(base()[key]["kla_needed"], rel=1e-3)


@pytest.mark.slow
def test_other_units_and_another_first_phase_give_the_same():
    phases = [REACT | {"duration": "32.4 h", "kla": 720}, WASTE, SETTLE | {"duration": 0.05}, DRAW, FILL]
    found = run(
        units={"time": "d", "concentration": "g/L"},
        feed__concentration={"S_S": 2.4, "S_NH": 0.1},
        sbr__oxygen_saturation=0.009,
        sbr__phase=phases,
        study__forecast={"cycles": 2},
    ).data
    for key in "closed_form", "refined", "full":
        assert 1000 * found[key]["start"]["X"] == pytest.approx(base()[key]["start"]["X"], rel=1e-5)
        assert found[key]["kla_needed"] == pytest.approx(24 * base()[key]["kla_needed"], rel=1e-3)
    assert found["forecast"]["full"] == pytest.approx([found["full"]["start"]["X"]] * 3, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        {"sbr__carryover": 0.3},
        {"sbr__srt": None},
        {"kinetics__parameters": {"b": 0}, "sbr__phase__react__kla": 90},
        {"kinetics__temperature_coefficients": {"b": 1.07}, "feed__temperature": 30},
        {"sbr__phase__react__oxygen_setpoint": 4},
    ],
    ids=["carryover", "no wasting", "no decay", "temperature", "set-point"],
)
def test_the_refined_forms_follow_the_full_model(overrides):
    result = run(**overrides)
    assert not failed(result)
    for j in "X", "S_NH", "S_P":
        assert abs(result.data["error"]["refined"]["end"][j]) < 0.005


def test_kinetics_without_oxygen_have_no_kla():
    kinetics = {"library": "monod", "parameters": {"b": 0.01}}
    found = run(kinetics=kinetics, feed__concentration={"S": 2400}, sbr__phase__react__kla=None).to_dict()
    assert "kla_needed" not in found["full"]
    assert abs(found["error"]["refined"]["start"]["X"]) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "assumption"),
    [
        ({"sbr__phase__react__kla": 5}, "S_O does not slow growth"),
        ({"feed__concentration__S_NH": 30}, "S_NH does not slow growth"),
        ({"kinetics__parameters": {"K_S": 200}}, "S_S does not slow growth"),
        ({"feed__concentration__X": 50}, "the feed holds no X"),
        ({"sbr__phase": [FILL | {"duration": 4, "kla": 30}, REACT, WASTE, DRAW]}, "the fill is instant"),
        ({"sbr__phase": [FILL, REACT, SETTLE, DRAW, WASTE]}, "sludge is wasted before the draw"),
        ({"sbr__phase": [FILL, WASTE, REACT, SETTLE, DRAW]}, "nothing leaves before the reaction ends"),
        (
            {"sbr__phase": [FILL, REACT, {"name": "polish", "duration": 3, "kla": 5}, WASTE, DRAW]},
            "aeration is the same throughout",
        ),
    ],
)
def test_a_failed_assumption_is_named(overrides, assumption):
    result = run(**overrides)
    assert failed(result) == [assumption]
    assert result.verdict.startswith("Do not rely") and assumption in result.verdict
    assert any(assumption in warning for warning in result.warnings)
    assert min(min(levels) for levels in result.to_dict()["profile"]["closed_form"].values()) >= 0


@pytest.mark.slow
def test_washout_gives_no_biomass_by_any_form():
    result = run(kinetics__parameters={"mu_m": 0.01})
    assert failed(result) == ["S_S runs out in every cycle"] and result.verdict.startswith("Washout")
    for key in "closed_form", "refined", "full":
        assert result.data[key]["start"]["X"] == 0
        assert result.data[key]["end"]["S_S"] == pytest.approx(2400)
        assert result.data[key]["kla_needed"] is None


@pytest.mark.slow
def test_a_poor_estimate_of_the_critical_time_is_said():
    assert "use the refined figures" in run(sbr__srt=50, sbr__exchange_ratio=0.8).verdict


@pytest.mark.slow
def test_a_large_error_near_washout_is_said_though_the_assumptions_hold():
    result = run(kinetics__parameters={"mu_m": 0.0107, "K_O": 0.3, "K_S": 10})
    assert not failed(result) and "Do not rely" in result.verdict


@pytest.mark.slow
def test_decay_too_fast_for_equation_37_is_said():
    result = run(kinetics__parameters={"b": 0.05}, sbr__carryover=0.01)
    assert any("exceeds the reaction time" in warning for warning in result.warnings)
    assert result.data["closed_form"] == result.data["refined"]


@pytest.mark.slow
def test_inert_solids_and_alkalinity_are_carried_too():
    matrix = with_process("uptake", alkali=-0.002)
    matrix["processes"]["lysis"]["stoichiometry"]["debris"] = 0.1
    matrix |= {"soluble": [*matrix["soluble"], "alkali"], "alkalinity": "alkali", "particulate": ["debris"]}
    found = run(
        kinetics=matrix, feed__concentration={"food": 2400, "nitrogen": 100, "alkali": 9, "debris": 20}
    ).data
    assert found["full"]["end"]["alkali"] == pytest.approx(9 - 0.002 * 2400)
    assert found["refined"]["end"] == pytest.approx(found["full"]["end"], rel=2e-3, abs=1e-6)


def with_process(name, **entries):
    matrix = copy.deepcopy(OWN_MATRIX)
    process = matrix["processes"].setdefault(name, {"stoichiometry": {}})
    process["rate"] = entries.pop("rate", process.get("rate"))
    process["stoichiometry"] |= entries
    return matrix


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kinetics", "cause"),
    [
        ({"library": "asm1"}, "2 kinds of biomass"),
        (with_process("uptake", rate="food / (2 + food + food**2 / 90) * sludge"), "food inhibits"),
        (with_process("uptake", rate="0.01 * food**0.7 * sludge"), "no upper limit"),
        (with_process("uptake", rate="food / (sludge + food) * sludge"), "not in proportion to sludge"),
        (with_process("lysis", rate="0.004 * sludge * air / (1 + air)"), "decay is not a constant times"),
        (with_process("lysis", food=0.5), "no substrate that decay leaves alone"),
        (with_process("stripping", rate="nitrogen", nitrogen=-1), "'stripping' is neither"),
        (with_process("again", rate="sludge", sludge=1), "2 of its processes form sludge"),
    ],
)
def test_other_kinetics_are_refused(kinetics, cause):
    feed = {"S_S": 100} if "library" in kinetics else {"food": 2400, "nitrogen": 100}
    with pytest.raises(InputError, match=f"^kinetics: the closed forms do not cover.*{cause}"):
        run(kinetics=kinetics, feed__concentration=feed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"study__oxygen_minimum": 9}, "study.oxygen_minimum: 9 is not between"),
        ({"sbr__phase__react__kla": None}, "Give the reaction a kla"),
        ({"feed__concentration__S_S": 0}, "feed.concentration.S_S"),
        ({"kinetics__parameters": {"b": 0}, "sbr__srt": None}, "can never leave"),
        ({"kinetics__parameters": {"b": 0.1}}, "nothing can live"),
        ({"study__regression": {"srt": [10, 20]}}, "study.regression.srt: 10 h is below the hydraulic"),
        ({"study__regression": {"srt": [240, 240]}}, "two different sludge ages"),
        ({"study__regression": {"srt": [240, 480], "biomass": [1]}}, "one value for each"),
        ({"study__regression": {"srt": [240, 480], "biomass": [900, 800]}}, "does not rise"),
        ({"study__regression": {"srt": [240, 480]}, "sbr__srt": None}, "wastes no sludge"),
        ({"study__forecast": {"cycle": 3}}, "Did you mean 'cycles'"),
        ({"study__forecast": {"cycles": 3, "start": -1}}, "study.forecast.start"),
        ({"study__forecast": {"cycles": 3, "step": [{"time": "9 d", "srt": 300}]}}, "Ask for more cycles"),
        ({"study__forecast": {"cycles": 3, "step": [{"time": 0, "concentration": {"SS": 1}}]}}, "'S_S'"),
    ],
)
def test_bad_input_is_named(overrides, message):
    with pytest.raises(InputError, match=message):
        run(**overrides)


def test_a_continuous_plant_is_refused():
    with pytest.raises(InputError, match="takes one SBR"):
        sbr_idaes.run("storer-2", {"study.type": "shortcut"})


def settled_by_equation_41(srt, observed_yield, decay_factor, load):
    biomass = np.ones_like(srt)
    for _ in range(3000):
        biomass = (1 - T_T / srt) * (biomass + observed_yield * load) * decay_factor
    return biomass


@pytest.mark.slow
@pytest.mark.parametrize(("observed_yield", "decay_factor"), [(0.52, 0.97), (1.07, 0.95)])
def test_the_regression_recovers_table_3_and_feeds_the_forecast(observed_yield, decay_factor):
    srt = 24 * np.array([45.0, 10, 20, 30])
    biomass = settled_by_equation_41(srt, observed_yield, decay_factor, 1008)
    found = run(
        study__regression={"srt": srt.tolist(), "biomass": biomass.tolist()},
        study__forecast={"cycles": 2, "start": biomass[2]},
    ).data
    assert found["regression"]["observed_yield"] == pytest.approx(observed_yield)
    assert found["regression"]["decay_factor"] == pytest.approx(decay_factor)
    assert found["forecast"]["coefficients_from"] == "the regression"
    assert found["forecast"]["closed_form"] == pytest.approx([biomass[2]] * 3)


@pytest.mark.slow
def test_the_regressions_standard_errors_match_its_scatter():
    srt, generator = 24 * np.array([10.0, 12, 15, 20, 25, 30, 40, 45]), np.random.default_rng(1)
    exact = settled_by_equation_41(srt, 0.52, 0.97, 1000)
    fits = np.array(
        [regress(1 - T_T / srt, exact * generator.lognormal(0, 0.04, 8), 1000) for _ in range(300)]
    )
    assert fits[:, :2].mean(axis=0) == pytest.approx([0.52, 0.97], rel=0.01)
    assert np.sqrt((fits[:, 2:4] ** 2).mean(axis=0)) == pytest.approx(fits[:, :2].std(axis=0), rel=0.12)


@pytest.mark.slow
def test_the_forecast_follows_changes_of_sludge_age_and_feed():
    steps = [
        {"time": 2 * T_T, "srt": "10 d"},
        {"time": 4.5 * T_T, "concentration": {"S_S": 1500}, "decay_factor": 0.8},
    ]
    found = run(study__forecast={"cycles": 8, "start": 900, "step": steps}).data["forecast"]
    tank, by_41, exact = np.append(900, periodic_start()[1:]), [900], [900]
    for cycle in range(8):
        srt, substrate = 480 if cycle < 2 else 240, 2400 if cycle < 5 else 1500
        f_d = math.exp(-B * (T_R - 3.6)) if cycle < 5 else 0.8
        by_41.append((1 - T_T / srt) * (by_41[-1] + Y_OBS * EXCHANGE * substrate) * f_d)
        tank = refill(react(tank)(T_R), srt, 2400 if cycle + 1 < 5 else 1500)
        exact.append(tank[0])
    assert found["closed_form"] == pytest.approx(by_41)
    assert found["full"] == pytest.approx(exact, rel=1e-5)
    assert found["error"]["closed_form"] == pytest.approx(np.abs(np.divide(by_41, exact) - 1).max(), rel=1e-3)
    assert found["error"]["refined"] < 0.003


@pytest.mark.slow
def test_a_start_up_that_leaves_substrate_is_said():
    result = run(study__forecast={"cycles": 6, "start": 5})
    assert any("S_S runs out, and that fails" in warning for warning in result.warnings)
    assert result.data["forecast"]["error"]["closed_form"] > 1
    assert result.data["forecast"]["refined"][1] == pytest.approx(
        result.data["forecast"]["full"][1], rel=0.07
    )


@pytest.mark.slow
def test_the_model_is_left_as_it_was():
    model = build(LOBO, Path()).model
    before = [(v, v.value) for v in model.component_data_objects(pyo.Var) if v.fixed]
    forecast = {"cycles": 2, "step": [{"time": 0, "srt": 300, "concentration": {"S_S": 100}}]}
    shortcut(model, regression={"srt": np.array([240, 480])}, forecast=forecast)
    assert all(v.fixed and v.value == value for v, value in before)


@pytest.mark.slow
def test_the_bundled_case_writes_its_report(cli, tmp_path):
    done = cli("run", "lobo-shortcut", "--out", "out")
    assert done.exit_code == 0 and "All assumptions of the closed forms hold" in done.stdout
    for name in "profile", "regression", "forecast":
        assert (tmp_path / "out" / f"{name}.png").exists() and (tmp_path / "out" / f"{name}.csv").exists()
