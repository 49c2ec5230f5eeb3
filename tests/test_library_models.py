"""The activated sludge models of the library: what they conserve, their rates, and their bundled plants."""

import math
import tomllib
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from building import solved
from pytest import approx

import sbr_idaes
from sbr_idaes import library
from sbr_idaes.cases.reader import find_bundled
from sbr_idaes.kinetics.expression import evaluate
from sbr_idaes.properties.watertap import package_classes

MODELS = ("asm2d", "asm3", "anammox", "n2o")
load = cache(library.load)

ORGANICS = {"S_I": "SI", "S_S": "SS", "S_F": "SF", "X_I": "XI", "X_S": "XS"}
ORGANICS |= dict.fromkeys(["X_H", "X_A", "X_AUT", "X_PAO", "X_AOB", "X_NOB", "X_AMX"], "BM")
"""Each with the ending of the parameters that give its contents."""
WITHOUT_NUTRIENTS = ("S_A", "X_PHA", "X_STO")
OXIDATION_STATE = {"S_NH4": -3, "S_NH2OH": -1, "S_N2": 0, "S_N2O": 1, "S_NO_aq": 2, "S_NO2": 3}
OXIDATION_STATE |= {"S_NO3": 5, "S_NOX": 5}
CHARGE = {"S_NH4": 1 / 14, "S_A": -1 / 64, "S_PO4": -1.5 / 31, "X_PP": -1 / 31, "S_ALK": -1}
CHARGE |= dict.fromkeys(["S_NO2", "S_NO3", "S_NOX"], -1 / 14)


def constants(kinetics):
    return {name: parameter.value for name, parameter in kinetics.parameters.items()}


def compositions(values):
    """From chemistry alone. An electron is worth 8 g of oxygen, and ammonium counts as no COD."""
    cod = dict.fromkeys([*ORGANICS, *WITHOUT_NUTRIENTS], 1) | {"S_O2": -1}
    cod |= {j: -8 * (state + 3) / 14 for j, state in OXIDATION_STATE.items()}
    nitrogen = {j: values.get(f"i_N{ending}", 0) for j, ending in ORGANICS.items()}
    phosphorus = {j: values.get(f"i_P{ending}", 0) for j, ending in ORGANICS.items()}
    return {
        "COD": cod,
        "N": nitrogen | dict.fromkeys(OXIDATION_STATE, 1),
        "P": phosphorus | {"S_PO4": 1, "X_PP": 1, "X_MeP": 1 / 4.87},
        "charge": CHARGE,
        "metal": {"X_MeOH": 1 / 3.45, "X_MeP": 1 / 4.87},
    }


def random_state(kinetics, rng):
    return {j: 10 ** rng.uniform(-3, 3) for j in kinetics.components} | {"temperature": 20.0}


def rates(kinetics, state, **changed):
    values = constants(kinetics) | changed | dict.fromkeys(kinetics.components, 0.0) | state
    return {name: evaluate(process.rate, values) for name, process in kinetics.processes.items()}


@pytest.mark.parametrize("name", MODELS)
def test_every_process_conserves_cod_nitrogen_phosphorus_and_charge_whatever_its_constants(name):
    kinetics, rng = load(name), np.random.default_rng(0)
    published = constants(kinetics)
    # No two are equal and none is zero, so a constant in the wrong place shows.
    shaken = [{key: (v + 0.01) * rng.uniform(0.7, 1.1) for key, v in published.items()} for _ in range(3)]
    for values in published, *shaken:
        for process, row in kinetics.processes.items():
            entries = {j: evaluate(entry, values) for j, entry in row.stoichiometry.items()}
            for what, content in compositions(values).items():
                total = sum(content.get(j, 0) * entry for j, entry in entries.items())
                assert total == approx(0, abs=1e-12), (process, what)


