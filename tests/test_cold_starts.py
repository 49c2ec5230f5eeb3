"""A quick sample of the cold-start trials, and proof that their judge can tell wrong from right."""

import math
import tomllib
from pathlib import Path

import pytest
from sweep_cases import BISTABLE, CHEMOSTAT

from benchmarks import cold_starts
from benchmarks.cold_starts import as_toml, trials, verdict
from benchmarks.judge import settle
from benchmarks.network_judge import settle_network
from benchmarks.operated_judge import is_operated, settle_operated
from benchmarks.operated_plants import operated_plant
from benchmarks.random_networks import random_network
from benchmarks.random_plants import random_plant
from sbr_idaes.cases.overrides import with_overrides
from sbr_idaes.cases.runner import run_tables
from sbr_idaes.errors import InputError, SolveError


# 262 has a sludge age of hundreds of cycles, and 312 and 328 grow structured cells on very little substrate.
@pytest.mark.parametrize("seed", [*range(12), 262, 312, 328])
def test_a_random_plant_is_solved_with_no_guess(seed):
    (trial,) = trials(plants=[seed])
    assert trial.is_right, f"{trial.outcome}; {trial.detail}\n{as_toml(trial.case)}"
    assert tomllib.loads(as_toml(trial.case)) == trial.case


# On the way to the optimum, oxygen runs out in 16, a stage starves in 26, and a population returns in 40.
# 137 and 142 lie beyond the washout of populations that no limit needs, and 545 has two stable states.
@pytest.mark.parametrize("seed", [0, 2, 3, 4, 16, 26, 40, 137, 142, 545])
def test_a_random_design_problem_is_solved_with_no_guess(seed):
    (trial,) = trials(optimisations=[seed])
    assert trial.outcome == cold_starts.OPTIMAL, f"{trial.detail}\n{as_toml(trial.case)}"


# In 555 a shallow optimum lies just short of a washout, with a far better one beyond.
@pytest.mark.slow
@pytest.mark.parametrize("seed", [413, 555])
def test_stages_that_lose_populations_on_the_way_reach_an_optimum(seed):
    (trial,) = trials(optimisations=[seed])
    assert trial.outcome == cold_starts.OPTIMAL, f"{trial.detail}\n{as_toml(trial.case)}"


def test_the_judge_finds_monods_state_and_wangs_fold():
    assert settle(tomllib.loads(CHEMOSTAT)).tanks == [pytest.approx({"S": 2.5, "X": 79.0}, rel=1e-7)]
    for beta, living in (1.930, False), (1.938, True):
        halves = {f"sbr.phase.{name}.duration": beta / 0.897 / 4 for name in ("fill", "react")}
        assert settle(with_overrides(tomllib.loads(BISTABLE), halves)).living == living


def test_a_wrong_state_and_an_idle_refusal_are_caught():
    case = tomllib.loads(CHEMOSTAT)
    for change in {"feed.flow": 1.01}, {"feed.flow": 9}:
        answer = run_tables(with_overrides(case, change), Path()).to_dict()
        assert verdict(case, answer)[0] == cold_starts.WRONG
    assert verdict(case, SolveError("No steady state was found."))[0] == cold_starts.UNSOLVED
    assert verdict(case, InputError("feed.concentration.S: below zero"))[0] == cold_starts.UNSOLVED


def test_a_refusal_of_a_feed_without_nitrogen_is_confirmed():
    nitrogen = {f"feed.concentration.{j}": 0.0 for j in ("S_NH", "S_ND", "X_ND")}
    case = with_overrides(random_plant(2)[1], nitrogen)
    with pytest.raises(InputError) as refusal:
        run_tables(case, Path())
    assert verdict(case, refusal.value)[0] == cold_starts.REFUSED


@pytest.mark.parametrize("solved_for", [4.5, 5.5])
def test_a_design_with_room_to_spare_or_over_its_limit_is_no_optimum(solved_for):
    def problem(limit):
        study = {"type": "optimize", "minimize": "stage.a.volume", "vary": {"stage.a.volume": [1, 50]}}
        return tomllib.loads(CHEMOSTAT) | {"study": study | {"subject_to": [f"effluent.S <= {limit}"]}}

    answer = run_tables(problem(solved_for), Path()).to_dict()
    assert verdict(problem(solved_for), answer)[0] == cold_starts.OPTIMAL
    assert verdict(problem(5), answer)[0] == cold_starts.NOT_OPTIMAL


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 8, 12, 25, 34])
def test_a_random_operated_plant_is_solved_with_no_guess(seed):
    (trial,) = trials(real=[seed])
    assert trial.is_right, f"{trial.outcome}; {trial.detail}\n{as_toml(trial.case)}"


def test_the_operated_plants_have_each_feature_alone_and_survive_as_files():
    plants = [operated_plant(seed) for seed in range(100)]
    assert {"doses", "until", "solids", "retained", "layers"} <= {sort for sort, _ in plants}
    assert all(is_operated(case) and tomllib.loads(as_toml(case)) == case for _, case in plants)


