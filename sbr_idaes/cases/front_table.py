"""The [study] keys of `front`."""

from typing import Annotated

from pydantic import Field

from sbr_idaes.cases.builder import Case
from sbr_idaes.cases.design_choices import best_design
from sbr_idaes.cases.optimize_table import OptimizeTable
from sbr_idaes.cases.overrides import with_overrides
from sbr_idaes.cases.paths import Paths
from sbr_idaes.cases.permit_table import permit_of
from sbr_idaes.cases.runner import prepare
from sbr_idaes.cases.sweep_values import RangeTable
from sbr_idaes.cases.tables import RawTable
from sbr_idaes.results.result import Result, with_unit
from sbr_idaes.schema import Amount, Table, validate
from sbr_idaes.studies.front import MAX_LEVELS, traced


class _Listed(Table):
    levels: Annotated[list[Amount], Field(max_length=MAX_LEVELS)]


class FrontTable(OptimizeTable):
    against: str
    levels: object
    at_least: bool = False

    def run(self, case: Case) -> Result:
        paths, goal, results = Paths(case), (self.minimize or self.maximize or "").strip(), list[Result]()
        paths.read(self.against, 0.0, "study.against")
        raw = self._without_own_limit(case)

        def limit_at(level: float) -> str:
            return f"{self.against} {'>=' if self.at_least else '<='} {level:.10g}"

        def solve(level: float) -> Result:
            study = self.model_copy(update={"subject_to": [*self.subject_to, limit_at(level)]})
            results[:] = [best_design(prepare(raw, case.folder)[0], study, *results)]
            return results[0]

        headings = with_unit(self.against, paths.label(self.against)), with_unit(goal, paths.label(goal))
        return traced(solve, self._levels(paths), limit_at, self.at_least, bool(self.maximize), headings)

    def _levels(self, paths: Paths) -> list[float]:
        def read(amount: float | str) -> float:
            return float(f"{paths.read(self.against, amount, 'study.levels'):.12g}")

        if isinstance(self.levels, dict):
            return validate(RangeTable, self.levels, "study.levels").values(read, False, "study.levels")
        return list(map(read, validate(_Listed, {"levels": self.levels}, "study").levels))

    def _without_own_limit(self, case: Case) -> RawTable:
        """The levels take the place of the permit's limit on the same result."""
        own = [
            t for t in permit_of(case) if t.path == self.against and (t.kind == "minimum") == self.at_least
        ]
        keys = [f"permit.{'' if term.kind == 'mean' else term.kind + '.'}{term.name}" for term in own]
        return with_overrides(case.raw, dict.fromkeys(keys))
