"""Sewage SBRs from starts that users give, judged by long integration outside the package."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from benchmarks.judge import settle
from sbr_idaes.cases.overrides import with_overrides
from sbr_idaes.cases.runner import run_tables
from sbr_idaes.errors import SolveError
from sbr_idaes.studies.optimize.local_model import LocalModel

SEWAGE = {"S_I": 30, "S_S": 69.5, "X_I": 51.2, "X_S": 202.32, "X_BH": 28.17, "S_NH": 31.56, "S_ND": 6.95}
PLANT = {
    "kinetics": {"library": "asm1"},
    "feed": {"flow": 720, "concentration": SEWAGE | {"X_ND": 10.59, "S_ALK": 7}},
    "sbr": {
        "volume": 3000,
        "tanks": 4,
        "srt": 360,
        "carryover": 0.002,
        "phase": [
            {"name": "fill", "duration": 1.5, "fill": 1},
            {"name": "aerate", "duration": 3, "kla": 14},
            {"name": "waste", "duration": 0, "waste": 1},
            {"name": "settle", "duration": 1, "react": False},
            {"name": "draw", "duration": 0.5, "draw": 1, "react": False},
        ],
    },
}


def least_volume(start, largest=9000):
    study = {
        "type": "optimize",
        "minimize": "sbr.volume",
        "subject_to": ["effluent.S_NH <= 1", "sbr.peak_solids <= 3750"],
        "vary": {"sbr.volume": [1000, largest], "sbr.srt": [48, 960]},
    }
    return run_tables(with_overrides(PLANT, start) | {"study": study}, Path()).to_dict()


@pytest.mark.slow
@pytest.mark.parametrize(
    "start", [{}, {"sbr.srt": 48}, {"sbr.volume": 1000}], ids=["too thick", "washed out", "drawn dry"]
)
def test_the_least_volume_just_meets_both_limits(start):
    judged = settle(with_overrides(PLANT, least_volume(start)["decisions"]))
    assert judged.effluent["S_NH"] == approx(1, rel=1e-3)
    assert judged.peak_solids == approx(3750, rel=1e-4)


@pytest.mark.slow
def test_limits_that_conflict_are_refused():
    with pytest.raises(SolveError, match=r"cannot be met.* sbr.volume = 2000,"):
        least_volume({"sbr.volume": 2000}, largest=2000)


@pytest.mark.parametrize(("reach", "best"), [(3.0, [-1, -1]), (0.5, [-0.5, -0.5])])
def test_the_best_move_follows_a_curved_limit_within_its_box(reach, best):
    """The least x + y inside the circle x² + y² = 2."""
    circle = LocalModel(
        np.array([0.0, -2.0]), np.array([[1.0, 1.0], [0.0, 0.0]]), np.array([np.zeros((2, 2)), 2 * np.eye(2)])
    )
    assert circle.best_move(np.full(2, -reach), np.full(2, reach)) == approx(best, abs=1e-4)
