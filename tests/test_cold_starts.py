"""A quick sample of the cold-start trials, and proof that their judge can tell wrong from right."""

import tomllib
from pathlib import Path

import pytest
from sweep_cases import BISTABLE, CHEMOSTAT

from benchmarks import cold_starts
from benchmarks.cold_starts import as_toml, trials, verdict
from benchmarks.judge import settle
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
