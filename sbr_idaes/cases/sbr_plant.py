"""A case's [sbr] and its doses."""

from collections.abc import Callable, Sequence

import numpy as np
import pyomo.environ as pyo
from idaes.core import StateBlockData, UnitModelBlockData
from pyomo.core.base.var import VarData

from sbr_idaes.cases.case_plant import Amounts
from sbr_idaes.cases.sbr_keys import PlantWithSbr
from sbr_idaes.cases.tables import CaseTable, SbrTable
from sbr_idaes.errors import InputError
from sbr_idaes.quantities import TIME
from sbr_idaes.studies.inputs import Input
from sbr_idaes.unit_models.reactor import Figure
from sbr_idaes.unit_models.sbr.unit import SequencingBatchReactor


class SbrPlant(PlantWithSbr):
    key, heading = "sbr", "[sbr]"

    @property
    def sbr(self) -> SbrTable:
        assert self.table.sbr is not None
        return self.table.sbr

    def build(self, **packages: object) -> UnitModelBlockData:
        table = self.sbr
        if self.table.feed.has_flow == (table.exchange_ratio is not None):
            raise InputError("sbr.exchange_ratio: give either this or feed.flow, and not both.")
        options, dosed = (
            self._sbr_options(table, "sbr"),
            {name for phase in table.phase for name in phase.dose},
        )
        for name in self.table.dose.keys() - dosed:
            raise InputError(f"dose.{name}: no phase takes it. Give one of them dose = {{ {name} = 1 }}.")
        self.flowsheet.sbr = SequencingBatchReactor(aeration=self._add_aeration(), **options, **packages)
        return self.flowsheet.sbr

    def amounts(self) -> Amounts:
        return self._sbr_amounts(self.sbr, "sbr")

    def figures(self) -> dict[str, Figure]:
        return self._with_held_solids(super().figures())

    def why_absent(self, path: str) -> str | None:
        if path == "sbr.carryover":
            return "layers give the effluent's solids"
        if (
            path.startswith("sbr.retained.")
            and path.removeprefix("sbr.retained.") in self.unit.layout.particulate
        ):
            return "give it a first value in sbr.retained"
        return super().why_absent(path)

    def doses(self) -> dict[str, StateBlockData]:
        return {f"dose.{name}": state for name, state in self.unit.doses.items()}

    def apply(self, table: CaseTable) -> None:
        super().apply(table)
        self._time_the_cycle(self.unit, self.sbr, "sbr")

    def value_paths(self) -> set[str]:
        return super().value_paths() | {"sbr.cycle_time"}

    def outlets(self) -> dict[str, StateBlockData]:
        return {"effluent": self.unit.effluent_state[0], "waste": self.unit.waste_state[0]}

    def start(self) -> dict[str, VarData]:
        return {
            j: self.unit.conc_start[self.unit.phase_names.first(), j] for j in self.unit.layout.components
        }

    def cycle_time(self) -> float:
        return float(sum(duration.value for duration in self.unit.duration.values()))

    def inputs(self, paths: Sequence[str], alone: Callable[[str], Input], place: str) -> list[Input]:
        """A case gives the flow or the exchange ratio. If the other is varied, the given one follows."""
        sbr, flow = self.unit, self.unit.feed.flow_vol
        if "feed.flow" in paths and not flow.fixed and "sbr.exchange_ratio" not in paths:
            flow.fix(pyo.value(sbr.exchange_ratio * sbr.working_volume) / self.cycle_time())
            sbr.exchange_ratio.unfix()
        if "sbr.exchange_ratio" in paths and flow.fixed and "sbr.volume" not in paths:
            sbr.exchange_ratio.fix(flow.value * self.cycle_time() / pyo.value(sbr.working_volume))
            sbr.volume.unfix()
        if "sbr.cycle_time" in paths and any(path.endswith(".duration") for path in paths):
            raise InputError(f"{place}: vary either sbr.cycle_time or single durations, not both.")
        for path in sorted({"sbr.tanks", "sbr.out_of_service"}.intersection(paths)):
            raise InputError(
                f"{place}: {path} is a whole number, so it cannot be varied smoothly. Use a sweep."
            )
        return super().inputs(
            paths, lambda p: self._all_durations() if p == "sbr.cycle_time" else alone(p), place
        )

    def _all_durations(self) -> Input:
        durations, factor = list(self.unit.duration.values()), 1 / self.units.size(TIME)
        seconds = np.array([duration.value for duration in durations])
        rates = seconds / seconds.sum() / factor
        return Input(
            "sbr.cycle_time", self.units.label(TIME), seconds.sum() * factor, durations, rates, 1e-12
        )
