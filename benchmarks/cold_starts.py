"""Solves seeded random plants with no guess, and has each answer judged by long integration.

python -m benchmarks.cold_starts --plants 0:300 --optimisations 0:50 --designs 0:50 --failures DIR
python -m benchmarks.cold_starts --real 0:300 --networks 0:300 --scenarios 0:100
"""

import json
import signal
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np
from scipy.optimize import linprog

from benchmarks.judge import Settled, settle
from benchmarks.liquor import Array, Case
from benchmarks.network_judge import NetworkState, settle_network
from benchmarks.operated_judge import OperatedState, is_operated, keeps_swinging, settle_operated
from benchmarks.operated_plants import operated_plant
from benchmarks.random_networks import random_network
from benchmarks.random_plants import everyday_design, random_optimisation, random_plant
from benchmarks.random_scenarios import excess_of, in_scenario, scenario_design, works
from sbr_idaes.cases.overrides import with_overrides
from sbr_idaes.cases.runner import run_tables
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.kinetics.expression import evaluate, parse

AGREEMENT = 1e-3
"""Relative. A concentration below a thousandth of the feed's strength is compared on that scale."""
LAYERED_AGREEMENT = 5e-3
"""The package rounds the corners of the settling flux, and the judge does not."""
_NUDGE = 0.02
_REAL_GAIN = 3e-3
"""An optimum at a fold stands back from it by 0.1% in the rates, so a smaller gain proves nothing."""

LIVING, WASHED_OUT, OPTIMAL = "right: living", "right: washed out", "right: optimal"
REFUSED, SWINGS = "right: refusal confirmed", "right: no stable cycle"
WRONG, NOT_OPTIMAL = "WRONG: another state", "WRONG: not an optimum"
UNSOLVED, CRASHED, UNJUDGED = "failed: not solved", "failed: crashed", "failed: the judge found no state"


@dataclass
class Trial:
    name: str
    sort: str
    case: Case
    outcome: str
    detail: str
    seconds: float
    """Processor time of the package alone."""

    @property
    def is_right(self) -> bool:
        return self.outcome.startswith("right")


def trials(
    plants: Iterable[int] = (),
    optimisations: Iterable[int] = (),
    designs: Iterable[int] = (),
    real: Iterable[int] = (),
    networks: Iterable[int] = (),
    limit: float = 0,
    scenarios: Iterable[int] = (),
) -> Iterator[Trial]:
    """One judged trial for each seed. The package gets `limit` seconds of processor time, if not 0."""
    for seed in plants:
        yield _trial(f"plant-{seed}", *random_plant(seed), limit)
    for seed in optimisations:
        yield _trial(f"optimisation-{seed}", *random_optimisation(seed), limit)
    for seed in designs:
        yield _trial(f"design-{seed}", *everyday_design(seed), limit)
    for seed in real:
        yield _trial(f"real-{seed}", *operated_plant(seed), limit)
    for seed in networks:
        yield _trial(f"network-{seed}", *random_network(seed), limit)
    for seed in scenarios:
        yield _trial(f"scenario-{seed}", *scenario_design(seed), limit)


@contextmanager
def _stopped_after(seconds: float) -> Iterator[None]:
    """Windows has no such timer, and so no limit."""
    if not (seconds and hasattr(signal, "setitimer")):
        yield
        return
    rings: list[bool] = []

    def stop(*_: Any) -> None:
        rings.append(True)
        raise KeyboardInterrupt  # The one exception that the package never handles.

    before = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds, 0.5)  # It repeats, because IPOPT may swallow one.
    try:
        yield
    except KeyboardInterrupt:
        if not rings:
            raise
        raise SolveError(f"Stopped after {seconds:g} s.") from None
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def _trial(name: str, sort: str, case: Case, limit: float) -> Trial:
    began = time.process_time()
    try:
        with _stopped_after(limit):
            answer: dict[str, Any] | Exception = run_tables(case, Path()).to_dict()
    except Exception as error:  # A crash is one of the outcomes that are counted.
        answer = error
    seconds = time.process_time() - began
    return Trial(name, sort, case, *verdict(case, answer), seconds)


