"""Shock loads and batches, by the integrator."""

import numpy as np
import pytest
import reference
from building import flowsheet, packages, result_of, solved
from pytest import approx
from scipy.integrate import solve_ivp

import sbr_idaes
from sbr_idaes.studies import Change

MONOD = reference.monod()
REACTOR = [{"volume": 1}]


def course(found):
    return np.transpose(list(found["concentration"].values()))


@pytest.mark.slow
def test_storers_appendix_c():
    """Model-transcribed from Storer (1968). His table follows from Y = 0.4644."""
    changes = {"kinetics.parameters.Y": 0.4644, "study.times": [0.005, 0.05, 0.1, 0.135, 0.2]}
    published = [(21.180, 248.002), (31.426, 248.168), (42.257, 248.553), (49.596, 248.899)]
    found = course(sbr_idaes.run("storer-2", changes).to_dict())
    assert found[:-1] == approx(np.array(published), abs=0.01)
    assert found[-1, 0] == approx(62.821, abs=0.01)  # The scan's X has slipped a row by then.


# Table II: dilution rate, feed before and after, and the first steady state's S, X and Y.
SYSTEMS = {
    1: (0.203, 527, 1528, 170, 150, 0.42),
    2: (0.222, 541, 1622, 20, 248, 0.48),
    3: (0.244, 445, 1455, 88, 228, 0.64),
    4: (0.254, 534, 1600, 250, 132, 0.47),
    5: (0.253, 538, 1613, 250, 175, 0.51),
    6: (0.257, 516, 1586, 32, 265, 0.55),
}


@pytest.mark.slow
@pytest.mark.parametrize("system", SYSTEMS)
def test_storers_invariant_and_dilute_in(system):
    dilution, before, after, first_s, first_x, y = SYSTEMS[system]
    profile = sbr_idaes.run(f"storer-{system}").frames["profile"]
    left = np.exp(-dilution * profile["time (h)"].to_numpy())
    unconverted = (after - profile["S (g/m3)"]) * y - profile["X (g/m3)"]
    assert unconverted.to_numpy() == approx(((after - first_s) * y - first_x) * left, abs=1e-5)  # Eq. 8.
    diluted = first_s + (after - before) * (1 - left)  # Eq. 13, integrated.
    assert profile["dilute-in of S (g/m3)"].to_numpy() == approx(diluted)


@pytest.mark.slow
def test_dilute_in_after_a_flow_step():
    """With removal held at D₀ (S_feed − S₀), S tends to S_feed − that / D."""
    profile = sbr_idaes.run("harder-flow-step").frames["profile"]
    first, time = profile["S (g/L)"][0], profile["time (h)"].to_numpy()
    last = 0.631 - 0.065 * (0.631 - first) / 0.267
    assert profile["dilute-in of S (g/L)"].to_numpy() == approx(last + (first - last) * np.exp(-0.267 * time))


@pytest.mark.slow
def test_peak_and_recovery():
    found, final = sbr_idaes.run("storer-2").to_dict(), 7.4 * 0.222 / (0.304 - 0.222)

    def slope(_, c):
        return reference.stage_balances(MONOD, 0.222, np.array([1622, 0]), REACTOR, c)[0]

    events = [lambda t, c: slope(t, c)[0], lambda t, c: c[0] - 1.05 * final]
    exact = solve_ivp(slope, (0, 48), [20, 248], events=events, **reference.ACCURATE)
    assert found["peak_effluent"]["S"] == approx(exact.y_events[0][0, 0], rel=1e-6)
    assert found["peak_time"]["S"] == approx(exact.t_events[0][0], abs=1e-3)
    assert found["recovery_time"]["S"] == approx(exact.t_events[1][-1], abs=1e-3)
    assert (found["final_effluent"]["S"], found["final_washed_out"]) == (approx(final), [])


@pytest.mark.slow
@pytest.mark.parametrize(("case", "end"), [("storer-2", 10), ("storer-2", 0.001), ("storer-lag", 17.5)])
def test_no_recovery_is_claimed_before_it_lasts(case, end):
    """The last two end within the band, on their way through it."""
    found = sbr_idaes.run(case, {"study.times": [end]}).to_dict()
    assert (abs(found["concentration"]["S"][0] / found["final_effluent"]["S"] - 1) < 0.05) == (end != 10)
    assert found["recovery_time"]["S"] is None and "has not settled" in found["verdict"]


def test_a_shock_that_washes_the_culture_out_says_so():
    found = sbr_idaes.run("storer-2", {"study.step": [{"time": 0, "flow": 0.5}]}).to_dict()
    assert (found["final_washed_out"], found["final_effluent"]) == (
        ["X"],
        approx({"S": 541, "X": 0}, abs=1e-6),
    )
    assert "ends without X" in found["verdict"]


