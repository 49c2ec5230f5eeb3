"""Fronts, and designs side by side."""

import pyomo.environ as pyo
import pytest
import tomli_w
from operated import ENDING, changed, model, result, solved
from pytest import approx

import sbr_idaes
from sbr_idaes import InputError, Result, SolveError, Units, studies

BASIS = {"kinetics": {"library": "monod"}, "feed": {"flow": 10, "concentration": {"S": 300}}}
TANK = BASIS | {"stage": [{"volume": 200}]}
SMALLEST = {"minimize": "stage.1.volume", "vary": {"stage.1.volume": [20, 900]}}
FRONT = TANK | {"study": {"type": "front", "against": "effluent.S", "levels": [2, "10 mg/L", 5], **SMALLEST}}
BATCH = {
    "volume": 300,
    "tanks": 2,
    "srt": 100,
    "phase": [{"name": "fill", "duration": 2.5, "fill": 1}, *ENDING],
}
DESIGNS = [
    {"name": "one", "stage": [{"volume": 200}], "vary": {"stage.1.volume": [20, 900]}},
    {"name": "batch", "sbr": BATCH},
]
COMPARISON = BASIS | {
    "permit": {"S": 5},
    "costs": {},
    "study": {"type": "compare", "minimize": "cost.annual", "design": DESIGNS},
}


def volume_for(left, flow=10):
    return flow * (7.4 + left) / (0.304 * left)


def test_a_chemostats_front_is_its_closed_form_whatever_the_permit_says_of_that_result(tmp_path):
    found = result(FRONT, permit={"S": 1})
    points = found.data["points"]
    assert [point["level"] for point in points] == [10, 5, 2]
    assert [point["objective"] for point in points] == approx([*map(volume_for, (10, 5, 2))], rel=1e-4)
    assert [point["shadow_price"] for point in points] == approx(
        [-74 / 0.304 / s**2 for s in (10, 5, 2)], rel=1e-2
    )
    assert {"front.png", "front.csv", "report.html"} <= {path.name for path in found.write(tmp_path)}


def test_a_front_for_scenarios_follows_the_hardest():
    scenarios = [{"name": "dry"}, {"name": "wet", "set": {"feed.flow": 14}}]
    points = solved(FRONT, study__scenario=scenarios, study__levels={"range": [4, 8], "points": 2})["points"]
    assert [point["objective"] for point in points] == approx(
        [volume_for(8, 14), volume_for(4, 14)], rel=1e-4
    )
    assert [point["value"] for point in points] == approx([8, 4], rel=1e-3)


def test_a_level_out_of_reach_is_a_row_with_its_cause_and_all_such_are_an_error():
    reached, missed = solved(FRONT, study__levels=[5, 0.1])["points"]
    assert reached["objective"] and missed["objective"] is None and "effluent.S <= 0.1" in missed["reason"]
    with pytest.raises(SolveError, match="No level has a design"):
        solved(FRONT, study__levels=[0.1, 0.05])


def test_python_traces_a_front_on_one_model():
    m = model(TANK)
    tank = m.fs.stages.stage["1"].tank
    left = 1000 * m.fs.stages.effluent_state[0].conc_mass_comp["S"] / (pyo.units.kg / pyo.units.m**3)

    def solve(level):
        return studies.optimize(
            m, vary=[(tank.volume, 20, 900)], minimize=tank.volume, subject_to={"S": left <= level}
        )

    assert studies.front(solve, [3, 6], limit="S").data["points"][1]["objective"] == approx(
        volume_for(3), rel=1e-4
    )


def test_a_point_that_a_tighter_one_beats_is_marked():
    def solve(level):
        row = {"limit": "N", "value": level, "active": True, "shadow_price": -1}
        return Result(
            "optimize",
            Units(),
            "",
            {"objective": {3: 10, 2: 14, 1: 12}[level], "decisions": {}, "limits": [row]},
        )

    found = studies.front(solve, [1, 2, 3], limit="N")
    assert [point["dominated"] for point in found.data["points"]] == [False, True, False]
    assert "level 2" in found.warnings[0]


