"""What the [study] tables of all types share."""

from typing import Annotated

from pydantic import Field

from sbr_idaes.cases.builder import Case
from sbr_idaes.schema import Amount, Table
from sbr_idaes.studies.result import Result
from sbr_idaes.unit_models.solution import DEFAULT_TOLERANCE

Range = Annotated[list[Amount], Field(min_length=2, max_length=2)]


class StudyTable(Table):
    """A subclass declares a study's keys, and runs it."""

    type: str = "steady"
    tolerance: Annotated[float, Field(ge=1e-8, le=1e-2)] = DEFAULT_TOLERANCE

    def run(self, case: Case) -> Result:
        raise NotImplementedError
