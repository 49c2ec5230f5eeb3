"""The IWA benchmark plant BSM1: its steady state, and its dry weather."""

from sbr_idaes.cases.runner import run
from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.results.indices import LIMITS
from sbr_idaes.validation.comparison import Evidence, number, statement, worst

TITLE = "IWA benchmark BSM1"

STEADY_EFFLUENT = {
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

PROTOCOL = {
    "feed.pattern.period": 14,
    "study": {"type": "transient", "start": "mean", "times": [0, 28], "mean_from": 21, "tolerance": 3e-3},
}
"""From the steady state at the mean inflow, two dry fortnights. The last week counts."""

DRY_EFFLUENT = {
    "S_NH": 4.7589,
    "S_NO": 8.8238,
    "TSS": 12.9917,
    "TKN": 6.7448,
    "TN": 15.5686,
    "COD": 48.2958,
    "BOD5": 2.7746,
}
DRY_INDICES = {"EQI": 6690.1066, "OCI": 16148.0073}
"""Appendix 4 of Alex and others (2008), as other implementations quote it."""

_DAYS_ABOVE = {"S_NH": (4.375, 0.01), "TN": (0.57292, 0.02)}
"""From the same place, each with the difference allowed. They count samples 15 minutes apart: one sample is
1.8% of the second, and the report's two simulators differ by 0.6% in the first."""

DRY_ALLOWED = 0.005


def effluent(evidence: Evidence) -> None:
    state, published = run("bsm1-layered").data, list(STEADY_EFFLUENT.values())
    found, layers = state["effluent"], state["unit"]["settler"]["layer_solids"]
    for j, value in STEADY_EFFLUENT.items():
        evidence.add(
            number("Open loop", f"{j} ({'mol' if j == 'S_ALK' else 'g'}/m3)", value, found[j], _ALLOWED)
        )
    pairs = zip(_LAYERS, layers, strict=True)
    evidence.add(worst([number("Open loop", "a layer's solids (g/m3)", *pair, _ALLOWED) for pair in pairs]))
    rows = range(len(STEADY_EFFLUENT))
    shown = [
        Series([found[j] for j in STEADY_EFFLUENT], rows, "predicted", "cross"),
        Series(published, rows, "published", "points"),
    ]
    panel = Panel("effluent (g/m3; S_ALK in mol/m3)", "", shown, rows=list(STEADY_EFFLUENT), log_x=True)
    evidence.charts.append(Chart("bsm1", "The effluent of BSM1", [panel]))


def dry_weather(evidence: Evidence) -> None:
    found, source = run("bsm1-dry-weather", PROTOCOL).data, "Dry weather"
    for j, value in DRY_EFFLUENT.items():
        evidence.add(number(source, f"mean {j} (g/m3)", value, found["effluent"][j], DRY_ALLOWED))
    for name, value in DRY_INDICES.items():
        evidence.add(number(source, name, value, found["indices"][name], DRY_ALLOWED))
    for j, (days, allowed) in _DAYS_ABOVE.items():
        quantity = f"days with {j} above {LIMITS[j]} g/m3"
        evidence.add(number(source, quantity, days, 7 * found["time_above"][j], allowed))
    passed = ", ".join(sorted(j for j in LIMITS if found["time_above"][j] > 0))
    evidence.add(statement(source, "limits that are passed", ", ".join(sorted(_DAYS_ABOVE)), passed))


CHECKS = (effluent, dry_weather)
