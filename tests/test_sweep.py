"""A sweep's rows against closed forms and lone runs, its values, its refusals and its files."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sweep_cases import BISTABLE, CHEMOSTAT, chemostat_substrate, rows, write

import sbr_idaes
from sbr_idaes.cases import sweep_point
from sbr_idaes.cases.sweep_values import DistributionTable
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.quantities import read_celsius


def assert_rows_are_lone_runs(folder, plant, found, paths):
    lone = write(folder, plant)
    for row in found:
        try:
            alone = sbr_idaes.run(lone, {path: row[path] for path in paths}).to_dict()
        except (InputError, SolveError) as error:
            assert (row["status"], row["reason"]) == ("failed", str(error))
            continue
        assert (row["status"], row["washed_out"]) == ("solved", ", ".join(alone["washed_out"]))
        assert (row["stable"], row["washout_stable"]) == (alone["stable"], alone["washout_stable"])
        assert row["feed.flow"] == pytest.approx(alone["flow"]["feed"], rel=1e-9)
        for j, amount in alone["effluent"].items():
            assert row[f"effluent.{j}"] == pytest.approx(amount, rel=2e-5, abs=1e-7)


@pytest.mark.slow
def test_a_grid_with_units_follows_monod(tmp_path):
    vary = 'stage.a.volume = { range = ["1000 L", 16], points = 5, scale = "log" }\n'
    vary += '"kinetics.parameters.mu_m" = [0.3, "12 1/d"]'
    result = sbr_idaes.run(write(tmp_path, CHEMOSTAT, vary))
    table = result.frames["points"]
    expected = [(volume, mu) for volume in (1, 2, 4, 8, 16) for mu in (0.3, 0.5)]
    assert list(zip(table["stage.a.volume"], table["kinetics.parameters.mu_m"], strict=True)) == expected
    substrate = np.array([chemostat_substrate(volume, mu_m=mu) for volume, mu in expected])
    assert table["effluent.S"].to_numpy() == pytest.approx(substrate, rel=1e-7)
    assert table["stage.a.tank.X"].to_numpy() == pytest.approx(0.4 * (200 - substrate), rel=1e-7, abs=1e-9)
    assert list(table["washed_out"]) == ["X"] * 4 + [""] * 6
    units = result.to_dict()["column_units"]
    assert (units["kinetics.parameters.mu_m"], units["stage.a.tank.X"]) == ("1/h", "g/m3")


@pytest.mark.slow
@pytest.mark.parametrize("base", [0.8, 1.2], ids=["washed out", "bistable"])
def test_a_bistable_plant_lives_up_to_its_fold_from_any_base_and_in_any_order(tmp_path, base):
    times = [3.0, 1.07, 1.09, 1.5]
    case = write(tmp_path, BISTABLE, f'"sbr.cycle_time" = {times}')
    found = rows(case, {"sbr.cycle_time": base})
    assert [row["washed_out"] == "" for row in found] == [time > 1.078 for time in times]
    assert [row["washout_stable"] for row in found] == [time < 1.454 for time in times]
    for row in found:
        conserved = row["start.biomass"] + 0.768 * row["start.phenol"] + 0.44 * row["start.glucose"]
        assert conserved == pytest.approx(0.768 * 100 + 0.44 * 50, rel=1e-5)
    if base == 1.2:
        backward = rows(case, {"sbr.cycle_time": base, "study.vary.sbr.cycle_time": times[::-1]})
        assert [row | {"point": 0} for row in backward[::-1]] == [row | {"point": 0} for row in found]
        assert_rows_are_lone_runs(tmp_path, BISTABLE, found, ["sbr.cycle_time"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "path, values",
    [
        ("sbr.tanks", [0, 2.5, 3, 1001]),
        ("sbr.exchange_ratio", [0, 1.2, 0.3]),
        ("sbr.carryover", [-0.1, 1.5, 0, 0.5]),
        ("sbr.phase.fill.duration", [-1, 0]),
        ("feed.temperature", [500, 25]),
        ("feed.concentration.phenol", [-5, 20]),
        ("kinetics.parameters.Y_1", [0, -1, 0.5]),
        ("sbr.phase.react.react", [False, True]),
        ("kinetics.library", ["wang-competitive", "monod"]),
    ],
)
def test_each_point_of_an_sbr_is_checked_and_solved_as_a_lone_run(tmp_path, path, values):
    found = rows(write(tmp_path, BISTABLE, f'"{path}" = {json.dumps(values)}'))
    assert [row[path] for row in found] == values
    assert_rows_are_lone_runs(tmp_path, BISTABLE, found, [path])


@pytest.mark.slow
def test_each_point_of_a_stage_is_checked_and_solved_as_a_lone_run(tmp_path):
    plant = CHEMOSTAT + "separator = { recycle_ratio = 1, carryover = 0.01 }\nsolids = 2000\n"
    vary = '"stage.a.separator.carryover" = [1, 0.2, 0.001]\n"stage.a.solids" = [-1, 1000]'
    found = rows(write(tmp_path, plant, vary))
    assert [row["status"] for row in found] == ["failed"] * 5 + ["solved"]
    assert_rows_are_lone_runs(tmp_path, plant, found, ["stage.a.separator.carryover", "stage.a.solids"])


@pytest.mark.slow
def test_asm1_draws_share_one_model_and_agree_with_a_lone_run(monkeypatch):
    monkeypatch.setattr(sweep_point, "run_tables", None)
    found = rows("asm1-sweep", {"study.samples": 2, "study.vary.sbr.srt": [6]})
    assert [row["washed_out"] for row in found] == ["", "X_BA"]
    for row in found:
        paths = ("sbr.srt", "feed.concentration.S_NH", "kinetics.parameters.mu_A")
        alone = sbr_idaes.run("asm1-sweep", {"study.type": "steady"} | {path: row[path] for path in paths})
        for j, amount in alone.to_dict()["effluent"].items():
            assert row[f"effluent.{j}"] == pytest.approx(amount, rel=2e-5)
        for name in "peak_solids", "mean_solids", "oxygen_demand", "sludge_production", "true_srt":
            assert row[f"sbr.{name}"] == pytest.approx(alone.to_dict()["sbr"][name], rel=2e-5)
        assert row["error"] < 1e-5 and row["balance_closure"] < 1e-7


@pytest.mark.slow
def test_solids_that_peak_inside_a_phase_agree_with_a_lone_run():
    """Lobo's sludge grows until its substrate is gone, and then decays. A mixed draw never thickens it."""
    mixed = {"sbr.carryover": 1, "sbr.exchange_ratio": 0.1}
    (row,) = rows("lobo", mixed | {"study": {"type": "sweep", "vary": {"kinetics.parameters.b": [0.009]}}})
    alone = sbr_idaes.run("lobo", mixed | {"kinetics.parameters.b": 0.009})
    solids = alone.frames["profile"].filter(like="X (").iloc[:, 0]
    assert solids.max() > 1.001 * solids.groupby(alone.frames["profile"]["phase"]).first().max()
    assert row["sbr.peak_solids"] == pytest.approx(solids.max(), rel=1e-4)


