"""A case as a Pyomo flowsheet with no degrees of freedom: first its structure, then its values."""

from pathlib import Path

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock

from sbr_idaes.cases.costs_table import add_case_costs, apply_prices
from sbr_idaes.cases.packages import Packages
from sbr_idaes.cases.plants import kind_of_plant
from sbr_idaes.cases.sheet_files import with_pattern_means
from sbr_idaes.cases.tables import CaseTable, RawTable
from sbr_idaes.errors import InputError
from sbr_idaes.properties.parameter_use import check_in_use
from sbr_idaes.quantities import Units
from sbr_idaes.schema import validate


class Case:
    """A case file's tables, and the model's structure. `unit` is its SBR, stages or batch tank."""

    def __init__(self, raw: RawTable, folder: Path) -> None:
        self.raw, self.folder, self.table = raw, folder, validate(CaseTable, raw)
        kind = kind_of_plant(self.table)
        self.units, self.model = Units(**self.table.units.model_dump()), pyo.ConcreteModel(name="case")
        self.model.fs = FlowsheetBlock(dynamic=False)
        sheet = self._with_whole_sheet(raw).feed.measured
        self._packages = Packages(self.model.fs, self.table.kinetics, self.units, sheet)
        self.plant = kind(self.model.fs, self.table, self.units)
        self.unit = self.plant.unit
        if self.table.costs is not None and not kind.is_fed:
            raise InputError(f"costs: a {kind.heading} treats no flow, so it has no costs.")
        self.costs = None if self.table.costs is None else add_case_costs(self.model.fs, self.table.costs)

    def apply(self, raw: RawTable) -> None:
        """Check every value and give it to the model, so that nothing of an earlier call remains.

        `raw` may differ from the tables that were built only at the `value_paths`.
        """
        self.raw, self.table = raw, self._with_whole_sheet(raw)
        self._packages.apply(self.table.kinetics)
        self.plant.apply(self.table)
        if self.costs is not None:
            apply_prices(self.costs, self.table.costs or {})

    def _with_whole_sheet(self, raw: RawTable) -> CaseTable:
        table = validate(CaseTable, raw)
        whole = with_pattern_means(raw, self.folder, self.units)
        return table if whole is raw else validate(CaseTable, whole)

    def value_paths(self) -> set[str]:
        """The paths that only give a fixed variable its value, so that the model's structure stays."""
        prices = {f"costs.{name}" for name in (() if self.costs is None else self.costs.prices())}
        return (
            self.plant.value_paths()
            | prices
            | {f"kinetics.parameters.{n}" for n in self._packages.parameters}
        )

    def check_in_use(self, name: str, place: str) -> None:
        """Refuse to set or vary a kinetic parameter that no equation of the case holds."""
        check_in_use(self.model.fs.reactions, name, place, self.plant.names_in_laws())


def build(raw: RawTable, folder: Path) -> Case:
    case = Case(raw, folder)
    case.apply(raw)
    for name in case.table.kinetics.get("parameters", ()) if "library" in case.table.kinetics else ():
        case.check_in_use(name, f"kinetics.parameters.{name}")
    return case
