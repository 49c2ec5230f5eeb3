"""Phases that end on a condition."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from operated import UNTIL, changed, result, rotated, solved
from pytest import approx

from sbr_idaes import InputError

MU, K, YIELD, FED = 0.304, 7.4, 0.48, 300.0

SELF_CYCLING = {
    "kinetics": {"library": "monod"},
    "feed": {"concentration": {"S": FED}},
    "sbr": {
        "volume": 1,
        "exchange_ratio": 0.5,
        "carryover": 1,
        "phase": [
            {"name": "draw", "duration": 0, "draw": 1},
            {"name": "fill", "duration": 0, "fill": 1},
            {"name": "react", "duration": 40, "until": "S <= 20"},
            {"name": "idle", "duration": 0, "react": False},
        ],
    },
}


def monod_time(substrate, biomass, left):
    """The integrated Monod equation."""
    total = biomass + YIELD * substrate
    share = K * YIELD / total
    return (
        (1 + share) * math.log((total - YIELD * left) / biomass) - share * math.log(left / substrate)
    ) / MU


@pytest.mark.slow
@settings(max_examples=5)
@given(st.floats(0.2, 0.8), st.floats(1, 100))
def test_a_self_cycling_fermenter_follows_its_closed_form(exchange, level):
    """The event resets the substrate, so one multiplier is zero, and the other is the share that stays."""
    found = solved(SELF_CYCLING, sbr__exchange_ratio=exchange, sbr__phase__react__until=level)
    biomass = YIELD * (FED - level)
    assert found["start"] == approx({"S": level, "X": biomass}, rel=1e-5)
    assert found["multipliers"] == approx([1 - exchange, 0], abs=1e-5)
    time = monod_time(level + exchange * (FED - level), (1 - exchange) * biomass, level)
    phases = found["sbr"]["phase"]
    assert (phases["react"]["elapsed"], phases["idle"]["elapsed"]) == approx((time, 40 - time), rel=1e-5)
    assert phases["react"]["condition_met"] and not found["warnings"]


@pytest.mark.slow
def test_a_start_up_ends_each_cycle_on_the_condition():
    substrate = (20 + FED) / 2
    first = monod_time(substrate, 5, 20)
    study = {
        "type": "transient",
        "start": {"S": 20, "X": 10},
        "times": [0.999 * first, 1.001 * first, 39, 79],
    }
    course = solved(SELF_CYCLING, study=study)["concentration"]
    assert course["S"][0] > 20.1 and course["S"][1:] == approx([20] * 3, rel=1e-6)
    made = YIELD * (substrate - 20)
    assert course["X"][2:] == approx([5 + made, (5 + made) / 2 + made], rel=1e-6)


@pytest.mark.slow
def test_a_rising_level_ends_a_phase_too():
    found = solved(SELF_CYCLING, sbr__phase__react__until="X >= 0.1 kg/m3")
    assert found["start"] == approx({"S": FED - 100 / YIELD, "X": 100}, rel=1e-5)


@pytest.mark.slow
def test_a_condition_that_never_comes_true_runs_the_phase_to_its_limit():
    short = changed(SELF_CYCLING, sbr__phase__react__duration=2.4)
    found, plain = solved(short, sbr__phase__react__until=1e-3), solved(short, sbr__phase__react__until=None)
    assert found["start"] == approx(plain["start"], rel=1e-4)
    react = found["sbr"]["phase"]["react"]
    assert (react["elapsed"], react["condition_met"]) == (approx(2.4), False)
    assert "sbr.phase.react.until does not come true" in found["warnings"][0]


@pytest.mark.slow
def test_a_condition_that_already_holds_gives_the_phase_no_time():
    found = solved(SELF_CYCLING, sbr__phase__react__until="S <= 400", sbr__phase__idle__react=True)
    assert [found["sbr"]["phase"][name]["elapsed"] for name in ("react", "idle")] == approx([0, 40], abs=1e-9)
    assert found["start"]["X"] == approx(YIELD * FED, rel=1e-5)
    assert "holds as the phase starts" in found["warnings"][0]


@pytest.mark.slow
def test_aeration_that_stops_on_ammonium_agrees_with_cycling_by_events():
    found = solved(UNTIL)
    assert found["sbr"]["phase"]["aerate"]["elapsed"] == approx(1.6837421, rel=1e-5)
    assert (found["effluent"]["S_NO"], found["start"]["X_BA"]) == approx((8.2391044, 172.32601), rel=1e-5)
    assert found["balance_closure"] < 1e-8


@pytest.mark.slow
def test_it_is_the_cycle_with_those_times_fixed_but_has_other_multipliers():
    found = solved(UNTIL, sbr__phase__aerate__spare_to="fill")
    phases = found["sbr"]["phase"]
    fixed = {f"sbr__phase__{name}__duration": phase["elapsed"] for name, phase in phases.items()}
    plain = solved(UNTIL, sbr__phase__aerate__until=None, **fixed)
    assert found["effluent"] == approx(plain["effluent"], rel=1e-4, abs=1e-6)
    assert found["sbr"]["aeration_power"] == approx(plain["sbr"]["aeration_power"], rel=1e-6)
    assert phases["fill"]["elapsed"] > 2 and found["sbr"]["cycle_time"] == 6
    assert not np.allclose(found["multipliers"][:13], plain["multipliers"], atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("first", ["fill", "anoxic"])
def test_a_transient_stays_on_the_periodic_cycle(first):
    """With the anoxic phase first, the spare time crosses into the next cycle."""
    study = {"type": "transient", "start": "steady", "times": [0, 19]}
    course = solved(rotated(UNTIL, first), study=study)
    assert course["cycle_end"] == approx([6, 12, 18])
    assert course["cycle_effluent"]["S_NO"] == approx([8.2391044] * 3, rel=1e-5)


@pytest.mark.slow
def test_an_optimiser_leaves_the_plateau_of_a_condition_that_is_never_met():
    study = {"type": "optimize", "minimize": "sbr.phase.react.elapsed", "subject_to": ["effluent.S <= 30"]}
    study["vary"] = {"sbr.phase.react.until": [1e-3, 100]}
    start = {"sbr__phase__react__duration": 2.6, "sbr__phase__react__until": 1e-3}
    found = solved(SELF_CYCLING, study=study, **start)
    assert found["decisions"]["sbr.phase.react.until"] == approx(30, rel=1e-4)
    assert found["objective"] == approx(monod_time(165, YIELD * 135, 30), rel=1e-4)


@pytest.mark.slow
def test_a_fit_recovers_constants_through_events(tmp_path):
    times = [1, 4, 8, 11, 14, 39, 40.5, 42, 43, 50]
    study = {"type": "transient", "start": {"S": 20, "X": 10}, "times": times}
    course = solved(SELF_CYCLING, study=study)["concentration"]
    rows = "".join(f"{t},{s},{x}\n" for t, s, x in zip(times, course["S"], course["X"], strict=True))
    (tmp_path / "run.csv").write_text(f"time (h),S (g/m3),X (g/m3)\n{rows}")
    experiment = {"data": str(tmp_path / "run.csv"), "start": {"S": 20, "X": 10}}
    study = {
        "type": "fit",
        "estimate": {"mu_m": [0.1, 1], "Y": [0.2, 0.8]},
        "experiment": [experiment],
        "starts": 1,
    }
    found = solved(SELF_CYCLING, study=study, kinetics__parameters={"mu_m": 0.25, "Y": 0.4})
    assert found["parameters"] == approx({"mu_m": MU, "Y": YIELD}, rel=1e-5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"react__until": "s <= 1"}, "react.until: unknown component or measure 's'. Did you mean 'S'"),
        ({"react__until": "S < 1"}, "react.until: 'S < 1' is no condition"),
        ({"react__until": "S <= 1 <= 2"}, "is no condition"),
        ({"react__until": "S <= 0"}, "react.until: the level must be above zero"),
        ({"react__until": "S <= 2 h"}, "react.until: '2 h' has the wrong unit"),
        ({"fill__until": "S >= 5"}, "fill.until: a phase that ends on a condition moves no liquid"),
        ({"react__spare_to": "idl"}, "react.spare_to: unknown phase 'idl'. Did you mean 'idle'"),
        ({"react__spare_to": "react"}, "react.spare_to: its spare time goes round in a circle"),
        ({"idle__until": "S <= 1", "idle__spare_to": "react"}, "goes round in a circle"),
        ({"idle__spare_to": "react"}, "idle.spare_to: only a phase with until"),
    ],
)
def test_bad_conditions_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        result(SELF_CYCLING, **{f"sbr__phase__{key}": value for key, value in given.items()})
