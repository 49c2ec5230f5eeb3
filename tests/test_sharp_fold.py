"""A strong inhibitory waste whose substrate runs out just before the draw, which makes the fold sharp."""

import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import sbr_idaes

PHENOL = """
kinetics = { library = "andrews", parameters = { mu_m = 0.4, K_S = 10, K_I = 50, Y = 0.6, b = 0.005 } }
feed = { flow = 10, concentration = { S = 1500 } }

[sbr]
volume = 72.5
srt = 48
carryover = 0.05
phase = [
    { name = "fill", duration = 0.5, fill = 1 },
    { name = "react", duration = 3 },
    { name = "waste", duration = 0, waste = 1 },
    { name = "draw", duration = 0.5, draw = 1, react = false },
]
"""


@pytest.fixture
def phenol(tmp_path):
    (tmp_path / "phenol.toml").write_text(PHENOL)
    return tmp_path / "phenol.toml"


def biomass_after_cycling(volume):
    def slopes(_, y, flow):
        s, x, level = y
        mu = 0.4 * s / (10 + s + s * s / 50)
        return [flow / level * (1500 - s) - mu * x / 0.6, (mu - 0.005 - flow / level) * x, flow]

    y = [0, 30000, volume - 40]
    for _ in range(150):
        for flow, hours in (80, 0.5), (0, 3):
            y = solve_ivp(slopes, (0, hours), y, "LSODA", args=(flow,), rtol=1e-7, atol=1e-9).y[:, -1]
        y = [y[0], y[1] * (volume * (1 - 4 / 48) / (volume - 40)) ** 0.95, volume - 40]
    return y[1]


@pytest.mark.slow
def test_all_three_states_are_found(phenol):
    found = sbr_idaes.run(phenol, {"study.type": "states"}).to_dict()
    assert found["complete"] and [state["stable"] for state in found["states"]] == [True, False, True]
    assert found["states"][0]["start"]["X"] == approx(biomass_after_cycling(72.5), rel=1e-4)


@pytest.mark.slow
def test_the_least_volume_stands_just_back_from_the_fold(phenol):
    study = {"type": "optimize", "minimize": "sbr.volume", "vary": {"sbr.volume": [45, 200]}}
    best = sbr_idaes.run(phenol, {"study": study | {"subject_to": ["effluent.S <= 1"]}})
    volume = best.to_dict()["objective"]
    assert "held by the edge of washout" in best.verdict and "study.margin" in best.warnings[0]
    assert biomass_after_cycling(volume) > 1000 and biomass_after_cycling(0.997 * volume) < 1
