"""Lobo, Bertola and Contreras (2016): closed forms for an SBR.

The paper's results are figures, and its claim is that its equations follow the numerical solution.
So "published" is what its equations give, and "predicted" is the full model.
"""

from sbr_idaes.cases.runner import run
from sbr_idaes.charts import Chart
from sbr_idaes.kinetics.closed_forms import periodic_biomass
from sbr_idaes.validation.comparison import Evidence, number, series

TITLE = "Lobo, Bertola and Contreras (2016): closed forms"

_SLUDGE_AGES = (5, 10, 15, 20, 30, 45)
_CYCLE_IN_DAYS = 1.4
_HIGHEST_SLUDGE_AGE = 45
_ASSUMED_AGE = "The paper gives no sludge age for these plateaus, so it is assumed."
_REACTORS = {
    # Substrate after the fill (g/L), Table 3's Y_obs, f_D and its ±, and the biomass that the text reports.
    "whey": (1.0, 0.52, 0.97, 0.01, 9.0),
    "phenol": (0.3, 1.07, 0.95, 0.02, 3.0),
}


def closed_forms(evidence: Evidence) -> None:
    ages = [f"{days} d" for days in _SLUDGE_AGES]
    result = run("lobo", {"study.type": "shortcut", "study.regression.srt": ages})
    closed, full, profile, by_age = (
        result.data[key] for key in ("closed_form", "full", "profile", "regression")
    )
    for source, moment, j, when in (
        ("Eq. 29", "start", "X", "after the fill"),
        ("Eq. 16", "critical", "X", "at its peak"),
        ("Eq. 31", "start", "S_NH", "after the fill"),
        ("Eq. 32", "critical", "S_NH", "at its lowest"),
        ("Eq. 34", "start", "S_P", "after the fill"),
    ):
        evidence.add(number(source, f"{j} {when} (g/m3)", closed[moment][j], full[moment][j]))
    evidence.add(
        number("Eq. 35", "lowest S_O (g/m3)", closed["lowest_oxygen"], full["lowest_oxygen"]),
        number("Eq. 17", "critical time (h)", closed["critical_time"], full["critical_time"]),
        *(
            series("Figure 1", f"{j} (g/m3)", profile["closed_form"][j], levels)
            for j, levels in profile["full"].items()
        ),
        *(
            number("Figure 2", f"X after the fill at {age} (g/m3)", formula, exact)
            for age, formula, exact in zip(ages, by_age["closed_form"], by_age["full"], strict=True)
        ),
    )
    for chart, figure in zip(result.charts, (1, 2), strict=True):
        evidence.charts.append(
            Chart(f"lobo-figure-{figure}", f"The set-up of Lobo's Figure {figure}", chart.panels)
        )


def reactors(evidence: Evidence) -> None:
    """Eq. 29 with Table 3, against the measured plateaus. The text does not give their sludge age."""
    kept = 1 - _CYCLE_IN_DAYS / _HIGHEST_SLUDGE_AGE
    for feed, (load, observed_yield, factor, doubt, measured) in _REACTORS.items():
        predicted, lower = (
            periodic_biomass(kept, observed_yield * load, f) for f in (factor, factor - doubt)
        )
        quantity = f"measured biomass on {feed}, at an assumed {_HIGHEST_SLUDGE_AGE} d (g/L)"
        row = number("Table 3, section 3.3", quantity, measured, predicted, (predicted - lower) / measured)
        evidence.add(row.uncounted(_ASSUMED_AGE))


CHECKS = (closed_forms, reactors)
