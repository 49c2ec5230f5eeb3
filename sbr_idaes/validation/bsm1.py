"""The steady state of the IWA benchmark plant BSM1."""

from sbr_idaes.cases.runner import run
from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.validation.comparison import Evidence, number

TITLE = "IWA benchmark BSM1: steady effluent"

_EFFLUENT = {
    "S_S": 0.889493,
    "X_I": 4.39183,
    "X_S": 0.188440,
    "X_BH": 9.78152,
    "X_BA": 0.572508,
    "X_P": 1.72830,
    "S_O": 0.490944,
    "S_NO": 10.4152,
    "S_NH": 1.73333,
    "S_ND": 0.688280,
    "X_ND": 0.0134805,
    "S_ALK": 4.12558,
}
"""The benchmark's reference values, as the bsm2-python project lists them."""

_ALLOWED = 1e-4
_FITTED_SPLIT = "The share of solids that leave the settler is taken from the published effluent."


def effluent(evidence: Evidence) -> None:
    found, published = run("bsm1").data["effluent"], list(_EFFLUENT.values())
    for j, value in _EFFLUENT.items():
        row = number("Open loop", f"{j} ({'mol' if j == 'S_ALK' else 'g'}/m3)", value, found[j], _ALLOWED)
        evidence.add(row.uncounted(_FITTED_SPLIT) if j.startswith("X_") else row)
    rows = range(len(_EFFLUENT))
    shown = [
        Series([found[j] for j in _EFFLUENT], rows, "predicted", "cross"),
        Series(published, rows, "published", "points"),
    ]
    panel = Panel("effluent (g/m3; S_ALK in mol/m3)", "", shown, rows=list(_EFFLUENT), log_x=True)
    evidence.charts.append(Chart("bsm1", "The effluent of BSM1", [panel]))


CHECKS = (effluent,)