@pytest.mark.parametrize("name", MODELS)
def test_no_process_runs_backwards_or_takes_what_has_run_out(name):
    kinetics, rng = load(name), np.random.default_rng(1)
    values = constants(kinetics)
    for _ in range(10):
        state = values | random_state(kinetics, rng)
        for process, row in kinetics.processes.items():
            assert evaluate(row.rate, state) >= 0, process
            for j in (j for j, entry in row.stoichiometry.items() if evaluate(entry, values) < 0):
                assert evaluate(row.rate, state | {j: 0.0}) == 0, (process, j)


@pytest.mark.parametrize("name", MODELS)
def test_measures_are_linear_and_count_what_the_components_hold(name):
    kinetics, rng = load(name), np.random.default_rng(2)
    values, state = constants(kinetics), random_state(kinetics, rng)
    nothing = values | dict.fromkeys(kinetics.components, 0.0)
    weights = {
        key: {j: weight for j in kinetics.components if (weight := evaluate(tree, nothing | {j: 1.0}))}
        for key, tree in kinetics.measures.items()
    }
    for key, tree in kinetics.measures.items():
        assert evaluate(tree, values | state) == approx(sum(w * state[j] for j, w in weights[key].items()))
    held = {
        what: {j: content[j] for j in kinetics.components if content.get(j, 0) > 0}
        for what, content in compositions(values).items()
    }
    assert weights["COD"] == held["COD"]
    assert weights["TN"] == {j: w for j, w in held["N"].items() if j != "S_N2"}
    assert weights["TKN"] == {j: w for j, w in held["N"].items() if OXIDATION_STATE.get(j, -3) == -3}
    assert weights.get("TP", {}) == approx(held["P"])
    assert set(weights["TSS"]) == set(kinetics.particulate)
    assert weights["VSS"] == {j: w for j, w in weights["TSS"].items() if j in held["COD"]}
    assert set(weights["BOD5"]) == set(held["COD"]) - {"S_I", "X_I"}
    assert weights["BOD5_raw"] == approx({j: 0.65 / 0.25 * w for j, w in weights["BOD5"].items()})
    assert kinetics.idle_parameters() == []


def watertap_rates(name, state):
    """Each process's rate in g/m³/d, in the order of the IWA's report."""
    properties, reactions = package_classes(f"watertap:{name}")
    m = pyo.ConcreteModel()
    m.properties = properties()
    m.reactions = reactions(property_package=m.properties)
    m.state = m.properties.build_state_block([0], defined_state=True)
    m.reaction = m.reactions.build_reaction_block([0], state_block=m.state)
    m.state[0].temperature.set_value(273.15 + state["temperature"])
    m.state[0].alkalinity.set_value(state["S_ALK"] / 1000)
    for j, variable in m.state[0].conc_mass_comp.items():
        variable.set_value(state.get("S_O2" if j == "S_O" else j, 0) / 1000)
    found = m.reaction[0].reaction_rate
    for process, law in m.reaction[0].rate_expression.items():  # Some laws hold an earlier one's rate.
        found[process].set_value(pyo.value(law.expr.args[1]))
    return [86400e3 * rate.value for rate in found.values()]


@pytest.mark.slow
def test_asm2d_has_watertaps_rates_once_given_its_shared_constants():
    pytest.importorskip("watertap")
    kinetics, rng = load("asm2d"), np.random.default_rng(3)
    shared = {"K_O2_AUT": 0.2, "K_NH4_AUT": 0.05, "K_ALK_AUT": 0.1, "eta_NO3_H": 0.6, "K_ALK_PRE": 0.1}
    for _ in range(3):
        state = {j: rng.uniform(0.05, 3) for j in kinetics.components} | {"X_PAO": 20, "temperature": 20}
        found = rates(kinetics, state, **shared)
        assert list(found.values()) == approx(watertap_rates("asm2d", state), rel=1e-6)


