"""An SBR's design figures against published rules of practice for municipal plants."""

import math
from typing import Any, NamedTuple

import pandas as pd

from sbr_idaes.results.design_figures import FIGURES

_NEIWPCC, _TEXAS, _VIRGINIA = "NEIWPCC's SBR guide", "Texas, 30 TAC 217.156", "Virginia, 9VAC25-790-710"
_SMALLEST_PLANT = 10.0
"""m³. The rules are not for a laboratory's reactor."""

NOT_CHECKED = (
    "These rules are local, and another authority's may differ. They ask for more, which is not checked "
    "here: a pH of 7 or more, the decanter's entrance velocity, room for two decants after the tanks, and "
    "the peak air with the largest blower out of service. A tank out of service takes a scenario."
)


class _Rule(NamedTuple):
    figure: str
    low: float
    high: float
    source: str


_RULES = (
    _Rule("tanks", 2, math.inf, _NEIWPCC),
    _Rule("decanted_share", 0, 100 / 3, _NEIWPCC),
    _Rule("alkalinity_left", 40, math.inf, _NEIWPCC),
    _Rule("mlss", 3000, 5000, _TEXAS),
    _Rule("bod_loading", 0, 0.56, _TEXAS),
    _Rule("top_level", 3.66, math.inf, _TEXAS),
    _Rule("bottom_level", 2.74, math.inf, _TEXAS),
    _Rule("retention_time", 24, math.inf, _VIRGINIA),
)


def practice_checks(design: dict[str, float]) -> list[dict[str, Any]]:
    """None for a plant that is not an SBR on sewage."""
    if not ("cycle_time" in design and "bod_load" in design and design["total_volume"] > _SMALLEST_PLANT):
        return []
    return [
        {
            "figure": name,
            "value": design[name],
            "low": low or None,
            "high": high if high < math.inf else None,
            "met": low * (1 - 1e-4) <= design[name] <= high * (1 + 1e-4),
            "source": source,
        }
        for name, low, high, source in _RULES
        if name in design
    ]


def practice_table(checks: list[dict[str, Any]]) -> pd.DataFrame:
    rows = [
        (
            *FIGURES[c["figure"]],
            c["value"],
            c["low"],
            c["high"],
            "met" if c["met"] else "outside",
            c["source"],
        )
        for c in checks
    ]
    return pd.DataFrame(rows, columns=["figure", "unit", "value", "at least", "at most", "rule", "source"])
