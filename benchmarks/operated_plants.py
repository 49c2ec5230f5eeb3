"""Seeded random SBRs with doses, end conditions, held solids, retained biomass and settling layers."""

from collections.abc import Callable
from typing import Any

from benchmarks.liquor import Case
from benchmarks.random_plants import FEEDS, Dice, rounded
from sbr_idaes.kinetics import library

Phase = dict[str, Any]

_OTHER_MODELS = ["monod", "monod", "andrews", "lobo", "lobo", "moser", "wang", "ko"]
_METHANOL = 1_188_000
"""g COD/m³."""
_REJECT_LIQUOR = {"S_NH": 900, "S_ALK": 70, "S_S": 150, "S_I": 200, "X_I": 250, "X_S": 150}


class _Draft:
    """A plain SBR, to which features are added."""

    def __init__(self, dice: Dice, model: str, is_overloaded: bool) -> None:
        self.dice, self.model, self.is_overloaded = dice, model, is_overloaded
        strength = dice.between(0.5, 2) if model == "asm1" else dice.between(0.4, 4)
        self.feed = {
            j: rounded(usual * strength * dice.between(0.8, 1.25)) for j, usual in FEEDS[model].items()
        }
        self.substrate = "S_S" if "S_S" in self.feed else next(iter(self.feed))
        self.cycle = dice.between(3, 6) if is_overloaded else dice.between(4, 12)
        self.exchange = dice.between(0.45, 0.7) if is_overloaded else dice.between(0.15, 0.5)
        volume, tanks = dice.between(5, 10000), dice.pick([1, 2, 4])
        self.flow = rounded(self.exchange * volume * tanks / self.cycle)
        self.air = {"kla": dice.between(6, 25)} if model in ("asm1", "lobo") else {}
        self.phases = self._schedule()
        self.sbr: dict[str, Any] = {
            "volume": volume,
            "tanks": tanks,
            "srt": rounded(24 * dice.between(4, 40)),
            "carryover": dice.pick([0.0, dice.between(5e-4, 0.01), dice.between(5e-4, 0.03)]),
            "phase": self.phases,
        }
        self.case: Case = {
            "kinetics": {"library": model},
            "feed": {"flow": self.flow, "concentration": self.feed},
            "sbr": self.sbr,
        }
        if model == "asm1":
            self.case["kinetics"]["parameters"] = {"mu_A": rounded(dice.between(0.3, 0.9) / 24)}
        elif model in ("andrews", "monod", "moser") and dice.chance(0.7):
            self.case["kinetics"]["parameters"] = {"b": dice.between(0.001, 0.01)}
        if dice.chance(0.25):
            del self.case["feed"]["flow"]
            self.sbr["exchange_ratio"] = self.exchange

    def _schedule(self) -> list[Phase]:
        dice, air = self.dice, self.air
        control = {"oxygen_setpoint": dice.between(0.7, 3)} if air and dice.chance(0.2) else {}
        # The decay of Lobo's model takes oxygen even when there is none, so it reacts only with air.
        unaerated = air if self.model == "lobo" else {}
        phases: list[Phase] = [
            {"name": "fill", "duration": 0 if dice.chance(0.15) else dice.between(0.15, 0.8), "fill": 1}
            | unaerated,
            {"name": "react", "duration": 1} | air | control,
        ]
        if dice.chance(0.5):
            phases.append({"name": "mix", "duration": dice.between(0.1, 0.5)} | unaerated)
            phases.append({"name": "polish", "duration": dice.between(0.08, 0.4)} | air)
            if dice.chance(0.3):
                phases[0]["fill"], phases[2]["fill"] = 0.7, 0.3
        phases += [
            {"name": "waste", "duration": dice.pick([0, 0.02]), "waste": 1, "react": False},
            {"name": "settle", "duration": dice.between(0.15, 0.4), "react": False},
            {"name": "draw", "duration": dice.between(0.1, 0.25), "draw": 1, "react": False},
        ]
        if dice.chance(0.4):
            phases.append({"name": "idle", "duration": dice.pick([0, 0.05]), "react": False})
        total = sum(phase["duration"] for phase in phases)
        return [phase | {"duration": rounded(phase["duration"] * self.cycle / total)} for phase in phases]

    def phase(self, *names: str) -> Phase:
        """The first of these that the cycle has."""
        return next(phase for name in names for phase in self.phases if phase["name"] == name)

    def dose(self, name: str, share_of_feed: float, content: dict[str, float], *into: Phase) -> None:
        stream = {"flow": rounded(share_of_feed * self.flow), "concentration": content}
        self.case.setdefault("dose", {})[name] = stream
        takers = {phase["name"]: phase for phase in into}
        for phase in takers.values():
            phase.setdefault("dose", {})[name] = 1 / len(takers)


