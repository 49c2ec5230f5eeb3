"""`validate`, its data files, and its docs page. Run this file as a script to rewrite that page's tables."""

import re
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from sbr_idaes import SolveError
from sbr_idaes.validation import bsm1, validate
from sbr_idaes.validation.comparison import number, series, statement, worst

ROOT = Path(__file__).parents[1]
PAGE, DATA = ROOT / "docs" / "validation.md", ROOT / "flowsheets" / "data"
RESULTS = re.compile(r"(?<=\n## Results\n\n).*", re.DOTALL)


@cache
def everything():
    with patch.object(bsm1, "CHECKS", (bsm1.effluent,)):
        return validate()


@pytest.fixture(autouse=True)
def without_dry_weather(monkeypatch):
    """It needs another package, and test_indices.py runs it once."""
    monkeypatch.setattr(bsm1, "CHECKS", (bsm1.effluent,))


def results_as_markdown(result):
    parts = [result.verdict]
    for heading, table in result.tables.items():
        rows = [table.columns, ["---"] * len(table.columns), *table.to_numpy()]
        parts += [f"### {heading}", "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)]
    return "\n\n".join(parts) + "\n"


def row(source, quantity):
    rows = everything().data["comparisons"]
    (found,) = (r for r in rows if source in r["source"] and r["quantity"].startswith(quantity))
    return found


@pytest.mark.slow
def test_nothing_disagrees_unexpectedly():
    found = everything().to_dict()
    assert found["warnings"] == [] and found["passed"]
    assert {r["work"] for r in found["comparisons"]} == {
        "ko",
        "wang",
        "lobo",
        "storer",
        "harder",
        "wade",
        "bsm1",
        "asm2d",
    }
    assert all(r["cause"] for r in found["comparisons"] if r["status"] == "known disagreement")
    assert len({chart.name for chart in everything().charts}) == len(everything().charts)


def test_the_docs_hold_the_present_results():
    """Each figure may differ by one in its last digit, or by a solver's tolerance."""
    figure = re.compile(r"-?\d+(?:\.\d+)?")
    written = RESULTS.search(PAGE.read_text("utf-8"))[0].splitlines()
    for old, new in zip(written, results_as_markdown(everything()).splitlines(), strict=True):
        assert figure.sub("#", old) == figure.sub("#", new)
        for a, b in zip(figure.findall(old), figure.findall(new), strict=True):
            decimals = max(len(text.partition(".")[2]) for text in (a, b))
            assert float(a) == pytest.approx(float(b), rel=2e-4, abs=1.1 * 10**-decimals * (decimals > 0)), (
                new
            )


def test_kos_disagreement_is_the_models_and_not_the_solvers():
    def fill(t, c):
        growth = 0.493 * c[0] / (29.128 + c[0] + c[0] ** 2 / 35.605) * c[1]
        return [(100 - c[0]) / (1 + t) - growth / 0.26, growth - c[1] / (1 + t)]

    found = row("SBR1", "phenol after the first fill")
    assert found["predicted"] == pytest.approx(solve_ivp(fill, (0, 1), [0, 15.7], rtol=1e-10).y[0, -1])
    assert (found["published"], found["status"]) == (34.78, "known disagreement")


def test_wangs_largest_disagreement_is_the_models_and_not_the_solvers():
    def batch(_, c):
        phenol, glucose, biomass = c
        first = 0.897 * phenol / (12.204 + phenol + phenol**2 / 203.678 + 0.038 * phenol * glucose) * biomass
        second = 0.84 * glucose / (29.84 + glucose + 0.022 * phenol * glucose) * biomass
        return [-first / 0.768, -second / 0.44, first + second]

    time, *measured = pd.read_csv(DATA / "wang-pg9.csv").dropna().to_numpy().T
    phenol = solve_ivp(batch, (0, time[-1]), [m[0] for m in measured], t_eval=time, rtol=1e-10).y[0]
    expected = np.sqrt(np.mean((phenol - measured[0])[1:] ** 2)) / measured[0][1:].max()
    assert row("PG-9", "phenol")["difference"] == pytest.approx(expected)


def off_balance(name, weights, feed, fill_time, cycle_time):
    """How far each sample's weighted sum is from that of the first sample mixed with feed.

    Reaction conserves the sum, and each fill doubles the volume.
    """
    table = pd.read_csv(DATA / f"{name}.csv").dropna()
    time, total = table.iloc[:, 0].to_numpy(), table.iloc[:, 1:].to_numpy() @ weights
    assert time[0] == 0 and np.all(np.diff(time) > 0)
    done, since = np.divmod(time, cycle_time)
    return total / (feed + (total[0] - feed) / 2**done / (1 + np.minimum(since / fill_time, 1))) - 1


@pytest.mark.parametrize(
    ("run", "phenol", "glucose", "cycle_time"),
    [
        (1, 98.3, 47, 1.449),
        (2, 102.3, 50, 1.226),
        (3, 100.2, 54, 1.226),
        (4, 50.2, 48, 2),
        (5, 51.7, 97, 1.449),
    ],
)
def test_wangs_cycle_data_close_their_balance(run, phenol, glucose, cycle_time):
    feed = 0.768 * phenol + 0.44 * glucose
    assert (
        np.abs(off_balance(f"wang-c{run}", [0.768, 0.44, 1], feed, cycle_time / 2, cycle_time)).max() < 0.06
    )


@pytest.mark.parametrize(
    ("run", "low", "high"), [(1, -0.29, -0.01), (2, -0.07, 0), (3, -0.01, 0.06), (4, -0.11, 0.06)]
)
def test_kos_cycle_data_close_their_balance_as_the_sources_page_says(run, low, high):
    off = off_balance(f"ko-sbr{run}", [1 / 0.286, 1 / 0.26, 1][run < 3 :], 100, 1, 5)[1:]
    assert (off.min(), off.max()) == pytest.approx((low, high), abs=0.005)


def test_only_a_difference_of_the_recorded_size_is_excused():
    assert number("", "", 100, 109).status == "agrees"
    assert number("", "", 100, 130).known(0.3, "why").status == "known disagreement"
    for predicted in 70, 120, 140, np.nan:
        assert number("", "", 100, predicted).known(0.3, "why").status == "UNEXPECTED"
    assert number("", "", 100, 130).known(None, "why").status == "UNEXPECTED"
    assert statement("", "", "II", "III").status == "UNEXPECTED"
    assert worst([number("", "", 1, 1.05), number("", "", 1, 1.02, 0.01)]).status == "UNEXPECTED"
    assert worst([number("", "", 1, 1.05), number("", "", 1, np.nan)]).status == "UNEXPECTED"


def test_a_known_disagreement_hides_no_smaller_one():
    excused = number("", "", 100, 130).known(0.3, "why")
    assert worst([excused, number("", "", 100, 111)]).status == "UNEXPECTED"


def test_what_was_fitted_to_the_answer_is_not_counted():
    rows = everything().data["comparisons"]
    uncounted = [row for row in rows if not row["counted"]]
    assert {row["work"] for row in uncounted} == {"storer", "lobo"}
    assert all(
        row["counted"] == ("Y = 0.4644" not in row["quantity"]) for row in rows if row["work"] == "storer"
    )
    assert f" of {len(rows) - len(uncounted)} comparisons agree" in everything().verdict


@pytest.mark.slow
def test_the_command_fails_when_a_check_does(cli, monkeypatch, tmp_path):
    monkeypatch.setitem(bsm1.STEADY_EFFLUENT, "X_I", 5.0)
    done = cli("validate", "bsm1", "--out", "out")
    assert done.exit_code == 1 and "VALIDATION FAILED" in done.stdout
    assert (tmp_path / "out" / "report.html").exists()


def test_errors_in_a_series_do_not_cancel():
    assert series("", "", np.array([10, np.nan, 10]), [12, 0, 8]).difference == pytest.approx(0.2)


@pytest.mark.slow
def test_an_unexpected_disagreement_leads_the_verdict(monkeypatch):
    monkeypatch.setitem(bsm1.STEADY_EFFLUENT, "S_NH", 1.8)
    result = validate(["BSM1", "bsm1"])
    assert result.verdict.startswith("VALIDATION FAILED. Unexpected disagreements: 1 (bsm1")
    assert not result.data["passed"] and "published 1.8, but predicted 1.7333" in result.warnings[0]


@pytest.mark.slow
def test_a_run_that_fails_is_a_disagreement_and_the_rest_go_on(monkeypatch):
    def unsolvable(evidence):
        raise SolveError("No steady state.")

    monkeypatch.setattr(bsm1, "CHECKS", (unsolvable, *bsm1.CHECKS))
    found = validate(["bsm1"]).data
    assert (
        not found["passed"]
        and [r["status"] for r in found["comparisons"]] == ["UNEXPECTED"] + ["agrees"] * 13
    )


@pytest.mark.slow
def test_the_command_prints_and_plots(cli, tmp_path):
    done = cli("validate", "bsm1", "--out", "out")
    assert done.exit_code == 0 and "Nothing disagrees unexpectedly" in done.stdout
    assert {"bsm1.png", "comparisons.csv", "report.html"} <= {p.name for p in (tmp_path / "out").iterdir()}
    done = cli("validate", "bsm1", "wong")
    assert done.exit_code == 2 and "Did you mean 'wang'" in done.stderr and not done.stdout


if __name__ == "__main__":
    PAGE.write_text(
        RESULTS.sub(lambda _: results_as_markdown(everything()), PAGE.read_text("utf-8")), "utf-8"
    )
