"""A sweep's rows as a verdict, tables and charts."""

import json
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sbr_idaes.charts import Chart, Panel, Series, Style
from sbr_idaes.errors import SolveError, shorten
from sbr_idaes.quantities import Units
from sbr_idaes.results.result import Result, listed, with_unit
from sbr_idaes.studies.sweep.certainty import (
    MISSED,
    POOR_FIT,
    chance_of,
    chance_row,
    ranking_chart,
    ranking_of,
)

SOLVED, FAILED = "solved", "failed"
MAX_OUTPUTS = 12

_MOST_SHOWN_ROWS = 30
_MOST_LINES = 8
_MOST_PANELS = 12
_USUAL_OUTPUTS = ("objective", "decisions.", "effluent.COD", "effluent.S_NH", "effluent.TN", "effluent.TSS")
_ALIVE = "nothing washes out"


@dataclass
class Swept:
    """An input's values on the grid or, if it is `random`, in each draw."""

    name: str
    values: Sequence[Any]
    random: bool = False
    log: bool = False

    @property
    def is_numeric(self) -> bool:
        return all(isinstance(v, int | float) and not isinstance(v, bool) for v in self.values)


def report(
    rows: list[dict[str, Any]],
    inputs: Sequence[Swept],
    outputs: Sequence[str],
    units: Units,
    unit_of: Callable[[str], str],
) -> Result:
    failed = [row for row in rows if row["status"] == FAILED]
    if len(failed) == len(rows):
        raise SolveError(f"No point of the sweep was solved. At point 1: {rows[0]['reason']}")
    # The longest layout goes first, so that a failed row does not set the order of the columns.
    layouts = sorted(dict.fromkeys(tuple(row) for row in rows), key=len, reverse=True)
    empty = dict.fromkeys(column for layout in layouts for column in layout)
    for number, row in enumerate(rows):
        rows[number] = empty | row
    frame = pd.DataFrame(rows)
    for swept in (swept for swept in inputs if not swept.is_numeric):
        frame[swept.name] = [_text(row[swept.name]) for row in rows]
    column_units = {column: unit_of(column) for column in empty}
    numeric = [column for column in frame.select_dtypes("number") if frame[column].notna().any()]
    view = _View(
        frame, inputs, [name for name in outputs if name in numeric] or _usual(numeric), column_units
    )

    data = {"points": len(rows), "solved": len(rows) - len(failed), "failed": len(failed)}
    result = Result("sweep", units, view.verdict(), data | {"column_units": column_units, "rows": rows})
    result.frames["points"] = frame
    result.frames["columns"] = pd.DataFrame(column_units.items(), columns=["column", "unit"])
    result.tables[_heading("Points", len(rows))] = view.points()
    if view.drawn:
        result.frames["statistics"] = statistics = view.statistics()
        result.tables[_heading("Statistics of the solved draws", len(statistics))] = statistics.head(
            _MOST_SHOWN_ROWS
        )
    result.charts = view.charts()
    if view.drawn:
        _add_ranking(result, view)
    # An optimum is made to meet its permit in each draw, so it says nothing of one design's chance.
    if MISSED in frame and "objective" not in frame:
        _add_compliance(result, view)
    if failed:
        shown = frame.loc[frame["status"] == FAILED, ["point", "reason"]]
        result.tables[_heading("Failed points", len(shown))] = shown.head(_MOST_SHOWN_ROWS)
        bias = " The statistics and plots leave them out, and may be biased by that." if view.drawn else ""
        result.warnings.append(
            f"{len(failed)} of {len(rows)} points failed. Their rows give the reason.{bias}"
        )
    if warned := [row for row in rows if row["warnings"]]:
        example = f"Point {warned[0]['point']}: {warned[0]['warnings']}"
        result.warnings.append(f"{len(warned)} of {len(rows)} points have warnings in their rows. {example}")
    if missing := [name for name in outputs if name not in numeric]:
        result.warnings.append(f"No point has a number for {listed(missing)}.")
    return result


def _add_compliance(result: Result, view: "_View") -> None:
    if not view.drawn:
        result.verdict += f" The permit is met at {view.frame['complies'].eq(True).sum()} of them."
        return
    chances = [(node, chance_of(rows)) for node, rows in view.nodes()]
    result.data["compliance"] = [node | chance for node, chance in chances]
    table = pd.DataFrame(node | chance_row(chance) for node, chance in chances).fillna(0)
    result.frames["compliance"] = table
    result.tables = {
        _heading("Chance of meeting the permit", len(table)): table.head(_MOST_SHOWN_ROWS)
    } | result.tables
    shares, (low, high) = [chance["chance"] for _, chance in chances], chances[0][1]["interval"]
    if len(chances) == 1:
        verdict = f"The chance of meeting the permit is {shares[0]:.1%} ({low:.1%} to {high:.1%}, at 95%)."
    else:
        verdict = f"The chance of meeting the permit runs from {min(shares):.1%} to {max(shares):.1%}."
    result.verdict = f"{verdict} {result.verdict}"


