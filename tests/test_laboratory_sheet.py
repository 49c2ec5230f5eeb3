"""A feed from a laboratory sheet gives the sheet back, and changes nothing else in the model."""

import random
from functools import cache
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from pytest import approx

import sbr_idaes
from sbr_idaes import InputError, Units, library
from sbr_idaes.cases.builder import build
from sbr_idaes.cases.feed_changes import FeedFile, read_feed_file
from sbr_idaes.cases.overrides import with_overrides
from sbr_idaes.cases.paths import Paths
from sbr_idaes.kinetics.expression import evaluate
from sbr_idaes.kinetics.sheet_parts import for_sheet
from sbr_idaes.properties.measured_feed import concentrations, sheet_of

SHEET = {"COD": 480, "BOD5": 230, "TKN": 46, "NH4": 31, "TSS": 240, "VSS": 195, "TP": 8, "PO4": 5}
TEXTBOOK = {"COD": 300, "BOD5": 140, "TKN": 35, "NH4": 25, "TSS": 70, "VSS": 60}
IWA = ["asm1", "asm2d", "asm3", "anammox", "n2o"]
STAGE = {"volume": 500, "kla": 10, "srt": 240, "separator": {"recycle_ratio": 1}}


def case(model="asm1", sheet=SHEET, **changes):
    tables = {"kinetics": {"library": model}, "feed": {"flow": 50, "measured": sheet}, "stage": [STAGE]}
    return with_overrides(tables, {path.replace("__", "."): value for path, value in changes.items()})


@cache
def inlet(model):
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    sbr_idaes.add_kinetics(m.fs, model, measured=SHEET)
    m.feed = m.fs.properties.build_state_block([0], defined_state=True)
    return m


def fed(sheet, model="asm1", **keys):
    """The feed's components and the package's own measures, in g/m³."""
    state = inlet(model).feed[0]
    assumed = sbr_idaes.fix_measured_feed(state, sheet, **keys)
    layout = sheet_of(state).layout
    found = {j: layout.variable(state, j) for j in layout.components} | layout.measures(state)
    return {name: 1000 * pyo.value(term) for name, term in found.items()} | {"assumed": assumed}


@pytest.mark.parametrize("model", IWA)
def test_random_sheets_come_back_from_the_models_own_measures(model):
    kinetics, draw = for_sheet(library.load(model), SHEET), random.Random(1).uniform
    fed(SHEET, model)
    split, constants = (
        sheet_of(inlet(model).feed[0]).split,
        {n: p.value for n, p in kinetics.parameters.items()},
    )
    for _ in range(50):
        cod = draw(200, 900)
        sheet = {"COD": cod, "BOD5": cod * draw(0.4, 0.58), "TKN": cod * draw(0.08, 0.14)}
        sheet |= {"VSS": cod * draw(0.2, 0.5), "TP": cod * draw(0.012, 0.02), "NO3": draw(0, 2)}
        sheet |= {"TSS": sheet["VSS"] / draw(0.7, 1), "NH4": sheet["TKN"] * draw(0.5, 0.75)}
        sheet |= {"soluble_COD": cod * draw(0.15, 0.35)} if draw(0, 1) < 0.5 else {}
        feed = dict.fromkeys(kinetics.components, 0.0) | concentrations(split.with_sheet(sheet), Units())
        found = {name: evaluate(tree, feed | constants) for name, tree in kinetics.measures.items()}
        found |= {"BOD5": found["BOD5_raw"], "NH4": feed.get("S_NH", feed.get("S_NH4"))}
        found |= {"NO3": found["TN"] - found["TKN"], "TP": found.get("TP", sheet["TP"])}
        found["soluble_COD"] = sum(feed.get(j, 0) for j in ("S_I", "S_S", "S_F", "S_A"))
        assert {name: found[name] for name in sheet} == approx(sheet, rel=1e-10)


@pytest.mark.parametrize("model", IWA)
def test_the_added_components_leave_the_models_own_rates_and_balances(model):
    own, draw = library.load(model), random.Random(2).uniform
    wider = for_sheet(own, SHEET)
    at = {name: p.value for name, p in own.parameters.items()} | {"temperature": 20.0}
    at |= {j: draw(1, 50) for j in wider.components}

    def rates(kinetics, values):
        found = dict.fromkeys(kinetics.components, 0.0)
        for process in kinetics.processes.values():
            for j, coefficient in process.stoichiometry.items():
                found[j] += evaluate(coefficient, values) * evaluate(process.rate, values)
        return found

    before = rates(own, at)
    contents = {j: evaluate(content, at) for j, content in wider.contents.items()}
    after = rates(wider, at | {j: content * at["X_S"] for j, content in contents.items()})
    parts = {j: content * before["X_S"] for j, content in contents.items()}
    assert after == approx(before | parts | {"X_ISS": 0}, rel=1e-9, abs=1e-9)
    # With any other contents, as much N and P is made or lost as before.
    other = rates(wider, at)
    for name in {"TN", "TP"} & set(own.measures):
        made = evaluate(wider.measures[name], at | other)
        assert made == approx(evaluate(own.measures[name], at | before), abs=1e-8)


