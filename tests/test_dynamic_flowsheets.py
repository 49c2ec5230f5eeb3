"""Continuous units in dynamic IDAES flowsheets: time discretised by `pyomo.dae`, and solved by IPOPT."""

import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from building import flowsheet, grams, packages, solved
from idaes.core.util.exceptions import InitializationError
from idaes.core.util.initialization import propagate_state
from idaes.core.util.model_statistics import degrees_of_freedom
from idaes.models.unit_models import Feed, Product
from pyomo.environ import units
from pyomo.network import Arc
from pyomo.util.check_units import assert_units_consistent
from pytest import approx

import sbr_idaes

MONOD = reference.monod(K_S=100)
BEFORE, AFTER = {"flow": 1, "concentration": {"S": 300}}, {"flow": 1.5, "concentration": {"S": 600}}
TIMES = [0, 2, 4, 8]


def dynamic(kind, **options):
    m = flowsheet(MONOD.kinetics, dynamic=True, time_set=[0, 8], time_units=units.hour)
    m.fs.unit = kind(**packages(m), **options)
    return m


def discretise(m, elements=12):
    pyo.TransformationFactory("dae.collocation").apply_to(m, wrt=m.fs.time, nfe=elements, ncp=3)


def shock(m):
    sbr_idaes.fix_feed(m.fs.unit, **AFTER)
    m.fs.unit.inlet.flow_vol[0].fix(1 / 3600)
    m.fs.unit.inlet.conc_mass_comp[0, "S"].fix(0.3)


def initialize_and_solve(m):
    assert degrees_of_freedom(m) == 0
    m.fs.unit.default_initializer().initialize(m.fs.unit)
    assert degrees_of_freedom(m) == 0
    pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))


def contents(tanks):
    return np.array([[value for tank in tanks for value in grams(tank.outlet, t).values()] for t in TIMES])


