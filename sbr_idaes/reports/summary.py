"""A plant's result in an engineer's words."""

from collections.abc import Mapping
from typing import Any

from sbr_idaes.errors import listed
from sbr_idaes.results.plain_names import plain_name
from sbr_idaes.results.result import Result

_QUOTED = ("ammonium", "total nitrogen", "total phosphorus", "COD", "solids")
_GALLONS = 264.172
"""In one m³."""


def is_one_plant(result: Result) -> bool:
    return result.study in ("steady", "optimize") and "design" in result.data


def summary(result: Result) -> str:
    """Studies of other things than one plant keep their own verdict."""
    data = result.data
    if not is_one_plant(result):
        return " ".join([*compliance(data), result.verdict])
    states = data.get("scenarios") or {"": data}
    sentences = compliance(data)
    for name, state in states.items():
        where = f" in {name}" * bool(name)
        if not state["stable"]:
            sentences.append(f"The plant does not run steadily{where}, so these figures will not hold.")
        if lost := state["washed_out"]:
            sentences.append(f"The plant loses its {listed(list(map(plain_name, lost)))}{where} to washout.")
    if all(state["stable"] and not state["washed_out"] for state in states.values()):
        sentences.append(
            "It runs steadily, and keeps all its bacteria."
            if sentences
            else "The plant runs steadily, and keeps all its bacteria."
        )
    if any(state.get("washout_stable") and not state["washed_out"] for state in states.values()):
        sentences.append("It needs a good seed of sludge, and a shock can lose the culture.")
    if "permit" not in data:
        levels = {
            plain_name(j): max(own["effluent"].get(j, 0) for own in states.values()) for j in data["effluent"]
        }
        quoted = [f"{name} {levels[name]:.3g}" for name in _QUOTED if name in levels]
        most = "up to " * (len(states) > 1)
        sentences += [f"The effluent has {most}{listed(quoted)} {result.units.concentration}."] * bool(quoted)
    if "decisions" in data and (tanks := data["design"].get("tanks")):
        volume = max(own["design"].get("tank_volume", 0) for own in states.values())
        size = (
            f"{volume * _GALLONS:,.0f} gal"
            if result.is_customary
            else f"{volume:,.{0 if volume > 99 else 4}f} m3"
        )
        sentences.append(f"It has {tanks:g} tank{'s' * (tanks > 1)} of {size}.")
    if cost := data.get("cost"):
        sentences.append(
            f"In {cost['currency']} of {cost['year']}, it costs {_rounded(cost['capital'])} to build and "
            f"{_rounded(cost['running'])} a year to run: {_rounded(cost['annual'])} a year in all, or "
            f"{cost['per_m3']:.3g} for each m³."
        )
    if outside := sum(not check["met"] for check in data.get("practice", ())):
        sentences.append(f"It lies outside {outside} of {len(data['practice'])} rules of design practice.")
    return " ".join(sentences)


def compliance(data: Mapping[str, Any]) -> list[str]:
    if "permit" not in data:
        return []
    if data["complies"]:
        return [f"The plant meets its permit{' in every scenario' * ('scenarios' in data)}."]
    missed = [_miss(row) for row in data["permit"] if not row["met"]]
    return [f"The plant does not meet its permit{': ' * bool(missed)}{'; '.join(missed)}."]


def _miss(row: Mapping[str, Any]) -> str:
    verb, where = (
        "peaks at" if row["kind"] == "peak" else "is",
        f" in {row['scenario']}" if "scenario" in row else "",
    )
    amount = f"{row['value']:.3g} {row['unit']}"
    return f"{plain_name(row['name'])} {verb} {amount}{where}, against a limit of {row['limit']:g}"


def _rounded(money: float) -> str:
    return f"{float(f'{money:.3g}'):,.0f}"
