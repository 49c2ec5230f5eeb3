"""Costs, against arithmetic and against WaterTAP's own methods."""

import pyomo.environ as pyo
import pytest
from building import flowsheet
from idaes.core import UnitModelCostingBlock
from idaes.models.costing.SSLW import SSLWCosting
from idaes.models.unit_models import Feed
from operated import DOSED, ENDING, SOLVERS, changed, model, solve, solved
from pyomo.environ import units
from pyomo.util.calc_var_value import calculate_variable_from_constraint
from pyomo.util.check_units import assert_units_consistent
from pytest import approx
from watertap.costing import WaterTAPCosting
from watertap.costing.unit_models.clarifier import cost_circular_clarifier
from watertap.costing.unit_models.cstr import cost_cstr
from watertap.costing.unit_models.cstr_injection import cost_cstr_injection

import sbr_idaes
from sbr_idaes import InputError, studies
from sbr_idaes.cases import reader

HOURS = 365.25 * 24
TANK = {
    "kinetics": {"library": "monod"},
    "feed": {"flow": 10, "concentration": {"S": 300}},
    "stage": [{"volume": 200}],
    "costs": {
        "tank": 900,
        "tank_exponent": 1,
        "installation": 1,
        "interest": 0.05,
        "lifetime": 20,
        "sludge": 0,
    },
}
BATCH = {
    "kinetics": {"library": "lobo"},
    "feed": {"flow": 100, "concentration": {"S_S": 300, "S_NH": 40}},
    "sbr": {
        "volume": 600,
        "tanks": 2,
        "srt": 200,
        "phase": [{"name": "fill", "duration": 1.5, "fill": 1, "kla": 12}, *ENDING],
    },
    "costs": {},
}
RECYCLED = {"volume": 900, "kla": 8, "srt": 100, "separator": {"recycle_ratio": 1}}
STAGED = changed(BATCH, sbr=None, stage=[RECYCLED])
NETWORK = reader.read(reader.find("mle")) | {"costs": {}}


def test_the_totals_are_the_textbook_annuity():
    cost, capital = solved(TANK)["cost"], 900 * 200
    mixing = 0.005 * 200 * HOURS * 0.07
    assert cost["capital"] == approx(capital) and cost["running"] == approx(0.03 * capital + mixing)
    # Tables of compound interest give 0.08024 for 5% and 20 years.
    assert cost["annual"] - cost["running"] == approx(0.08024 * capital, rel=1e-4)
    assert cost["per_m3"] == approx(cost["annual"] / (10 * HOURS))


@pytest.mark.parametrize(
    "tables",
    [BATCH, STAGED, changed(STAGED, stage=[RECYCLED] * 2), NETWORK],
    ids=["sbr", "stage", "stages", "network"],
)
def test_running_costs_follow_the_power_and_the_wasted_solids(tables):
    found = solved(tables, costs={"electricity": 0.2, "sludge": 0.5})
    used, days = found["cost"]["used"], 365.25
    assert used["aeration"] == approx(0.2 * found["design"]["aeration_energy"] * days)
    per_day = 1 if tables is NETWORK else 24
    escaping = found["flow"]["effluent"] * per_day * found["effluent"].get("TSS", 0) / 1000
    assert used["sludge"] == approx(0.5 * (found["design"]["sludge_production"] - escaping) * days, rel=1e-4)
    assert_units_consistent(model(tables).fs.costs)


def test_a_dose_has_its_price_or_a_warning():
    assert "doses as free" in " ".join(solved(DOSED, costs={})["warnings"])
    assert solved(DOSED, costs={"dose": {"methanol": 400}})["cost"]["used"]["dose methanol"] == approx(
        400 * 0.03 * HOURS
    )


def test_a_tank_out_of_service_is_paid_for_but_treats_nothing():
    two, spare = solved(BATCH), solved(BATCH, sbr__tanks=3, sbr__out_of_service=1)
    assert spare["effluent"] == approx(two["effluent"], rel=1e-6, abs=1e-9)
    assert spare["cost"]["capital"] == approx(1.5 * two["cost"]["capital"], rel=1e-3)
    assert spare["cost"]["used"] == approx(two["cost"]["used"], rel=1e-6)


def test_fills_that_leave_gaps_pay_for_equalisation():
    assert solved(BATCH)["cost"]["built"]["sbr.equalisation"] < 1
    found = solved(BATCH, sbr__tanks=1, sbr__volume=1200, costs=TANK["costs"])
    assert found["cost"]["built"]["sbr.equalisation"] == approx(900 * 100 * 1.5, rel=0.01)


def test_default_prices_move_with_the_year_and_the_currency_and_given_ones_do_not():
    money = {"year": 2030, "cost_index": 2 * 603.1, "currency": "EUR", "exchange_rate": 0.9}
    before, after = solved(BATCH)["cost"], solved(BATCH, costs=money | {"electricity": 0.07})["cost"]
    assert after["capital"] == approx(1.8 * before["capital"]) and after["currency"] == "EUR"
    assert after["used"]["aeration"] == approx(before["used"]["aeration"])


def _costed(tables, package=WaterTAPCosting):
    """Only WaterTAP's block asks a unit for its method."""
    m = model(tables)
    m.fs.costing = package()
    unit = next(filter(None, map(m.fs.component, ("sbr", "stages", "network"))))
    method = {} if package is WaterTAPCosting else {"costing_method": unit.default_costing_method}
    unit.costing = UnitModelCostingBlock(flowsheet_costing_block=m.fs.costing, **method)
    m.fs.costing.cost_process()
    return m, unit


def _dollars(amount):
    return pyo.value(units.convert(amount, units.USD_2018))