def _add_doses(draft: _Draft) -> None:
    dice, fill, later = draft.dice, draft.phase("fill"), draft.phase("mix", "fill")
    if draft.model != "asm1":
        strength = dice.between(3, 300)
        content = {draft.substrate: rounded(strength * draft.feed[draft.substrate])}
        draft.dose(
            "concentrate", dice.between(0.05, 0.6) / strength, content, later, dice.pick([fill, later])
        )
        return
    kinds = dice.pick(["c", "c", "c", "a", "r", "r", "ca", "cr", "ar", "car"])
    if "c" in kinds:
        strength = dice.pick([_METHANOL, 200_000, 20_000])
        draft.dose("carbon", dice.between(0.3, 3) * draft.feed["S_NH"] / strength, {"S_S": strength}, later)
    if "a" in kinds:
        draft.feed["S_ALK"] = rounded(draft.feed["S_ALK"] * dice.between(0.3, 0.8))
        into = draft.phase(dice.pick(["fill", "react"]))
        draft.dose("alkali", dice.between(0.08, 0.25) * draft.feed["S_NH"] / 6000, {"S_ALK": 6000}, into)
    if "r" in kinds:
        strength = dice.between(0.6, 1.5)
        content = {j: rounded(usual * strength) for j, usual in _REJECT_LIQUOR.items()}
        draft.dose("reject", dice.between(0.003, 0.03), content, fill, dice.pick([fill, later]))


def _add_conditions(draft: _Draft) -> None:
    dice, names = draft.dice, [phase["name"] for phase in draft.phases]
    free = [
        p for p in draft.phases if p["name"] in ("react", "mix", "polish") and not {"fill", "dose"} & {*p}
    ]
    if not free:
        free = [{"name": "finish", "duration": rounded(0.15 * draft.cycle)} | draft.air]
        draft.phases.insert(names.index("react") + 1, free[0])
    ending = [phase for phase in free if dice.chance(0.4)] or free[:1]
    for phase in ending:
        phase["until"] = _condition(draft, phase)
    for phase in ending:
        if dice.chance(0.55):
            phase["spare_to"] = draft.phase(dice.pick(["fill", "fill", "settle", "draw", "idle"]), "settle")[
                "name"
            ]


def _condition(draft: _Draft, phase: Phase) -> str:
    """Most levels are met on the way. Some are out of reach, and some hold from the start."""
    dice, fed = draft.dice, draft.feed[draft.substrate]
    if draft.model != "asm1":
        usual = f"{draft.substrate} <= {rounded(fed * dice.between(0.001, 0.1))}"
        others = [f"{draft.substrate} <= {rounded(2 * fed)}", f"{draft.substrate} >= {rounded(2 * fed)}"]
        others += [f"S_O >= {dice.between(3, 7)}"] * 3 if draft.air else []
    elif "kla" in phase:
        usual = f"S_NH <= {dice.between(0.3, 5)}"
        others = [f"S_O >= {dice.between(2, 6.5)}", f"S_NO >= {dice.between(3, 20)}"] * 2
        others += [f"S_NH <= {dice.between(0.005, 0.1)}", f"S_NH <= {dice.between(15, 80)}"]
    else:
        usual = f"S_NO <= {dice.between(0.5, 12)}"
        others = [f"S_O <= {dice.between(0.05, 1)}", f"S_NH >= {dice.between(0.5, 3)}"]
    return usual if dice.chance(0.6) else dice.pick(others)


