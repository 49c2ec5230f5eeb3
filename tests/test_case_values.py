"""A model that is kept takes a case's values, and refuses them, as a new model does."""

import tomllib
from pathlib import Path

import pyomo.environ as pyo
import pytest
from sweep_cases import BISTABLE, CHEMOSTAT

import sbr_idaes
from sbr_idaes.cases import reader, sweep_point
from sbr_idaes.cases.builder import build
from sbr_idaes.cases.overrides import with_overrides

TWO_STAGES = CHEMOSTAT + '[[stage]]\nname = "b"\nvolume = 5\n'


def fixed_values(case):
    return {v.name: v.value for v in case.model.component_data_objects(pyo.Var) if v.fixed}


@pytest.mark.slow
@pytest.mark.parametrize(
    "plant, point",
    [
        (TWO_STAGES, {"stage.a.waste_fraction": 1}),
        (TWO_STAGES, {"stage.b.volume": 0}),
        (TWO_STAGES, {"feed.flow": -1, "stage.b.volume": -1}),
        (TWO_STAGES, {"kinetics.parameters.K_S": -1}),
        (BISTABLE, {"sbr.tanks": 1.5}),
        (BISTABLE, {"sbr.phase.fill.duration": 0, "sbr.phase.react.duration": 0}),
        (BISTABLE, {"feed.concentration.phenol": -1}),
    ],
    ids=lambda given: "" if isinstance(given, str) else "+".join(given),
)
def test_a_sweeps_kept_model_refuses_a_point_as_a_lone_run_does(plant, point, monkeypatch):
    tables = tomllib.loads(plant)
    with pytest.raises(sbr_idaes.InputError) as alone:
        sbr_idaes.run(tables, point)
    assert build(tables, Path()).value_paths() >= set(point)
    monkeypatch.setattr(sweep_point, "run_tables", None)
    monkeypatch.setattr(sweep_point, "_store", [])
    with pytest.raises(sbr_idaes.InputError) as kept:
        sweep_point.PointSolver(tables, Path(), keeps_model=True)(point)
    assert str(kept.value) == str(alone.value)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["asm1", pytest.param("watertap:asm1", marks=pytest.mark.slow)])
def test_nothing_remains_of_earlier_values(library):
    base = reader.read(reader.find("asm1")) | {"kinetics": {"library": library}}
    base = with_overrides(base, {"sbr.oxygen_saturation": None})
    point = {"sbr.oxygen_saturation": 6, "sbr.cycle_time": "9 h", "kinetics.parameters.mu_A": "0.7 1/d"}
    kept, other = build(base, Path()), with_overrides(base, point)
    first = fixed_values(kept)
    kept.apply(other)
    assert fixed_values(kept) == fixed_values(build(other, Path())) != first
    with pytest.raises(sbr_idaes.InputError, match="K_S"):
        kept.apply(with_overrides(other, {"kinetics.parameters.K_S": -1}))
    kept.apply(base)
    assert fixed_values(kept) == first
