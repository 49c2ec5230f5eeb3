"""Transients of SBRs under changes within a cycle, and of SBRs with tanks, against SciPy and closed forms."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from building import flowsheet_of, solved
from plants import flowsheet, small_sbr
from pyomo.network import Arc
from pytest import approx
from scipy.integrate import solve_ivp

import sbr_idaes
from sbr_idaes import studies

KINETICS = {"library": "monod", "parameters": {"mu_m": 0.3, "K_S": 40, "Y": 0.5, "b": 0.01}}
PHASES = [
    {"name": "fill", "duration": 2, "fill": 1},
    {"name": "react", "duration": 1},
    {"name": "waste", "duration": 0, "waste": 1},
    {"name": "draw", "duration": 1, "draw": 1, "react": False},
]
SBR = {"volume": 100, "srt": 100, "phase": PHASES}
FEED = {"flow": 10, "concentration": {"S": 500}}
START = {"S": 5, "X": 400}


def run(steps, times, start=START):
    study = {"type": "transient", "start": start, "times": times, "step": steps}
    return solved(kinetics=KINETICS, feed=FEED, sbr=SBR, study=study)


def by_scipy(y, stretches):
    """S, X and the volume, through stretches of (hours, flow into the tank, its substrate)."""

    def slopes(_, y, flow, fed):
        growth = 0.3 * y[0] / (40 + y[0]) * y[1]
        return [flow / y[2] * (fed - y[0]) - growth / 0.5, growth - (0.01 + flow / y[2]) * y[1], flow]

    for hours, *given in stretches:
        y = solve_ivp(slopes, (0, hours), y, "LSODA", args=given, rtol=1e-10, atol=1e-10).y[:, -1]
    return y


def test_a_slug_within_a_fill_is_seen():
    steps = [{"time": 0.5, "concentration": {"S": 3000}}, {"time": 1, "concentration": {"S": 500}}]
    found = run(steps, [0.5, 3])["concentration"]
    for k, stretches in enumerate(
        [[(0.5, 20, 500)], [(0.5, 20, 500), (0.5, 20, 3000), (1, 20, 500), (1, 0, 0)]]
    ):
        assert [found["S"][k], found["X"][k]] == approx(by_scipy([5, 400, 60], stretches)[:2], rel=1e-6)


def test_a_storm_within_a_fill_raises_the_level_and_warns():
    found = run([{"time": 1, "flow": 15}], [3, 4])
    s, x, volume = by_scipy([5, 400, 60], [(1, 20, 500), (1, 30, 500), (1, 0, 0)])
    assert found["concentration"]["S"] == approx([s, s], rel=1e-6)
    # 4 m³ are wasted, and the draw makes room for the 60 m³ that the next fill will bring.
    assert found["concentration"]["X"] == approx([x, x * (volume - 4) / 40], rel=1e-6)
    assert any("rises to 1.1 times its volume" in warning for warning in found["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("stop", [4, 5])
def test_the_feed_stops_for_a_weekend(stop):
    """The level stays low and nothing is wasted, so the sludge only decays, for three hours in four."""
    found = run([{"time": stop, "flow": 0}, {"time": 60, "flow": 10}], [4, 12, 60, 63])["concentration"]
    assert found["X"][2] / found["X"][1] == approx(np.exp(-0.01 * 36), rel=1e-5)
    first = by_scipy([found["S"][0], found["X"][0], 60], [(stop - 4 or 1e-12, 20, 500), (7 - stop + 3, 0, 0)])
    assert found["X"][1] == approx(first[1] * first[2] / 60, rel=1e-2)
    again = by_scipy([found["S"][2], found["X"][2], 60], [(2, 20, 500), (1, 0, 0)])
    assert [found["S"][3], found["X"][3]] == approx(again[:2], rel=1e-6)


@pytest.mark.slow
def test_a_fit_sees_a_change_within_a_fill():
    times = np.arange(0.25, 3.01, 0.25)
    rows = [
        by_scipy(
            [5, 400, 60],
            [(min(t, 1), 20, 500), (np.clip(t - 1, 1e-12, 1), 12, 500), (max(t - 2, 1e-12), 0, 0)],
        )
        for t in times
    ]
    data = pd.DataFrame(np.array(rows)[:, :2], columns=["S", "X"]).assign(time=times)
    m = flowsheet_of(
        kinetics={"library": "monod", "parameters": KINETICS["parameters"] | {"mu_m": 0.2}},
        feed=FEED,
        sbr=SBR,
    )
    change = studies.Change(m.fs.sbr.inlet.flow_vol[0], [1], [6])
    experiment = studies.Experiment(m, data, start=START, changes=[change])
    assert studies.fit([experiment], estimate={"mu_m": [0.05, 1]}, starts=1).data["parameters"][
        "mu_m"
    ] == approx(0.3, rel=1e-4)


def in_series(tank_first):
    m = flowsheet("monod")
    packages = {"property_package": m.fs.properties, "reaction_package": m.fs.reactions}
    if tank_first:
        m.fs.tank = sbr_idaes.Chemostat(**packages)
    sbr = small_sbr(m)
    if not tank_first:
        m.fs.tank = sbr_idaes.Chemostat(**packages)
    m.fs.tank.volume.fix(1)
    ends = (m.fs.tank.outlet, sbr.inlet) if tank_first else (sbr.effluent, m.fs.tank.inlet)
    m.fs.pipe = Arc(source=ends[0], destination=ends[1])
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    first = m.fs.tank if tank_first else sbr
    sbr_idaes.fix_feed(first, {"S": 300}, flow=0.4)
    return m, first


@pytest.mark.slow
@pytest.mark.parametrize("tank_first", [True, False])
def test_a_mixed_flowsheet_starts_up_to_its_periodic_state_and_outlasts_a_stop(tank_first):
    m, first = in_series(tank_first)
    stop = studies.Change(first.inlet.flow_vol[0], [30, 50], [0, 0.4])
    found = studies.transient(m, start={"X": 100}, times=[4.25 * 80], changes=[stop]).data
    reactors, settled = (
        {stage["name"]: stage["concentration"] for stage in found["stages"]},
        studies.steady(m).data,
    )
    for name, expected in ("sbr", settled["start"]), ("tank", settled["stages"][0]["tank"]):
        assert {j: values[0] for j, values in reactors[name].items()} == approx(expected, rel=1e-4, abs=1e-5)


def test_an_sbr_is_fed_what_the_tank_before_it_holds_at_the_moment():
    """Without biomass the tank fills with substrate exponentially, and the SBR takes the integral of that."""
    m, _ = in_series(tank_first=True)
    found = studies.transient(m, start={}, times=[1]).data["concentration"]["S"]
    mean_fed = 300 * (1 - (1 - np.exp(-0.4)) / 0.4)
    assert found == approx([0.4 * 4.25 / 4 * mean_fed], rel=1e-6)


@pytest.mark.slow
def test_two_sbrs_keep_their_own_cycle_times():
    m = flowsheet("monod")
    sbrs = small_sbr(m, [1, 2])
    sbrs[2].duration["react"].fix(1.75 * 3600)
    for sbr in sbrs.values():
        sbr_idaes.fix_feed(sbr, {"S": 100}, flow=0.4)
    first, second = studies.transient(m, start={}, times=[51]).data["stages"]
    assert first["concentration"]["S"] == approx([100 * (1 - (1 - 0.425) ** 12)], rel=1e-7)
    assert second["concentration"]["S"] == approx([100 * (1 - (1 - 0.3) ** 17)], rel=1e-7)
