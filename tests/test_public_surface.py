"""The bundled flowsheets and examples use public names alone, and the calls that they need for that."""

import ast
import runpy
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from idaes.models.unit_models import Feed
from pytest import approx

import sbr_idaes
from sbr_idaes import InputError

ROOT = Path(__file__).parents[1]
PROGRAMS = sorted([*ROOT.glob("flowsheets/[!_]*.py"), *ROOT.glob("examples/*.py")])
OTHERS = {"idaes", "numpy", "pandas", "pydantic", "pyomo", "watertap", *sys.stdlib_module_names}
OURS = {
    "sbr_idaes": sbr_idaes.__all__,
    "sbr_idaes.studies": sbr_idaes.studies.__all__,
    "sbr_idaes.library": sbr_idaes.library.__all__,
}
UNIT_INTERNALS = {"layout", "figures", "inputs", "biology"}


def is_public(name):
    parts = name.split(".")
    if parts[0] != "sbr_idaes":
        return parts[0] in OTHERS
    owners = [".".join(parts[:count]) for count in range(1, len(parts))]
    return all(part in OURS[owner] for owner, part in zip(owners, parts[1:], strict=True) if owner in OURS)


def private_names(source):
    """What a program imports, or reaches through a module or a unit, that is not promised."""
    nodes, names, bound = list(ast.walk(ast.parse(source))), set(), {}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = "" if isinstance(node, ast.Import) else f"{'.' * node.level}{node.module or ''}."
            # `studies.fit` is a public function, and also the name of a package of internals.
            if prefix.startswith("sbr_idaes.") and prefix[:-1] not in OURS:
                names.add(f"(from {prefix[:-1]})")
            else:
                bound |= {alias.asname or alias.name: prefix + alias.name for alias in node.names}
    for node in (node for node in nodes if isinstance(node, ast.Attribute)):
        first, _, rest = ast.unparse(node).partition("(")[0].partition(".")
        if first in bound and rest:
            names.add(f"{bound[first]}.{rest}")
        elif node.attr in UNIT_INTERNALS or node.attr.startswith("_"):
            names.add(f".{node.attr}")
    return {name for name in names | set(bound.values()) if not is_public(name)}


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: path.name)
def test_a_program_that_users_copy_uses_public_names_alone(program):
    assert private_names(program.read_text("utf-8")) == set()


@pytest.mark.parametrize(
    "source",
    [
        "from sbr_idaes.schema import Table",
        "from sbr_idaes import schema",
        "import sbr_idaes.charts as charts",
        "from sbr_idaes.studies.steady import Resolver",
        "from ._parts import connect",
        "def late():\n    from sbr_idaes.flowsheets.bsm1 import connect",
        "import sbr_idaes\nsbr_idaes.cases.runner.run_tables",
        "from sbr_idaes import studies\nstudies.inputs.Input",
        "m.fs.sbr.layout.measures(state)",
        "import casadi",
    ],
)
def test_every_way_to_an_internal_is_seen(source):
    assert private_names(source)


@pytest.mark.slow
def test_a_copy_runs_alone_and_gives_the_bundled_verdict(cli, capsys):
    assert cli("new", "mine", "--from", "bsm1").exit_code == 0
    runpy.run_path("mine.py", run_name="__main__")
    assert sbr_idaes.run("bsm1").verdict in capsys.readouterr().out


@pytest.mark.parametrize(
    "name, settings, message",
    [
        ("bsm1", {"wast": 300}, "wast: unknown key 'wast'. Did you mean 'waste'"),
        ("industrial", {"flow": -1}, "flow: should be greater than 0"),
        ("municipal", {"depth": float("nan")}, "depth: should be a finite number"),
        ("harder-staging", {"most_stages": "3"}, "most_stages: should be a valid integer"),
    ],
)
def test_a_flowsheets_settings_are_checked(name, settings, message):
    with pytest.raises(InputError, match=message):
        sbr_idaes.run(name, settings)


