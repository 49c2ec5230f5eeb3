"""Structured cells are seeded healthy, so that washout is never an artefact of the seed."""

from pathlib import Path

import pytest
from pytest import approx

from sbr_idaes.cases.runner import run_tables
from sbr_idaes.kinetics import library
from sbr_idaes.kinetics.inoculum import PLENTIFUL, SCARCE, healthy_shares

DILUTION = 0.005


def harders_substrate(mu):
    """The steady state of the three-compartment model, in closed form."""
    built = sum((0.05 + mu) * share / 0.68 for share in (0.1 + 0.4624 * mu, 0.62 - 0.298 * mu))
    return ((mu + 0.32 * built) / 1.37 / 0.308) ** (1 / 0.71)


def chemostat(feed):
    return {
        "units": {"concentration": "g/L"},
        "kinetics": {"library": "three-compartment"},
        "feed": {"flow": DILUTION, "concentration": {"S": feed}},
        "stage": [{"name": "a", "volume": 1.0}],
    }


def test_only_the_parts_that_speed_growth_are_plentiful():
    assert healthy_shares(library.load("three-compartment"), "X") == {"K": SCARCE, "G": PLENTIFUL}
    assert healthy_shares(library.load("lagged-monod"), "X") == {"E": PLENTIFUL}
    assert healthy_shares(library.load("monod"), "X") == {}


@pytest.mark.slow
@pytest.mark.parametrize("surplus", [1.02, 1.5, 3, 100])
def test_any_feed_above_the_steady_substrate_keeps_the_culture(surplus):
    level = harders_substrate(DILUTION)
    state = run_tables(chemostat(surplus * level), Path()).to_dict()
    assert state["effluent"]["S"] == approx(level, rel=1e-6)
    assert state["stable"] and not state["washed_out"] and not state["washout_stable"]


@pytest.mark.slow
def test_a_feed_below_it_washes_out():
    state = run_tables(chemostat(0.98 * harders_substrate(DILUTION)), Path()).to_dict()
    assert state["stable"] and state["washed_out"] == ["X"]