def expected(stages):
    start = reference.stage_steady_state(MONOD, BEFORE, stages, {"X": 999})[0].ravel()
    return reference.stage_course(MONOD, lambda _: tuple(AFTER.values()), stages, start, TIMES)


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "per_hour"), [(units.s, 3600), (units.hour, 1)], ids=["seconds", "hours"])
def test_ipopt_matches_the_integrator_on_storers_shock_load(unit, per_hour):
    hours = [
        0,
        0.1,
        0.2,
        0.5,
        1,
        2,
        4,
        6,
        8,
        10,
        12,
        13,
        14,
        14.5,
        15,
        15.25,
        15.5,
        15.75,
        16,
        16.5,
        17,
        18,
        24,
    ]
    m = flowsheet("monod", dynamic=True, time_set=[per_hour * t for t in hours], time_units=unit)
    m.fs.feed, m.fs.product = Feed(property_package=m.fs.props), Product(property_package=m.fs.props)
    m.fs.unit = tank = sbr_idaes.Chemostat(**packages(m))
    m.fs.influent = Arc(source=m.fs.feed.outlet, destination=tank.inlet)
    m.fs.treated = Arc(source=tank.outlet, destination=m.fs.product.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    assert_units_consistent(m)  # Pyomo's own discretisation equations have no units, so check before them.
    discretise(m, 60)
    sbr_idaes.fix_feed(m.fs.feed, {"S": 1622}, flow=0.222)
    tank.volume.fix(1)
    tank.conc[0, "S"].fix(0.020)
    tank.conc[0, "X"].fix(0.248)
    propagate_state(m.fs.influent)
    initialize_and_solve(m)

    integrated = sbr_idaes.run("storer-2", {"study.times": hours}).to_dict()["concentration"]
    for j, values in integrated.items():
        assert [grams(m.fs.product.inlet, per_hour * t)[j] for t in hours] == approx(values, rel=1e-4)


@pytest.mark.slow
def test_chemostat_from_its_steady_state():
    m = dynamic(sbr_idaes.Chemostat)
    discretise(m)
    shock(m)
    m.fs.unit.volume.fix(8)
    m.fs.unit.fix_initial_conditions()
    initialize_and_solve(m)
    assert contents([m.fs.unit]) == approx(expected([{"volume": 8}]), rel=1e-4)
    m.fs.unit.unfix_initial_conditions()
    assert degrees_of_freedom(m) == 2


STAGES = [
    {
        "volume": 3,
        "waste_fraction": 0.2,
        "waste_from": "underflow",
        "separator": {"recycle_ratio": 1, "carryover": 0.05},
    },
    {
        "volume": 4,
        "waste_fraction": 0.3,
        "waste_liquor": "returned",
        "separator": {"recycle_ratio": 2, "carryover": 0},
    },
]


def fix_stage(stage, given):
    stage.volume.fix(given["volume"])
    stage.recycle_ratio.fix(given["separator"]["recycle_ratio"])
    stage.carryover.fix(given["separator"]["carryover"])
    stage.waste_fraction.fix(given["waste_fraction"])


@pytest.mark.slow
def test_recycle_chemostat_and_its_separator():
    m = dynamic(sbr_idaes.RecycleChemostat, waste_from="underflow")
    discretise(m)
    shock(m)
    fix_stage(m.fs.unit, STAGES[0])
    m.fs.fix_initial_conditions()
    initialize_and_solve(m)
    tank = expected(STAGES[:1])
    assert contents([m.fs.unit.tank]) == approx(tank, rel=1e-4)
    assert grams(m.fs.unit.waste, 8)["X"] == approx(tank[-1, 1] * (2 - 0.8 * 0.05) / 1.2, rel=1e-4)


@pytest.mark.slow
def test_stages():
    options = {1: {"waste_from": "underflow"}, 2: {"waste_liquor": "returned"}}
    m = dynamic(sbr_idaes.StagedActivatedSludge, stages=options)
    discretise(m)
    shock(m)
    for stage, given in zip(m.fs.unit.stage.values(), STAGES, strict=True):
        fix_stage(stage, given)
    m.fs.unit.fix_initial_conditions()
    initialize_and_solve(m)
    assert contents([stage.tank for stage in m.fs.unit.stage.values()]) == approx(expected(STAGES), rel=1e-4)


@pytest.mark.slow
def test_wasting_holds_the_solids_through_a_shock():
    m = dynamic(sbr_idaes.RecycleChemostat, hold_solids=True, parameters={"mu_m": 0.25})
    discretise(m, 16)
    shock(m)
    m.fs.unit.volume.fix(3)
    m.fs.unit.recycle_ratio.fix(1)
    m.fs.unit.solids_setpoint.fix(0.5)
    m.fs.unit.fix_initial_conditions()
    initialize_and_solve(m)
    stage = {"volume": 3, "solids": 500, "separator": {"recycle_ratio": 1}, "parameters": {"mu_m": 0.25}}
    study = {"type": "transient", "start": "steady", "times": TIMES, "step": [{"time": 0, **AFTER}]}
    integrated = solved(kinetics=MONOD.kinetics, feed=BEFORE, stage=[stage], study=study)["concentration"]
    assert contents([m.fs.unit.tank]) == approx(np.transpose([integrated["S"], [500] * 4]), rel=1e-4)


def test_separator_alone():
    m = flowsheet("monod", dynamic=True, time_set=[0, 8], time_units=units.hour)
    m.fs.unit = separator = sbr_idaes.SludgeSeparator(property_package=m.fs.props)
    discretise(m, 2)
    sbr_idaes.fix_feed(separator, {"X": 1000}, flow=1)
    separator.waste_split.fix(0)
    for t in m.fs.time:
        separator.underflow_split[t].fix(1 / (2 + t))
    initialize_and_solve(m)
    assert [grams(separator.underflow, t)["X"] for t in (0, 4, 8)] == approx([2000, 6000, 10000])


def test_a_unit_that_is_not_dynamic_is_steady_at_each_time():
    m = dynamic(sbr_idaes.Chemostat, dynamic=False)
    discretise(m, 4)
    shock(m)
    m.fs.unit.volume.fix(8)
    initialize_and_solve(m)
    dilution = np.array([1, 1.5, 1.5, 1.5]) / 8
    assert contents([m.fs.unit])[:, 0] == approx(100 * dilution / (0.304 - dilution))


def test_time_must_be_discretised_first():
    m = dynamic(sbr_idaes.Chemostat)
    shock(m)
    with pytest.raises(InitializationError, match="Discretise"):
        m.fs.unit.default_initializer().initialize(m.fs.unit)


@pytest.mark.slow
def test_a_start_cannot_be_both_given_and_steady():
    m = dynamic(sbr_idaes.Chemostat)
    discretise(m, 2)
    shock(m)
    m.fs.unit.volume.fix(8)
    m.fs.unit.fix_initial_conditions()
    m.fs.unit.conc[0, "X"].fix(0.1)
    with pytest.raises(InitializationError, match="both fixed"):
        m.fs.unit.default_initializer().initialize(m.fs.unit)
