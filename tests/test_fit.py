"""Fits of data made by SciPy, against SciPy's own fits and against the values that made the data."""

import json

import fit_reference as ref
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from fit_reference import BOUNDS, POOR, SBR, TRUE, noisy, reference, run_fit, run_fitted, table
from idaes.core import FlowsheetBlock
from pytest import approx
from scipy import stats

import sbr_idaes
from sbr_idaes.studies.fit.experiment import Experiment
from sbr_idaes.studies.fit.study import fit

CONSTANTS = tuple(TRUE.values())
TIMES = np.linspace(0, 6, 16)
CHEMOSTAT = {"feed": {"flow": 0.2, "concentration": {"S": 200}}, "stage": [{"name": "tank", "volume": 1}]}
CYCLING = {"feed": {"concentration": {"S": 200}}, "sbr": SBR}


def assert_agrees(result, expected, truth=CONSTANTS):
    values, errors, objective = expected
    found = result.to_dict()
    assert list(found["parameters"].values()) == approx(values, rel=2e-4)
    assert list(found["standard_errors"].values()) == approx(errors, rel=2e-3)
    assert found["objective"] == approx(objective, rel=1e-5)
    assert np.all(np.abs(values - truth) < 4 * errors)
    assert found["error"] <= 1e-5


def batch_data(start=(200, 10), size=1.0, seed=0):
    values = noisy(ref.tank(TIMES, start, CONSTANTS), size, seed)
    values[0] = start
    return values


def after_first_row(values):
    return np.vstack([np.full(values.shape[1], np.nan), values[1:]])


def batch_model():
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.props = sbr_idaes.BioParameterBlock(kinetics=sbr_idaes.library.load("monod", TRUE | {"b": 0}))
    m.fs.rxns = sbr_idaes.BioReactionParameterBlock(property_package=m.fs.props)
    m.fs.tank = sbr_idaes.Chemostat(property_package=m.fs.props, reaction_package=m.fs.rxns)
    m.fs.tank.volume.fix(1)
    sbr_idaes.fix_feed(m.fs.tank, {}, flow=0)
    return m


