"""A discharge permit, and how a result stands against it."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import pandas as pd

from sbr_idaes.results.plain_names import with_symbol

Kind = Literal["mean", "peak", "minimum"]

SLACK = 1e-4
"""An optimum rests on its limits, to within about this share."""

_WORDS = {"mean": "mean, at most", "peak": "peak, at most", "minimum": "mean, at least"}


class Term(NamedTuple):
    """One limit on a component or a measure of the effluent."""

    name: str
    kind: Kind
    limit: float
    unit: str

    @property
    def path(self) -> str:
        return f"effluent{'_peak' if self.kind == 'peak' else ''}.{self.name}"

    @property
    def comparison(self) -> str:
        return f"{self.path} {'>=' if self.kind == 'minimum' else '<='} {self.limit:.10g}"

    def is_met_by(self, value: float) -> bool:
        return (
            value >= self.limit * (1 - SLACK) if self.kind == "minimum" else value <= self.limit * (1 + SLACK)
        )


def judged(terms: Sequence[Term], state: Mapping[str, Any]) -> dict[str, Any]:
    """The result keys of a state against a permit. With scenarios, each limit is judged on its worst."""
    states, rows = state.get("scenarios") or {"": state}, []
    for term in terms:
        values = {name: own[term.path.partition(".")[0]][term.name] for name, own in states.items()}
        worst = (min if term.kind == "minimum" else max)(values, key=values.__getitem__)
        row = {**term._asdict(), "value": values[worst], "met": bool(term.is_met_by(values[worst]))}
        rows.append(row | ({"scenario": worst} if worst else {}))
    is_stable = all(own.get("stable", True) for own in states.values())
    return {"permit": rows, "complies": is_stable and all(row["met"] for row in rows)}


def permit_table(rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(
        {"effluent": with_symbol(row["name"]), "basis": _WORDS[row["kind"]], "unit": row["unit"]}
        | {"limit": row["limit"], "result": row["value"]}
        | ({"worst in": row["scenario"]} if "scenario" in row else {})
        | {"permit": "met" if row["met"] else "NOT MET"}
        for row in rows
    )