def _hold_solids(draft: _Draft) -> None:
    """Most levels are those of a usual sludge age. A few are too high or too low to be held."""
    dice, grown = draft.dice, 0.3 * sum(draft.feed.values())
    usual = min(grown * draft.exchange * draft.sbr.pop("srt") ** 0.85 * 2 / draft.cycle, 6000)
    factor = dice.pick([dice.between(4, 10), dice.between(0.01, 0.2)]) if dice.chance(0.1) else 1
    draft.sbr["solids"] = rounded(usual * factor * (1 if draft.model == "asm1" else 0.5))


def _retain_biomass(draft: _Draft) -> None:
    dice, populations = draft.dice, library.load(draft.model).biomass
    kept = [j for j in populations if dice.chance(0.4)] or populations[-1:]
    draft.sbr["retained"] = {j: rounded(1 - dice.between(0.03 if j == "X_BA" else 0.15, 0.8)) for j in kept}
    if "srt" in draft.sbr:
        draft.sbr["srt"] = rounded(
            max(draft.sbr["srt"] * dice.between(0.2, 0.8), 2 * draft.cycle / draft.exchange)
        )


def _add_layers(draft: _Draft) -> None:
    dice, sbr, phases = draft.dice, draft.sbr, draft.phases
    del sbr["carryover"]
    sbr |= {"layers": dice.pick([3, 3, 4, 4, 5, 5, 6, 7, 8, 10]), "depth": dice.between(3, 6)}
    if draft.is_overloaded:
        sbr |= {"settling_velocity": dice.between(100, 300), "hindrance": dice.between(0.55, 0.9)}
    elif dice.chance(0.3):
        sbr |= {"settling_velocity": dice.between(300, 800), "hindrance": dice.between(0.35, 0.7)}
    fill, waste, settle, draw = map(draft.phase, ("fill", "waste", "settle", "draw"))
    if dice.chance(0.25):  # Thick sludge is wasted from the floor.
        phases.remove(waste)
        phases.insert(phases.index(draw) + 1, waste)
    if dice.chance(0.25):
        fill["fill"] = rounded(fill["fill"] - 0.25)
        settle["fill"], draw["fill"] = 0.15, 0.1
    if draft.model == "lobo":
        return
    if dice.chance(0.3):
        for phase in settle, draw:
            phase |= {"settle": True, "react": True}
    if dice.chance(0.1):  # The feed enters the blanket that the last cycle left.
        fill |= {"settle": True, "react": dice.chance(0.5)}


_FEATURES: dict[str, Callable[[_Draft], None]] = {
    "doses": _add_doses,
    "until": _add_conditions,
    "solids": _hold_solids,
    "retained": _retain_biomass,
}


def operated_plant(seed: int) -> tuple[str, Case]:
    """Its features, and its case. Of five seeds, one has layers."""
    dice, has_layers = Dice(3_000_000 + seed), seed % 5 == 4
    model = "asm1" if dice.chance(0.75) else dice.pick(_OTHER_MODELS)
    draft = _Draft(dice, model, is_overloaded=dice.chance(0.12))
    chosen = [name for name in _FEATURES if dice.chance(0.3 if has_layers else 0.45)]
    if not (chosen or has_layers):
        chosen = [dice.pick(list(_FEATURES))]
    for name in chosen:
        _FEATURES[name](draft)
    if has_layers:
        _add_layers(draft)
    if dice.chance(0.3):
        draft.feed.pop("X_BH", None)
    return " + ".join(chosen + ["layers"] * has_layers + ["overloaded"] * draft.is_overloaded), draft.case
