"""Seeded random plants and design problems over the library's kinetics, as the tables of case files."""

import math
from random import Random
from typing import Any

from benchmarks.judge import settle
from benchmarks.liquor import Case
from sbr_idaes.cases.overrides import with_overrides
from sbr_idaes.kinetics import library

_SEWAGE = {"S_I": 30, "S_S": 69.5, "X_I": 51.2, "X_S": 202.32, "X_BH": 28.17}
_SEWAGE_NITROGEN = {"S_NH": 31.56, "S_ND": 6.95, "X_ND": 10.59}
FEEDS: dict[str, dict[str, float]] = {
    "andrews": {"S": 200},
    "asm1": _SEWAGE | _SEWAGE_NITROGEN | {"S_ALK": 7},
    "ko": {"phenol": 150},
    "lagged-monod": {"S": 400},
    "lobo": {"S_S": 500, "S_NH": 35},
    "monod": {"S": 400},
    "moser": {"S": 400},
    "power-law": {"S": 0.6},
    "ten-species": {f"S_{letter}": 40 for letter in "ABCDEFGHIJ"},
    "three-compartment": {"S": 0.6},
    "wang": {"phenol": 150, "glucose": 75},
    "wang-competitive": {"phenol": 150, "glucose": 75},
}
"""A typical feed of each model. Drawn ones are from a tenth to ten times as strong."""
_GROWTH_RATES = {
    "andrews": ["mu_m"],
    "ko": ["mu_putida", "mu_marcescens"],
    "wang": ["mu_1", "mu_2"],
    "wang-competitive": ["mu_1", "mu_2"],
}
"""The models with an inhibitory substrate, and so with folds."""
_AERATED = ("asm1", "lobo")
_MODELS = [*FEEDS, "asm1", "asm1", "asm1"]


class Dice(Random):
    """Python keeps `random()` the same in all versions, so all draws are made from it."""

    def between(self, low: float, high: float) -> float:
        """Evenly spread on a logarithmic scale, with four digits."""
        return rounded(low * (high / low) ** self.random())

    def chance(self, share: float) -> bool:
        return self.random() < share

    def pick(self, options: list[Any]) -> Any:
        return options[int(self.random() * len(options))]


def rounded(number: float) -> float:
    return float(f"{number:.4g}")


def random_plant(seed: int) -> tuple[str, Case]:
    """What sort of plant it is, and its case. Of ten seeds, one is near a fold and one is overloaded."""
    dice = Dice(seed)
    if seed % 10 == 3:
        return "near a fold", _near_fold(dice)
    overloaded = seed % 10 == 7
    case = _plant(dice, dice.pick(_MODELS), dice.chance(0.67), overloaded)
    return "overloaded" if overloaded else "ordinary", case


