"""Margins against closed forms, and least inocula against start-ups in SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from stability_cases import FEED, FLOW, PREDATOR, Andrews, competitors, stages, wang_cycle

import sbr_idaes
from sbr_idaes import InputError

ANDREWS = Andrews()


def margins(*parameters, **keys):
    return {"type": "margins", "parameters": list(parameters), **keys}


@pytest.mark.slow
def test_andrews_chemostat_is_lost_at_its_fold_and_at_its_break_even_feed():
    result = stages(margins(FLOW, FEED))
    flow, feed = result.to_dict()["margins"].values()
    assert (flow["up"]["kind"], flow["up"]["lost"]) == ("fold", ["X"])
    assert flow["up"]["limit"] == pytest.approx(ANDREWS.fastest, rel=1e-6)
    assert flow["up"]["change"] == pytest.approx(ANDREWS.fastest / 0.3 - 1, rel=1e-5)
    assert flow["down"]["limit"] is None and flow["down"]["searched_to"] == pytest.approx(0.03)
    assert feed["down"]["limit"] is None and len(result.frames["margins"]) == 4
    assert result.plot().axes[0].get_xscale() == "log"

    weak = stages(margins(FEED, ranges={FEED: [0, 400]})).to_dict()["margins"][FEED]["down"]
    assert (weak["kind"], weak["limit"]) == (
        "transcritical",
        pytest.approx(ANDREWS.break_even(0.3)[0], rel=1e-6),
    )


@pytest.mark.slow
def test_a_newcomer_that_joins_is_no_edge_but_its_oscillation_is():
    edge = stages(margins(FEED, ranges={FEED: [1, 100]}), 0.1, 5, PREDATOR).to_dict()["margins"][FEED]["up"]
    assert (edge["kind"], edge["lost"]) == ("hopf", [])


@pytest.mark.slow
def test_a_newcomer_that_takes_over_is_an_edge():
    edge = stages(margins(FLOW), kinetics=competitors((0.5, 2), (1.0, 20))).to_dict()["margins"][FLOW]["up"]
    assert (edge["lost"], edge["limit"]) == (["X0"], pytest.approx(0.5 * 16 / 18, rel=1e-6))


@pytest.mark.slow
def test_loss_from_one_stage_names_the_tank():
    edge = stages(margins(FLOW), volumes=(1, 2)).to_dict()["margins"][FLOW]["up"]
    assert (edge["lost"], edge["limit"]) == (["X in tank 1"], pytest.approx(ANDREWS.fastest, rel=1e-6))


@pytest.mark.slow
def test_nitrifiers_are_lost_where_the_steady_study_loses_them():
    feed = {"S_S": 69.5, "X_S": 202.32, "X_BH": 28.17, "S_NH": 31.56, "S_ND": 6.95, "X_ND": 10.59, "S_ALK": 7}

    def plant(study, waste):
        tank = {"kla": 10, "waste_fraction": waste, "separator": {"recycle_ratio": 1}}
        return stages(study, 0.1, feed, {"library": "asm1"}, **tank).to_dict()

    edge = plant(margins("stage.s1.waste_fraction"), 0.03)["margins"]["stage.s1.waste_fraction"]["up"]
    assert edge["lost"] == ["X_BA"]
    assert [plant("steady", factor * edge["limit"])["washed_out"] for factor in (0.999, 1.001)] == [
        [],
        ["X_BA"],
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("keys", "substrate"), [({}, 300), ({"start": {"S": 0}}, 0)])
def test_least_inoculum_of_a_chemostat_parts_life_from_washout(keys, substrate):
    least = stages(margins(**keys)).to_dict()["least_inoculum"]["X"]

    def slope(_, c):
        growth = ANDREWS.mu(c[0]) * c[1]
        return [0.3 * (300 - c[0]) - growth / ANDREWS.Y, growth - 0.3 * c[1]]

    ends = [solve_ivp(slope, (0, 600), [substrate, f * least], rtol=1e-9).y[1, -1] for f in (0.9999, 1.0001)]
    assert ends == pytest.approx([0, ANDREWS.Y * (300 - ANDREWS.break_even(0.3)[0])], abs=1e-3)


@pytest.mark.slow
def test_least_inoculum_of_wangs_reactor_parts_life_from_washout():
    result = sbr_idaes.run("wang-c2", {"study.type": "margins", "study.parameters": ["sbr.cycle_time"]})
    data, ends = result.to_dict(), []
    for factor in 0.999, 1.001:
        content = np.array([102.3, 50, factor * data["least_inoculum"]["biomass"]])
        for _ in range(150):
            content = wang_cycle(content, (102.3, 50), (0.613, 0.613))
        ends.append(content[2])
    assert ends == pytest.approx([0, data["start"]["biomass"]], abs=0.1)
    assert data["margins"]["sbr.cycle_time"]["down"]["kind"] == "fold"
    assert list(result.frames["startup"]["population"]) == ["biomass"]


@pytest.mark.slow
@pytest.mark.parametrize(("flow", "bistable"), [(0.1, False), (0.3, True)])
def test_steady_says_when_washout_is_stable_too(flow, bistable):
    result = stages("steady", flow)
    assert result.to_dict()["washout_stable"] == ("Washout is stable too" in result.verdict) == bistable
    assert bool(stages(margins(), flow).to_dict()["least_inoculum"]) == bistable


@pytest.mark.slow
def test_a_washed_out_plant_has_no_margin():
    result = stages(margins(FLOW), 0.6)
    assert result.to_dict()["margins"] == {} and "no margin" in result.verdict


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (margins("feed.flw"), "study.parameters: unknown path"),
        (margins(FLOW, ranges={FEED: [1, 2]}), "study.ranges: unknown entry"),
        (margins(FLOW, ranges={FLOW: [1, 2]}), "study.ranges.*must hold its value"),
        (margins(FLOW, ranges={FLOW: [0.3, 0.3]}), "study.ranges.*is empty"),
        (margins("kinetics.parameters.b"), "kinetics.parameters.b is not above zero"),
        (margins(start={"Z": 1}), "study.start"),
    ],
)
def test_bad_input_is_refused_by_name(study, message):
    with pytest.raises(InputError, match=message):
        stages(study, 0.1)
