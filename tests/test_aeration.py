"""Diffusers and blowers, against published values, closed forms and a count of the tanks that aerate."""

import copy
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from pyomo.util.check_units import assert_units_equivalent

import sbr_idaes as si
from sbr_idaes.studies.shortcut.study import VARIANTS
from sbr_idaes.unit_models.aeration import clean_water_saturation

KINETICS = {
    "soluble": ["S", "O"],
    "biomass": ["X"],
    "oxygen": "O",
    "processes": {
        "growth": {
            "rate": "0.3 * S / (20 + S) * O / (0.2 + O) * X",
            "stoichiometry": {"S": -2, "O": -1, "X": 1},
        }
    },
}
STAGE = [{"volume": 1000, "kla": "100 1/d"}]
SBR = {
    "volume": 100,
    "tanks": 2,
    "carryover": 0.5,
    "phase": [
        {"name": "fill", "duration": 1, "fill": 1, "kla": 4},
        {"name": "react", "duration": 2, "kla": 6, "oxygen_setpoint": 2},
        {"name": "draw", "duration": 1, "draw": 1, "react": False},
    ],
}


def case(feed=(), **tables):
    fed = {"flow": 20, "temperature": 20, "concentration": {"S": 200}} | dict(feed)
    return copy.deepcopy({"kinetics": KINETICS, "feed": fed, "aeration": {"depth": 3.7}} | tables)


@pytest.mark.parametrize(("celsius", "published"), [(10, 11.288), (15, 10.084), (20, 9.092), (30, 7.559)])
def test_saturation_is_benson_and_krauses(celsius, published):
    found = pyo.value(clean_water_saturation((celsius + 273.15) * pyo.units.K))
    assert 1000 * found == pytest.approx(published, abs=6e-4)


@pytest.mark.slow
def test_the_worked_example_of_qsdsan():
    result = si.run(case(stage=STAGE))
    stage = result.data["stages"][0]
    assert 24 * stage["field_kla"] == pytest.approx(60)
    assert stage["oxygen_saturation"] == pytest.approx(9.87, abs=0.005)
    assert 0.024 * stage["sotr"] == pytest.approx(1039, abs=0.5)
    assert 24 * stage["air_flow"] == 24 * stage["peak_air_flow"] == pytest.approx(12470.65, abs=0.01)
    assert stage["aeration_power"] == stage["peak_blower_power"] == pytest.approx(8.06, rel=2e-3)
    deficit = stage["oxygen_saturation"] - stage["tank"]["O"]
    assert stage["oxygen_demand"] == pytest.approx(1000 * 2.5 * deficit)
    assert result.report_tables["Aeration"].set_index("key")["value"]["beta"] == 0.95


@pytest.mark.slow
def test_cold_water_on_a_mountain():
    air = {"depth": 3.7, "altitude": "2 km", "air_temperature": "32 °F", "fouling": 0.8}
    stage = si.run(case({"temperature": 10}, stage=STAGE, aeration=air)).data["stages"][0]
    thinner = 79.495 / 101.325  # The standard atmosphere at 2000 m.
    assert 24 * stage["field_kla"] == pytest.approx(48 / 1.024**10)
    assert stage["oxygen_saturation"] == pytest.approx(0.95 * 11.288 * 1.142746 * thinner, rel=1e-4)
    assert 24 * stage["air_flow"] == pytest.approx(12470.65 * 273.15 / 293.15 / thinner, rel=1e-4)


@pytest.mark.slow
def test_an_sbrs_blowers_follow_its_level():
    phases = [SBR["phase"][0], {"name": "react", "duration": 2, "kla": 6}, SBR["phase"][2]]
    sbr = si.run(case(sbr=SBR | {"phase": phases})).data["sbr"]
    per_kla = 12470.65 / 1000  # m³/h of air for 1/h in 100 m³.

    def power(kla, level):
        ratio = (108.325 + 9.81 * (3.95 * level - 0.25)) / 100.325
        return kla * per_kla / 3600 * 101.325 * (ratio**0.283 - 1) / (0.283 * 0.7)

    filling = power(4, np.linspace(0.6, 1, 2001)).mean()
    assert sbr["phase"]["react"]["field_kla"] == pytest.approx(3.6)
    assert sbr["air_flow"] == pytest.approx(2 * (4 + 2 * 6) / 4 * per_kla, rel=1e-5)
    assert sbr["aeration_power"] == pytest.approx(2 * (filling + 2 * power(6, 1)) / 4, rel=1e-4)
    assert sbr["peak_air_flow"] == pytest.approx(10 * per_kla, rel=2e-4)
    assert sbr["peak_blower_power"] == pytest.approx(power(10, 1), rel=2e-4)