def test_the_default_capital_is_that_of_watertaps_own_methods():
    built = solved(NETWORK)["cost"]["built"]
    for name, method, size in [
        ("anoxic", cost_cstr, 1500),
        ("aerobic", cost_cstr_injection, 3500),
        ("clarifier", cost_circular_clarifier, 900),
    ]:
        m = flowsheet("monod")
        m.fs.costing, m.fs.unit = WaterTAPCosting(), Feed(property_package=m.fs.props)
        m.fs.unit.volume = pyo.Var([0], initialize=size, units=units.m**3)
        m.fs.unit.control_volume = pyo.Block()
        m.fs.unit.control_volume.volume = pyo.Reference(m.fs.unit.volume)
        m.fs.unit.surface_area = pyo.Var(initialize=size, units=units.m**2)
        m.fs.unit.electricity_consumption = pyo.Var([0], initialize=1, units=units.kW, bounds=(0, None))
        theirs = m.fs.unit.costing = UnitModelCostingBlock(
            flowsheet_costing_block=m.fs.costing, costing_method=method
        )
        calculate_variable_from_constraint(theirs.capital_cost, theirs.capital_cost_constraint)
        assert built[f"unit.{name}"] == approx(_dollars(theirs.capital_cost), rel=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("tables", [BATCH, STAGED, NETWORK], ids=["sbr", "stage", "network"])
def test_watertaps_block_gives_the_same_cost_of_water(tables, solver):
    m, unit = _costed(changed(tables, costs={"sludge": 0}))
    m.fs.costing.utilization_factor.fix(1)
    m.fs.costing.add_LCOW(unit.inlet_state[0].flow_vol)
    studies.steady(m)
    solve(m, solver)
    assert _dollars(m.fs.costing.total_capital_cost) == approx(pyo.value(m.fs.costs.capital), rel=1e-5)
    assert _dollars(m.fs.costing.LCOW * units.m**3) == approx(pyo.value(m.fs.costs.per_m3), rel=1e-4)


def test_idaess_block_sums_the_capital_and_the_initializer_takes_a_costed_unit():
    m, unit = _costed(BATCH, SSLWCosting)
    unit.default_initializer().initialize(unit)
    solve(m, None)
    assert _dollars(m.fs.costing.aggregate_capital_cost) == approx(pyo.value(m.fs.costs.capital), rel=1e-5)


@pytest.mark.slow
def test_costs_need_no_watertap(python):
    code = "import sys, sbr_idaes; sbr_idaes.run('mle', {'costs': {}}).data['cost']; print(*sys.modules)"
    assert "watertap" not in python("-c", code).split()


def test_the_cheapest_chemostat_is_the_smallest_that_complies():
    study = {"type": "optimize", "minimize": "cost.annual", "vary": {"stage.1.volume": [20, 900]}}
    found = solved(TANK, study=study, permit={"S": 5})
    assert found["decisions"]["stage.1.volume"] == approx(10 * (7.4 + 5) / (0.304 * 5), rel=1e-4)
    assert found["objective"] == approx(found["cost"]["annual"])


@pytest.mark.slow
def test_scenarios_pay_once_for_the_most_that_any_needs():
    scenarios = [{"name": "dry", "weight": 3}, {"name": "wet", "set": {"feed.flow": 150}}]
    study = {"type": "optimize", "minimize": "cost.annual", "vary": {"stage.1.volume": [300, 3000]}}
    found = solved(STAGED, study=study | {"scenario": scenarios, "subject_to": ["stage.1.solids <= 4000"]})
    volume = found["decisions"]["stage.1.volume"]
    dry, wet = (solved(STAGED, stage__1__volume=volume, feed__flow=flow)["cost"] for flow in (100, 150))
    saved = 0.75 * (sum(wet["used"].values()) - sum(dry["used"].values()))
    assert found["cost"]["capital"] == approx(wet["capital"], rel=1e-4) and wet["capital"] > dry["capital"]
    assert found["objective"] == approx(wet["annual"] - saved, rel=1e-4)
    assert found["objective"] == approx(found["cost"]["annual"], rel=1e-4)


def test_a_pattern_that_does_not_vary_costs_what_the_steady_feed_does():
    pattern = {"period": 24, "time": [0, 12], "flow": [1, 1]}
    steady, repeating = solved(STAGED)["cost"], solved(STAGED, feed__pattern=pattern)["cost"]
    assert repeating["annual"] == approx(steady["annual"], rel=1e-4)


def test_a_sweep_of_a_price_gives_the_costs_of_lone_runs():
    rows = solved(TANK, study={"type": "sweep", "vary": {"costs.electricity": [0.1, 0.3]}})["rows"]
    assert [row["cost.annual"] for row in rows] == approx(
        [solved(TANK, costs__electricity=p)["cost"]["annual"] for p in (0.1, 0.3)]
    )


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ({"electricty": 1}, "costs.electricty.*electricity"),
        ({"interest": 5}, "costs.interest: it must be from 0 to 1"),
        ({"sludge": -1}, "costs.sludge: it must be zero or more"),
        ({"year": 2100}, "costs.year: the cost index of 2100"),
        ({"currency": "EUR"}, "costs.exchange_rate"),
        ({"dose": {"lime": 1}}, "costs.dose.*lime"),
    ],
)
def test_bad_prices_are_refused(costs, message):
    with pytest.raises(InputError, match=message):
        sbr_idaes.run(TANK | {"costs": costs})


def test_a_cost_needs_its_table():
    study = {"type": "optimize", "minimize": "cost.annual", "vary": {"stage.1.volume": [20, 900]}}
    with pytest.raises(InputError, match=r"needs a \[costs\] table"):
        solved(TANK, costs=None, study=study)
