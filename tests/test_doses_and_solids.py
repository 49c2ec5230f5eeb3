"""Side streams, solids that are held by wasting, and shares that are kept back."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from operated import DOSED, ENDING, HELD, changed, result, solved
from pytest import approx

import sbr_idaes
from sbr_idaes import InputError

INERT = {
    "kinetics": {
        "soluble": ["salt"],
        "particulate": ["sand", "grit"],
        "processes": {"none": {"rate": "0 * salt", "stoichiometry": {"salt": -1}}},
    },
    "feed": {"flow": 10, "concentration": {"salt": 50, "sand": 100, "grit": 20}},
    "sbr": {"volume": 200, "srt": 100, "phase": [{"name": "fill", "duration": 2.5, "fill": 1}, *ENDING]},
}
"""Each cycle feeds a fifth of the tank and wastes 4% of it, when it is full."""


@pytest.mark.slow
@settings(max_examples=5)
@given(st.floats(0.01, 5), st.floats(0.01, 0.99), st.floats(0.01, 0.99))
def test_inert_matter_follows_its_balance(flow, retained, early):
    phases = [
        {"name": "fill", "duration": 1.5, "fill": 1, "dose": {"brine": early}},
        {"name": "mix", "duration": 1, "dose": {"brine": 1 - early}},
        *ENDING,
    ]
    brine = {"flow": flow, "concentration": {"salt": 2000, "grit": 300}}
    found = solved(INERT, dose={"brine": brine}, sbr__phase=phases, sbr__retained={"grit": retained})
    assert found["flow"]["effluent"] == approx(10 + flow - 2)
    assert found["effluent"]["salt"] == approx((500 + 2000 * flow) / (10 + flow), rel=1e-5)
    grit = (200 + 300 * flow) / 2
    assert (found["waste"]["sand"], found["waste"]["grit"]) == approx((500, grit), rel=1e-5)
    low_level = 1 - (10 + flow) * 4 / 200
    stays = 0.96 ** (1 - retained)
    assert found["start"]["grit"] * low_level == approx(0.04 * grit * stays / (1 - stays), rel=1e-5)
    assert found["balance_closure"] < 1e-8 and found["dose"]["brine"]["flow"] == approx(flow)


@pytest.mark.slow
@settings(max_examples=4)
@given(st.floats(400, 8000))
def test_held_inert_solids_give_the_sludge_age_of_their_balance(level):
    """The full tank's mass M loses the share w, and regains 24 g/m³ over the fill."""
    found = solved(INERT, sbr__srt=None, sbr__solids=level)
    mass = level + 24 * (2.5 / 2 + 1.5) / 4
    assert (found["sbr"]["solids"], found["sbr"]["srt"]) == approx((level, 4 * mass / 24), rel=1e-5)
    assert found["stable"]


@pytest.mark.slow
def test_methanol_agrees_with_cycling_and_warns_of_its_dip():
    found = solved(DOSED)
    expected = {"S_I": 29.998636, "S_NO": 11.760741, "S_NH": 0.037518143}
    assert {j: found["effluent"][j] for j in expected} == approx(expected, rel=1e-4)
    (warning,) = found["warnings"]
    assert warning.startswith("S_NH dips to -0.11")


@pytest.mark.slow
def test_a_dose_that_takes_ammonium_far_below_zero_is_refused():
    with pytest.raises(InputError, match="drive S_NH.* below zero"):
        result(DOSED, dose__methanol__flow=0.1)


@pytest.mark.slow
def test_held_solids_agree_with_cycling_and_with_their_sludge_age():
    found = solved(HELD)
    assert (found["sbr"]["srt"], found["start"]["X_BA"]) == approx((458.3669, 211.11991), rel=1e-5)
    assert solved(HELD, sbr__solids=None, sbr__srt=458.3669)["sbr"]["solids"] == approx(3000, rel=1e-5)


@pytest.mark.slow
def test_wasting_steers_a_start_up_to_the_level():
    held = changed(INERT, sbr__srt=None, sbr__solids=1000)
    course = solved(held, study={"type": "transient", "start": {"sand": 100}, "times": [0, 800]})
    reached = sum(column[-1] for j, column in course["concentration"].items() if j != "salt")
    assert reached * 0.8 == approx(1000 + 24 * 2.75 / 4 - 24, rel=1e-4)


@pytest.mark.slow
def test_a_transient_can_step_a_dose():
    brine = {"brine": {"flow": 0, "concentration": {"salt": 2000}}}
    study = {
        "type": "transient",
        "start": "steady",
        "times": [0, 400],
        "step": [{"time": 1, "dose": {"brine": 1}}],
    }
    course = solved(INERT, dose=brine, sbr__phase__fill__dose={"brine": 1}, study=study)
    assert course["concentration"]["salt"] == approx([50, 2500 / 11], rel=1e-6)


