"""An optimum's decisions and limits, as result keys and tables."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from sbr_idaes.numerics.templates import Array
from sbr_idaes.results.result import Result, listed
from sbr_idaes.studies.optimize.limits import Limit
from sbr_idaes.studies.optimize.problem import Decision
from sbr_idaes.studies.optimize.search import Optimum
from sbr_idaes.studies.optimize.shooting import PeriodOptimum


def decisions_table(decisions: Sequence[Decision], design: Array) -> pd.DataFrame:
    rows = [
        (d.input.name, d.input.unit, value, d.low, d.high) for d, value in zip(decisions, design, strict=True)
    ]
    return pd.DataFrame(rows, columns=["decision", "unit", "optimum", "low", "high"])


def range_rows(decisions: Sequence[Decision], design: Array, prices: Array) -> list[dict[str, Any]]:
    """A limit's row for each decision that is on an end of its range."""
    return [
        {
            "limit": f"{d.input.name} {sign} {end:g}",
            "value": value,
            "bound": end,
            "shadow_price": price,
            "active": True,
        }
        for d, value, price in zip(decisions, design, prices, strict=True)
        for sign, end in ((">=", d.low), ("<=", d.high))
        if abs(value - end) < 1e-5 * (d.high - d.low)
    ]


def describe(
    result: Result,
    best: Optimum | PeriodOptimum,
    decisions: list[Decision],
    limits: list[Limit],
    objective: float,
    edge: str,
) -> None:
    """A shadow price is the change in the objective for each unit by which the bound is raised."""
    rows = [limit.row(price) for limit, price in zip(limits, best.prices, strict=True)]
    rows += range_rows(decisions, best.design, best.bound_prices)
    chosen = {decision.input.name: value for decision, value in zip(decisions, best.design, strict=True)}
    result.data |= {"objective": objective, "decisions": chosen, "limits": rows}
    result.frames["decisions"] = decisions_table(decisions, best.design)
    first = {"Decisions": result.frames["decisions"]}
    if rows:
        result.frames["limits"] = first["Limits"] = pd.DataFrame(rows)
    result.tables = first | result.tables
    active = [str(row["limit"]) for row in rows if row["active"]]
    active += [edge] * bool(best.on_edge)
    held = f", held by {listed(active)}" if active else ", with no limit active"
    result.verdict = f"Optimum {objective:.6g}{held}. {result.verdict}"
