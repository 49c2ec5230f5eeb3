"""Steady states and optima of continuous stages."""

import numpy as np
import pytest
import reference
from building import solved
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import sbr_idaes

MONOD = reference.monod(K_S=60, b=0.005)
FEED = {"flow": 10, "concentration": {"S": 400}}


def percent(low, high):
    return st.integers(low, high).map(lambda k: k / 100)


STAGES = st.fixed_dictionaries(
    {
        "volume": st.integers(5, 60),
        "waste_fraction": percent(3, 40),
        "separator": st.fixed_dictionaries({"recycle_ratio": percent(20, 200), "carryover": percent(1, 20)}),
        "waste_from": st.sampled_from(["underflow", "tank"]),
        "waste_liquor": st.sampled_from(["returned", "lost"]),
    }
)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.lists(STAGES, min_size=1, max_size=3))
def test_any_stages_agree_with_the_reference(stages):
    found = solved(kinetics=MONOD.kinetics, feed=FEED, stage=stages)
    tanks, effluent, eigenvalues = reference.stage_steady_state(MONOD, FEED, stages, {"X": 2000})
    close = {"rel": 1e-6, "abs": 1e-7}
    assert [stage["tank"] for stage in found["stages"]] == [approx(MONOD.table(c), **close) for c in tanks]
    assert found["effluent"] == approx(MONOD.table(effluent), **close)
    assert found["eigenvalues"] == approx(eigenvalues, rel=1e-4)
    assert found["stable"] and found["balance_closure"] <= 1e-8


def test_harders_chemostat_follows_his_equations():
    """Eqs. 58 to 69: μ = w_D D, Pirt's law and the power law give the state in closed form."""
    (stage,) = sbr_idaes.run("harder-chemostat").to_dict()["stages"]
    holdup = 0.25 + 0.75 * 0.08
    growth = holdup * 0.271
    uptake = growth / 1.03 + 0.012
    substrate = (uptake / 0.308) ** (1 / 0.71)
    biomass = 0.271 * (0.631 - substrate) / uptake
    assert stage["tank"] == approx({"S": substrate, "X": biomass})
    assert stage["tank"] == approx({"S": 0.183, "X": 1.3}, rel=0.03)  # As he measured.
    figures = [stage[name] for name in ("holdup_factor", "sludge_age", "viability", "sludge_production")]
    assert figures == approx([holdup, 1 / growth, growth / (0.01 + growth), 4 * growth * biomass])
    assert stage["growth_rate"]["X"] == approx(growth)


@pytest.mark.slow
@pytest.mark.parametrize("waste_from", ["tank", "underflow"])
def test_held_solids_need_the_wasting_that_gives_them(waste_from):
    stage = {"volume": 30, "separator": {"recycle_ratio": 0.6, "carryover": 0.01}, "waste_from": waste_from}
    (found,) = solved(kinetics=MONOD.kinetics, feed=FEED, stage=[stage | {"solids": 2500}])["stages"]
    wasting = stage | {"waste_fraction": found["waste_fraction"]}
    (tank,), _, _ = reference.stage_steady_state(MONOD, FEED, [wasting], {"X": 2000})
    assert tank == approx([found["tank"]["S"], 2500], rel=1e-6)


def test_solids_that_cannot_be_grown_are_not_solved():
    stage = {"name": "a", "volume": 30, "separator": {"recycle_ratio": 1, "carryover": 0.1}, "solids": 9000}
    with pytest.raises(sbr_idaes.SolveError, match="stage.a.solids: 9000 g/m3 cannot be held"):
        solved(kinetics=MONOD.kinetics, feed=FEED, stage=[stage])


def test_decay_alone_can_balance_growth():
    found = solved(
        kinetics=MONOD.kinetics, feed=FEED, stage=[{"volume": 30, "separator": {"recycle_ratio": 1}}]
    )
    substrate = 60 * 0.005 / (0.304 - 0.005)
    assert found["stages"][0]["tank"] == approx({"S": substrate, "X": 0.48 * (400 - substrate) / 3 / 0.005})


@pytest.mark.slow
def test_washout_is_a_result(cli):
    done = cli("run", "harder-chemostat", "--set", "feed.flow=5")
    assert done.exit_code == 0 and "Washout: no biomass survives. Stable" in done.stdout


@pytest.mark.slow
def test_five_of_ten_species_are_left_at_a_dilution_rate_of_a_quarter():
    """From Harder's Table 3: a species stays if its Monod rate on its own feed exceeds the dilution rate."""
    found = sbr_idaes.run("harder-ten-species", {"feed.flow": 1}).to_dict()
    assert found["washed_out"] == ["X_C", "X_D", "X_F", "X_G", "X_I"]
    left = {"A": (0.9, 15), "B": (0.78, 17), "E": (0.39, 7), "H": (0.5, 3), "J": (0.63, 9)}
    unused = sum(K * 0.25 / (mu - 0.25) for mu, K in left.values()) + 18 + 39 + 18 + 5 + 6
    assert found["effluent"]["substrate"] == approx(unused)


