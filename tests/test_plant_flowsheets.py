"""The plant-wide flowsheets."""

import pytest
from pytest import approx
from sbr_idaes.flowsheets import bsm1, municipal

import sbr_idaes
from sbr_idaes import studies

BSM1_EFFLUENT = {
    "S_S": 0.889493,
    "X_I": 4.39183,
    "X_S": 0.188440,
    "X_BH": 9.78152,
    "X_BA": 0.572508,
    "X_P": 1.72830,
    "S_O": 0.490944,
    "S_NO": 10.4152,
    "S_NH": 1.73333,
    "S_ND": 0.688280,
    "X_ND": 0.0134805,
    "S_ALK": 4.12558,
}
"""The IWA benchmark's steady state, as the bsm2-python project quotes it."""


@pytest.mark.slow
@pytest.mark.parametrize("kinetics", ["asm1", "watertap:asm1"])
def test_bsm1_gives_the_benchmarks_effluent(kinetics):
    state = sbr_idaes.run("bsm1", {"kinetics": kinetics}).to_dict()
    assert {name: state["effluent"][name] for name in BSM1_EFFLUENT} == approx(BSM1_EFFLUENT, rel=1e-4)
    assert state["stable"] and state["flow"]["feed"] == approx(18446)


@pytest.mark.slow
def test_bsm1_has_an_unstable_state_without_nitrifiers():
    living, without = studies.states(bsm1.build(bsm1.Settings()), units=bsm1.UNITS).to_dict()["states"]
    assert living["stable"] and not without["stable"] and without["washed_out"] == ["X_BA"]
    assert without["effluent"]["S_NH"] == approx(39.98, abs=0.01)


@pytest.mark.slow
def test_the_municipal_plant_meets_its_limits_at_least_cost():
    best = sbr_idaes.run("municipal").to_dict()
    effluent, sbr, streams = best["effluent"], best["sbr"], best["plant_streams"]
    assert best["stable"] and best["washed_out"] == [] and best["error"] < 1e-5
    assert effluent["S_NH"] < 1.0001 and effluent["TN"] < 15.001 and sbr["blanket_clearance"] > 0.4999
    assert best["objective"] == approx(0.08 * 400 * sbr["total_volume"] + 0.15 * 8766 * sbr["aeration_power"])
    assert streams["sewage"]["flow"] == approx(streams["effluent"]["flow"] + streams["cake"]["flow"])
    assert streams["cake"]["TSS"] == approx(280_000)

    # The same design on WaterTAP's ASM1, simulated from a cold start.
    m = municipal.build(municipal.Settings(kinetics="watertap:asm1"))
    m.fs.sbr.volume.fix(sbr["volume"])
    m.fs.sbr.srt.fix(3600 * sbr["srt"])
    m.fs.sbr.kla["aerate"].fix(sbr["phase"]["aerate"]["kla"] / 3600)
    for name, phase in sbr["phase"].items():
        m.fs.sbr.duration[name].fix(3600 * phase["duration"])
    assert studies.steady(m).to_dict()["effluent"] == approx(effluent, rel=2e-4)


@pytest.mark.slow
def test_the_best_chemostat_of_the_comparison_has_its_closed_form():
    plants = sbr_idaes.run("industrial").to_dict()["plants"]
    uptake = 1.395 * 0.5 / (47.101 + 0.5 + 0.5**2 / 51) * 3000 / 0.286
    assert plants["chemostat"]["objective"] == approx(50 * (1000 - 0.5) / uptake + 100, rel=1e-4)
    assert plants["two stages"]["objective"] < plants["chemostat"]["objective"]
    for plant in plants.values():
        assert plant["stable"] and plant["washed_out"] == [] and plant["effluent"]["S"] < 0.5001
