"""Each released name is still there, and each call that fitted it still binds with the same meaning."""

import json
from importlib import import_module
from importlib.resources import files

import pyomo.environ as pyo
import pytest
from idaes.core.initialization import InitializationStatus
from pytest import approx

import sbr_idaes

from . import RELEASE, interface, models
from .compare import breaks
from .runs import CASES

OLD = json.loads((RELEASE / "interface.json").read_text("utf-8"))


@pytest.mark.parametrize("module", OLD["exported"])
def test_a_star_import_gives_each_name(module):
    names = {}
    exec(f"from {module} import *", names)
    assert set(OLD["exported"][module]) <= set(names)


@pytest.mark.parametrize("name", OLD["signatures"])
def test_old_calls_bind(name):
    item, old = interface.find(name), OLD["signatures"][name]
    assert item is not None
    if old is not None:
        assert list(interface.unbound(old, interface.parameters_of(item))) == []


@pytest.mark.parametrize("label", OLD["members"])
def test_objects_keep_their_attributes_and_methods(label):
    item = interface.instances()[label]
    assert [name for name in OLD["members"][label] if not hasattr(item, name)] == []
    for name, old in OLD["members"][label].items():
        if old is not None:
            assert list(interface.unbound(old, interface.parameters_of(getattr(item, name)))) == [], name


@pytest.mark.parametrize("name", OLD["configs"])
def test_blocks_keep_their_options_and_defaults(name):
    assert OLD["configs"][name].items() <= interface.config_of(interface.find(name)).items()


@pytest.mark.parametrize("name", OLD["kinetics"])
def test_library_models_keep_their_names_and_constants(name):
    assert name in sbr_idaes.library.names()
    new = interface.kinetics_of(sbr_idaes.library.load(name))
    assert breaks({"result": OLD["kinetics"][name]}, {"result": new}) == []


@pytest.mark.parametrize("name", OLD["settings"])
def test_bundled_flowsheets_keep_their_settings(name):
    settings = import_module(f"sbr_idaes.flowsheets.{name}").Settings
    assert OLD["settings"][name].items() <= settings().model_dump().items()


def test_each_bundled_data_file_keeps_its_name():
    bundled = {path.name for path in (files("sbr_idaes.flowsheets") / "data").iterdir()}
    assert {path.name for path in CASES.glob("data/*.csv")} <= bundled


def test_errors_keep_their_kinds():
    assert issubclass(sbr_idaes.InputError, ValueError) and issubclass(sbr_idaes.SolveError, RuntimeError)
    with pytest.raises(sbr_idaes.InputError):
        sbr_idaes.run(CASES / "wang-c2.toml", {"sbr.volume": -1})
    with pytest.raises(sbr_idaes.SolveError):
        sbr_idaes.run(CASES / "harder-two-stage.toml", {"study.subject_to": ["effluent.S >= 5"]})


def test_a_result_plots_its_first_or_a_named_chart():
    result = sbr_idaes.run(CASES / "storer-1.toml")
    assert result.plot().axes and result.plot("response").axes
    with pytest.raises(KeyError):
        result.plot("no such chart")


@pytest.mark.parametrize("build, name", [(models.chemostat, "tank"), (models.stages, "plant")])
def test_units_initialize_and_scale_as_in_idaes(build, name):
    m = build()
    unit = m.fs.component(name)
    initializer = unit.default_initializer(tolerance=1e-6)
    assert initializer.initialize(unit) == InitializationStatus.Ok
    summary = initializer.summary[unit]
    assert (summary["stable"], summary["washed_out"]) == (True, []) and summary["error"] <= 1e-6
    unit.initialize()
    unit.default_scaler().scale_model(unit)
    pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))


def test_dynamic_units_fix_and_free_their_start():
    m = models.dynamic_chemostat()
    start = m.fs.tank.material_accumulation[0, "S"]
    m.fs.tank.fix_initial_conditions(state="steady-state")
    assert start.fixed and start.value == 0
    m.fs.tank.unfix_initial_conditions()
    assert not start.fixed


@pytest.mark.parametrize("solver", [sbr_idaes.get_solver, lambda: pyo.SolverFactory("ipopt_casadi")])
def test_the_solver_takes_options_and_fills_suffixes(solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], initialize=1, bounds=(0, None))
    m.area = pyo.Constraint(expr=m.x[1] * m.x[2] >= 8)
    m.fence = pyo.Objective(expr=m.x[1] + 2 * m.x[2])
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    stopped = solver().solve(m, options={"max_iter": 1}, load_solutions=False)
    assert stopped.solver.termination_condition == pyo.TerminationCondition.maxIterations
    assert m.x[1].value == 1
    pyo.assert_optimal_termination(solver().solve(m, tee=False, timelimit=600, options={"tol": 1e-9}))
    assert [m.x[1].value, m.x[2].value, m.dual[m.area]] == approx([4, 2, 0.5], rel=1e-6)


@pytest.mark.slow
def test_idaes_names_are_redirected_on_request(python):
    program = (
        "import pyomo.environ as pyo, sbr_idaes\n"
        "sbr_idaes.use_as_idaes_solver()\n"
        "for name in 'ipopt', 'ipopt_v2', 'ipopt-watertap':\n"
        "    print(isinstance(pyo.SolverFactory(name), type(sbr_idaes.get_solver())))"
    )
    assert python("-c", program).split() == ["True"] * 3
