"""What an SBR design is judged by, against hand calculations on the reported profile."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import flowsheet
from pyomo.environ import value
from pytest import approx

import sbr_idaes
from sbr_idaes import CyclePhase
from sbr_idaes.unit_models.sbr.performance import inflow_is_continuous

CONTROLLED = {"sbr.phase.aerate.kla": 20, "sbr.phase.aerate.oxygen_setpoint": 2}


@pytest.fixture(scope="module")
def design():
    return sbr_idaes.run("asm1", CONTROLLED | {"sbr.tanks": 3, "sbr.depth": 5, "sbr.svi": 100})


@pytest.mark.slow
def test_aeration_holds_the_set_point_for_less_than_full_power(design):
    profile, sbr = design.frames["profile"], design.to_dict()["sbr"]
    late = profile[(profile["phase"] == "aerate") & (profile["time (h)"] > 3)]
    assert late["S_O (g/m3)"].to_numpy() == approx(2, abs=1e-3)
    assert profile["S_O (g/m3)"].max() < 2.001
    # Power is 1.8 kg/kWh at a deficit of 8 g/m³, and the tank is nearly always 6 g/m³ short.
    assert sbr["aeration_power"] == approx(sbr["oxygen_demand"] / 1000 / 1.8 * 8 / 6, rel=0.03)


@pytest.mark.slow
def test_power_at_a_constant_kla():
    sbr = sbr_idaes.run("asm1", {"study.tolerance": 1e-3}).to_dict()["sbr"]
    assert sbr["aeration_power"] == approx(3000 * 10 * 8 / 1000 / 1.8 * 3 / 6)


def test_solids_figures_follow_from_the_profile(design):
    profile, state = design.frames["profile"], design.to_dict()
    solids = 0.75 * profile[[f"{j} (g/m3)" for j in ("X_I", "X_S", "X_P", "X_BH", "X_BA")]].sum(axis=1)
    time, sbr = profile["time (h)"], state["sbr"]
    assert sbr["peak_solids"] == approx(solids.max())
    assert sbr["mean_solids"] == approx(np.trapezoid(solids, time) / 6, rel=1e-3)
    leaving = sum(state["flow"][s] * state[s]["TSS"] for s in ("effluent", "waste"))
    assert sbr["sludge_production"] == approx(leaving)
    held = 3 * np.trapezoid(solids * profile["volume (m3)"], time) / 6
    assert sbr["true_srt"] == approx(held / leaving, rel=1e-3)


def test_the_blanket_rests_at_the_volume_that_the_svi_gives(design):
    state = design.to_dict()
    top, solids = 5 * (1 - 6 / 360), state["waste"]["TSS"]
    assert 474 * math.exp(-0.000576 * solids) / 24 * 1.5 > top
    assert state["sbr"]["blanket_height"] == approx(top * solids * 100e-6, abs=1e-3)
    assert state["sbr"]["blanket_clearance"] == approx(5 * 0.67 - top * solids * 100e-6, abs=2e-3)
    assert "schedule" in [chart.name for chart in design.charts]


@pytest.mark.slow
def test_a_blanket_that_sinks_too_slowly_warns():
    result = sbr_idaes.run("asm1", {"sbr.depth": 5, "sbr.settling_velocity": 100, "study.tolerance": 1e-3})
    state = result.to_dict()
    sunk = 100 * math.exp(-0.000576 * state["waste"]["TSS"]) / 24 * 1.5
    assert state["sbr"]["blanket_height"] == approx(5 * (1 - 6 / 360) - sunk, abs=1e-3)
    assert "blanket" in result.warnings[0]


@pytest.fixture(scope="module")
def step_fed():
    m = flowsheet("monod")
    phases = [CyclePhase("a", fill=0.7), CyclePhase("b"), CyclePhase("c", fill=0.3), CyclePhase("d", draw=1)]
    m.fs.sbr = sbr_idaes.SequencingBatchReactor(
        property_package=m.fs.properties, reaction_package=m.fs.reactions, phases=phases, finite_elements=1
    )
    return m


@pytest.mark.slow
@settings(max_examples=40)
@given(st.lists(st.integers(1, 12), min_size=4, max_size=4), st.integers(1, 6))
def test_equalisation_is_the_swing_of_a_simulated_basin(step_fed, hours, tanks):
    sbr, cycle = step_fed.fs.sbr, sum(hours)
    for duration, length in zip(sbr.duration.values(), hours, strict=True):
        duration.value = length
    sbr.cycle_time.value, sbr.tanks.value, sbr.volume.value, sbr.exchange_ratio.value = cycle, tanks, 2, 0.5
    per_hour = 60
    one_tank = np.repeat([0.7 / hours[0], 0, 0.3 / hours[2], 0], per_hour * np.array(hours))
    taken = sum(np.roll(one_tank, k * cycle * per_hour // tanks) for k in range(tanks))
    assert value(sbr.equalisation_volume) == approx(
        np.ptp(np.cumsum(taken - tanks / cycle)) / per_hour, abs=1e-5
    )
    assert inflow_is_continuous(sbr) == (taken.min() > 0)