@pytest.mark.parametrize("aerated", [4, 13])
def test_the_peak_is_that_of_the_tanks_that_aerate_together(aerated):
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.properties = si.BioParameterBlock(kinetics=si.Kinetics(KINETICS))
    m.fs.reactions = si.BioReactionParameterBlock(property_package=m.fs.properties)
    m.fs.aeration = si.Aeration()
    phases = [si.CyclePhase("fill", fill=1), *(si.CyclePhase(str(k), aerated=True) for k in range(aerated))]
    m.fs.sbr = sbr = si.SequencingBatchReactor(
        property_package=m.fs.properties,
        reaction_package=m.fs.reactions,
        aeration=m.fs.aeration,
        finite_elements=1,
        phases=[*phases, si.CyclePhase("draw", draw=1)],
    )
    assert_units_equivalent(sbr.aeration_power, pyo.units.W)
    random = np.random.default_rng(1)
    for _ in range(30):
        tanks, slots = random.integers(1, 7), random.integers(1, 6, aerated + 2)
        slots[-1] += -slots.sum() % tanks
        klas = np.concatenate([[0], random.uniform(0, 1, aerated), [0]])
        for name, count, kla in zip(sbr.phases, slots, klas, strict=True):
            sbr.duration[name] = 600.0 * count
            if kla:
                sbr.kla[name] = kla
        sbr.tanks, sbr.cycle_time = int(tanks), 600.0 * slots.sum()
        counted, found = np.repeat(klas, slots).reshape(tanks, -1).sum(axis=0).max(), pyo.value(sbr.peak_kla)
        assert found >= counted * (1 - 1e-9)
        assert found == pytest.approx(counted, rel=5e-4) or (aerated > 12 and tanks > 1)


@pytest.mark.slow
def test_a_network_follows_a_temperature_that_varies(tmp_path):
    (tmp_path / "feed.csv").write_text("time (h),temperature (°C)\n0,10\n4,28\n")
    units = [
        {"name": "a", "type": "tank", "inlets": ["feed"], "volume": 200, "kla": 9, "oxygen_setpoint": 2},
        {"name": "b", "type": "sbr", "inlets": ["a"], **SBR},
    ]
    pattern = {"period": 8, "file": str(tmp_path / "feed.csv")}
    data = si.run(case({"pattern": pattern}, unit=units, effluent="b")).data
    assert data["balance_closure"] < 1e-4
    assert data["unit"]["a"]["tank"]["O"] == pytest.approx(2, abs=0.01)
    assert data["unit"]["a"]["air_flow"] < 0.6 * data["unit"]["a"]["peak_air_flow"]
    for name in "sotr", "air_flow", "peak_air_flow", "peak_blower_power", "aeration_power":
        assert data["network"][name] == pytest.approx(sum(unit[name] for unit in data["unit"].values()))


@pytest.mark.slow
def test_a_setting_is_swept():
    study = {"type": "sweep", "vary": {"aeration.alpha": [0.3, 0.9]}, "outputs": ["stage.1.field_kla"]}
    frame = next(iter(si.run(case(stage=STAGE, study=study)).frames.values()))
    assert list(24 * frame.filter(like="field_kla").iloc[:, 0]) == pytest.approx([30, 90])


@pytest.mark.slow
def test_the_peak_is_an_objective():
    study = {
        "type": "optimize",
        "minimize": "sbr.peak_blower_power",
        "vary": {"sbr.phase.fill.kla": [0.5, 9], "sbr.phase.react.kla": [0.5, 9], "aeration.depth": [3, 6]},
        "subject_to": ["effluent.S <= 5"],
    }
    data = si.run(case(sbr=SBR, study=study)).data
    assert data["effluent"]["S"] == pytest.approx(5, rel=1e-3)


@pytest.mark.parametrize(
    ("tables", "key"),
    [
        ({"aeration": {"alpha": 60}}, "aeration.alpha"),
        ({"aeration": {"depth": "3 kg"}}, "aeration.depth"),
        ({"aeration": {"sote": 0.3, "sote_per_metre": 0.06}}, "aeration.sote"),
        ({"aeration": {"diffuser": "coarse"}}, "aeration.sote"),
        ({"aeration": {"clearance": 5}}, "aeration.clearance"),
        ({"aeration": {"depth": 9, "sote_per_metre": 0.15}}, "aeration.sote_per_metre"),
        ({"stage": [STAGE[0] | {"oxygen_saturation": 8}]}, "stage.1.oxygen_saturation"),
        ({"stage": [{"volume": 1000}]}, "aeration: no tank"),
    ],
)
def test_bad_settings_are_refused_by_key(tables, key):
    with pytest.raises(si.InputError, match=key):
        si.run(case(**{"stage": STAGE} | tables))


@pytest.mark.slow
def test_a_shortcut_asks_for_the_clean_water_kla():
    lobo = Path(__file__).parents[1] / "flowsheets" / "lobo-shortcut.toml"
    given = {"sbr.oxygen_saturation": None, "aeration.depth": 0.2, "aeration.sote": 0.01}
    clean, fouled = (si.run(lobo, given | {"aeration.alpha": alpha}).data for alpha in (1.6, 0.8))
    for key in (*VARIANTS, "full"):
        assert fouled[key]["kla_needed"] == pytest.approx(2 * clean[key]["kla_needed"], rel=1e-3)
