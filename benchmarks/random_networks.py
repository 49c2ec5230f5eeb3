"""Seeded random layouts of tanks, splitters, separators and clarifiers, as the tables of case files."""

from typing import Any

from benchmarks.liquor import Case
from benchmarks.random_plants import FEEDS, Dice, rounded

Unit = dict[str, Any]

_OTHER_MODELS = ["monod", "andrews", "moser", "lobo", "wang", "ko"]


class _Layout:
    """Sludge loops in series. Each is a row of tanks, and mostly a settler that returns sludge to it."""

    def __init__(self, dice: Dice, model: str, is_overloaded: bool) -> None:
        self.dice, self.model, self.is_overloaded = dice, model, is_overloaded
        strength = dice.between(0.5, 2) if model == "asm1" else dice.between(0.4, 4)
        self.feed = {
            j: rounded(usual * strength * dice.between(0.8, 1.25)) for j, usual in FEEDS[model].items()
        }
        self.flow = dice.between(0.5, 5000)
        self.units: list[Unit] = []
        self.features: list[str] = []

    def add(self, kind: str, inlets: list[str], **keys: Any) -> Unit:
        name = f"{kind}{1 + sum(unit['type'] == kind for unit in self.units)}"
        self.units.append({"name": name, "type": kind, "inlets": inlets} | keys)
        return self.units[-1]

    def draw(self, unit: Unit, name: str, share_of_feed: float) -> str:
        unit.setdefault("outflows", {})[name] = rounded(share_of_feed * self.flow)
        return f"{unit['name']}.{name}"

    def tank(self, inlets: list[str], hours: float, may_be_anoxic: bool) -> Unit:
        dice, tank = self.dice, self.add("tank", inlets, volume=rounded(hours * self.flow))
        # The decay of Lobo's model takes oxygen even when there is none, so its tanks all have air.
        if self.model == "lobo" or (self.model == "asm1" and not (may_be_anoxic and dice.chance(0.45))):
            tank["kla"] = dice.between(3, 20)
            if dice.chance(0.3):
                tank["oxygen_setpoint"] = dice.between(0.5, 3)
                self.features.append("set point")
        return tank

    def loop(self, source: str, count: int) -> str:
        """Treat a stream in so many tanks, and return the stream that is left."""
        dice = self.dice
        stay = dice.between(1.5, 6) if self.is_overloaded else dice.between(6, 30)
        steps = self.add("splitter", [source]) if count > 1 and dice.chance(0.3) else None
        on_return = count > 2 and dice.chance(0.15)
        tanks: list[Unit] = []
        for left in reversed(range(count - on_return)):
            before = tanks[-1]["name"] if tanks else steps["name"] if steps else source
            tanks.append(self.tank([before], stay / count * dice.between(0.5, 2), may_be_anoxic=left > 0))
        if steps:
            for tank in [tank for tank in tanks[1:] if dice.chance(0.4)][:2] or tanks[-1:]:
                tank["inlets"].append(self.draw(steps, tank["name"], dice.between(0.1, 0.3)))
            self.features.append("step feed")
        for number in range(dice.pick([0, 1, 1, 2]) if len(tanks) > 1 else 0):
            last = dice.pick(list(range(1, len(tanks))))
            dice.pick(tanks[:last])["inlets"].append(
                self.draw(tanks[last], f"recycle{number}", dice.between(0.5, 5))
            )
            self.features.append("recycle")
        if dice.chance(0.07):
            return str(tanks[-1]["name"])
        returned, settler = dice.between(0.4, 1.5), self.settler(tanks[-1]["name"])
        solids = dice.between(2500, 7000) if self.is_overloaded else dice.between(1200, 4500)
        wasted = min(0.35 * sum(self.feed.values()) / solids, stay / 48, 0.12)
        thick = rounded(wasted * returned / (1 + returned))
        if dice.chance(0.3):
            self.draw(tanks[-1], "waste", wasted)
            sludge = self.draw(settler, "return", returned)
        elif dice.chance(0.3):
            well = self.add("splitter", [self.draw(settler, "sludge", returned + thick)])
            self.draw(well, "waste", thick)
            sludge = well["name"]
        else:
            self.draw(settler, "waste", thick)
            sludge = self.draw(settler, "return", returned)
        if on_return:
            sludge = self.tank([sludge], stay / count * dice.between(0.3, 1), may_be_anoxic=True)["name"]
            self.features.append("tank on the return")
        (tanks[0] if dice.chance(0.85) else dice.pick(tanks))["inlets"].append(sludge)
        return str(settler["name"])

    def settler(self, source: str) -> Unit:
        dice = self.dice
        kind = dice.pick(["separator"] * 3 + ["godunov"] * 3 + ["bsm"] * 3 + ["reactive"] * 2)
        self.features.append(kind)
        if kind == "separator":
            return self.add(kind, [source], carryover=dice.pick([0.0, dice.between(5e-4, 0.03)]))
        rise = dice.between(1.2, 3) if self.is_overloaded else dice.between(0.3, 1.2)
        layers = dice.pick([3, 4, 5, 6, 8, 10, 10, 10, 15])
        unit = self.add(
            "clarifier", [source], area=rounded(self.flow / rise), depth=dice.between(3, 5), layers=layers
        )
        unit |= {"bsm": {"model": "bsm"}, "reactive": {"react": True}}.get(kind, {})
        if dice.chance(0.3):
            unit["feed_layer"] = dice.pick(list(range(1, layers + 1)))
        if dice.chance(0.3):
            unit |= {"settling_velocity": dice.between(150, 800), "hindrance": dice.between(0.35, 0.8)}
        return unit

    def dose(self) -> dict[str, Any]:
        dice, tanks = self.dice, [unit for unit in self.units if unit["type"] == "tank"]
        if self.model != "asm1":
            substrate, fed = next(iter(self.feed.items()))
            share, content = dice.between(0.001, 0.005), {substrate: rounded(100 * fed)}
        elif dice.chance(0.6):
            share, content = dice.between(0.3, 3) * self.feed["S_NH"] / 200_000, {"S_S": 200_000}
            tanks = [tank for tank in tanks if "kla" not in tank] or tanks
        else:
            share, content = dice.between(0.003, 0.03), {"S_NH": 900, "S_ALK": 70, "S_S": 150, "X_I": 250}
        dice.pick(tanks)["inlets"].append("dose.side")
        self.features.append("dose")
        return {"side": {"flow": rounded(share * self.flow), "concentration": content}}


