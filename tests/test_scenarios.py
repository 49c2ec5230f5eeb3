"""One design for several scenarios, and decisions that are whole numbers."""

import pyomo.environ as pyo
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from operated import ENDING, changed, model, result, solved
from pytest import approx

from sbr_idaes import InputError, SolveError, studies

TANK = {
    "kinetics": {"library": "monod"},
    "feed": {"flow": 10, "concentration": {"S": 300}},
    "stage": [{"volume": 200}],
}
SEASONS = [
    {"name": "winter", "set": {"feed.flow": 8, "kinetics.parameters.mu_m": 0.2}},
    {"name": "wet", "weight": 3, "set": {"feed": {"flow": 11}}},
]
SMALLEST = {"type": "optimize", "minimize": "stage.1.volume", "vary": {"stage.1.volume": [20, 900]}}
DESIGN = changed(TANK, permit={"S": 5}, study=SMALLEST | {"scenario": SEASONS})
BATCH = {
    "kinetics": {"library": "monod", "parameters": {"b": 0.005}},
    "feed": {"flow": 20, "concentration": {"S": 1000}},
    "sbr": {
        "volume": 300,
        "tanks": 2,
        "srt": 100,
        "phase": [{"name": "fill", "duration": 2.5, "fill": 1}, *ENDING],
    },
}


def volume_for(flow, fastest, left):
    """A chemostat's dilution rate is its growth rate."""
    return flow * (7.4 + left) / (fastest * left)


@pytest.mark.slow
@settings(max_examples=4, phases=[Phase.generate])
@given(
    st.lists(
        st.tuples(st.floats(3, 20), st.floats(0.1, 0.6)),
        min_size=2,
        max_size=4,
        unique_by=lambda s: round(s[0] / s[1] / 4),
    )
)
def test_the_hardest_scenario_sizes_a_chemostat_and_has_the_price(conditions):
    scenarios = [
        {"name": f"s{k}", "set": {"feed.flow": q, "kinetics.parameters.mu_m": mu}}
        for k, (q, mu) in enumerate(conditions)
    ]
    found = solved(DESIGN, study__scenario=scenarios, study__vary={"stage.1.volume": [10, 900]})
    flow, fastest = max(conditions, key=lambda own: own[0] / own[1])
    assert (
        found["objective"] == approx(volume_for(flow, fastest, 5), rel=1e-4)
        and found["method"] == "collocation"
    )
    assert found["binding"] == {"effluent.S <= 5": [hardest := f"s{conditions.index((flow, fastest))}"]}
    prices = {row["scenario"]: row["shadow_price"] for row in found["limits"]}
    assert prices == approx(dict.fromkeys(prices, 0) | {hardest: -flow * 7.4 / (fastest * 25)}, rel=1e-2)
    assert found["complies"] and found["permit"][0]["scenario"] == hardest


@pytest.mark.slow
def test_each_scenario_has_its_own_setting_and_the_objective_is_their_weighted_mean():
    study = {"type": "optimize", "maximize": "feed.flow", "vary": {}, "adjust": {"feed.flow": [1, 90]}}
    seasons = [{"name": "cold", "set": {"kinetics.parameters.mu_m": 0.2}}, {"name": "warm", "weight": 3}]
    found = solved(DESIGN, study=study | {"scenario": seasons})
    flows = [200 / volume_for(1, fastest, 5) for fastest in (0.2, 0.304)]
    assert [own["decisions"]["feed.flow"] for own in found["scenarios"].values()] == approx(flows, rel=1e-4)
    assert found["objective"] == approx((flows[0] + 3 * flows[1]) / 4, rel=1e-4)


@pytest.mark.slow
def test_a_limit_out_of_reach_is_named_with_its_scenario():
    with pytest.raises(
        SolveError, match="'effluent.S <= 5' cannot be met in winter, where the best value"
    ) as error:
        result(DESIGN, study__vary={"stage.1.volume": [50, 95]})
    assert "in wet" not in str(error.value)


@pytest.mark.slow
@pytest.mark.parametrize("scenarios", [SEASONS, []], ids=["scenarios", "alone"])
def test_the_margin_shows_the_effluent_once_it_is_used(scenarios):
    found = solved(DESIGN, study__scenario=scenarios, study__margin=0.2)
    state = found["scenarios"]["winter"] if scenarios else found
    growth = 5 / (7.4 + 5) / 0.8
    assert state["margin"]["effluent"]["S"] == approx(7.4 * growth / (1 - growth), rel=1e-3)
    assert [miss["limit"] for miss in state["margin"]["missed"]] == ["effluent.S <= 5"]


