"""Ko (1990): two species that compete for phenol in an SBR."""

from sbr_idaes.cases.runner import run
from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.validation import experiments
from sbr_idaes.validation.comparison import Evidence, number, statement, worst

TITLE = "Ko (1990): competition for phenol"

_COMPONENTS = ("phenol", "putida", "marcescens")
_TABLE_OF_RUN = {1: 7, 2: 8, 3: 9, 4: 10}
_BATCHES = (5, 10, 20, 60, 80, 100, 140, 180, 220)
_RATE_OF_PUTIDA = 1.395

_WRONG_RATE = (
    "Runs SBR1 and SBR2 do not follow the thesis's own constants for S. marcescens. "
    "It drew their curves with the growth rate of P. putida."
)
_RECORDED = {
    (1, "marcescens"): 0.139,
    (1, "phenol"): 0.595,
    (1, "fill"): 0.291,
    (2, "marcescens"): 0.243,
    (2, "phenol"): 0.716,
    (2, "fill"): 0.274,
}
_OTHER_METHOD = (
    "The thesis fitted each batch's initial slope, and here the batches are fitted whole. "
    "The three constants are strongly correlated, so both sets follow the batches."
)
_RECORDED_CONSTANTS = {"mu_marcescens": -0.163, "Ks_marcescens": -0.327, "Ki_marcescens": 0.161}


def cycles(evidence: Evidence) -> None:
    phenol, biomass = [], []
    for count, table in _TABLE_OF_RUN.items():
        case, source = f"ko-sbr{count}", f"Table {table}, SBR{count}"
        found = experiments.cycles(source, case, _COMPONENTS)
        filled = found.samples.set_index("time")["phenol"][1.0]
        rows = {j: found.compare(j) for j in found.components}
        rows["fill"] = number(
            source, "phenol after the first fill (g/m3)", filled, float(found.predicted("phenol", 1))
        )
        evidence.add(*(row.known(_RECORDED.get((count, key)), _WRONG_RATE) for key, row in rows.items()))
        phenol.append(found.panel(f"SBR{count}", ["phenol"]))
        biomass.append(found.panel(f"SBR{count}", [j for j in found.components if j != "phenol"]))
        if "putida" not in found.components:
            drawn = experiments.cycles(
                source, case, _COMPONENTS, {"kinetics.parameters.mu_marcescens": _RATE_OF_PUTIDA}
            )
            quantity = "the same, with P. putida's growth rate"
            evidence.add(number(source, quantity, filled, float(drawn.predicted("phenol", 1))))
            phenol[-1].series.append(Series(drawn.time, drawn.curve["phenol"], "", "dotted", "as drawn"))
    title = "Ko's SBR runs: predicted (lines) and measured (points)"
    evidence.charts += [
        Chart("ko-phenol", f"{title}. Dotted: with P. putida's growth rate", phenol),
        Chart("ko-biomass", title, biomass),
    ]


def competition(evidence: Evidence) -> None:
    """SBR3 and SBR4 differ only in their start, so they share a periodic state."""
    lost = run("ko-sbr3", {"study.type": "steady"}).data["washed_out"]
    evidence.add(
        statement(
            "Chapter VII", "what washes out of a mixed culture", "marcescens", ", ".join(lost) or "nothing"
        )
    )


def batches(evidence: Evidence) -> None:
    runs = {
        level: experiments.batch(f"Tables 3 and 4, {level} g/m3", f"ko-batch{level}", "ko", _COMPONENTS)
        for level in _BATCHES
    }
    evidence.add(*(worst([found.compare(j) for j in found.components]) for found in runs.values()))
    panels = []
    for j in "phenol", "marcescens":
        shown = []
        for level, found in runs.items():
            name = f"from {level} g/m3"
            shown.append(Series(found.time, found.curve[j], name * (j != "phenol"), group=name))
            shown.append(Series(found.samples["time"], found.samples[j], "", "points", name))
        panels.append(Panel("time (h)", f"{j} (g/m3)", shown, log_y=j == "phenol"))
    evidence.charts.append(
        Chart("ko-batches", "Ko's batches: predicted (lines) and measured (points)", panels)
    )


def fits(evidence: Evidence) -> None:
    law = experiments.preferred_law(run("ko-fit-growth-rates").data)
    evidence.add(statement("Table 5", "the better law, of Andrews's and Monod's", "Andrews", law))
    rows = experiments.constants("Tables 5 and 6", "ko", run("ko-fit").data, "fitted to whole batches")
    evidence.add(*(row.known(_RECORDED_CONSTANTS.get(name), _OTHER_METHOD) for name, row in rows.items()))


CHECKS = (cycles, competition, batches, fits)
