"""The bundled batch data, and the fits of them, against their sources."""

import numpy as np
import pandas as pd
import pytest
from fit_reference import reference, solve
from pytest import approx

import sbr_idaes
from sbr_idaes.measurements import locate


def data(name):
    frame = pd.read_csv(locate(f"bundled:{name}.csv", None))
    return frame.rename(columns=lambda heading: heading.split(" (")[0])


@pytest.mark.slow
def test_wangs_data_prefer_the_uncompetitive_law(cli):
    """The case is a copy in another folder. SciPy fits the same runs with eq. 6.14."""
    assert cli("new", "mine", "--from", "wang-fit").exit_code == 0
    found = sbr_idaes.run("mine.toml").to_dict()
    runs = [data(f"wang-pg{number}").to_numpy() for number in (1, 2, 5, 6)]

    def model(p):
        def slope(_, y):
            first = 0.897 * y[0] / (12.204 + y[0] + y[0] ** 2 / 203.678 + p[0] * y[0] * y[1]) * y[2]
            second = 0.84 * y[1] / (29.84 + y[1] + p[1] * y[0] * y[1]) * y[2]
            return [-first / 0.768, -second / 0.44, first + second]

        return np.vstack([solve(slope, (0, run[-1, 0]), run[0, 1:])(run[1:, 0]).T for run in runs])

    values, errors, objective = reference(model, np.vstack([run[1:, 1:] for run in runs]), (0.038, 0.022))
    assert list(found["parameters"].values()) == approx(values, rel=1e-4)
    assert list(found["standard_errors"].values()) == approx(errors, rel=1e-3)
    assert (found["objective"], found["observations"]) == (approx(objective, rel=1e-6), 167)
    assert found["parameters"]["K_3"] == approx(0.038, abs=5e-4)
    best, rival = found["comparison"]
    assert (best["name"], rival["name"]) == ("uncompetitive", "competitive")
    assert rival["delta_aic"] == approx(167 * np.log(rival["objective"] / objective), rel=1e-5)
    assert rival["delta_aic"] > 100


@pytest.mark.slow
def test_wangs_growth_rates_give_his_monod_constants():
    found = sbr_idaes.run("wang-fit-growth-rates").data["parameters"]
    assert found == approx({"mu_2": 0.84, "K_2": 29.84}, rel=0.01)


@pytest.mark.slow
def test_kos_growth_rates_show_inhibition_but_not_its_constants():
    result, rates = sbr_idaes.run("ko-fit-growth-rates"), data("ko-growth-rates")
    S, mu = rates["phenol"], rates["growth rate"]
    # In these terms Andrews's law has no ridge.
    objective = reference(lambda p: S / (p[0] + p[1] * S + p[2] * S**2), mu, (60, 2, 0.06))[2]
    assert result.data["objective"] == approx(objective, rel=1e-5)
    assert objective < np.sum((0.493 * S / (29.128 + S + S**2 / 35.605) - mu) ** 2)
    assert result.data["comparison"][0]["name"] == "Andrews"
    assert "hardly tell" in result.warnings[0]


@pytest.mark.slow
def test_kos_batch_runs_give_a_curve_near_his():
    mu, K_S, K_I, Y = sbr_idaes.run("ko-fit").data["parameters"].values()
    S = np.array([10, 20, 60, 100, 220])
    assert mu * S / (K_S + S + S**2 / K_I) == approx(0.493 * S / (29.128 + S + S**2 / 35.605), rel=0.12)
    assert approx(0.26, rel=0.1) == Y


@pytest.mark.parametrize(
    "name", [*(f"wang-g{n}" for n in range(1, 9)), *(f"wang-pg{n}" for n in range(1, 13))]
)
def test_wangs_runs_keep_their_balance(name):
    run = data(name)
    total = (run["biomass"] + 0.768 * run.get("phenol", 0) + 0.44 * run.get("glucose", 0)).dropna()
    assert total.to_numpy() == approx(total[0], rel=0.14)
    steps = run["biomass"] / 273.38 / 0.0005  # Biomass was read from an optical density.
    assert steps.to_numpy() == approx(steps.round().to_numpy(), abs=0.02)


def test_kos_runs_give_his_table_5():
    for phenol, rate, growth_yield in data("ko-growth-rates").to_numpy():
        run = data(f"ko-batch{phenol:.0f}")
        assert np.polyfit(run["time"], np.log(run["marcescens"]), 1)[0] == approx(rate, rel=0.07)
        assert -np.polyfit(run["phenol"], run["marcescens"], 1)[0] == approx(growth_yield, rel=0.07)
