"""ASM1 in the library, and the municipal SBR on it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from plants import flowsheet
from pytest import approx

import sbr_idaes
from benchmarks import baselines

INFLUENT_NITROGEN = 31.56 + 6.95 + 10.59 + 0.08 * 28.17 + 0.06 * 51.2


@pytest.fixture(scope="module")
def plant():
    return sbr_idaes.run("asm1").to_dict()


def test_each_process_conserves_cod_nitrogen_and_charge():
    m = flowsheet("asm1")
    reactions = m.fs.reactions
    cod = dict.fromkeys(["S_I", "S_S", "X_I", "X_S", "X_BH", "X_BA", "X_P"], 1) | {"S_O": -1, "S_NO": -4.57}
    nitrogen = dict.fromkeys(["S_NO", "S_NH", "S_ND", "X_ND"], 1) | {"X_BH": 0.08, "X_BA": 0.08, "X_P": 0.06}
    charge = {"S_NH": 1 / 14, "S_NO": -1 / 14, "S_ALK": -1 / 61}
    assert len(reactions.rate_reaction_idx) == 8
    for process in reactions.rate_reaction_idx:

        def made(content, process=process):
            row = reactions.rate_reaction_stoichiometry
            return sum(share * pyo.value(row[process, "Liq", j]) for j, share in content.items())

        # The matrix leaves out nitrogen gas, whose COD is -1.71 per unit of nitrogen.
        gas = -made({"S_NO": 1}) if process.startswith("anoxic") else 0
        assert (made(cod) - 1.71 * gas, made(nitrogen) + gas, made(charge)) == approx((0, 0, 0), abs=1e-12)


@pytest.mark.slow
def test_the_cycle_is_that_of_an_independent_model(plant):
    """The feed has exactly no nitrifiers, oxygen or nitrate."""
    answer, _ = baselines.shooting(1e-11)
    assert [plant["start"][name] for name in baselines.NAMES] == approx(answer, rel=1e-5)
    assert plant["stable"] and plant["washed_out"] == []
    assert plant["error"] < 1e-5 and plant["balance_closure"] < 1e-8


def test_measures_of_the_influent_are_those_of_bsm1(plant):
    feed = plant["feed"]
    assert (feed["COD"], feed["TSS"], feed["BOD5_raw"]) == approx((381.19, 211.2675, 193.5287), rel=1e-6)
    assert feed["TKN"] == feed["TN"] == approx(INFLUENT_NITROGEN)


def test_oxygen_demand_closes_the_plants_cod_balance(plant):
    flow = plant["flow"]

    def removed(name):
        return flow["feed"] * plant["feed"][name] - sum(
            flow[s] * plant[s][name] for s in ("effluent", "waste")
        )

    expected = removed("COD") - 4.57 * removed("S_NO") - removed("S_O") + 1.71 * removed("TN")
    assert plant["sbr"]["oxygen_demand"] == approx(expected, rel=1e-7)


@pytest.mark.slow
def test_two_litres_behave_as_twenty_thousand_cubic_metres():
    small, large = (sbr_idaes.run("asm1", {"sbr.volume": size}).to_dict() for size in ("2 L", 20000))
    for key in "start", "effluent", "multipliers":
        assert small[key] == approx(large[key], rel=1e-7, abs=1e-9)
    assert large["sbr"]["aeration_power"] == approx(1e7 * small["sbr"]["aeration_power"])


@pytest.mark.slow
def test_a_temperature_coefficient_scales_its_parameter():
    by_coefficient = {"feed.temperature": 10, "kinetics.temperature_coefficients": {"mu_A": 1.1}}
    by_hand = {"kinetics.parameters.mu_A": f"{0.5 * 1.1**-5} 1/d"}
    cold, slow = (
        sbr_idaes.run("asm1", changes).to_dict()["effluent"] for changes in (by_coefficient, by_hand)
    )
    assert cold == approx(slow, rel=1e-5)


@pytest.mark.slow
def test_a_short_sludge_age_loses_the_nitrifiers_alone():
    state = sbr_idaes.run("asm1", {"sbr.srt": "3 d"}).to_dict()
    assert state["stable"] and state["washed_out"] == ["X_BA"]
    assert state["effluent"]["S_NO"] == 0
    assert np.max(state["multipliers"]) < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("poor", "named"),
    [({"S_NH": 0, "S_ND": 0, "X_ND": 0}, "S_NH"), ({"S_ALK": 1}, "S_ALK")],
)
def test_a_feed_that_drives_asm1_negative_is_reported_by_component(poor, named):
    with pytest.raises(sbr_idaes.InputError, match=f"feed.concentration.{named}.*below zero"):
        sbr_idaes.run("asm1", {f"feed.concentration.{name}": amount for name, amount in poor.items()})


@pytest.mark.slow
def test_a_daily_kla_given_per_hour_warns(plant):
    (warning,) = sbr_idaes.run("asm1", {"sbr.phase.aerate.kla": 240, "study.tolerance": 1e-3}).warnings
    assert "sbr.phase.aerate.kla" in warning and "240 1/d" in warning
    assert plant["warnings"] == []
