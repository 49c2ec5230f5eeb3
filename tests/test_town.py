"""The bundled town's design, against long simulation of each scenario."""

import re
from pathlib import Path

import pytest
from pytest import approx

import sbr_idaes
from sbr_idaes.cases import reader

SEED = {"X_BH": 1000, "X_BA": 50, "X_I": 1000, "S_ALK": 5}


@pytest.mark.slow
def test_the_design_complies_in_every_scenario_when_it_is_run_from_a_seed(tmp_path):
    result, case = sbr_idaes.run("town"), reader.read(reader.find("town"))
    found = result.to_dict()
    assert found["complies"] and not found["warnings"] and found["method"] == "collocation"
    assert found["binding"]["effluent.S_NH <= 1"] == ["winter"]
    assert found["objective"] == approx(found["cost"]["annual"], rel=1e-5)
    for scenario in case["study"]["scenario"]:
        state = found["scenarios"][scenario["name"]]
        # Twelve sludge ages leave a few millionths of the seed.
        study = {"type": "transient", "start": SEED, "cycles": round(12 * state["sbr"]["srt"] / 6)}
        run = sbr_idaes.run("town", scenario["set"] | state["decisions"] | {"study": study, "permit": None})
        last = {name: values[-1] for name, values in run.to_dict()["cycle_effluent"].items()}
        for name, limit in case["permit"].items():
            assert last[name] == approx(state["effluent"][name], rel=1e-3) and last[name] < 1.001 * limit

    result.write(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(
        heading in page for heading in ("Permit", "Scenarios", "Runners-up", "Costs", "Laboratory sheet")
    )
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8").replace("*", "").replace(",", "")
    quoted = [
        float(cell)
        for row in re.findall(r"^\| (\d) \| (\d+) \| (\d+) \|$", readme, re.MULTILINE)
        for cell in row
    ]
    rows = result.frames["runners_up"][["sbr.tanks", "sbr.volume", "objective"]]
    assert quoted == approx(rows.to_numpy().ravel(), rel=1e-3)
