"""A case's [permit]."""

from typing import Annotated

from pydantic import Field

from sbr_idaes.cases.builder import Case
from sbr_idaes.errors import InputError, unknown_name
from sbr_idaes.quantities import CONCENTRATION
from sbr_idaes.results.permit import Kind, Term, judged, permit_table
from sbr_idaes.results.result import Result
from sbr_idaes.schema import Amount, Table, validate

_Limits = Annotated[dict[str, Amount], Field(max_length=100)]


class _Permit(Table):
    permit: _Limits


def permit_of(case: Case) -> list[Term]:
    raw, layout = dict(case.table.permit), case.unit.layout
    tables: dict[Kind, object] = {"peak": raw.pop("peak", {}), "minimum": raw.pop("minimum", {})}
    known, found = [*layout.components, *layout.measures(layout.sample)], []
    for kind, given in [("mean", raw), *tables.items()]:
        place = "permit" if kind == "mean" else f"permit.{kind}"
        for name, amount in validate(_Permit, {"permit": given}).permit.items():
            if name not in known:
                raise unknown_name(place, "component or measure", name, known)
            dimension = layout.dimension(name) if name in layout.components else CONCENTRATION
            if not (limit := case.units.read(amount, dimension, f"{place}.{name}")) > 0:
                raise InputError(f"{place}.{name}: a limit must be above zero.")
            found.append(Term(name, kind, limit, case.units.label(dimension)))
    return found


def check_peaks_exist(terms: list[Term], case: Case, study: str) -> None:
    if study != "transient" and case.table.feed.pattern is None:
        for term in (term for term in terms if term.kind == "peak"):
            raise InputError(f"permit.peak.{term.name}: a peak needs feed.pattern, or a transient study.")


def add_permit(result: Result, terms: list[Term]) -> None:
    if not terms or result.study in ("sweep", "front"):
        return
    if (
        "effluent" not in result.data
        or not isinstance(result.data["effluent"], dict)
        or result.study not in _JUDGED
    ):
        advice = " Give study.mean_from." * (result.study == "transient")
        result.warnings.append(
            f"[permit] is not checked, since this study gives no one mean effluent.{advice}"
        )
        return
    result.data |= judged(terms, result.data)
    result.tables = {"Permit": permit_table(result.data["permit"])} | result.tables


_JUDGED = ("steady", "optimize", "transient")
