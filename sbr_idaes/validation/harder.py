"""Harder (1979): a chemostat with recycle, and the best division into two stages."""

from importlib import import_module
from types import ModuleType

from sbr_idaes.cases.runner import run
from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.validation.comparison import Comparison, Evidence, number, statement, worst

TITLE = "Harder (1979): recycle and two stages"

_COLUMNS = ("two stages (h)", "first (h)", "second (h)", "intermediate S (g/L)", "one stage (h)")
_TABLE_8 = {
    0.80: (3.2, 1.7, 1.5, 0.310, 5.1),
    0.85: (3.7, 1.9, 1.8, 0.284, 6.7),
    0.90: (4.4, 2.3, 2.1, 0.252, 9.4),
    0.95: (5.5, 3.0, 2.5, 0.207, 16.1),
    0.968: (6.2, 3.5, 2.7, 0.187, 23.0),
}
_TABLE_9 = {
    # None stands for a cell that the scan lacks or garbles.
    (1.5, 1.0): (4.3, None, 1.8, 0.171, 12.5),
    (2.0, 1.0): (3.7, None, 1.5, 0.147, 10.0),
    (2.5, 1.0): (3.2, None, 1.2, 0.129, 8.3),
    (4.0, 1.0): (2.3, 1.5, 0.8, 0.105, 5.5),
    (1.0, 1.5): (4.5, None, 2.1, 0.250, 13.0),
    (1.0, 2.0): (4.0, 2.0, 2.0, 0.286, 10.7),
    (1.0, 2.5): (3.5, 1.7, 1.8, 0.316, None),
    (1.0, 4.0): (2.7, None, 1.6, 0.389, 5.8),
}
_TABLE_13 = (3.5, 2.5, 1.0, 0.165, 4.7)
_SLUDGE_RATIOS_OF_TABLE_12 = {0.80: 1.1, 0.85: 1.3, 0.90: 1.5, 0.95: 2.3}
_LAST_DIGIT_OF_HOURS = 0.1
_ALLOWED_SUBSTRATE = 0.004
"""g/L. The optimum is flat, so a small error in the time moves it far."""

_AS_PRINTED = (
    "Eqs. 105 to 107 as printed do not give the tables. The thesis's program divides each stage's "
    "substrate by that stage's inlet."
)
_OFF_FIGURES = "The thesis read these growth rates off its figures, which differ from its fitted laws."
_OTHER_YIELDS = "Table 12 uses rates read off figures, and a higher yield in the second stage (Table 10)."


def _staging() -> ModuleType:
    """The bundled flowsheet. Like any that the runner loads by name, it builds on the whole package."""
    return import_module("sbr_idaes.flowsheets.harder_staging")


def _row(
    source: str, case: str, published: tuple[float | None, ...], found: dict[str, float]
) -> dict[str, Comparison]:
    return {
        column: number(
            source,
            f"{column}, {case}",
            value,
            found[column],
            (_LAST_DIGIT_OF_HOURS if column.endswith("(h)") else _ALLOWED_SUBSTRATE) / value,
        )
        for column, value in zip(_COLUMNS, published, strict=True)
        if value is not None
    }


def _panel(
    x_label: str, x: list[float], rows: list[dict[str, Comparison]], columns: tuple[str, ...]
) -> Panel:
    shown = []
    for column in columns:
        cells = sorted(
            ((at, row[column]) for at, row in zip(x, rows, strict=True) if column in row),
            key=lambda pair: pair[0],
        )
        places, name = [at for at, _ in cells], column.split(" (")[0]
        shown.append(Series(places, [cell.predicted for _, cell in cells], name))
        shown.append(Series(places, [cell.published for _, cell in cells], "", "marker", name))
    return Panel(x_label, "retention time (h)" if len(columns) > 1 else columns[0], shown)


def chemostat(evidence: Evidence) -> None:
    tank = run("harder-chemostat").data["stages"][0]
    evidence.add(
        number("Section 5.3.1", "measured S (g/L)", 0.183, tank["tank"]["S"]),
        number("Section 5.3.1", "measured solids (g/L)", 1.3, tank["solids"]),
    )


