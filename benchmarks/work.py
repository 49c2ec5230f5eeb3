"""The pieces of work that the speed benchmark times. Each prepares itself, and returns what to time."""

from collections.abc import Callable
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock

import sbr_idaes
from benchmarks import baselines
from sbr_idaes import studies
from sbr_idaes.cases import reader, runner
from sbr_idaes.cases.overrides import with_overrides
from sbr_idaes.cases.packages import add_packages
from sbr_idaes.dynamics.profiles import mesh_of, set_mesh

ACCURACY = 1e-4
_BASELINE_TOLERANCE = 1e-6
"""The loosest power of ten at which all three baselines reach the accuracy."""

Work = Callable[[], Any]


def _tables(**overrides: Any) -> dict[str, Any]:
    return with_overrides(reader.read(reader.find("asm1")), {"study.tolerance": ACCURACY, **overrides})


def _built() -> Any:
    return runner.prepare(_tables(), Path())[0]


def _cycling(build: Callable[[float], Any]) -> Work:
    answer = baselines.shooting(1e-11)[0]
    return lambda: baselines.cycling(build(_BASELINE_TOLERANCE), answer, ACCURACY)


def shooting() -> Work:
    return partial(baselines.shooting, _BASELINE_TOLERANCE, baselines.shooting(1e-11)[0], ACCURACY)


def cold(**overrides: Any) -> Work:
    return partial(sbr_idaes.run, "asm1", {"study.tolerance": ACCURACY, **overrides})


def again(solve: Callable[[Any], Any]) -> Work:
    """Ten solves, each after a step of 10% in the sludge age, the exchange ratio or the aeration."""
    case = _built()
    solve(case.model)
    sbr = case.unit
    steps = [(v, f) for f in (1.1, 1 / 1.1) for v in (sbr.srt, sbr.exchange_ratio, sbr.kla["aerate"])]

    def work() -> None:
        for _, (variable, factor) in zip(range(10), cycle(steps)):
            variable.fix(variable.value * factor)
            solve(case.model)

    return work


def _ipopt_alone(model: Any) -> None:
    if model.fs.sbr.elements["fill"].value == 1:
        studies.steady(model, tolerance=ACCURACY)
    pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(model))


def on_mesh(factor: int) -> Work:
    """The plant on its fitted mesh, with each element cut into `factor`."""
    fitted = _built()
    studies.steady(fitted.model, tolerance=ACCURACY)

    def work() -> None:
        case = _built()
        for name, block in fitted.unit.profile.items():
            set_mesh(case.unit, name, mesh_of(block).finer(factor))
        studies.steady(case.model, tolerance=ACCURACY)

    return work


def with_phases(factor: int) -> Work:
    """Each phase is cut into `factor` equal ones."""
    tables = _tables()
    shared = ("duration", "fill", "draw", "waste")
    tables["sbr"]["phase"] = [
        phase | {key: phase[key] / factor for key in shared if key in phase} | {"name": f"{phase['name']}{k}"}
        for phase in tables["sbr"]["phase"]
        for k in range(factor)
    ]
    return partial(runner.run_tables, tables, Path())


def with_units(count: int) -> Work:
    """One flowsheet of `count` SBRs, each with its own sludge age."""
    template, feed = _built().unit, _tables()["feed"]["concentration"]

    def work() -> None:
        m = pyo.ConcreteModel()
        m.fs = FlowsheetBlock(dynamic=False)
        add_packages(m.fs, {"library": "asm1"}, sbr_idaes.Units())
        m.fs.sbr = sbr_idaes.SequencingBatchReactor(
            range(count),
            property_package=m.fs.properties,
            reaction_package=m.fs.reactions,
            phases=template.config.phases,
            finite_elements=1,
        )
        for number, unit in m.fs.sbr.items():
            sbr_idaes.fix_feed(unit, feed)
            for own, given in zip(unit.inputs(), template.inputs(), strict=True):
                own.fix(given.value)
            unit.exchange_ratio.fix(template.exchange_ratio.value)
            unit.srt.fix(template.srt.value * (1 + 0.02 * number))
        studies.steady(m, tolerance=ACCURACY)

    return work


def operated(case: str, **overrides: Any) -> Work:
    steady = {"study": {"tolerance": ACCURACY}}
    return partial(sbr_idaes.run, case, steady | overrides)


def layered(count: int) -> Work:
    """With BSM1's settling constants."""
    return operated("asm1-settling", **{"sbr.layers": count, "sbr.svi": None, "sbr.svi_correlation": None})


_BRANCH = {"type": "continuation", "parameter": "sbr.cycle_time", "range": [0.5, 3]}

WORK: dict[str, Callable[[], Work]] = {
    "scipy": partial(_cycling, baselines.scipy_cycle),
    "cvodes": partial(_cycling, baselines.cvodes_cycle),
    "shooting": shooting,
    "cold": cold,
    "again": partial(again, partial(studies.steady, tolerance=ACCURACY)),
    "again_ipopt": partial(again, _ipopt_alone),
    "old_sludge": partial(cold, **{"sbr.srt": "150 d"}),
    **{f"mesh_{n}": partial(on_mesh, n) for n in (1, 10)},
    **{f"phases_{n}": partial(with_phases, n) for n in (1, 10)},
    **{f"units_{n}": partial(with_units, n) for n in (1, 10)},
    "dosed": partial(operated, "asm1-methanol"),
    "until": partial(operated, "asm1-ammonium-control", **{"sbr.solids": None, "sbr.srt": "15 d"}),
    "held": partial(cold, **{"sbr.srt": None, "sbr.solids": 3000}),
    **{f"layers_{n}": partial(layered, n) for n in (10, 20, 40)},
    "branch": lambda: partial(sbr_idaes.run, "wang-c2", {"study": _BRANCH}),
}
