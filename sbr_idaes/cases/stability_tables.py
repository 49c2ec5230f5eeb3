"""The [study] keys of `states`, `continuation`, `diagram` and `margins`."""

from functools import partial
from typing import Annotated

from pydantic import BeforeValidator, Field

from sbr_idaes.cases.builder import Case
from sbr_idaes.cases.paths import Paths
from sbr_idaes.cases.study_table import Range, StudyTable, by_path
from sbr_idaes.cases.tables import Name
from sbr_idaes.errors import unknown_name
from sbr_idaes.results.result import Result
from sbr_idaes.schema import Amount, Table
from sbr_idaes.studies.continuation import DEFAULT_PROBES, continuation
from sbr_idaes.studies.diagram import DEFAULT_LINES, Mark, diagram
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.margins import margins
from sbr_idaes.studies.parameter_space import Axis
from sbr_idaes.studies.states import states


class StatesTable(StudyTable):
    def run(self, case: Case) -> Result:
        return states(case.model, units=case.units, tolerance=self.tolerance)


class _AxisTable(Table):
    label: Name
    value: str


def _axis(table: _AxisTable | None, paths: Paths, place: str) -> Axis | None:
    return None if table is None else Axis(table.label, paths.expression(table.value, f"{place}.value"))


class ContinuationTable(StudyTable):
    parameter: str
    range: Range
    probes: Annotated[int, Field(ge=2, le=100)] = DEFAULT_PROBES
    axis: _AxisTable | None = None

    def run(self, case: Case) -> Result:
        paths = Paths(case)
        (moved,) = paths.inputs([self.parameter], "study.parameter")
        limits = [paths.read(self.parameter, end, "study.range") for end in self.range]
        axis = _axis(self.axis, paths, "study.axis")
        return continuation(case.model, moved, limits, probes=self.probes, axis=axis, units=case.units)


class _MarkTable(Table):
    name: Name
    at: Annotated[dict[str, Amount], BeforeValidator(by_path)]


class DiagramTable(StudyTable):
    parameters: Annotated[list[str], Field(min_length=2, max_length=2)]
    ranges: Annotated[list[Range], Field(min_length=2, max_length=2)]
    lines: Annotated[int, Field(ge=2, le=30)] = DEFAULT_LINES
    x_axis: _AxisTable | None = None
    y_axis: _AxisTable | None = None
    mark: Annotated[list[_MarkTable], Field(max_length=50)] = []

    def run(self, case: Case) -> Result:
        paths = Paths(case)
        inputs = paths.inputs(self.parameters, "study.parameters")
        pairs = zip(self.parameters, self.ranges, strict=True)
        ranges = [[paths.read(path, end, "study.ranges") for end in ends] for path, ends in pairs]
        marks = []
        for mark in self.mark:
            place = f"study.mark.{mark.name}"
            named = paths.inputs(list(dict.fromkeys([*self.parameters, *mark.at])), place)
            marks.append(
                Mark(
                    mark.name,
                    [(m, paths.read(m.name, mark.at[m.name], place)) for m in named if m.name in mark.at],
                )
            )
        axes = _axis(self.x_axis, paths, "study.x_axis"), _axis(self.y_axis, paths, "study.y_axis")
        return diagram(case.model, inputs, ranges, lines=self.lines, axes=axes, marks=marks, units=case.units)


class MarginsTable(StudyTable):
    parameters: Annotated[list[str], Field(max_length=50)] = ["feed.flow"]
    ranges: Annotated[dict[str, Range], BeforeValidator(by_path)] = {}
    start: dict[str, Amount] | None = None

    def run(self, case: Case) -> Result:
        paths = Paths(case)
        for path in self.ranges:
            if path not in self.parameters:
                raise unknown_name("study.ranges", "entry of study.parameters", path, self.parameters)

        # Naming an input may change which others are held, so each is named only when its turn comes.
        def input_at(path: str) -> Input:
            return paths.inputs([path], "study.parameters")[0]

        inputs = [partial(input_at, path) for path in self.parameters]
        ranges = {
            path: [paths.read(path, end, "study.ranges") for end in ends]
            for path, ends in self.ranges.items()
        }
        return margins(
            case.model, inputs, ranges=ranges, start=self.start, units=case.units, tolerance=self.tolerance
        )
