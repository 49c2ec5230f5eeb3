"""A sweep's draws from a fit, its chance of compliance, and its ranking."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st
from operated import changed, solved
from pytest import approx
from scipy.stats import binomtest

import sbr_idaes
from sbr_idaes import InputError
from sbr_idaes.cases.fit_draws import draws_from_fit
from sbr_idaes.cases.paths import Paths
from sbr_idaes.cases.runner import prepare
from sbr_idaes.studies.sweep.certainty import MISSED, chance_of, ranking_of

TANK = {
    "kinetics": {"library": "monod"},
    "feed": {"flow": 10, "concentration": {"S": 300}},
    "stage": [{"volume": 80}],
    "permit": {"S": 5},
}
FIT = {
    "units": {"time": "d", "volume": "m3", "concentration": "g/m3"},
    "parameters": {"mu_m": 7.2, "K_S": 8.0, "start.X": 50},
    "standard_errors": {"mu_m": 0.48, "K_S": 1.0, "start.X": 2},
    "correlations": {"mu_m": {"mu_m": 1, "K_S": 0.8}, "K_S": {"mu_m": 0.8, "K_S": 1}},
    "at_bound": {},
    "degrees_of_freedom": 30,
}


def draws(folder, samples, fit=FIT, tables=TANK):
    (folder / "result.json").write_text(json.dumps(fit))
    return draws_from_fit(folder / "result.json", Paths(prepare(tables, folder)[0]), samples, 0)


def test_draws_have_the_fits_covariance_in_the_cases_units(tmp_path):
    (rate, affinity), warnings = draws(tmp_path, 20_000)
    assert (np.mean(rate.values), np.mean(affinity.values)) == approx((0.3, 8), rel=3e-3)
    assert np.cov(rate.values, affinity.values) == approx(np.array([[4e-4, 0.016], [0.016, 1]]), rel=0.04)
    assert draws(tmp_path, 5).inputs[0].values == rate.values[:5] and "start.X" in warnings[0]


def test_a_wide_covariance_keeps_parameters_above_zero_and_is_warned_of(tmp_path):
    found = draws(tmp_path, 500, changed(FIT, standard_errors__K_S=8))
    assert min(found.inputs[1].values) > 0 and "changed a parameter's sign" in found.warnings[-1]


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        ({"study": "steady"}, "not the result.json of a fit"),
        (FIT | {"standard_errors": {"mu_m": None, "K_S": 1}}, "did not determine mu_m"),
        (changed(FIT, correlations__mu_m__K_S=2, correlations__K_S__mu_m=2), "not those of any covariance"),
        (FIT | {"parameters": {"mu_H": 1}}, "mu_H"),
    ],
)
def test_a_fit_that_cannot_be_drawn_from_is_refused(tmp_path, fit, message):
    with pytest.raises(InputError, match=message):
        draws(tmp_path, 5, fit)


@given(st.integers(0, 40), st.integers(0, 40), st.integers(1, 5))
def test_the_interval_is_scipys_and_unsolved_draws_count_against(met, missed, failed):
    rows = [(True, "")] * met + [(False, "effluent.S")] * missed + [(None, None)] * failed
    found = chance_of(pd.DataFrame(rows, columns=["complies", MISSED]))
    assert found["interval"] == approx(
        list(binomtest(met, len(rows)).proportion_ci(method="wilson")), abs=1e-6
    )
    assert (found["chance"], found["failed"], found["missed"].get("effluent.S", 0)) == (
        met / len(rows),
        failed,
        missed,
    )


def test_the_ranking_of_a_linear_response_is_its_closed_form():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(5000, 3)), columns=["a", "b", "c"])
    found = list(
        ranking_of(
            frame.assign(y=np.exp(frame["b"] - 2 * frame["c"]), flat=1.0), ["a", "b", "c"], ["y", "flat"]
        )
    )
    # Spearman's coefficient of two jointly normal variables.
    expected = [6 / math.pi * math.asin(r / 2) for r in (-2 / 5**0.5, 1 / 5**0.5, 0)]
    assert [row["input"] for row in found] == ["c", "b", "a"]
    assert [row["effect"] for row in found] == approx(expected, abs=0.02)


def test_the_chance_of_a_chemostat_is_the_share_of_flows_below_its_capacity():
    vary = {"feed.flow": {"distribution": "uniform", "low": 6, "high": 12}}
    vary["feed.concentration.S"] = {"distribution": "uniform", "low": 200, "high": 400}
    found = solved(TANK, study={"type": "sweep", "samples": 40, "vary": vary})
    capacity = 80 * 0.304 * 5 / (7.4 + 5)
    (chance,) = found["compliance"]
    assert chance["complying"] == sum(row["feed.flow"] < capacity for row in found["rows"])
    assert chance["interval"][0] < (capacity - 6) / 6 < chance["interval"][1]
    assert [(row["input"], round(row["effect"], 2)) for row in found["ranking"]] == [
        ("feed.flow", 1),
        ("feed.concentration.S", 0),
    ]


@pytest.mark.slow
def test_a_fits_own_file_feeds_a_sweep_over_a_grid(tmp_path):
    left = np.array([1, 2, 4, 8, 16, 40, 100, 300.0])
    rates = 0.304 * left / (7.4 + left) * (1 + 0.02 * np.random.default_rng(0).normal(size=8))
    pd.DataFrame({"S": left, "growth_rate": rates}).to_csv(tmp_path / "rates.csv", index=False)
    fit = {
        "type": "fit",
        "experiment": [{"data": "rates.csv"}],
        "estimate": {"mu_m": [0, 2], "K_S": [0, 100]},
    }
    study = {
        "type": "sweep",
        "from_fit": "fit/result.json",
        "samples": 15,
        "vary": {"stage.1.volume": [50, 900]},
    }
    (tmp_path / "fit.toml").write_text(
        tomli_w.dumps({"kinetics": TANK["kinetics"], "batch": {}, "study": fit})
    )
    (tmp_path / "plant.toml").write_text(tomli_w.dumps(TANK | {"study": study}))
    sbr_idaes.run(tmp_path / "fit.toml").write(tmp_path / "fit")
    found = sbr_idaes.run(tmp_path / "plant.toml")
    assert [(own["stage.1.volume"], own["chance"]) for own in found.data["compliance"]] == [(50, 0), (900, 1)]
    assert "ranking.png" in {path.name for path in found.write(tmp_path / "out")}
