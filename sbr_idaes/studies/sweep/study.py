"""Many plants, one row each: a grid of inputs, random draws, or the same draws at each node of a grid."""

import itertools
import math
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any

from sbr_idaes.errors import InputError, SolveError, shorten
from sbr_idaes.quantities import Units
from sbr_idaes.results.permit import Term
from sbr_idaes.results.result import Result, plain
from sbr_idaes.studies.progress import progress
from sbr_idaes.studies.running import TimeLimit, TimeLimitReached, read_time_limit, time_limited
from sbr_idaes.studies.sweep.certainty import MISSED
from sbr_idaes.studies.sweep.journal import Journal, key_of
from sbr_idaes.studies.sweep.report import FAILED, SOLVED, Swept, report
from sbr_idaes.studies.sweep.workers import Execution, answers

MAX_POINTS = 50_000

Point = dict[str, Any]
Row = dict[str, Any]

_MOST_EARLY_DEATHS = 5
_DIED = "Its worker process died, also on a second try. The memory may have run out."
_UNEXPECTED = "Unexpected error"
_TOO_SLOW = "Too slow"
_POINT_LIMIT = "study.point_time_limit"


def sweep(
    solve: Callable[[Point], Result],
    vary: Mapping[str, Sequence[object]],
    *,
    outputs: Sequence[str] = (),
    units: Units | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    time_limit: TimeLimit = None,
    point_time_limit: TimeLimit = None,
) -> Result:
    """Solve each combination of some values.

    Args:
        solve: Takes one combination, as a dictionary by name. It builds a model, and returns its `steady` or
            `optimize` result.
        vary: By name, the values to combine. They reach `solve` with no change of units.
        outputs: The columns to plot.
        units: Those of the results of `solve`. By default h, m³ and g/m³.
        jobs: How many local processes share the work.
        scheduler: The address of a Dask cluster, to work there instead.
        time_limit: Seconds, or text such as "30 min", after which no more points are waited for. By default
            there is none.
        point_time_limit: The same for each point. By default 10 minutes.
    """
    inputs = [Swept(name, plain(list(values))) for name, values in vary.items()]
    rows, _ = solve_all(solve, inputs, Execution(jobs, scheduler), None, time_limit, point_time_limit)
    return report(rows, inputs, outputs, units or Units(), lambda column: "")


def check_size(count: int) -> None:
    if not 1 <= count <= MAX_POINTS:
        raise InputError(f"study.vary: a sweep has 1 to {MAX_POINTS:,} points, and this one has {count:,}.")


def points_of(inputs: Sequence[Swept]) -> Iterator[Point]:
    """The first input changes slowest, and the draws fastest."""
    grid, drawn = [i for i in inputs if not i.random], [i for i in inputs if i.random]
    draws = list(zip(*(i.values for i in drawn), strict=True)) or [()]
    check_size(math.prod(len(i.values) for i in grid) * len(draws) if inputs else 0)
    for *node, draw in itertools.product(*(i.values for i in grid), draws):
        chosen = dict(zip((i.name for i in grid + drawn), (*node, *draw), strict=True))
        yield {i.name: chosen[i.name] for i in inputs}


