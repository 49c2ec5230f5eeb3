"""Optima against closed forms: prices, margins, folds, and limits that cannot be met."""

import math

import pyomo.environ as pyo
import pytest
from plants import flowsheet, small_sbr
from pytest import approx

import sbr_idaes
from sbr_idaes import studies

CHEMOSTAT = """
kinetics = { library = "LIBRARY" }
feed = { flow = 10, concentration = { S = 400 } }
stage = [{ name = "a", volume = 100 }]
[study]
type = "optimize"
minimize = "stage.a.volume"
vary = { "stage.a.volume" = [1, 200] }
"""
FILL_AND_DRAW = """
kinetics = { library = "monod" }
feed = { concentration = { S = 400 } }
[sbr]
volume = 10
exchange_ratio = 0.3
carryover = 1
phase = [
    { name = "fill", duration = 0, fill = 1 },
    { name = "react", duration = 3 },
    { name = "draw", duration = 0, draw = 1 },
]
[study]
type = "optimize"
"""
MU, K_S = 0.304, 7.4
FASTEST_ON_PHENOL = 1.395 / (1 + 2 * math.sqrt(47.101 / 51))


@pytest.fixture
def best(tmp_path):
    def solve(text, **study):
        (tmp_path / "case.toml").write_text(text)
        overrides = {f"study.{key}": value for key, value in study.items()}
        return sbr_idaes.run(tmp_path / "case.toml", overrides).to_dict()

    return solve


def test_the_shadow_price_is_the_slope_of_the_least_volume(best):
    found = best(CHEMOSTAT.replace("LIBRARY", "monod"), subject_to=["effluent.S <= 2", "effluent.X >= 1"])
    active, idle = found["limits"]
    assert found["objective"] == approx(10 * (K_S + 2) / (MU * 2), rel=1e-5)
    assert active["active"] and active["shadow_price"] == approx(-10 * K_S / (MU * 2**2), rel=1e-4)
    assert not idle["active"] and idle["shadow_price"] == 0


@pytest.mark.slow
def test_least_volume_ends_beside_the_fold_and_says_so(best):
    found = best(CHEMOSTAT.replace("LIBRARY", "andrews"))
    assert found["objective"] == approx(10 / (0.999 * FASTEST_ON_PHENOL), rel=1e-4)
    assert found["stable"] and found["washed_out"] == []
    assert any("edge of washout" in warning for warning in found["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize(("margin", "factor"), [(0.2, 1 / 0.8), ({"feed.flow": 0.3}, 1.3)])
def test_a_margin_keeps_its_distance_from_the_fold(best, margin, factor):
    found = best(CHEMOSTAT.replace("LIBRARY", "andrews"), margin=margin)
    assert found["objective"] == approx(10 * factor / FASTEST_ON_PHENOL, rel=1e-4)
    assert found["effluent"]["S"] < math.sqrt(47.101 * 51)


@pytest.mark.slow
def test_a_limit_out_of_reach_is_named_with_the_best_value(best):
    least = K_S * 0.05 / (MU - 0.05)
    with pytest.raises(sbr_idaes.SolveError, match=rf"'effluent.S <= 0.1' cannot be met.* {least:.4f}"):
        best(CHEMOSTAT.replace("LIBRARY", "monod"), subject_to=["effluent.S <= 0.1"])


def monod_batch_time(share, end):
    """Monod's integrated law over one react phase, where X = Y (400 − S) throughout."""
    start = end + share * (400 - end)
    return ((1 + K_S / 400) * math.log((400 - end) / (400 - start)) + K_S / 400 * math.log(start / end)) / MU


@pytest.mark.slow
def test_the_shortest_cycle_has_monods_batch_time(best):
    path = "sbr.phase.react.duration"
    found = best(FILL_AND_DRAW, minimize=path, subject_to=["effluent.S <= 1"], vary={path: [0.5, 10]})
    slope = (monod_batch_time(0.3, 1.001) - monod_batch_time(0.3, 0.999)) / 0.002
    assert found["objective"] == approx(monod_batch_time(0.3, 1), rel=1e-5)
    assert found["limits"][0]["shadow_price"] == approx(slope, rel=1e-3)


@pytest.mark.slow
def test_an_sbrs_margin_ends_where_the_slower_culture_just_survives(best):
    path = "sbr.exchange_ratio"
    found = best(FILL_AND_DRAW, maximize=path, vary={path: [0.1, 0.9]}, margin=0.2)
    assert found["objective"] == approx(1 - math.exp(-0.8 * 3 * MU * 400 / (K_S + 400)), rel=1e-3)
    assert found["stable"] and found["washed_out"] == []


@pytest.mark.slow
def test_an_sbrs_limit_out_of_reach(best):
    path = "sbr.phase.react.duration"
    with pytest.raises(sbr_idaes.SolveError, match="'effluent.S <= 0.01' cannot be met"):
        best(FILL_AND_DRAW, minimize=path, subject_to=["effluent.S <= 0.01"], vary={path: [1.2, 1.25]})


@pytest.mark.slow
def test_a_failed_optimisation_leaves_the_model_as_it_was():
    m = flowsheet("monod")
    sbr = small_sbr(m)
    sbr_idaes.fix_feed(sbr, {"S": 400})
    sbr.exchange_ratio.fix(0.3)

    def inputs():
        return {
            v.name: v.value for v in m.component_data_objects(pyo.Var) if v.fixed and "profile" not in v.name
        }

    before = inputs()
    with pytest.raises(sbr_idaes.SolveError, match="'dense' cannot be met"):
        limit = {"dense": sbr.peak_solids >= 1 * pyo.units.kg / pyo.units.m**3}
        studies.optimize(m, minimize=sbr.volume, vary=[(sbr.volume, 1, 10)], subject_to=limit)
    assert inputs() == before and not list(m.component_objects(pyo.Objective))
