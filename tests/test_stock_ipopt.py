"""Our models under IDAES's usual solver with its default options, and the check of any solved model."""

import shutil

import pyomo.environ as pyo
import pytest
from building import flowsheet_of
from idaes.core.util.initialization import propagate_state
from idaes.models.unit_models import Product
from pyomo.environ import units
from pyomo.network import Arc
from pytest import approx

import sbr_idaes
from sbr_idaes import studies

needs_ipopt = pytest.mark.skipif(not shutil.which("ipopt"), reason="no stock ipopt on the path")
stock_solvers = pytest.mark.parametrize("solver", ["ipopt", "ipopt_v2"])

SEWAGE = {"S_S": 70, "X_S": 200, "X_I": 50, "X_BH": 30, "S_NH": 32, "S_ND": 7, "X_ND": 10, "S_ALK": 7}
PHASES = [
    {"name": "fill", "duration": 1.5, "fill": 1},
    {"name": "aerate", "duration": 3, "kla": 10},
    {"name": "waste", "duration": 0, "waste": 1},
    {"name": "draw", "duration": 1.5, "draw": 1, "react": False},
]
STAGE = {"volume": 900, "kla": 10, "waste_fraction": 0.03, "separator": {"recycle_ratio": 1}}


def solved_sbr(library="asm1", srt="15 d"):
    feed = {"flow": "4000 m3/d", "concentration": SEWAGE}
    m = flowsheet_of(
        kinetics={"library": library}, feed=feed, sbr={"volume": 3000, "srt": srt, "phase": PHASES}
    )
    studies.steady(m)
    return m, m.fs.sbr


def ammonium(unit):
    return 1000 * unit.effluent.conc_mass_comp[0, "S_NH"].value


def solve(m, solver):
    pyo.assert_optimal_termination(
        (sbr_idaes.get_solver() if solver is None else pyo.SolverFactory(solver)).solve(m)
    )


@needs_ipopt
@pytest.mark.slow
@stock_solvers
def test_a_cycle_at_another_sludge_age(solver):
    """The figures are those of cycling WaterTAP's ASM1 by an integrator."""
    m, sbr = solved_sbr("watertap:asm1")
    for days, expected in (13, 0.0724616), (20, 0.061526):
        sbr.srt.fix(days * units.day)
        solve(m, solver)
        assert ammonium(sbr) == approx(expected, rel=2e-3)


@needs_ipopt
@pytest.mark.slow
@pytest.mark.parametrize("has_product", [False, True])
def test_a_cycle_takes_few_iterations_from_one_start(has_product):
    """A product's bounds need the pivot threshold that the manual gives."""
    m, sbr = solved_sbr()
    options = {"max_iter": 20}
    if has_product:
        m.fs.river = Product(property_package=sbr.config.property_package)
        m.fs.outfall = Arc(source=sbr.effluent, destination=m.fs.river.inlet)
        pyo.TransformationFactory("network.expand_arcs").apply_to(m)
        propagate_state(m.fs.outfall)
        options["mumps_pivtol"] = 1e-2
    start = [(variable, variable.value) for variable in m.component_data_objects(pyo.Var)]
    for days in 12, 13, 18, 20, 24:
        for variable, value in start:
            variable.set_value(value, skip_validation=True)
        sbr.srt.fix(days * units.day)
        pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(m, options=options))
        assert studies.verify(m, tolerance=1e-2).data["trusted"]


@pytest.mark.slow
@needs_ipopt
@stock_solvers
@pytest.mark.parametrize("library", ["asm1", "watertap:asm1"])
def test_stages_at_another_volume(solver, library):
    feed = {"flow": 100, "concentration": SEWAGE}
    m = flowsheet_of(kinetics={"library": library}, feed=feed, stage=[STAGE, STAGE])
    studies.steady(m)
    m.fs.stages.stage["1"].volume.fix(760)
    solve(m, solver)
    found = ammonium(m.fs.stages.stage["1"])
    assert found == approx(studies.steady(m).data["stages"][0]["effluent"]["S_NH"], rel=1e-4)


@pytest.mark.slow
@needs_ipopt
@stock_solvers
def test_the_least_chemostat_has_its_closed_form(solver):
    kinetics = {"library": "monod", "parameters": {"mu_m": 0.3, "K_S": 50}}
    m = flowsheet_of(
        kinetics=kinetics, feed={"flow": 100, "concentration": {"S": 800}}, stage=[{"volume": 4000}]
    )
    studies.steady(m)
    stage = m.fs.stages.stage["1"]
    stage.volume.unfix()
    m.permit = pyo.Constraint(expr=1000 * stage.effluent.conc_mass_comp[0, "S"] <= 10)
    m.size = pyo.Objective(expr=stage.volume)
    solve(m, solver)
    assert stage.volume.value == approx(100 * (50 + 10) / (0.3 * 10), rel=1e-4)
    assert studies.verify(m).data["trusted"] and not stage.volume.fixed


