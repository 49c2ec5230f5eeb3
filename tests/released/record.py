"""Writes the fixtures that are missing, from an unpacked release. README.md has the command.

It never replaces a fixture. It runs on the release alone, so it may use that release's internals.
"""

import ast
import gzip
import inspect
import json
import re
import shutil
import sys
import tempfile
import time
from contextlib import chdir, redirect_stdout
from importlib import import_module, reload
from importlib.metadata import version
from pathlib import Path
from unittest.mock import patch

from click.testing import CliRunner
from idaes.core.util import StoreSpec, to_json

import sbr_idaes
from sbr_idaes import library, studies
from sbr_idaes.cli import main as command

from . import RELEASE, interface, models, runs, snapshots

MANUAL = [
    "units/sbr",
    "units/chemostat",
    "units/recycle-chemostat",
    "units/sludge-separator",
    "units/staged-activated-sludge",
    "plant-wide",
    "kinetics",
]
SWEEPS = {"draws": 4, "grid": 5, "optima": 2}
"""The points that each stored sweep finished before it was interrupted."""
GRID_ROWS = 50


def write(path, content):
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        content = content.encode() if isinstance(content, str) else content
        path.write_bytes(gzip.compress(content, mtime=0) if path.suffix == ".gz" else content)


def write_snapshot(name, snapshot):
    for key in snapshots.GRID_FRAMES:
        if frame := snapshot.get("frames", {}).get(key):
            frame["data"] = frame["data"][:: len(frame["data"]) // GRID_ROWS + 1]
    write(snapshots.path_of(name), json.dumps(snapshot, separators=(",", ":")))


def freeze_sources(source):
    for path in [*source.glob("flowsheets/*.toml"), *source.glob("flowsheets/data/*")]:
        write(runs.CASES / path.relative_to(source / "flowsheets"), path.read_bytes())
    for path in [*source.glob("flowsheets/[!_]*.py"), *source.glob("examples/*.py")]:
        write(runs.PROGRAMS / path.name, path.read_bytes())
    for page in MANUAL:
        blocks = re.findall(
            r"^```python\n(.*?)^```", (source / f"docs/{page}.md").read_text("utf-8"), re.M | re.S
        )
        write(runs.PROGRAMS / "manual" / f"{Path(page).name}.py", "\n".join(blocks))


def imported_by_programs():
    for path in runs.PROGRAMS.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("sbr_idaes."):
                yield from (f"{node.module}:{alias.name}" for alias in node.names)


def record_interface():
    exported = {
        m: list(import_module(m).__all__) for m in ("sbr_idaes", "sbr_idaes.studies", "sbr_idaes.validation")
    }
    names = [f"{module}:{name}" for module, listed in exported.items() for name in listed]
    names += [*(f"sbr_idaes:library.{name}" for name in library.__all__), *imported_by_programs()]
    signatures, configs = {}, {}
    for name in sorted(set(names)):
        item = interface.find(name)
        signatures[name] = None
        if hasattr(item, "_ComponentDataClass"):
            configs[name] = interface.config_of(item)
        elif inspect.isfunction(item) or (
            inspect.isclass(item) and not issubclass(item, Exception) and not hasattr(item, "model_fields")
        ):
            signatures[name] = interface.parameters_of(item)
    members = {
        label: {
            name: interface.parameters_of(member) if inspect.ismethod(member := getattr(item, name)) else None
            for name in dir(item)
            if not name.startswith("_")
        }
        for label, item in interface.instances().items()
    }
    flowsheets = ("bsm1", "harder_staging", "industrial", "municipal")
    described = {
        "exported": exported,
        "signatures": signatures,
        "configs": configs,
        "members": members,
        "kinetics": {name: interface.kinetics_of(library.load(name)) for name in library.names()},
        "settings": {name: runs.program(name)["Settings"]().model_dump() for name in flowsheets},
    }
    write(RELEASE / "interface.json", json.dumps(described, indent=1) + "\n")


def record_outputs():
    """What `--out` left for one steady case and for each fit."""
    for name in "asm1", *(path.stem for path in runs.CASES.glob("*fit*.toml")):
        if not (runs.STORED / name).exists():
            assert CliRunner().invoke(command, ["run", name, "--out", name]).exit_code == 0
            kept = ["result.json"] if name == "asm1" else ["fitted.toml"]
            for file in kept:
                write(runs.STORED / name / file, Path(name, file).read_bytes())


def record_models():
    for name, (_, build) in models.SAVED.items():
        if not snapshots.path_of(f"saved-{name}").exists():
            studies.steady(model := build())
            for suffix, what in ("", None), ("-values", StoreSpec.value()):
                write(
                    runs.STORED / f"{name}{suffix}.json.gz", to_json(model, wts=what, return_json_string=True)
                )
            frames = {"profile": snapshots.profiles(model.fs.sbr)} if name == "sbr" else {}
            write_snapshot(f"saved-{name}", snapshots.of_model(model) | {"frames": frames})


def record_sweep(name, finished):
    from sbr_idaes.cases.sweep_point import PointSolver

    folder, solve, seen = runs.STORED / f"sweep-{name}", PointSolver.__call__, []

    def interrupted(self, point):
        if len(seen) == finished:
            raise KeyboardInterrupt
        seen.append(point)
        return solve(self, point)

    if not (folder / "out").exists():
        with patch.object(PointSolver, "__call__", interrupted):
            assert (
                CliRunner().invoke(command, ["run", str(folder / "case.toml"), "--out", name]).exit_code
                == 130
            )
        shutil.copytree(name, folder / "out")
        write_snapshot(
            f"sweep-{name}", snapshots.of_result(sbr_idaes.run(folder / "case.toml", journal=name))
        )


def record(source):
    for module in "sbr_idaes", "sbr_idaes.flowsheets":
        if not Path(import_module(module).__file__).resolve().is_relative_to(source):
            raise SystemExit(f"{module} is not imported from {source}. Put that folder on PYTHONPATH.")
    freeze_sources(source)
    record_interface()
    write(RELEASE / "watertap-version.txt", version("watertap") + "\n")
    record_models()
    for name, finished in SWEEPS.items():
        record_sweep(name, finished)
    record_outputs()
    for name, run in sorted(reload(runs).RUNS.items(), key=lambda item: item[0] in runs.LONG):
        if not snapshots.path_of(name).exists():
            began = time.process_time()
            with redirect_stdout(sys.stderr):
                write_snapshot(name, run())
            print(f"{name}: {time.process_time() - began:.1f} s", flush=True)


if __name__ == "__main__":
    unpacked = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        record(unpacked)
