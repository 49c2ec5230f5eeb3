"""Optimal staging after Harder: one stage against two and more, in both forms of the rate law.

Harder (1979) prints the uptake rate as k S^a, but his program uses k (S / inlet S)^a, and Tables 8,
9 and 13 follow from the program. The flow is 1 L/h, so each volume is a retention time in hours.
"""

from collections.abc import Sequence
from typing import Annotated, TypedDict

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock, StateBlockData
from pydantic import BaseModel, ConfigDict, Field
from pyomo.environ import units

import sbr_idaes
from sbr_idaes import Chart, Panel, Result, Series, studies

UNITS = sbr_idaes.Units(volume="L", concentration="g/L")
FEED = 0.631
FORMS = {"relative to the inlet": True, "as printed": False}
EFFLUENT_OF_TABLE_8 = {0.80: 0.126, 0.85: 0.095, 0.90: 0.063, 0.95: 0.032, 0.968: 0.020}
SOLIDS_OF_TABLE_9 = [
    (1.5, 1.0),
    (2.0, 1.0),
    (2.5, 1.0),
    (4.0, 1.0),
    (1.0, 1.5),
    (1.0, 2.0),
    (1.0, 2.5),
    (1.0, 4.0),
]
WITH_ACETATE = [(0.260, 0.24), (0.174, 0.187)]
"""k and a of the first and the second stage, for Table 13."""

_G_PER_L = units.kg / units.m**3


Constants = Sequence[tuple[float, float]]


class Optimum(TypedDict):
    """Hours, g/L, g/h and g."""

    total: float
    times: list[float]
    intermediate: float
    sludge: float
    viable: float
    mean_solids: float


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    most_stages: Annotated[int, Field(ge=2, le=10)] = 5


def build(solids: Sequence[float], relative: bool, constants: Constants | None = None) -> pyo.ConcreteModel:
    """One stage for each level of solids. Later stages adapt to their inlet, unless `constants` are given."""

    def substrate(inlet: StateBlockData) -> pyo.Var:
        return inlet.conc_mass_comp["S"]

    stages = {}
    for number in range(len(solids)):
        parameters: dict[str, object] = {"S_ref": substrate} if relative else {}
        if constants is not None:
            parameters["k"], parameters["a"] = constants[number]
        elif number:  # Eqs. 111 and 112.
            parameters["k"] = lambda inlet: 0.114 / units.hour * pyo.exp(1.474 * substrate(inlet) / _G_PER_L)
            parameters["a"] = lambda inlet: 0.325 * pyo.exp(1.182 * substrate(inlet) / _G_PER_L)
        stages[number + 1] = {"hold_solids": True, "waste_liquor": "returned", "parameters": parameters}
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.props = sbr_idaes.BioParameterBlock(kinetics=sbr_idaes.library.load("power-law"))
    m.fs.rxns = sbr_idaes.BioReactionParameterBlock(property_package=m.fs.props)
    m.fs.plant = sbr_idaes.StagedActivatedSludge(
        property_package=m.fs.props, reaction_package=m.fs.rxns, stages=stages
    )
    sbr_idaes.fix_feed(m.fs.plant, {"S": FEED}, flow=1, units=UNITS)
    for stage, level in zip(m.fs.plant.stage.values(), solids, strict=True):
        stage.volume.fix(4 / len(solids) / level * units.L)
        stage.recycle_ratio.fix(1)
        stage.solids_setpoint.fix(level * _G_PER_L)
    return m


def least_time(m: pyo.ConcreteModel, effluent: float, intermediate: float | None = None) -> Optimum:
    """The least total retention time that reaches an effluent, optionally through a given first effluent."""
    plant = m.fs.plant
    limits = {"effluent": plant.effluent.conc_mass_comp[0, "S"] <= effluent}
    if intermediate is not None:
        limits["intermediate"] = plant.stage[1].effluent.conc_mass_comp[0, "S"] == intermediate
    vary = [(stage.volume, 0.001, 100.0) for stage in plant.stage.values()]
    found = studies.optimize(
        m, minimize=1000 * plant.total_volume, vary=vary, subject_to=limits, units=UNITS
    ).to_dict()
    stages = found["stages"]
    return {
        "total": found["objective"],
        "times": [stage["retention_time"] for stage in stages],
        "intermediate": stages[0]["tank"]["S"],
        "sludge": sum(stage["sludge_production"] for stage in stages),
        "viable": sum(stage["viability"] * stage["solids"] * stage["volume"] for stage in stages),
        "mean_solids": sum(stage["solids"] * stage["volume"] for stage in stages) / found["objective"],
    }


