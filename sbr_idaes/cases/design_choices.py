"""An optimisation's scenarios and whole numbers, each of which needs a model of its own."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import pandas as pd

from sbr_idaes.cases.builder import Case
from sbr_idaes.cases.optimize_table import OptimizeTable, ScenarioTable, start_at
from sbr_idaes.cases.overrides import flattened, with_overrides
from sbr_idaes.cases.runner import prepare
from sbr_idaes.cases.tables import RawTable
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.measurements import report
from sbr_idaes.results.result import Result
from sbr_idaes.studies.progress import progress
from sbr_idaes.studies.running import TimeLimitReached
from sbr_idaes.studies.scenarios.study import posed

MAX_CHOICES = 60
_TANKS, _CYCLES, _STAGES = "sbr.tanks", "sbr.cycles_per_day", "stages"
_WHOLE = re.compile(r"sbr\.(tanks|cycles_per_day)|stages|unit\.[^.]+\.tanks")
_BUILT_ONCE = ("study", "units", "report", "title", "permit", "costs")
_MAY_DIFFER = re.compile(r"costs\.(electricity|sludge|dose\..+)")


@dataclass
class _Candidate:
    objective: float
    decisions: list[dict[str, float]]
    """By scenario."""
    finish: Callable[[], Result]


def best_design(case: Case, study: OptimizeTable, before: Result | None = None) -> Result:
    """The search starts from the design `before`, if there is one."""
    _check(case, study)
    ranges = {path: _whole_range(path, ends) for path, ends in study.vary.items() if _WHOLE.fullmatch(path)}
    states = before.data.get("scenarios", {"": before.data}).values() if before else ()
    first = [state["decisions"] for state in states]
    if not ranges:
        with ExitStack() as models:
            return _searched(case, study, case.raw, first or None, models).finish()
    if (count := prod(map(len, ranges.values()))) > MAX_CHOICES:
        raise InputError(f"study.vary: its whole numbers give {count} choices; the limit is {MAX_CHOICES}.")
    rows: list[dict[str, Any]] = []
    best: tuple[_Candidate, dict[str, int], ExitStack] | None = None
    start = (first, {path: first[0][path] for path in ranges}) if first else None
    sense, refusals = -1 if study.maximize else 1, []
    with ExitStack() as everything, progress("Choices", count) as advance:
        for choice in (dict(zip(ranges, numbers, strict=True)) for numbers in product(*ranges.values())):
            models = everything.enter_context(ExitStack())
            try:
                found = _searched(
                    case, *_with_choice(case, study, choice), start and _moved(*start, choice), models
                )
            except TimeLimitReached:
                raise
            except (InputError, SolveError) as error:
                rows.append(choice | {"objective": None, "why not": str(error)})
                refusals.append(type(error)(f"With {_described(choice)}: {error}"))
                models.close()
            else:
                rows.append(choice | {"objective": found.objective} | _shared(found.decisions, study))
                start = found.decisions, choice
                if best is None or sense * (found.objective - best[0].objective) < 0:
                    best, models = (found, choice, models), best[2] if best else ExitStack()
                models.close()
            advance()
        if best is None:
            raise next((error for error in reversed(refusals) if isinstance(error, SolveError)), refusals[0])
        return _with_runners_up(best[0].finish(), best[1], rows, ranges, sense)


def _check(case: Case, study: OptimizeTable) -> None:
    if study.adjust and not study.scenario:
        raise InputError("study.adjust: it is for [[study.scenario]] tables. Without any, use study.vary.")
    for path in study.adjust:
        if path in study.vary or _WHOLE.fullmatch(path):
            raise InputError(f"study.adjust: {path} is what is built, so it stands in study.vary alone.")
    for scenario in study.scenario:
        for path in flattened(scenario.set):
            place = f"study.scenario.{scenario.name}.set"
            if path in study.vary or path in study.adjust:
                advice = " To take a tank out, set sbr.out_of_service." * (path == _TANKS)
                raise InputError(f"{place}: {path} is a decision, so it cannot be set.{advice}")
            if path.partition(".")[0] in _BUILT_ONCE and not _MAY_DIFFER.fullmatch(path):
                raise InputError(f"{place}: {path} is the same in every scenario.")
    if study.scenario and "sbr.exchange_ratio" in study.vary:
        raise InputError(
            "study.vary: sbr.exchange_ratio differs between scenarios. Vary sbr.volume, and limit this."
        )
    for path in {_TANKS, _CYCLES} & set(study.vary) if case.table.sbr is None else ():
        raise InputError(f"study.vary: {path} is for an [sbr].")
    if _STAGES in study.vary and _whole_range(_STAGES, study.vary[_STAGES])[-1] > len(case.table.stage or ()):
        raise InputError(
            "study.vary.stages: give as many [[stage]] tables as its high end. The first ones are used."
        )


def _whole_range(path: str, ends: list[float | str]) -> range:
    low, high = ends
    if not (
        isinstance(low, float)
        and isinstance(high, float)
        and low.is_integer()
        and high.is_integer()
        and 1 <= low <= high
    ):
        raise InputError(f"study.vary.{path}: give two whole numbers from 1 up, as [low, high].")
    return range(int(low), int(high) + 1)


def _described(choice: dict[str, int]) -> str:
    return ", ".join(f"{path} = {number}" for path, number in choice.items())


def _with_choice(case: Case, study: OptimizeTable, choice: dict[str, int]) -> tuple[OptimizeTable, RawTable]:
    """The study without its whole numbers, and the case that has them."""
    raw = with_overrides(case.raw, {path: n for path, n in choice.items() if path not in (_CYCLES, _STAGES)})
    own = study.model_copy(update={"vary": {p: ends for p, ends in study.vary.items() if p not in choice}})
    if _CYCLES in choice:
        raw["sbr"]["cycle_time"] = length = f"{24 / choice[_CYCLES]!r} h"
        is_timed = any(path.endswith(".duration") for path in (*own.vary, *own.adjust))
        if is_timed and case.table.feed.pattern is None:
            hours = case.units.read(length, case.units.time, "study.vary")
            own = own.model_copy(update={"subject_to": [*own.subject_to, f"sbr.cycle_time == {hours:.10g}"]})
    if _STAGES in choice:
        names = [str(table.get("name", number)) for number, table in enumerate(raw["stage"], 1)]
        absent = re.compile(
            "|".join(rf"stage\.{re.escape(n)}\.[\w.]+" for n in names[choice[_STAGES] :]) or "(?!)"
        )
        raw["stage"], update = raw["stage"][: choice[_STAGES]], dict[str, object]()
        update["subject_to"] = [text for text in own.subject_to if not absent.search(text)]
        update |= {
            k: {p: e for p, e in getattr(own, k).items() if not absent.match(p)} for k in ("vary", "adjust")
        }
        update |= {k: absent.sub("0", text) for k in ("minimize", "maximize") if (text := getattr(own, k))}
        own = own.model_copy(update=update)
    return own, raw


def _moved(
    decisions: list[dict[str, float]], before: dict[str, int], choice: dict[str, int]
) -> list[dict[str, float]]:
    """The last optimum as the next search's start, with the same volume in all."""
    share = before.get(_TANKS, 1) / choice.get(_TANKS, 1)
    kept = ({path: v for path, v in own.items() if not path.endswith(".duration")} for own in decisions)
    return [{path: v * share if path == "sbr.volume" else v for path, v in own.items()} for own in kept]


