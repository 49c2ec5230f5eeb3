"""The [study] keys of `infer`."""

from typing import Annotated

import pandas as pd
from pydantic import Field

from sbr_idaes.cases.builder import Case
from sbr_idaes.cases.paths import Paths
from sbr_idaes.cases.study_table import StudyTable
from sbr_idaes.errors import InputError, unknown_name
from sbr_idaes.measurements import FileOptions, locate, read_measurements, report
from sbr_idaes.quantities import CONCENTRATION, NUMBER, RATE, TIME, Dimension
from sbr_idaes.results.result import Result
from sbr_idaes.schema import Amount, Table, validate
from sbr_idaes.studies.infer.study import MAX_SAMPLES, infer, measured_pair
from sbr_idaes.studies.transient.change import Change

_Amounts = Annotated[list[Amount], Field(max_length=MAX_SAMPLES)]


class _Step(Table):
    time: Amount
    flow: Amount | None = None
    concentration: dict[str, Amount] = {}


class _Lists(Table):
    data: dict[str, _Amounts]


class InferTable(StudyTable, FileOptions):
    data: object = None
    replay: dict[str, _Amounts] | None = None
    step: Annotated[list[_Step], Field(max_length=MAX_SAMPLES)] = []
    start: dict[str, Amount] = {}
    times: _Amounts | None = None
    knots: _Amounts | None = None
    relative_error: Amount | None = None
    biomass: str | None = None
    substrate: str | None = None

    def run(self, case: Case) -> Result:
        def read(amounts: list[Amount], dimension: Dimension, place: str) -> list[float]:
            return [case.units.read(amount, dimension, f"study.{place}") for amount in amounts]

        def lists(
            table: dict[str, list[Amount]], dimensions: dict[str, Dimension], place: str
        ) -> dict[str, list[float]]:
            for key in table:
                if key not in dimensions:
                    raise unknown_name(f"study.{place}", "key", key, dimensions)
            return {key: read(amounts, dimensions[key], f"{place}.{key}") for key, amounts in table.items()}

        names = measured_pair(case.model, self.biomass, self.substrate)
        wanted = {"time": TIME} | dict.fromkeys(names, CONCENTRATION)
        measured: pd.DataFrame | dict[str, list[float]] | None = None
        files = []
        if isinstance(self.data, str):
            path = locate(self.data, case.folder)
            files.append(read_measurements(path, wanted, case.units, self, name=self.data))
            measured = files[0].frame
        elif isinstance(self.data, dict):
            measured = lists(validate(_Lists, {"data": self.data}, "study").data, wanted, "data")
        elif self.data is not None:
            raise InputError("study.data: give a file's name, or a table of lists.")
        of_replay = {"time": TIME, "growth_rate": RATE, "yield": NUMBER}
        error = self.relative_error
        result = infer(
            case.model,
            measured=measured,
            replay=None if self.replay is None else lists(self.replay, of_replay, "replay"),
            changes=self._changes(case),
            start=self.start,
            times=None if self.times is None else read(self.times, TIME, "times"),
            knots=None if self.knots is None else read(self.knots, TIME, "knots"),
            relative_error=None if error is None else case.units.read(error, NUMBER, "study.relative_error"),
            biomass=self.biomass,
            substrate=self.substrate,
            units=case.units,
        )
        report(result, files)
        return result

    def _changes(self, case: Case) -> list[Change]:
        paths = Paths(case)
        series: dict[str, dict[float, float]] = {}
        for number, step in enumerate(self.step, 1):
            place = f"study.step.{number}"
            given = {f"feed.concentration.{j}": amount for j, amount in step.concentration.items()}
            given |= {} if step.flow is None else {"feed.flow": step.flow}
            if not given:
                raise InputError(f"{place}: give a flow or a concentration to change.")
            time = case.units.read(step.time, TIME, f"{place}.time")
            for path, amount in given.items():
                if time in series.setdefault(path, {}):
                    raise InputError(f"{place}: another step sets {path} at the same time.")
                series[path][time] = paths.read(path, amount, place)
        return [
            Change(moved, list(values), list(values.values()))
            for moved, values in zip(paths.inputs(list(series), "study.step"), series.values(), strict=True)
        ]
