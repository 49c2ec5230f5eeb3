"""A case's [sbr] and its doses."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from idaes.core import StateBlockData, UnitModelBlockData
from pyomo.core.base.var import VarData

from sbr_idaes.cases.case_plant import Amounts, CasePlant, is_share
from sbr_idaes.cases.tables import CaseTable, PhaseTable, SbrTable
from sbr_idaes.errors import InputError, unknown_name
from sbr_idaes.quantities import NUMBER, TIME
from sbr_idaes.studies.inputs import Input
from sbr_idaes.unit_models.reactor import Figure
from sbr_idaes.unit_models.sbr.conditions import Condition
from sbr_idaes.unit_models.sbr.phases import TRANSFERS, CyclePhase, check_schedule, dose_names
from sbr_idaes.unit_models.sbr.unit import SequencingBatchReactor

_LAYER_KEYS = ("flocculation", "unsettleable")
_BLANKET_KEYS = ("depth", "svi", "settling_velocity", "hindrance", "max_settling_velocity")


class SbrPlant(CasePlant):
    key, heading, takes_doses = "sbr", "[sbr]", True

    @property
    def sbr(self) -> SbrTable:
        assert self.table.sbr is not None
        return self.table.sbr

    def build(self, **packages: object) -> UnitModelBlockData:
        table = self.sbr
        if (self.table.feed.flow is None) == (table.exchange_ratio is None):
            raise InputError("sbr.exchange_ratio: give either this or feed.flow, and not both.")
        phases = [self._phase(phase) for phase in table.phase]
        check_schedule(phases, "sbr.phase")
        for name in self.table.dose.keys() - dose_names(phases):
            raise InputError(f"dose.{name}: no phase takes it. Give one of them dose = {{ {name} = 1 }}.")
        if table.srt is not None and table.solids is not None:
            raise InputError("sbr.solids: give either this or srt, and not both.")
        if table.srt is None and table.solids is None:
            phases = [replace(phase, waste=0.0) for phase in phases]
        elif not any(phase.waste for phase in phases):
            key = "solids" if table.srt is None else "srt"
            raise InputError(f"sbr.{key}: no phase wastes. Give one of them waste = 1.")
        self.flowsheet.sbr = SequencingBatchReactor(
            phases=phases,
            finite_elements=1,
            hold_solids=table.solids is not None,
            retained=dict.fromkeys(table.retained, 0.0),
            **self._settling(),
            **packages,
        )
        return self.flowsheet.sbr

    def _phase(self, phase: PhaseTable) -> CyclePhase:
        place = f"sbr.phase.{phase.name}"
        for name in phase.dose.keys() - self.table.dose.keys():
            raise unknown_name(f"{place}.dose", "dose", name, self.table.dose)
        fill, draw, waste = (self._read(getattr(phase, k), NUMBER, f"{place}.{k}") for k in TRANSFERS)
        air = (
            bool(self._aeration(phase.kla, phase.oxygen_setpoint, place)["aerated"]),
            phase.oxygen_setpoint is not None,
        )
        dose = {name: self._read(share, NUMBER, f"{place}.dose.{name}") for name, share in phase.dose.items()}
        return CyclePhase(
            phase.name, fill, draw, waste, *air, phase.react, phase.settle, dose, phase.until, phase.spare_to
        )

    def _settling(self) -> dict[str, object]:
        table, layers = self.sbr, self._whole(self.sbr.layers, "sbr.layers")
        given = [key for key in (*_BLANKET_KEYS, *_LAYER_KEYS) if getattr(table, key) is not None]
        if layers is None and (idle := [key for key in given if key in _LAYER_KEYS]):
            raise InputError(f"sbr.{idle[0]}: it acts only with sbr.layers.")
        if layers is not None and table.carryover is not None:
            raise InputError("sbr.carryover: layers give the effluent's solids, so leave this out.")
        correlation = self._correlation(table, "sbr", is_layered=layers is not None)
        return {"has_blanket": bool(given), "layers": layers, "svi_correlation": correlation}

    def amounts(self) -> Amounts:
        found = self.sbr.model_dump(exclude={"phase", "cycle_time", "retained", "layers", "svi_correlation"})
        found |= {f"retained.{j}": share for j, share in self.sbr.retained.items()}
        for phase in self.sbr.phase:
            place = f"phase.{phase.name}"
            found |= {f"{place}.{key}": getattr(phase, key) for key in ("duration", "kla", "oxygen_setpoint")}
            if phase.until is not None:
                found[f"{place}.until"] = Condition.read(phase.until, f"sbr.{place}.until").level
        return found

    def figures(self) -> dict[str, Figure]:
        found = super().figures()
        if self.unit.config.hold_solids:
            found["sbr.solids"] = found["sbr.solids_setpoint"]
        return found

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
        if self.unit.tanks.value not in range(1, 1001):
            raise InputError(f"sbr.tanks: it must be a whole number from 1 to 1000, not {self.sbr.tanks}.")
        if not self.cycle_time() > 0:
            raise InputError("sbr.phase: every duration is zero, so the cycle takes no time.")
        if self.sbr.cycle_time is not None:
            stretch = self._read(self.sbr.cycle_time, TIME, "sbr.cycle_time") / self.cycle_time()
            for duration in self.unit.duration.values():
                duration.fix(duration.value * stretch)

    def value_paths(self) -> set[str]:
        """Another condition may name another component, which is a new structure."""
        return {path for path in super().value_paths() if not path.endswith(".until")} | {"sbr.cycle_time"}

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
            flow.fix(pyo.value(sbr.exchange_ratio * sbr.total_volume) / self.cycle_time())
            sbr.exchange_ratio.unfix()
        if "sbr.exchange_ratio" in paths and flow.fixed and "sbr.volume" not in paths:
            sbr.exchange_ratio.fix(flow.value * self.cycle_time() / pyo.value(sbr.total_volume))
            sbr.volume.unfix()
        if "sbr.cycle_time" in paths and any(path.endswith(".duration") for path in paths):
            raise InputError(f"{place}: vary either sbr.cycle_time or single durations, not both.")
        if "sbr.tanks" in paths:
            raise InputError(
                f"{place}: sbr.tanks is a whole number, so it cannot be varied smoothly. Use a sweep."
            )
        inputs = [self._all_durations() if path == "sbr.cycle_time" else alone(path) for path in paths]
        varied = {id(moved.variables[0]) for moved in inputs}
        for moved in (moved for moved in inputs if is_share(moved.name)):
            (own,) = moved.variables
            table = own.parent_component()
            kin = table[own.index()[0], :] if table is sbr.share_of else table.values()
            others = [share for share in kin if id(share) not in varied]
            if not others:
                raise InputError(
                    f"{place}: the shares sum to 1, so leave one phase's share out, to take up the rest."
                )
            shares = np.array([share.value for share in others])
            moved.variables, moved.rates = [own, *others], np.append(1.0, -shares / shares.sum())
        return inputs

    def _all_durations(self) -> Input:
        durations, factor = list(self.unit.duration.values()), 1 / self.units.size(TIME)
        seconds = np.array([duration.value for duration in durations])
        rates = seconds / seconds.sum() / factor
        return Input(
            "sbr.cycle_time", self.units.label(TIME), seconds.sum() * factor, durations, rates, 1e-12
        )
