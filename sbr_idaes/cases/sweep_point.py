"""Solves one point of a case's sweep: on a model that the process keeps, or else on a new one."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sbr_idaes.cases.overrides import with_overrides
from sbr_idaes.cases.permit_table import add_permit, permit_of
from sbr_idaes.cases.runner import prepare, run_tables
from sbr_idaes.cases.tables import RawTable
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.results.result import Result
from sbr_idaes.studies.running import one_at_a_time
from sbr_idaes.studies.steady import Resolver


def case_at(base: Mapping[str, object], point: Mapping[str, object]) -> RawTable:
    """A point's own case, in which the wrapped study is the whole [study]."""
    settings = {path.replace("study.optimize.", "study.", 1): value for path, value in point.items()}
    return with_overrides(base, settings)


@dataclass
class PointSolver:
    """`raw` is the base case with the wrapped study. This is all that travels to a worker."""

    raw: RawTable
    folder: Path
    keeps_model: bool

    def __call__(self, point: Mapping[str, object]) -> Result:
        with one_at_a_time:
            return self._solve(case_at(self.raw, point))

    def _solve(self, raw: RawTable) -> Result:
        if self.keeps_model:
            # Out of the store while in use, so that a model left half-changed is never used again.
            kept = _store.pop() if _store else None
            kept = kept if kept is not None and kept.base == self.raw else _Kept(self.raw, self.folder)
            try:
                result = kept.solve(raw)
            except InputError:
                _store[:] = [kept]
                raise
            _store[:] = [kept]
            if result is not None:
                return result
        return run_tables(raw, self.folder)


def release_model() -> None:
    with one_at_a_time:
        _store.clear()


class _Kept:
    def __init__(self, base: RawTable, folder: Path) -> None:
        self.base = base
        self.case, study = prepare(base, folder)
        self.resolver = Resolver(self.case.model, units=self.case.units, tolerance=study.tolerance)

    def solve(self, raw: RawTable) -> Result | None:
        """None leaves the point to a new model, which then tries it as a lone run would."""
        self.case.apply(raw)
        with suppress(SolveError):
            add_permit(result := self.resolver.solve(), permit_of(self.case))
            return result
        return None


_store: list[_Kept] = []
