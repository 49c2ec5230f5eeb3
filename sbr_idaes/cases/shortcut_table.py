"""The [study] keys of `shortcut`."""

from sbr_idaes.cases.builder import Case
from sbr_idaes.cases.study_table import StudyTable
from sbr_idaes.cases.tables import RawTable
from sbr_idaes.results.result import Result
from sbr_idaes.schema import Amount
from sbr_idaes.studies.shortcut.study import shortcut


class ShortcutTable(StudyTable):
    oxygen_minimum: Amount | None = None
    regression: RawTable | None = None
    forecast: RawTable | None = None

    def run(self, case: Case) -> Result:
        return shortcut(
            case.model,
            oxygen_minimum=self.oxygen_minimum,
            regression=self.regression,
            forecast=self.forecast,
            units=case.units,
        )