def verdict(case: Case, answer: dict[str, Any] | Exception) -> tuple[str, str]:
    """The kind of outcome, and its evidence."""
    if isinstance(answer, dict) and "scenarios" in answer:
        return _on_scenarios(case, answer)
    if isinstance(answer, dict):
        return _on_optimum(case, answer) if "study" in case else _on_state(case, answer, _judged(case))
    if not isinstance(answer, InputError | SolveError):
        return CRASHED, repr(answer)
    if "study" in case:
        return UNSOLVED, str(answer)
    state, message = _judged(case), str(answer)
    if state is None:
        return SWINGS if "may oscillate" in message and _swings(case) else UNJUDGED, message
    causes = [f"feed.concentration.{j}" for j in state.negative]
    if isinstance(state, NetworkState) and ".react: the kinetics drive" in message:
        causes += [f" {j} " for j in state.negative]
    if state.unheld and isinstance(state, OperatedState):
        causes.append("is too little" if state.wasted else "the feed cannot sustain")
    elif state.unheld:
        causes.append("cannot be held")
    return REFUSED if any(cause in message for cause in causes) else UNSOLVED, message


def _judged(case: Case) -> Settled | None:
    if "unit" in case:
        return settle_network(case)
    return settle_operated(case) if is_operated(case) else settle(case)


def _swings(case: Case) -> bool:
    return is_operated(case) and keeps_swinging(case)


def _on_state(case: Case, answer: dict[str, Any], state: Settled | None) -> tuple[str, str]:
    if state is None:
        return SWINGS if not answer["stable"] and _swings(case) else UNJUDGED, answer["verdict"]
    if state.negative or (state.unheld and state.living):
        return WRONG, f"below zero: {state.negative}; solids not held: {state.unheld}"
    if state.unheld and not any("is not held" in warning for warning in answer["warnings"]):
        return WRONG, "a plant that washes out misses its solids, with no warning"
    if not answer["stable"] or answer["washed_out"] != state.washed_out:
        return WRONG, f"the judge loses {state.washed_out}, against: {answer['verdict']}"
    tanks = [answer["start"]] if "sbr" in case else [stage["tank"] for stage in answer["stages"]]
    floor = 1e-3 * sum(case["feed"]["concentration"].values())
    compared = [
        (j, given[j], amount, floor)
        for given, found in zip([*tanks, answer["effluent"]], [*state.tanks, state.effluent], strict=True)
        for j, amount in found.items()
    ]
    if isinstance(state, OperatedState):
        compared += _operating_figures(answer, state, floor)
    if isinstance(state, NetworkState):
        compared += _clarifier_figures(answer, state, floor)
    dips = isinstance(state, OperatedState | NetworkState) and state.dips
    if dips and not any("dips to" in warning for warning in answer["warnings"]):
        return WRONG, "ammonium dips below zero, with no warning"
    difference, j, ours, judged = max(
        (abs(given - amount) / (abs(amount) + least), j, given, amount)
        for j, given, amount, least in compared
    )
    is_layered = "layers" in case.get("sbr", {}) or any("area" in unit for unit in case.get("unit", ()))
    if not difference <= (LAYERED_AGREEMENT if is_layered else AGREEMENT):
        return WRONG, f"{j} is {ours:.6g}, and the judge has {judged:.6g}"
    return LIVING if state.living else WASHED_OUT, f"differs by {difference:.0e}"


def _operating_figures(
    answer: dict[str, Any], state: OperatedState, floor: float
) -> list[tuple[str, float, float, float]]:
    """Each one's name, its value in the answer and for the judge, and the least scale to compare it on."""
    sbr, cycle = answer["sbr"], sum(state.elapsed.values())
    figures = [(f"waste.{j}", answer["waste"][j], amount, floor) for j, amount in state.waste.items()]
    figures += [
        (f"{name}.elapsed", sbr["phase"][name]["elapsed"], hours, 0.01 * cycle)
        for name, hours in state.elapsed.items()
    ]
    figures.append(("solids", sbr["solids"], state.solids, floor))
    return figures + ([("1 / srt", 1 / sbr["srt"], state.wasted / cycle, 1e-4)] if state.wasted else [])


def _clarifier_figures(
    answer: dict[str, Any], state: NetworkState, floor: float
) -> list[tuple[str, float, float, float]]:
    """As `_operating_figures`. Layers are compared on the scale of the thickest."""
    figures = []
    for name, layers in state.layer_solids.items():
        unit = answer["unit"][name]
        figures += [
            (f"{name}.{j}", unit["underflow"][j], c, floor) for j, c in state.underflows[name].items()
        ]
        figures += [
            (f"layer {k} of {name}", given, judged, floor + max(layers))
            for k, (given, judged) in enumerate(zip(unit["layer_solids"], layers, strict=True), 1)
        ]
    return figures