@needs_ipopt
@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "name", "low", "high", "per_hour"),
    [("ipopt", "srt", 48, 960, 3600), ("ipopt_v2", "kla", 2, 20, 1 / 3600)],
)
def test_an_sbr_is_optimised_as_by_the_study(solver, name, low, high, per_hour):
    m, sbr = solved_sbr()
    variable = sbr.srt if name == "srt" else sbr.kla["aerate"]
    permit = 1000 * sbr.effluent.conc_mass_comp[0, "S_NH"] <= 0.5
    start = variable.value
    variable.unfix()
    variable.bounds = low * per_hour, high * per_hour
    m.permit, m.least = pyo.Constraint(expr=permit), pyo.Objective(expr=variable / per_hour)
    solve(m, solver)
    found = pyo.value(m.least)
    assert studies.verify(m, tolerance=2e-2).data["trusted"]
    variable.fix(start)
    m.permit.deactivate()
    best = studies.optimize(
        m, minimize=variable / per_hour, vary=[(variable, low, high)], subject_to={"permit": permit}
    )
    assert found == approx(best.data["objective"], rel=2e-3)


@pytest.mark.slow
def test_verify_finds_the_unstable_root_of_a_plain_solve():
    m, sbr = solved_sbr(srt="3 d")
    assert studies.verify(m).data["trusted"] and ammonium(sbr) > 30
    sbr.srt.fix(15 * units.day)
    assert "is not solved" in studies.verify(m).verdict
    solve(m, None)
    before, checked = ammonium(sbr), studies.verify(m)
    assert not checked.data["trusted"] and not checked.data["stable"] and "no X_BA" in checked.verdict
    assert ammonium(sbr) == before > 30 and checked.data["seeded_effluent"]["S_NH"] < 0.1


@pytest.mark.slow
def test_outlets_have_a_floor_only_under_an_objective():
    m, sbr = solved_sbr()
    sbr.effluent.conc_mass_comp[0, "S_NO"].setlb(1e-3)
    m.least = pyo.Objective(expr=sbr.srt)
    copy = m.clone()
    m.least.deactivate()
    limit = {"permit": 1000 * sbr.effluent.conc_mass_comp[0, "S_NH"] <= 0.5}
    studies.optimize(m, minimize=sbr.srt / 3600, vary=[(sbr.srt, 48, 960)], subject_to=limit)
    for model, floor in (m, None), (copy, 0):
        leaving = model.fs.sbr.effluent.conc_mass_comp
        assert leaving[0, "S_NH"].lb == floor and leaving[0, "S_NO"].lb == 1e-3


@needs_ipopt
@pytest.mark.slow
def test_verify_distrusts_a_negative_effluent():
    """ASM1 grows on after its ammonium has run out. This cycle starts after the fill, where there is some."""
    feed = {"flow": "4000 m3/d", "concentration": {"S_S": 300, "S_NH": 15, "S_ALK": 7}}
    phases = [*PHASES[1:], {**PHASES[0], "react": False}]
    m = flowsheet_of(
        kinetics={"library": "asm1"}, feed=feed, sbr={"volume": 3000, "srt": "3 d", "phase": phases}
    )
    studies.steady(m)
    m.fs.sbr.feed.conc_mass_comp["S_NH"].fix(0.0143)
    solve(m, "ipopt")
    assert ammonium(m.fs.sbr) < -0.05 and m.fs.sbr.conc_start["aerate", "S_NH"].value > 0
    assert "no state that the plant can be in" in studies.verify(m).verdict


@pytest.mark.parametrize("by_constraint", [True, False])
def test_verify_takes_a_model_that_was_solved_for_a_specification(by_constraint):
    feed = {"flow": 100, "concentration": {"S": 800}}
    m = flowsheet_of(kinetics={"library": "monod"}, feed=feed, stage=[{"volume": 1000}])
    studies.steady(m)
    stage = m.fs.stages.stage["1"]
    stage.volume.unfix()
    level = stage.effluent.conc_mass_comp[0, "S"]
    if by_constraint:
        m.specified = pyo.Constraint(expr=level == 0.005)
    else:
        level.fix(0.005)
    solve(m, None)
    checked = studies.verify(m).data
    assert checked["trusted"] and checked["seeded_effluent"]["S"] == approx(5)
    assert not stage.volume.fixed and (m.specified.active if by_constraint else level.fixed)