TWO_STAGES = [
    {
        "volume": 2,
        "waste_fraction": 0.2,
        "waste_from": "underflow",
        "separator": {"recycle_ratio": 1, "carryover": 0.05},
    },
    {"volume": 3, "waste_fraction": 0.1, "separator": {"recycle_ratio": 0.5}},
]
FEED = {"flow": 1, "concentration": {"S": 300}}


def assert_follows(feed_at, corners, **changes):
    times = [0, 1.5, 2, 4, 7, 12]
    study = {"type": "transient", "start": "steady", "times": times, **changes}
    found = solved(kinetics=MONOD.kinetics, feed=FEED, stage=TWO_STAGES, study=study)
    start = reference.stage_steady_state(MONOD, FEED, TWO_STAGES, {"X": 999})[0].ravel()
    expected = reference.stage_course(MONOD, feed_at, TWO_STAGES, start, times, corners)
    assert np.hstack([course(stage) for stage in found["stages"]]) == approx(expected, rel=1e-6, abs=1e-6)
    assert found["concentration"] == found["stages"][-1]["concentration"]


@pytest.mark.slow
def test_steps_from_the_steady_state_with_a_stopped_feed():
    steps = [
        {"time": "60 min", "concentration": {"S": "0.9 g/L"}},
        {"time": 3, "flow": 0},
        {"time": 5, "flow": 2, "concentration": {"S": 100}},
    ]

    def feed_at(t):
        # The reference divides by the flow.
        return 1 if t < 3 else 1e-30 if t < 5 else 2, {"S": 300 if t < 1 else 900 if t < 5 else 100}

    assert_follows(feed_at, [1, 3, 5], step=steps)


@pytest.mark.slow
def test_a_time_series_is_joined_by_straight_lines():
    time, flow, substrate = [0, 3, 6], [1, 2.5, 0.5], [300, 100, 800]
    series = {"time": time, "flow": flow, "concentration": {"S": substrate}}
    assert_follows(
        lambda t: (np.interp(t, time, flow), {"S": np.interp(t, time, substrate)}), time, feed=series
    )


@pytest.mark.slow
def test_a_short_pulse_in_a_long_run_is_not_missed():
    steps = [{"time": 500, "concentration": {"S": 1e5}}, {"time": 500.001, "concentration": {"S": 541}}]
    found = sbr_idaes.run(
        "storer-2", {"study.start": "steady", "study.step": steps, "study.times": [2000]}
    ).data
    assert found["peak_effluent"]["S"] == approx(20.034 + 0.222 * 0.001 * (1e5 - 541), rel=1e-3)


@pytest.mark.slow
def test_lagged_growth_trails_a_rising_substrate_and_leads_a_falling_one():
    result = sbr_idaes.run("storer-lag")
    time, level, growth = result.frames["profile"][
        ["time (h)", "S (g/m3)", "growth rate of X (1/h)"]
    ].T.to_numpy()
    lead = growth - 0.46 * level / (205 + level)
    assert np.all(lead[(time > 0.1) & (time < result.data["peak_time"]["S"])] < 0)
    assert np.all(lead[(time > 10) & (time < 17)] > 0)
    assert (lead[0], lead[-1]) == approx((0, 0), abs=1e-5)
    loop = result.charts[1].panels[1]
    assert [series.label for series in loop.series] == ["X, while S rises", "X, while S falls"]


@pytest.mark.parametrize("order", [0.71, 0.2])
def test_a_power_law_runs_out_of_substrate(order):
    """With constant biomass, S^(1 − a) falls linearly, and reaches zero in a finite time."""
    times = np.linspace(0, 12, 25)
    found = solved(
        units={"concentration": "g/L"},
        kinetics={"library": "power-law", "parameters": {"a": order, "Y": 0}},
        batch={},
        study={"type": "transient", "start": {"S": 0.147, "X": 1}, "times": times.tolist()},
    )
    exact = np.maximum(0.147 ** (1 - order) - (1 - order) * 0.308 * times, 0) ** (1 / (1 - order))
    assert exact[-1] == 0 and found["concentration"]["S"] == approx(exact, abs=1e-6)
    assert min(found["concentration"]["S"]) == 0