def _on_optimum(case: Case, answer: dict[str, Any]) -> tuple[str, str]:
    study, paths = case["study"], list(case["study"]["vary"])
    best, (low, high) = (
        np.array([answer["decisions"][p] for p in paths]),
        np.array([*study["vary"].values()]).T,
    )
    limits = dict(limit.split(" <= ") for limit in study["subject_to"])

    def excesses(found: Settled) -> Array:
        figures = {f"effluent.{j}": amount for j, amount in found.effluent.items()}
        figures |= {"sbr.exchange_ratio": found.exchange_ratio, "sbr.peak_solids": found.peak_solids}
        return np.array([figures[path] / float(bound) - 1 for path, bound in limits.items()])

    def designed(design: Array) -> Case:
        return with_overrides(case, dict(zip(paths, design.tolist(), strict=True)))

    def cost(design: Array) -> float:
        return float(evaluate(parse(study["minimize"], "minimize"), dict(zip(paths, design, strict=True))))

    state = settle(designed(best))
    outcome, detail = _on_state(designed(best), answer, state)
    if state is None or outcome != LIVING:
        return WRONG if outcome == WASHED_OUT else outcome, f"at {answer['decisions']}: {detail}"
    excess = excesses(state)
    if excess.max() > AGREEMENT or np.any(best < low * (1 - 1e-6)) or np.any(best > high * (1 + 1e-6)):
        return NOT_OPTIMAL, f"{answer['decisions']} is out of range, or exceeds a limit by {excess.max():.2g}"
    if abs(answer["objective"] / cost(best) - 1) > 1e-6:
        return NOT_OPTIMAL, f"the objective is {cost(best):.6g}, not {answer['objective']:.6g}"

    def tried(shares: Array) -> Array:
        """The relative change in cost, and the excess over each limit, after a relative move."""
        design = np.clip(best * (1 + shares), low, high)
        try:
            found = settle(designed(design), state.x)
        except ValueError:
            found = None
        works = found is not None and found.living and not found.negative and not found.unheld
        over = excesses(found) if found and works else np.full(len(limits), np.inf)
        return np.append(cost(design) / cost(best) - 1, over)

    # Moves along one axis mostly break an active limit, so the best move along that limit is tried too.
    axes = _NUDGE * np.eye(len(paths))
    up, down = np.array([tried(move) for move in axes]), np.array([tried(-move) for move in axes])
    moves = [*zip(axes, up, strict=True), *zip(-axes, down, strict=True)]
    if np.isfinite([up, down]).all():
        room = np.clip(np.array([low, high]) / best - 1, -_NUDGE, _NUDGE)
        slopes = (up - down).T / (room[1] - room[0])
        for reserve in 1e-3, 1e-2:
            plan = linprog(slopes[0], slopes[1:], -excess - reserve, bounds=room.T)
            moves += [(plan.x, tried(plan.x))] if plan.success else []
    for move, (change, *over) in moves:
        if max(over) <= 0 and change < -_REAL_GAIN:
            return NOT_OPTIMAL, f"moving {answer['decisions']} by the shares {move} gains {-change:.2%}"
    return OPTIMAL, detail


def _on_scenarios(case: Case, answer: dict[str, Any]) -> tuple[str, str]:
    """Each scenario must meet its limits for the judge, and one must miss them in 2% smaller tanks."""
    study, tighter = case["study"], []
    smaller = {path: volume * (1 - _NUDGE) for path, volume in answer["decisions"].items()}
    for scenario in study["scenario"]:
        own = answer["scenarios"][scenario["name"]]
        state = settle(designed := in_scenario(case, scenario, own["decisions"]))
        outcome, detail = _on_state(
            designed, own | {key: answer[key] for key in ("verdict", "warnings")}, state
        )
        if state is None or outcome != LIVING:
            return WRONG if outcome == WASHED_OUT else outcome, f"in {scenario['name']}: {detail}"
        if (excess := excess_of(case, state)) > AGREEMENT:
            return WRONG, f"{scenario['name']} exceeds a limit by {excess:.2g}"
        tighter.append((in_scenario(case, scenario, own["decisions"] | smaller), state.x))
    has_room = smaller and all(volume >= study["vary"][path][0] for path, volume in smaller.items())
    if has_room and all(works(*own) for own in tighter):
        return NOT_OPTIMAL, f"{smaller} works too"
    return OPTIMAL, f"by {answer['method']}"


