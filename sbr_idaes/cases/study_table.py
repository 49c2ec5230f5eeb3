"""What the [study] tables of all types share."""

from typing import Annotated, Any

from pydantic import Field

from sbr_idaes.cases.builder import Case
from sbr_idaes.dynamics.solution import DEFAULT_TOLERANCE
from sbr_idaes.errors import InputError
from sbr_idaes.results.result import Result
from sbr_idaes.schema import Amount, Table
from sbr_idaes.studies.running import running
from sbr_idaes.studies.sweep.workers import Execution

_VALUE_KEYS = {"range", "points", "distribution"}
"""A table with one of these keys is a path's value in a sweep, not more of the path."""

Range = Annotated[list[Amount], Field(min_length=2, max_length=2)]


def by_path(given: object, prefix: str = "") -> Any:
    """A table keyed by dotted paths. TOML nests a path that is not in quotes, so that is undone."""
    if not isinstance(given, dict):
        return given
    flat: dict[str, object] = {}
    for key, item in given.items():
        holds_paths = isinstance(item, dict) and item and not _VALUE_KEYS.intersection(item)
        flat |= by_path(item, f"{prefix}{key}.") if holds_paths else {f"{prefix}{key}": item}
    return flat


class StudyTable(Table):
    """A subclass declares a study's keys, and runs it."""

    type: str = "steady"
    tolerance: Annotated[float, Field(ge=1e-8, le=1e-2)] = DEFAULT_TOLERANCE
    time_limit: Amount | None = None

    def run(self, case: Case) -> Result:
        raise NotImplementedError

    def run_with(self, case: Case, execution: Execution) -> Result:
        """A study that can share out its work replaces this."""
        check_serial(execution, f"the {self.type} study")
        with running(self.time_limit):
            return self.run(case)


def check_serial(execution: Execution, what: str) -> None:
    if execution.jobs != 1 or execution.scheduler is not None:
        option = "--jobs" if execution.scheduler is None else "--scheduler"
        raise InputError(f"{option}: only a sweep shares out its work, and this is {what}.")
