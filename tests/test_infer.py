"""Storer's inference and replay, against his Appendix B and against SciPy's integration."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sbr_idaes
from sbr_idaes import InputError
from sbr_idaes.kinetics.inference import FeedHistory, Intervals

D, BEFORE, AFTER = 0.222, 541, 1622
STEP = [{"time": 0, "concentration": {"S": AFTER}}]
TIMES = np.linspace(0, 12, 25)


def run(**study):
    """Storer's system 2."""
    overrides = study.pop("overrides", {})
    return sbr_idaes.run("storer-2", {"study": {"type": "infer", "step": STEP} | study} | overrides)


def simulate(mu, observed_yield, times=TIMES, dilution=lambda t: D, feed=lambda t: AFTER, start=(248, 20)):
    def slope(t, c):
        growth = mu(t, c[1]) * c[0]
        return [growth - dilution(t) * c[0], dilution(t) * (feed(t) - c[1]) - growth / observed_yield(t)]

    found = solve_ivp(slope, (times[0], times[-1]), start, "LSODA", times, rtol=1e-11, atol=1e-11).y
    return {"time": list(map(float, times)), "X": found[0].tolist(), "S": found[1].tolist()}


CONSTANT = simulate(lambda t, s: 0.25, lambda t: 0.5)


@pytest.mark.slow
def test_the_replay_gives_appendix_b():
    found = sbr_idaes.run("storer-replay").to_dict()
    assert found["time"] == [1, 1.05, 1.1, 1.15, 1.2]
    assert found["replay"]["S"] == pytest.approx([216.7, 224.945, 233.090, 241.138, 249.089], abs=0.005)
    assert found["replay"]["X"][-1] == pytest.approx(267.9 * np.exp((0.25881 - D) * 0.2 - 0.037 * 0.2**2 / 2))


@pytest.mark.slow
def test_inference_gives_back_the_functions_of_appendix_b():
    found = sbr_idaes.run("storer-infer").data
    since = found["intervals"]["time"] - 1
    assert found["intervals"]["growth_rate"] == pytest.approx(0.25881 - 0.037 * since, rel=2e-3)
    assert found["intervals"]["yield"] == pytest.approx(0.47469 - 0.0625 * since, rel=2e-3)
    assert np.diff(found["functions"]["growth_rate"]) / 0.2 == pytest.approx([-0.037], rel=0.01)
    assert np.diff(found["functions"]["yield"]) / 0.2 == pytest.approx([-0.0625], rel=0.01)


@pytest.mark.slow
def test_constant_values_are_exact_with_steps_between_the_samples():
    data = simulate(
        lambda t, s: 0.25,
        lambda t: 0.5,
        np.array([-1, 0.5, 3, 4, 7]),
        dilution=lambda t: D if t < 1 else 0 if t < 1.5 else 0.3,
        feed=lambda t: BEFORE if t < 0 else AFTER,
        start=(248, 200),
    )
    result = run(data=data, step=[*STEP, {"time": 1, "flow": 0}, {"time": "90 min", "flow": 0.3}])
    assert result.data["intervals"]["growth_rate"] == pytest.approx([0.25] * 4, rel=1e-7)
    assert result.data["intervals"]["yield"] == pytest.approx([0.5] * 4, rel=1e-7)
    assert max(result.data["error"]["replay"].values()) < 1e-7


@pytest.mark.slow
def test_given_functions_are_replayed_against_the_data():
    lines = {"time": [1, 4, 9], "growth_rate": [0.22, 0.3, 0.2], "yield": [0.7, 0.45, 0.5]}
    data = simulate(
        lambda t, s: np.interp(t, lines["time"], lines["growth_rate"]),
        lambda t: np.interp(t, lines["time"], lines["yield"]),
    )
    given = run(data=data, replay=lines).data
    assert given["replay"]["S"] == pytest.approx(data["S"], rel=1e-6)
    fitted = run(data=data, knots=lines["time"]).data["functions"]
    assert fitted["growth_rate"] == pytest.approx(lines["growth_rate"], rel=1e-6)
    assert fitted["yield"] == pytest.approx(lines["yield"], rel=2e-3)


@pytest.mark.slow
def test_monod_data_agree_with_the_kinetics_and_show_no_loop():
    data = simulate(lambda t, s: 0.304 * s / (7.4 + s), lambda t: 0.48, np.linspace(0, 14, 57))
    result = run(data=data)
    assert max(result.data["error"]["prediction"].values()) < 1e-6
    assert result.data["intervals"]["yield"] == pytest.approx([0.48] * 56, rel=1e-6)
    assert abs(result.data["loop_width"]) < 1e-3 and "after the peak" not in result.verdict
    eq_13 = 20 + (AFTER - BEFORE) * (1 - np.exp(-D * np.array(data["time"])))
    assert result.data["dilute_in"]["S"] == pytest.approx(eq_13)


@pytest.mark.slow
def test_a_lag_shows_as_a_loop_which_the_lagged_kinetics_predict():
    course = sbr_idaes.run("storer-lag", {"study.times": TIMES * 2}).to_dict()["concentration"]
    data = {"time": (TIMES * 2).tolist(), "X": course["X"], "S": course["S"]}
    study = {"type": "infer", "data": data, "step": [{"time": 0, "concentration": {"S": 1613}}]}
    result = sbr_idaes.run("storer-lag", {"study": study})
    assert result.data["loop_width"] > 0.02 and "faster after the peak" in result.verdict
    assert max(result.data["error"]["prediction"].values()) < 1e-5


