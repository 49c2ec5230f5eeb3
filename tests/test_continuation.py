"""Continuation through case files and models built by hand."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from stability_cases import (
    FEED,
    FLOW,
    PREDATOR,
    Andrews,
    along,
    competitors,
    kinds,
    places,
    stages,
    wang_cycle,
)

import sbr_idaes
from sbr_idaes import InputError, studies
from sbr_idaes.cases import reader
from sbr_idaes.cases.builder import build

ANDREWS = Andrews()


@pytest.mark.slow
@settings(max_examples=8)
@given(st.floats(-1, 2), st.floats(0.5, 3), st.floats(0.02, 2), st.sampled_from([2, 1000]))
def test_andrews_chemostat_has_the_closed_form_fold_and_transcritical_point(log_K_S, log_K_I, excess, high):
    model = Andrews(K_S=10**log_K_S, K_I=10**log_K_I)
    feed = model.best * 10**excess
    data = stages(along(FLOW, 1e-4, high), feed=feed, kinetics=model.table).to_dict()
    assert data["complete"] and kinds(data) == ["transcritical", "fold"]
    assert places(data) == pytest.approx([model.mu(feed), model.fastest], rel=1e-6)
    living = data["branches"][0]
    substrate = np.array(living["tank"]["S"])
    assert model.mu(substrate) == pytest.approx(living["parameter"], rel=1e-5)
    assert living["stable"] == list(substrate < model.best * (1 + 1e-4))


@pytest.mark.slow
def test_narrow_bistable_window_is_not_stepped_over():
    feed = 1.015 * ANDREWS.best
    data = stages(along(FLOW, 0.01, 5), feed=feed).to_dict()
    assert ANDREWS.fastest / ANDREWS.mu(feed) - 1 < 1e-4
    assert places(data) == pytest.approx([ANDREWS.mu(feed), ANDREWS.fastest], rel=1e-7)


@pytest.mark.slow
def test_window_below_the_resolution_is_one_point_and_a_warning():
    result = stages(along(FLOW, 0.01, 1), feed=1.003 * ANDREWS.best)
    assert kinds(result.to_dict()) == ["transcritical"]
    assert ["too narrow to resolve" in warning for warning in result.warnings] == [True]


@pytest.mark.slow
def test_narrow_window_of_growth_is_not_stepped_over():
    dilution = ANDREWS.fastest * (1 - 1e-5)
    data = stages(along(FEED, 0, 1000), dilution).to_dict()
    assert places(data) == pytest.approx(ANDREWS.break_even(dilution), rel=1e-6)


@pytest.mark.slow
def test_predator_and_prey_meet_a_hopf_point():
    # The conserved mass leaves two equations, whose trace vanishes at the Hopf point.
    def trace(feed, prey=10 / 3):
        def predator(S):
            return (feed - S - 2 * prey) / 4

        S = brentq(lambda S: S / (5 + S) - 0.1 - 0.8 * predator(S) / (10 + prey), 0, feed)
        return prey * (0.8 * predator(S) / (10 + prey) ** 2 - 10 / (5 + S) ** 2)

    data = stages(along(FEED, 0.1, 200), 0.1, kinetics=PREDATOR).to_dict()
    assert kinds(data) == ["transcritical", "transcritical", "hopf"]
    assert places(data) == pytest.approx([5 / 9, 5 / 9 + 20 / 3, brentq(trace, 10, 200)], rel=1e-6)


@pytest.mark.slow
def test_competitors_exchange_stability_where_their_curves_cross():
    result = stages(along(FLOW, 0.05, 0.45), kinetics=competitors((0.5, 2), (1.0, 20)))
    data = result.to_dict()
    assert data["complete"] and kinds(data) == ["transcritical"] * 2
    assert places(data) == pytest.approx([0.5 * 16 / 18] * 2, rel=1e-6)
    (mixed,) = (branch for branch in data["branches"] if not branch["washed_out"])
    assert not any(mixed["stable"]) and "break even" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("second", [1, 2])
def test_each_stage_has_its_own_limits(second):
    data = stages(along(FLOW, 0.01, 1.2), volumes=(1, second)).to_dict()
    expected = {volume * rate for volume in (1, second) for rate in (ANDREWS.mu(300), ANDREWS.fastest)}
    assert data["complete"] and places(data) == pytest.approx(sorted(expected), rel=1e-6)


@pytest.mark.slow
def test_branch_passes_the_limit_of_a_solids_controller():
    held = {"solids": 2000, "separator": {"recycle_ratio": 1, "carryover": 0.01}}
    data = stages(along(FLOW, 0.01, 100), **held).to_dict()
    assert data["complete"] and kinds(data) == ["transcritical", "fold"]
    assert places(data)[0] == pytest.approx(ANDREWS.mu(300) / 0.01, rel=1e-5)
    # The branch turns back where wasting stops, and growth only just makes up for the carryover.
    assert places(data)[1] == pytest.approx(ANDREWS.mu(300 - 2000 * 0.01 / ANDREWS.Y) / 0.01, rel=1e-5)


@pytest.mark.slow
def test_biomass_in_the_feed_from_zero_up():
    data = stages(along("feed.concentration.X", 0, 30)).to_dict()
    S = np.linspace(ANDREWS.break_even(0.3)[1], 300, 20001)
    needed = ANDREWS.Y * (300 - S) * (0.3 / ANDREWS.mu(S) - 1)
    assert data["complete"] and len(data["branches"]) == 2
    assert (kinds(data), places(data)) == (["fold"], pytest.approx([needed.max()], rel=1e-6))


@pytest.mark.slow
def test_of_many_branches_the_stable_ones_are_followed():
    study = {"study.type": "continuation", "study.parameter": FLOW, "study.range": [0.2, 3]}
    result = sbr_idaes.run("harder-ten-species", study)
    data = result.to_dict()
    assert kinds(data) == ["transcritical"] * 10 and len(data["branches"]) == 11
    assert places(data)[::9] == pytest.approx([4 * 0.17 * 18 / 24, 4 * 0.9 * 36 / 51], rel=1e-6)
    assert not data["complete"] and "only those that meet a stable one" in result.warnings[0]


@pytest.mark.slow
def test_branch_that_runs_off_is_marked_incomplete():
    settled = {"waste_fraction": 0.1, "separator": {"recycle_ratio": 1}}
    result = stages(along("stage.s1.waste_fraction", 0, 0.5), **settled)
    living = result.to_dict()["branches"][0]
    assert not living["complete"] and not result.to_dict()["complete"]
    assert living["parameter"][-1] == pytest.approx(0.5) and "incomplete" in result.verdict
    assert "X grows without limit" in result.warnings[0]


@pytest.fixture(scope="module")
def wang():
    return sbr_idaes.run("wang-figure-7-2")


@pytest.mark.slow
def test_wang_special_points_are_those_of_an_independent_cycle_map(wang):
    data = wang.to_dict()
    fold, transcritical = data["special"]
    assert kinds(data) == ["fold", "transcritical"]
    growth = 0.897 * 100 / (112.204 + 1e4 / 203.678 + 190) + 0.84 * 50 / (79.84 + 110)
    assert transcritical["parameter"] == pytest.approx(np.log(2) / growth, rel=1e-6)
    assert [fold["axis"], transcritical["axis"]] == pytest.approx([1.934, 2.609], abs=5e-4)

    def cycle(start):
        return wang_cycle(start, (100, 50), [fold["parameter"] / 2] * 2)

    start = np.array(list(fold["start"].values()))
    jacobian = np.array([cycle(start + step) - cycle(start - step) for step in 1e-3 * np.eye(3)]) / 2e-3
    assert cycle(start) == pytest.approx(start, rel=1e-6)
    assert max(abs(np.linalg.eigvals(jacobian))) == pytest.approx(1, abs=1e-5)


def test_chart_is_solid_where_stable_and_frames_hold_the_points(wang):
    axes = wang.plot().axes[0]
    washout = [
        line for line in axes.lines if len(line.get_ydata()) > 1 and np.allclose(line.get_ydata(), 100)
    ]
    assert {line.get_linestyle(): line.get_xdata().mean() > 2.609 for line in washout} == {
        "-": False,
        "--": True,
    }
    assert {"fold", "transcritical"} <= {text.get_text() for text in axes.get_legend().get_texts()}
    assert len(wang.frames["branches"]) == sum(len(b["parameter"]) for b in wang.to_dict()["branches"])
    assert list(wang.frames["special"]["kind"]) == ["fold", "transcritical"]


@pytest.mark.slow
def test_weak_phenol_alone_has_no_bistable_region():
    data = sbr_idaes.run("wang-figure-7-3", {"feed.concentration.phenol": 50}).to_dict()
    assert kinds(data) == ["transcritical"]
    assert data["special"][0]["axis"] == pytest.approx(2.065, abs=5e-4)


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (along("feed.flwo", 0.1, 1), "study.parameter: unknown path 'feed.flwo'.*feed.flow"),
        (along(FLOW, 1, 1), "study.range.*feed.flow is empty"),
        (along(FLOW, 1, 0.1), "study.range.*feed.flow is empty"),
        (along(FEED, -5, 100), "study.range"),
        (along(FLOW, 0, 1), "study.range.*physical domain.*feed.flow"),
        (along("effluent.S", 1, 2), "effluent.S is computed"),
        (along(FLOW, 0.1, 1, axis={"label": "a", "value": "(feed.flow - 0.5)**2"}), "study.axis.value"),
        (along(FLOW, 0.1, 1, axis={"label": "a", "value": "feed.flow * effluent.S"}), "study.axis.value"),
    ],
)
def test_bad_input_is_refused_by_name(study, message):
    with pytest.raises(InputError, match=message):
        stages(study)


@pytest.mark.slow
def test_an_input_without_effect_is_named():
    assert stages(along("feed.temperature", 10, 20)).warnings == [
        "feed.temperature has no effect on the plant's states."
    ]


def test_range_that_draws_the_tank_dry_is_refused():
    with pytest.raises(InputError, match="study.range: .*physical domain.*feed.flow = 50"):
        sbr_idaes.run("wang-figure-7-2", {"study.parameter": FLOW, "study.range": [1, 50]})


@pytest.mark.slow
@pytest.mark.parametrize("study", ["states", "continuation", "diagram", "margins", "refused"])
def test_model_keeps_its_fixed_variables(study, tmp_path):
    model = build(reader.read(reader.find("harder-chemostat")), tmp_path).model
    variables = list(model.component_data_objects(pyo.Var))
    before = [(v.fixed, v.value if v.fixed else None) for v in variables]
    volume, waste = (
        next(v for v in variables if v.fixed and v.parent_component().local_name == name)
        for name in ("volume", "waste_fraction")
    )
    span = [volume.value / 4, volume.value * 2]
    if study == "refused":
        with pytest.raises(InputError, match="physical domain"):
            studies.continuation(model, waste, [0.1, 2])
    else:
        arguments = {
            "continuation": [volume, span],
            "diagram": [[volume, waste], [span, [0.1, 0.9]]],
            "margins": [[volume]],
        }
        assert getattr(studies, study)(model, *arguments.get(study, [])).study == study
    assert [(v.fixed, v.value if v.fixed else None) for v in variables] == before