def random_network(seed: int) -> tuple[str, Case]:
    """Its features, and its case. Of eight seeds, one is overloaded."""
    dice = Dice(4_000_000 + seed)
    model = "asm1" if dice.chance(0.75) else dice.pick(_OTHER_MODELS)
    layout, count = _Layout(dice, model, is_overloaded=seed % 8 == 7), dice.pick(list(range(1, 8)))
    first = dice.pick(list(range(1, count))) if count > 1 and dice.chance(0.15) else count
    effluent = layout.loop("feed", first)
    if first < count:
        effluent = layout.loop(effluent, count - first)
        layout.features.append("two loops")
    case: Case = {
        "effluent": effluent,
        "kinetics": {"library": model},
        "feed": {"flow": layout.flow, "concentration": layout.feed},
        "unit": layout.units,
    }
    if dice.chance(0.3):
        case["dose"] = layout.dose()
    if model == "asm1":
        case["kinetics"]["parameters"] = {"mu_A": rounded(dice.between(0.3, 0.9) / 24)}
        if dice.chance(0.3):
            del layout.feed["X_BH"]
    elif model in ("andrews", "monod", "moser") and dice.chance(0.7):
        case["kinetics"]["parameters"] = {"b": dice.between(0.001, 0.01)}
    features = [f"{count} tanks", *dict.fromkeys(layout.features), *["overloaded"] * layout.is_overloaded]
    return " + ".join(features), case