def _plant(dice: Dice, model: str, is_sbr: bool, overloaded: bool = False, oldest: float = 100) -> Case:
    kinetics, strength = library.load(model), dice.between(0.1, 10)
    feed = {j: rounded(typical * strength * dice.between(0.7, 1.4)) for j, typical in FEEDS[model].items()}
    case: Case = {
        "units": {"concentration": kinetics.units.concentration},
        "kinetics": {"library": model},
        "feed": {"concentration": feed},
    }
    if model in ("andrews", "monod", "moser") and dice.chance(0.6):
        case["kinetics"]["parameters"] = {"b": dice.between(0.001, 0.02)}
    if model == "asm1" and dice.chance(0.4):
        del feed["X_BH"]
    age = 24 * dice.between(3, oldest)
    kla = min(90.0, rounded(dice.between(4, 25) * max(strength, 0.3) ** 0.7)) if model in _AERATED else None
    carryover = dice.pick([0.0, dice.between(1e-4, 0.02), dice.between(1e-4, 0.02), dice.between(0.02, 1)])
    if overloaded:
        carryover = dice.pick([1.0, dice.between(0.3, 1)])
    if is_sbr:
        case["sbr"] = _sbr(
            dice, age, carryover, kla, dice.between(0.5, 3) if overloaded else dice.between(3, 24)
        )
        if model == "lobo":  # Its decay takes oxygen even when there is none, which is rightly refused.
            for phase in case["sbr"]["phase"] if dice.chance(0.85) else ():
                phase |= {"kla": kla} if phase.get("react", True) else {}
        if dice.chance(0.3):
            sbr = case["sbr"]
            cycle, sbr["tanks"] = sum(phase["duration"] for phase in sbr["phase"]), dice.pick([1, 2, 4])
            case["feed"]["flow"] = rounded(sbr.pop("exchange_ratio") * sbr["volume"] * sbr["tanks"] / cycle)
    else:
        volume, stay = dice.between(0.002, 20000), dice.between(0.5, 4) if overloaded else dice.between(3, 48)
        case["feed"]["flow"] = rounded(volume / stay)
        case["stage"] = [
            _stage(dice, name, volume, stay / age, carryover, kla)
            for name in "abc"[: dice.pick([1, 1, 2, 3])]
        ]
        last = case["stage"][-1]
        if (
            len(case["stage"]) == 1
            and kinetics.particulate == ("X",)
            and carryover < 0.02
            and dice.chance(0.5)
        ):
            held = {"solids": rounded(sum(feed.values()) * dice.between(2, 10)), "waste_from": "tank"}
            case["stage"] = [{key: last[key] for key in last if key != "waste_fraction"} | held]
    return case


def _sbr(dice: Dice, age: float, carryover: float, kla: float | None, cycle: float) -> dict[str, Any]:
    exchange = rounded(0.1 + 0.7 * dice.random())
    cycle = min(cycle, 0.8 * exchange * age)
    air = {} if kla is None else {"kla": kla}
    control = {"oxygen_setpoint": dice.between(0.5, 3)} if air and dice.chance(0.2) else {}
    fill = 0 if dice.chance(0.2) else dice.between(0.05, 1)
    phases: list[dict[str, Any]] = [
        {"name": "fill", "duration": fill, "fill": 1} | (air if fill and dice.chance(0.4) else {}),
        {"name": "react", "duration": 1} | air | control,
    ]
    if dice.chance(0.25):
        phases[0]["fill"] = 0.6
        phases.append({"name": "refill", "duration": dice.between(0.05, 0.5), "fill": 0.4})
        phases.append({"name": "polish", "duration": dice.between(0.2, 1)} | air)
    phases += [
        {"name": "waste", "duration": dice.pick([0, 0.02]), "waste": 1, "react": False},
        {"name": "settle", "duration": dice.between(0.1, 0.4), "react": dice.chance(0.2)},
        {"name": "draw", "duration": dice.pick([0, 0.1, 0.2]), "draw": 1, "react": dice.chance(0.2)},
    ]
    total = sum(phase["duration"] for phase in phases)
    return {
        "volume": dice.between(0.002, 20000),
        "exchange_ratio": exchange,
        "srt": rounded(age),
        "carryover": carryover,
        "phase": [phase | {"duration": rounded(phase["duration"] * cycle / total)} for phase in phases],
    }


def _stage(
    dice: Dice, name: str, volume: float, waste: float, carryover: float, kla: float | None
) -> dict[str, Any]:
    share = 1.0 if name == "a" else dice.between(0.3, 1)
    stage: dict[str, Any] = {"name": name, "volume": max(0.002, rounded(volume * share))}
    if carryover < 1:
        stage["separator"] = {"recycle_ratio": dice.between(0.3, 2), "carryover": carryover}
        stage["waste_fraction"] = rounded(waste * share)
        stage |= dice.pick([{}, {}, {"waste_liquor": "returned"}, {"waste_from": "underflow"}])
    return stage | ({} if kla is None else {"kla": kla})


