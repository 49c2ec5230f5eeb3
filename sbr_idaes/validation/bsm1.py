"""The steady state of the IWA benchmark plant BSM1."""

from sbr_idaes.cases.runner import run
from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.validation.comparison import Evidence, number, worst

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

_LAYERS = (12.4969, 18.1132, 29.5402, 68.9781, *[356.075] * 5, 6393.98)
"""The settler's solids from the top down, from the same place."""

_ALLOWED = 1e-4


def effluent(evidence: Evidence) -> None:
    state, published = run("bsm1-layered").data, list(_EFFLUENT.values())
    found, layers = state["effluent"], state["unit"]["settler"]["layer_solids"]
    for j, value in _EFFLUENT.items():
        evidence.add(
            number("Open loop", f"{j} ({'mol' if j == 'S_ALK' else 'g'}/m3)", value, found[j], _ALLOWED)
        )
    pairs = zip(_LAYERS, layers, strict=True)
    evidence.add(worst([number("Open loop", "a layer's solids (g/m3)", *pair, _ALLOWED) for pair in pairs]))
    rows = range(len(_EFFLUENT))
    shown = [
        Series([found[j] for j in _EFFLUENT], rows, "predicted", "cross"),
        Series(published, rows, "published", "points"),
    ]
    panel = Panel("effluent (g/m3; S_ALK in mol/m3)", "", shown, rows=list(_EFFLUENT), log_x=True)
    evidence.charts.append(Chart("bsm1", "The effluent of BSM1", [panel]))


CHECKS = (effluent,)
