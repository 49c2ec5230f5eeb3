"""The [study] keys of `sweep`."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field

from sbr_idaes.cases.builder import Case
from sbr_idaes.cases.fit_draws import FitDraws, draws_from_fit
from sbr_idaes.cases.optimize_table import OptimizeTable
from sbr_idaes.cases.overrides import has_own_parameters
from sbr_idaes.cases.paths import Paths
from sbr_idaes.cases.permit_table import permit_of
from sbr_idaes.cases.plants import PLANTS
from sbr_idaes.cases.runner import prepare
from sbr_idaes.cases.study_table import StudyTable, by_path
from sbr_idaes.cases.sweep_point import PointSolver, case_at, release_model
from sbr_idaes.cases.sweep_values import DistributionTable, RangeTable
from sbr_idaes.cases.tables import RawTable
from sbr_idaes.errors import InputError, shorten
from sbr_idaes.quantities import RATE
from sbr_idaes.results.result import Result
from sbr_idaes.schema import Amount, Table, validate
from sbr_idaes.studies.running import one_at_a_time
from sbr_idaes.studies.sweep.journal import Journal
from sbr_idaes.studies.sweep.report import MAX_OUTPUTS, Swept, report
from sbr_idaes.studies.sweep.study import MAX_POINTS, check_size, solve_all
from sbr_idaes.studies.sweep.workers import Execution

MAX_PATHS = 100

_WHOLE_NUMBERS = re.compile(
    r"(sbr|unit\.[^.]+)\.(tanks|out_of_service|layers|feed_layer)|study\.optimize\.starts"
)
_OWN_COLUMNS = ("objective", "largest_multiplier", "largest_eigenvalue", "error", "balance_closure")
_SWEPT_TABLES = (
    "kinetics.",
    "feed.",
    "dose.",
    "sludge.",
    "aeration.",
    "costs.",
    *(f"{kind.key}." for kind in PLANTS if kind.is_fed),
    "study.optimize.",
)


class _Amounts(Table):
    value: list[Amount]


class SweepTable(StudyTable):
    vary: Annotated[RawTable, BeforeValidator(by_path), Field(max_length=MAX_PATHS)] = {}
    from_fit: str | None = None
    samples: Annotated[int, Field(ge=1, le=MAX_POINTS)] | None = None
    seed: Annotated[int, Field(ge=0, le=2**63)] = 0
    outputs: Annotated[list[str], Field(max_length=MAX_OUTPUTS)] = []
    optimize: RawTable | None = None
    point_time_limit: Amount | None = None

    def run(self, case: Case) -> Result:
        return self.run_with(case, Execution())

    def run_with(self, case: Case, execution: Execution) -> Result:
        base = {key: table for key, table in case.raw.items() if key != "title"} | {"study": self._wrapped()}
        with one_at_a_time:
            known, plain = [Paths(case)], case.value_paths()
            inputs = [self._input(path, base, known, path in plain) for path in self.vary]
            fitted = self._from_fit(case, known[0])
        if not (inputs := inputs + fitted.inputs):
            raise InputError("study.vary: name at least 1 path to sweep, or give study.from_fit.")
        names = [swept.name for swept in inputs]
        if self.samples is not None and not any(swept.random for swept in inputs):
            raise InputError("study.samples: no path has a distribution to draw from.")
        check_size(math.prod(len(swept.values) for swept in inputs if not swept.random) * (self.samples or 1))
        for name in self.outputs:
            if name not in _OWN_COLUMNS and not any(_knows(paths, _path_of(name)) for paths in known):
                known[0].read(_path_of(name), 0.0, "study.outputs")

        keeps_model = self.optimize is None and case.table.feed.pattern is None and plain.issuperset(names)
        solver = PointSolver(base, case.folder, keeps_model)
        journal = None if execution.journal is None else Journal(Path(execution.journal), base)
        try:
            rows, resumed = solve_all(
                solver, inputs, execution, journal, self.time_limit, self.point_time_limit
            )
        except KeyboardInterrupt:
            if journal is None or not journal.path.exists():
                raise
            raise KeyboardInterrupt(
                f"Finished points are in {journal.path}. Run it again to resume."
            ) from None
        finally:
            release_model()

        def unit_of(column: str) -> str:
            if column == "largest_eigenvalue":
                return case.units.label(RATE)
            path = _path_of(self._goal() if column == "objective" else column)
            return next(filter(None, (paths.label(path) for paths in known)), "")

        limited = [term.path for term in permit_of(case) if self.optimize is None][:MAX_OUTPUTS]
        result = report(rows, inputs, self.outputs or list(dict.fromkeys(limited)), case.units, unit_of)
        result.data["resumed"] = resumed
        result.warnings += fitted.warnings + (journal.warnings(rows, names) if journal else [])
        result.verdict += f" The journal held {resumed} of the points." if resumed else ""
        return result

    def _from_fit(self, case: Case, paths: Paths) -> FitDraws:
        if self.from_fit is None:
            return FitDraws([], [])
        if self.samples is None:
            raise InputError("study.samples: say how many draws to make from the fit.")
        found = draws_from_fit(case.folder / self.from_fit, paths, self.samples, self.seed)
        for swept in (swept for swept in found.inputs if swept.name in self.vary):
            raise InputError(f"study.vary: {swept.name} is drawn from the fit, so leave it out here.")
        return found

    def _goal(self) -> str:
        return str((self.optimize or {}).get("minimize") or (self.optimize or {}).get("maximize")).strip()

    def _wrapped(self) -> RawTable:
        """The [study] table of each point."""
        study = {"type": "steady" if self.optimize is None else "optimize", "tolerance": self.tolerance}
        if self.optimize is not None:
            if "type" in self.optimize:
                raise InputError("study.optimize.type: this table takes no type.")
            validate(OptimizeTable, self.optimize, "study.optimize")
        return study | (self.optimize or {})

    def _input(self, path: str, base: RawTable, known: list[Paths], is_plain: bool) -> Swept:
        """A path's values, in the case's units. Any other case that was built for them joins `known`."""
        given, place, whole = (
            self.vary[path],
            f"study.vary.{shorten(path)}",
            bool(_WHOLE_NUMBERS.fullmatch(path)),
        )
        if not path.startswith(_SWEPT_TABLES) or (path.startswith("study.") and self.optimize is None):
            raise InputError(f"{place}: a swept path starts with {', '.join(_SWEPT_TABLES)}")
        if path.startswith("kinetics.parameters."):
            known[0].case.check_in_use(path.removeprefix("kinetics.parameters."), place)
        table: RangeTable | DistributionTable | None = None
        if isinstance(given, dict) and "distribution" in given:
            table = validate(DistributionTable, given, place)
            examples: Sequence[object] = [
                a for a in (table.mean, table.mode, table.high, table.low) if a is not None
            ] or [1.0]
        elif isinstance(given, dict):
            table = validate(RangeTable, given, place)
            examples = table.range[::-1]
        elif isinstance(given, list) and given:
            check_size(len(given))
            examples = given
        else:
            raise InputError(
                f"{place}: give a list of values, {{ range = [low, high], points = N }}, "
                'or a table such as { distribution = "uniform", low = 1, high = 2 }.'
            )
        paths = known[0]
        # A bare number in a matrix of the user's own has no dimension, until a value brings one.
        own_parameter = path.startswith("kinetics.") and has_own_parameters(base["kinetics"])
        if not is_plain or (own_parameter and isinstance(examples[0], str)):
            examples = [round(e) if whole and isinstance(e, float) else e for e in examples[:3]]
            known.insert(1, paths := _paths_with(path, examples, base, known[0].case.folder))

        def read(amount: float | str) -> float:
            if _knows(paths, path):
                return paths.read(path, amount, place)
            if isinstance(amount, str):
                raise InputError(f"{place}: give plain numbers here, not '{shorten(amount)}'.")
            return amount

        if isinstance(table, RangeTable):
            return Swept(path, table.values(read, whole, place), log=table.scale == "log")
        if isinstance(table, DistributionTable):
            if self.samples is None:
                raise InputError(
                    f"study.samples: say how many draws to make from the distribution of {path}."
                )
            draws = table.values(read, whole, place, self.samples, f"{self.seed} {path}")
            return Swept(path, draws, random=True, log=table.distribution.startswith("log"))
        are_conditions = path.endswith(".until") and any("=" in str(value) for value in given)
        if are_conditions or not _knows(paths, path):
            if faulty := [value for value in given if not _is_plain_data(value)]:
                raise InputError(f"{place}: {shorten(faulty[0])} cannot be the value of a key.")
            return Swept(path, given)
        amounts = validate(_Amounts, {"value": given}, place).value
        numbers = [float(f"{read(a):.14g}") if isinstance(a, str) else a for a in amounts]
        return Swept(path, [round(n) if whole and n.is_integer() else n for n in numbers])


def _paths_with(path: str, examples: Sequence[object], base: RawTable, folder: Path) -> Paths:
    """The paths of the case with one of some values in place. If none fits, the path itself is at fault."""
    errors = []
    for example in examples:
        try:
            return Paths(prepare(case_at(base, {path: example}), folder)[0])
        except InputError as error:
            errors.append(error)
    raise InputError(f"study.vary: {errors[0]}")


def _knows(paths: Paths, path: str) -> bool:
    try:
        paths.read(path, 0.0, path)
    except InputError:
        return False
    return True


def _path_of(column: str) -> str:
    return column.removeprefix("decisions.")


def _is_plain_data(value: object) -> bool:
    """Whether JSON can hold it. TOML also has dates and infinities."""
    if isinstance(value, dict | list):
        return all(map(_is_plain_data, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
