"""A transient's feed from a file, against the closed form for a tank with no sludge."""

import math

import pytest
from pytest import approx

import sbr_idaes

CASE = """
kinetics = { library = "monod" }
feed = { flow = 0.5 }
stage = [{ volume = 1 }]
study = { type = "transient", start = {}, times = [2, 4], feed = "feed.csv" }
"""
RAMP_AT_2 = 100 * math.exp(-1)  # S = 50 (t − 2 + 2 exp(−t / 2)) under a feed of 50 t.


def run(folder, content, feed="feed.csv"):
    (folder / "feed.csv").write_text(content, "utf-8")
    (folder / "case.toml").write_text(CASE)
    return sbr_idaes.run(folder / "case.toml", {"study.feed": feed})


@pytest.mark.slow
def test_a_ramp_with_a_gap_and_other_units(tmp_path):
    result = run(tmp_path, "Time;S (g/L);Flow (L/h);pH\n8:00;0;500;7\n9:00;-;500;7\n10:00;0,1;;7\n")
    assert result.data["concentration"]["S"] == approx(
        [RAMP_AT_2, 100 + (RAMP_AT_2 - 100) / math.e], rel=1e-6
    )
    assert any("'pH' is not used" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "feed"),
    [
        ("time,S\n0,0\n2,100\n", {"file": "feed.csv", "hold": True}),
        ("time,S\n0,0\n2,0\n2,100\n", "feed.csv"),
        ("time,S\n7:00,0\n10:00,100\n", {"file": "feed.csv", "hold": True, "time_zero": "8:00"}),
    ],
)
def test_a_step(tmp_path, content, feed):
    assert run(tmp_path, content, feed).data["concentration"]["S"] == approx(
        [0, 100 - 100 / math.e], abs=1e-5
    )


def test_a_negative_feed_is_refused_by_row(tmp_path):
    with pytest.raises(sbr_idaes.InputError, match="feed.csv, row 3: a feed's S cannot be negative"):
        run(tmp_path, "time,S\n0,100\n1,-1\n")