def _shared(decisions: list[dict[str, float]], study: OptimizeTable) -> dict[str, float]:
    return {
        path: value
        for path, value in decisions[0].items()
        if path not in study.adjust and (path in study.vary or not study.adjust)
    }


def _searched(
    case: Case, study: OptimizeTable, raw: RawTable, start: list[dict[str, float]] | None, models: ExitStack
) -> _Candidate:
    """`models` holds the scenarios' until the candidate is finished or given up."""
    if not study.scenario and study.vary:
        result = study.run_alone(
            case if raw is case.raw else prepare(raw, case.folder)[0], start[0] if start else None
        )
        return _Candidate(result.data["objective"], [result.data["decisions"]], lambda: result)
    if not (study.vary or study.adjust) and raw is case.raw:
        raise InputError("study.vary: name 1 to 100 inputs, each with its [low, high].")
    scenarios, files, cases = [], [], {}
    for k, (table, own) in enumerate(_scenario_cases(case, study, raw)):
        scenario, read = study.posed_on(own, table.name, table.weight)
        start_at(scenario, start[k] if start else {})
        scenarios.append(scenario)
        files += read
        cases[table.name] = own
    design = models.enter_context(posed(scenarios, bool(study.maximize), case.units, study.tolerance))
    design.search(study.starts)

    def finish() -> Result:
        report(result := design.finish(), files)
        for name, state in result.data.get("scenarios", {}).items():
            state["decisions"] |= study.followers(cases[name])
        return result

    return _Candidate(design.objective, design.decisions, finish)


def _scenario_cases(case: Case, study: OptimizeTable, raw: RawTable) -> Iterator[tuple[ScenarioTable, Case]]:
    for table in study.scenario or [ScenarioTable(name="design")]:
        try:
            own = prepare(with_overrides(raw, settings := flattened(table.set)), case.folder)[0]
            for path in (path for path in settings if path.startswith("kinetics.parameters.")):
                own.check_in_use(path.removeprefix("kinetics.parameters."), path)
        except InputError as error:
            raise InputError(f"study.scenario.{table.name}: {error}") from None
        if own.table.sbr is not None and not own.table.feed.has_flow and study.scenario:
            raise InputError("feed.flow: scenarios need it, in place of sbr.exchange_ratio.")
        yield table, own


def _with_runners_up(
    result: Result, choice: dict[str, int], rows: list[dict[str, Any]], ranges: dict[str, range], sense: int
) -> Result:
    rows.sort(key=lambda row: (row["objective"] is None, sense * (row["objective"] or 0.0)))
    rows[0]["objective"] = best = result.data["objective"]
    rows[0] |= {path: value for path, value in result.data["decisions"].items() if path in rows[0]}
    for row in (row for row in rows if row["objective"] is not None and best):
        row["behind (%)"] = 100 * sense * (row["objective"] - best) / abs(best)
    for state in result.data, *result.data.get("scenarios", {}).values():
        state["decisions"] = choice | state["decisions"]
    table = pd.DataFrame(rows)
    result.data["runners_up"], result.frames["runners_up"] = rows[1:], table
    whole = [(path, "", float(number), ranges[path][0], ranges[path][-1]) for path, number in choice.items()]
    others = result.frames.get("decisions", pd.DataFrame()).itertuples(index=False, name=None)
    result.frames["decisions"] = pd.DataFrame(
        [*whole, *others], columns=["decision", "unit", "optimum", "low", "high"]
    )
    first = {"Decisions": result.frames["decisions"], "Runners-up": table}
    result.tables = first | result.tables | first
    result.verdict = f"Of {len(rows)} choices, the best has {_described(choice)}. {result.verdict}"
    return result
