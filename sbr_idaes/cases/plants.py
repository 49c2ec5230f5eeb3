"""Continuous stages and batch tanks in a case, and all kinds of plant. A new kind joins `PLANTS`."""

import re
from collections.abc import Mapping

from idaes.core import StateBlockData, UnitModelBlockData
from pyomo.core.base.var import VarData

from sbr_idaes.cases.aerated_plant import AeratedPlant
from sbr_idaes.cases.case_plant import Amounts, CasePlant
from sbr_idaes.cases.network_plant import NetworkPlant
from sbr_idaes.cases.sbr_plant import SbrPlant
from sbr_idaes.cases.stage_parameters import is_expression, stage_parameter
from sbr_idaes.cases.tables import CaseTable, StageTable
from sbr_idaes.errors import InputError
from sbr_idaes.unit_models.chemostat import Chemostat
from sbr_idaes.unit_models.reactor import Figure
from sbr_idaes.unit_models.staged_activated_sludge import StagedActivatedSludge


class StagedPlant(AeratedPlant):
    key, heading = "stage", "[[stage]]"

    @property
    def stages(self) -> dict[str, StageTable]:
        tables = self.table.stage or []
        names = [table.name or str(number) for number, table in enumerate(tables, 1)]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"stage: two stages are named '{twice[0]}'.")
        return dict(zip(names, tables, strict=True))

    def build(self, **packages: object) -> UnitModelBlockData:
        if not self.table.feed.has_flow:
            raise InputError("feed.flow: continuous stages need it.")
        options = {name: self._options(table, f"stage.{name}") for name, table in self.stages.items()}
        self.flowsheet.stages = StagedActivatedSludge(
            stages=options, aeration=self._add_aeration(), **packages
        )
        return self.flowsheet.stages

    def _options(self, table: StageTable, place: str) -> dict[str, object]:
        if table.solids is not None and table.waste_fraction is not None:
            raise InputError(f"{place}.solids: give either this or waste_fraction, and not both.")
        if table.srt is not None and (table.solids, table.waste_fraction) != (None, None):
            raise InputError(f"{place}.srt: give only one of this, solids and waste_fraction.")
        if table.srt is not None and table.separator is None:
            raise InputError(f"{place}.srt: wasting sets the sludge age only behind a separator.")
        return {
            **self._aeration(table.kla, table.oxygen_setpoint, place),
            "hold_solids": table.solids is not None,
            "hold_srt": table.srt is not None,
            "waste_from": table.waste_from,
            "waste_liquor": table.waste_liquor,
            "parameters": {
                name: stage_parameter(
                    self.flowsheet.reactions, self.units, name, given, f"{place}.parameters"
                )
                for name, given in table.parameters.items()
            },
        }

    def amounts(self) -> Amounts:
        found: Amounts = {}
        for name, table in self.stages.items():
            given, separator = (
                table.model_dump(include={"volume", "kla", "oxygen_setpoint", "oxygen_saturation"}),
                table.separator,
            )
            # A once-through tank is one whose separator holds nothing back.
            given["separator.recycle_ratio"] = 1.0 if separator is None else separator.recycle_ratio
            given["separator.carryover"] = 1.0 if separator is None else separator.carryover
            held = table.model_dump(include={"solids", "srt"}, exclude_none=True)
            given |= held or {"waste_fraction": table.waste_fraction or 0.0}
            found |= {f"{name}.{key}": amount for key, amount in given.items()}
        return found

    def apply(self, table: CaseTable) -> None:
        # What a stage's own parameters may be depends on the values of the shared ones.
        for name, given in self.stages.items():
            self._options(given, f"stage.{name}")
        super().apply(table)
        for number, (name, given) in enumerate(self.stages.items(), 1):
            stage, is_last = self.unit.stage[name], number == len(self.unit.stage)
            if given.solids is not None and (stage.carryover.value == 1 or not stage.layout.particulate):
                raise InputError(
                    f"stage.{name}.solids: wasting sets the solids only if a separator holds some back."
                )
            wastes_all = stage.setpoint is None and stage.waste_fraction[0].value == 1
            if wastes_all and given.waste_liquor == "lost" and not is_last:
                raise InputError(f"stage.{name}.waste_fraction: all the flow is wasted, so none goes on.")

    def figures(self) -> dict[str, Figure]:
        found = super().figures()
        for name in (name for name, stage in self.unit.stage.items() if stage.config.hold_solids):
            found[f"stage.{name}.solids"] = found.pop(f"stage.{name}.solids_setpoint")
        return found

    def outlets(self) -> dict[str, StateBlockData]:
        return {"effluent": self.unit.effluent_state[0]}

    def inner_streams(self) -> dict[str, StateBlockData]:
        return {
            f"stage.{name}.{where}": states[0]
            for name, stage in self.unit.stage.items()
            for where, states in (("tank", stage.tank.outlet_state), ("effluent", stage.effluent_state))
        }

    def own_parameters(self) -> dict[str, Mapping[str, VarData]]:
        return {f"stage.{name}.parameters": stage.tank.parameter for name, stage in self.unit.stage.items()}

    def names_in_laws(self) -> set[str]:
        laws = [law for table in self.stages.values() for law in table.parameters.values()]
        return {word for law in filter(is_expression, laws) for word in re.findall(r"[\w.]+", str(law))}

    def diluted_volume(self) -> float:
        return float(sum(stage.volume.value for stage in self.unit.stage.values()))


class BatchPlant(AeratedPlant):
    key, heading, is_fed = "batch", "[batch]", False

    def build(self, **packages: object) -> UnitModelBlockData:
        if self.table.feed.flow is not None or self.table.feed.concentration:
            raise InputError("feed: a [batch] has no feed. Give its contents as study.start.")
        self.flowsheet.batch = Chemostat(
            aerated=self._is_aerated(self.amounts()["kla"], "batch"),
            aeration=self._add_aeration(),
            **packages,
        )
        return self.flowsheet.batch

    def amounts(self) -> Amounts:
        assert self.table.batch is not None
        return self.table.batch.model_dump()


PLANTS: tuple[type[CasePlant], ...] = (SbrPlant, StagedPlant, NetworkPlant, BatchPlant)


def kind_of_plant(table: CaseTable) -> type[CasePlant]:
    kinds = [kind for kind in PLANTS if getattr(table, kind.key) is not None]
    if len(kinds) != 1:
        *others, last = (kind.heading for kind in PLANTS)
        found = " and ".join(kind.key for kind in kinds) or "none"
        raise InputError(
            f"sbr: a case has exactly one of {', '.join(others)} and {last}; this one has {found}."
        )
    return kinds[0]
