"""The models are plain Pyomo: POUNCE, which reads them as AMPL files, finds the same answers."""

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401  It registers the solver.
import pytest
import reference
from building import flowsheet, grams, packages
from pytest import approx

import sbr_idaes
from sbr_idaes import CyclePhase


def solve_by_pounce(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m, options={"tol": 1e-10}))


@pytest.mark.slow
def test_cycle():
    m = flowsheet("wang")
    m.fs.sbr = sbr = sbr_idaes.SequencingBatchReactor(
        phases=[CyclePhase("fill", fill=1), CyclePhase("draw", draw=1)], **packages(m)
    )
    feed = {"concentration": {"phenol": 60, "glucose": 50}}
    sbr_idaes.fix_feed(sbr, feed["concentration"])
    sbr.volume.fix(1000)
    sbr.carryover.fix(1)
    sbr.exchange_ratio.fix(0.5)
    sbr.duration.fix(2700)
    sbr.default_initializer().initialize(sbr)
    before = grams(sbr.effluent)

    # Another design, so that the initializer's answer is not the solution.
    sbr.exchange_ratio.fix(0.55)
    solve_by_pounce(m)
    schedule = [{"duration": 0.75, "fill": 1}, {"duration": 0.75, "draw": 1}]
    design, model = (
        {"volume": 1000, "exchange_ratio": 0.55, "carryover": 1, "phase": schedule},
        reference.wang(),
    )
    start = [1000 * sbr.conc_start["fill", j].value for j in model.components]
    effluent = reference.periodic(model, feed, design, start)[2]["effluent"]
    assert grams(sbr.effluent) == approx(model.table(effluent), rel=1e-4)
    assert grams(sbr.effluent)["phenol"] > 1.1 * before["phenol"]


@pytest.mark.parametrize("hold_solids", [False, True])
def test_least_volume_of_a_stage(hold_solids):
    m = flowsheet("power-law")
    m.fs.stage = stage = sbr_idaes.RecycleChemostat(hold_solids=hold_solids, **packages(m))
    sbr_idaes.fix_feed(stage, {"S": 631}, flow=3600)
    stage.volume.fix(5 * 3600)
    stage.recycle_ratio.fix(1)
    stage.solids_setpoint.fix(1) if hold_solids else stage.waste_fraction.fix(0.3)
    stage.default_initializer().initialize(stage)
    stage.volume.unfix()
    m.target = pyo.Constraint(expr=stage.effluent.conc_mass_comp[0, "S"] <= 0.126)
    m.hours = pyo.Objective(expr=stage.volume / 3600)
    solve_by_pounce(m)
    uptake = 0.308 * 0.126**0.71
    assert m.hours() == approx(0.505 / uptake if hold_solids else 0.3 / (1.03 * (uptake - 0.012)), rel=1e-5)