@pytest.mark.slow
def test_asm3_has_watertaps_rates():
    pytest.importorskip("watertap")
    kinetics, rng = library.load("asm3", temperature_coefficients="standard"), np.random.default_rng(4)
    for temperature in 10, 20:
        state = {j: rng.uniform(0.05, 3) for j in kinetics.components} | {"temperature": temperature}
        assert list(rates(kinetics, state).values()) == approx(watertap_rates("asm3", state), rel=1e-9)


@pytest.mark.parametrize(
    ("name", "temperature", "expected"),
    [
        # The rates of the IWA's report at 10 °C.
        ("asm2d", 10, {"K_h": 2, "mu_H": 3, "q_fe": 1.5, "b_H": 0.2, "q_PHA": 2, "q_PP": 1, "mu_PAO": 0.67}),
        ("asm2d", 10, {"b_PAO": 0.1, "b_PP": 0.1, "b_PHA": 0.1, "mu_AUT": 0.35, "b_AUT": 0.05}),
        # Its heterotrophs are ASM2d's.
        ("anammox", 20, {"mu_H": 6, "b_H": 0.4, "K_h": 3}),
    ],
)
def test_standard_coefficients_lead_to_the_rates_published_for_the_cold(name, temperature, expected):
    kinetics = library.load(name, temperature_coefficients="standard")
    warming, values = temperature - kinetics.reference_temperature, constants(kinetics)
    assert {k: values[k] * kinetics.temperature_coefficients[k] ** warming for k in expected} == approx(
        expected
    )


@pytest.mark.parametrize("name", MODELS)
def test_standard_coefficients_slow_every_biological_process_in_the_cold(name):
    kinetics = library.load(name, temperature_coefficients="standard")
    state = dict.fromkeys(kinetics.components, 1.0) | {"X_PP": 0.1}
    cold, warm = (rates(kinetics, state | {"temperature": t}) for t in (10, 20))
    for process in set(warm) - {"precipitation", "redissolution"}:
        assert 0.3 < cold[process] / warm[process] < 0.7, process


@pytest.mark.parametrize("ratio", [0.341, 0.35, 0.36, 0.37, 1])
def test_full_cells_store_no_more_polyphosphate(ratio):
    """The published law is negative above a ratio of 0.34, infinite at 0.36, and fast again beyond."""
    state = dict.fromkeys(["S_O2", "S_PO4", "S_ALK", "X_PHA", "X_PAO"], 100.0)
    empty, full = (
        rates(load("asm2d"), state | {"X_PP": 100 * r})["aerobic_storage_of_PP"] for r in (0, ratio)
    )
    assert 0 <= full < 2e-4 * empty


def test_nitrous_oxide_follows_the_published_laws():
    """With each substrate at its half-saturation constant, and oxygen where the nitrite path is fastest."""
    oxygen, nitrite = math.sqrt(0.5 * 0.8), 0.004 * 14 / 47 * (1 + 1e7 * math.exp(-2300 / 293.15))
    state = {"S_O2": oxygen, "S_NH4": 0.2, "S_NH2OH": 0.9, "S_NO_aq": 0.008, "S_NO2": nitrite}
    state |= {"S_S": 20, "S_NO3": 0.2, "S_N2O": 0.05, "S_ALK": 1e9, "X_AOB": 1, "X_H": 1, "temperature": 20}
    heterotrophs = 6.25 * 0.2 / 0.25 * 0.1 / (0.1 + oxygen)
    expected = {
        "oxidation_of_ammonium": 5.2008 * oxygen / (1 + oxygen) / 2,
        "growth_of_AOB": 0.78 * oxygen / (0.6 + oxygen) / 2 * 0.2 / 0.201,
        "oxidation_of_nitric_oxide": 5.2008 * oxygen / (0.6 + oxygen) * 0.008 / 0.0083,
        "N2O_from_nitric_oxide": 0.0078 / 4,
        "N2O_from_nitrite": 1.3008 / 4,
        "growth_on_nitrate": 0.28 * heterotrophs / 4,
        "growth_on_nitrite": 0.16 * heterotrophs / 2 * nitrite / (0.2 + nitrite) * 0.5 / 0.508,
        "growth_on_nitric_oxide": 0.35 * heterotrophs / 2 * 0.008 / (0.058 + 0.008**2 / 0.3),
        "growth_on_nitrous_oxide": 0.35 * heterotrophs / 3 / 2 * 0.075 / 0.083,
    }
    found = rates(load("n2o"), state)
    assert {name: found[name] for name in expected} == approx(expected)