def _near_fold(dice: Dice) -> Case:
    """A plant whose growth rates are within 0.3 to 3% of those at which its living state vanishes."""
    while True:
        model = dice.pick(list(_GROWTH_RATES))
        case = _plant(dice, model, dice.chance(0.75), dice.chance(0.5), oldest=10)
        if "stage" in case:
            case["stage"] = case["stage"][:1]
        constants = library.load(model).parameters

        def at(speed: float, case: Case = case, model: str = model, constants: Any = constants) -> Case:
            rates = {name: float(f"{constants[name].value * speed:.6g}") for name in _GROWTH_RATES[model]}
            return with_overrides(case, {f"kinetics.parameters.{name}": mu for name, mu in rates.items()})

        dead, alive, state = 0.01, 30.0, settle(at(30.0))
        while state is not None and state.living and alive / dead > 1.002:
            found = settle(at(middle := math.sqrt(dead * alive)), state.x, sludge_ages=60)
            if found is not None and found.living:
                alive, state = middle, found
            else:
                dead = middle
        # At a fold the culture is lost all at once. Elsewhere it dwindles, or the search met no limit.
        if state is not None and dead > 0.01:
            biomass = sum(state.tanks[0][j] for j in library.load(model).biomass)
            if biomass > 0.1 * sum(case["feed"]["concentration"].values()):
                return at(alive * (1 + dice.pick([1, 1, -1]) * dice.between(0.003, 0.03)))


def random_optimisation(seed: int) -> tuple[str, Case]:
    """A design problem that is known to be feasible: some design in its ranges meets its limits."""
    dice = Dice(1_000_000 + seed)
    while True:
        model, is_sbr = dice.pick(_MODELS), dice.chance(0.6)
        case = _plant(dice, model, is_sbr, oldest=30)
        sort, objective, decisions = _problem(dice, case)
        ranges = {
            path: [rounded(now / dice.between(3, 20)), rounded(now * dice.between(1.5, 4))]
            for path, now in decisions.items()
        }
        witness = {path: dice.between(low, high) for path, (low, high) in ranges.items()}
        try:
            state = settle(with_overrides(case, witness))
        except ValueError:
            continue
        if state is None or not state.living or state.negative or state.unheld:
            continue
        substrate = "S_NH" if model == "asm1" else next(iter(FEEDS[model]))
        fed = case["feed"]["concentration"][substrate]
        limit = rounded(max(state.effluent[substrate] * dice.between(1.05, 3), 1e-3 * fed))
        limits = [f"effluent.{substrate} <= {limit}"]
        if "sbr" in case and "flow" in case["feed"]:
            limits.append("sbr.exchange_ratio <= 0.8")
        if limit < 0.3 * fed and state.exchange_ratio <= 0.8:
            study = {"type": "optimize", "minimize": objective, "subject_to": limits, "vary": ranges}
            return sort, case | {"study": study}


def _problem(dice: Dice, case: Case) -> tuple[str, str, dict[str, float]]:
    """Its sort, its objective, and the present value of each decision."""
    if "stage" in case:
        volumes = {f"stage.{stage['name']}.volume": stage["volume"] for stage in case["stage"]}
        return "least stage volume", " + ".join(volumes), volumes
    sbr = case["sbr"]
    react, time = sbr["phase"][1], "sbr.phase.react.duration"
    if "kla" in react and dice.chance(0.7):
        react.pop("oxygen_setpoint", None)
        kla = "sbr.phase.react.kla"
        return "least aeration", f"{time} * {kla}", {time: react["duration"], kla: react["kla"]}
    if "flow" not in case["feed"] and dice.chance(0.3):
        return "shortest reaction", time, {time: react["duration"], "sbr.srt": sbr["srt"]}
    if "flow" not in case["feed"]:
        cycle = sum(phase["duration"] for phase in sbr["phase"])
        case["feed"]["flow"] = rounded(sbr.pop("exchange_ratio") * sbr["volume"] / cycle)
    return "least SBR volume", "sbr.volume", {"sbr.volume": sbr["volume"], time: react["duration"]}