@pytest.mark.parametrize(("rna", "protein"), [(0.114, 0.611), (0.10, 0.50)])
def test_three_compartment_batch_follows_harders_program(rna, protein):
    """Appendix A in mass fractions, with the Taylor constants of section 4.2.2.6."""
    b1, b2, b3, b4 = np.array([0.1 + 0.05 * 0.4624, 0.4624, 0.62 - 0.05 * 0.298, -0.298]) / 0.68
    assert (b1, b2, b3, b4) == approx((0.181, 0.68, 0.890, -0.438), abs=5e-4)

    def program(_, state):
        S, K, G, X = state
        uptake, k, g = 0.308 * max(S, 0) ** 0.71, (K - 0.1) / 0.4624, (G - 0.62) / -0.298
        converted = 0.05 * (0.1 + 0.62) / 0.68 + b1 * k + b2 * k**2 + b3 * g + b4 * g**2
        mu = 1.37 * uptake - 0.32 * converted
        rna = 0.05 * 0.1 + 0.68 * (b1 * mu + b2 * mu**2) - (0.05 + mu) * K
        protein = 0.05 * 0.62 + 0.68 * (b3 * mu + b4 * mu**2) - (0.05 + mu) * G
        return [-uptake * X, rna, protein, mu * X]

    found = sbr_idaes.run("harder-batch", {"study.start.K": rna, "study.start.G": protein}).to_dict()
    S, K, G, X = solve_ivp(
        program, (0, 10), [0.147, rna, protein, 1], t_eval=found["time"], **reference.ACCURATE
    ).y
    tank = found["concentration"]
    assert np.array([tank[j] for j in "SKGX"]) == approx(np.array([S, K * X, G * X, X]), abs=1e-6)
    assert found["measures"]["viable"] == approx(np.subtract(tank["X"], tank["N"]))


def test_aerated_batch():
    study = {"type": "transient", "start": {}, "times": [0.1, 0.5]}
    found = solved(
        kinetics=reference.aerobic().kinetics, batch={"kla": 4, "oxygen_saturation": 9}, study=study
    )
    assert found["concentration"]["O"] == approx(9 * (1 - np.exp([-0.4, -2])))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"study.start": {"S": 250, "X": 150}}, "has X but no E"),
        ({"study.step": [{"time": 99, "flow": 1}]}, "after the last time"),
        (
            {"study.step": [{"time": 0, "flow": 1}, {"time": 45, "flow": 0.1}], "study.times": [400]},
            "X grows back from a trace",
        ),
    ],
)
def test_probable_slips_are_warned_of(changes, words):
    (warning,) = sbr_idaes.run("storer-lag", changes).warnings
    assert words in warning


@pytest.mark.slow
def test_long_starvation_is_beyond_the_three_compartment_model():
    (warning,) = sbr_idaes.run("harder-batch", {"study.times": [100]}).warnings
    assert "viable falls below zero" in warning


@pytest.mark.slow
def test_the_verdict_names_what_matters():
    assert "putida" not in sbr_idaes.run("ko-sbr1", {"study.cycles": 1}).verdict
    feed = {"flow": 100, "concentration": {"S_S": 200, "S_NH": 30, "S_ALK": 7}}
    stage = {"volume": 900, "kla": 10, "waste_fraction": 0.04, "separator": {"recycle_ratio": 1}}
    study = {"type": "transient", "start": "steady", "times": [5], "step": [{"time": 0, "flow": 200}]}
    found = solved(kinetics={"library": "asm1"}, feed=feed, stage=[stage], study=study)
    assert "Effluent S_S " in found["verdict"]
    tank = found["concentration"]
    assert found["measures"]["TSS"][0] == approx(
        0.75 * sum(tank[j][0] for j in ("X_S", "X_P", "X_BH", "X_BA"))
    )


def test_a_single_time_of_zero_gives_the_start():
    study = {"type": "transient", "start": {"S": 5, "X": 7}, "times": [0]}
    result = result_of(kinetics=MONOD.kinetics, feed=FEED, stage=REACTOR, study=study)
    assert course(result.to_dict()) == approx(np.array([[5, 7]]))


@pytest.fixture
def chemostat():
    m = flowsheet("monod")
    m.fs.tank = sbr_idaes.Chemostat(**packages(m))
    sbr_idaes.fix_feed(m.fs.tank, {"S": 541}, flow=0.222)
    m.fs.tank.volume.fix(1)
    return m


def test_a_model_built_by_hand_takes_a_change_in_any_input_and_is_left_alone(chemostat):
    before = {v.name: (v.value, v.fixed) for v in chemostat.component_data_objects() if v.is_variable_type()}
    poisoned = Change(chemostat.fs.rxns.parameter["mu_m"], times=[1], values=[0])
    found = sbr_idaes.studies.transient(chemostat, start="steady", times=[1, 4], changes=[poisoned]).to_dict()
    first, last = found["concentration"]["X"]
    assert last == approx(first * np.exp(-3 * 0.222))
    assert before == {name: (v.value, v.fixed) for name in before for v in [chemostat.find_component(name)]}


def test_a_volume_cannot_change(chemostat):
    with pytest.raises(sbr_idaes.InputError, match="fs.tank.volume: volumes"):
        sbr_idaes.studies.transient(
            chemostat, start="steady", times=[2], changes=[Change(chemostat.fs.tank.volume, [1], [2])]
        )