def test_each_design_is_what_it_is_alone_and_the_cheapest_that_complies_is_named(tmp_path):
    found = result(COMPARISON)
    one, batch = found.data["designs"].values()
    assert one["decisions"]["stage.1.volume"] == approx(volume_for(5), rel=1e-4)
    assert batch["cost"] == solved(BASIS, sbr=BATCH, costs={})["cost"]
    assert found.data["cheapest"] == "one" and one["cost"]["annual"] < batch["cost"]["annual"]
    assert list(found.frames["designs"].columns) == ["figure", "unit", "one", "batch"]
    assert "designs.png" in {path.name for path in found.write(tmp_path)}


def test_a_cheap_design_that_misses_the_permit_is_not_the_cheapest_and_one_out_of_reach_is_named():
    small = {"name": "small", "stage": [{"volume": 40}]}
    cramped = small | {"name": "cramped", "vary": {"stage.1.volume": [35, 45]}}
    found = solved(COMPARISON, study__design=[small, cramped, DESIGNS[1]])
    assert found["cheapest"] == "batch" and not found["designs"]["small"]["complies"]
    assert "effluent.S <= 5" in found["failed"]["cramped"] and "cramped" in found["verdict"]


def test_a_design_borrows_only_the_plant_of_another_file(tmp_path):
    (tmp_path / "other.toml").write_text(tomli_w.dumps(changed(TANK, feed__flow=1)))
    designs = [
        {"name": name, "case": "other.toml", "set": {"stage.1.volume": v}}
        for name, v in (("a", 100), ("b", 150))
    ]
    (tmp_path / "both.toml").write_text(tomli_w.dumps(changed(COMPARISON, study__design=designs)))
    left = sbr_idaes.run(tmp_path / "both.toml").data["designs"]["b"]["effluent"]["S"]
    assert volume_for(left) == approx(150, rel=1e-5)


def test_a_borrowed_plant_keeps_the_meaning_of_its_kla(tmp_path):
    plant = {"stage": [{"volume": 900, "kla": 6}], "aeration": {"alpha": 0.4}}
    basis = {
        "kinetics": {"library": "lobo"},
        "feed": {"flow": 100, "concentration": {"S_S": 300, "S_NH": 40}},
    }
    (tmp_path / "other.toml").write_text(tomli_w.dumps(basis | plant))
    designs = [{"name": "a", "case": str(tmp_path / "other.toml")}, {"name": "b", **plant}]
    a, b = solved(basis, study={"type": "compare", "design": designs})["designs"].values()
    assert a["effluent"] == b["effluent"]


def test_python_compares_only_single_plants_in_the_same_units():
    small, large = (result(TANK, stage__1__volume=volume) for volume in (100, 200))
    table = studies.compare({"small": small, "large": large}).frames["designs"].set_index("figure")
    assert table.loc["Volume of all tanks", ["small", "large"]].tolist() == approx([100, 200])
    with pytest.raises(InputError, match="other units"):
        studies.compare({"small": small, "days": result(TANK, units={"time": "d"}, feed__flow=240)})


@pytest.mark.parametrize(
    ("tables", "settings", "message"),
    [
        (FRONT, {"study.levels": [5, 5]}, "study.levels: give 2 to 50 different"),
        (FRONT, {"study.levels": "many"}, "study.levels"),
        (FRONT, {"study.against": "effluent.Z"}, "study.against.*effluent.Z"),
        (COMPARISON, {"stage": [{"volume": 1}]}, "stage: in a comparison"),
        (COMPARISON, {"study.design.one.name": "batch"}, "two designs are named"),
        (COMPARISON, {"study.design.one.feed": {"flow": 1}}, "study.design.one.feed"),
        (COMPARISON, {"study.design.one.set": {"feed.flow": 1}}, "feed.flow is the same for every design"),
        (COMPARISON, {"study.design.batch.sbr.volume": -1}, "study.design.batch: sbr.volume"),
        (COMPARISON, {"study.design.batch.case": "mle"}, r"other \[units\]"),
        (COMPARISON, {"study.minimise": "x"}, "study.minimise.*minimize"),
    ],
)
def test_bad_input_is_refused(tables, settings, message):
    with pytest.raises(InputError, match=message):
        solved(tables, **settings)