def monod_sbr(**sbr):
    phases = [
        {"name": "fill", "duration": 0, "fill": 1},
        {"name": "react", "duration": 4, "until": "S <= 10"},
        {"name": "waste", "duration": 0, "waste": 1, "react": False},
        {"name": "draw", "duration": 1, "draw": 1, "react": False},
    ]
    return {
        "kinetics": {"library": "monod", "parameters": {"mu_m": 0.5, "K_S": 10, "Y": 0.4}},
        "feed": {"concentration": {"S": 210}},
        "sbr": {"volume": 1, "exchange_ratio": 0.5, "phase": phases} | sbr,
    }


def test_the_operated_judge_stops_a_batch_when_monods_integral_says():
    state = settle_operated(monod_sbr(srt=50))
    # Each cycle grows 0.4 × 100 g/m³ and wastes a tenth, so the biomass goes from 360 to 400.
    saturation = 10 * 0.4 / (360 + 0.4 * 110)
    hours = ((1 + saturation) * math.log(400 / 360) + saturation * math.log(110 / 10)) / 0.5
    assert state.tanks == [pytest.approx({"S": 10, "X": 720}, rel=1e-5)]
    assert state.elapsed == pytest.approx(
        {"fill": 0, "react": hours, "waste": 4 - hours, "draw": 1}, rel=1e-5
    )


@pytest.mark.slow
def test_wrong_operation_and_an_idle_refusal_of_solids_are_caught():
    case = monod_sbr(solids=400, carryover=0.01)
    assert verdict(case, run_tables(case, Path()).to_dict())[0] == cold_starts.LIVING
    for change in {"sbr.solids": 402}, {"kinetics.parameters.mu_m": 0.505}:
        assert (
            verdict(case, run_tables(with_overrides(case, change), Path()).to_dict())[0] == cold_starts.WRONG
        )
    too_much = with_overrides(case, {"sbr.solids": 1e5})
    with pytest.raises(InputError) as refusal:
        run_tables(too_much, Path())
    assert verdict(too_much, refusal.value)[0] == cold_starts.REFUSED
    assert verdict(case, refusal.value)[0] == cold_starts.UNSOLVED


@pytest.mark.slow
def test_solids_are_held_with_ideal_settling_and_no_biomass_in_the_feed():
    case = with_overrides(operated_plant(10)[1], {"sbr.carryover": 0.0, "feed.concentration.X_BH": 0.0})
    assert verdict(case, run_tables(case, Path()).to_dict())[0] == cold_starts.LIVING


@pytest.mark.slow
def test_a_dead_plant_whose_oxygen_stays_above_its_set_point_is_solved():
    case = operated_plant(1012)[1]
    case["sbr"]["srt"] = 8.5
    del case["sbr"]["solids"]
    assert verdict(case, run_tables(case, Path()).to_dict())[0] == cold_starts.WASHED_OUT


# 0 has a separator, 5 reacting layers, 12 Godunov's flux and a dose, 25 Takács's, and 27 two sludge loops.
@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 5, 12, 25, 27])
def test_a_random_network_is_solved_with_no_guess(seed):
    (trial,) = trials(networks=[seed])
    assert trial.outcome == cold_starts.LIVING, f"{trial.detail}\n{as_toml(trial.case)}"
    assert tomllib.loads(as_toml(trial.case)) == trial.case


def test_the_network_judge_finds_monods_state_with_sludge_recycle():
    tank = {"name": "t", "type": "tank", "inlets": ["feed", "s.back"], "volume": 1, "outflows": {"out": 0.1}}
    case = {
        "effluent": "s",
        "kinetics": {"library": "monod", "parameters": {"mu_m": 0.5, "K_S": 10, "Y": 0.4}},
        "feed": {"flow": 1, "concentration": {"S": 210}},
        "unit": [tank, {"name": "s", "type": "separator", "inlets": ["t"], "outflows": {"back": 0.5}}],
    }
    assert settle_network(case).tanks == [pytest.approx({"S": 2.5, "X": 0.4 * 207.5 * 10}, rel=1e-6)]


@pytest.mark.slow
def test_another_clarifiers_state_is_caught():
    case = random_network(37)[1]
    other = with_overrides(case, {"unit.clarifier1.area": 0.8 * case["unit"][4]["area"]})
    assert verdict(case, run_tables(other, Path()).to_dict())[0] == cold_starts.WRONG


@pytest.mark.slow
def test_layers_that_react_away_more_oxygen_than_there_is_are_refused():
    (trial,) = trials(networks=[88])
    assert trial.outcome == cold_starts.REFUSED
    assert trial.detail.startswith("unit.clarifier1.react: the kinetics drive S_O below zero")


@pytest.mark.slow
def test_all_states_are_found_beyond_a_rising_sludge_blanket():
    answer = run_tables(random_network(39)[1] | {"study": {"type": "states"}}, Path()).to_dict()
    assert answer["complete"]
    assert "X in tank 2" in [state["survivors"] for state in answer["states"] if state["stable"]]