@pytest.mark.slow
def test_ammonium_oxidisers_of_the_anammox_model_leave_what_a_chemostat_must():
    """At 1 d and plenty of oxygen, growth less lysis equals dilution. Nitrite oxidisers are just too slow."""
    feed = {"flow": 1, "temperature": 30, "concentration": {"S_NH4": 500, "S_ALK": 200}}
    stage = {"volume": 24, "kla": 20, "oxygen_setpoint": 2}
    found = solved(kinetics={"library": "anammox"}, feed=feed, stage=[stage])
    left = found["effluent"]
    growth = 2.05 * 2 / 2.6 * left["S_ALK"] / (0.5 + left["S_ALK"]) * left["S_NH4"] / (2.4 + left["S_NH4"])
    assert growth == approx(1 + 0.13, rel=1e-3)
    assert {"X_NOB", "X_AMX"} <= set(found["washed_out"]) and left["S_NO2"] > 450


@pytest.mark.slow
def test_the_bundled_sbr_nitrifies_and_removes_phosphorus():
    found = sbr_idaes.run("asm2d-phosphorus").to_dict()
    assert found["stable"] and not found["washed_out"] and not found["warnings"]
    effluent = found["effluent"]
    assert effluent["S_NH4"] < 1 and effluent["TP"] < 1 < 8 < found["feed"]["TP"]
    assert 0.1 < effluent["X_PP"] / effluent["X_PAO"] < 0.34


@pytest.mark.slow
def test_the_bundled_sidestream_sbr_removes_nitrogen_with_the_oxygen_of_the_short_path():
    found = sbr_idaes.run("deammonification").to_dict()
    assert found["stable"] and found["washed_out"] == ["X_NOB"] and not found["warnings"]
    removed = found["effluent"]["S_N2"]
    assert removed > 0.9 * found["feed"]["TN"]
    # Ammonium to N2 takes 12 / 7 g of oxygen and 1 / 14 mol of alkalinity. Nitrate would take 32 / 7 g.
    assert found["sbr"]["oxygen_demand"] / 240 / removed == approx(12 / 7, rel=0.06)
    assert (75 - found["effluent"]["S_ALK"]) / removed == approx(1 / 14, rel=0.07)


@pytest.mark.slow
def test_the_bundled_design_weighs_nitrous_oxide_against_power_and_loses_no_nitrogen():
    best = sbr_idaes.run("n2o-aeration").to_dict()
    assert best["stable"] and not best["washed_out"] and not best["warnings"]
    carried = {key: best["flow"][key] * (best[key]["TN"] + best[key]["S_N2"]) for key in best["flow"]}
    stripped = sum(best["sbr"]["emission"].values())
    assert carried["feed"] - carried["effluent"] - carried["waste"] == approx(stripped, rel=1e-3)

    case = tomllib.loads(find_bundled("n2o-aeration").read_text("utf-8")) | {"study": {}}
    case["sbr"]["phase"][1]["kla"] = 0.95 * best["decisions"]["sbr.phase.aerate.kla"]
    less_air = solved(**case)["sbr"]
    assert less_air["aeration_power"] < best["sbr"]["aeration_power"]
    warming = 0.273 * 44 / 28 * less_air["emission"]["S_N2O"] + 0.4 * less_air["aeration_power"]
    assert warming > best["objective"]
