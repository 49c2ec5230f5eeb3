"""Settling that is solved in layers."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from operated import ENDING, LAYERED, changed, model, result, rotated, solved, takacs
from pytest import approx

from sbr_idaes import InputError
from sbr_idaes.dynamics.plant import plant_of
from sbr_idaes.dynamics.seeding import check_design

SAND = {
    "kinetics": {
        "soluble": ["salt"],
        "particulate": ["sand"],
        "processes": {"none": {"rate": "0 * salt", "stoichiometry": {"salt": -1}}},
    },
    "feed": {"flow": 10, "concentration": {"salt": 50, "sand": 600}},
    "sbr": {
        "volume": 200,
        "srt": 100,
        "layers": 6,
        "depth": 5,
        "phase": [{"name": "fill", "duration": 2.5, "fill": 1}, *ENDING],
    },
}


@pytest.fixture(scope="module")
def plain():
    return solved(SAND)


@pytest.fixture(scope="module")
def many_layers():
    return result(SAND, sbr__layers=24)


@pytest.mark.slow
def test_the_blanket_sinks_at_kynchs_velocity(many_layers):
    settling = many_layers.frames["profile"].query("phase == 'settle'")
    solids = settling["sand (g/m3)"].iloc[0] / 1000
    sunk = takacs(solids, 0.00228 * solids) * 0.5 / 24
    hours = settling["time (h)"] - settling["time (h)"].iloc[0]
    surface, blanket = (np.interp(0.5, hours, settling[name]) for name in ("surface (m)", "blanket (m)"))
    assert sunk > 1.5 and surface - blanket == approx(sunk, abs=surface / 24)
    assert "blanket" in [chart.name for chart in many_layers.charts]


@pytest.mark.slow
def test_the_effluent_converges_at_first_order_and_says_how_far_it_still_moves(plain, many_layers):
    runs = [plain, solved(SAND, sbr__layers=12), many_layers.to_dict()]
    coarse, middle, fine = (run["effluent"]["sand"] for run in runs)
    assert 1.7 < (coarse - middle) / (middle - fine) < 6
    check = runs[1]["sbr"]["layer_check"]
    assert (check["layers"], check["effluent_solids"]) == (24, approx(fine, rel=0.03))
    assert check["change"] == approx(check["effluent_solids"] / middle - 1)
    assert any("still depend on sbr.layers" in warning for warning in runs[0]["warnings"])


@pytest.fixture(scope="module")
def two_layers():
    return model(SAND, sbr__layers=2, sbr__retained={"sand": 0})


@pytest.mark.slow
@settings(max_examples=40)
@given(st.floats(0.05, 12), st.floats(0.05, 12), st.floats(0.3, 0.9), st.floats(1.5, 8), st.floats(60, 500))
def test_the_flux_is_godunovs(two_layers, above, below, hindrance, flocculation, cap):
    """The cap and the peak may meet in one corner, where rounding the solids takes 1.4% of the flux."""
    unit, plant = two_layers.fs.sbr, plant_of(two_layers)
    unit.hindrance.fix(hindrance)
    unit.flocculation.fix(flocculation)
    unit.max_settling_velocity.fix(cap / 86400)
    check_design(plant, plant.values())
    settle = next(segment for segment in plant.cycles[0].segments if segment.name == "settle")
    mean = (above + below) / 2
    states = np.array([[0, mean, 0, below, 0, above]])
    slope = settle.ode.along(states, plant.cycles[0].arguments(), np.zeros(1))[0][0, 3]
    between = np.linspace(above, below, 20001)
    fluxes = between * takacs(between, 0.00228 * mean, 474, hindrance, flocculation, cap)
    expected = fluxes.min() if above <= below else fluxes.max()
    assert slope * 24 * 5 * unit.level["settle"].value / 2 == approx(expected, rel=0.02, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{}, {"sbr__retained": {"sand": 0}}], ids=["in proportion", "each component"]
)
@pytest.mark.parametrize("first", ["fill", "draw"])
def test_neither_the_first_phase_nor_the_form_of_the_layers_changes_the_answer(first, keys, plain):
    """With the draw first, layers outlast the cycle."""
    found = plain if first == "fill" and not keys else solved(rotated(SAND, first), **keys)
    assert found["effluent"] == approx(plain["effluent"], rel=1e-4)
    assert found["multipliers"][0] == approx(plain["multipliers"][0], rel=1e-4)
    assert 2 * found["waste"]["sand"] + 8 * found["effluent"]["sand"] == approx(6000, rel=1e-7)
    study = {"type": "transient", "start": "steady", "times": [0, 8]}
    course = solved(rotated(SAND, first), study=study, **keys)
    assert course["cycle_effluent"]["sand"] == approx([plain["effluent"]["sand"]] * 2, rel=1e-4)


@pytest.mark.slow
def test_a_municipal_plant_agrees_with_cycling_the_exact_flux():
    found = solved(LAYERED)
    assert (found["effluent"]["X_BH"], found["start"]["X_I"]) == approx((15.13661, 1270.9188), rel=1e-3)


@pytest.mark.slow
def test_a_reacting_blanket_that_is_wasted_from_the_floor_agrees_too():
    settling = [
        phase | {"settle": True, "react": True} for phase in (*ENDING[1:], ENDING[0] | {"duration": 0.1})
    ]
    phases = [*LAYERED["sbr"]["phase"][:2], *settling]
    found = solved(LAYERED, sbr__phase=phases, sbr__layers=6, sbr__srt=2400, study={"tolerance": 1e-4})
    assert (found["waste"]["S_NO"], found["waste"]["X_BH"]) == approx((7.4173541, 5387.7372), rel=5e-3)
    assert (found["effluent"]["S_NO"], found["effluent"]["X_BH"]) == approx((13.575248, 32.879379), rel=5e-3)
    assert found["balance_closure"] < 1e-8


@pytest.mark.slow
def test_feeding_while_drawing_pushes_the_liquid_up_as_tanks_in_series():
    """At one level, the feed reaches the top of n layers as the gamma distribution says."""
    phases = [
        {"name": "exchange", "duration": 4, "fill": 1, "draw": 1, "react": False},
        {"name": "mix", "duration": 0},
    ]
    study = {"type": "transient", "start": {"sand": 100}, "times": [0, 4]}
    course = solved(SAND, sbr__phase=phases, sbr__srt=None, sbr__volume=50, sbr__layers=4, study=study)
    passed = 4 * 0.8
    stayed = sum((4 - k) * math.exp(-passed) * passed**k / math.factorial(k) for k in range(4))
    assert course["concentration"]["salt"][-1] == approx(50 * (1 - stayed / 4), rel=1e-6)


@pytest.mark.slow
def test_a_blanket_in_the_draw_is_a_result_with_a_warning(plain):
    hasty = {"sbr__phase__settle__duration": 0.01, "sbr__phase__draw__duration": 0.05}
    found = solved(SAND, **hasty)
    assert found["effluent"]["sand"] > 400
    assert any("blanket of sbr reaches the draw" in warning for warning in found["warnings"])
    assert not any("reaches the draw" in warning for warning in plain["warnings"])


@pytest.mark.parametrize(
    ("name", "velocity", "hindrance"),
    [
        (None, 9.552, 0.493),
        ("haertel", 9.552, 0.493),
        ("ekama-marais", 5.938, 0.433),
        ("ekama-marais-diluted", 7.974, 0.343),
        ("cylinder", 9.968, 0.409),
        ("cylinder-stirred", 8.310, 0.541),
        ("settleometer", 10.292, 0.431),
        ("settleometer-stirred", 8.069, 0.447),
    ],
)
def test_correlations_at_an_index_of_100(name, velocity, hindrance):
    unit = model(SAND, sbr__layers=2, sbr__svi=100, sbr__svi_correlation=name).fs.sbr
    assert 3600 * pyo.value(unit.settling_velocity) == approx(velocity, abs=1e-3)
    assert pyo.value(unit.hindrance) == approx(hindrance, abs=1e-3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"layers": 101}, "sbr.layers: give 2 to 100 layers, not 101"),
        ({"layers": 1e15}, "sbr.layers: give 2 to 100 layers"),
        ({"layers": 1}, "sbr.layers: give 2 to 100"),
        ({"layers": 2.5}, "sbr.layers: it must be a whole number"),
        ({"carryover": 0.01}, "sbr.carryover: layers give the effluent's solids"),
        ({"phase__draw__react": True}, "sbr.layers: no phase that draws also settles"),
        ({"flocculation": 0.5}, "sbr.flocculation: it must exceed the hindrance"),
        ({"hindrance": 0}, "sbr.hindrance: with layers"),
        ({"svi": 100, "hindrance": 0.5}, "sbr.hindrance: sbr.svi sets it"),
        ({"svi_correlation": "haertel"}, "sbr.svi_correlation: give sbr.svi too"),
        ({"svi": 100, "svi_correlation": "hartel"}, "Did you mean 'haertel'"),
        ({"layers": None, "unsettleable": 0.01}, "sbr.unsettleable: it acts only with sbr.layers"),
    ],
)
def test_bad_input_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        result(SAND, **{f"sbr__{key}": value for key, value in given.items()})


def test_reacting_layers_have_a_lower_limit():
    reacting = changed(LAYERED, sbr__phase__settle__react=True, sbr__phase__settle__settle=True)
    with pytest.raises(InputError, match="2 to 30 layers, since each holds 13 components"):
        result(reacting, sbr__layers=31)
    with pytest.raises(InputError, match="settle.settle: air mixes the tank"):
        result(reacting, sbr__phase__settle__kla=1)
