"""Doses, conditions, held solids, retained shares and layers together: from Python, and in every study."""

import math

import pyomo.environ as pyo
import pytest
from building import flowsheet, grams, packages
from idaes.core.util import from_json, to_json
from idaes.core.util.model_statistics import degrees_of_freedom
from idaes.models.unit_models import Feed, Separator
from operated import (
    DOSED,
    HELD,
    LAYERED,
    SOLVERS,
    TOGETHER,
    UNTIL,
    changed,
    model,
    needs_ipopt,
    result,
    solve,
    solved,
)
from pyomo.environ import units
from pyomo.network import Arc
from pyomo.util.check_units import assert_units_consistent
from pytest import approx

import sbr_idaes
from sbr_idaes import CyclePhase, studies


@pytest.fixture(scope="module")
def expected():
    return solved(TOGETHER)


def by_hand(**options):
    m = flowsheet(TOGETHER["kinetics"])
    m.fs.sbr = sbr = sbr_idaes.SequencingBatchReactor(
        phases=[
            CyclePhase("fill", fill=1, dose={"liquor": 1}),
            CyclePhase("react", until="S <= 10", spare_to="settle"),
            CyclePhase("waste", waste=1),
            CyclePhase("settle", react=False),
            CyclePhase("draw", draw=1, react=False),
        ],
        hold_solids=True,
        retained={"X": 0.3},
        layers=3,
        **packages(m),
        **options,
    )
    m.fs.liquor = Feed(property_package=m.fs.props)
    m.fs.dosing = Arc(source=m.fs.liquor.outlet, destination=sbr.dose_liquor)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    sbr_idaes.fix_feed(sbr, {"S": 1000}, flow=10)
    sbr_idaes.fix_feed(m.fs.liquor, {"S": 5000}, flow=0.2)
    sbr.volume.fix(200)
    sbr.solids_setpoint.fix(1.5)
    for phase in TOGETHER["sbr"]["phase"]:
        sbr.duration[phase["name"]].fix(phase["duration"] * units.hour)
    return m


@pytest.mark.slow
def test_a_flowsheet_by_hand_is_square_and_its_units_agree():
    """Every element has the same equations, and Pyomo's checks are slow on those of layers."""
    m = by_hand(finite_elements=1)
    assert degrees_of_freedom(m) == 0
    assert_units_consistent(m)


@pytest.mark.slow
def test_a_flowsheet_by_hand_gives_the_case_files_answer(expected):
    m = by_hand()
    found = studies.steady(m).to_dict()
    assert found["effluent"] == approx(expected["effluent"], rel=2e-5) and found["feed"]["S"] == approx(1000)
    assert found["effluent"]["S"] == approx(10, rel=1e-5) and found["sbr"]["solids"] == approx(1500)
    assert found["balance_closure"] < 1e-8 and studies.verify(m).data["trusted"]

    restored = by_hand()
    from_json(restored, sd=to_json(m, return_dict=True))
    assert sbr_idaes.get_solver().solve(restored).solver.iterations <= 1
    assert grams(restored.fs.sbr.effluent) == approx(grams(m.fs.sbr.effluent), rel=1e-8)


@pytest.mark.slow
def test_some_of_the_waste_can_return_as_a_dose():
    m = model(TOGETHER, sbr__layers=None, sbr__phase__react__until=None, sbr__phase__react__spare_to=None)
    sbr = m.fs.sbr
    sbr.dose_liquor.unfix()
    m.fs.split = Separator(property_package=m.fs.properties, outlet_list=["back", "out"])
    m.fs.split.split_fraction[0, "back"].fix(0.25)
    m.fs.wasted = Arc(source=sbr.waste, destination=m.fs.split.inlet)
    m.fs.returned = Arc(source=m.fs.split.back, destination=sbr.dose_liquor)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    found = studies.steady(m).to_dict()
    assert found["dose"]["liquor"]["flow"] == approx(found["flow"]["waste"] / 4)
    assert found["stable"] and found["sbr"]["solids"] == approx(1500)