def _add_ranking(result: Result, view: "_View") -> None:
    drawn = [swept.name for swept in view.drawn]
    rows = [node | row for node, draws in view.nodes() for row in ranking_of(draws, drawn, view.outputs)]
    if len(drawn) < 2 or not rows:
        return
    result.data["ranking"], result.frames["ranking"] = rows, (table := pd.DataFrame(rows))
    result.tables[_heading("Inputs that matter", len(table))] = table.head(_MOST_SHOWN_ROWS).round(3)
    result.charts.append(ranking_chart(table))
    if poor := list(table.loc[table["explained"] < POOR_FIT, "output"].unique()):
        result.warnings.append(
            f"The ranking explains under {POOR_FIT:.0%} of the spread of {listed(poor)}: see the scatter."
        )


def _text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)


def _heading(title: str, count: int) -> str:
    return title if count <= _MOST_SHOWN_ROWS else f"{title} (the first {_MOST_SHOWN_ROWS} of {count} rows)"


def _usual(columns: list[str]) -> list[str]:
    """What to show if the user names nothing: the optimum, and the effluent's quality."""
    found = [c for c in columns if c in _USUAL_OUTPUTS or c.startswith("decisions.")]
    if not {"objective", "effluent.COD"}.intersection(found):
        found = [c for c in columns if c.startswith("effluent.") and c != "effluent.flow"][:3]
        found += [c for c in columns if re.fullmatch(r"sbr\.mean_solids|stage\..*\.solids", c)][:1]
    return found[:6]


