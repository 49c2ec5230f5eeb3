"""SBR cycles against the independent integrator, and against exact results."""

import numpy as np
import pytest
import reference
from building import result_of, solved
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import sbr_idaes

AEROBIC, WANG = reference.aerobic(), reference.wang()
FEED = {"flow": 100, "concentration": {"S": 300, "I": 20}}


def phases(*rows):
    return [{"name": f"p{number}", "duration": hours, **keys} for number, (hours, keys) in enumerate(rows)]


SETTLED_DRAW = (1, {"draw": 1, "react": False})
PLAIN = {
    "volume": 1500,
    "srt": 100,
    "phase": phases((2, {"fill": 1, "kla": 6}), (0, {"waste": 1}), SETTLED_DRAW),
}
SCHEDULES = {
    "step feed": {
        "volume": 1500,
        "srt": 60,
        "carryover": 0.01,
        "phase": phases(
            (0.5, {"fill": 0.6}),
            (1, {"kla": 8}),
            (0.5, {"fill": 0.4, "kla": 3}),
            (0.3, {"waste": 1, "kla": 8}),
            SETTLED_DRAW,
        ),
    },
    "instant transfers": {
        "volume": 800,
        "srt": 30,
        "carryover": 0.05,
        "phase": phases((0, {"fill": 1}), (2, {"kla": 10}), (0, {"waste": 1}), (0, {"draw": 1})),
    },
    "mixed draw that reacts": {
        "volume": 1500,
        "carryover": 1,
        "phase": phases((2, {"fill": 1, "kla": 5}), (2, {"draw": 1, "kla": 5})),
    },
    "three tanks, starting full": {
        "volume": 400,
        "tanks": 3,
        "srt": 50,
        "oxygen_saturation": 9,
        "phase": phases((0.2, {"waste": 1, "kla": 9}), SETTLED_DRAW, (2, {"fill": 1, "kla": 9})),
    },
    "two crests, with flows at once": {
        "volume": 1200,
        "srt": 40,
        "carryover": 0.1,
        "phase": phases(
            (1, {"fill": 0.3, "kla": 6}),
            (0.5, {"draw": 0.2, "waste": 0.5, "react": False}),
            (1, {"fill": 0.6, "kla": 6}),
            (1, {"fill": 0.1, "draw": 0.8, "waste": 0.5, "kla": 2}),
        ),
    },
}


def assert_agrees(model, feed, sbr):
    found = solved(kinetics=model.kinetics, feed=feed, sbr=sbr)
    start, multipliers, totals = reference.periodic(model, feed, sbr, model.vector(found["start"]))
    close = {"rel": 3e-5, "abs": 1e-5}
    assert found["start"] == approx(model.table(start), **close)
    assert found["effluent"] == approx(model.table(totals["effluent"]), **close)
    assert found["multipliers"] == approx(multipliers, abs=1e-4)
    assert found["stable"] and found["error"] <= 1e-5 and found["balance_closure"] <= 1e-8
    return found, totals


@pytest.mark.slow
@pytest.mark.parametrize("sbr", SCHEDULES.values(), ids=SCHEDULES)
def test_cycle_agrees_with_the_reference(sbr):
    found, totals = assert_agrees(AEROBIC, FEED, sbr)
    assert found["washed_out"] == []
    for name in "oxygen_demand", "sludge_production", "true_srt":
        assert found["sbr"][name] == approx(totals[name], rel=3e-5)
    if "srt" in sbr:
        assert found["waste"] == approx(AEROBIC.table(totals["waste"]), rel=3e-5, abs=1e-5)


def share(low, high):
    return st.integers(round(100 * low), round(100 * high)).map(lambda k: k / 100)


@pytest.mark.slow
@settings(max_examples=6)
@given(share(0.1, 0.7), share(0, 1), share(0, 2), share(0.5, 3), share(0.05, 1))
def test_any_cycle_agrees_with_the_reference(exchange, first_share, fill, react, carryover):
    schedule = phases((fill, {"fill": first_share}), (react, {"fill": 1 - first_share}), (0.2, {"draw": 1}))
    sbr = {"volume": 3, "exchange_ratio": exchange, "carryover": carryover, "phase": schedule}
    assert_agrees(reference.monod(K_S=30, b=0.01), {"concentration": {"S": 200}}, sbr)


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(20, 150), st.integers(0, 100), share(0.2, 0.6), share(1.5, 4))
def test_wangs_invariant(phenol, glucose, exchange, hours):
    """Eq. 7.33: biomass + Y₁ phenol + Y₂ glucose is the feed's, all through the cycle."""
    changes = {"feed.concentration": {"phenol": phenol, "glucose": glucose}, "sbr.exchange_ratio": exchange}
    result = sbr_idaes.run("wang-c2", changes | {"sbr.cycle_time": hours})
    profile = result.frames["profile"][["phenol (g/m3)", "glucose (g/m3)", "biomass (g/m3)"]].to_numpy()
    assert profile @ [0.768, 0.44, 1] == approx(0.768 * phenol + 0.44 * glucose, rel=1e-7)


@pytest.mark.slow
def test_washouts_multiplier():
    """It is (1 − exchange ratio) × exp(μ(feed) × cycle time). The substrates are only diluted."""
    found = sbr_idaes.run("wang-c2", {"sbr.cycle_time": 0.6}).to_dict()
    own = 0.5 * np.exp(sum(reference.wang_growth(102.3, 50)) * 0.6)
    assert found["multipliers"] == approx([own, 0.5, 0.5], rel=1e-6)
    assert found["effluent"] == approx({"phenol": 102.3, "glucose": 50, "biomass": 0})
    assert (found["washed_out"], found["stable"]) == (["biomass"], True)
    assert found["verdict"].startswith("Washout")


