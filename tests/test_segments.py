"""Phases in segments, and the profiles that they free."""

import math

import pyomo.environ as pyo
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from operated import ENDING, SOLVERS, changed, model, result, solve, solved
from pytest import approx
from scipy.integrate import quad

from sbr_idaes import InputError, studies

PLANT = {
    "kinetics": {"library": "lobo"},
    "feed": {"flow": 20, "concentration": {"S_S": 300, "S_NH": 40}},
    "sbr": {
        "volume": 300,
        "srt": 200,
        "phase": [{"name": "feed", "duration": 3, "fill": 1, "kla": 6}, *ENDING],
    },
}
MU, K_S, K_I, Y, FED = 0.5, 10.0, 100.0, 0.5, 1000.0
INHIBITED = {
    "kinetics": {
        "soluble": ["S"],
        "biomass": ["X"],
        "processes": {
            "growth": {
                "rate": f"{MU} * S / ({K_S} + S + S**2 / {K_I}) * X",
                "stoichiometry": {"X": 1, "S": -1 / Y},
            }
        },
    },
    "feed": {"concentration": {"S": FED}},
    "sbr": {
        "volume": 1,
        "exchange_ratio": 0.7,
        "carryover": 1,
        "phase": [
            {"name": "slug", "duration": 0, "fill": 0.01},
            {"name": "feed", "duration": 8, "fill": 0.99, "segments": 6},
            {"name": "react", "duration": 2},
            {"name": "draw", "duration": 0, "draw": 1},
        ],
    },
}


@settings(max_examples=3, phases=[Phase.generate])
@given(st.lists(st.tuples(st.floats(0.05, 1), st.floats(2, 12)), min_size=2, max_size=4))
def test_segments_are_the_phases_that_one_could_write_out(parts):
    total = sum(fill for fill, _ in parts)
    own = [{"fill": fill / total, "kla": kla} for fill, kla in parts]
    cut = {"name": "feed", "duration": 3, "fill": 1, "kla": 6, "segments": len(own)}
    cut |= {str(k): part for k, part in enumerate(own, 1)}
    written = [{"name": f"p{k}", "duration": 3 / len(own), **part} for k, part in enumerate(own)]
    found, expected = (solved(PLANT, sbr__phase=[*phases, *ENDING]) for phases in ([cut], written))
    assert found["effluent"] == approx(expected["effluent"], rel=1e-6, abs=1e-9)
    assert found["design"] == approx(expected["design"], rel=1e-6)
    whole = found["sbr"]["phase"]["feed"]
    assert (whole["duration"], whole["fill"]) == approx((3, 1))
    assert whole["kla"] == approx(sum(kla for _, kla in parts) / len(parts))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_cut_phase_follows_its_one_duration_on_any_solver(solver):
    m = model(PLANT, sbr__phase__feed__segments=3)
    studies.steady(m)
    m.fs.sbr.duration["feed"].fix(3.2 * 3600)
    solve(m, solver)
    expected = solved(PLANT, sbr__phase__feed__duration=3.2)["sbr"]["solids"]
    assert 1000 * pyo.value(m.fs.sbr.solids) == approx(expected, rel=1e-3)


@pytest.mark.slow
def test_the_fastest_fill_follows_the_singular_arc():
    """Moreno (1999): fill at once to the level of fastest growth, hold it until full, and then react."""

    def growth(s):
        return MU * s / (K_S + s + s**2 / K_I)

    best = math.sqrt(K_S * K_I)
    after_slug = 0.3 * (FED - 1) / (FED - best)
    least = math.log(1 / after_slug) / growth(best) + quad(lambda s: 1 / (growth(s) * (FED - s)), 1, best)[0]
    vary = {
        "slug.fill": [0, 0.2],
        "feed.fill": [0, 1],
        "feed.duration": [0.5, 20],
        "react.duration": [0.02, 5],
    }
    study = {"type": "optimize", "minimize": "sbr.cycle_time", "subject_to": ["effluent.S <= 1"]}
    found = solved(INHIBITED, study=study | {"vary": {f"sbr.phase.{k}": ends for k, ends in vary.items()}})
    assert least * (1 - 1e-4) < found["objective"] < least * 1.01
    shares = [found["decisions"][f"sbr.phase.feed.{k}.fill"] for k in range(1, 7)]
    assert sum(shares) + found["decisions"]["sbr.phase.slug.fill"] == approx(1)
    assert shares[1:-1] == sorted(shares[1:-1])
    again = solved(INHIBITED, **found["decisions"])
    assert again["effluent"]["S"] == approx(1, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("seasons", [False, True])
def test_a_profile_of_air_needs_no_more_than_one_level(seasons):
    ranges = {"sbr.phase.feed.kla": [1, 30]}
    study = {
        "type": "optimize",
        "minimize": "sbr.aeration_power",
        "subject_to": ["effluent.S_S <= 3"],
        "vary": ranges,
    }
    if seasons:
        study |= {
            "vary": {},
            "adjust": ranges,
            "scenario": [{"name": "dry"}, {"name": "wet", "set": {"feed.flow": 22}}],
        }
    level, profile = (solved(PLANT, study=study, sbr__phase__feed__segments=count) for count in (1, 3))
    assert profile["objective"] < level["objective"]
    state = profile["scenarios"]["wet"] if seasons else profile
    assert list(state["decisions"]) == [f"sbr.phase.feed.{k}.kla" for k in (1, 2, 3)]


@pytest.mark.slow
def test_other_studies_move_all_the_segments_together():
    study = {"type": "continuation", "parameter": "sbr.phase.feed.kla", "range": [5, 8]}
    whole, cut = (result(PLANT, study=study, sbr__phase__feed__segments=count) for count in (1, 3))
    ends = (
        own.frames["branches"].filter(regex="kla|effluent.S_S").agg(["min", "max"]) for own in (whole, cut)
    )
    assert next(ends).to_numpy() == approx(next(ends).to_numpy(), rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"segments": 0}, "feed.segments: it must be above zero"),
        ({"segments": 2.5}, "feed.segments: it must be a whole number"),
        ({"segments": 1e9}, "feed.segments: the limit is 100"),
        ({"segments": 99}, "at most 100 phases and segments"),
        ({"segments": 2, "3": {"kla": 1}}, "feed.3: no such segment"),
        ({"segments": 2, "1": {"fill": 0.2}}, "shares must sum to 1, not 0.7"),
        ({"segments": 2, "1": {"oxygen_setpoint": 2}}, "give the phase itself"),
        ({"segments": 2, "until": "S_S <= 1"}, "no known length"),
    ],
)
def test_bad_input_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        solved(changed(PLANT, **{f"sbr.phase.feed.{key}": value for key, value in keys.items()}))
