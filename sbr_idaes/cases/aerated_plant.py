"""What [aeration] adds to any kind of plant."""

from sbr_idaes.cases.case_plant import CasePlant
from sbr_idaes.cases.tables import CaseTable
from sbr_idaes.errors import InputError
from sbr_idaes.quantities import read_celsius
from sbr_idaes.unit_models.aeration import SETTINGS, Aeration, AerationData
from sbr_idaes.unit_models.reactor import Figure


class AeratedPlant(CasePlant):
    """A subclass gives its unit the option `aeration=self._add_aeration()`."""

    aeration: AerationData | None = None

    def _add_aeration(self) -> AerationData | None:
        if (table := self.table.aeration) is None:
            return None
        if table.sote is not None and table.sote_per_metre is not None:
            raise InputError("aeration.sote: give either this or sote_per_metre, and not both.")
        if table.diffuser == "coarse" and table.sote is None and table.sote_per_metre is None:
            raise InputError("aeration.sote: the default is for fine pores, so give this or sote_per_metre.")
        self.flowsheet.aeration = self.aeration = Aeration(
            diffuser=table.diffuser,
            has_depth=table.depth is not None,
            per_metre=table.sote_per_metre is not None,
        )
        return self.aeration

    def _aeration_figures(self) -> dict[str, Figure]:
        settings = {} if self.aeration is None else self.aeration.figures()
        return {f"aeration.{name}": figure for name, figure in settings.items()}

    def figures(self) -> dict[str, Figure]:
        return super().figures() | self._aeration_figures()

    def why_absent(self, path: str) -> str | None:
        if path.startswith("aeration.") and path.removeprefix("aeration.") in SETTINGS:
            return "give it a first value in [aeration]"
        return super().why_absent(path)

    def apply(self, table: CaseTable) -> None:
        if self.aeration is not None:
            self.table = table
            self._apply_aeration(self.aeration)
        super().apply(table)

    def _apply_aeration(self, aeration: AerationData) -> None:
        for name, amount in self.amounts().items():
            if amount is not None and name.rpartition(".")[2] in ("oxygen_saturation", "aeration_efficiency"):
                raise InputError(
                    f"{self.key}.{name}: it follows from [aeration], so leave one of the two out."
                )
        if not any(path.endswith(".sotr") for path in self.figures()):
            raise InputError("aeration: no tank is aerated. Give one a kla, or leave this table out.")
        for name, (variable, unit) in aeration.figures().items():
            given, place = getattr(self.table.aeration, name), f"aeration.{name}"
            if given is None:
                number = SETTINGS[name].default
            elif name == "air_temperature":
                number = read_celsius(given, place)
            else:
                number = self.units.read(given, unit, place)
            variable.fix(number * self.units.size(unit), skip_validation=True)
        aeration.check()
