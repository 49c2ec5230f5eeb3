"""Gases that the air strips, against closed forms and the conservation of mass."""

import copy

import pytest

from sbr_idaes import InputError, Units, library, run

KINETICS = {
    "soluble": ["S", "O", "G"],
    "biomass": ["X"],
    "oxygen": "O",
    "processes": {
        "growth": {
            "rate": "0.3 * S / (20 + S) * O / (0.2 + O) * X",
            "stoichiometry": {"S": -2, "O": -1, "X": 1},
        }
    },
    "gases": {"G": {"kla_ratio": 0.5, "saturation": 1}},
}
FEED = {"flow": 10, "concentration": {"S": 200, "G": 9}}
AIR = {"kla": 4, "oxygen_setpoint": 2}
PHASES = [
    {"name": "fill", "duration": 1, "fill": 1, "kla": 4},
    {"name": "react", "duration": 3, **AIR},
    {"name": "draw", "duration": 0.5, "draw": 1, "react": False},
]
PLANTS = {
    "sbr": {"sbr": {"volume": 100, "carryover": 0.5, "phase": PHASES}},
    "network": {
        "effluent": "b",
        "unit": [
            {"name": "a", "type": "tank", "inlets": ["feed"], "volume": 100, **AIR},
            {"name": "b", "type": "tank", "inlets": ["a"], "volume": 50, "kla": 1},
        ],
    },
}


def case(**tables):
    return copy.deepcopy({"kinetics": KINETICS, "feed": FEED} | tables)


@pytest.mark.slow
def test_a_stage_strips_at_the_applied_kla():
    stage = run(case(stage=[{"volume": 100, **AIR}])).data["stages"][0]
    stripping = 0.5 * stage["applied_kla"] * 100
    left = (10 * 9 + stripping * 1) / (10 + stripping)
    assert stage["applied_kla"] < 2
    assert stage["tank"]["G"] == pytest.approx(left, rel=1e-6)
    assert stage["emission"]["G"] == pytest.approx(10 * (9 - left), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "varies"), [("sbr", False), ("sbr", True), ("network", True)])
def test_what_is_fed_and_not_discharged_is_emitted(kind, varies):
    tables = case(**PLANTS[kind])
    if varies:
        tables["feed"]["pattern"] = {"period": 9, "time": [0, 4.5], "flow": [0.8, 1.2]}
    data = run(tables).data
    assert data[kind]["emission"]["G"] == pytest.approx(10 * (9 - data["effluent"]["G"]), rel=1e-4)
    assert data["effluent"]["G"] < 4
    assert data["balance_closure"] < 1e-4


@pytest.mark.parametrize(
    ("gases", "message"),
    [
        ({"X": {"kla_ratio": 1}}, "kinetics.gases"),
        ({"O": {"kla_ratio": 1}}, "kinetics.gases.O"),
        ({"G": {"kla_ratio": -1}}, "kinetics.gases.G.kla_ratio"),
        ({"G": {"kla_ratio": 1, "saturation": -1}}, "kinetics.gases.G.saturation"),
    ],
)
def test_bad_gases_are_refused(gases, message):
    with pytest.raises(InputError, match=message):
        run(case(kinetics=KINETICS | {"gases": gases}, stage=[{"volume": 100, **AIR}]))


def test_gases_survive_an_extension_in_the_users_units():
    added = {"gases": {"S_NH": {"kla_ratio": 0.01, "saturation": 0.002}}}
    kinetics = library.load("asm1", units=Units(concentration="kg/m3"), extension=added)
    assert kinetics.gases["S_NH"].saturation == pytest.approx(0.002)
