"""What users stored with the release opens whole."""

import gzip
import json
import shutil
from pathlib import Path

import pyomo.environ as pyo
import pytest
from idaes.core.util import StoreSpec, from_json
from idaes.core.util.model_statistics import degrees_of_freedom

import sbr_idaes

from . import models
from .compare import breaks
from .runs import CASES, STORED
from .snapshots import load, of_model, of_result, profiles


def saved(name):
    return gzip.decompress((STORED / f"{name}.json.gz").read_bytes()).decode()


def as_loaded(name):
    """In the release, `peak_solids` of a loaded SBR is wrong until a study has run. So it is left out."""
    old = load(f"saved-{name}")
    old["result"].get("fs.sbr", {}).pop("peak_solids", None)
    return old


def held_by(model):
    sbr = model.fs.component("sbr")
    return of_model(model) | {"frames": {} if sbr is None else {"profile": profiles(sbr)}}


@pytest.mark.slow
def test_a_result_file_means_what_it_meant(cli):
    assert cli("run", CASES / "asm1.toml", "--out", "out").exit_code == 0
    old, new = (
        json.loads((folder / "result.json").read_bytes()) for folder in (STORED / "asm1", Path("out"))
    )
    assert breaks(load("asm1") | {"result": old}, load("asm1") | {"result": new}) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", models.SAVED)
def test_a_saved_model_is_restored_whole_and_solves_again(name):
    model, old = models.SAVED[name][0](), as_loaded(name)
    from_json(model, s=saved(name))
    assert breaks(old, held_by(model)) == []
    assert degrees_of_freedom(model) == 0
    # A plain solve keeps the mesh, so it meets the tolerance only on the fitted one.
    pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(model))
    assert breaks(old, held_by(model)) == []
    assert sbr_idaes.studies.steady(model).to_dict()["stable"]
    assert breaks(load(f"saved-{name}"), held_by(model)) == []


@pytest.mark.parametrize("name", models.SAVED)
def test_saved_values_alone_are_restored(name):
    model = models.SAVED[name][1]()
    from_json(model, s=saved(f"{name}-values"), wts=StoreSpec.value())
    assert breaks(as_loaded(name), held_by(model)) == []


@pytest.mark.parametrize("name", [pytest.param("draws", marks=pytest.mark.slow), "grid", "optima"])
def test_an_interrupted_sweep_resumes(name):
    shutil.copytree(STORED / f"sweep-{name}", "sweep")
    (journal,) = Path("sweep/out").iterdir()
    header, *entries = map(json.loads, journal.read_text("utf-8").splitlines())
    # No solve gives this error, so it shows that a row was read and not computed again.
    finished = [entry["answer"] for entry in entries]
    for answer in finished:
        answer |= {"error": 1.25e-7} if "error" in answer else {}
    before = "".join(json.dumps(line) + "\n" for line in (header, *entries)).encode()
    journal.write_bytes(before)

    new = of_result(sbr_idaes.run("sweep/case.toml", journal="sweep/out"))
    assert breaks(load(f"sweep-{name}"), new) == []
    assert new["result"]["resumed"] == len(finished) < new["result"]["points"]
    for row, entry in zip(new["result"]["rows"], entries, strict=False):
        assert (entry["answer"] | entry["point"]).items() <= row.items()
    assert journal.read_bytes().startswith(before)
    again = sbr_idaes.run("sweep/case.toml", journal="sweep/out").to_dict()
    assert again["resumed"] == again["points"]
