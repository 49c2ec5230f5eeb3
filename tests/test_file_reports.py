"""Each study says how it read its files, and a fit does not depend on the order of replicates."""

import json
from pathlib import Path

import pytest
from fit_reference import run_fit, write_case
from pytest import approx

import sbr_idaes

LATER = "1,91,14\n2,77,20\n3,61,28\n4,39,38\n"
FEED = """
kinetics = { library = "monod" }
feed = { flow = 0.5 }
stage = [{ volume = 1 }]
study = { type = "transient", start = {}, times = [2], feed = { file = "feed.csv" } }
"""


@pytest.mark.slow
def test_the_terminal_the_page_and_the_json_tell_how_a_file_was_read(cli, tmp_path):
    rows = "Run 7\nClock;S (g/L);<b>MLSS;pH\n9:00;0,1;10;7\n10:00;0,091;14;7\n11:00;0,077;20;7\nMean;1;1\n"
    (tmp_path / "run.csv").write_bytes(rows.encode("utf-16"))
    experiment = {"data": "run.csv", "columns": {"<b>MLSS": "X"}}
    done = cli("run", write_case(tmp_path, [experiment], estimate=["mu_m"], starts=1), "--out", "out")
    (file,) = json.loads(Path("out/result.json").read_text("utf-8"))["files"]
    assert [list(column.values()) for column in file.pop("columns")] == [
        [1, "Clock", "time", "hh:mm", "cells", None],
        [2, "S (g/L)", "S", "g/L", "heading", approx(1000)],
        [3, "<b>MLSS", "X", "g/m3", "assumed", 1],
        [4, "pH", "", "", "", None],
    ]
    assert file == {
        "file": "run.csv",
        "sheet": None,
        "encoding": "utf-16",
        "separator": ";",
        "decimal": ",",
        "heading_row": 2,
        "rows_used": 3,
        "first_row": 3,
        "last_row": 5,
        "time_zero": "9:00",
        "rows_skipped": 2,
        "skipped": [{"row": 1, "reason": "title"}, {"row": 6, "reason": "summary"}],
    }
    page = Path("out/report.html").read_text("utf-8")
    for text in "utf-16, semicolon, decimal comma", "1 (title), 6 (summary)", "g/L (× 1000)":
        assert text in done.stdout and text in page
    assert "&lt;b&gt;MLSS" in page and "<b>" not in page
    assert "assumed for column '<b>MLSS' (g/m3)" in done.stderr


@pytest.mark.slow
def test_an_experiment_adds_to_the_studys_units(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text("time,S,X\n0,100,10\n" + LATER)
    experiments = [{"data": "a.csv", "column_units": {"X": "mg/L"}}, {"data": "b.csv"}]
    result = run_fit(
        tmp_path, experiments, estimate=["mu_m"], starts=1, column_units={"time": "h", "S": "ppm"}
    )
    (warning,) = (text for text in result.warnings if "assumed" in text)
    assert warning.startswith("b.csv: no unit is stated, so the case's is assumed for column 'X' (g/m3).")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("time,flow (m3/h)\n0,1\n", "assumed for column 'time' (h)"),
        ("time (h),flow (ml/d)\n0,24\n", "highest feed.flow is 1e-06 m3/h, against 0.5 in [feed]"),
        ("time (d),flow (m3/h)\n45352,1\n", "so the file has no effect"),
    ],
)
def test_a_feed_file_is_reported(tmp_path, content, warning):
    (tmp_path / "feed.csv").write_text(content)
    (tmp_path / "case.toml").write_text(FEED)
    result = sbr_idaes.run(tmp_path / "case.toml")
    assert any(warning in text for text in result.warnings)
    assert result.to_dict()["files"][0]["file"] == "feed.csv"


@pytest.mark.slow
def test_infer_reports_its_file(tmp_path):
    (path := tmp_path / "run.csv").write_text("0,0.147,90\n2,0.155,300\n4,0.183,450\n")
    keys = {"data": str(path), "columns": {"1": "time", "2": "X", "3": "S"}, "column_units": {"X": "g/L"}}
    result = sbr_idaes.run("storer-infer", {f"study.{key}": value for key, value in keys.items()})
    assert result.tables["Columns read"]["unit from"].tolist() == ["assumed", "column_units", "assumed"]


@pytest.mark.slow
def test_bundled_files_state_their_units():
    result = sbr_idaes.run("wang-fit-growth-rates")
    assert [column["unit_from"] for column in result.data["files"][0]["columns"]] == ["heading"] * 2
    assert not any("assumed" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"start": {"X": 10}}, {"estimate_start": True}])
def test_replicates_at_the_start_count_alike(tmp_path, keys):
    def fitted(*first):
        (tmp_path / "run.csv").write_text("\n".join(["time,S,X", *first, LATER]))
        return run_fit(tmp_path, [{"data": "run.csv"} | keys], estimate=["mu_m", "Y"], starts=1).data

    one, other = fitted("0,106,", "0,100,12", "0,94,8"), fitted("0,94,8", "0,106,", "0,100,12")
    for key in "parameters", "standard_errors", "observations":
        assert one[key] == other[key]
    if not keys:
        assert one["parameters"] == approx(fitted("0,100,10")["parameters"], rel=1e-6)
        assert one["observations"] == 8