@pytest.mark.slow
def test_retained_granules_outlast_the_flocs():
    found = sbr_idaes.run("granular").to_dict()
    assert found["washed_out"] == ["NOB"] and found["effluent"]["TN"] < 0.15 * 900
    assert "AMX" in sbr_idaes.run("granular", {"sbr.retained.AMX": 0}).data["washed_out"]


@pytest.mark.slow
def test_what_is_retained_stays_in_a_packages_own_count_of_solids():
    sewage = {"S_S": 100, "X_S": 150, "X_I": 40, "X_H": 30, "S_NH4": 25, "S_ALK": 6, "X_TSS": 169.5}
    given = {
        "kinetics__library": "watertap:asm3",
        "feed__concentration": sewage,
        "sbr__retained": {"X_I": 0.5},
    }
    found = solved(HELD, study={"tolerance": 1e-4}, **given)
    weights = {"X_I": 0.75, "X_S": 0.75, "X_H": 0.9, "X_A": 0.9, "X_STO": 0.6}
    for stream in found["start"], found["waste"], found["effluent"]:
        assert stream["X_TSS"] == approx(sum(weight * stream[j] for j, weight in weights.items()), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("wasting", [{}, {"sbr__srt": None, "sbr__solids": 1000}], ids=["srt", "solids"])
def test_the_last_batch_is_drawn_when_the_feed_stops(wasting):
    study = {"type": "transient", "start": "steady", "times": [0, 8], "step": [{"time": 3, "flow": 0}]}
    before, after = solved(INERT, study=study, **wasting)["concentration"]["sand"]
    # The feed stops after the fill and the waste, so this cycle ends as it began, if it is drawn.
    assert after == approx(before, rel=1e-5)


@pytest.mark.slow
def test_other_studies_warn_of_a_level_that_is_not_held():
    beyond = changed(INERT, sbr__srt=None, sbr__solids=9000, sbr__carryover=0.1)
    for study in {"type": "states"}, {"type": "transient", "start": "steady", "times": [0, 8]}:
        assert "sbr.solids is not held: with nothing wasted" in solved(beyond, study=study)["warnings"][-1]


BRINE = {"dose": {"brine": {"flow": 1}}, "sbr__phase__fill__dose": {"brine": 1}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "message"),
    [
        (BRINE | {"sbr__phase__fill__dose": {"brine": 0.5}}, "shares of dose.brine must sum to 1, not 0.5"),
        (BRINE | {"sbr__phase__fill__dose": {"brine": 2}}, "fill.dose.brine: 2.0 is not a fraction"),
        (BRINE | {"sbr__phase__fill__dose": {"brin": 1}}, "unknown dose 'brin'. Did you mean 'brine'"),
        (BRINE | {"sbr__phase__fill__dose": {}}, "dose.brine: no phase takes it"),
        (BRINE | {"dose__brine__flow": -1}, "dose.brine.flow: it cannot be -1"),
        (BRINE | {"dose__brine__flow": 50}, "drawn dry, .* and doses 1 of that"),
        (BRINE | {"dose__brine__concentration": {"slat": 1}}, "dose.brine.concentration: unknown component"),
        (BRINE | {"sbr": None, "batch": {}, "sbr__phase__fill__dose": ...}, "only an .sbr. or"),
        ({"sbr__solids": 1000}, "sbr.solids: give either this or srt"),
        ({"sbr__srt": None, "sbr__solids": 0}, "sbr.solids: it must be above zero"),
        (
            {"sbr__srt": None, "sbr__solids": 900, "sbr__phase__waste__waste": 0},
            "sbr.solids: no phase wastes",
        ),
        ({"sbr__srt": None, "sbr__solids": 9000, "sbr__carryover": 0.1}, "the feed cannot sustain 9000 g/m3"),
        ({"sbr__srt": None, "sbr__solids": 50}, "sbr.solids: 50 g/m3 is too little"),
        ({"sbr__retained": {"salt": 0.5}}, "sbr.retained: unknown particulate 'salt'"),
        ({"sbr__retained": {"sand": 1.5}}, "sbr.retained.sand: 1.5 is not a fraction"),
        ({"sbr__retained": {"sand": 1}}, "sbr.retained.sand: all of it is kept back"),
    ],
)
def test_bad_input_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        result(INERT, **{key: value for key, value in given.items() if value is not ...})
