"""Several designs side by side."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.errors import InputError, listed, shorten
from sbr_idaes.results.design_figures import FIGURES
from sbr_idaes.results.plain_names import plain_name, with_symbol
from sbr_idaes.results.result import Result, with_unit

MAX_DESIGNS = 12

_SIZES = (
    "total_volume",
    "retention_time",
    "sludge_age",
    "mlss",
    "sludge_production",
    "oxygen_demand",
    "aeration_energy",
)
_COSTS = {
    "capital": ("Capital cost", "{}"),
    "running": ("Running cost", "{}/year"),
    "annual": ("Annual cost", "{}/year"),
    "per_m3": ("Cost of one m³", "{}/m3"),
}
_QUOTED = ("ammonium", "total nitrogen", "total phosphorus", "solids")
_PLOTTED = (
    "Annual cost",
    *(FIGURES[name].label for name in ("total_volume", "sludge_production", "oxygen_demand")),
)

Row = tuple[str, str]
"""A figure's label and its unit."""


def compare(designs: Mapping[str, Result]) -> Result:
    """Put several plants' results in one table.

    Args:
        designs: 2 to 12 results of `steady`, `optimize` or `optimize_scenarios` by name, in the same units.
    """
    if not 2 <= len(designs) <= MAX_DESIGNS:
        raise InputError(f"designs: give 2 to {MAX_DESIGNS}, not {len(designs)}.")
    return side_by_side(designs, {})


def side_by_side(designs: Mapping[str, Result], failed: Mapping[str, str]) -> Result:
    """`failed` says why each other design has no result."""
    _check(designs)
    rows: dict[Row, dict[str, float]] = {}
    for name, design in designs.items():
        for row, value in _figures(design):
            rows.setdefault(row, {})[name] = value
    sound = [name for name, own in designs.items() if own.data.get("complies", own.data["stable"])]
    costs = {name: own.data["cost"] for name, own in designs.items() if "cost" in own.data}
    ranked = sorted(sound, key=lambda name: costs[name]["annual"]) if len(costs) == len(designs) else []
    data = {
        "designs": {name: design.data for name, design in designs.items()},
        "failed": dict(failed),
        "cheapest": ranked[0] if ranked else None,
    }
    first = next(iter(designs.values()))
    result = Result("compare", first.units, _verdict(designs, sound, ranked, failed), data, about=first.about)
    cells = [[*row, *map(values.get, designs)] for row, values in rows.items()]
    result.tables["Side by side"] = result.frames["designs"] = pd.DataFrame(
        cells, columns=["figure", "unit", *designs]
    )
    judged = [(name, _standing(own.data)) for name, own in designs.items()]
    result.tables["Verdicts"] = pd.DataFrame([*judged, *failed.items()], columns=["design", "verdict"])
    chosen = [
        own.frames["decisions"].assign(design=name)
        for name, own in designs.items()
        if "decisions" in own.frames
    ]
    if chosen:
        result.tables["Decisions"] = result.frames["decisions"] = (
            pd.concat(chosen).set_index("design").reset_index()
        )
    result.warnings = [f"{name}: {warning}" for name, own in designs.items() for warning in own.warnings]
    panels = [_bars(row, values, list(designs)) for row, values in rows.items() if row[0] in _PLOTTED]
    result.charts = [Chart("designs", "The designs side by side", panels)] * bool(panels)
    return result


def _check(designs: Mapping[str, Result]) -> None:
    first = next(iter(designs.values()))
    money = {(cost["currency"], cost["year"]) for own in designs.values() if (cost := own.data.get("cost"))}
    if len(money) > 1:
        raise InputError("designs: their costs are in different currencies or years.")
    for name, design in designs.items():
        if name in ("figure", "unit"):
            raise InputError(f"designs: '{name}' is a heading of the table, so choose another name.")
        if "design" not in design.data or "effluent" not in design.data:
            raise InputError(
                f"designs: {shorten(name)} is a {design.study} result, and not that of one plant."
            )
        if design.units != first.units:
            raise InputError(f"designs: {shorten(name)} is in other units than the first.")


def _figures(design: Result) -> Iterator[tuple[Row, float]]:
    """With scenarios, sizes and loads are weighted means, and the effluent is the worst."""
    data = design.data
    states = list(data.get("scenarios", {"": data}).values())
    for key, (label, unit) in _COSTS.items() if "cost" in data else ():
        yield (label, unit.format(data["cost"]["currency"])), data["cost"][key]
    for key in (key for key in _SIZES if all(own["design"].get(key) is not None for own in states)):
        yield FIGURES[key], sum(own.get("weight", 1) * own["design"][key] for own in states)
    for term in data.get("permit", ()):
        basis = {"mean": "at most", "peak": "peak at most", "minimum": "at least"}[term["kind"]]
        yield (
            (f"Effluent: {with_symbol(term['name'])}, {basis} {term['limit']:g}", term["unit"]),
            term["value"],
        )
    shown = design.tables["Concentrations"]
    labels, limited = (
        dict(zip(shown["component"], shown["unit"], strict=True)),
        {t["name"] for t in data.get("permit", ())},
    )
    quoted = [j for j in labels if plain_name(j) in _QUOTED or j == "COD"]
    for j in (
        j
        for j in (quoted if len(quoted) > 1 else list(labels)[:6])
        if j in data["effluent"] and j not in limited
    ):
        yield (f"Effluent: {with_symbol(j)}", labels[j]), max(own["effluent"][j] for own in states)


def _standing(data: Mapping[str, Any]) -> str:
    parts = ["Stable." if data["stable"] else "Not stable."]
    if missed := [term["name"] for term in data.get("permit", ()) if not term["met"]]:
        parts.append(f"It misses the permit on {listed(missed)}.")
    parts += ["It meets the permit."] * bool(data.get("complies"))
    return " ".join(parts + ([f"Washed out: {listed(lost)}."] if (lost := data["washed_out"]) else []))


def _verdict(
    designs: Mapping[str, Result], sound: list[str], ranked: list[str], failed: Mapping[str, str]
) -> str:
    test = "meets the permit" if any("permit" in own.data for own in designs.values()) else "is stable"
    who = "each of " * (len(sound) > 1) + listed(sound or ["none"])
    verdict = f"Of {len(designs) + len(failed)} designs, {who} {test}."
    if ranked:
        best, *others = (designs[name].data["cost"] for name in ranked)
        verdict += f" The cheapest is {ranked[0]}, at {best['annual']:,.0f} {best['currency']} a year."
        verdict += (
            f" {ranked[1]} costs {others[0]['annual'] / best['annual'] - 1:.1%} more."
            if others and best["annual"]
            else ""
        )
    return verdict + (f" No design was found for {listed(list(failed))}." if failed else "")


def _bars(row: Row, values: Mapping[str, float], names: list[str]) -> Panel:
    bars = [
        Series([0, values[name]], [k, k], style="bar", group=name)
        for k, name in enumerate(names)
        if name in values
    ]
    return Panel(with_unit(*row), "", bars, rows=[shorten(name, 30) for name in names])
