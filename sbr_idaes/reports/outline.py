"""What a report holds, in its order. The page and the spreadsheet are both written from this."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from importlib.metadata import version

import pandas as pd

from sbr_idaes.charts import Chart
from sbr_idaes.quantities import VOLUME
from sbr_idaes.reports.shown_units import ShownUnits
from sbr_idaes.reports.summary import is_one_plant, summary
from sbr_idaes.results.design_figures import design_table
from sbr_idaes.results.plain_names import plain_name, with_symbol
from sbr_idaes.results.practice import NOT_CHECKED, practice_table
from sbr_idaes.results.result import Result

_MOST_INPUTS, _LONGEST_LIST = 400, 48

_QUOTED = ("ammonium", "nitrate", "nitrite", "phosphate", "solids", "total nitrogen", "total phosphorus")
_TABLES = {
    "Verdict": ("Permit", "Decisions", "Scenarios", "Limits", "Runners-up", "At the margin"),
    "Design": ("Tanks", "Cycle", "Flows", "Costs"),
    "Inputs": ("Laboratory sheet", "Assumed fractions", "Aeration", "Prices"),
}
_CHARTS = {"Design": ("flowsheet", "schedule"), "Plots": ("overview", "blanket", "clarifiers")}
"""By the section that shows them. For one plant, all others are evidence."""


@dataclass
class Section:
    heading: str
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    charts: list[Chart] = field(default_factory=list)
    verdict: str = ""
    warnings: list[str] = field(default_factory=list)
    note: str = ""


def shown_units(result: Result) -> ShownUnits:
    return ShownUnits(result.is_customary, result.units.size(VOLUME) >= 1)


def outline(result: Result) -> list[Section]:
    tables, charts, data = (
        result.tables | result.report_tables,
        {chart.name: chart for chart in result.charts},
        result.data,
    )

    def section(heading: str, first: Mapping[str, pd.DataFrame] | None = None) -> Section:
        own = {name: tables.pop(name) for name in _TABLES.get(heading, ()) if name in tables}
        return Section(
            heading,
            {**(first or {}), **own},
            [charts.pop(n) for n in _CHARTS.get(heading, ()) if n in charts],
        )

    found = [section("Verdict") if is_one_plant(result) else Section("Verdict")]
    found[0].verdict, found[0].warnings = summary(result), result.warnings
    if is_one_plant(result):
        within = f", in the scenario {data['shown_scenario']}" if "scenarios" in data else ""
        if len(streams := _quoted_streams(result.tables["Concentrations"])):
            found[0].tables[f"Feed and effluent{within}"] = streams
        found.append(section("Design", {"The plant": design_table(data["design"])}))
        if "scenarios" in data:
            found[-1].note = (
                f"These figures and the plots are for the scenario {data['shown_scenario']}. Size "
                "equipment for the hardest column of the table Scenarios."
            ) + " The costs are for all scenarios together." * ("cost" in data)
        if checks := data.get("practice"):
            found.append(
                Section("Design practice", {f"Checks{within}": practice_table(checks)}, note=NOT_CHECKED)
            )
        found += [section("Plots"), section("Inputs", _inputs(result))]
        found.append(Section("Numerical evidence", tables, list(charts.values()), note=result.verdict))
    else:
        inputs = section("Inputs", _inputs(result))
        found += [Section("Results", tables, list(charts.values())), inputs]
    shown = shown_units(result)
    for own in found:
        own.tables = {name: shown.table(frame) for name, frame in own.tables.items()}
        own.charts = list(map(shown.chart, own.charts))
    return [own for own in found if own.tables or own.charts or own.verdict]


def _quoted_streams(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that a laboratory would report."""
    names = table["component"]
    quoted = names.isin(["COD", "BOD5", "TKN"]) | names.map(plain_name).isin(_QUOTED)
    found = table.loc[
        quoted, [c for c in ("component", "unit", "feed", "effluent", "effluent peak") if c in table]
    ]
    return found.assign(component=found["component"].map(with_symbol)).reset_index(drop=True)


def _inputs(result: Result) -> dict[str, pd.DataFrame]:
    units = result.units
    about = {"Study": result.study, **result.about}
    about["Units of bare numbers"] = f"{units.time}, {units.volume} and {units.concentration}"
    about["Program"] = f"sbr-idaes {version('sbr-idaes')}"
    found = {"Basis": pd.DataFrame(list(about.items()), columns=["item", "statement"])}
    if rows := list(_flattened(result.inputs, "")):
        left_out = [("…", f"{len(rows) - _MOST_INPUTS:,} more rows")] * (len(rows) > _MOST_INPUTS)
        found["The case, as it was run"] = pd.DataFrame(
            rows[:_MOST_INPUTS] + left_out, columns=["table", "keys"]
        )
    return found


def _flattened(table: Mapping[str, object], path: str) -> Iterator[tuple[str, str]]:
    """A row for each table, with its own keys."""
    inner: dict[str, Mapping[str, object]] = {}
    own = []
    for key, item in table.items():
        if isinstance(item, dict):
            inner[f"{path}{key}."] = item
        elif isinstance(item, list) and item and all(isinstance(entry, dict) for entry in item):
            for number, entry in enumerate(item, 1):
                inner[f"{path}{key}.{entry.get('name', number)}."] = {
                    k: v for k, v in entry.items() if k != "name"
                }
        else:
            own.append(f"{key} = {_written(item)}")
    if own:
        yield path[:-1] or "(top)", ";  ".join(own)
    for name, item in inner.items():
        yield from _flattened(item, name)


def _written(item: object) -> str:
    if isinstance(item, list):
        more = [f"and {len(item) - _LONGEST_LIST:,} more"] * (len(item) > _LONGEST_LIST)
        return f"[{', '.join([*map(_written, item[:_LONGEST_LIST]), *more])}]"
    return (
        str(item).lower()
        if isinstance(item, bool)
        else f"{item:.10g}"
        if isinstance(item, float)
        else str(item)
    )
