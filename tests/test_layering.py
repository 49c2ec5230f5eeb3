"""Imports point down the package's layers only."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1] / "sbr_idaes"
LAYERS = [
    {"cli"},
    {"validation"},
    {"reports"},
    {"cases"},
    {"measurements"},
    {"studies"},
    {"results"},
    {"unit_models"},
    {"dynamics"},
    {"properties"},
    {"solvers"},
    {"numerics"},
    {"kinetics"},
    {"errors", "quantities", "schema", "charts", "deadline", "muting", "text_files"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
PARTS = sorted({path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")})


def imported_parts(source, package):
    """The parts of sbr_idaes that a module imports, inside functions too."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    # The bare package reaches every layer, so it counts as a part of its own, above all others.
    return {(name + ".__init__").split(".")[1] for name in names if name.split(".")[0] == ROOT.name}


@pytest.mark.parametrize("part", [part for part in PARTS if part not in ("__init__", "__main__")])
def test_imports_point_down(part):
    assert part in DEPTH, f"Give {part} a place in LAYERS."
    upward = [
        f"{path.relative_to(ROOT)} imports {target}"
        for path in [*ROOT.glob(f"{part}.py"), *ROOT.glob(f"{part}/**/*.py")]
        for target in imported_parts(
            path.read_text("utf-8"), ".".join(path.relative_to(ROOT.parent).parts[:-1])
        )
        if DEPTH.get(target, -1) < DEPTH[part]
    ]
    assert not upward


def test_every_form_of_import_is_seen():
    source = """
import numpy, sbr_idaes, sbr_idaes.cli
from sbr_idaes import reports
def late():
    from ..studies.steady import steady
"""
    assert imported_parts(source, "sbr_idaes.numerics") == {"__init__", "cli", "reports", "studies"}
