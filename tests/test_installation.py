"""The package as a user gets it: installed outside the clone, and run from its example."""

import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import reference
from pytest import approx

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check", "--quiet"]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def phenol_of_c2():
    """The effluent of Wang's experiment C-2, by the independent integrator."""
    model, feed = reference.wang(), {"concentration": {"phenol": 102.3, "glucose": 50}}
    schedule = [{"duration": 0.613, "fill": 1}, {"duration": 0.446}, {"duration": 0.167, "draw": 1}]
    sbr, start = {"volume": 4, "exchange_ratio": 0.5, "carryover": 1, "phase": schedule}, [0, 0, 100]
    for _ in range(40):
        start, totals = reference.cycle(model, feed, sbr, start)
    return totals["effluent"][0]


@pytest.fixture
def source(tmp_path):
    """A copy to build from, since building leaves files behind."""
    copy = tmp_path / "source"
    for name in "sbr_idaes", "flowsheets":
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", "LICENSE", ".gitignore":
        shutil.copy(ROOT / name, copy)
    return copy


def git_url(source):
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for step in ["init"], ["add", "."], ["commit", "--no-verify", "--no-gpg-sign", "-m", "Copy"]:
        run(*git, *step)
    return f"git+{source.as_uri()}"


def package_files(package, flowsheets):
    return {
        (name, path.relative_to(folder))
        for name, folder in (("package", package), ("flowsheets", flowsheets))
        for path in folder.rglob("*")
        if path.is_file() and not {"__pycache__", "flowsheets"} & set(path.relative_to(folder).parts)
    }


@pytest.mark.slow
def test_installed_command_solves_wangs_c2(source, tmp_path, phenol_of_c2):
    """From a Git URL, of which pip builds the wheel."""
    site = tmp_path / "site"
    run(*PIP, "install", "--no-deps", "--no-compile", "--target", site, git_url(source))
    # A development install would supply any file that the wheel lacks, so compare them.
    installed = package_files(site / "sbr_idaes", site / "sbr_idaes/flowsheets")
    assert installed == package_files(source / "sbr_idaes", source / "flowsheets")
    assert not (site / "flowsheets").exists()

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = run(sys.executable, "-c", "import sbr_idaes.flowsheets as f; print(f.__file__)", **outside)
    assert Path(where.strip()).is_relative_to(site)
    found = json.loads(
        run(shutil.which("sbr-idaes", path=site / "bin"), "run", "wang-c2", "--json", **outside)
    )
    assert found["stable"] and found["effluent"]["phenol"] == approx(phenol_of_c2, rel=2e-5)


@pytest.mark.slow
def test_example_builds_the_same_cycle_by_hand(capsys, phenol_of_c2):
    runpy.run_path(str(ROOT / "examples/sbr_by_hand.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "Stream Table" in printed and "Stable cycle" in printed
    assert float(printed.split("Effluent phenol:")[1].split()[0]) == approx(phenol_of_c2, abs=1e-3)