@pytest.mark.slow
def test_the_initializer_holds_the_dose_and_needs_no_guess(expected):
    m = model(TOGETHER)
    m.fs.sbr.dose_liquor.flow_vol.unfix()
    m.fs.sbr.default_initializer().initialize(m.fs.sbr)
    assert grams(m.fs.sbr.effluent) == approx(expected["effluent"], rel=1e-5)
    assert not m.fs.sbr.dose_liquor.flow_vol[0].fixed


@pytest.fixture(scope="module")
def wanted():
    return solved(TOGETHER, sbr__solids=1600, sbr__phase__react__until=12)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_alone_follows_a_change_of_design(solver, wanted):
    m = model(TOGETHER)
    studies.steady(m)
    m.fs.sbr.solids_setpoint.fix(1.6)
    m.fs.sbr.until["react"].level.fix(0.012)
    solve(m, solver)
    assert grams(m.fs.sbr.effluent) == approx(wanted["effluent"], rel=1e-3)
    assert pyo.value(m.fs.sbr.elapsed["react"]) == approx(
        3600 * wanted["sbr"]["phase"]["react"]["elapsed"], rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_alone_takes_a_phase_to_its_limit(solver):
    m = model(TOGETHER, sbr__layers=None)
    studies.steady(m)
    shorter = 0.98 * pyo.value(m.fs.sbr.elapsed["react"])
    m.fs.sbr.duration["settle"].fix(4 * 3600 - shorter)
    m.fs.sbr.duration["react"].fix(shorter)
    solve(m, solver)
    assert pyo.value(m.fs.sbr.elapsed["react"]) == approx(shorter) and studies.verify(m).data["trusted"]


@pytest.mark.slow
@needs_ipopt
@pytest.mark.parametrize("solver", ["ipopt", "ipopt_v2"])
def test_stock_ipopt_finds_the_least_methanol(solver):
    m = model(DOSED)
    studies.steady(m, tolerance=1e-3)
    flow = m.fs.sbr.dose_methanol.flow_vol[0]
    m.litres = pyo.Var(initialize=30, bounds=(0, 100))
    m.dosed = pyo.Constraint(expr=3.6e6 * flow == m.litres)
    flow.unfix()
    m.permit = pyo.Constraint(expr=1000 * sbr_idaes.measures_of(m.fs.sbr.effluent)["TN"] <= 14)
    m.least = pyo.Objective(expr=m.litres)
    solve(m, solver)
    assert solved(DOSED, dose__methanol__flow=m.litres.value / 1000)["effluent"]["TN"] == approx(14, rel=1e-3)


@pytest.mark.slow
def test_watertaps_packages_give_the_same_plant():
    tables = changed(DOSED, sbr__srt=None, sbr__solids=2500, sbr__carryover=None, sbr__layers=4)
    tables = changed(tables, sbr__phase__aerate__until="S_NH <= 2", study={"tolerance": 1e-4})
    ours, theirs = solved(tables), solved(tables, kinetics__library="watertap:asm1")
    assert theirs["sbr"]["srt"] == approx(ours["sbr"]["srt"], rel=1e-3)
    for j in "S_NH", "S_NO", "X_BH":
        assert theirs["effluent"][j] == approx(ours["effluent"][j], rel=1e-3)


@pytest.mark.slow
def test_states_lists_the_cycle_and_washout():
    tables = changed(TOGETHER, sbr__layers=2)
    found, expected = solved(tables, study={"type": "states"})["states"], solved(tables)
    (living,) = (state for state in found if state["stable"])
    assert living["effluent"] == approx(expected["effluent"], rel=1e-4)
    assert [state["washed_out"] for state in found if not state["stable"]] == [["X"]]


@pytest.mark.slow
def test_continuation_and_margins_find_where_the_culture_is_lost():
    """A trace grows on the mixed feed while the tank reacts, and must make up for what is wasted."""
    tables = changed(TOGETHER, sbr__layers=None, sbr__solids=None, sbr__srt=50)
    path, fed, cycle = "kinetics.parameters.mu_m", (10 * 1000 + 0.2 * 5000) / 10.2, 4.6
    net_rate = -0.7 * math.log(1 - cycle / 50) / 3.1
    slowest = (net_rate + 0.01) * (7.4 + fed) / fed
    edge = solved(tables, study={"type": "margins", "parameters": [path], "ranges": {path: [0.01, 0.5]}})
    assert edge["margins"][path]["down"]["limit"] == approx(slowest, rel=1e-4)
    branch = solved(tables, study={"type": "continuation", "parameter": path, "range": [0.01, 0.5]})
    assert [point["parameter"] for point in branch["special"]] == approx([slowest], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("structural", [{}, {"sbr.phase.react.until": ["15 mg/L"], "sbr.layers": [2]}])
def test_a_sweep_varies_each_key_as_a_lone_run_would(structural):
    vary = {"dose.liquor.flow": [0.4], "sbr.solids": [1400], "sbr.retained.X": [0.4], **structural}
    (row,) = result(TOGETHER, study={"type": "sweep", "vary": vary}).frames["points"].to_dict("records")
    alone = solved(TOGETHER, **{path.replace(".", "__"): values[0] for path, values in vary.items()})
    assert row["effluent.X"] == approx(alone["effluent"]["X"], rel=1e-4)
    assert row["sbr.phase.react.elapsed"] == approx(alone["sbr"]["phase"]["react"]["elapsed"], rel=1e-4)


@pytest.mark.slow
def test_optimize_varies_them_together():
    """More sludge and a higher level both shorten the reaction."""
    vary = {"sbr.solids": [500, 2500], "sbr.phase.react.until": [2, 50]}
    study = {"type": "optimize", "minimize": "sbr.phase.react.elapsed", "vary": vary}
    found = solved(TOGETHER, study=study | {"subject_to": ["effluent.S <= 20"]})
    assert found["decisions"] == approx({"sbr.solids": 2500, "sbr.phase.react.until": 20}, rel=1e-4)


@pytest.mark.slow
def test_a_fit_recovers_a_settling_velocity_from_the_effluent(tmp_path):
    tables = changed(TOGETHER, sbr__solids=None, sbr__srt=50)
    rows = [
        (flow, solved(tables, feed__flow=flow, sbr__settling_velocity=300)["effluent"]["X"])
        for flow in (8, 12)
    ]
    (tmp_path / "states.csv").write_text("flow,effluent.X\n" + "".join(f"{q},{x}\n" for q, x in rows))
    study = {"type": "fit", "estimate": {"sbr.settling_velocity": [100, 900]}, "starts": 1}
    found = solved(tables, study=study | {"experiment": [{"data": str(tmp_path / "states.csv")}]})
    assert found["parameters"] == approx({"sbr.settling_velocity": 300}, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "measure", "limit"),
    [("asm1-methanol", "TN", 15), ("asm1-ammonium-control", "S_NH", 2.5), ("asm1-settling", "TSS", 30)],
)
def test_bundled_optima_sit_on_their_limits_and_a_leaner_plant_misses_them(name, measure, limit):
    coarse = {"study.tolerance": 1e-4}
    found = sbr_idaes.run(name, coarse).to_dict()
    ((path, value),) = found["decisions"].items()
    leaner = {path: value * (1.05 if path.endswith("until") else 0.95), "study.type": "steady"}
    assert found["effluent"][measure] == approx(limit, rel=1e-3)
    assert sbr_idaes.run(name, coarse | leaner).data["effluent"][measure] > 1.003 * limit


@pytest.mark.slow
@pytest.mark.parametrize("tables", [DOSED, HELD, LAYERED, UNTIL], ids=["dose", "solids", "layers", "until"])
def test_the_shortcut_names_what_its_closed_forms_cannot_take(tables, request):
    with pytest.raises(sbr_idaes.InputError, match=f"shortcut study cannot take {request.node.callspec.id}"):
        result(tables, study={"type": "shortcut"})
