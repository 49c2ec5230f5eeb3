"""Runs a case: read it, build its flowsheet, and hand that to its study."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from os import PathLike
from pathlib import Path

from sbr_idaes.cases import reader
from sbr_idaes.cases.builder import Case, build
from sbr_idaes.cases.overrides import as_toml, with_overrides
from sbr_idaes.cases.permit_table import add_permit, check_peaks_exist, permit_of
from sbr_idaes.cases.study_table import StudyTable, check_serial
from sbr_idaes.cases.tables import RawTable
from sbr_idaes.errors import InputError, listed, unknown_name
from sbr_idaes.muting import muted_logs
from sbr_idaes.results.result import Result
from sbr_idaes.results.sheet_readout import add_sheet
from sbr_idaes.schema import validate
from sbr_idaes.studies.running import one_at_a_time, running
from sbr_idaes.studies.sweep.workers import Execution
from sbr_idaes.text_files import noting_files

_STUDIES = {
    "steady": "simulation_tables.SteadyTable",
    "transient": "simulation_tables.TransientTable",
    "optimize": "optimize_table.OptimizeTable",
    "front": "front_table.FrontTable",
    "states": "stability_tables.StatesTable",
    "continuation": "stability_tables.ContinuationTable",
    "diagram": "stability_tables.DiagramTable",
    "margins": "stability_tables.MarginsTable",
    "fit": "fit_table.FitTable",
    "shortcut": "shortcut_table.ShortcutTable",
    "infer": "inference_table.InferTable",
    "sweep": "sweep_table.SweepTable",
}
_COMPARE = "compare"
_UNDER_PATTERNS = ["steady", "transient", "optimize", "front", "sweep"]
_FOR_BATCHES = ("transient", "fit")


def run(
    case: str | PathLike[str] | Mapping[str, object],
    overrides: Mapping[str, object] | None = None,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    journal: str | PathLike[str] | None = None,
) -> Result:
    """Run a case.

    Raises InputError for bad input, and SolveError if no trustworthy answer was reached.

    Args:
        case: A case file's path, a bundled case's name, or a case file's tables as a dictionary. The files
            that a dictionary names are relative to the working folder.
        overrides: Dotted paths to new values: numbers in the case's units, or text such as "20 d". None
            removes a key.
        jobs: How many local processes share a sweep.
        scheduler: The address of a Dask cluster, to run a sweep there instead.
        journal: A folder in which a sweep records its finished points, and from which it resumes.
    """
    execution = Execution(jobs, scheduler, journal)
    with noting_files() as sources:
        if isinstance(case, Mapping):
            tables, folder, name = as_toml(case, "case"), Path.cwd(), ""
        elif reader.is_python_flowsheet(path := reader.find(case)):
            check_serial(execution, "a Python flowsheet")
            return _run_flowsheet(path, dict(overrides or {}))
        else:
            tables, folder, name = reader.read(path), path.parent, path.stem
        result = run_tables(with_overrides(tables, overrides), folder, execution, overrides or ())
    result.title, result.sources = result.title or name, list(dict.fromkeys(sources))
    return result


def _run_flowsheet(path: Path, overrides: RawTable) -> Result:
    """A Python flowsheet has a pydantic model `Settings`, whose keys are its paths, and `run(settings)`."""
    module, given = import_module(f"sbr_idaes.flowsheets.{path.stem}"), dict(overrides)
    with running(given.pop("study.time_limit", None)):
        result: Result = module.run(validate(module.Settings, given))
    result.title = reader.title_of(path)
    return result


def run_tables(
    raw: RawTable, folder: Path, execution: Execution | None = None, overridden: Iterable[str] = ()
) -> Result:
    if isinstance(raw.get("study"), dict) and raw["study"].get("type") == _COMPARE:
        from sbr_idaes.cases.compare_table import run_comparison  # It runs a case for each design.

        check_serial(execution or Execution(), "a comparison")
        return run_comparison(raw, folder)
    case, study = prepare(raw, folder)
    # A matrix of the user's own may list a spare parameter, but to override one is a mistake.
    for path in (path for path in map(str, overridden) if path.startswith("kinetics.parameters.")):
        case.check_in_use(path.removeprefix("kinetics.parameters."), path)
    check_peaks_exist(permit := permit_of(case), case, study.type)
    result = study.run_with(case, execution or Execution())
    add_sheet(result, case.unit.inlet_state[0])
    add_permit(result, permit)
    result.title, result.inputs, result.is_customary = case.table.title, raw, case.table.report.units == "us"
    return result


def prepare(raw: RawTable, folder: Path) -> tuple[Case, StudyTable]:
    """The built case and its checked study."""
    with quiet_construction():
        case = build(raw, folder)
    kind = str(case.table.study.get("type", "steady"))
    if kind not in _STUDIES:
        raise unknown_name("study.type", "study", kind, [*_STUDIES, _COMPARE])
    if not case.plant.is_fed and kind not in _FOR_BATCHES:
        raise InputError(f"study.type: a [batch] has no steady state. Use {' or '.join(_FOR_BATCHES)}.")
    if case.table.feed.pattern is not None and kind not in _UNDER_PATTERNS:
        raise InputError(f"feed.pattern: it is for {listed(_UNDER_PATTERNS)}, and this study is {kind}.")
    if case.table.feed.pattern is not None and not case.plant.is_fed:
        raise InputError("feed.pattern: a [batch] takes no feed.")
    module, name = _STUDIES[kind].split(".")
    return case, validate(
        getattr(import_module(f"sbr_idaes.cases.{module}"), name), case.table.study, "study"
    )


@contextmanager
def quiet_construction() -> Iterator[None]:
    """Pyomo and IDAES log a traceback for an error in a block's build before they raise it."""
    with one_at_a_time, muted_logs():
        yield
