"""Storer (1968): a threefold step in the feed of six chemostats."""

from sbr_idaes.cases.runner import run
from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.validation.comparison import Evidence, number

TITLE = "Storer (1968): shock loads"

_COMPUTED = 1e-3
"""The difference allowed from his computer's tables."""

_APPENDIX_C = {0.1: (248.553, 42.257), 0.15: (249.062, 52.691), 0.2: (None, 62.821)}
"""X and S. The scan's rows of X slip after 0.185 h."""

_YIELD_OF_APPENDIX_C = 0.4644
_FINAL_STATES = {1: (762, 35), 2: (750, 26), 3: (750, 88), 4: (432, 550), 5: (800, 75), 6: (750, 49)}
"""X and S, from Table II."""

_OTHER_YIELD = "Appendix C does not state its yield. It follows from 0.4644, and not from Table II's 0.48."
_FITTED_YIELD = "The yield 0.4644 was recovered from these rows of Appendix C."
_NOT_MONOD = (
    "Monod's law returns to the substrate level and the yield of before the step. "
    "The cultures did not, as the thesis itself reports."
)
_RECORDED = {
    (1, "X"): -0.257,
    (1, "S"): 4.16,
    (2, "S"): -0.229,
    (3, "X"): 0.167,
    (4, "X"): 0.458,
    (4, "S"): -0.527,
    (5, "X"): -0.131,
    (5, "S"): 2.34,
    (6, "X"): 0.140,
    (6, "S"): -0.350,
}


def appendix_b(evidence: Evidence) -> None:
    replayed = run("storer-replay").data["replay"]
    inferred = run("storer-infer")
    functions = inferred.data["functions"]
    evidence.add(
        number("Appendix B", "X replayed to 1.2 h (g/m3)", 269.690, replayed["X"][-1], _COMPUTED),
        number("Appendix B", "S replayed to 1.2 h (g/m3)", 249.089, replayed["S"][-1], _COMPUTED),
    )
    for k, (time, rate, observed_yield) in enumerate([(1, 0.25881, 0.47469), (1.2, 0.25141, 0.46219)]):
        evidence.add(
            number(
                "Appendix B",
                f"growth rate inferred at {time} h (1/h)",
                rate,
                functions["growth_rate"][k],
                _COMPUTED,
            ),
            number(
                "Appendix B", f"yield inferred at {time} h", observed_yield, functions["yield"][k], _COMPUTED
            ),
        )
    evidence.charts.append(Chart("storer-appendix-b", "Storer's Appendix B", inferred.charts[0].panels))


def appendix_c(evidence: Evidence) -> None:
    times = {"study.times": list(_APPENDIX_C)}
    tabulated = run("storer-2", times).data["concentration"]
    implied = run("storer-2", times | {"kinetics.parameters.Y": _YIELD_OF_APPENDIX_C}).data["concentration"]
    for k, (time, pair) in enumerate(_APPENDIX_C.items()):
        for j, published in zip("XS", pair, strict=True):
            if published is not None:
                quantity = f"{j} at {time} h, Y = {_YIELD_OF_APPENDIX_C} (g/m3)"
                row = number("Appendix C", quantity, published, implied[j][k], _COMPUTED)
                evidence.add(row.uncounted(_FITTED_YIELD))
    with_table = number(
        "Appendix C", "S at 0.1 h, Y = 0.48 (g/m3)", _APPENDIX_C[0.1][1], tabulated["S"][0], _COMPUTED
    )
    evidence.add(with_table.known(0.00967, _OTHER_YIELD))


def final_states(evidence: Evidence) -> None:
    """The thesis gives no time for them, so each is drawn at the end of the run."""
    panels = []
    for system, measured in _FINAL_STATES.items():
        result = run(f"storer-{system}", {"study.times": [half / 2 for half in range(145)]}).data
        shown = []
        for j, published in zip("XS", measured, strict=True):
            course = result["concentration"][j]
            row = number(f"Table II, system {system}", f"final {j} (g/m3)", published, course[-1])
            evidence.add(row.known(_RECORDED.get((system, j)), _NOT_MONOD))
            shown += [
                Series(result["time"], course, j),
                Series(result["time"][-1:], [published], "", "marker", j),
            ]
        panels.append(Panel(f"system {system}: time (h)", "g/m3", shown))
    title = "Storer's feed steps: Monod's prediction (lines) and the measured final state (points)"
    evidence.charts.append(Chart("storer-steps", title, panels))


CHECKS = (appendix_b, appendix_c, final_states)
