"""Plants that could not work as reported get a warning that names the cause, in every study."""

import numpy as np
import pandas as pd
import pytest
from building import solved

import sbr_idaes
from sbr_idaes import InputError, studies
from sbr_idaes.cases import reader
from sbr_idaes.cases.overrides import with_overrides
from sbr_idaes.cases.runner import prepare

TOWN = {"sbr.exchange_ratio": None, "feed.flow": 250, "sbr.tanks": 2, "sbr.volume": 2500}
SEWAGE = {"S_S": 200, "S_NH": 30, "S_ALK": 7, "X_I": 30}


def said(case, changes):
    return " ".join(sbr_idaes.run(case, changes).warnings)


def model_of(case, changes=None):
    path = reader.find(case)
    return prepare(with_overrides(reader.read(path), changes), path.parent)[0].model


@pytest.mark.slow
def test_an_ordinary_plant_has_no_warning():
    assert said("asm1", TOWN | {"sbr.depth": 5}) == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (TOWN | {"sbr.volume": 900, "sbr.srt": "30 d"}, "The draw leaves solids of"),
        (
            {"sbr.depth": 5, "sbr.phase.settle.duration": 0.01, "sbr.phase.draw.duration": 0.1},
            "above the decanter",
        ),
        ({"feed.concentration.S_ALK": 3.55}, "Alkalinity falls to"),
        ({"feed.concentration.S_ALK": 250}, "12,500 g/m³ as CaCO3"),
        ({"sbr.phase.aerate.kla": 84}, "sbr.phase.aerate.kla is 84 per hour"),
        ({"sbr.oxygen_saturation": "8 g/L", "sbr.phase.aerate.kla": 0.01}, "oxygen_saturation is 8,000 g/m3"),
        ({"feed.temperature": 68}, '"68 °F"'),
        ({"feed.temperature": -3}, "would freeze"),
    ],
)
def test_a_steady_state_that_could_not_be(changes, words):
    assert words in said("asm1", changes)


@pytest.mark.slow
def test_the_limit_on_solids_is_the_volume_that_they_settle_to():
    """Sludge of X g/L fills the share X × SVI / 1000 of a cylinder, which cannot be above 1."""
    peak = sbr_idaes.run("asm1").data["sbr"]["peak_solids"] / 1000
    assert "The draw leaves" in said("asm1", {"sbr.svi": 1.02 * 1000 / peak})
    assert "The draw leaves" not in said("asm1", {"sbr.svi": 0.98 * 1000 / peak})


@pytest.mark.slow
def test_reject_water_may_be_rich_in_alkalinity():
    feed = {"flow": 1, "concentration": {"S_NH": 1000, "S_ALK": 160}}
    found = solved(kinetics={"library": "asm1"}, feed=feed, stage=[{"volume": 200, "kla": 15}])
    assert found["warnings"] == []


@pytest.mark.slow
def test_a_storm_warns_of_the_blanket_and_speaks_of_ammonium():
    steps = [{"time": 6, "flow": 750}, {"time": 30, "flow": 250}]
    storm = {"type": "transient", "start": "steady", "cycles": 8, "step": steps}
    result = sbr_idaes.run("asm1", TOWN | {"sbr.depth": 5, "study": storm})
    assert any(w.startswith("In cycle") and "blanket" in w for w in result.warnings)
    assert f"In the effluent, S_NH peaks at {result.data['peak_effluent']['S_NH']:.4g}" in result.verdict


THICK = """
kinetics = { library = "monod" }
feed = { flow = 10, concentration = { S = 2000 } }
stage = [{ name = "a", volume = 100, waste_fraction = 0.05, separator = { recycle_ratio = 1 } }]
"""
WASTE = "stage.a.waste_fraction"


@pytest.mark.slow
@pytest.mark.parametrize(
    "study",
    [
        {"type": "steady"},
        {"type": "states"},
        {"type": "transient", "start": {"X": 100}, "times": [2000]},
        {"type": "continuation", "parameter": WASTE, "range": [0.05, 0.5]},
        {"type": "diagram", "parameters": [WASTE, "feed.flow"], "ranges": [[0.05, 0.5], [5, 20]]},
        {"type": "margins"},
        {"type": "optimize", "minimize": "effluent.S", "vary": {WASTE: [0.05, 0.5]}},
        {"type": "sweep", "vary": {WASTE: [0.05, 0.5]}},
        {"type": "fit", "estimate": ["K_S"], "experiment": [{"data": "steady.csv", "start": "steady"}]},
    ],
    ids=lambda study: study["type"],
)
def test_every_study_warns_of_impossible_solids(study, tmp_path):
    """Y S / waste_fraction is 19,200 g/m³."""
    (tmp_path / "thick.toml").write_text(THICK)
    (tmp_path / "steady.csv").write_text("flow (m3/h),S (g/m3)\n10,0.12\n12,0.15\n14,0.17\n")
    warnings = said(tmp_path / "thick.toml", {"study": study})
    assert "The solids in stage.a reach 19," in warnings and "return sludge" in warnings