class _View:
    def __init__(
        self, frame: pd.DataFrame, inputs: Sequence[Swept], outputs: list[str], units: dict[str, str]
    ) -> None:
        self.frame, self.outputs, self.units = frame, outputs, units
        self.inputs = inputs
        self.drawn = [swept for swept in inputs if swept.random]
        self.grid = [swept for swept in inputs if not swept.random and frame[swept.name].nunique() > 1]
        stages = frame.filter(regex=r"^stage\..*\.washed_out$").fillna("")
        partly = (stages != "").any(axis=1)
        self.outcome = pd.Series(map(_outcome, frame["status"], frame["stable"], frame["washed_out"], partly))

    def heading(self, column: str) -> str:
        return with_unit(column, self.units[column])

    def verdict(self) -> str:
        counts = Counter(self.outcome)
        solved = len(self.frame) - counts.pop(FAILED, 0)
        parts = [f"{outcome} in {count}" for outcome, count in counts.most_common(4)]
        if rest := solved - sum(count for _, count in counts.most_common(4)):
            parts.append(f"other outcomes in {rest}")
        verdict = f"{solved} of {len(self.frame)} points solved: {'; '.join(parts)}."
        at_risk = int(
            (self.frame.get("washout_stable", self.outcome).eq(True) & self.outcome.eq(_ALIVE)).sum()
        )
        return verdict + (f" Washout is stable too in {at_risk} of the living plants." if at_risk else "")

    def points(self) -> pd.DataFrame:
        columns = dict.fromkeys(["point", *(swept.name for swept in self.inputs), *self.outputs])
        shown = self.frame[list(columns)].rename(columns=self.heading).assign(outcome=self.outcome)
        if "complies" in self.frame:
            shown["permit"] = self.frame["complies"].map({True: "met", False: "NOT MET"})
        return shown.head(_MOST_SHOWN_ROWS)

    def groups(self, by: Sequence[Swept]) -> list[tuple[str, pd.DataFrame]]:
        """The rows at each combination of some inputs, with its label."""
        if not by:
            return [("", self.frame)]

        def label(swept: Swept, value: object) -> str:
            text = f"{value:.4g} {self.units[swept.name]}".strip() if swept.is_numeric else shorten(value, 40)
            return f"{swept.name} = {text}"

        grouped = self.frame.groupby([swept.name for swept in by], sort=False)
        return [(", ".join(map(label, by, node)), rows) for node, rows in grouped]

    def nodes(self) -> list[tuple[dict[str, Any], pd.DataFrame]]:
        """The draws at each node of the grid."""
        return [
            ({s.name: rows[s.name].iloc[0] for s in self.grid}, rows) for _, rows in self.groups(self.grid)
        ]

    def statistics(self) -> pd.DataFrame:
        found = []
        for node, rows in self.nodes():
            for name in self.outputs:
                values = rows[name].dropna()
                spread = values.quantile([0, 0.05, 0.5, 0.95, 1])
                found.append(
                    node
                    | {"output": name, "unit": self.units[name], "draws": len(values)}
                    | {"mean": values.mean(), "sd": values.std()}
                    | dict(zip(("min", "5%", "median", "95%", "max"), spread, strict=True))
                )
        return pd.DataFrame(found)

    def charts(self) -> list[Chart]:
        if self.drawn:
            pairs = [(name, swept) for name in self.outputs for swept in self.drawn][:_MOST_PANELS]
            charts = [
                Chart("distributions", "Spread over the draws", list(map(self._cumulative, self.outputs))),
                Chart(
                    "scatter", "Outputs against the drawn inputs", [self._scatter(*pair) for pair in pairs]
                ),
            ]
        else:
            charts = [Chart("responses", "Outputs over the grid", list(map(self._response, self.outputs)))]
        numeric = [swept for swept in (*self.grid, *self.drawn) if swept.is_numeric]
        if len(numeric) > 1 and self.outcome.nunique() > 1:
            telling = sorted(numeric, key=self._bearing_on_outcome)[-2:]
            along, across = (swept for swept in numeric if swept in telling)
            charts.append(Chart("outcomes", "Outcome at each point", [self._by_outcome(across.name, along)]))
        return [chart for chart in charts if chart.panels]

    def _bearing_on_outcome(self, swept: Swept) -> float:
        """How far an input's mean rank differs between outcomes."""
        ranks = self.frame[swept.name].rank()
        return float(ranks.groupby(self.outcome).transform("mean").std())

    def _is_wide(self, name: str) -> bool:
        """Whether a column needs a logarithmic axis. One within a decade would have no tick labels."""
        spaced_so = any(swept.name == name and swept.log for swept in self.inputs)
        low, high = self.frame[name].min(), self.frame[name].max()
        return bool(low > 0 and (20 if spaced_so else 100) < high / low < 1e9)

    def _panel(self, name: str, along: Swept) -> Panel:
        log_x, log_y = self._is_wide(along.name), self._is_wide(name)
        return Panel(self.heading(along.name), self.heading(name), log_x=log_x, log_y=log_y)

    def _by_outcome(self, name: str, along: Swept) -> Panel:
        panel, common = self._panel(name, along), self.outcome.value_counts().index[:_MOST_LINES]
        outcomes = self.outcome.where(self.outcome.isin(common), "other")
        for outcome in *common, "other":
            if (rows := self.frame[outcomes == outcome])[name].notna().any():
                style: Style = "cross" if outcome == FAILED else "points"
                panel.series.append(Series(rows[along.name], rows[name], shorten(outcome, 40), style))
        return panel

    def _scatter(self, name: str, along: Swept) -> Panel:
        if not 1 < len(groups := self.groups(self.grid)) <= _MOST_LINES:
            return self._by_outcome(name, along)
        panel = self._panel(name, along)
        panel.series = [Series(rows[along.name], rows[name], label, "points") for label, rows in groups]
        return panel

    def _cumulative(self, name: str) -> Panel:
        panel = Panel(self.heading(name), "share of solved draws at or below", log_x=self._is_wide(name))
        groups = self.groups(self.grid)
        for label, rows in groups if len(groups) <= _MOST_LINES else self.groups([]):
            values = np.sort(rows[name].dropna())
            shares = np.repeat(np.arange(len(values) + 1), 2)[1:-1] / max(len(values), 1)
            panel.series.append(Series(np.repeat(values, 2), shares, label))
        return panel

    def _response(self, name: str) -> Panel:
        along = max(self.grid or self.inputs, key=lambda swept: (swept.is_numeric, len(swept.values)))
        groups = self.groups([swept for swept in self.grid if swept is not along])
        if not along.is_numeric:
            names = list(self.frame[along.name].unique())
            panel = Panel(self.heading(name), along.name, rows=[shorten(text, 30) for text in names])
            for label, rows in groups if len(groups) <= _MOST_LINES else self.groups([]):
                panel.series.append(Series(rows[name], rows[along.name].map(names.index), label, "marker"))
            return panel
        if len(groups) > _MOST_LINES:
            return self._by_outcome(name, along)
        panel = self._panel(name, along)
        for label, rows in groups:
            rows = rows.sort_values(along.name)
            x, y, outcome = rows[along.name].to_numpy(float), rows[name].to_numpy(), self.outcome[rows.index]
            # A line across a change of outcome would draw states that do not exist.
            gaps = np.flatnonzero(outcome.to_numpy()[1:] != outcome.to_numpy()[:-1]) + 1
            panel.series += [
                Series(np.insert(x, gaps, np.nan), np.insert(y, gaps, np.nan), label),
                Series(x, y, style="points", group=label),
            ]
        return panel


def _outcome(status: str, stable: bool, washed_out: str, in_a_stage: bool) -> str:
    if status == FAILED:
        return FAILED
    if not stable:
        return "no stable state"
    if washed_out:
        return f"{listed(washed_out.split(', '))} washed out"
    return "a stage loses a population" if in_a_stage else _ALIVE
