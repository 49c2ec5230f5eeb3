"""The result of a design for several scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sbr_idaes.errors import listed
from sbr_idaes.numerics.templates import Array
from sbr_idaes.results.costs import cost_of_design, costs_of, costs_table
from sbr_idaes.results.design_figures import FIGURES
from sbr_idaes.results.plain_names import plain_name, with_symbol
from sbr_idaes.results.result import Result
from sbr_idaes.studies.optimize.report import decisions_table, range_rows
from sbr_idaes.studies.scenarios.members import Reading
from sbr_idaes.studies.scenarios.search import ScenarioSpace

_COMPARED = (
    "flow",
    "out_of_service",
    "bottom_level",
    "equalisation_volume",
    "decanted_share",
    "decant_rate",
    "retention_time",
    "sludge_age",
    "mlss",
    "sludge_production",
    "oxygen_demand",
    "sotr",
    "peak_air_flow",
    "peak_blower_power",
    "aeration_energy",
    "alkalinity_left",
)
_ABSENT_IF_ZERO = ("out_of_service", "equalisation_volume")
_QUOTED = ("ammonium", "total nitrogen", "total phosphorus", "solids")


@dataclass
class Solved:
    """One scenario at the optimum. Its limits past the first `stated` are the plant's own."""

    name: str
    result: Result
    reading: Reading
    fading: list[str]
    stated: int

    def misses(self, beyond: float) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = self.reading[1]
        return [row for row in rows if row["shortfall"] > beyond]


def scenario_result(
    solved: Sequence[Solved],
    space: ScenarioSpace,
    design: Array,
    prices: Array,
    bound_prices: Array,
    varied: int,
    method: str,
) -> Result:
    """The keys and charts of a state are those of the scenario that weighs most."""
    shown, objective = (
        solved[int(np.argmax(space.weights))],
        float(space.weights @ [s.reading[0] for s in solved]),
    )
    rows = _limit_rows(solved, space, design, prices, bound_prices, varied)
    states: dict[str, dict[str, Any]] = {}
    for own, member, weight in zip(solved, space.members, space.weights, strict=True):
        chosen = {
            space.decisions[k].input.name: design[k] for k in member.places if not varied <= k < space.shared
        }
        states[own.name] = own.result.data | {
            "weight": weight,
            "objective": own.reading[0],
            "decisions": chosen,
        }
    binding: dict[str, list[str]] = {}
    for row in (row for row in rows if row["active"] and row["scenario"]):
        binding.setdefault(row["limit"], []).append(row["scenario"])
    data = shown.result.data | {
        "objective": objective,
        "decisions": {
            d.input.name: value for d, value in zip(space.decisions[:varied], design, strict=False)
        },
        "limits": rows,
        "binding": binding,
        "scenarios": states,
        "shown_scenario": shown.name,
        "method": method,
        "stable": all(state["stable"] for state in states.values()),
        "washed_out": sorted({name for state in states.values() for name in state["washed_out"]}),
    }
    frames = {"scenarios": _compared(solved, space, design), "limits": pd.DataFrame(rows)}
    tables = {"Scenarios": frames["scenarios"]}
    priced = [state["cost"] for state in states.values() if "cost" in state]
    if len(priced) == len(states) and (costs := costs_of(space.members[0].readout)) is not None:
        data["cost"] = cost = cost_of_design(costs, priced, space.weights)
        tables["Costs"] = frames["costs"] = costs_table(cost)
    if varied:
        frames["decisions"] = decisions_table(space.decisions[:varied], design[:varied])
        tables = {"Decisions": frames["decisions"]} | tables
    if active := [row for row in rows if row["active"]]:
        tables["Limits"] = pd.DataFrame(active).drop(columns="active")
    held = [f"{limit} in {listed(names)}" for limit, names in binding.items()]
    held += [row["limit"] for row in active if not row["scenario"]]
    verdict = f"Optimum {objective:.6g}, {'held by ' + '; '.join(held) if held else 'with no limit active'}."
    lost = [f"{listed(names)} in {own.name}" for own in solved if (names := own.result.data["washed_out"])]
    verdict += (
        f" Each of the {len(solved)} scenarios is stable." if data["stable"] else " A scenario is unstable."
    )
    verdict += f" Washed out: {'; '.join(lost)}." if lost else " Nothing washes out."
    verdict += f" The figures of a single state are those of {shown.name}." * (len(solved) > 1)
    return replace(
        shown.result,
        verdict=verdict,
        data=data,
        tables=tables | shown.result.tables | tables,
        frames=shown.result.frames | frames,
        warnings=_warnings(solved),
    )


def _limit_rows(
    solved: Sequence[Solved],
    space: ScenarioSpace,
    design: Array,
    prices: Array,
    bound_prices: Array,
    varied: int,
) -> list[dict[str, Any]]:
    """A shadow price is for raising the bound in that scenario alone."""
    rows, left = [], iter(prices.tolist())
    for own, member in zip(solved, space.members, strict=True):
        for k, (row, price) in enumerate(zip(own.reading[1], left, strict=False)):
            # What a capacity must cover has a scale of its own, and is no limit of the design.
            if k < own.stated or (row["active"] and not member.limits[k].scale):
                rows.append({"scenario": own.name} | row | {"shadow_price": price if row["active"] else 0.0})
                del rows[-1]["shortfall"]
    owners = [("", list(range(varied)))] + [(m.name, m.places[space.shared :]) for m in space.members]
    for name, places in owners:
        ends = range_rows([space.decisions[k] for k in places], design[places], bound_prices[places])
        rows += [{"scenario": name} | row for row in ends]
    return rows


def _compared(solved: Sequence[Solved], space: ScenarioSpace, design: Array) -> pd.DataFrame:
    """A column for each scenario."""
    rows: dict[tuple[str, str], dict[str, float]] = {}
    for own, member, weight in zip(solved, space.members, space.weights, strict=True):
        data, readout = own.result.data, member.readout
        figures = {("Share of the time", "%"): 100 * weight, ("Temperature", "°C"): readout.celsius}
        for k in member.places[space.shared :]:
            figures[space.decisions[k].input.name, space.decisions[k].input.unit] = design[k]
        sizes = {n: 0 for n in _ABSENT_IF_ZERO if any(n in other.result.data["design"] for other in solved)}
        sizes |= data["design"]
        figures |= {FIGURES[n]: sizes[n] for n in _COMPARED if n in sizes}
        if cost := data.get("cost"):
            figures["Energy, sludge and doses", f"{cost['currency']}/year"] = sum(cost["used"].values())
        quoted = [j for j in data["effluent"] if plain_name(j) in _QUOTED]
        for j in quoted if len(quoted) > 1 else readout.substrates()[:3]:
            figures[f"Effluent: {with_symbol(j)}", readout.label(j)] = data["effluent"][j]
        for key, value in figures.items():
            rows.setdefault(key, {})[own.name] = value
    return pd.DataFrame({"figure": label, "unit": unit} | values for (label, unit), values in rows.items())


def _warnings(solved: Sequence[Solved]) -> list[str]:
    places: dict[str, list[str]] = {}
    for own in solved:
        edge = (
            f"The optimum lies on the edge of washout for {listed(own.fading or [''])}. Ask for study.margin."
        )
        for warning in [edge] * bool(own.fading and "margin" not in own.result.data) + own.result.warnings:
            places.setdefault(warning, []).append(own.name)
    return [
        text if len(names) == len(solved) else f"In {listed(names)}: {text}" for text, names in places.items()
    ]
