"""From a sweep's draws: the chance of meeting the permit, and the inputs that matter."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.errors import shorten

MISSED = "permit_missed"
"""The column that lists the limits that a point misses."""

POOR_FIT = 0.6
_Z = 1.959964
_SPARE_DRAWS = 10


def chance_of(draws: pd.DataFrame) -> dict[str, Any]:
    """A draw that was not solved counts against the plant. The interval is Wilson's, at 95%."""
    count, complying = len(draws), int(draws["complies"].eq(True).sum())
    centre = (complying + _Z**2 / 2) / (count + _Z**2)
    half = _Z * math.sqrt(complying * (1 - complying / count) + _Z**2 / 4) / (count + _Z**2)
    missed = pd.Series(
        [path for cell in draws[MISSED].dropna() for path in cell.split(", ") if path], dtype=object
    )
    return {
        "draws": count,
        "complying": complying,
        "failed": int(draws["complies"].isna().sum()),
        "chance": complying / count,
        "interval": [max(centre - half, 0.0), min(centre + half, 1.0)],
        "missed": {str(path): int(times) for path, times in missed.value_counts().items()},
    }


def chance_row(chance: dict[str, Any]) -> dict[str, Any]:
    low, high = chance["interval"]
    return {
        "chance (%)": 100 * chance["chance"],
        "95% from": 100 * low,
        "to": 100 * high,
        "draws": chance["draws"],
        "not solved": chance["failed"],
    } | {f"miss {path}": times for path, times in chance["missed"].items()}


def ranking_of(
    draws: pd.DataFrame, inputs: Sequence[str], outputs: Sequence[str]
) -> Iterator[dict[str, Any]]:
    """Standardised rank regression. `explained` is its R², which is low if a response is not monotonic."""
    for output in (output for output in outputs if output not in inputs):
        solved = draws[[*inputs, output]].dropna().astype(float)
        moving = [name for name in inputs if solved[name].nunique() > 1]
        # What only the solver's tolerance moves has no cause to rank.
        is_flat = not solved[output].std() > 1e-5 * solved[output].abs().max() + 1e-9
        if is_flat or not moving or len(solved) < len(moving) + _SPARE_DRAWS:
            continue
        ranks = solved[[*moving, output]].rank()
        standard = ((ranks - ranks.mean()) / ranks.std(ddof=0)).to_numpy()
        x, y = standard[:, :-1], standard[:, -1]
        coefficients = np.linalg.lstsq(x, y, rcond=None)[0]
        explained = 1 - float(np.mean((y - x @ coefficients) ** 2))
        for k in np.argsort(-np.abs(coefficients), kind="stable"):
            alone = float(x[:, k] @ y) / len(y)
            yield {
                "output": output,
                "input": moving[k],
                "effect": float(coefficients[k]),
                "alone": alone,
                "explained": explained,
            }


def ranking_chart(ranking: pd.DataFrame, most_inputs: int = 10) -> Chart:
    panels = []
    for output, own in ranking.groupby("output", sort=False):
        effects = (
            own.groupby("input")["effect"].mean().sort_values(key=abs, ascending=False).head(most_inputs)
        )
        bars = [
            Series([0, effect], [k, k], style="bar", group=str(effect > 0))
            for k, effect in enumerate(effects)
        ]
        names = [shorten(str(name).removeprefix("kinetics.parameters."), 30) for name in effects.index]
        panels.append(Panel(f"effect on {output}", "", bars, rows=names))
    return Chart("ranking", "The inputs that matter", panels, columns=2)
