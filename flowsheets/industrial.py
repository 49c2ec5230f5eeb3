"""One phenol waste, treated by the smallest chemostat, two-stage plant and SBR that are safe.

All three keep their sludge by the same ideal settling, and meet the same limits on effluent and
solids. Each must also keep its culture if all rates are slower by `margin`. The SBR settles in its
own tanks, so each continuous stage is charged for a clarifier.
"""

from collections.abc import Mapping
from typing import Annotated, Any

import pandas as pd
from pydantic import BaseModel, ConfigDict, Field

import sbr_idaes
from sbr_idaes import Chart, Panel, Result, Series, Units

_CARRYOVER = 0.005


Positive = Annotated[float, Field(gt=0, lt=1e12)]
Tables = dict[str, object]
"""What a case file holds."""


class Settings(BaseModel):
    """Hours, m³ and g/m³."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    flow: Positive = 50
    phenol: Positive = 1000
    effluent_limit: Positive = 0.5
    solids_limit: Positive = 3000
    settle_and_draw: Positive = 1
    clarifier_time: Positive = 2
    margin: Annotated[float, Field(ge=0, lt=1)] = 0.2


def _case(
    settings: Settings, plant: Tables, goal: str, limits: list[str], vary: Mapping[str, object]
) -> Tables:
    study = {"type": "optimize", "minimize": goal, "vary": vary, "margin": settings.margin}
    return plant | {
        "kinetics": {"library": "andrews", "parameters": {"b": "0.1 1/d"}},
        "feed": {"flow": settings.flow, "concentration": {"S": settings.phenol}},
        "study": study | {"subject_to": [f"effluent.S <= {settings.effluent_limit}", *limits]},
    }


def staged(settings: Settings, count: int) -> Tables:
    names, hour = [str(number + 1) for number in range(count)], settings.flow
    clarifiers = count * settings.clarifier_time * settings.flow
    separator = {"recycle_ratio": 1, "carryover": _CARRYOVER}
    stages = [{"volume": 24 * hour, "separator": separator, "waste_fraction": 0.05} for _ in names]
    vary = {f"stage.{name}.volume": [0.01 * hour, 1000 * hour] for name in names}
    vary |= {f"stage.{name}.waste_fraction": [0, 0.9] for name in names}
    limits = [f"stage.{name}.solids <= {settings.solids_limit}" for name in names]
    return _case(settings, {"stage": stages}, f"stage.total_volume + {clarifiers}", limits, vary)


def batch(settings: Settings) -> Tables:
    phases = [
        {"name": "fill", "duration": 4, "fill": 1},
        {"name": "react", "duration": 1},
        {"name": "waste", "duration": 0, "waste": 1},
        {"name": "settle_and_draw", "duration": settings.settle_and_draw, "draw": 1, "react": False},
    ]
    sbr = {"volume": 12 * settings.flow, "tanks": 2, "srt": 120, "carryover": _CARRYOVER, "phase": phases}
    vary = {
        "sbr.volume": [0.1 * settings.flow, 500 * settings.flow],
        "sbr.srt": [2, 2400],
        "sbr.phase.fill.duration": [0.05, 24],
        "sbr.phase.react.duration": [0.01, 24],
    }
    # The solids are judged in the full tank, and half of it is kept for the settled sludge.
    limits = [f"waste.X <= {settings.solids_limit}", "sbr.exchange_ratio <= 0.5", "sbr.fill_coverage >= 1"]
    return _case(settings, {"sbr": sbr}, "sbr.total_volume", limits, vary)


def run(settings: Settings) -> Result:
    cases = {"chemostat": staged(settings, 1), "two stages": staged(settings, 2), "SBR": batch(settings)}
    results = {name: sbr_idaes.run(case) for name, case in cases.items()}
    plants = {name: result.to_dict() for name, result in results.items()}
    comparison = pd.DataFrame(
        {
            "plant": name,
            "volume (m3)": plant["objective"],
            "retention time (h)": plant["objective"] / settings.flow,
            "effluent phenol (g/m3)": plant["effluent"]["S"],
            "sludge (kg/d)": 0.024 * sum(part["sludge_production"] for part in _reactors(plant)),
            "washout is stable too": plant["washout_stable"],
        }
        for name, plant in plants.items()
    )
    decisions = pd.concat([r.frames["decisions"].assign(plant=name) for name, r in results.items()])
    frames = {"comparison": comparison, "decisions": decisions[["plant", "decision", "unit", "optimum"]]}
    panels = [
        Panel(
            column,
            "",
            [Series([0, amount], [row, row], style="bar") for row, amount in enumerate(comparison[column])],
            rows=list(plants),
        )
        for column in ("volume (m3)", "sludge (kg/d)")
    ]
    ranked = sorted(plants, key=lambda name: plants[name]["objective"])
    volumes = "; ".join(f"{name}, {plants[name]['objective']:.4g} m3" for name in ranked)
    return Result(
        "comparison",
        Units(),
        f"Least volume, settling included: {volumes}.",
        {"plants": plants},
        tables={"The best of each kind": frames["comparison"], "Decisions": frames["decisions"]},
        frames=frames,
        charts=[Chart("comparison", "Three plants for one waste", panels), *results["SBR"].charts],
        warnings=[f"{name}: {warning}" for name, result in results.items() for warning in result.warnings],
    )


def _reactors(plant: dict[str, Any]) -> list[dict[str, Any]]:
    return list(plant["stages"]) if "stages" in plant else [plant["sbr"]]


if __name__ == "__main__":
    print(run(Settings()).verdict)
