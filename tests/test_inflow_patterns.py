"""The state that repeats with a day's inflow."""

import math

import numpy as np
import pytest
from operated import HELD, changed, result, solved
from pytest import approx
from scipy.integrate import solve_ivp, trapezoid

import sbr_idaes
from sbr_idaes import InputError

TIMES, FLOWS, STRENGTHS = (
    [0, 4, 8, 11, 15, 20],
    [0.8, 0.5, 1.2, 1.5, 1.0, 1.2],
    [0.9, 0.7, 1.2, 1.25, 1.0, 1.05],
)
DAY = {"period": 24, "time": TIMES, "flow": FLOWS, "strength": STRENGTHS}
TANK = {
    "kinetics": {"library": "monod"},
    "feed": {"flow": 10, "concentration": {"S": 300}, "pattern": DAY},
    "stage": [{"volume": 80}],
}
HOURS = np.linspace(0, 24, 4801)
MEAN_FACTOR = trapezoid(np.interp(HOURS, TIMES, FLOWS, period=24), HOURS) / 24


def flow_at(t):
    return 10 * np.interp(t, TIMES, FLOWS, period=24) / MEAN_FACTOR


def test_a_chemostat_agrees_with_repeating_the_day():
    """Biomass + yield × substrate is only diluted, which gives one multiplier."""

    def slopes(t, c):
        growth, fed = 0.304 * c[0] / (7.4 + c[0]) * c[1], 300 * np.interp(t, TIMES, STRENGTHS, period=24)
        return [flow_at(t) / 80 * (fed - c[0]) - growth / 0.48, growth - flow_at(t) / 80 * c[1]]

    content = [[5], [140]]
    for _ in range(6):
        content = solve_ivp(slopes, (0, 24), [c[-1] for c in content], "LSODA", HOURS, rtol=1e-9).y
    found, flow = solved(TANK), flow_at(HOURS)
    means = trapezoid(content * flow, HOURS) / 240
    assert found["effluent"] == approx(dict(zip("SX", means, strict=True)), rel=1e-4)
    assert found["effluent_peak"]["S"] == approx(content[0].max(), rel=1e-3)
    assert found["multipliers"][0] == approx(math.exp(-3), rel=1e-2) and found["stable"]
    assert found["flow"]["feed"] == approx(10) and found["balance_closure"] < 1e-4


def test_a_culture_that_the_mean_flow_washes_out_has_its_multiplier():
    found = solved(TANK, stage=[{"volume": 30}], feed__pattern__strength=None)
    assert found["washed_out"] == ["X"]
    assert found["multipliers"][0] == approx(math.exp(24 * (0.304 * 300 / 307.4 - 1 / 3)), rel=1e-2)


def test_a_file_gives_what_its_points_give(tmp_path):
    rows = [(t, flow_at(t), 300 * factor) for t, factor in zip(TIMES, STRENGTHS, strict=True)] + [
        (30, 99, 99)
    ]
    lines = ["time (h),flow (m3/h),S (g/m3)", *(",".join(map(str, row)) for row in rows)]
    (tmp_path / "day.csv").write_text("\n".join(lines))
    found = solved(TANK, feed={"pattern": {"period": "1 d", "file": str(tmp_path / "day.csv")}})
    assert found["effluent"] == approx(solved(TANK)["effluent"], rel=1e-4) and not found["warnings"]


@pytest.mark.slow
def test_bsm1_agrees_with_repeating_the_day_and_a_flat_day_with_its_steady_state():
    day = DAY | {"period": 1, "time": [hour / 24 for hour in TIMES]}
    found = sbr_idaes.run("bsm1-layered", {"feed.pattern": day, "unit.settler.model": "godunov"}).to_dict()
    assert (found["effluent"]["S_NH"], found["effluent_peak"]["S_NH"]) == approx(
        (4.8718041, 8.0988279), rel=1e-3
    )
    flat = sbr_idaes.run("mle", {"feed.pattern": {"period": 1, "time": [0], "flow": [1]}}).to_dict()
    steady = sbr_idaes.run("mle").to_dict()
    assert flat["effluent"] == approx(steady["effluent"], rel=1e-5)
    assert flat["multipliers"] == approx([math.exp(steady["eigenvalues"][0])], rel=1e-2)


@pytest.mark.slow
def test_the_least_volume_for_a_peak_meets_it_in_a_long_run():
    study = {"type": "optimize", "minimize": "stage.1.volume", "vary": {"stage.1.volume": [30, 400]}}
    found = solved(TANK, study=study | {"subject_to": ["effluent_peak.S <= 5", "effluent.S <= 10"]})
    course = {"type": "transient", "start": {"X": 100}, "times": [0, 480], "mean_from": 456}
    run = solved(TANK, stage=[{"volume": found["objective"]}], study=course)
    assert run["effluent_peak"]["S"] == approx(5, rel=2e-3) and found["effluent_peak"]["S"] <= 5
    assert [limit["active"] for limit in found["limits"]] == [True, False]
    looser = solved(TANK, study=study | {"subject_to": ["effluent_peak.S <= 5.1"]})["objective"]
    assert found["limits"][0]["shadow_price"] == approx((looser - found["objective"]) / 0.1, rel=0.06)


@pytest.mark.slow
def test_a_series_takes_over_from_the_pattern_and_a_step_scales_it():
    def mean_flow(**changes):
        study = {"type": "transient", "start": "steady", "times": [0, 72], "mean_from": 48}
        flows = solved(TANK, study=study | changes)["flow"]
        return flows["feed"], flows["feed_peak"]

    assert mean_flow(feed={"time": [24], "flow": [12]}) == approx((12, 12))
    assert mean_flow(step=[{"time": 24, "flow": 12}]) == approx((12, 12 * 1.5 / MEAN_FACTOR))


@pytest.mark.slow
def test_a_sweep_gives_each_points_own_day():
    study = {"type": "sweep", "vary": {"feed.flow": [8, 10]}, "outputs": ["effluent_peak.S"]}
    assert result(TANK, study=study).frames["points"].filter(like="effluent_peak.S").iloc[1, 0] == approx(
        solved(TANK)["effluent_peak"]["S"]
    )


@pytest.mark.parametrize(
    ("tables", "given", "message"),
    [
        (TANK, {"period": 0}, "feed.pattern.period: it must be above zero"),
        (TANK, {"period": 20}, "feed.pattern.time: times rise from 0 or later, and end before the period"),
        (TANK, {"flow": [1, 2]}, "feed.pattern.flow: give one factor for each of the 6 times"),
        (TANK, {"strength": [-1] * 6}, "feed.pattern.strength.1: should be greater than or equal to 0"),
        (TANK, {"flow": None, "strength": None}, "feed.pattern: give flow or strength"),
        (TANK, {"strenght": [1]}, "Did you mean 'strength'"),
        (changed(TANK, study={"type": "states"}), {}, "feed.pattern: it is for steady, transient, optimize"),
        (
            changed(HELD, feed__pattern=DAY),
            {"period": 25},
            "feed.pattern.period: it is 4.16667 cycles of sbr",
        ),
        (changed(HELD, feed__pattern=DAY, sbr__tanks=17), {}, "sbr.tanks: each tank is followed here"),
    ],
)
def test_bad_patterns_are_refused(tables, given, message):
    with pytest.raises(InputError, match=message):
        result(tables, **{f"feed__pattern__{key}": value for key, value in given.items()})
