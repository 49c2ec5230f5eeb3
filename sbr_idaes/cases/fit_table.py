"""The [study] keys of `fit`."""

import math
from pathlib import PureWindowsPath
from typing import Annotated, Any

import pandas as pd
from pydantic import BeforeValidator, Field

from sbr_idaes.cases.builder import Case
from sbr_idaes.cases.fit_experiments import ExperimentReader, ExperimentTable, RunKeys, rebuilt
from sbr_idaes.cases.fitted_case import fitted_case
from sbr_idaes.cases.study_table import StudyTable, by_path
from sbr_idaes.cases.tables import Name, RawTable
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.measurements import report
from sbr_idaes.results.result import Result
from sbr_idaes.schema import Table, validate
from sbr_idaes.studies.fit.study import DEFAULT_STARTS, MAX_EXPERIMENTS, fit

_CLEAR_DIFFERENCE = 4.0
"""Burnham and Anderson's least difference in AIC that counts as evidence."""
_MERGED = ("measured", "columns", "column_units")
"""Tables in which an experiment adds to the study's entries."""


class _Rival(Table):
    name: Name
    set: Annotated[RawTable, BeforeValidator(by_path)] = {}
    estimate: object = None


class _Weights(Table):
    weights: Annotated[dict[str, float], BeforeValidator(by_path)]


class FitTable(StudyTable, RunKeys):
    """The keys of `RunKeys` are defaults for every experiment, except that `estimate` is shared."""

    experiment: Annotated[list[ExperimentTable], Field(min_length=1, max_length=MAX_EXPERIMENTS)]
    weights: Any = None
    confidence: Annotated[float, Field(gt=0, lt=1)] = 0.95
    starts: Annotated[int, Field(ge=1, le=100)] = DEFAULT_STARTS
    name: Name | None = None
    rival: Annotated[list[_Rival], Field(max_length=20)] = []

    def run(self, case: Case) -> Result:
        result = self._fit(case, self.estimate, "fitted.toml")
        if self.rival:
            results = {self.name or str(case.table.kinetics.get("library", "this case")): result}
            for number, rival in enumerate(self.rival, 1):
                place = f"study.rival.{rival.name}"
                if rival.name in results:
                    raise InputError(f"{place}: this name is taken.")
                estimate = self.estimate if rival.estimate is None else rival.estimate
                try:
                    other = rebuilt(case, rival.set, "set")
                    results[rival.name] = self._fit(other, estimate, f"fitted-rival-{number}.toml")
                except (InputError, SolveError) as error:
                    raise type(error)(f"{place}: {error}") from None
            _compare(results)
        return result

    def _fit(self, case: Case, estimate: object, file_name: str) -> Result:
        defaults = {key: getattr(self, key) for key in self.model_fields_set & set(RunKeys.model_fields)}
        defaults.pop("estimate", None)
        readers = [
            ExperimentReader(case, _with_defaults(table, defaults), name, estimate)
            for table, name in zip(self.experiment, self._names(), strict=True)
        ]
        weights = self.weights
        if not isinstance(weights, str | None):
            weights = validate(_Weights, {"weights": weights}, "study").weights
        result = fit(
            [reader.experiment for reader in readers],
            estimate={name: bounds for reader in readers for name, bounds in reader.shared.items()},
            weights=weights,
            confidence=self.confidence,
            starts=self.starts,
            units=case.units,
            tolerance=self.tolerance,
        )
        report(result, [file for reader in readers for file in reader.files])
        result.attachments[file_name] = fitted_case(case, readers, result)
        return result

    def _names(self) -> list[str]:
        """By default the sheet's name or the file's, and a number if that is not enough."""
        stems = [
            table.sheet or PureWindowsPath(table.data.removeprefix("bundled:")).stem
            for table in self.experiment
        ]
        return [
            table.name or (stem if stems.count(stem) == 1 else f"{stem}-{number}")
            for number, (table, stem) in enumerate(zip(self.experiment, stems, strict=True), 1)
        ]


def _with_defaults(table: ExperimentTable, defaults: RawTable) -> ExperimentTable:
    merged = {
        key: default | getattr(table, key) if key in _MERGED else default
        for key, default in defaults.items()
        if key not in table.model_fields_set or key in _MERGED
    }
    return table.model_copy(update=merged)


def _compare(results: dict[str, Result]) -> None:
    """Rank the laws by AIC in the first result, which is the case's own."""
    (_, own), *rivals = results.items()
    cells = ["measured", "weight"]
    for name, other in rivals:
        if not own.frames["residuals"][cells].equals(other.frames["residuals"][cells]):
            raise InputError(
                f"study.rival.{name}: it is not fitted to the same observations, so AIC cannot compare it. "
                "Give both laws the same measured components, and estimate starts for both or for neither."
            )
        own.attachments |= other.attachments
        own.warnings += [f"Rival {name}: {text}" for text in other.warnings if text not in own.warnings]
    least = min(result.data["aic"] for result in results.values())
    odds = {name: math.exp((least - result.data["aic"]) / 2) for name, result in results.items()}
    keys = ("parameters", "standard_errors", "objective", "aic", "aicc")
    ranked = own.data["comparison"] = [
        {"name": name, **{key: result.data[key] for key in keys}}
        | {"delta_aic": result.data["aic"] - least, "akaike_weight": odds[name] / sum(odds.values())}
        for name, result in sorted(results.items(), key=lambda item: item[1].data["aic"])
    ]
    own.tables["Rate laws compared"] = own.frames["comparison"] = pd.DataFrame(
        {
            "law": row["name"],
            "estimates": len(row["parameters"]),
            "sum of squares": row["objective"],
            "AIC": row["aic"],
            "ΔAIC": row["delta_aic"],
            "Akaike weight": round(row["akaike_weight"], 4),
        }
        for row in ranked
    )
    best, second, gap = ranked[0]["name"], ranked[1]["name"], ranked[1]["delta_aic"]
    own.verdict += (
        f" The data prefer {best} to {second}, by {gap:.1f} in AIC."
        if gap >= _CLEAR_DIFFERENCE
        else f" The data do not decide between {best} and {second}: AIC differs by only {gap:.1f}."
    )
