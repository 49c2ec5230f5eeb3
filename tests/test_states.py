"""The search for all states, against closed forms and an independent cycle map."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from stability_cases import PREDATOR, Andrews, competitors, stages, wang_cycle

import sbr_idaes
from sbr_idaes import InputError


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


@pytest.mark.slow
@settings(max_examples=15)
@given(decades(-1, 2), decades(0.5, 3), decades(0.5, 2), st.floats(0.05, 0.999))
def test_andrews_chemostat_has_the_closed_form_states(K_S, K_I, strength, share):
    model = Andrews(K_S=K_S, K_I=K_I)
    dilution, feed = share * model.fastest, strength * model.best
    found = stages("states", dilution, feed, model.table).to_dict()["states"]
    living = [S for S in model.break_even(dilution) if feed > S]
    assert [s["effluent"]["S"] for s in found] == pytest.approx([*living, feed], rel=1e-6)
    assert [s["effluent"]["X"] for s in found] == pytest.approx(
        [model.Y * (feed - S) for S in (*living, feed)]
    )
    assert [s["stable"] for s in found] == [True, *[False] * (len(living) - 1), len(living) == 2]


@pytest.mark.slow
def test_two_states_a_hair_from_their_fold_are_told_apart():
    model = Andrews()
    dilution = model.fastest * (1 - 1e-6)
    found = stages("states", dilution).to_dict()["states"]
    assert [s["effluent"]["S"] for s in found] == pytest.approx([*model.break_even(dilution), 300], rel=1e-5)


@pytest.fixture(scope="module")
def bistable():
    return sbr_idaes.run("wang-c2", {"study.type": "states"})


@pytest.mark.slow
def test_cycles_repeat_and_multipliers_agree_with_finite_differences(bistable):
    found = bistable.to_dict()["states"]
    assert [state["stable"] for state in found] == [True, False, True]

    def cycle(start):
        return wang_cycle(start, (102.3, 50), (0.613, 0.446, 0.167))

    for state in found:
        start = np.array([state["start"][name] for name in ("phenol", "glucose", "biomass")])
        assert cycle(start) == pytest.approx(start, rel=3e-5, abs=1e-6)
        jacobian = np.array([cycle(start + step) - cycle(start - step) for step in 1e-3 * np.eye(3)]) / 2e-3
        assert state["multipliers"] == pytest.approx(sorted(abs(np.linalg.eigvals(jacobian)))[::-1], rel=1e-4)


@pytest.mark.slow
def test_multipliers_do_not_depend_on_the_mesh(bistable):
    coarse = sbr_idaes.run("wang-c2", {"study.type": "states", "study.tolerance": 1e-2}).to_dict()["states"]
    fine = bistable.to_dict()["states"]
    assert coarse[0]["error"] > 10 * fine[0]["error"]
    for rough, exact in zip(coarse, fine, strict=True):
        assert rough["multipliers"] == pytest.approx(exact["multipliers"], rel=1e-7)


def test_frame_and_chart_show_every_state(bistable):
    frame = bistable.frames["states"]
    assert list(frame["survivors"]) == ["biomass", "biomass", "washout"]
    assert frame["total biomass (g/m3)"].is_monotonic_decreasing
    assert {"-", "--"} <= {line.get_linestyle() for line in bistable.plot().axes[0].lines}


@pytest.mark.slow
def test_bundled_competitors_coexist_as_plain_cycling_shows():
    found = sbr_idaes.run("coexistence").to_dict()["states"]
    (stable,) = (state for state in found if state["stable"])
    assert len(found) == 4 and stable["washed_out"] == []

    def slope(t, c, filling):
        growth = np.array([1.4, 0.5]) * c[0] / (np.array([40, 2]) + c[0] + c[0] ** 2 / 400) * c[1:]
        return filling * (np.array([100, 0, 0]) - c) / (0.1 + t) + [-growth @ [1 / 0.4, 1 / 0.3], *growth]

    c = np.array([0.0, 15.0, 15.0])
    for filling, span in [(1, 0.1), (0, 3.9)] * 200:
        c = solve_ivp(slope, (0, span), c, "LSODA", args=(filling,), rtol=1e-8, atol=1e-8).y[:, -1]
    assert [stable["start"]["sprinter"], stable["start"]["scavenger"]] == pytest.approx(c[1:], rel=2e-3)


@pytest.mark.slow
def test_a_municipal_sbr_has_an_unstable_cycle_without_nitrifiers():
    living, without = sbr_idaes.run("asm1", {"study.type": "states"}).to_dict()["states"]
    assert (living["stable"], living["washed_out"]) == (True, [])
    assert (without["stable"], without["washed_out"]) == (False, ["X_BA"])
    assert without["effluent"]["S_NO"] == 0 and without["effluent"]["S_NH"] > 30


@pytest.mark.slow
def test_of_ten_competitors_the_thriftiest_wins():
    constants = list(zip(np.linspace(0.5, 1.4, 10), np.geomspace(2, 40, 10), strict=True))
    found = stages("states", 0.45, kinetics=competitors(*constants)).to_dict()["states"]
    break_even = np.array([K * 0.45 / (mu - 0.45) for mu, K in constants])
    assert [s["effluent"]["S"] for s in found] == pytest.approx([*sorted(break_even), 300])
    assert [s["survivors"] for s in found if s["stable"]] == [f"X{break_even.argmin()}"]


@pytest.mark.slow
def test_ten_independent_species_have_every_subset():
    found = sbr_idaes.run("harder-ten-species", {"study.type": "states"}).to_dict()["states"]
    assert len({tuple(state["washed_out"]) for state in found}) == len(found) == 2**10
    assert [state["washed_out"] for state in found if state["stable"]] == [[]]


@pytest.mark.slow
def test_second_stage_can_live_alone():
    model = Andrews()
    found = stages("states", 0.42, volumes=(1, 2)).to_dict()["states"]
    first = [state["stages"][0]["tank"]["S"] for state in found]
    assert first == pytest.approx([*model.break_even(0.42), 300, 300, 300])
    assert [s["effluent"]["S"] for s in found[2:]] == pytest.approx([*model.break_even(0.21), 300])


@pytest.mark.slow
def test_a_faint_supply_of_biomass_keeps_the_washout_like_state():
    found = stages("states", feed={"S": 300, "X": 1e-7}).to_dict()["states"]
    assert [state["stable"] for state in found] == [True, False, True]
    assert found[2]["effluent"]["X"] == pytest.approx(1e-7 * 0.3 / (0.3 - Andrews().mu(300)), rel=1e-4)


@pytest.mark.slow
def test_partners_that_cannot_live_alone_are_found_with_their_threshold():
    processes = {
        own: {"rate": f"S / (5 + S) * {other} / (10 + {other}) * {own}", "stoichiometry": {own: 1, "S": -2}}
        for own, other in ("AB", "BA")
    }
    found = stages("states", kinetics={"soluble": ["S"], "biomass": ["A", "B"], "processes": processes})
    # With A = B and S = 300 - 4 A, growth at 0.3 is a quadratic in A.
    roots = np.roots(np.polysub([-4, 300, 0], 0.3 * np.polymul([-4, 305], [1, 10])))
    assert [s["effluent"]["A"] for s in found.to_dict()["states"]] == pytest.approx([*sorted(roots)[::-1], 0])


@pytest.mark.slow
def test_an_oscillating_plant_has_no_stable_state():
    result = stages("states", 0.1, kinetics=PREDATOR)
    assert "None is stable" in result.verdict and len(result.frames["states"]) == 3


@pytest.mark.slow
def test_twins_are_reported_as_a_line_of_states():
    result = stages("states", kinetics=competitors((1, 5), (1, 5)))
    assert not result.to_dict()["complete"] and "line of neutral" in result.warnings[0]
    assert len(result.frames["states"]) == 3


@pytest.mark.slow
def test_too_many_populations_are_refused():
    with pytest.raises(InputError, match="up to 12 populations.*has 14"):
        stages("states", kinetics=competitors(*[(1, K) for K in range(1, 8)]), volumes=(1, 1))


def test_a_nutrient_driven_below_zero_is_named():
    kinetics = competitors((1, 5)) | {"soluble": ["S", "N"]}
    kinetics["processes"]["growth_0"]["stoichiometry"]["N"] = -0.1
    with pytest.raises(InputError, match="feed.concentration.N"):
        stages("states", kinetics=kinetics)
