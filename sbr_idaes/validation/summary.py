"""The comparisons of all works as one result."""

from collections import Counter
from typing import Any

import pandas as pd

from sbr_idaes.quantities import Units
from sbr_idaes.results.result import Result
from sbr_idaes.validation.comparison import Comparison, Evidence

_KEYS = ("source", "quantity", "published", "predicted", "difference", "allowed", "status")


def summarise(found: dict[str, Evidence]) -> Result:
    rows: list[dict[str, Any]] = [
        {"work": work}
        | {key: getattr(item, key) for key in _KEYS}
        | {"cause": item.cause if item.status == "known disagreement" else None}
        | {"counted": item.fitted is None, "fitted": item.fitted}
        for work, evidence in found.items()
        for item in evidence.comparisons
    ]
    count = Counter(row["status"] for row in rows if row["counted"])
    unexpected = [row for row in rows if row["status"] == "UNEXPECTED"]
    known = count["known disagreement"]
    tally = f"{count['agrees']} of {count.total()} comparisons agree; known disagreements: {known}."
    if uncounted := len(rows) - count.total():
        tally += f" Not counted, since they rest on a fitted or assumed value: {uncounted}."
    not_run = [
        {"work": work, "check": check, "why": why}
        for work, e in found.items()
        for check, why in e.not_run.items()
    ]
    tally += "".join(f" Not run: {row['work']}, {row['check']}." for row in not_run)
    verdict = f"{tally} Nothing disagrees unexpectedly."
    if unexpected:
        where = "; ".join(dict.fromkeys(f"{row['work']}, {row['source']}" for row in unexpected))
        verdict = f"VALIDATION FAILED. Unexpected disagreements: {len(unexpected)} ({where}). {tally}"
    tables = {e.title: pd.DataFrame(map(_shown, e.comparisons)) for e in found.values()}
    if causes := Counter((row["work"], row["cause"]) for row in rows if row["cause"]):
        tables["Known disagreements"] = pd.DataFrame(
            [(work, times, cause) for (work, cause), times in causes.items()],
            columns=["work", "rows", "cause"],
        )
    if fits := Counter((row["work"], row["fitted"]) for row in rows if row["fitted"]):
        tables["Not counted"] = pd.DataFrame(
            [(work, times, why) for (work, why), times in fits.items()], columns=["work", "rows", "why"]
        )
    if not_run:
        tables["Not run"] = pd.DataFrame(not_run)
    return Result(
        "validate",
        Units(),
        verdict,
        {"passed": not unexpected, "comparisons": rows, "not_run": not_run},
        tables=tables,
        frames={"comparisons": pd.DataFrame(rows)},
        charts=[chart for evidence in found.values() for chart in evidence.charts],
        warnings=[
            f"{row['work']}, {row['source']}, {row['quantity']}: published {_cell(row['published'])}, "
            f"but predicted {_cell(row['predicted'])}. This is not a known disagreement."
            for row in unexpected
        ],
        title="Predicted against published",
    )


def _cell(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.5g}"


def _shown(item: Comparison) -> dict[str, object]:
    def percent(share: float | None) -> str:
        return (
            "" if share is None else f"{round(100 * share, 3 if (item.allowed or 0) < 0.005 else 1) + 0.0:g}%"
        )

    cells = {key: getattr(item, key) for key in _KEYS}
    return cells | {
        "published": _cell(item.published),
        "predicted": _cell(item.predicted),
        "difference": percent(item.difference),
        "allowed": percent(item.allowed),
        "status": "not counted" if item.fitted and item.status == "agrees" else item.status,
    }
