"""The released commands, flags, exit statuses and files of `sbr-idaes`."""

import json
import re
import signal
import subprocess
import sys
import time
from importlib.metadata import entry_points
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

from .compare import breaks
from .runs import CASES, STORED
from .snapshots import load
from .test_interface import OLD

FLAGS = {
    "run": ["--set", "--json", "--out", "--jobs", "--scheduler"],
    "validate": ["--json", "--out"],
    "new": ["--from"],
    "list": [],
}
BUNDLED = {path.stem: ".toml" for path in CASES.glob("*.toml")} | {
    name.replace("_", "-"): ".py" for name in OLD["settings"]
}


def test_the_command_is_installed_and_has_a_version(cli):
    assert entry_points(group="console_scripts", name="sbr-idaes")
    done = cli("--version")
    assert done.exit_code == 0 and re.search(r"\d+\.\d+", done.stdout)


@pytest.mark.parametrize("asking", ["-h", "--help"])
@pytest.mark.parametrize("command", FLAGS)
def test_each_command_keeps_its_flags(cli, command, asking):
    done = cli(command, asking)
    assert done.exit_code == 0
    assert set(FLAGS[command]) <= set(re.findall(r"--[\w-]+", done.stdout))


def test_list_names_each_case_and_model(cli):
    done = cli("list")
    assert done.exit_code == 0
    watertap = ["watertap:asm1", "watertap:asm2d", "watertap:asm3"]
    assert {*BUNDLED, *OLD["kinetics"], *watertap} <= set(done.stdout.split())


def test_new_copies_each_case_and_overwrites_nothing(cli):
    for name, suffix in BUNDLED.items():
        assert cli("new", f"my-{name}", "--from", name).exit_code == 0
        assert Path(f"my-{name}{suffix}").is_file()
    assert cli("new", "plant").exit_code == 0
    assert cli("run", "plant.toml").exit_code == 0
    assert cli("new", "plant").exit_code == 2


def test_set_takes_numbers_quantities_and_none_and_json_is_all_that_is_printed(cli):
    settings = ["sbr.volume=5", "sbr.cycle_time=90 min", "sbr.exchange_ratio=none", 'feed.flow="2 L/h"']
    done = cli("run", "wang-c2", "--json", "--jobs", 1, *(word for s in settings for word in ("--set", s)))
    assert done.exit_code == 0
    found = json.loads(done.stdout)["sbr"]
    assert [found[key] for key in ("volume", "cycle_time", "exchange_ratio")] == approx([5, 1.5, 0.6])


@pytest.mark.parametrize("name", ["wang-c2", "storer-1", "harder-two-stage", "wang-fit-growth-rates"])
def test_out_writes_the_same_files(cli, name):
    assert cli("run", name, "--out", "out").exit_code == 0
    old, out = load(name), Path("out")
    frames = {
        path.stem: pd.read_csv(path).to_json(orient="split", index=False, double_precision=15)
        for path in out.glob("*.csv")
    }
    new = {
        "result": json.loads((out / "result.json").read_bytes()),
        "frames": {stem: json.loads(frame) for stem, frame in frames.items()},
        "files": [path.name for path in out.iterdir() if path.stat().st_size],
    }
    for frame in (*old["frames"].values(), *new["frames"].values()):  # CSV has one kind of empty cell.
        frame["data"] = [["" if cell is None else cell for cell in row] for row in frame["data"]]
    assert breaks(old | {"files": [*old["files"], "report.html"]}, new) == []


def test_validate_keeps_its_keys_and_files(cli):
    done = cli("validate", "bsm1", "--json", "--out", "out")
    found = json.loads(done.stdout)
    assert (done.exit_code, found["passed"], found["study"]) == (0, True, "validate")
    keys = {
        "work",
        "source",
        "quantity",
        "published",
        "predicted",
        "difference",
        "allowed",
        "status",
        "cause",
    }
    assert found["comparisons"] and all(keys <= set(row) for row in found["comparisons"])
    assert keys <= set(pd.read_csv("out/comparisons.csv"))
    assert {"result.json", "report.html"} <= {path.name for path in Path("out").iterdir()}


@pytest.mark.parametrize(
    "status, arguments",
    [
        (0, ["run", CASES / "wang-c2.toml", "--set", "sbr.cycle_time=0.5"]),  # Washout is a result.
        (2, ["run", CASES / "wang-c2.toml", "--set", "sbr.volume=-1"]),
        (2, ["run", "no-such-case"]),
        (2, ["validate", "no-such-work"]),
        (3, ["run", CASES / "harder-two-stage.toml", "--set", 'study.subject_to=["effluent.S >= 5"]']),
    ],
)
def test_exit_statuses(cli, status, arguments):
    assert cli(*arguments).exit_code == status


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send Ctrl-C to one process.")
def test_an_interrupt_gives_status_130():
    endless = "study.vary.stage.tank.volume={ range = [3, 30], points = 10000 }"
    arguments = ["run", STORED / "sweep-grid/case.toml", "--set", endless, "--out", "out"]
    with subprocess.Popen(
        [sys.executable, "-m", "sbr_idaes", *arguments],
        # A shell starts a background job with Ctrl-C ignored, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while process.poll() is None and not any(Path().glob("out/*.jsonl")):
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            assert process.wait(600) == 130
        finally:
            process.kill()
