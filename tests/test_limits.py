"""What the manual allows does work, and what would run on for ever is stopped."""

import itertools
import logging
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from building import solved
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import sbr_idaes
from sbr_idaes import InputError, SolveError, deadline
from sbr_idaes.cases.overrides import read_setting, with_overrides
from sbr_idaes.muting import muted_logs, muted_output

MONOD = {"library": "monod", "parameters": {"mu_m": 0.4, "K_S": 30, "Y": 0.5}}
FEED = {"flow": 10, "concentration": {"S": 500}}


@pytest.mark.slow
def test_fifty_stages():
    """The first is a chemostat. Mass is conserved along the rest, and each flushes at the dilution rate."""
    found = solved(kinetics=MONOD, feed=FEED, stage=[{"volume": 100}] * 50)
    assert found["stages"][0]["tank"]["S"] == approx(30 * 0.1 / (0.4 - 0.1))
    assert found["effluent"]["X"] == approx(250)
    assert found["eigenvalues"][0] == approx(-0.1, rel=1e-6)


@pytest.mark.slow
def test_biomass_does_not_arise_from_rounding_noise():
    study = {"type": "transient", "start": {"S": 1}, "times": [2000]}
    found = solved(kinetics=MONOD, feed=FEED, stage=[{"volume": 100}] * 3, study=study)
    assert found["concentration"] == {"S": [approx(500)], "X": [0]}


@pytest.mark.slow
def test_biomass_still_reaches_a_tank_that_starts_without():
    study = {"type": "transient", "start": [{"X": 1}, {}, {}], "times": [2000]}
    found = solved(kinetics=MONOD, feed=FEED, stage=[{"volume": 100}] * 3, study=study)
    assert found["concentration"]["X"] == [approx(250, rel=1e-3)]


@pytest.mark.slow
def test_the_tightest_tolerance():
    tight, usual = (sbr_idaes.run("asm1", changes).data for changes in ({"study.tolerance": 1e-8}, {}))
    assert tight["error"] <= 1e-8 and tight["effluent"] == approx(usual["effluent"], rel=1e-4, abs=1e-5)


@pytest.fixture
def ticking(monkeypatch):
    """A clock on which each look takes a second, so that no test depends on the machine's speed."""
    monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=itertools.count().__next__))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "changes", "seconds", "how_far"),
    [
        ("asm1", {}, 10, "It was following the plant from a seed"),
        (
            "wang-c2",
            {"study": {"type": "transient", "start": {"biomass": 90}, "cycles": 500}},
            100,
            r"Cycles: \d+ of 500",
        ),
        ("wang-c2", {"study": {"type": "states"}}, 10, "Searching"),
        ("wang-c2", {"study": {"type": "margins"}}, 10, "It was"),
        ("wang-figure-7-2", {}, 10, "Branches"),
        ("wang-figure-7-4", {}, 10, "Curves"),
        ("asm1-design", {}, 200, r"The search had come to sbr\.\S+ = \d"),
        ("wang-fit", {}, 30, "Searching"),
        ("lobo-shortcut", {}, 10, "It was"),
        ("storer-infer", {}, 3, "It was"),
        ("bsm1", {}, 10, "It was"),
    ],
)
def test_every_study_stops_at_its_time_limit(ticking, case, changes, seconds, how_far):
    with pytest.raises(SolveError, match=f"time limit of {seconds} s. {how_far}.* raise study.time_limit"):
        sbr_idaes.run(case, changes | {"study.time_limit": seconds})


@pytest.mark.slow
def test_there_is_a_limit_by_default_and_it_can_be_raised(ticking):
    study = {"type": "transient", "start": {"biomass": 90}, "cycles": 650}
    with pytest.raises(SolveError, match="time limit of 600 s"):
        sbr_idaes.run("wang-c2", {"study": study})
    assert len(sbr_idaes.run("wang-c2", {"study": study | {"time_limit": "2 h"}}).data["cycle_end"]) == 650