@pytest.mark.slow
def test_batch_runs_with_gaps(tmp_path):
    starts = (200, 10), (60, 5)
    runs = [batch_data(start, seed=k) for k, start in enumerate(starts)]
    runs[0][3:6, 0] = runs[1][::2, 1][1:] = np.nan
    stated = {"time": "h", "S": "g/m3", "X": "g/m3"}
    result = run_fit(tmp_path, [table(TIMES, values) for values in runs], confidence=0.9, column_units=stated)
    expected = reference(
        lambda p: [ref.tank(TIMES, start, p) for start in starts], list(map(after_first_row, runs)), CONSTANTS
    )
    assert_agrees(result, expected)
    found, (values, errors, objective) = json.loads(json.dumps(result.to_dict())), expected
    assert found["observations"] == 50
    half = stats.t.ppf(0.95, 47) * errors[1]
    assert found["intervals"]["K_S"] == approx([values[1] - half, values[1] + half], rel=1e-3)
    likelihood = stats.norm.logpdf(result.frames["residuals"]["residual"], 0, np.sqrt(objective / 50)).sum()
    assert found["aic"] == approx(8 - 2 * likelihood - 50 * np.log(2 * np.pi * np.e), abs=1e-3)
    assert not found["warnings"]
    assert [len(result.plot(name).axes) for name in ("fit", "residuals")] == [2, 2]
    again = run_fitted(result, tmp_path)
    assert again["concentration"]["X"] == approx(ref.tank(again["time"], starts[0], values)[:, 1], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("first", [(4.9, 0.02, 0.02), (1e-4, 900, 0.05), (0, 0.01, 2), (50, 5000, 0.3)])
def test_poor_first_values(tmp_path, first):
    """The data are exact. Some of these values use up the substrate before the second sample."""
    kinetics = {"library": "monod", "parameters": dict(zip(TRUE, first, strict=True)) | {"b": 0}}
    result = run_fit(tmp_path, [table(TIMES, batch_data(size=0))], kinetics=kinetics)
    assert result.data["parameters"] == approx(TRUE, rel=1e-4)


@pytest.mark.slow
def test_intervals_cover_as_often_as_they_claim():
    """Every row is noisy, so the start is estimated. The scatter of the estimates checks their errors too."""
    m, exact, trials = batch_model(), ref.tank(TIMES, (200, 10), CONSTANTS), 80
    covered, scores = np.zeros(3), []
    for seed in range(trials):
        run = Experiment(
            m, table(TIMES, noisy(exact, 1.0, seed)), estimate={"start.S": None, "start.X": None}
        )
        found = fit([run], estimate=BOUNDS, confidence=0.8, starts=1, tolerance=1e-3).data
        covered += [low <= TRUE[name] <= high for name in TRUE for low, high in [found["intervals"][name]]]
        scores.append([(found["parameters"][n] - TRUE[n]) / found["standard_errors"][n] for n in TRUE])
    fewest, most = stats.binom.interval(0.99, trials, 0.8)
    assert np.all((fewest <= covered) & (covered <= most)), covered
    assert np.std(scores, axis=0) == approx(1.04, abs=0.22)


@pytest.mark.slow
def test_correlations_match_those_of_repeated_fits(tmp_path):
    """SciPy's Jacobian gives the linear response of the estimates to many draws of noise."""
    found = run_fit(tmp_path, [table(TIMES, batch_data())], starts=1).data
    best = np.array(list(found["parameters"].values()))
    columns = [
        (ref.tank(TIMES, (200, 10), best + step) - ref.tank(TIMES, (200, 10), best - step))[1:].ravel()
        for step in np.diag(1e-4 * best)
    ]
    draws = np.linalg.lstsq(np.transpose(columns), noisy(np.zeros((30, 20_000)), 1.0))[0]
    assert pd.DataFrame(found["correlations"]).to_numpy() == approx(np.corrcoef(draws), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("weights", [{"X": 9.0}, "scaled", "relative"])
def test_weights(tmp_path, weights):
    values = batch_data()
    observed, peaks = after_first_row(values), values[1:].max(axis=0)
    sigma = {"scaled": peaks, "relative": np.maximum(np.abs(values), 0.05 * peaks)}.get(
        str(weights), [1, 1 / 3]
    )
    rows = np.where(TIMES > 4, 0.25, 1.0)
    experiment = {"data": table(TIMES, values).assign(weight=rows), "weight": 2.0}
    result = run_fit(tmp_path, [experiment], weights=weights, starts=1, kinetics={"library": "monod"})
    sigma = np.ones_like(values) * sigma / np.sqrt(2 * rows)[:, None]
    assert_agrees(result, reference(lambda p: ref.tank(TIMES, (200, 10), p), observed, CONSTANTS, sigma))


@pytest.mark.slow
def test_an_estimate_on_its_bound(tmp_path):
    values = batch_data()
    result = run_fit(tmp_path, [table(TIMES, values)], estimate=BOUNDS | {"K_S": ["1 mg/L", "0.02 g/L"]})
    free = reference(
        lambda p: ref.tank(TIMES, (200, 10), (p[0], 20, p[1])), after_first_row(values), (0.5, 0.4)
    )
    assert list(result.data["parameters"].values()) == approx([free[0][0], 20, free[0][1]], rel=1e-4)
    assert result.data["at_bound"] == {"K_S": "high"}
    assert any("K_S sits on its upper bound, 20" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_decay_rate_of_zero_sits_on_its_physical_bound(tmp_path):
    values = batch_data(size=0.1) + np.outer(np.maximum(TIMES - 5, 0), [0, 2])
    result = run_fit(tmp_path, [table(TIMES, values)], estimate=["mu_m", "K_S", "Y", "b"])
    assert result.data["at_bound"] == {"b": "low"}
    assert result.data["parameters"]["b"] == 0


@pytest.mark.slow
def test_estimated_starts_and_a_measured_sum(tmp_path):
    """Only the substrate and the total are measured, and the samples begin late."""

    def model(p):
        S, X = ref.tank(np.append(0, TIMES[1:]), p[3:], p[:3])[1:].T
        return np.column_stack([S, S + 1.42 * X])

    values = noisy(model((*CONSTANTS, 200, 10)), 0.5)
    experiment = {
        "data": table(TIMES[1:], values, ["S", "total COD"]),
        "start": {},
        "estimate": {"start": {"X": [0, 100]}},
    }
    result = run_fit(tmp_path, [experiment], measured={"total COD": "S + 1.42 * X"}, estimate_start=True)
    assert list(result.data["parameters"]) == [*TRUE, "run1.start.X", "run1.start.S"]
    truth = np.array([*CONSTANTS, 10, 200])
    assert_agrees(result, reference(lambda p: model((*p[:3], p[4], p[3])), values, truth), truth)


@pytest.mark.slow
def test_what_the_data_cannot_determine(tmp_path):
    """Substrate alone shows only X / Y, and the constant `spare` is in no rate."""
    kinetics = {
        "soluble": ["S"],
        "biomass": ["X"],
        "parameters": {"mu_m": "7 1/d", "K_S": 10, "Y": 0.3, "spare": 1},
        "processes": {
            "growth": {"rate": "mu_m * S / (K_S + S) * X", "stoichiometry": {"X": 1, "S": "-1 / Y"}}
        },
    }
    values = batch_data()[:, :1]
    estimate = BOUNDS | {"spare": [0, 2], "start.X": [1, 100]}
    result = run_fit(tmp_path, [table(TIMES, values, ["S"])], None, kinetics, estimate=estimate)
    found = result.to_dict()
    assert found["unidentifiable"] == ["Y", "spare", "start.X"]
    assert found["standard_errors"]["Y"] is None
    assert "say nothing about spare" in result.warnings[0]
    assert "cannot tell Y and start.X apart" in result.warnings[1]
    best = reference(lambda p: ref.tank(TIMES, (200, 10), p)[:, :1], after_first_row(values), CONSTANTS)[0]
    assert [found["parameters"][name] for name in ("mu_m", "K_S")] == approx(best[:2], rel=1e-3)
    assert float(result.attachments["fitted.toml"].split('mu_m = "')[1].split(" 1/d")[0]) == approx(
        24 * best[0], rel=1e-3
    )


@pytest.mark.slow
def test_a_first_order_run_hardly_separates_the_monod_constants(tmp_path):
    times = np.linspace(0, 8, 20)
    values = noisy(ref.tank(times, (2, 10), CONSTANTS), 0.002)
    result = run_fit(tmp_path, [{"data": table(times, values), "start": {"S": 2, "X": 10}}])
    assert any("hardly tell mu_m" in warning and "K_S" in warning for warning in result.warnings)


@pytest.mark.slow
def test_sbr_start_up_with_its_own_feed(tmp_path):
    times = np.array([0, 0.4, 1, 1.7, 2.8, 3, 3.5, 4, 5, 7.2, 9.5, 10, 11, 12])
    values = [noisy(ref.sbr(times, (0, 40), CONSTANTS, feed), 0.5, feed) for feed in (200, 80)]
    experiments = [{"data": table(times, own), "start": {"S": 0, "X": 40}} for own in values]
    experiments[1]["set"] = {"feed": {"concentration": {"S": 80}}}
    result = run_fit(tmp_path, experiments, CYCLING)
    expected = reference(
        lambda p: [ref.sbr(times, (0, 40), p, feed) for feed in (200, 80)], values, CONSTANTS
    )
    assert_agrees(result, expected)
    assert run_fitted(result, tmp_path)["concentration"]["X"][-1] == approx(
        ref.sbr([12], (0, 40), expected[0])[0, 1], rel=1e-4
    )


@pytest.mark.slow
def test_sbr_run_that_starts_within_a_cycle(tmp_path):
    times = np.array([3.5, 3.8, 4, 4.5, 5, 6.5, 7, 7.4])
    result = run_fit(tmp_path, [table(times, ref.sbr(times, (0, 40), CONSTANTS))], CYCLING)
    assert result.data["parameters"] == approx(TRUE, rel=1e-4)
    again = run_fitted(result, tmp_path)
    assert list(again["start"].values())[:2] == approx(ref.periodic_start(CONSTANTS), rel=1e-3)


@pytest.mark.slow
def test_periodic_cycle_from_values_that_wash_out(tmp_path):
    times = np.array([0, 0.25, 0.5, 1, 1.3, 1.6, 2, 2.5, 2.9, 3.75])

    def model(p):
        return ref.sbr(times % 3, ref.periodic_start(p), p)

    values = noisy(model(CONSTANTS), 0.3)
    result = run_fit(tmp_path, [table(times, values)], CYCLING, start="steady")
    expected = reference(model, values, CONSTANTS)
    assert_agrees(result, expected)
    start = run_fitted(result, tmp_path)["start"]
    assert [start["S"], start["X"]] == approx(ref.periodic_start(expected[0]), rel=1e-3)


@pytest.mark.slow
def test_sbr_effluent_at_several_feeds(tmp_path):
    feeds, draw = [60.0, 120.0, 300.0], np.linspace(2.5, 3, 201)
    rows = []
    for feed in feeds:
        course = ref.cycle(ref.periodic_start(CONSTANTS, feed), CONSTANTS, feed)
        rows.append(np.trapezoid([course(t) for t in draw], draw, axis=0) / 0.5)
    data = pd.DataFrame(rows, columns=["Effluent S", "Effluent X"]).assign(**{"Feed S (mg/L)": feeds})
    result = run_fit(
        tmp_path, [data], CYCLING, {"library": "monod", "parameters": POOR | {"mu_m": 2}}, starts=1
    )
    assert result.data["parameters"] == approx(TRUE, rel=1e-3)


@pytest.mark.slow
def test_sbr_with_a_changing_flow_agrees_with_the_transient_study(tmp_path):
    """Solids settle here, and the fill is instant, so levels and the order of events matter."""
    phases = [
        {"name": "fill", "duration": 0, "fill": 1},
        {"name": "react", "duration": 2},
        {"name": "waste", "duration": 0, "waste": 1},
        {"name": "draw", "duration": 1, "draw": 1, "react": False},
    ]
    plant = {
        "feed": {"flow": 0.4, "concentration": {"S": 200}},
        "sbr": {"volume": 4, "srt": 12, "phase": phases},
    }
    steps, times = (
        [{"time": 3, "flow": 0.8}, {"time": 9, "flow": 0.5}],
        [0, 0.5, 2, 3, 3.3, 4, 6, 6.5, 9, 9.2],
    )
    case = ref.write_case(tmp_path, [{"data": "made.csv", "start": "steady", "step": steps}], plant, starts=3)
    truth = {f"kinetics.parameters.{name}": value for name, value in TRUE.items()}
    study = {"study.type": "transient", "study.start": "steady", "study.times": times, "study.step": steps}
    made = pd.DataFrame(sbr_idaes.run(case, truth | study).data["concentration"])
    made.assign(time=times).to_csv(tmp_path / "made.csv", index=False)
    result = sbr_idaes.run(case, {name: 1.5 * value for name, value in truth.items()})
    assert result.data["parameters"] == approx(TRUE, rel=1e-4)
    again = run_fitted(result, tmp_path, {"study.times": times})
    assert again["concentration"]["X"] == approx(list(made["X"]), rel=1e-4)


@pytest.mark.slow
def test_steady_chemostats_from_values_that_wash_out(tmp_path):
    dilutions, feeds = np.linspace(0.05, 0.4, 8), np.tile([200.0, 500.0], 4)
    values = noisy(ref.chemostat(dilutions, feeds, *CONSTANTS), 0.5)
    data = pd.DataFrame(values, columns=["S", "X"]).assign(**{"D (1/d)": 24 * dilutions, "feed S": feeds})
    result = run_fit(tmp_path, [data], CHEMOSTAT)
    expected = reference(lambda p: ref.chemostat(dilutions, feeds, *p), values, CONSTANTS)
    assert_agrees(result, expected)
    assert run_fitted(result, tmp_path)["effluent"]["S"] == approx(
        ref.chemostat(0.05, 200, *expected[0])[0], rel=1e-3
    )


@pytest.mark.slow
def test_shock_load_from_the_steady_state(tmp_path):
    def model(p):
        return ref.tank(TIMES, ref.chemostat(0.2, 200, *p), p, lambda t: 0.2, lambda t: 200 + 400 * (t > 1))

    values, step = noisy(model(CONSTANTS), 0.5), [{"time": "60 min", "concentration": {"S": 600}}]
    result = run_fit(tmp_path, [{"data": table(TIMES, values), "start": "steady", "step": step}], CHEMOSTAT)
    assert_agrees(result, reference(model, values, CONSTANTS))


@pytest.mark.slow
@pytest.mark.parametrize("where", ["feed file", "data"])
def test_chemostat_with_a_measured_flow_and_an_unknown_feed(tmp_path, where):
    flows = 0.2 + 0.1 * np.sin(TIMES)

    def model(p):
        return ref.tank(TIMES, (100, 20), p[:3], lambda t: np.interp(t, TIMES, flows), lambda t: p[3])

    data = table(TIMES, model((*CONSTANTS, 350)))
    pd.DataFrame({"time": TIMES, "Flow (L/h)": 1000 * flows}).to_excel(tmp_path / "feed.xlsx", index=False)
    run = {"data": data, "feed": "feed.xlsx"} if where == "feed file" else data.assign(flow=flows)
    result = run_fit(
        tmp_path, [run], CHEMOSTAT, estimate=BOUNDS | {"feed.concentration.S": [0, 2000]}, starts=3
    )
    assert list(result.data["parameters"].values()) == approx([*CONSTANTS, 350], rel=1e-4)
    again = run_fitted(result, tmp_path, {"study.times": TIMES.tolist()})
    assert again["concentration"]["S"] == approx(list(data["S"]), rel=1e-4)


@pytest.mark.slow
def test_batch_runs_calibrate_an_sbr_case(tmp_path):
    result = run_fit(tmp_path, [table(TIMES, batch_data(size=0))], CYCLING, batch={})
    start = run_fitted(result, tmp_path)["start"]
    assert [start["S"], start["X"]] == approx(ref.periodic_start(CONSTANTS), rel=1e-3)


@pytest.mark.slow
def test_other_units_give_the_same_fit(tmp_path):
    data = table(60 * TIMES, batch_data(size=0), ["S (mg/L)", "X (mg/L)"]).rename(columns={"time": "t (min)"})
    plant = {"batch": {}, "units": {"time": "d", "concentration": "g/L"}}
    result = run_fit(tmp_path, [data], plant, {"library": "monod"}, estimate=list(TRUE))
    assert result.data["parameters"] == approx({"mu_m": 12, "K_S": 0.03, "Y": 0.45}, rel=1e-4)


@pytest.mark.slow
def test_growth_rates(tmp_path):
    S = np.array([2, 5, 10, 20, 40, 80, 160, 320.0])
    rates = noisy(0.5 * S / (30 + S), 0.005)
    data = pd.DataFrame({"S": S, "µ (1/d)": 24 * rates})
    result = run_fit(tmp_path, [data], estimate={name: BOUNDS[name] for name in ("mu_m", "K_S")})
    assert_agrees(result, reference(lambda p: p[0] * S / (p[1] + S), rates, (0.5, 30)), (0.5, 30))
    assert run_fitted(result, tmp_path)["concentration"]["X"][-1] > 50


@pytest.mark.slow
def test_a_model_built_by_hand_keeps_the_estimates():
    """One model serves both runs: a batch, and a chemostat by a column that sets its flow."""
    m = batch_model()
    m.fs.rxns.parameter["K_S"].fix(300)
    sbr_idaes.fix_feed(m.fs.tank, {"S": 200}, flow=0)
    fed = ref.tank(TIMES, (50, 20), CONSTANTS, lambda t: 0.3, lambda t: 200)
    solids = {"solids": m.fs.tank.solids[0]}
    runs = [
        Experiment(m, table(TIMES, fed).assign(Q=0.3), inputs={"Q": m.fs.tank.inlet_state[0].flow_vol}),
        Experiment(m, table(TIMES, batch_data(size=0), ["S", "solids"]), start={"X": 10}, measured=solids),
    ]
    assert fit(runs, estimate={"K_S": (1, 1000)}).data["parameters"] == approx({"K_S": 30}, rel=1e-4)
    assert m.fs.rxns.parameter["K_S"].fixed
    assert m.fs.rxns.parameter["K_S"].value == approx(30, rel=1e-4)
    assert m.fs.tank.inlet_state[0].flow_vol.value == 0