@pytest.mark.slow
def test_a_living_cycle_is_preferred_to_a_stable_washout():
    assert 0.5 * np.exp(sum(reference.wang_growth(102.3, 50)) * 1.226) < 1
    found = sbr_idaes.run("wang-c2").to_dict()
    assert (found["washed_out"], found["stable"], found["washout_stable"]) == ([], True, True)


@pytest.mark.slow
def test_inert_solids_leave_at_the_sludge_age():
    """With ideal settling the largest multiplier is 1 − cycle time / sludge age."""
    found = solved(kinetics=AEROBIC.kinetics, feed=FEED, sbr=PLAIN)
    assert found["multipliers"][0] == approx(1 - 3 / 100, abs=1e-6)
    assert found["waste"]["I"] == approx(20 * 100 * 100 / 1500, rel=1e-6)


@pytest.mark.slow
def test_marcescens_washes_out_of_kos_mixed_culture():
    found = sbr_idaes.run("ko-sbr3", {"study.type": "steady"}).to_dict()
    assert found["washed_out"] == ["marcescens"]
    assert found["effluent"]["putida"] == approx(0.286 * (100 - found["effluent"]["phenol"]))


@pytest.mark.slow
def test_oxygen_setpoint_is_held_and_saves_air():
    def run(**control):
        schedule = phases((2, {"fill": 1, "kla": 20, **control}), (0, {"waste": 1}), SETTLED_DRAW)
        return result_of(kinetics=AEROBIC.kinetics, feed=FEED, sbr=PLAIN | {"phase": schedule})

    held, full = run(oxygen_setpoint=2), run()
    assert held.frames["profile"]["O (g/m3)"].to_numpy() == approx(2, abs=1e-3)
    # 1.8 kg/kWh into oxygen-free water, at a mean level of 0.9 for two of the three hours.
    assert full.data["sbr"]["aeration_power"] == approx(1500 * 0.9 * 20 * 8 / 1800 * 2 / 3)
    # At 2 of 8 g/m³, three quarters of the standard transfer is left.
    assert held.data["sbr"]["aeration_power"] == approx(
        held.data["sbr"]["oxygen_demand"] / 1800 / 0.75, rel=1e-3
    )


@pytest.mark.slow
def test_start_up_agrees_with_the_reference():
    sbr, start = SCHEDULES["step feed"], {"X": 100, "O": 4}
    study = {"type": "transient", "start": start, "cycles": 4}
    found = solved(kinetics=AEROBIC.kinetics, feed=FEED, sbr=sbr, study=study)
    expected = [AEROBIC.vector(start)]
    for _ in range(4):
        expected.append(reference.cycle(AEROBIC, FEED, sbr, expected[-1])[0])
    assert found["time"] == approx(3.3 * np.arange(5))
    assert np.transpose(list(found["concentration"].values())) == approx(
        np.array(expected), rel=1e-6, abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("cycles", [2, 80])
def test_start_up_can_end_within_a_cycle(cycles):
    """An inert solid gains 4 g/m³ of the full tank in each fill, and 3% of it is wasted."""
    study = {"type": "transient", "start": {}, "times": [3 * cycles + 1]}
    result = result_of(kinetics=AEROBIC.kinetics, feed=FEED, sbr=PLAIN, study=study)
    held = 4 * 0.97 * (1 - 0.97**cycles) / 0.03
    assert result.data["concentration"]["I"] == approx([(held + 2) / 0.9], rel=1e-6)
    assert result.frames["profile"].iloc[-1].to_numpy() == approx(
        result.frames["transient"].iloc[-1].to_numpy()
    )


@pytest.mark.slow
def test_a_flow_step_keeps_the_sludge():
    """Twice the flow draws the tank from 80% to 60%, and the solids stay behind."""
    study = {"type": "transient", "start": {"I": 100}, "times": [3, 6], "step": [{"time": 3, "flow": 200}]}
    found = solved(kinetics=AEROBIC.kinetics, feed=FEED, sbr=PLAIN, study=study)
    first = 0.97 * (100 * 0.8 + 20 * 0.2)
    assert found["concentration"]["I"] == approx([first / 0.6, 0.97 * (first + 20 * 0.4) / 0.6], rel=1e-6)
    assert found["warnings"] == []


@pytest.mark.slow
def test_a_step_within_a_fill_that_overflows_the_tank_is_warned_of():
    study = {"type": "transient", "start": {"X": 9}, "cycles": 2, "step": [{"time": 1, "flow": 200}]}
    (warning,) = solved(kinetics=AEROBIC.kinetics, feed=FEED, sbr=PLAIN, study=study)["warnings"]
    assert "rises to 1.1 times its volume" in warning


@pytest.mark.slow
def test_units_change_only_the_numbers():
    plain = sbr_idaes.run("wang-c2").to_dict()
    other = {"units": {"time": "min", "volume": "mL", "concentration": "g/L"}, "sbr.cycle_time": "1.226 h"}
    feed = {"feed.concentration": {"phenol": 0.1023, "glucose": "50 mg/L"}, "sbr.volume": "4 L"}
    found = sbr_idaes.run("wang-c2", other | feed).to_dict()
    assert {j: 1000 * value for j, value in found["effluent"].items()} == approx(plain["effluent"], rel=2e-5)
    assert found["flow"]["feed"] == approx(2000 / (1.226 * 60))