@pytest.mark.slow
def test_a_sweep_of_optima_follows_the_closed_form(tmp_path):
    study = '[study.optimize]\nminimize = "stage.a.volume"\nvary = { "stage.a.volume" = [1, 100] }'
    vary = '"feed.flow" = [1, 2]\n"study.optimize.subject_to" = '
    vary += '[["effluent.S <= 5"], ["effluent.S <= 2"], ["effluent.S <= 0.01"]]'
    result = sbr_idaes.run(write(tmp_path, CHEMOSTAT, vary, study))
    table = result.frames["points"]
    least = [flow * (10 + limit) / (0.5 * limit) for flow in (1, 2) for limit in (5, 2)]
    assert list(table["decisions.stage.a.volume"].dropna()) == pytest.approx(least, rel=1e-5)
    assert ["cannot be met" in reason for reason in table["reason"]] == [False, False, True] * 2
    assert result.plot().axes[0].get_ylabel() == "objective (m3)"


@pytest.mark.slow
def test_draws_are_shared_by_the_grid_and_do_not_depend_on_other_paths(tmp_path):
    feed = '"feed.concentration.S" = { distribution = "uniform", low = 100, high = "0.3 g/L" }\n'
    flow = '"feed.flow" = { distribution = "normal", mean = 1, sd = 0.1 }\n'
    result = sbr_idaes.run(write(tmp_path, CHEMOSTAT, flow + feed + "stage.a.volume = [5, 9]", "samples = 6"))
    table = result.frames["points"]
    fewer = [row["feed.concentration.S"] for row in rows(write(tmp_path, CHEMOSTAT, feed, "samples = 3"))]
    assert list(table["feed.concentration.S"][:3]) == list(table["feed.concentration.S"][6:9]) == fewer
    assert rows(tmp_path / "case.toml", {"study.seed": 1})[0]["feed.concentration.S"] not in fewer
    exact = [chemostat_substrate(9, flow) for flow in table["feed.flow"][6:]]
    summary = result.frames["statistics"].set_index(["stage.a.volume", "output"]).loc[9, "effluent.S"]
    assert list(summary[["mean", "median", "max"]]) == pytest.approx(
        [np.mean(exact), np.median(exact), max(exact)]
    )


@pytest.mark.parametrize(
    "given, law",
    [
        ({"distribution": "uniform", "low": 2, "high": 5}, stats.uniform(2, 3)),
        ({"distribution": "loguniform", "low": 2, "high": 500}, stats.loguniform(2, 500)),
        ({"distribution": "triangular", "low": 2, "mode": 3, "high": 6}, stats.triang(0.25, 2, 4)),
        ({"distribution": "normal", "mean": 1, "sd": 2, "low": 0}, stats.truncnorm(-0.5, np.inf, 1, 2)),
        ({"distribution": "normal", "mean": "59 °F", "sd": "9 °F"}, stats.norm(15, 5)),
        ({"distribution": "lognormal", "mean": 4, "sd": 3}, stats.lognorm(np.log(25 / 16) ** 0.5, scale=3.2)),
    ],
)
def test_draws_follow_scipys_distributions(given, law):
    draws = DistributionTable(**given).values(lambda amount: read_celsius(amount, ""), False, "", 20_000, "0")
    assert stats.kstest(draws, law.cdf).pvalue > 0.01