def solve_all(
    solve: Callable[[Point], Result],
    inputs: Sequence[Swept],
    execution: Execution,
    journal: Journal | None = None,
    time_limit: TimeLimit = None,
    point_time_limit: TimeLimit = None,
) -> tuple[list[Row], int]:
    """The rows in the order of their points, and how many of them came from the journal."""
    seconds, began = read_time_limit(time_limit) or math.inf, time.monotonic()
    per_point = read_time_limit(point_time_limit, _POINT_LIMIT)
    points = list(points_of(inputs))
    first = {key: number for number, key in reversed(list(enumerate(map(key_of, points))))}
    found = {
        first[key]: _compact(row) for key, row in (journal.finished() if journal else ()) if key in first
    }
    resumed = sum(first[key_of(point)] in found for point in points)
    tasks = [(number, points[number]) for number in sorted(first.values()) if number not in found]
    deaths = 0
    with (
        progress("Sweeping", len(tasks)) as advance,
        closing(answers(partial(_row_of, solve, per_point), tasks, execution)) as arriving,
    ):
        for number, row in arriving if tasks else ():
            found[number] = _failure(_DIED) if row is None else _compact(row)
            deaths += row is None
            if deaths == len(found) == _MOST_EARLY_DEATHS:
                raise SolveError("Each worker process died. Run without --jobs and --scheduler to see why.")
            # What may be the computer's fault is left out, so that the next run tries it again.
            if journal and row is not None and not row["reason"].startswith((_UNEXPECTED, _TOO_SLOW)):
                journal.add(points[number], row)
            advance()
            if time.monotonic() - began > seconds:
                break
    unreached = _failure(
        f"The sweep reached its time limit of {seconds:g} s after {len(found):,} of {len(first):,} points. "
        "To go on for longer, raise study.time_limit."
    )
    # An input keeps the value that was asked for, also where a result has a figure of the same name.
    rows = [
        {"point": number, **point} | found.get(first[key_of(point)], unreached) | point
        for number, point in enumerate(points, 1)
    ]
    return rows, resumed


def _compact(row: Row) -> Row:
    """All rows share their column names, which would otherwise take most of the memory."""
    return {sys.intern(name): cell for name, cell in row.items()}


def _failure(reason: str) -> Row:
    return {"status": FAILED, "reason": reason}


def _row_of(solve: Callable[[Point], Result], time_limit: TimeLimit, point: Point) -> Row:
    try:
        with time_limited(time_limit, _POINT_LIMIT):
            result = solve(dict(point))
        return {"status": SOLVED, "reason": ""} | _cells(plain(result.data), result.warnings)
    except TimeLimitReached as error:
        return _failure(f"{_TOO_SLOW}. {error}")
    except (InputError, SolveError) as error:
        return _failure(str(error))
    except Exception as error:  # Whatever goes wrong costs only this point.
        return _failure(f"{_UNEXPECTED}, {type(error).__name__}: {shorten(error, 300)}")


def _cells(state: dict[str, Any], warnings: list[str]) -> Row:
    """A state as single values, named by their paths."""
    row: Row = {
        key: state[key] for key in ("stable", "washed_out", "washout_stable", "complies") if key in state
    }
    row["washed_out"] = ", ".join(state["washed_out"])
    if "permit" in state:
        missed = (
            Term(t["name"], t["kind"], t["limit"], t["unit"]).path for t in state["permit"] if not t["met"]
        )
        row[MISSED] = ", ".join(missed)
    for key in "multipliers", "eigenvalues":
        row |= {f"largest_{key[:-1]}": state[key][0]} if key in state else {}
    tables: dict[str, Any] = {
        key: state[key]
        for key in ("objective", "decisions", "effluent", "effluent_peak", "start", "waste")
        if key in state
    }
    tables |= {f"{stream}.flow": flow for stream, flow in state["flow"].items() if "_" not in stream}
    tables |= {"effluent_peak.flow": state["flow"]["effluent_peak"]} if "effluent_peak" in state else {}
    tables["sbr"] = {key: item for key, item in state.get("sbr", {}).items() if key != "phase"}
    phases = state.get("sbr", {}).get("phase", {})
    if any("condition_met" in phase for phase in phases.values()):
        for name, phase in phases.items():
            tables[f"sbr.phase.{name}"] = {k: phase[k] for k in ("elapsed", "condition_met") if k in phase}
    tables |= {key: state[key] for key in ("unit", "network", "sludge", "indices", "cost") if key in state}
    for stage in [] if "unit" in state else state.get("stages", []):
        tables[f"stage.{stage['name']}"] = {key: item for key, item in stage.items() if key != "name"}
    checks = {"error": state["error"], "balance_closure": state["balance_closure"]}
    return row | dict(_flattened(tables)) | checks | {"warnings": " ".join(warnings)}


def _flattened(table: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, item in table.items():
        if isinstance(item, dict):
            yield from _flattened(item, f"{prefix}{key}.")
        else:
            yield prefix + key, ", ".join(map(str, item)) if isinstance(item, list) else item