@pytest.mark.slow
def test_a_scenario_may_have_a_pattern_of_its_own():
    day = {"period": 24, "time": [0, 12], "flow": [0.5, 1.5]}
    found = solved(DESIGN, study__scenario=[{"name": "flat"}, {"name": "day", "set": {"feed.pattern": day}}])
    again = solved(TANK, feed__pattern=day, stage=[{"volume": found["objective"]}])
    assert again["effluent"]["S"] == approx(5, rel=1e-3) and found["binding"] == {"effluent.S <= 5": ["day"]}


@pytest.mark.slow
def test_python_shares_a_capacity_and_leaves_each_model_at_the_optimum():
    scenarios = []
    for name, flow in ("dry", 10), ("wet", 30):
        m = model(TANK, feed__flow=flow)
        stage = m.fs.stages.stage["1"]
        m.pump = pyo.Expression(expr=stage.inlet.flow_vol[0])
        limits = {"S": 1000 * stage.effluent.conc_mass_comp[0, "S"] <= 5}
        vary, cost = [(stage.tank.volume, 20, 900)], stage.tank.volume + 3600 * m.pump
        scenarios.append(studies.Scenario(name, m, cost, vary, subject_to=limits, built={"pump": m.pump}))
    found = studies.optimize_scenarios(scenarios)
    assert found.data["objective"] == approx(volume_for(30, 0.304, 5) + 30, rel=1e-4)
    for scenario, flow in zip(scenarios, (10, 30), strict=True):
        volume, m = scenario.vary[0][0], scenario.model
        assert volume.fixed and volume.value == approx(found.data["objective"] - 30, rel=1e-4)
        assert pyo.value(m.pump) == approx(flow / 3600) and m.parent_block() is None and m.name == "case"
        assert not list(m.component_objects(pyo.Objective))


@pytest.mark.slow
def test_the_best_number_of_tanks_and_cycles_is_the_best_of_their_own_optima():
    study = {
        "type": "optimize",
        "minimize": "sbr.total_volume + 40 * sbr.tanks",
        "vary": {"sbr.volume": [30, 900]},
    }
    plant = changed(BATCH, study=study | {"subject_to": ["sbr.exchange_ratio <= 0.4"], "tolerance": 1e-3})
    plant["study"]["scenario"] = [{"name": "dry"}, {"name": "wet", "set": {"feed.flow": 25}}]
    plant["study"]["vary"] |= {"sbr.tanks": [1, 2], "sbr.cycles_per_day": [4, 5]}
    found = solved(plant)
    assert found["decisions"] == approx(
        {"sbr.tanks": 1, "sbr.cycles_per_day": 5, "sbr.volume": 25 * 4.8 / 0.4}, rel=1e-4
    )
    assert [row["objective"] for row in found["runners_up"]] == approx([380, 415, 455], rel=1e-3)


@pytest.mark.slow
def test_the_number_of_stages_is_a_decision():
    ranges = {f"stage.{k}.volume": [1, 900] for k in (1, 2)}
    study = {
        "type": "optimize",
        "minimize": "stage.1.volume + stage.2.volume",
        "vary": ranges | {"stages": [1, 2]},
    }
    found = solved(TANK, stage=[{"volume": 200}] * 2, permit={"S": 1}, study=study)
    assert found["decisions"]["stages"] == 2 and len(found["stages"]) == 2
    assert found["runners_up"][0]["objective"] == approx(volume_for(10, 0.304, 1), rel=1e-4)


@pytest.mark.slow
def test_whole_numbers_alone_are_each_held_against_the_limits():
    study = {"type": "optimize", "minimize": "sbr.total_volume", "subject_to": ["sbr.exchange_ratio <= 0.2"]}
    found = solved(BATCH, study=study | {"vary": {"sbr.tanks": [1, 3]}, "tolerance": 1e-3})
    assert found["decisions"] == {"sbr.tanks": 2} and found["objective"] == 600
    assert "cannot be met" in found["runners_up"][-1]["why not"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"scenario": [SEASONS[0]] * 2}, "two scenarios are named 'winter'"),
        ({"scenario": [{"name": "a", "weight": 0}]}, "every weight is zero"),
        (
            {"scenario": [{"name": "a", "set": {"stage.1.volume": 9}}]},
            "scenario.a.set: stage.1.volume is a decision",
        ),
        ({"scenario": [{"name": "a", "set": {"feed.flwo": 9}}]}, "study.scenario.a: feed.flwo"),
        (
            {"scenario": [{"name": "a", "set": {"units.time": "d"}}]},
            "units.time is the same in every scenario",
        ),
        ({"scenario": [], "adjust": {"feed.flow": [1, 2]}}, "study.adjust: it is for"),
        ({"adjust": {"stage.1.volume": [1, 2]}}, "study.adjust: stage.1.volume is what is built"),
        ({"vary": {"stages": [1, 2]}}, "study.vary.stages: give as many"),
        ({"vary": {"stages": [1, 1.5]}}, "study.vary.stages: give two whole numbers"),
    ],
)
def test_bad_input_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        result(DESIGN, study=DESIGN["study"] | given)
