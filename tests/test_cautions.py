"""What a result must say, so that nobody is misled by it."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import sbr_idaes
from benchmarks.random_plants import random_plant
from sbr_idaes import InputError
from sbr_idaes.cases.runner import run_tables
from sbr_idaes.numerics import search

TWO_STAGES = """
kinetics = { library = "monod", parameters = { mu_m = 0.3, K_S = 50 } }
feed = { flow = 100, concentration = { S = 800 } }
stage = [{ name = "a", volume = 20 }, { name = "b", volume = 1000 }]
"""


@pytest.fixture
def two_stages(tmp_path):
    (tmp_path / "two.toml").write_text(TWO_STAGES)
    return tmp_path / "two.toml"


@pytest.mark.slow
def test_a_dead_stage_is_named(two_stages):
    assert sbr_idaes.run(two_stages).verdict.endswith("X has washed out of stage a.")
    swept = sbr_idaes.run(
        two_stages, {"study": {"type": "sweep", "vary": {"stage.a.volume": np.array([20, 900])}}}
    )
    assert "a stage loses a population in 1" in swept.verdict and "nothing washes out in 1" in swept.verdict


@pytest.mark.slow
def test_a_temperature_that_changes_nothing_warns(two_stages):
    cold = {"feed.temperature": 8}
    assert "not corrected to 8 °C" in sbr_idaes.run(two_stages, cold).warnings[0]
    assert sbr_idaes.run(two_stages, cold | {"kinetics.temperature_coefficients.mu_m": 1.02}).warnings == []
    assert sbr_idaes.run(two_stages).warnings == []


@pytest.mark.slow
def test_kinetics_without_biomass_claim_no_survival():
    result = sbr_idaes.run("template", {"kinetics.biomass": None, "kinetics.particulate": ["debris", "X"]})
    assert "washes out" not in result.verdict and "kinetics.biomass" in result.warnings[0]


def test_an_override_keeps_the_dimension_of_an_own_parameter():
    with pytest.raises(InputError, match="mu_max: '4 d' has the wrong unit"):
        sbr_idaes.run("template", {"kinetics.parameters.mu_max": "4 d"})


@pytest.mark.slow
def test_a_limit_may_carry_a_unit(two_stages):
    study = {"type": "optimize", "minimize": "stage.b.volume", "vary": {"stage.b.volume": [350, 9000]}}
    best = sbr_idaes.run(two_stages, {"study": study | {"subject_to": ["effluent.S <= 0.01 g COD/L"]}})
    assert best.to_dict()["objective"] == approx(100 * (50 + 10) / (0.3 * 10), rel=1e-5)
    with pytest.raises(InputError, match="only beside a single path"):
        sbr_idaes.run(two_stages, {"study": study | {"subject_to": ["2 * effluent.S <= 1 mg/L"]}})


@pytest.mark.slow
def test_files_of_another_run_are_named_and_kept(cli, two_stages, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "profile.csv").write_text("earlier")
    done = cli("run", str(two_stages.with_suffix("")), "--out", str(tmp_path / "out"))
    assert done.exit_code == 0 and done.stderr.endswith("are not from this run: profile.csv\n")
    assert (tmp_path / "out" / "profile.csv").read_text() == "earlier"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "out"),
    [("profile.csv", "."), ("transient.csv", "link"), ("result.json", "."), ("report.html", "link")],
)
def test_a_file_that_the_case_reads_is_never_replaced(cli, two_stages, tmp_path, name, out):
    feed = "time (h),flow (m3/h)\n0,10\n48,12\n"
    (tmp_path / name).write_text(feed)
    (tmp_path / "link").symlink_to(tmp_path)
    study = f'study={{ type = "transient", start = "steady", times = [0, 48], feed = "{name}" }}'
    done = cli("run", two_stages, "--set", study, "--out", out)
    assert done.exit_code == 0 and (tmp_path / name).read_text() == feed
    other = name.replace(".", "-result.")
    assert f"the result's is {other}" in done.stderr and (tmp_path / other).stat().st_size > len(feed)


@pytest.mark.slow
def test_a_start_up_ends_on_the_effluent_of_the_periodic_state():
    settled = sbr_idaes.run("wang-c2").to_dict()["effluent"]
    study = {"type": "transient", "start": {"biomass": 95}, "cycles": 30}
    found = sbr_idaes.run("wang-c2", {"study": study}).to_dict()
    assert len(found["cycle_end"]) == 30
    assert {j: values[-1] for j, values in found["cycle_effluent"].items()} == approx(settled, rel=2e-5)


@pytest.mark.slow
def test_a_cycle_with_more_dead_mass_than_mass_warns():
    result = run_tables(random_plant(1694)[1], Path())
    assert result.to_dict()["effluent"]["viable"] < 0
    assert result.warnings == ["The measure viable is below zero. The kinetics may not hold that far."]


@pytest.mark.slow
def test_washout_warns_if_the_search_for_a_living_state_stalled(two_stages, monkeypatch):
    flooded = {"feed.flow": 1000}
    assert sbr_idaes.run(two_stages, flooded).warnings == []
    monkeypatch.setattr(search, "_MOST_POINTS_OF_A_MAP", 2)
    monkeypatch.setattr(search, "_MOST_POINTS_OF_A_FLOW", 2)
    assert "a living one may have been missed" in sbr_idaes.run(two_stages, flooded).warnings[0]