def test_the_municipal_plant_says_how_to_install_watertap(monkeypatch):
    municipal = import_module("sbr_idaes.flowsheets.municipal")
    monkeypatch.setitem(sys.modules, "watertap.unit_models.dewatering", None)
    with pytest.raises(InputError, match="needs WaterTAP.*pip install"):
        municipal.build(municipal.Settings())


@pytest.mark.slow
def test_a_dictionary_runs_as_its_file_does_and_is_left_as_it_was():
    text = (ROOT / "flowsheets" / "harder-chemostat.toml").read_text("utf-8")
    tables, overrides = tomllib.loads(text), {"feed.temperature": 21}
    expected = sbr_idaes.run("harder-chemostat", overrides).to_dict()
    assert sbr_idaes.run(tables, overrides).to_dict() == expected
    assert tables == tomllib.loads(text)


@pytest.mark.slow
def test_a_dictionary_takes_arrays_and_finds_files_in_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("feed.csv").write_text("time (h),S (g/m3)\n0,100\n5,100\n")
    result = sbr_idaes.run(
        {
            "kinetics": {"library": "monod"},
            "feed": {"flow": 1, "concentration": {"S": 50}},
            "stage": ({"volume": np.float32(2)},),
            "study": {"type": "transient", "start": {"S": 0}, "times": np.arange(3), "feed": "feed.csv"},
        }
    )
    assert result.to_dict()["concentration"]["S"] == approx(100 * (1 - np.exp(-np.arange(3) / 2)), rel=1e-5)
    assert [path.name for path in result.sources] == ["feed.csv"]


def test_a_dictionarys_fault_is_named():
    with pytest.raises(InputError, match="stage.1.volum: unknown key"):
        sbr_idaes.run({"kinetics": {"library": "monod"}, "stage": [{"volum": 1}]})


def flowsheet(*kinetics):
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    sbr_idaes.add_kinetics(m.fs, *kinetics)
    m.fs.feed = Feed(property_package=m.fs.properties)
    return m


def test_kinetics_are_added_with_parameters_in_the_given_units():
    m = flowsheet({"library": "andrews", "parameters": {"b": 2.4}}, sbr_idaes.Units(time="d"))
    decay = pyo.units.convert(m.fs.reactions.parameter["b"], 1 / pyo.units.hour)
    assert pyo.value(decay) == approx(0.1)


@pytest.mark.parametrize("name", ["asm1", pytest.param("watertap:asm1", marks=pytest.mark.slow)])
def test_measures_have_the_same_names_and_units_on_every_package(name):
    m = flowsheet(name)
    sbr_idaes.fix_feed(m.fs.feed, {"S_S": 70, "X_S": 200, "S_NH": 30, "S_NO": 5}, flow=1)
    measures = sbr_idaes.measures_of(m.fs.feed.outlet)
    assert [pyo.value(measures[key]) for key in ("COD", "TSS", "TN")] == approx([0.27, 0.15, 0.035])


def test_wrong_arguments_are_named():
    m = flowsheet("monod")
    m.other = FlowsheetBlock(dynamic=False)
    for call, arguments, message in [
        (sbr_idaes.add_kinetics, (m, "monod"), "flowsheet: give a FlowsheetBlock"),
        (sbr_idaes.add_kinetics, (m.fs, "monod"), "fs already has a component named properties"),
        (sbr_idaes.add_kinetics, (m.other, "monot"), "Did you mean 'monod'"),
        (sbr_idaes.add_kinetics, (m.other, 3), "kinetics: give a library model's name"),
        (sbr_idaes.measures_of, (m.fs.feed,), "port: give a port .* not fs.feed"),
        (sbr_idaes.measures_of, (m.fs.feed.outlet, 1), "time: 1 is not a time point of fs.feed.outlet"),
    ]:
        with pytest.raises(InputError, match=message):
            call(*arguments)
