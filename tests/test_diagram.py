"""Operating diagrams, against closed forms and Wang's experiments."""

import numpy as np
import pytest
from scipy.integrate import quad
from stability_cases import FEED, FLOW, PREDATOR, Andrews, stages

import sbr_idaes
from sbr_idaes import InputError

ANDREWS = Andrews()


def plane(flows=(0.01, 0.6), feeds=(0, 600), **keys):
    return {"type": "diagram", "parameters": [FLOW, FEED], "ranges": [list(flows), list(feeds)], **keys}


def stable_states(data):
    return {region["name"]: region["stable_states"] for region in data["regions"]}


@pytest.mark.slow
def test_andrews_chemostat_has_the_closed_form_curves_and_areas():
    data = stages(plane()).to_dict()
    assert data["complete"]
    assert stable_states(data) == {"I": ["washout"], "II": ["X", "washout"], "III": ["X"]}
    fold, transcritical = sorted(data["boundaries"], key=lambda curve: curve["kind"])
    assert np.array(fold["x"]) == pytest.approx(ANDREWS.fastest, rel=1e-5)
    assert [min(fold["y"]), max(fold["y"])] == pytest.approx([ANDREWS.best, 600], rel=0.03)
    assert transcritical["x"] == pytest.approx(ANDREWS.mu(np.array(transcritical["y"])), rel=1e-5)
    bistable = quad(lambda S: ANDREWS.fastest - ANDREWS.mu(S), ANDREWS.best, 600)[0] / (0.59 * 600)
    assert data["regions"][1]["share"] == pytest.approx(bistable, abs=5e-3)


@pytest.mark.slow
def test_region_thinner_than_a_cell_is_still_listed():
    data = stages(plane(feeds=(1, 1.03 * ANDREWS.best))).to_dict()
    thin = data["regions"][1]
    assert thin["stable_states"] == ["X", "washout"]
    assert ANDREWS.mu(thin["y"]) < thin["x"] < ANDREWS.fastest


@pytest.mark.slow
def test_safe_region_is_III_even_without_a_bistable_one():
    assert stable_states(stages(plane(feeds=(1, 30))).to_dict()) == {"I": ["washout"], "III": ["X"]}


@pytest.mark.slow
def test_plane_without_curves_is_one_region():
    result = stages(plane((0.01, 0.02), (50, 100)))
    assert stable_states(result.to_dict()) == {"III": ["X"]} and result.frames["boundaries"].empty
    assert result.plot().axes


@pytest.mark.slow
def test_hopf_curve_bounds_a_region_with_nothing_stable():
    data = stages(plane((0.02, 1), (1, 200)), kinetics=PREDATOR).to_dict()
    assert data["complete"] and "hopf" in {curve["kind"] for curve in data["boundaries"]}
    assert list(stable_states(data).values()) == [["washout"], ["prey"], ["prey and predator"], []]


@pytest.mark.slow
def test_wang_experiments_lie_in_their_published_regions():
    result = sbr_idaes.run("wang-figure-7-4")
    data = result.to_dict()
    assert data["complete"]
    assert stable_states(data) == {"I": ["washout"], "II": ["biomass", "washout"], "III": ["biomass"]}
    assert list(result.frames["marks"]["region"]) == ["III", "II", "II", "III", "III"]
    # Table D-1 gives both groups for each experiment.
    assert [m["x_axis"] for m in data["marks"]] == pytest.approx([8.055, 8.382, 8.21, 4.13, 4.236], rel=5e-3)
    assert [m["y_axis"] for m in data["marks"]] == pytest.approx([2.6, 2.2, 2.2, 3.588, 2.6], rel=1e-3)
    fold, transcritical = sorted(data["boundaries"], key=lambda curve: curve["kind"])
    S = np.array(transcritical["x"])
    growth = 0.897 * S / (12.204 + S + S**2 / 203.678 + 1.9 * S) + 42 / (79.84 + 1.1 * S)
    assert transcritical["y"] == pytest.approx(np.log(2) / growth, rel=1e-5)
    order = np.argsort(fold["x"])
    beta = np.interp(100, np.array(fold["x"])[order], np.array(fold["y_axis"])[order])
    assert beta == pytest.approx(1.934, abs=1e-3)
    assert (result.plot().axes[0].get_xlabel(), result.plot().axes[0].get_ylabel()) == ("u_f", "β")


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (plane(feeds=(5, 5)), "study.ranges.*feed.concentration.S is empty"),
        (plane() | {"parameters": [FLOW, FLOW]}, "feed.flow is named twice"),
        (plane() | {"parameters": [FLOW, "feed.concentration.Z"]}, "study.parameters: unknown path"),
        (plane(mark=[{"name": "A", "at": {FLOW: 0}}]), "study.mark.A.*physical domain"),
        (plane(x_axis={"label": "load", "value": f"{FLOW} * {FEED}"}), "study.x_axis.value.*other parameter"),
    ],
)
def test_bad_input_is_refused_by_name(study, message):
    with pytest.raises(InputError, match=message):
        stages(study)