@pytest.mark.slow
def test_whole_numbers_stay_whole(tmp_path):
    draws = DistributionTable(distribution="uniform", low=1, high=3).values(float, True, "", 3000, "0")
    assert set(draws) == {1, 2, 3}
    assert stats.chisquare(np.bincount(draws)[1:]).pvalue > 0.01
    found = rows(write(tmp_path, BISTABLE, '"sbr.tanks" = { range = [1, 3] }'))
    assert json.dumps([row["sbr.tanks"] for row in found]) == "[1, 2, 3]"
    assert [row["feed.flow"] for row in found] == pytest.approx([1, 2, 3])


@pytest.mark.slow
@pytest.mark.parametrize(
    "vary, study, message",
    [
        ("sbr.volum = [1, 2]", "", "Did you mean 'volume'"),
        ("feed.concentration.fenol = [1, 2]", "", "Did you mean 'phenol'"),
        ("effluent.phenol = [1, 2]", "", "a swept path starts with"),
        ('units.time = ["h", "d"]', "", "a swept path starts with"),
        ("feed.flow = [1, 2]", "", "either this or feed.flow"),
        ('sbr.volume = [1, "2 h"]', "", "sbr.volume: '2 h' has the wrong unit"),
        ("sbr.volume = [1, nan]", "", "finite number"),
        ("sbr.volume = [1, true]", "", "should be a number"),
        ("sbr.volume = 3", "", "give a list of values"),
        ("sbr.volume = []", "", "give a list of values"),
        ("sbr.volume = { range = [1, 2] }", "", "how many points"),
        ("sbr.volume = { range = [1, 2], pionts = 3 }", "", "Did you mean 'points'"),
        ("sbr.volume = { rnage = [1, 2], points = 3 }", "", "Did you mean 'range'"),
        ("sbr.volume = { range = [2, 1], points = 3 }", "", "is empty"),
        ('sbr.volume = { range = [0, 1], points = 3, scale = "log" }', "", "starts above zero"),
        ("sbr.tanks = { range = [1, 2], points = 3 }", "", "not whole numbers"),
        ('sbr.volume = { distribution = "normal", mean = 4, sd = 1 }', "", "how many draws"),
        ('sbr.volume = { distribution = "normal", mean = 4 }', "samples = 2", "takes mean, sd"),
        ('sbr.volume = { distribution = "normal", mean = 4, sd = 0 }', "samples = 2", "sd must be above"),
        ('sbr.volume = { distribution = "gauss" }', "samples = 2", "'normal'"),
        ("sbr.volume = [1, 2]", "samples = 2", "no path has a distribution"),
        ("sbr.volume = [1, 2]", 'outputs = ["effluent.fenol"]', "Did you mean 'effluent.phenol'"),
        ("sbr.volume = [1, 2]", 'optimize = { minimise = "sbr.volume" }', "Did you mean 'minimize'"),
        (
            "sbr.volume = { range = [1, 2], points = 9000 }\nsbr.tanks = { range = [1, 1000] }",
            "",
            "1 to 50,000 points, and this one has 9,000,000",
        ),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(cli, tmp_path, vary, study, message):
    done = cli("run", write(tmp_path, BISTABLE, vary, study), "--out", "out")
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "options, message",
    [
        (["--jobs", 0], "from 1 to 256"),
        (["--jobs", 2, "--scheduler", "tcp://127.0.0.1:1"], "either this or --scheduler"),
        (["--jobs", 2], "only a sweep"),
    ],
)
def test_options_that_cannot_apply_are_refused(cli, tmp_path, options, message):
    done = cli("run", write(tmp_path, CHEMOSTAT), *options)
    assert done.exit_code == 2
    assert message in done.stderr


@pytest.mark.slow
def test_a_sweep_with_no_solved_point_is_not_a_success(cli, tmp_path):
    done = cli("run", write(tmp_path, CHEMOSTAT, "stage.a.volume = [-1, 0]"))
    assert done.exit_code == 3
    assert "stage.a.volume: it must be above zero" in done.stderr


@pytest.mark.slow
def test_the_files_hold_the_rows_that_are_printed(cli, tmp_path):
    vary = "stage.a.volume = [-1, 1, 5, 10]\nfeed.flow = [1, 2]"
    done = cli("run", write(tmp_path, CHEMOSTAT, vary), "--json", "--out", "out")
    printed, table = json.loads(done.stdout), pd.read_csv(tmp_path / "out" / "points.csv")
    assert (done.exit_code, printed["solved"], printed["failed"]) == (0, 6, 2)
    assert "2 of 8 points failed" in done.stderr
    assert list(table.columns) == list(printed["rows"][0])
    assert list(table["effluent.S"][2:]) == pytest.approx([row["effluent.S"] for row in printed["rows"][2:]])
    assert {path.name for path in (tmp_path / "out").glob("*.png")} == {"responses.png", "outcomes.png"}