@pytest.mark.slow
def test_a_file_in_other_units_gives_the_same(tmp_path):
    rows = [f"{60 * t};{x / 1000};{s}".replace(".", ",") for t, x, s in zip(*CONSTANT.values(), strict=True)]
    rows[3] = rows[3].rsplit(";", 1)[0] + ";n.d."
    path = tmp_path / "run.csv"
    path.write_text("\n".join(["Time (min);MLSS (g/L);S (mg/L)", rows[0], *rows]))
    units = {"units.time": "d", "feed.flow": "0.222 L/h", "stage.reactor.volume": "1000 mL"}
    units["kinetics.parameters.mu_m"] = "0.304 1/h"
    result = run(data=str(path), columns={"MLSS (g/L)": "X"}, overrides=units)
    assert result.data["intervals"]["growth_rate"] == pytest.approx([6] * 23, rel=1e-6)
    assert result.data["replay"]["S"][-1] == pytest.approx(CONSTANT["S"][-1], rel=1e-6)
    assert any("averaged" in w for w in result.warnings) and any("0.0625 lack" in w for w in result.warnings)


@pytest.mark.slow
def test_standard_errors_match_the_scatter_of_noisy_samples():
    feed = FeedHistory(np.array([-np.inf]), np.array([D]), np.array([AFTER]))
    time, x, s = (np.array(column[::8]) for column in CONSTANT.values())
    noise = np.random.default_rng(0).normal(1, 0.01, (2000, 2, len(time)))
    draws = [Intervals(time, x * a, s * b, feed=feed) for a, b in noise]
    found = run(data={"time": time.tolist(), "X": x.tolist(), "S": s.tolist()}, relative_error="1 %").data
    assert found["intervals"]["growth_rate_error"] == pytest.approx(
        np.std([d.growth_rate for d in draws], 0), rel=0.06
    )
    assert found["intervals"]["yield_error"] == pytest.approx(
        np.std([d.observed_yield for d in draws], 0), rel=0.06
    )


@pytest.mark.slow
def test_noise_is_warned_of_and_knots_tame_it():
    noise = np.random.default_rng(2).normal(1, 0.06, (2, len(TIMES)))
    data = CONSTANT | {j: (CONSTANT[j] * factor).tolist() for j, factor in zip("XS", noise, strict=True)}
    raw = run(data=data, relative_error=0.06)
    assert None in raw.to_dict()["intervals"]["yield"]
    assert any("have no yield" in w for w in raw.warnings) and any(
        "standard error" in w for w in raw.warnings
    )
    smooth = run(data=data, knots=[0, 12]).data["functions"]
    assert smooth["growth_rate"] == pytest.approx([0.25] * 2, rel=0.05)
    assert smooth["yield"] == pytest.approx([0.5] * 2, rel=0.15)


@pytest.mark.slow
def test_a_replay_that_overdraws_the_substrate_says_so():
    result = run(data=CONSTANT, replay={"time": [0, 12], "growth_rate": [0.5, 0.5], "yield": [0.5, 0.5]})
    assert min(result.data["replay"]["S"]) == 0
    assert any("more S than there is" in w for w in result.warnings)
    assert any("do not describe the run" in w for w in result.warnings)


LINES = {"time": [0, 1], "growth_rate": [0.2, 0.2], "yield": [0.5, 0.5]}
SHORT = {"time": [0, 1, 2], "X": [248, 250, 260], "S": [20, 200, 350]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({}, "study.data: give measurements"),
        ({"data": 3}, "study.data: give a file's name"),
        ({"data": "absent.csv"}, "absent.csv"),
        ({"data": {"time": [0, 1], "X": [1, 2]}}, "it has no S"),
        ({"data": SHORT | {"x": [1]}}, "Did you mean 'X'"),
        ({"data": SHORT | {"S": [1]}}, "study.data.S: give one value for each"),
        ({"data": SHORT | {"time": [0, 2, 1]}}, "times must rise"),
        ({"data": SHORT | {"X": [248, 0, 1]}}, "X cannot be 0, as it is at time 1"),
        ({"data": SHORT | {"S": [20, 2000, 4000]}}, "in no interval"),
        ({"data": SHORT, "knots": [0, 0.1, 0.2, 2]}, "study.knots: there are too few samples"),
        ({"data": SHORT, "times": [-1]}, "study.times: the run starts at 0"),
        ({"data": SHORT, "start": {"X": 1}}, "study.start.X"),
        ({"data": SHORT, "relative_error": 5}, "study.relative_error"),
        ({"data": SHORT, "biomass": "Z"}, "study.biomass"),
        ({"data": SHORT, "step": [{"time": 0, "flow": -1}]}, "feed.flow cannot be -1"),
        ({"data": SHORT, "overrides": {"feed.concentration.X": 5}}, "a feed without biomass"),
        ({"data": SHORT, "overrides": {"stage.reactor.separator": {"recycle_ratio": 1}}}, "once-through"),
        ({"replay": LINES}, "study.start: a replay without data needs X"),
        ({"replay": LINES | {"yield": [0.5, 0]}, "data": SHORT}, "study.replay.yield"),
        ({"replay": LINES, "data": SHORT, "knots": [0, 2]}, "study.knots"),
    ],
)
def test_bad_input_is_named(study, message):
    with pytest.raises(InputError, match=message):
        run(**study)


def test_an_sbr_is_refused():
    with pytest.raises(InputError, match="takes one continuous tank"):
        sbr_idaes.run("lobo", {"study.type": "infer"})


@pytest.mark.slow
def test_the_bundled_case_writes_its_report(cli, tmp_path):
    assert cli("run", "storer-infer", "--out", "out").exit_code == 0
    assert {"infer.png", "loop.png", "intervals.csv", "functions.csv"} <= {
        p.name for p in (tmp_path / "out").iterdir()
    }
