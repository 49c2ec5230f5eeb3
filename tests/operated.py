"""A municipal SBR with each of the ways of running one, as the tables of a case."""

import shutil
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import sbr_idaes
from sbr_idaes.cases.overrides import with_overrides
from sbr_idaes.cases.runner import prepare, run_tables

needs_ipopt = pytest.mark.skipif(not shutil.which("ipopt"), reason="no stock ipopt on the path")
SOLVERS = [None, *(pytest.param(name, marks=needs_ipopt) for name in ("ipopt", "ipopt_v2"))]

SEWAGE = {"S_I": 30, "S_S": 69.5, "X_I": 51.2, "X_S": 202.32, "X_BH": 28.17, "S_NH": 31.56, "S_ND": 6.95}
SEWAGE |= {"X_ND": 10.59, "S_ALK": 7}
ENDING = [
    {"name": "waste", "duration": 0, "waste": 1},
    {"name": "settle", "duration": 1, "react": False},
    {"name": "draw", "duration": 0.5, "draw": 1, "react": False},
]


def municipal(phases, **keys):
    sbr = {"volume": 3000, "tanks": 4, "phase": [*phases, *ENDING], **keys}
    return {"kinetics": {"library": "asm1"}, "feed": {"flow": 660, "concentration": SEWAGE}, "sbr": sbr}


def _aerated(filling, aerating, kla, **keys):
    fill = {"name": "fill", "duration": filling, "fill": 1}
    return [fill, {"name": "aerate", "duration": aerating, "kla": kla, **keys}]


UNTIL = municipal(
    [*_aerated(1, 3.25, 12, until="S_NH <= 1"), {"name": "anoxic", "duration": 0.25}],
    srt=360,
    carryover=0.002,
)
HELD = municipal(_aerated(1.5, 3, 10), solids=3000, carryover=0.002)
LAYERED = municipal(_aerated(1.5, 3, 10), srt=360, layers=10, depth=5)
DOSED = municipal(
    [
        *_aerated(1, 2.25, 14),
        {"name": "anoxic", "duration": 1, "dose": {"methanol": 1}},
        {"name": "strip", "duration": 0.25, "kla": 14},
    ],
    srt=360,
    carryover=0.002,
) | {"dose": {"methanol": {"flow": 0.03, "concentration": {"S_S": 1188000}}}}

TOGETHER = {
    "kinetics": {"library": "monod", "parameters": {"b": 0.01}},
    "feed": {"flow": 10, "concentration": {"S": 1000}},
    "dose": {"liquor": {"flow": 0.2, "concentration": {"S": 5000}}},
    "sbr": {
        "volume": 200,
        "solids": 1500,
        "layers": 3,
        "retained": {"X": 0.3},
        "phase": [
            {"name": "fill", "duration": 0.1, "fill": 1, "dose": {"liquor": 1}},
            {"name": "react", "duration": 3, "until": "S <= 10", "spare_to": "settle"},
            *ENDING,
        ],
    },
}
"""Everything at once, on kinetics that are quick to solve."""


def changed(tables, **settings):
    """Two underscores in a key stand for a dot."""
    return with_overrides(tables, {key.replace("__", "."): value for key, value in settings.items()})


def result(tables, **settings):
    return run_tables(changed(tables, **settings), Path())


def solved(tables, **settings):
    return result(tables, **settings).to_dict()


def model(tables, **settings):
    return prepare(changed(tables, **settings), Path())[0].model


def rotated(tables, first):
    phases = tables["sbr"]["phase"]
    k = [phase["name"] for phase in phases].index(first)
    return changed(tables, sbr__phase=phases[k:] + phases[:k])


def solve(m, solver):
    pyo.assert_optimal_termination((pyo.SolverFactory(solver) if solver else sbr_idaes.get_solver()).solve(m))


def takacs(solids, unsettleable=0.0, fastest=474.0, hindrance=0.576, flocculation=2.86, cap=250.0):
    """m/d, from kg/m³."""
    x = solids - unsettleable
    return np.clip(fastest * (np.exp(-hindrance * x) - np.exp(-flocculation * x)), 0, cap)
