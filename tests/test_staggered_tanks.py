"""An SBR whose tanks each keep their own clock: under a pattern, behind a buffer, in pulses and in storms."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from operated import ENDING, TOGETHER, changed, model, result, rotated, solved
from pytest import approx
from scipy.integrate import solve_ivp, trapezoid

from sbr_idaes import InputError, studies

pytestmark = pytest.mark.slow

TIMES, FLOWS, STRENGTHS = [0, 2, 5], [0.5, 1.6, 1.0], [0.8, 1.3, 1.0]
SHIFT = {"period": 8, "time": TIMES, "flow": FLOWS, "strength": STRENGTHS}
HOURS = np.linspace(0, 8, 1601)
PHASES = [{"name": "fill", "duration": 2, "fill": 1}, {"name": "react", "duration": 0.5}, *ENDING]
PAIR = {
    "kinetics": {"library": "monod"},
    "feed": {"flow": 20, "concentration": {"S": 300}, "pattern": SHIFT},
    "sbr": {"volume": 100, "tanks": 2, "srt": 16, "phase": PHASES},
}
"""Two tanks that fill in turn. Each takes 40 m³ in a mean cycle of 4 h, and wastes 25."""

TRACER = {"soluble": ["salt"], "processes": {"none": {"rate": "0 * salt", "stoichiometry": {"salt": -1}}}}


def factor(t, factors):
    return np.interp(t, TIMES, factors, period=8)


def inflow(t):
    return 20 * factor(t, FLOWS) / (trapezoid(factor(HOURS, FLOWS), HOURS) / 8)


def test_staggered_tanks_agree_with_cycling_each_one():
    def slopes(t, y, is_filling):
        volume, substrate, biomass = y
        growth, dilution = 0.304 * substrate / (7.4 + substrate) * biomass, is_filling * inflow(t) / volume
        fed = 300 * factor(t, STRENGTHS)
        return [dilution * volume, dilution * (fed - substrate) - growth / 0.48, growth - dilution * biomass]

    draws, tops, starts = [], [], []
    for offset in 0, 2:
        y = [60, 0, 300]
        for begin in offset + 4 * np.arange(40):
            starts.append(y)
            for span, is_filling in ((0, 2), 1), ((2, 2.5), 0):
                y = solve_ivp(slopes, np.add(begin, span), y, "LSODA", args=[is_filling], rtol=1e-8).y[:, -1]
            tops.append(y[0])
            draws.append((y[0] - 25 - 60, y[1]))
            y = [60, y[1], y[2] * (y[0] - 25) / 60]
    volumes, levels = np.array(draws)[[38, 39, 78, 79]].T
    found = solved(PAIR)
    assert found["effluent"]["S"] == approx(np.average(levels, weights=volumes), rel=1e-3)
    assert found["effluent_peak"]["S"] == approx(levels.max(), rel=1e-3)
    assert found["start"]["X"] == approx(starts[38][2], rel=1e-4)
    assert found["sbr"]["peak_volume"] == approx(max(tops), rel=1e-6)
    assert found["balance_closure"] < 1e-3 and not found["warnings"]


@pytest.mark.parametrize("tables", [PAIR, rotated(PAIR, "settle"), changed(TOGETHER, sbr__tanks=2)])
def test_a_flat_pattern_gives_the_steady_cycle(tables):
    steady = solved(tables, feed__pattern=None)
    flat = solved(tables, feed__pattern={"period": steady["sbr"]["cycle_time"], "time": [0], "flow": [1]})
    for key in "effluent", "waste", "flow":
        assert {j: flat[key][j] for j in steady[key]} == approx(steady[key], rel=1e-3, abs=1e-4)
    figures = ["solids", "mean_solids", "peak_solids", "true_srt", "sludge_production"]
    assert [flat["sbr"][name] for name in figures] == approx([steady["sbr"][n] for n in figures], rel=1e-3)
    assert flat["multipliers"][0] == approx(steady["multipliers"][0], rel=0.03)


@settings(max_examples=4, phases=[Phase.generate])
@given(st.lists(st.floats(0.2, 2), min_size=3, max_size=3), st.integers(0, 50), st.integers(1, 3))
def test_a_buffer_holds_the_swing_of_the_inflow_less_the_fills_and_loses_nothing(flows, lowest, tanks):
    feed = {"flow": 5, "concentration": {"salt": 100}, "pattern": SHIFT | {"flow": flows}}
    found = solved(PAIR, kinetics=TRACER, feed=feed, sbr__buffer=lowest, sbr__tanks=tanks, sbr__srt=None)
    hours = np.arange(24_000) / 3000 + 1 / 6000
    flow = 5 * factor(hours, flows) / factor(hours, flows).mean()
    fills = sum((hours - 4 * k / tanks) % 4 < 2 for k in range(tanks)) * 10 / tanks
    swing = np.ptp(np.cumsum(flow - fills)) / 3000
    assert found["sbr"]["equalisation_volume"] == approx(lowest + swing, rel=2e-3, abs=0.02)
    assert found["effluent"]["salt"] == approx(100 * np.average(factor(hours, STRENGTHS), weights=flow), 2e-3)
    assert found["sbr"]["peak_volume"] == approx(100, rel=1e-4)


def test_a_tank_that_is_fed_while_it_draws_still_falls_to_its_low_level():
    phases = [{"name": "react", "duration": 3, "fill": 0.75}, {"name": "draw", "duration": 1, "fill": 0.25}]
    phases[1]["draw"] = 1
    feed = PAIR["feed"] | {"concentration": {"salt": 100}}
    found = result(PAIR, kinetics=TRACER, feed=feed, sbr={"volume": 200, "phase": phases})
    volume = found.frames["profile"].set_index("time (h)")["tank 1 (m3)"]
    assert volume.iloc[[0, -1, np.abs(volume.index - 4).argmin()]].tolist() == approx([140] * 3)
    assert found.data["effluent"]["salt"] == approx(found.data["feed"]["salt"], rel=1e-4)


def test_a_schedule_with_gaps_is_warned_of():
    warnings = " ".join(solved(PAIR, sbr__tanks=1, feed__flow=10, feed__pattern__flow=[2, 2, 1])["warnings"])
    assert "no tank of sbr can take the inflow" in warnings and "than flows in" in warnings


def test_conditions_and_held_solids_come_to_the_same_state_in_a_long_run():
    phases = [PHASES[0], {"name": "react", "duration": 0.5, "until": "S <= 3", "spare_to": "fill"}, *ENDING]
    plant = changed(PAIR, sbr__phase=phases, sbr__srt=None, sbr__solids=900, sbr__buffer=10)
    found = solved(plant)
    run = solved(
        plant,
        study={"type": "transient", "start": "mean", "times": [0, 240], "mean_from": 232, "tolerance": 1e-3},
    )
    assert found["sbr"]["solids"] == approx(900, rel=2e-3)
    assert run["effluent"] == approx(found["effluent"], rel=2e-3) and run["waste"] == approx(
        found["waste"], rel=2e-3
    )


def _pond(**sbr):
    batch = {"name": "sbr", "type": "sbr", "inlets": ["feed"], "volume": 100, "phase": PHASES} | sbr
    pond = {"name": "pond", "type": "tank", "inlets": ["sbr"], "volume": 30}
    fading = {"soluble": ["dye"], "processes": {"fades": {"rate": "0.5 * dye", "stoichiometry": {"dye": -1}}}}
    feed = {"flow": 10, "concentration": {"dye": 100}}
    return {"kinetics": fading, "effluent": "pond", "feed": feed, "unit": [batch, pond]}


def test_a_pond_takes_pulses_as_its_closed_form_says():
    averaged, pulsed = solved(_pond()), solved(_pond(pulses=True))
    drawn = averaged["unit"]["sbr"]["effluent"]["dye"]
    assert averaged["effluent"]["dye"] == approx(drawn / (1 + 0.5 * 3), rel=1e-4)
    # 40 m³ pass in half an hour, and then the pond stands for 3.5 h.
    rate, limit = 80 / 30 + 0.5, drawn / (1 + 0.5 * 30 / 80)
    passing, standing = np.exp(-0.5 * rate), np.exp(-0.5 * 3.5)
    top = limit * (1 - passing) / (1 - passing * standing)
    assert pulsed["effluent_peak"]["dye"] == approx(top, rel=1e-4)
    assert pulsed["effluent"]["dye"] == approx(
        limit - (limit - top * standing) * (1 - passing) / (0.5 * rate), 1e-4
    )
    assert pulsed["flow"]["effluent_peak"] == approx(80)


def test_averaged_ports_lose_nothing_in_a_recycle_under_a_pattern():
    plant = changed(_pond(tanks=2, inlets=["feed", "pond.back"]), kinetics=TRACER)
    plant["unit"][1]["outflows"] = {"back": 4}
    found = solved(plant, feed={"flow": 10, "concentration": {"salt": 100}, "pattern": SHIFT})
    assert found["effluent"]["salt"] == approx(found["feed"]["salt"], rel=1e-4) and found["stable"]


def test_a_storm_cycle_keeps_the_level_down():
    steps = [{"time": 8, "flow": 40}, {"time": 20, "flow": 20}]
    study = {"type": "transient", "start": "steady", "times": [0, 32], "step": steps, "mean_from": 0}
    plant = changed(PAIR, feed__pattern=None, study=study)
    usual, halved = solved(plant), solved(plant, study__storm={"above": 30, "set": {"sbr.cycle_time": 2}})
    assert usual["sbr"]["peak_volume"] == approx(140) and "rises to 140 m3" in " ".join(usual["warnings"])
    assert halved["sbr"]["peak_volume"] == approx(100) and halved["storm_cycles"] == 11
    assert np.diff(halved["cycle_end"]) == approx([4, 2, 2, 2, 2, 2, 2, 4, 4, 4])


def test_python_takes_a_pattern_and_a_peak_and_keeps_the_cycles_length():
    m = model(PAIR, feed__pattern=None)
    sbr = m.fs.sbr
    pattern = studies.Pattern(8, TIMES, [(sbr.feed.flow_vol, FLOWS)])
    worst = studies.peak(1000 * sbr.effluent.conc_mass_comp[0, "S"])
    vary = [(sbr.duration["react"], 0, 1)]
    found = studies.optimize(
        m, pattern=pattern, vary=vary, minimize=sbr.duration["react"], subject_to={"S": worst <= 4}
    )
    assert found.data["effluent_peak"]["S"] == approx(4, rel=2e-3)
    assert sum(duration.value for duration in sbr.duration.values()) == approx(4 * 3600)
    assert studies.steady(m, pattern=pattern).data["effluent"] == approx(found.data["effluent"], rel=1e-4)
    assert not sbr.effluent.flow_vol[0].fixed and not sbr.level["fill"].fixed


_COURSE = {"type": "transient", "start": "mean", "times": [0, 8]}
_RETURNING = _pond(pulses=True, inlets=["feed", "pond.back"])
_RETURNING["unit"][1]["outflows"] = {"back": 4}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (changed(PAIR, sbr__pulses=True, sbr__phase__draw__duration=0), "draw.duration: with sbr.pulses"),
        (_RETURNING, "unit.pond.outflows: .* between the draws of unit.sbr"),
        (changed(PAIR, study=_COURSE | {"mean_from": 7}), "study.mean_from: .* one cycle before"),
        (
            changed(PAIR, study=_COURSE | {"storm": {"above": 9, "set": {"sbr.volume": 9}}}),
            "sbr.volume is no setting",
        ),
        (changed(PAIR, sbr__buffer=-1), "sbr.buffer: it must be zero or more"),
    ],
)
def test_bad_input_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        result(tables)