def test_a_textbook_sewage_has_its_own_solids():
    feed = fed(TEXTBOOK)
    assert (feed["TSS"], feed["VSS"], feed["X_ISS"], feed["BOD5_raw"]) == approx((70, 60, 10, 140))


def test_units_of_laboratories_are_read():
    feed = fed(
        {"COD": "0.48 g/L", "TKN": "58 mg/L as N", "NH4": "36.078 mg/L as NH4", "alkalinity": "8 meq/L"}
    )
    assert (feed["COD"], feed["TKN"], feed["S_NH"], feed["S_ALK"]) == approx((480, 58, 28.014, 8))
    more = {"PO4": "9.4971 mg/L as PO4", "VFA": "30 mg/L as acetic acid", "alkalinity": "330 mg/L as CaCO3"}
    feed = fed(SHEET | more, "asm2d")
    assert (feed["S_PO4"], feed["S_A"], feed["S_ALK"]) == approx((3.0974, 31.97, 6.594), rel=1e-4)


def test_defaults_follow_the_sewage_and_can_be_overridden():
    sheet = {"COD": 1000, "TKN": 100}
    raw, settled = fed(sheet), fed(sheet, sewage="settled")
    assert [raw[j] for j in ("S_I", "S_S", "X_I", "S_NH")] == approx([50, 134, 130, 61.1])
    assert [settled[j] for j in ("S_I", "S_S", "X_I", "S_NH")] == approx([76, 206, 29, 73.4])
    own = fed(sheet, fractions={"heterotrophs": "5 %", "ammonium": 0.5})
    assert (own["X_BH"], own["S_NH"], own["TKN"], own["assumed"]["ammonium"]) == approx((50, 50, 100, 0.5))
    assert "ammonium" not in fed(SHEET)["assumed"]
    assert fed({"BOD5": 200, "NH4": 30})["BOD5_raw"] == approx(200)


@pytest.mark.parametrize(
    ("change", "fractions", "message"),
    [
        ({"NH4": 50}, {}, "NH4 = 50 g/m³ and TKN = 46 g/m³"),
        ({"VSS": 250}, {}, "VSS = 250 g/m³ and TSS = 240 g/m³"),
        ({"BOD5": 400}, {}, "BOD5 = 400 g/m³ and COD = 480 g/m³"),
        ({"TSS": 900, "VSS": 800}, {}, "VSS = 800 g/m³ and COD = 480 g/m³"),
        ({"NH4": 45.5}, {}, "TKN = 46 g/m³, NH4 = 45.5 g/m³ and COD"),
        ({"TN": 50, "NO3": 1}, {}, "TN = 50 g/m³, TKN = 46 g/m³ and NO3 = 1"),
        ({"alkalinity": 330}, {}, "330 mg/L as CaCO3"),
        ({"alkalinity": "330 mg/L"}, {}, "as CaCO3"),
        ({"NH4": "3 mg/L as P"}, {}, "weighs P"),
        ({"COD": "480 mg/L as C"}, {}, "weighs something else"),
        ({"COD": -1}, {}, "cannot be -1"),
        ({"BOD": 200}, {}, "Did you mean 'BOD5'"),
        ({}, {"ammonium": 0.6}, "settles this fraction"),
        ({}, {"fatty_acids": 0.2}, "would change nothing"),
        ({}, {"soluble_inert": 2}, "not a fraction"),
        ({}, {"soluble_inert": 0.5}, "BOD5 = 230 g/m³, COD = 480 g/m³ and feed.fractions.soluble_inert"),
    ],
)
def test_an_impossible_sheet_is_refused(change, fractions, message):
    with pytest.raises(InputError, match=message):
        fed(SHEET | change, fractions=fractions)


def test_models_that_are_not_the_iwas():
    assert fed(SHEET, "monod")["S"] == approx(480)
    with pytest.raises(InputError, match="these kinetics have no S_I"):
        fed(SHEET, "wang")


def test_standard_coefficients_give_bsm2s_rates_at_ten_degrees():
    cold = library.load("asm1", temperature_coefficients="standard")
    found = {j: cold.parameters[j].value * theta**-5 for j, theta in cold.temperature_coefficients.items()}
    assert found == approx({"mu_H": 3, "b_H": 0.2, "mu_A": 0.3, "b_A": 0.03, "k_h": 2.5, "k_a": 0.04})
    with pytest.raises(InputError, match="no published ones for 'monod'"):
        library.load("monod", temperature_coefficients="standard")