def everyday_design(seed: int) -> tuple[str, Case]:
    """The least volume or aeration of a sewage SBR, under limits on ammonium and solids.

    It starts at round numbers, which may miss the limits, wash the nitrifiers out or draw the tank
    dry. Some design in its ranges meets the limits.
    """
    dice = Dice(2_000_000 + seed)
    while True:
        case = _sewage_plant(dice)
        sort, objective, ranges = _everyday_problem(dice, case["sbr"])
        ammonium, solids = dice.pick([0.5, 1, 1, 2, 5]), dice.pick([3000, 3500, 4000, 5000, 6000])
        for _ in range(4):
            witness = {path: dice.between(low, high) for path, (low, high) in ranges.items()}
            try:
                state = settle(with_overrides(case, witness), sludge_ages=40)
            except ValueError:
                continue
            works = state is not None and not state.negative and state.exchange_ratio < 0.9
            if state and works and state.effluent["S_NH"] < ammonium and state.peak_solids < solids:
                limits = [f"effluent.S_NH <= {ammonium}", f"sbr.peak_solids <= {solids}"]
                study = {"type": "optimize", "minimize": objective, "subject_to": limits, "vary": ranges}
                return sort, case | {"study": study}


def _sewage_plant(dice: Dice) -> Case:
    strength, tanks, flow = dice.between(0.6, 1.6), dice.pick([2, 3, 4]), dice.pick([50, 200, 720, 2000])
    feed = {j: rounded(typical * strength * dice.between(0.8, 1.25)) for j, typical in FEEDS["asm1"].items()}
    air = {"kla": dice.pick([6, 10, 15, 20])} | ({"oxygen_setpoint": 2} if dice.chance(0.25) else {})
    phases: list[dict[str, Any]] = [
        {"name": "fill", "duration": dice.pick([0.5, 1, 1.5, 2]), "fill": 1},
        {"name": "aerate", "duration": dice.pick([1, 2, 3, 4])} | air,
        {"name": "waste", "duration": 0, "waste": 1},
        {"name": "settle", "duration": dice.pick([0.75, 1]), "react": False},
        {"name": "draw", "duration": 0.5, "draw": 1, "react": False},
    ]
    if dice.chance(0.2):
        phases.insert(2, {"name": "anoxic", "duration": dice.pick([0.5, 1])})
        phases.insert(3, {"name": "polish", "duration": 0.5} | air)
    sbr = {
        "volume": float(f"{flow * dice.pick([6, 12, 18, 24, 36]) / tanks:.1g}"),
        "tanks": tanks,
        "srt": 24 * dice.pick([3, 5, 10, 15, 20, 30]),
        "carryover": dice.pick([0, 0.002, 0.005]),
        "phase": phases,
    }
    return {
        "kinetics": {"library": "asm1", "parameters": {"mu_A": dice.pick([0.3, 0.4, 0.5, 0.8]) / 24}},
        "feed": {"flow": flow, "concentration": feed},
        "sbr": sbr,
    }


def _everyday_problem(dice: Dice, sbr: dict[str, Any]) -> tuple[str, str, dict[str, list[float]]]:
    """Its sort, its objective, and the range of each decision."""
    time, kla = "sbr.phase.aerate.duration", "sbr.phase.aerate.kla"
    ages = [24 * dice.pick([2, 3, 4]), 24 * dice.pick([30, 40, 60])]
    times = [dice.pick([0.5, 1]), dice.pick([6, 8])]
    if dice.chance(0.4):
        sbr["phase"][1].pop("oxygen_setpoint", None)
        ranges = {time: times, kla: [1, dice.pick([20, 30])]}
        return "least aeration", f"{time} * {kla}", ranges | ({"sbr.srt": ages} if dice.chance(0.5) else {})
    volumes = [sbr["volume"] / dice.pick([2, 4, 10]), sbr["volume"] * dice.pick([2, 3, 5])]
    ranges = {"sbr.volume": volumes, "sbr.srt": ages}
    return "least volume", "sbr.volume", ranges | ({time: times} if dice.chance(0.5) else {})
