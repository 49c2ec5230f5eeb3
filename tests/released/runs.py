"""Everything whose figures are pinned, as functions that return a snapshot. They may write where they run."""

import runpy
import shutil
from functools import partial
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import pandas as pd

import sbr_idaes
from sbr_idaes import studies

from . import RELEASE, models
from .compare import breaks
from .snapshots import load, of_model, of_result

CASES, PROGRAMS, STORED = RELEASE / "cases", RELEASE / "programs", RELEASE / "stored"


def case(name, overrides=None):
    """The frozen case, reading the frozen data beside it."""
    shutil.copytree(CASES / "data", "data", dirs_exist_ok=True)
    text = (CASES / f"{name}.toml").read_text("utf-8")
    Path(f"{name}.toml").write_text(text.replace('"bundled:', '"data/'), "utf-8")
    return stored_case(f"{name}.toml", overrides)


def stored_case(path, overrides=None):
    return of_result(sbr_idaes.run(path, overrides))


def program(name):
    """The globals of a frozen program, without its `__main__` part. Changing them edits the program."""
    names = {"__name__": name}
    exec(compile((PROGRAMS / f"{name}.py").read_bytes(), f"{name}.py", "exec"), names)
    return names


def flowsheet(name, edits=None, **settings):
    names = program(name)
    names |= edits or {}
    return of_result(names["run"](names["Settings"](**settings)))


def script(path):
    return of_model(runpy.run_path(str(path), run_name="__main__")["m"])


def solved(build):
    studies.steady(model := build())
    return of_model(model)


def _continuation():
    tank = (m := models.chemostat()).fs.tank
    flow = tank.inlet.flow_vol[0]
    axis = studies.Axis("dilution rate", 3600 * flow / tank.volume)
    return studies.continuation(m, flow, [0.05, 0.6], probes=2, axis=axis)


def _diagram():
    inlet = (m := models.chemostat()).fs.tank.inlet
    x, y = inlet.conc_mass_comp[0, "S"], inlet.flow_vol[0]
    mark = studies.Mark("peak load", [(x, 450), (y, 0.4)])
    return studies.diagram(m, [x, y], [[1, 600], [0.02, 0.6]], lines=2, marks=[mark])


def _margins():
    flow = (m := models.chemostat()).fs.tank.inlet.flow_vol[0]
    return studies.margins(m, [flow], ranges={flow.name: [0.1, 1]}, start={"S": 300})


def _optimize():
    tank = (m := models.chemostat("monod", flow=1, volume=10)).fs.tank
    limits = {"effluent": tank.outlet.conc_mass_comp[0, "S"] <= 0.05}
    litres = sbr_idaes.Units(time="d", volume="L")
    vary = [(tank.volume, 1e3, 1e5)]
    return studies.optimize(m, minimize=tank.volume, vary=vary, subject_to=limits, margin=0.1, units=litres)


def _transient():
    m = models.chemostat("monod", flow=1, volume=6)
    poisoned = studies.Change(m.fs.rxns.parameter["mu_m"], [1, 5], [0.05, 0.304])
    load = studies.Change(m.fs.tank.inlet.conc_mass_comp[0, "S"], [10, 20], [300, 500], True)
    return studies.transient(m, start="steady", times=[6, 15, 96], changes=[poisoned, load])


_SAMPLES = {
    "time": [0, 2, 4, 6, 8, 10, 12, 14, 16, 20],
    "X": [147, 155, 183, 229, 292, 372, 466, 564, 649, 701],
    "S": [251, 661, 863, 927, 897, 797, 648, 475, 322, 232],
}


def _shocked():
    m = models.chemostat("monod", flow=0.253)
    return m, [studies.Change(m.fs.tank.inlet.conc_mass_comp[0, "S"], [0], [1613])]


def _fit():
    m, changes = _shocked()
    experiment = studies.Experiment(m, pd.DataFrame(_SAMPLES), "shock", changes=changes, weights={"X": 2})
    return studies.fit([experiment], estimate={"mu_m": [0.1, 2], "Y": None}, confidence=0.9, starts=2)


def _infer():
    m, changes = _shocked()
    return studies.infer(m, measured=_SAMPLES, changes=changes, relative_error=0.02)


def _sweep():
    def solve(point):
        return studies.steady(models.chemostat("monod", flow=1, volume=point["volume"]))

    return studies.sweep(solve, {"volume": [2, 5, 10]}, outputs=["effluent.S"])


_BY_HAND = {
    "continuation": _continuation,
    "diagram": _diagram,
    "fit": _fit,
    "infer": _infer,
    "margins": _margins,
    "optimize": _optimize,
    "states": lambda: studies.states(models.chemostat()),
    "steady": lambda: studies.steady(models.sbr(), units=sbr_idaes.Units("d", "L", "g/L")),
    "sweep": _sweep,
    "transient": _transient,
}
_FEWER_TABLES = {
    "FORMS": {"relative to the inlet": True},
    "EFFLUENT_OF_TABLE_8": {0.95: 0.032},
    "SOLIDS_OF_TABLE_9": [(1.5, 1.0)],
}
_FIRST_DESIGN = {"studies": SimpleNamespace(optimize=lambda m, units, **_: studies.steady(m, units=units))}

RUNS = {
    **{path.stem: partial(case, path.stem) for path in sorted(CASES.glob("*.toml"))},
    "ko-fit-on-bundled-data": partial(stored_case, CASES / "ko-fit-growth-rates.toml"),
    "asm1-design-first-design": partial(case, "asm1-design", {"study.type": "steady"}),
    "asm1-sweep-two-draws": partial(case, "asm1-sweep", {"study.samples": 2}),
    "wang-c2-margins": partial(
        case, "wang-c2", {"study.type": "margins", "study.parameters": ["sbr.cycle_time"]}
    ),
    "bsm1": partial(flowsheet, "bsm1"),
    "bsm1-by-name": partial(stored_case, "bsm1", {"waste": 300}),
    "industrial": partial(flowsheet, "industrial"),
    "harder-staging": partial(flowsheet, "harder_staging"),
    "harder-staging-fewer-tables": partial(flowsheet, "harder_staging", _FEWER_TABLES, most_stages=3),
    "municipal": partial(flowsheet, "municipal"),
    "municipal-first-design": partial(flowsheet, "municipal", _FIRST_DESIGN),
    "sbr-by-hand": partial(script, PROGRAMS / "sbr_by_hand.py"),
    **{f"manual-{path.stem}": partial(script, path) for path in sorted(PROGRAMS.glob("manual/*.py"))},
    **{f"call-{name}": lambda call=call: of_result(call()) for name, call in _BY_HAND.items()},
    **{f"model-{name}": partial(solved, build) for name, (_, build) in models.SAVED.items()},
    **{f"fitted-{p.parent.name}": partial(stored_case, p) for p in sorted(STORED.glob("*/fitted.toml"))},
}
LONG = ("asm1-design", "asm1-sweep", "harder-staging", "municipal", "wang-figure-7-5", "wang-fit-all")
"""Left to `python -m benchmarks.released`. The tests run a smaller variant of each."""


def breaks_of(name):
    """Where a run differs from the release."""
    # WaterTAP's ASM2d has a fault that is WaterTAP's to mend, so its figures hold for one version of that.
    values = (
        name != "phosphorus" or version("watertap") == (RELEASE / "watertap-version.txt").read_text().strip()
    )
    return breaks(load(name), RUNS[name](), values)
