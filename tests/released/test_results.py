"""Released cases and programs give the released keys, figures, frames and files."""

import pytest

from . import RELEASE
from .runs import LONG, PROGRAMS, RUNS, breaks_of

SLOW = [
    "asm1",
    "asm1-design-first-design",
    "asm1-sweep-two-draws",
    "coexistence",
    "harder-staging-fewer-tables",
    "industrial",
    "ko-fit",
    "manual-plant-wide",
    "municipal-first-design",
    "phosphorus",
    "wang-c2-margins",
    "wang-figure-7-2",
    "wang-figure-7-3",
    "wang-figure-7-4",
    "wang-fit",
    "wang-fit-glucose",
]


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in RUNS if name not in LONG],
)
def test_a_run_gives_what_it_gave(name):
    assert breaks_of(name) == []


def test_each_snapshot_has_its_run():
    names = {path.name.removesuffix(".json.gz") for path in RELEASE.glob("snapshots/*")}
    assert {name for name in names if not name.startswith(("saved-", "sweep-"))} == set(RUNS)


@pytest.mark.slow
def test_a_copied_flowsheet_runs_as_a_script(python, tmp_path):
    (tmp_path / "copy_of_bsm1.py").write_bytes((PROGRAMS / "bsm1.py").read_bytes())
    assert "stable" in python("copy_of_bsm1.py").casefold()