@pytest.mark.slow
@pytest.mark.parametrize("flow", [0.26, 1.084, 2.4])
def test_three_compartments_lie_on_harders_lines(flow):
    """Table 4's straight lines in μ, and the viability of eq. 105."""
    (stage,) = sbr_idaes.run("harder-growth-curve", {"study.type": "steady", "feed.flow": flow}).data[
        "stages"
    ]
    tank, growth = stage["tank"], 0.31 * flow / 4
    shares = [tank[name] / tank["X"] for name in ("K", "G", "viable")]
    assert shares == approx([0.1 + 0.4624 * growth, 0.62 - 0.298 * growth, growth / (0.01 + growth)])
    assert (stage["viability"], stage["solids"]) == approx((shares[2], tank["X"]))


@pytest.mark.slow
def test_lagged_growth_is_monods_at_steady_state():
    found = sbr_idaes.run("storer-lag", {"study.type": "steady"}).to_dict()["effluent"]
    substrate = 205 * 0.253 / (0.46 - 0.253)
    assert (found["S"], found["X"]) == approx((substrate, 0.51 * (538 - substrate)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "given", [0.2, "4.8 1/d", "4.8/d", "4.8e+0 d**-1", "0.4 / 2", "inlet.S / 2000", "0.2 * K_S / 60"]
)
def test_stage_parameter_is_a_number_a_quantity_or_arithmetic(given):
    found = solved(kinetics=MONOD.kinetics, feed=FEED, stage=[{"volume": 100, "parameters": {"mu_m": given}}])
    assert found["effluent"]["S"] == approx(60 * 0.105 / 0.095)


def least_volume(limit=0.032, **overrides):
    return sbr_idaes.run(
        "harder-two-stage", {"study.subject_to": [f"effluent.S <= {limit}"], **overrides}
    ).data


@pytest.mark.slow
def test_shadow_price_of_a_limit():
    (limit,) = least_volume()["limits"]
    slope = (least_volume(0.0321)["objective"] - least_volume(0.0319)["objective"]) / 0.0002
    assert limit["active"] and limit["shadow_price"] == approx(slope, rel=1e-3)


@pytest.mark.slow
def test_shadow_price_of_a_range():
    def capped(volume):
        return least_volume(**{"study.vary.stage.first.volume": [0.1, volume]})

    limits = {row["limit"]: row for row in capped(2)["limits"]}
    slope = (capped(2.01)["objective"] - capped(1.99)["objective"]) / 0.02
    assert limits["stage.first.volume <= 2"]["shadow_price"] == approx(slope, rel=1e-3)


@pytest.mark.slow
def test_a_limit_with_room_has_no_price():
    found = least_volume(**{"study.subject_to": ["effluent.S <= 0.032", "stage.first.volume <= 9"]})
    assert [(row["active"], row["shadow_price"] == 0) for row in found["limits"]] == [
        (True, False),
        (False, True),
    ]


def test_most_productive_chemostat():
    """Monod's classic optimum: D = μ_m (1 − √(K / (K + S_feed)))."""
    study = {"type": "optimize", "maximize": "feed.flow * effluent.X", "vary": {"feed.flow": [1, 25]}}
    found = solved(kinetics=reference.monod(K_S=60).kinetics, feed=FEED, stage=[{"volume": 100}], study=study)
    assert found["decisions"]["feed.flow"] == approx(100 * 0.304 * (1 - np.sqrt(60 / 460)), rel=1e-5)


@pytest.mark.slow
def test_unreachable_target_exits_3_with_the_best_value(cli, tmp_path):
    ranges = [f"study.vary.stage.{name}.volume=[0.1, 1]" for name in ("first", "second")]
    done = cli("run", "harder-two-stage", "--set", ranges[0], "--set", ranges[1], "--out", "results")
    assert (done.exit_code, done.stdout) == (3, "")
    assert "'effluent.S <= 0.032' cannot be met" in done.stderr and "widen study.vary" in done.stderr
    largest = {"study.type": "steady", "stage.first.volume": 1, "stage.second.volume": 1}
    best = sbr_idaes.run("harder-two-stage", largest).data["effluent"]["S"]
    assert float(done.stderr.split("best value reached is ")[1].split(". ")[0]) == approx(best, rel=1e-4)
    assert not (tmp_path / "results").exists()