def tables_8_9_and_12(evidence: Evidence) -> None:
    staging = _staging()
    found = {removal: staging.compare(staging.EFFLUENT_OF_TABLE_8[removal], True) for removal in _TABLE_8}
    by_removal = [_row("Table 8", f"{100 * key:g}% removal", _TABLE_8[key], found[key]) for key in _TABLE_8]
    evidence.add(*(row[column] for column in (_COLUMNS[0], _COLUMNS[-1]) for row in by_removal))
    evidence.add(*(worst([row[column] for row in by_removal]) for column in _COLUMNS[1:-1]))

    target = staging.EFFLUENT_OF_TABLE_8[0.95]
    by_solids = [
        _row(
            "Table 9",
            f"solids {solids[0]:g} and {solids[1]:g}",
            published,
            staging.compare(target, True, solids),
        )
        for solids, published in _TABLE_9.items()
    ]
    evidence.add(*(worst([row[column] for row in by_solids if column in row]) for column in _COLUMNS))

    ratios = [
        found[key]["sludge, two (g/h)"] / found[key]["sludge, one (g/h)"]
        for key in _SLUDGE_RATIOS_OF_TABLE_12
    ]
    trend = "above 1, rising" if ratios == sorted(ratios) and ratios[0] > 1 else "otherwise"
    quantity = "sludge of two stages over one"
    evidence.add(
        statement("Table 12", f"{quantity}, as removal rises", "above 1, rising", trend),
        number("Table 12", f"{quantity}, 95% removal", _SLUDGE_RATIOS_OF_TABLE_12[0.95], ratios[-1]).known(
            -0.428, _OTHER_YIELDS
        ),
    )
    panels = [
        _panel(x_label, x, rows, columns)
        for x_label, x, rows in (
            ("Table 8: removal", list(_TABLE_8), by_removal),
            ("Table 9: solids, X1 / X2", [first / second for first, second in _TABLE_9], by_solids),
        )
        for columns in ((_COLUMNS[0], _COLUMNS[-1]), (_COLUMNS[3],))
    ]
    evidence.charts.append(
        Chart("harder-staging", "Harder's optimal stages: predicted (lines) and published (points)", panels)
    )


def table_13(evidence: Evidence) -> None:
    staging = _staging()
    found = staging.compare(staging.EFFLUENT_OF_TABLE_8[0.95], True, constants=staging.WITH_ACETATE)
    evidence.add(*_row("Table 13", "with acetate", _TABLE_13, found).values())


def equations_as_printed(evidence: Evidence) -> None:
    staging = _staging()
    found = staging.compare(staging.EFFLUENT_OF_TABLE_8[0.95], False)
    row = _row("Table 8", "95% removal, equations as printed", _TABLE_8[0.95], found)
    evidence.add(row[_COLUMNS[0]].known(0.619, _AS_PRINTED), row[_COLUMNS[-1]].known(0.391, _AS_PRINTED))

    limits = ["effluent.S <= 0.032", "stage.first.tank.S == 0.207"]
    dying = {"kinetics.parameters.k_N": 0.03}  # That section's value.
    first, second = run("harder-two-stage-as-printed", dying | {"study.subject_to": limits}).data["stages"]
    one = {"volume": found["one stage (h)"], "solids": 1.0, "separator": {"recycle_ratio": 1}}
    plant = {"feed.flow": 1, "stage": [one | {"waste_liquor": "returned"}]}
    alone = run("harder-chemostat", dying | plant).data["stages"][0]["viability"]
    evidence.add(
        number("Section 5.3.2.4", "viability, first stage", 0.75, first["viability"]),
        number("Section 5.3.2.4", "viability, second stage", 0.57, second["viability"]).known(
            -0.189, _OFF_FIGURES
        ),
        number("Section 5.3.2.4", "viability, one stage", 0.21, alone).known(0.600, _OFF_FIGURES),
    )


CHECKS = (chemostat, tables_8_9_and_12, table_13, equations_as_printed)
