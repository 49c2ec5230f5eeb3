"""Times the same studies on this checkout and on the first release, each in a new process."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import click

COMMIT = "0e2a3ab"
ROOT = Path(__file__).resolve().parents[1]


class Timed(NamedTuple):
    seconds: float
    answer: str


@contextmanager
def both_versions() -> Iterator[tuple[Path, Path]]:
    """Folders that hold the first release and this checkout, each laid out as an installed package."""
    command = ["git", "-C", str(ROOT), "archive", COMMIT, "sbr_idaes", "flowsheets"]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        cause = archive.stderr.decode(errors="replace").strip()
        raise click.ClickException(f"Commit {COMMIT} is needed, so use a full clone. Git says: {cause}")
    with tempfile.TemporaryDirectory() as folder:
        old, new = Path(folder).resolve() / "old", Path(folder).resolve() / "new"
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(old, filter="data")
        (old / "flowsheets").rename(old / "sbr_idaes" / "flowsheets")
        skipped = shutil.ignore_patterns("__pycache__", "flowsheets")
        shutil.copytree(ROOT / "sbr_idaes", new / "sbr_idaes", ignore=skipped)
        shutil.copytree(ROOT / "flowsheets", new / "sbr_idaes" / "flowsheets", ignore=skipped)
        for version in old, new:
            shutil.copy(ROOT / "benchmarks" / "public_work.py", version)
            # Otherwise the first study to import a module would be charged for compiling it.
            subprocess.run([sys.executable, "-m", "compileall", "-q", str(version)], check=True)
        yield old, new


def time_study(version: Path, name: str, points: int) -> Timed:
    command = [sys.executable, "public_work.py", name, str(points)]
    environment = os.environ | {"PYTHONPATH": str(version)}
    done = subprocess.run(command, cwd=version, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise click.ClickException(f"{name} failed on the {version.name} version:\n{done.stderr[-2000:]}")
    found = json.loads(done.stdout.splitlines()[-1])
    if strays := [path for path in found["sources"] if not Path(path).is_relative_to(version)]:
        raise click.ClickException(f"{name} ran on {strays[0]}, and not on the {version.name} version.")
    return Timed(found["seconds"], found["answer"])
