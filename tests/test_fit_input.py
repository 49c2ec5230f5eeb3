"""What the fit study refuses, and that the form of a file does not change a fit."""

import json

import pytest
from fit_reference import SBR, run_fit, write_case
from pytest import approx

from sbr_idaes import InputError

RUN = "time,S,X\n0,100,10\n1,91,14\n2,77,\n3,61,28\n4,39,38\n"
SAVED = (
    "Run 7\r\n\r\nClock;s (g/L);X (mg/L);pH\r\n9:00;0,1;10;7\r\n10:00;0,091;14;7\r\n11:00;0,077;n.d.;7\r\n"
    "12:00;0,061;28;7\r\n13:00;0,039;38;7\r\n14:00;<0,05;–;7\r\n"
)
CYCLING = {"feed": {"concentration": {"S": 200}}, "sbr": SBR}
CHEMOSTAT = {"feed": {"flow": 0.2, "concentration": {"S": 200}}, "stage": [{"volume": 1}]}


@pytest.mark.slow
def test_a_file_as_saved_gives_the_clean_files_fit(cli, tmp_path):
    (tmp_path / "clean.csv").write_text(RUN)
    (tmp_path / "saved.txt").write_bytes(SAVED.encode("utf-16"))
    case = write_case(tmp_path, ["clean.csv"], estimate=["mu_m", "Y"], starts=1)
    clean = json.loads(cli("run", case, "--json").stdout)
    saved = cli("run", case, "--set", "study.experiment.1.data=saved.txt", "--json", "--out", "out")
    for key in "parameters", "standard_errors", "observations":
        assert json.loads(saved.stdout)[key] == approx(clean[key], rel=1e-6)
    assert "'<0,05' in row 9" in saved.stderr
    assert "'pH' is not used" in saved.stderr
    assert cli("run", "out/fitted.toml").exit_code == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "experiment", "study", "message"),
    [
        (RUN, {}, {"estimate": {"mu": [0, 1]}}, "unknown parameter 'mu'. Did you mean 'mu_m'"),
        (RUN, {}, {"estimate": {"Y": [1, 1]}}, "study.estimate.Y: the range .* is empty"),
        (RUN, {}, {"estimate": {"Y": [-1, 1]}}, "study.estimate.Y.*cannot go below 0"),
        (RUN, {}, {"estimate": {"Y": 0.5}}, "study.estimate.Y: should be a valid list"),
        (RUN, {}, {"estimate": {}}, "study.estimate: name 1 to"),
        (RUN, {}, {"weights": {"Z": 1.0}}, "study.weights: unknown measured quantity 'Z'"),
        (RUN, {}, {"weights": {"S": -1.0}}, "study.weights.S: a weight must be zero or more"),
        (RUN, {}, {"measured": {"total": "S + Z"}}, "study.measured.total: unknown name 'Z'"),
        (RUN, {"set": {"kinetics.parameters.Y": 1}}, {}, "run.set: Y is estimated"),
        (RUN, {"set": {"batch.volum": 1}}, {}, "run.set: .*Did you mean 'volume'"),
        (RUN, {"start": "steady"}, {}, "a batch has no steady state"),
        (RUN, {"step": [{"time": 1, "flow": 1}]}, {}, "a batch takes no feed"),
        (RUN, {"data": "absent.csv"}, {}, "absent.csv: cannot be read"),
        (RUN.replace("time", "when"), {}, {}, "run.csv, row 1: no heading .* names the time"),
        (RUN.replace("0,100,10", "0,100,"), {}, {}, "starts from row 2, which gives no X"),
        ("time,S\n0,9\n1,8\n2,6\n3,3\n4,1\n", {}, {}, "starts with no X, so nothing grows"),
        ("time,S,X\n0,100,10\n1,91,14\n", {}, {}, "3 estimates need more observations than the 2"),
        ("time,S,X\n-1,100,10\n1,91,14\n", {"start": {"X": 1}}, {}, "row 2 lies before the start"),
        ("S,mu\n1,0.1\n,0.2\n", {}, {}, "row 3 gives no S"),
        (RUN, {}, {"plant": CYCLING, "estimate": {"sbr.phase.fill.duration": [0, 2]}}, "cannot be estimated"),
        ("time,effluent.S\n0,1\n", {"start": {"X": 1}}, {"plant": CYCLING}, "has no value at a time"),
        ("time,S,X\n0,1,1\n1e6,1,1\n", {}, {"plant": CYCLING}, "the limit of 5000"),
        ("flow,S\n0.1,5\n0,9\n", {}, {"plant": CHEMOSTAT}, "row 3: 0 is outside the physical domain"),
        (RUN, {}, {"starts": 1, "rival": [{"name": "r", "estimate": ["Y", "start.X"]}]}, "same observations"),
    ],
)
def test_bad_input(tmp_path, data, experiment, study, message):
    (tmp_path / "run.csv").write_text(data)
    with pytest.raises(InputError, match=message):
        run_fit(tmp_path, [{"data": "run.csv"} | experiment], **study)