@pytest.mark.slow
def test_minerals_build_up_with_the_sludge_age_and_the_report_has_the_sheet():
    result = sbr_idaes.run(case())
    found = result.to_dict()
    assert {name: found["feed"][name] for name in SHEET} == approx(SHEET)
    tank = found["stages"][0]["tank"]
    assert tank["TSS"] - tank["VSS"] == approx(45 * 240 / (500 / 50), rel=1e-6)
    assert found["design"]["mlss"] == approx(tank["TSS"])
    table = result.tables["Concentrations"].set_index("component")
    assert "BOD5_raw" not in table.index and table.loc["BOD5", "feed"] == approx(230)
    assert list(result.report_tables["Assumed fractions"]["fraction"]) == list(found["feed"]["assumed"])
    assert len(result.report_tables["Laboratory sheet"]) == len(SHEET)
    assert sum("no place for the measured TP and PO4" in warning for warning in result.warnings) == 1
    study = {"type": "sweep", "vary": {"feed.measured.TSS": ["0.3 g/L", 195]}}
    swept = sbr_idaes.run(case(study=study)).frames["points"]
    assert list(swept["stage.1.tank.X_ISS"]) == approx([105 * 24, 0], abs=1e-3)


@pytest.mark.slow
def test_an_optimum_lists_the_fractions_of_its_own_sheet():
    study = {"type": "optimize", "maximize": "feed.measured.COD", "subject_to": ["effluent.S_I <= 45"]}
    feed = sbr_idaes.run(case(study=study | {"vary": {"feed.measured.COD": [400, 600]}})).to_dict()["feed"]
    assert feed["BOD5"] == approx(230) and 480 < feed["COD"] < 600
    assert feed["assumed"] == approx(fed(SHEET | {"COD": feed["COD"]})["assumed"])


@pytest.mark.slow
def test_a_measured_value_moves_as_a_new_sheet_would():
    built = build(
        case(units={"concentration": "kg/m3"}, sheet={j: x / 1000 for j, x in SHEET.items()}), Path()
    )
    paths = Paths(built)
    (moved,) = paths.inputs(["feed.measured.COD"], "study.vary")
    assert moved.low == approx(0.230 / 0.65)
    moved.set(0.6)
    wanted = fed(SHEET | {"COD": 600})
    for j in built.unit.layout.components:
        found = pyo.value(paths.expression(f"feed.concentration.{j}", ""))
        assert found * (1 if j == "S_ALK" else 1000) == approx(wanted[j], abs=1e-6)
    with pytest.raises(InputError, match="use a sweep"):
        paths.inputs(["feed.fractions.soluble_inert"], "study.vary")


@pytest.mark.slow
def test_each_row_of_a_file_is_split(tmp_path):
    rows = (
        "time (h),flow (m3/h),COD,TKN,NH4-N (mg/L),TSS,BOD5\n0,40,300,35,25,70,140\n12,60,600,55,33,330,290\n"
    )
    (file := tmp_path / "day.csv").write_text(rows)
    series, _ = read_feed_file(build(case(), tmp_path), FeedFile(file="day.csv"))
    wanted = fed({"COD": 600, "BOD5": 290, "TKN": 55, "NH4": 33, "TSS": 330, "VSS": 330 * 195 / 240})
    found = {path.split(".")[2]: values[1] for path, (_, values) in series.items() if path != "feed.flow"}
    assert found == approx({j: wanted[j] for j in found})
    feed = sbr_idaes.run(case(sheet={}, feed__pattern={"period": 24, "file": str(file)})).to_dict()["feed"]
    share = np.linspace(0, 1, 2001)
    for name, ends in {"COD": (300, 600), "TSS": (70, 330), "NH4": (25, 33)}.items():
        mean = np.average(np.interp(share, [0, 1], ends), weights=40 + 20 * share)
        assert feed[name] == approx(mean, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["watertap:asm2d", "watertap:asm3"])
def test_watertaps_packages_match_the_sheet_and_keep_the_minerals(model):
    pytest.importorskip("watertap")
    result = sbr_idaes.run(case(model))
    found = result.to_dict()
    assert {name: found["feed"][name] for name in SHEET} == approx(SHEET)
    assert (found["feed"]["S_NH4"], found["feed"]["X_TSS"]) == approx((31, 240))
    assert any("matches the sheet by i_NXS" in warning for warning in result.warnings)
    tank = found["stages"][0]["tank"]
    cells = sum(tank.get(j, 0) for j in ("X_H", "X_A", "X_AUT", "X_PAO"))
    stores = 0.6 * (tank.get("X_PHA", 0) + tank.get("X_STO", 0)) + 3.23 * tank.get("X_PP", 0)
    weight = (195 - 0.75 * found["feed"]["X_I"]) / found["feed"]["X_S"]
    organic = 0.75 * tank["X_I"] + 0.9 * cells + stores + weight * tank["X_S"]
    assert tank["X_TSS"] - organic == approx(45 * 24, rel=0.01)