@pytest.mark.slow
def test_the_closed_forms_warn_too():
    changes = {"study": {"type": "shortcut"}, "sbr.exchange_ratio": 0.9}
    assert "The draw leaves solids" in said("lobo-shortcut", changes)


@pytest.mark.slow
def test_an_inference_warns_too():
    assert "would freeze" in said("storer-infer", {"feed.temperature": -2})


def test_a_margin_says_where_settling_gives_out_first(tmp_path):
    (tmp_path / "thick.toml").write_text(THICK)
    warnings = said(
        tmp_path / "thick.toml",
        {WASTE: 0.5, "study": {"type": "margins", "parameters": [WASTE], "ranges": {WASTE: [0.01, 1]}}},
    )
    assert "within the margin: The solids in stage.a" in warnings


@pytest.mark.slow
def test_a_start_up_in_clean_water_does_not_warn_of_its_alkalinity():
    stage = {"volume": 900, "kla": 10, "waste_fraction": 0.04, "separator": {"recycle_ratio": 1}}
    study = {"type": "transient", "start": {"X_BH": 1}, "times": [100]}
    found = solved(
        kinetics={"library": "asm1"}, feed={"flow": 100, "concentration": SEWAGE}, stage=[stage], study=study
    )
    assert found["warnings"] == []


@pytest.mark.slow
@pytest.mark.parametrize("library", ["asm1", "watertap:asm1"])
def test_asm1_holds_at_fifteen_degrees(library):
    def warns(feed):
        feed = feed | {"flow": 1, "concentration": SEWAGE}
        found = solved(kinetics={"library": library}, feed=feed, stage=[{"volume": 200, "kla": 5}])
        return any("not corrected" in warning for warning in found["warnings"])

    assert [warns(feed) for feed in ({}, {"temperature": 15}, {"temperature": 20})] == [False, False, True]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("carryover", 1.05, "above its upper bound of 1"),
        ("tanks", 2.5, "whole number"),
        ("tanks", 0.5, "below its"),
    ],
)
def test_inputs_fixed_outside_their_bounds(name, value, words):
    model = model_of("wang-c2")
    model.fs.sbr.component(name).fix(value, skip_validation=True)
    for result in studies.steady(model), studies.transient(model, start={"biomass": 90}, times=[3]):
        assert any(name in warning and words in warning for warning in result.warnings)


def test_shares_that_do_not_sum_to_one_are_refused():
    model = model_of("wang-c2")
    next(iter(model.fs.sbr.fill_share.values())).fix(0.8)
    with pytest.raises(InputError, match="fill_share: the shares must sum to 1, not 0.8"):
        studies.steady(model)


@pytest.mark.slow
def test_a_fit_from_python_warns_of_its_plant():
    model = model_of("wang-c2", {"feed.temperature": 55})
    data = pd.DataFrame({"time": np.arange(4.0), "biomass": [95, 70, 80, 85]})
    result = studies.fit([studies.Experiment(model, data)], estimate={"Y_1": [0.1, 2]}, starts=1)
    assert any("The temperature is 55 °C" in warning for warning in result.warnings)


def test_a_networks_thick_sludge_is_warned_of_as_a_stages_is():
    tank = {"name": "tank", "type": "tank", "volume": 20, "inlets": ["feed", "settler.back"]}
    settler = {
        "name": "settler",
        "type": "separator",
        "inlets": ["tank"],
        "outflows": {"back": 5, "waste": 0.05},
    }
    tables = {"kinetics": {"library": "monod"}, "feed": {"flow": 10, "concentration": {"S": 500}}}
    warnings = " ".join(sbr_idaes.run(tables | {"unit": [tank, settler], "effluent": "settler"}).warnings)
    assert "solids in unit.tank" in warnings and "return sludge of unit.settler" in warnings