def as_toml(case: Case) -> str:
    """The text of a case file."""

    def inline(item: Any) -> str:
        if isinstance(item, dict):
            return "{ " + ", ".join(f"{json.dumps(key)} = {inline(v)}" for key, v in item.items()) + " }"
        if isinstance(item, list) and isinstance(item[0], dict):
            return "[\n" + "".join(f"    {inline(entry)},\n" for entry in item) + "]"
        return json.dumps(item)

    keys = "".join(f"{key} = {inline(item)}\n\n" for key, item in case.items() if isinstance(item, str))
    return keys + "\n".join(
        (f"[[{name}]]\n" if isinstance(tables, list) else f"[{name}]\n")
        + "".join(f"{key} = {inline(item)}\n" for key, item in table.items())
        for name, tables in case.items()
        if not isinstance(tables, str)
        for table in (tables if isinstance(tables, list) else [tables])
    )


def _seeds(_: click.Context, __: click.Parameter, text: str) -> list[int]:
    try:
        spans = [[int(end) for end in part.split(":", 1)] for part in text.split(",") if part]
    except ValueError:
        raise click.BadParameter("give seeds such as 0:50, or 3,17.") from None
    return [seed for span in spans for seed in (range(*span) if len(span) == 2 else span)]


@click.command(help=__doc__)
@click.option("--plants", default="", callback=_seeds, metavar="SEEDS", help="Such as 0:300, or 3,17.")
@click.option("--optimisations", default="", callback=_seeds, metavar="SEEDS")
@click.option("--designs", default="", callback=_seeds, metavar="SEEDS", help="Everyday ASM1 SBR designs.")
@click.option(
    "--real", default="", callback=_seeds, metavar="SEEDS", help="SBRs with doses, layers and so on."
)
@click.option(
    "--networks", default="", callback=_seeds, metavar="SEEDS", help="Layouts of tanks and settlers."
)
@click.option(
    "--scenarios", default="", callback=_seeds, metavar="SEEDS", help="Designs for several seasons."
)
@click.option(
    "--failures", type=click.Path(file_okay=False, path_type=Path), help="Write failing cases here."
)
@click.option("--limit", type=click.FloatRange(0), default=120, help="Processor seconds for each solve.")
def main(
    plants: list[int],
    optimisations: list[int],
    designs: list[int],
    real: list[int],
    networks: list[int],
    scenarios: list[int],
    failures: Path | None,
    limit: float,
) -> None:
    if not (plants or optimisations or designs or real or networks or scenarios):
        plants, optimisations, designs, real, networks, scenarios = (
            list(range(3000, 3000 + n)) for n in (300, 100, 50, 300, 300, 100)
        )
    seconds: defaultdict[str, list[float]] = defaultdict(list)
    counts: Counter[tuple[str, str]] = Counter()
    for trial in trials(plants, optimisations, designs, real, networks, limit, scenarios):
        kind = trial.name.split("-")[0]
        counts[kind, trial.outcome] += 1
        seconds[kind].append(trial.seconds)
        layout = "SBR" if "sbr" in trial.case else "network" if "unit" in trial.case else "stages"
        about = f"{trial.case['kinetics']['library']} {layout}, {trial.sort}"
        click.echo(f"{trial.name} ({about}) {trial.seconds:.1f} s, {trial.outcome}; {trial.detail}", err=True)
        if failures is not None and not trial.is_right:
            failures.mkdir(parents=True, exist_ok=True)
            (failures / f"{trial.name}.toml").write_text(as_toml(trial.case), encoding="utf-8")
    for (kind, outcome), count in sorted(counts.items()):
        total = len(seconds[kind])
        click.echo(f"{kind + 's':15}{outcome:34}{count:5} of {total} ({count / total:.1%})")
    for kind, times in sorted(seconds.items()):
        click.echo(f"{kind + 's':15}median {np.median(times):.1f} s, longest {max(times):.1f} s")
    sys.exit(any(outcome.startswith("WRONG") for _, outcome in counts))


if __name__ == "__main__":
    main()
