"""Seeded designs for several scenarios, each known to be feasible."""

from benchmarks.judge import Settled, settle
from benchmarks.liquor import Array, Case
from benchmarks.random_plants import Dice, everyday_design, random_optimisation, rounded
from sbr_idaes.cases.overrides import with_overrides


def scenario_design(seed: int) -> tuple[str, Case]:
    """Volumes are built once. Whatever else the single design varies is adjusted in each scenario."""
    dice = Dice(3_000_000 + seed)
    while True:
        sort, case = (everyday_design if dice.chance(0.6) else random_optimisation)(int(1e6 * dice.random()))
        if "flow" not in case["feed"]:
            continue
        ranges = case["study"]["vary"]
        built = {path: ends for path, ends in ranges.items() if path.endswith("volume")}
        scenarios = [_scenario(dice, case, f"s{k}") for k in range(dice.pick([2, 3, 4]))]
        case["study"] |= {"vary": built, "scenario": scenarios}
        case["study"]["adjust"] = {path: ends for path, ends in ranges.items() if path not in built}
        if _has_witness(dice, case):
            return sort, case


def _scenario(dice: Dice, case: Case, name: str) -> Case:
    feed, strength = case["feed"], dice.between(0.7, 1.2)
    changes = {f"feed.concentration.{j}": rounded(c * strength) for j, c in feed["concentration"].items()}
    changes["feed.flow"] = rounded(feed["flow"] * dice.between(0.7, 1.4))
    if growth := case["kinetics"].get("parameters", {}).get("mu_A"):
        changes["kinetics.parameters.mu_A"] = rounded(growth * dice.between(0.7, 1.6))
    return {"name": name, "weight": dice.pick([1, 1, 3]), "set": changes}


def in_scenario(case: Case, scenario: Case, decisions: dict[str, float]) -> Case:
    return with_overrides(case, scenario["set"] | decisions)


def excess_of(case: Case, state: Settled) -> float:
    """The largest share by which a limit is missed."""
    figures = {f"effluent.{j}": amount for j, amount in state.effluent.items()}
    figures |= {"sbr.exchange_ratio": state.exchange_ratio, "sbr.peak_solids": state.peak_solids}
    limits = (limit.split(" <= ") for limit in case["study"]["subject_to"])
    return max(figures[path] / float(bound) - 1 for path, bound in limits)


def works(case: Case, start: Array | None = None) -> bool:
    try:
        state = settle(case, start, sludge_ages=40)
    except ValueError:
        return False
    is_sound = state is not None and state.living and not (state.negative or state.unheld)
    return state is not None and is_sound and state.exchange_ratio < 0.9 and excess_of(case, state) <= 0


def _has_witness(dice: Dice, case: Case) -> bool:
    study = case["study"]

    def drawn(key: str) -> dict[str, float]:
        return {path: dice.between(*ends) for path, ends in study[key].items()}

    def serves(built: dict[str, float], scenario: Case) -> bool:
        tries = range(4 if study["adjust"] else 1)
        return any(works(in_scenario(case, scenario, built | drawn("adjust"))) for _ in tries)

    return any(
        all(serves(built, own) for own in study["scenario"]) for built in (drawn("vary") for _ in range(3))
    )