def compare(
    effluent: float, relative: bool, solids: Sequence[float] = (1.0, 1.0), constants: Constants | None = None
) -> dict[str, float]:
    """The best two-stage plant, and the one-stage plant with the same mean solids."""
    two = least_time(build(solids, relative, constants), effluent)
    one = least_time(build([two["mean_solids"]], relative, constants), effluent)
    return {
        "two stages (h)": two["total"],
        "first (h)": two["times"][0],
        "second (h)": two["times"][1],
        "intermediate S (g/L)": two["intermediate"],
        "one stage (h)": one["total"],
        "sludge, two (g/h)": two["sludge"],
        "sludge, one (g/h)": one["sludge"],
        "viable, two (g)": two["viable"],
        "viable, one (g)": one["viable"],
    }


def run(settings: Settings) -> Result:
    target = EFFLUENT_OF_TABLE_8[0.95]
    rows: dict[str, list[dict[str, object]]] = {
        "table_8": [],
        "table_9": [],
        "table_13": [],
        "more_stages": [],
    }
    curves = []
    for form, relative in FORMS.items():
        for removal, effluent in EFFLUENT_OF_TABLE_8.items():
            rows["table_8"].append({"uptake": form, "removal": removal} | compare(effluent, relative))
        for first, second in SOLIDS_OF_TABLE_9:
            given = {"uptake": form, "X1 (g/L)": first, "X2 (g/L)": second}
            rows["table_9"].append(given | compare(target, relative, (first, second)))
        for feed, constants in ("vanillin", None), ("with acetate", WITH_ACETATE):
            rows["table_13"].append(
                {"uptake": form, "feed": feed, **compare(target, relative, constants=constants)}
            )
        for count in range(1, settings.most_stages + 1):
            best = least_time(build([1.0] * count, relative), target)
            figures = {
                "total (h)": best["total"],
                "sludge (g/h)": best["sludge"],
                "viable (g)": best["viable"],
            }
            rows["more_stages"].append({"uptake": form, "stages": count} | figures)
        m, levels = build([1.0, 1.0], relative), np.geomspace(0.07, 0.55, 13)
        curves.append(
            Series(levels, [least_time(m, target, level)["total"] for level in levels.tolist()], form)
        )

    frames = {name: pd.DataFrame(table) for name, table in rows.items()}
    optima = frames["table_8"][frames["table_8"]["removal"] == 0.95]
    curves.append(Series(optima["intermediate S (g/L)"], optima["two stages (h)"], "optimum", "marker"))
    panels = [Panel("intermediate substrate (g/L)", "total retention time of two stages (h)", curves)]
    by_form = frames["more_stages"].groupby("uptake", sort=False)
    for column, heading in (
        ("total (h)", "least total retention time (h)"),
        ("sludge (g/h)", "sludge production (g/h)"),
        ("viable (g)", "viable mass (g)"),
    ):
        lines = [Series(part["stages"], part[column], str(form)) for form, part in by_form]
        points = [Series(line.x, line.y, "", "points", line.label) for line in lines]
        panels.append(Panel("stages", heading, lines + points, whole_x=True))
    best = optima.iloc[0]
    return Result(
        "staging",
        UNITS,
        f"At 95% removal two stages need {best['two stages (h)']:.2f} h and one stage "
        f"{best['one stage (h)']:.2f} h, but two stages make "
        f"{best['sludge, two (g/h)'] / best['sludge, one (g/h)']:.2f} times the sludge.",
        dict(rows),
        tables={
            "Table 8: by removal": frames["table_8"].iloc[:, :7],
            "Table 9: unequal solids": frames["table_9"].iloc[:, :8],
            "Table 13: with acetate": frames["table_13"].iloc[:, :7],
            "Sludge production and viable mass": frames["table_8"].iloc[:, [0, 1, 7, 8, 9, 10]],
            "More stages, at 95% removal": frames["more_stages"],
        },
        frames=frames,
        charts=[Chart("staging", "Optimal staging on vanillin, at 95% removal", panels)],
    )


if __name__ == "__main__":
    print(run(Settings()).verdict)
