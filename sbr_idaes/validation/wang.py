"""Wang (1995): one culture on phenol and glucose, and its several periodic states."""

from sbr_idaes.cases.runner import run
from sbr_idaes.charts import Chart
from sbr_idaes.kinetics import library
from sbr_idaes.validation import experiments
from sbr_idaes.validation.comparison import Comparison, Evidence, number, statement, worst

TITLE = "Wang (1995): mixed wastes and multistability"

_COMPONENTS = ("phenol", "glucose", "biomass")
_STARTS = {
    1: {"biomass": 98.141},
    2: {"biomass": 94.782},
    3: {"phenol": 79.8, "glucose": 40, "biomass": 4.921},
    4: {"biomass": 60.08},
    5: {"biomass": 81.145},
}
_REGIONS = {1: "III", 2: "II", 3: "II", 4: "III", 5: "III"}
"""Both from Table D-1."""

_LONG_RUN = 200

_FASTER_AT_THE_END = (
    "The culture used up the last of a substrate faster than the published laws do. "
    "The dissertation notes this misfit at low concentrations."
)
_RECORDED = {
    ("C-1", "glucose"): 0.134,
    ("C-4", "glucose"): 0.101,
    ("C-5", "phenol"): 0.102,
    ("C-5", "glucose"): 0.109,
    ("G-1", "glucose"): 0.150,
    ("PG-2", "glucose"): 0.130,
    ("PG-3", "glucose"): 0.155,
    ("PG-5", "phenol"): 0.150,
    ("PG-5", "glucose"): 0.117,
    ("PG-7", "glucose"): 0.193,
    ("PG-9", "phenol"): 0.322,
    ("PG-10", "phenol"): 0.131,
    ("PG-10", "glucose"): 0.105,
    ("PG-11", "glucose"): 0.146,
}
_OTHER_METHOD = (
    "These are least squares on whole runs. The dissertation took mu_2 and K_2 from early slopes, "
    "and does not say how it fitted K_4."
)
_RECORDED_CONSTANTS = {"mu_2": -0.120, "K_2": -0.437, "K_4": -0.203}


def _compare(name: str, found: experiments.Experiment) -> list[Comparison]:
    return [found.compare(j).known(_RECORDED.get((name, j)), _FASTER_AT_THE_END) for j in found.components]


def cycles(evidence: Evidence) -> None:
    panels = []
    for count, start in _STARTS.items():
        source = f"Table D-{count + 1}, C-{count}"
        found = experiments.cycles(source, f"wang-c{count}", _COMPONENTS, {"study.start": start})
        evidence.add(*_compare(f"C-{count}", found))
        panels += [found.panel(f"C-{count}", [j]) for j in _COMPONENTS]
    evidence.charts.append(
        Chart("wang-cycles", "Wang's SBR runs: predicted (lines) and measured (points)", panels)
    )


def regions(evidence: Evidence) -> None:
    yields = {name: library.load("wang").parameters[name].value for name in ("Y_1", "Y_2")}
    balances = []
    for count, published in _REGIONS.items():
        state = run(f"wang-c{count}", {"study.type": "steady"}).data
        region = "I" if state["washed_out"] else "II" if state["washout_stable"] else "III"
        evidence.add(statement("Table D-1", f"region of C-{count}", published, region))
        fed, held = (
            content["biomass"] + yields["Y_1"] * content["phenol"] + yields["Y_2"] * content["glucose"]
            for content in (state["feed"], state["start"])
        )
        balances.append(number("Eq. 7.33", "biomass + Y1 phenol + Y2 glucose (g/m3)", fed, held, 1e-5))
    evidence.add(balances[0] if all(row.status == "agrees" for row in balances) else worst(balances))


def fates(evidence: Evidence) -> None:
    """Nearly the same plant ends differently from different starts."""
    for count, source, published in (2, "Figure 7.6", "survival"), (3, "Figure 7.7", "washout"):
        settings = {"study.type": "transient", "study.start": _STARTS[count], "study.cycles": _LONG_RUN}
        biomass = run(f"wang-c{count}", settings).data["concentration"]["biomass"]
        fate = "washout" if biomass[-1] < 0.01 * biomass[0] else "survival"
        evidence.add(statement(source, f"fate of C-{count}", published, fate))


def bifurcations(evidence: Evidence) -> None:
    """The figures' numbers were not at hand, so this compares the kinds of point that the text names."""
    for source, phenol, glucose, published in (
        ("Figure 7.2(b)", 100, 50, "fold, transcritical"),
        ("Figure 7.3(a)", 50, 0, "transcritical"),
    ):
        result = run("wang-figure-7-2", {"feed.concentration": {"phenol": phenol, "glucose": glucose}})
        kinds = ", ".join(point["kind"] for point in result.data["special"]) or "none"
        evidence.add(
            statement(source, f"bifurcations at {phenol} phenol, {glucose} glucose", published, kinds)
        )
        if glucose:
            evidence.charts.append(
                Chart("wang-bifurcations", f"The set-up of Wang's {source}", result.charts[0].panels)
            )


def batches(evidence: Evidence) -> None:
    for appendix, kind, count in ("C1", "G", 8), ("C2", "PG", 12):
        runs = {
            f"{kind}-{k}": experiments.batch(
                f"Appendix {appendix}, {kind}-{k}", f"wang-{kind.lower()}{k}", "wang", _COMPONENTS
            )
            for k in range(1, count + 1)
        }
        evidence.add(*(worst(_compare(name, found)) for name, found in runs.items()))
        title = f"Wang's batches of Appendix {appendix}: predicted (lines) and measured (points)"
        evidence.charts.append(
            Chart(f"wang-batches-{kind.lower()}", title, [found.panel(name) for name, found in runs.items()])
        )


def fits(evidence: Evidence) -> None:
    rates, glucose, mixtures = (run(f"wang-fit{kind}").data for kind in ("-growth-rates", "-glucose", ""))
    evidence.add(*experiments.constants("Table C1-1", "wang", rates, "fitted to growth rates").values())
    rows = experiments.constants("Appendix C1", "wang", glucose, "fitted to whole batches")
    rows |= experiments.constants("Appendix C2", "wang", mixtures, "fitted to PG-1, 2, 5 and 6")
    evidence.add(*(row.known(_RECORDED_CONSTANTS.get(name), _OTHER_METHOD) for name, row in rows.items()))
    law = experiments.preferred_law(mixtures)
    evidence.add(statement("Eqs. 6.13 and 6.14", "the better law of cross-inhibition", "uncompetitive", law))


CHECKS = (cycles, regions, fates, bifurcations, batches, fits)
