"""Fixtures and settings that all tests share."""

import gc
import signal
import subprocess
import sys

# IDAES makes its data folders when first imported, and fails if two processes do so at once.
# Importing it here has them made before pytest starts its workers.
import idaes  # noqa: F401
import pytest
from click.testing import CliRunner
from hypothesis import settings

from sbr_idaes.cli import main

pytest.register_assert_rewrite("harness")

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")

# The files of released/ are frozen, so these cases and tests of theirs are marked from here.
SLOW_BUT_RUN_ON_LOWEST_VERSIONS = {
    "call-diagram",
    "call-steady",
    "call-sweep",
    "fitted-wang-fit-all",
    "ko-fit-growth-rates",
    "ko-fit-on-bundled-data",
    "lobo-shortcut",
    "manual-chemostat",
    "manual-sbr",
    "model-sbr",
    "municipal-first-design",
    "sbr-by-hand",
    "storer-lag",
    "template",
    "test_new_copies_each_case_and_overwrites_nothing",
    "test_out_writes_the_same_files",
    "test_validate_keeps_its_keys_and_files",
}


def pytest_configure(config):
    config.addinivalue_line("markers", "lowest: .ci/lowest runs it, though it is slow")
    # xdist's default hands tests out ahead, so one worker can be left with a queue of long ones.
    if config.getoption("dist", None) == "load":
        config.option.dist = "worksteal"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        names = set(item.name.removesuffix("]").split("["))
        if item.path.parent.name == "released" and names & SLOW_BUT_RUN_ON_LOWEST_VERSIONS:
            item.add_marker("slow")
            item.add_marker("lowest")


def pytest_collection_finish():
    """Each full collection of garbage would walk all that was imported, and building a model starts many."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True, scope="session")
def _ctrl_c_works():
    """A shell starts a background job with Ctrl-C ignored, and some tests press it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs the command line in process, in an empty folder. An uncaught exception fails the test."""
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def python(tmp_path):
    """Runs a new interpreter in an empty folder, and returns what it printed."""

    def run(*arguments):
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
