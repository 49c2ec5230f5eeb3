"""The trade-off between an objective and one limit: an optimum for each level of the limit."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.results.result import Result, with_unit
from sbr_idaes.studies.progress import progress
from sbr_idaes.studies.running import TimeLimit, TimeLimitReached, running

MAX_LEVELS = 50
_NOTABLY_WORSE = 1e-3

Point = dict[str, Any]


def front(
    solve: Callable[[float], Result],
    levels: Sequence[float],
    *,
    limit: str,
    at_least: bool = False,
    maximize: bool = False,
    time_limit: TimeLimit = None,
) -> Result:
    """Optimise at each level of a limit, from the loosest to the tightest.

    Args:
        solve: Takes a level, and returns the result of `optimize` or `optimize_scenarios`. These leave their
            models at the optimum, so on the same model each point starts from the last.
        levels: 2 to 50 bounds for the limit.
        limit: Its name in `subject_to`.
        at_least: Whether it is a lower limit.
        maximize: Whether `solve` raises its objective.
        time_limit: Seconds, or a time with its unit, for all points together.
    """
    with running(time_limit):
        return traced(solve, levels, lambda level: limit, at_least, maximize, (limit, "objective"))


def traced(
    solve: Callable[[float], Result],
    levels: Sequence[float],
    limit_at: Callable[[float], str],
    at_least: bool,
    maximize: bool,
    headings: tuple[str, str],
) -> Result:
    """`headings` are those of the limited result and of the objective."""
    if not 2 <= len(levels := sorted(set(levels), reverse=not at_least)) <= MAX_LEVELS:
        raise InputError(f"study.levels: give 2 to {MAX_LEVELS} different levels, not {len(levels)}.")
    points: list[Point] = []
    results: dict[float, Result] = {}
    with progress("Levels", len(levels)) as advance:
        for level in levels:
            try:
                results[level] = solve(level)
                points.append(_point(level, results[level], limit_at(level), at_least))
            except TimeLimitReached:
                raise
            except SolveError as error:
                points.append({"level": level, "value": None, "objective": None, "reason": str(error)})
            advance()
    if not results:
        raise SolveError(f"No level has a design. At {levels[0]:g}: {points[0]['reason']}")
    solved = [point for point in points if point["level"] in results]
    _mark_dominated(solved, -1 if maximize else 1)
    first, last = solved[0], solved[-1]
    verdict = (
        f"From {first['value']:.4g} to {last['value']:.4g} of {headings[0]}, {headings[1]} goes from "
        f"{first['objective']:.6g} to {last['objective']:.6g}."
    )
    failed = [point for point in points if point["level"] not in results]
    verdict += f" No design was found at {len(failed)} of {len(points)} levels." * bool(failed)
    result = Result("front", results[first["level"]].units, verdict, {"points": points})
    result.tables["Front"] = result.frames["front"] = _table(solved, results[first["level"]], headings)
    if failed:
        rows = [(point["level"], point["reason"]) for point in failed]
        result.tables["Levels with no design"] = pd.DataFrame(rows, columns=["level", "why not"])
    result.warnings, result.charts = _warnings(solved), [_chart(solved, headings)]
    result.about = results[first["level"]].about
    return result


def _point(level: float, result: Result, limit: str, at_least: bool) -> Point:
    """With scenarios, the value is the worst one, and the price is for moving the limit in all of them."""
    if not (rows := [row for row in result.data.get("limits", ()) if row["limit"] == limit]):
        raise InputError(f"limit: the optimum has no limit named '{limit}'.")
    point = {
        "level": level,
        "value": (min if at_least else max)(row["value"] for row in rows),
        "objective": result.data["objective"],
        "shadow_price": sum(row["shadow_price"] for row in rows if row["active"]),
        "decisions": result.data["decisions"],
        "warnings": result.warnings,
    }
    states = result.data.get("scenarios", {})
    return point | ({"scenarios": {name: own["decisions"] for name, own in states.items()}} if states else {})


def _mark_dominated(solved: list[Point], sense: int) -> None:
    """A tighter level's design meets a looser level too, so one that is better shows a local optimum."""
    for k, point in enumerate(solved):
        gains = (sense * (point["objective"] - tighter["objective"]) for tighter in solved[k:])
        point["dominated"] = bool(max(gains) > _NOTABLY_WORSE * abs(point["objective"]))


def _table(solved: list[Point], example: Result, headings: tuple[str, str]) -> pd.DataFrame:
    decisions = example.frames.get("decisions", pd.DataFrame(columns=["decision", "unit"]))
    labels = dict(zip(decisions["decision"], decisions["unit"], strict=True))
    return pd.DataFrame(
        {"level": point["level"], headings[0]: point["value"], headings[1]: point["objective"]}
        | {"shadow price": point["shadow_price"]}
        | {with_unit(name, labels.get(name, "")): value for name, value in point["decisions"].items()}
        for point in solved
    )


def _warnings(solved: list[Point]) -> list[str]:
    found = [
        f"At the level {point['level']:g} the optimum is only local: a tighter level has a better design."
        for point in solved
        if point["dominated"]
    ]
    levels: dict[str, list[str]] = {}
    for point in solved:
        for warning in point["warnings"]:
            levels.setdefault(warning, []).append(f"{point['level']:g}")
    return found + [
        text if len(at) == len(solved) else f"At {', '.join(at)}: {text}" for text, at in levels.items()
    ]


def _chart(solved: list[Point], headings: tuple[str, str]) -> Chart:
    def places(dominated: bool) -> list[list[float]]:
        return [[p[key] for p in solved if p["dominated"] == dominated] for key in ("value", "objective")]

    (x, y), (local_x, local_y) = places(False), places(True)
    series = [Series(x, y), Series(x, y, style="marker")]
    series += [Series(local_x, local_y, "local optimum", "cross")] * bool(local_x)
    return Chart("front", "The best design at each level", [Panel(*headings, series)])