@pytest.mark.parametrize("limit", [0, -5, "3 m3", "soon", True])
def test_a_time_limit_is_a_time(limit):
    with pytest.raises(InputError, match="study.time_limit"):
        sbr_idaes.run("harder-chemostat", {"study.time_limit": limit})


@pytest.mark.slow
def test_a_sweep_keeps_what_it_finished_in_time_and_goes_on_from_there(tmp_path):
    study = {"type": "sweep", "vary": {"sbr.cycle_time": [1.3, 1.4, 1.5]}}
    cut_short = sbr_idaes.run("wang-c2", {"study": study | {"time_limit": 1e-9}}, journal=tmp_path)
    assert [row["status"] for row in cut_short.data["rows"]] == ["solved", "failed", "failed"]
    assert "after 1 of 3 points" in cut_short.data["rows"][2]["reason"] and cut_short.warnings
    slow = sbr_idaes.run("wang-c2", {"study": study | {"point_time_limit": 1e-9}}, journal=tmp_path).data
    assert slow["solved"] == 1 and "raise study.point_time_limit" in slow["rows"][1]["reason"]
    whole = sbr_idaes.run("wang-c2", {"study": study}, journal=tmp_path).data
    assert (whole["solved"], whole["resumed"]) == (3, 1)


@pytest.mark.slow
def test_runs_in_threads_are_right_and_leave_the_process_as_it_was():
    def effluent(volume):
        return solved(kinetics=MONOD, feed=FEED, stage=[{"volume": volume}])["effluent"]["S"]

    def process():
        return (
            sys.stdout,
            sys.stderr,
            logging.root.manager.disable,
            logging.getLogger("pyomo").handlers[0].filters[:],
        )

    volumes, before = range(50, 130, 10), process()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(effluent, volumes)) == approx([30 * 10 / (0.4 * v - 10) for v in volumes])
    assert process() == before


def test_only_the_muted_thread_is_silent(capsys, caplog):
    def speak(words):
        print(words)
        logging.getLogger("elsewhere").error(words)

    with muted_output(), muted_logs():
        speak("muted")
        (other := threading.Thread(target=speak, args=["heard"])).start()
        other.join()
    assert capsys.readouterr().out == "heard\n" and caplog.messages == ["heard"]


@given(
    st.lists(st.text("ab1. =", min_size=1, max_size=5), min_size=1, max_size=4, unique=True), st.booleans()
)
def test_a_path_reaches_each_phase_whatever_its_name(names, quoted):
    table = {"sbr": {"phase": [{"name": name, "duration": 0} for name in names]}}
    for k, name in enumerate(names):
        path = f'sbr.phase."{name}".duration' if quoted or "=" in name else f"sbr.phase.{name}.duration"
        changed = with_overrides(table, dict([read_setting(f"{path}=7")]))
        assert [phase["duration"] for phase in changed["sbr"]["phase"]] == [
            7 * (n == k) for n in range(len(names))
        ]


@pytest.mark.slow
def test_names_with_dots_in_a_run(cli):
    renamed = {"sbr.phase.fill.name": "fill.1", "sbr.phase.fill.1.duration": 0.7}
    found, plain = (
        sbr_idaes.run("wang-c2", given).data for given in (renamed, {"sbr.phase.fill.duration": 0.7})
    )
    assert found["effluent"] == approx(plain["effluent"])
    assert found["sbr"]["phase"]["fill.1"] == approx(plain["sbr"]["phase"]["fill"])
    indexed = with_overrides(
        {"kinetics": {"library": "watertap:asm3"}}, {"kinetics.parameters.mu_H.ref_temp_1": 2}
    )
    assert indexed["kinetics"]["parameters"] == {"mu_H.ref_temp_1": 2}
    ranges = with_overrides({"study": {"ranges": {"feed.flow": [1, 2]}}}, {"study.ranges.feed.flow": [3, 4]})
    assert ranges["study"]["ranges"] == {"feed.flow": [3, 4]}
