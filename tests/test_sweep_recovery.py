"""Workers, clusters, kills and journals: none of them changes a sweep's rows."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
from released.runs import STORED
from sweep_cases import BISTABLE, CHEMOSTAT, chemostat_substrate, rows, write

import sbr_idaes
from sbr_idaes.cases.sweep_point import PointSolver
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.studies.sweep import journal as sweep_journal
from sbr_idaes.studies.sweep import workers as sweep_workers
from sbr_idaes.studies.sweep.journal import Journal
from sbr_idaes.studies.sweep.study import sweep

TIMES = '"sbr.cycle_time" = { range = [1.1, 3], points = 12 }'
VOLUMES = "stage.a.volume = [3, 4, 5, 6]"


@pytest.fixture(scope="module")
def bistable(tmp_path_factory):
    """A case, and its rows from one process."""
    case = write(tmp_path_factory.mktemp("bistable"), BISTABLE, TIMES)
    return case, rows(case)


@pytest.fixture
def solved_points(monkeypatch):
    """The points that this process solves."""
    seen, solve = [], PointSolver.__call__
    monkeypatch.setattr(PointSolver, "__call__", lambda self, point: seen.append(point) or solve(self, point))
    return seen


def deadly(case):
    """Solves a chemostat, but ends its own process at a volume of 4."""

    def solve(point):
        if point["stage.a.volume"] == 4:
            os._exit(1)
        return sbr_idaes.run(case, point)

    return solve


def assert_only_the_deadly_point_is_lost(result):
    table = result.frames["points"]
    assert list(table["status"]) == ["solved", "failed", "solved", "solved"]
    assert "worker process died" in table["reason"][1]
    assert list(table["effluent.S"].dropna()) == pytest.approx(list(map(chemostat_substrate, [3, 5, 6])))


def wait_until(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("It never happened.")


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.slow
def test_a_script_with_no_main_guard_is_killed_and_resumes(bistable, tmp_path, solved_points):
    case, expected = bistable
    script = tmp_path / "script.py"
    # The same points backward, and then more than it could finish.
    times = [row["sbr.cycle_time"] for row in expected[::-1]] + list(range(4, 400))
    script.write_text(
        "import sbr_idaes\nopen('only-once', 'x').close()\n"
        f"sbr_idaes.run({str(case)!r}, {{'study.vary.sbr.cycle_time': {times}}}, jobs=2, journal='out')"
    )
    parent = psutil.Popen([sys.executable, script], cwd=tmp_path, stderr=subprocess.DEVNULL)
    try:
        wait_until(
            lambda: (
                parent.poll() is not None
                or any(path.read_bytes().count(b"\n") > 6 for path in tmp_path.glob("out/*.jsonl"))
            )
        )
        workers = [child for child in parent.children() if "LokyProcess" in " ".join(child.cmdline())]
    finally:
        parent.kill()
        parent.wait()
    assert len(workers) == 2
    wait_until(lambda: all(map(is_gone, workers)))
    result = sbr_idaes.run(case, journal=tmp_path / "out").to_dict()
    assert result["rows"] == expected
    assert result["resumed"] == 12 - len(solved_points) >= 6


@pytest.mark.slow
@pytest.mark.lowest
def test_a_worker_that_dies_costs_only_its_point(tmp_path):
    solve = deadly(write(tmp_path, CHEMOSTAT))
    assert_only_the_deadly_point_is_lost(sweep(solve, {"stage.a.volume": [3, 4, 5, 6]}, jobs=2))


@pytest.mark.slow
@pytest.mark.lowest
def test_a_dask_cluster_gives_the_same_rows_and_survives_a_death(bistable, tmp_path):
    dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
    case, expected = bistable
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0, "temporary-directory": str(tmp_path)}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
    ):
        address = cluster.scheduler_address
        assert rows(case, scheduler=address) == expected
        solve = deadly(write(tmp_path, CHEMOSTAT))
        assert_only_the_deadly_point_is_lost(
            sweep(solve, {"stage.a.volume": [3, 4, 5, 6]}, scheduler=address)
        )


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer_is_named(cli, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(sweep_workers, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        done = cli("run", write(tmp_path, CHEMOSTAT, VOLUMES), "--scheduler", address)
        assert done.exit_code == 2
        assert f"--scheduler {address}: no Dask scheduler answers" in done.stderr
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert "sbr-idaes[dask]" in cli("run", "case.toml", "--scheduler", address).stderr


@pytest.mark.slow
def test_ctrl_c_that_a_solver_swallows_still_stops_the_sweep_and_is_no_failure(cli, tmp_path, monkeypatch):
    case, solve = write(tmp_path, CHEMOSTAT, VOLUMES), PointSolver.__call__

    def interrupted(self, point):
        if point["stage.a.volume"] == 5:
            with suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            raise SolveError("IPOPT stopped.")
        return solve(self, point)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch:
        patch.setattr(PointSolver, "__call__", interrupted)
        done = cli("run", case, "--out", "out")
    signal.signal(signal.SIGINT, before)
    assert (done.exit_code, done.stdout) == (130, "")
    assert "again to resume" in done.stderr
    result = json.loads(cli("run", case, "--out", "out", "--json").stdout)
    assert (result["resumed"], result["solved"]) == (2, 4)


@pytest.mark.slow
@pytest.mark.parametrize("whole_lines, kept", [(0, 0), (1, 0), (3, 2)])
def test_a_torn_line_costs_only_its_point(tmp_path, solved_points, whole_lines, kept):
    case = write(tmp_path, CHEMOSTAT, VOLUMES)
    expected = rows(case, journal=tmp_path)
    (journal,) = tmp_path.glob("*.jsonl")
    lines = journal.read_bytes().splitlines(keepends=True)
    journal.write_bytes(b"".join(lines[:whole_lines]) + lines[whole_lines][:40])
    assert rows(case, journal=tmp_path) == rows(case, journal=tmp_path) == expected
    assert len(solved_points) == 4 + (4 - kept)


@pytest.mark.slow
def test_a_journal_serves_more_points_of_its_own_case_and_no_other(tmp_path, solved_points):
    case = write(tmp_path, CHEMOSTAT, VOLUMES)
    rows(case, journal=tmp_path)
    (own,) = tmp_path.glob("*.jsonl")
    faster = rows(case, {"feed.flow": 1.2}, journal=tmp_path)
    assert [row["effluent.S"] for row in faster] == pytest.approx(
        [chemostat_substrate(v, 1.2) for v in range(3, 7)]
    )
    solved_points.clear()
    more = rows(case, {"title": "Renamed", "study.vary.stage.a.volume": [7, 3, 7]}, journal=tmp_path)
    assert [row["effluent.S"] for row in more] == pytest.approx(list(map(chemostat_substrate, [7, 3, 7])))
    assert solved_points == [{"stage.a.volume": 7}]

    (other,) = set(tmp_path.glob("*.jsonl")) - {own}
    own.write_bytes(other.read_bytes())
    with pytest.raises(InputError, match="does not belong to this case"):
        rows(case, journal=tmp_path)
    own.write_text('{"format": 2}\n')
    with pytest.raises(InputError, match="has format 2"):
        rows(case, journal=tmp_path)


@pytest.mark.slow
def test_an_unexpected_error_costs_one_point_and_is_tried_again(tmp_path, monkeypatch):
    case, solve = write(tmp_path, CHEMOSTAT, VOLUMES), PointSolver.__call__

    def short_of_memory(self, point):
        if point["stage.a.volume"] == 4:
            raise MemoryError
        return solve(self, point)

    with monkeypatch.context() as patch:
        patch.setattr(PointSolver, "__call__", short_of_memory)
        reasons = [row["reason"] for row in rows(case, journal=tmp_path)]
    assert ["MemoryError" in reason for reason in reasons] == [False, True, False, False]
    result = sbr_idaes.run(case, journal=tmp_path).to_dict()
    assert (result["resumed"], result["solved"]) == (3, 4)


@pytest.fixture
def as_version(monkeypatch):
    return lambda number: monkeypatch.setattr(sweep_journal, "version", lambda _: number)


@pytest.mark.slow
def test_a_released_journal_resumes_under_a_later_version_and_only_for_its_case(
    tmp_path, as_version, solved_points
):
    folder = shutil.copytree(STORED / "sweep-grid", tmp_path / "sweep")
    case, out = folder / "case.toml", folder / "out"
    (journal,) = out.iterdir()
    released = journal.read_bytes()

    as_version("7.3.0")
    assert sbr_idaes.run(case, {"feed.flow": 1.2}, journal=out).to_dict()["resumed"] == 0
    assert journal.read_bytes() == released
    solved_points.clear()
    result = sbr_idaes.run(case, journal=out).to_dict()
    assert (result["resumed"], len(solved_points), result["points"]) == (5, 4, 9)
    added = journal.read_bytes().removeprefix(released).splitlines()
    assert [json.loads(line)["version"] for line in added] == ["7.3.0"] * 4

    as_version("8.0.0")
    assert rows(case, journal=out) == result["rows"] and len(solved_points) == 4


@pytest.mark.slow
def test_rows_of_an_earlier_version_are_empty_in_a_newer_column(cli, tmp_path, as_version):
    case, out = write(tmp_path, CHEMOSTAT, VOLUMES, 'outputs = ["stage.a.solids"]'), tmp_path / "out"
    as_version("1.0")
    rows(case, {"study.vary.stage.a.volume": [3, 4]}, journal=out)
    (journal,) = out.iterdir()
    journal.write_text(re.sub(r'"stage.a.solids": [^,]+, ', "", journal.read_text()))

    as_version("2.0")
    found = json.loads(cli("run", case, "--out", out, "--json").stdout)["rows"]
    assert [row["stage.a.solids"] is None for row in found] == [True, True, False, False]
    assert [row["effluent.S"] for row in found] == pytest.approx(list(map(chemostat_substrate, [3, 4, 5, 6])))


def test_a_journal_names_the_points_and_gaps_of_other_versions(tmp_path, as_version):
    as_version("1.0")
    for volume in 3, 99:
        Journal(tmp_path, "case").add({"volume": volume}, {"status": "solved", "S": 1.0})
    table = [
        {"point": 1, "volume": 3, "status": "solved", "S": 1.0, "cost": None},
        {"point": 2, "volume": 4, "status": "solved", "S": 0.5, "cost": 8.0},
    ]

    def warnings_of(case):
        journal = Journal(tmp_path, case)
        list(journal.finished())
        return journal.warnings(table, ["volume"])

    assert warnings_of("case") == []
    as_version("2.0")
    (path,) = tmp_path.iterdir()
    assert warnings_of("case") == [
        "1 of 2 points are as version 1.0 left them, and this is 2.0. Their rows have no cost. "
        f"Delete {path} to solve them again."
    ]
    assert warnings_of("edited") == [
        f"No point was resumed: the case differs from that of {path.name}, which stays in {tmp_path}."
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [lambda text: text.replace(b"\n", b"\r"), lambda _: b"My notes", lambda _: b'{"format": 2}']
)
def test_a_journal_that_cannot_be_read_is_refused_and_kept(tmp_path, change):
    case = write(tmp_path, CHEMOSTAT, VOLUMES)
    rows(case, journal=tmp_path)
    (journal,) = tmp_path.glob("*.jsonl")
    journal.write_bytes(content := change(journal.read_bytes()))
    with pytest.raises(InputError, match=f"{journal.name}: this journal"):
        rows(case, journal=tmp_path)
    assert journal.read_bytes() == content


@pytest.mark.slow
def test_a_journal_with_windows_line_ends_and_a_longer_header_resumes(tmp_path):
    case = write(tmp_path, CHEMOSTAT, VOLUMES)
    rows(case, journal=tmp_path)
    (journal,) = tmp_path.glob("*.jsonl")
    journal.write_bytes(journal.read_bytes().replace(b"}", b', "note": 1}', 1).replace(b"\n", b"\r\n"))
    assert sbr_idaes.run(case, journal=tmp_path).to_dict()["resumed"] == 4
