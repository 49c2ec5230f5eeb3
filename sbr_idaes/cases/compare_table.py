"""The [study] keys of `compare`. Its case has no plant: each design brings one."""

from pathlib import Path
from typing import Annotated

from pydantic import ConfigDict, Field

from sbr_idaes.cases import reader
from sbr_idaes.cases.optimize_table import OptimizeTable
from sbr_idaes.cases.overrides import flattened, with_overrides
from sbr_idaes.cases.runner import prepare, run_tables
from sbr_idaes.cases.study_table import StudyTable
from sbr_idaes.cases.tables import CaseTable, Name, RawTable, UnitsTable
from sbr_idaes.errors import InputError, SolveError, shorten, unknown_name
from sbr_idaes.results.result import Result
from sbr_idaes.schema import Table, validate
from sbr_idaes.studies.compare import MAX_DESIGNS, side_by_side
from sbr_idaes.studies.progress import progress
from sbr_idaes.studies.running import TimeLimitReached, running

_PLANT = ("sbr", "stage", "unit", "effluent", "sludge", "dose")
_SHARED = ("feed", "permit", "costs", "units", "report", "study", "title")
_OF_STUDY = [key for key in OptimizeTable.model_fields if key not in StudyTable.model_fields]


class _Open(Table):
    """Its other keys are checked as part of a design's own case."""

    model_config = ConfigDict(extra="allow")

    def others(self, known: list[str], place: str) -> RawTable:
        for key in (key for key in self.model_extra or {} if key not in known):
            raise unknown_name(f"{place}.{shorten(key)}", "key", key, [*known, *type(self).model_fields])
        return dict(self.model_extra or {})


class DesignTable(_Open):
    name: Name
    case: str | None = None
    set: RawTable = {}


class CompareTable(_Open, StudyTable):
    model_config = ConfigDict(extra="allow")

    design: Annotated[list[DesignTable], Field(min_length=2, max_length=MAX_DESIGNS)]


def run_comparison(raw: RawTable, folder: Path) -> Result:
    table, study = validate(CaseTable, raw), validate(CompareTable, raw["study"], "study")
    for key in (key for key in _PLANT if key in raw):
        raise InputError(f"{key}: in a comparison, each plant stands in its own [[study.design]].")
    shared, cases = study.others(_OF_STUDY, "study") | {"tolerance": study.tolerance}, dict[str, RawTable]()
    for design in study.design:
        if design.name in cases:
            raise InputError(f"study.design: two designs are named '{design.name}'.")
        cases[design.name] = _case_of(design, raw, shared, table.units, folder)
    _share_out_dose_prices(cases)
    results, failed = {}, {}
    with running(study.time_limit), progress("Designs", len(cases)) as advance:
        # All are checked before any is solved, so that a slip in the last is not found minutes later.
        for is_checked, name in ((is_checked, name) for is_checked in (False, True) for name in cases):
            try:
                if is_checked:
                    results[name] = run_tables(cases[name], folder)
                else:
                    prepare(cases[name], folder)
            except InputError as error:
                raise InputError(f"study.design.{name}: {error}") from None
            except TimeLimitReached:
                raise
            except SolveError as error:
                failed[name] = str(error)
            if is_checked:
                advance()
    if not results:
        raise SolveError(f"No design was found. {' '.join(f'{name}: {why}' for name, why in failed.items())}")
    result = side_by_side(results, failed)
    result.title, result.inputs, result.is_customary = table.title, raw, table.report.units == "us"
    return result


def _case_of(
    design: DesignTable, raw: RawTable, shared: RawTable, units: UnitsTable, folder: Path
) -> RawTable:
    place = f"study.design.{design.name}"
    own, settings = design.others([*_PLANT, "aeration", *_OF_STUDY], place), flattened(design.set)
    for path in (path for path in settings if path.partition(".")[0] in _SHARED):
        raise InputError(f"{place}.set: {path} is the same for every design.")
    study = shared | {key: own.pop(key) for key in _OF_STUDY if key in own}
    if study.get("subject_to") is not shared.get("subject_to") and all(
        isinstance(table.get("subject_to"), list) for table in (shared, study)
    ):
        study["subject_to"] = shared["subject_to"] + study["subject_to"]
    if not {"vary", "adjust", "scenario"} & study.keys():
        study = {"tolerance": study["tolerance"]}
    else:
        study |= {"type": "optimize", "vary": study.get("vary", {})}
    try:
        if design.case is not None:
            # An [aeration] table changes what kla means, so a borrowed plant has its own or none.
            raw = with_overrides(raw, {"aeration": None}) | _plant_in(design.case, units, folder)
        return with_overrides(raw | own | {"study": study}, settings)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _plant_in(name: str, units: UnitsTable, folder: Path) -> RawTable:
    """The plant of a case file or a bundled case. Its feed, kinetics and study are left behind."""
    path = reader.find(folder / name if (folder / name).is_file() else name)
    if reader.is_python_flowsheet(path):
        raise InputError(f"case: {name} is a Python flowsheet, which has no tables to take.")
    other = reader.read(path)
    if validate(CaseTable, other).units != units:
        raise InputError(
            f"case: {name} has other [units] than this case, so its bare numbers would be misread."
        )
    return {key: other[key] for key in (*_PLANT, "aeration") if key in other}


def _share_out_dose_prices(cases: dict[str, RawTable]) -> None:
    """Each design takes the prices of its own doses. One that none has stays, and is refused by name."""
    doses: dict[str, RawTable] = {
        name: own["dose"] if isinstance(own.get("dose"), dict) else {} for name, own in cases.items()
    }
    for name, own in cases.items():
        if isinstance(prices := own.get("costs", {}).get("dose"), dict):
            for dose in {dose for table in doses.values() for dose in table} - doses[name].keys():
                prices.pop(dose, None)
