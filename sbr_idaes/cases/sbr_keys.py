"""The keys of an SBR, under [sbr] or as a [[unit]]."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from idaes.core import UnitModelBlockData

from sbr_idaes.cases.aerated_plant import AeratedPlant
from sbr_idaes.cases.case_plant import Amounts
from sbr_idaes.cases.phase_inputs import phase_inputs
from sbr_idaes.cases.tables import PhaseTable, SbrTable
from sbr_idaes.errors import InputError, shorten, unknown_name
from sbr_idaes.quantities import NUMBER, TIME
from sbr_idaes.studies.inputs import Input
from sbr_idaes.unit_models.reactor import Figure
from sbr_idaes.unit_models.sbr.conditions import Condition
from sbr_idaes.unit_models.sbr.phases import MAX_PHASES, TRANSFERS, CyclePhase, check_schedule

_LAYER_KEYS = ("flocculation", "unsettleable")
_BLANKET_KEYS = ("depth", "svi", "settling_velocity", "hindrance", "max_settling_velocity")


class PlantWithSbr(AeratedPlant):
    """Each method takes an SBR's table, and its `place` in the case."""

    takes_doses = True

    def _sbr_options(self, table: SbrTable, place: str) -> dict[str, object]:
        phases = [self._phase(phase, f"{place}.phase.{phase.name}") for phase in table.phase]
        check_schedule(phases, f"{place}.phase")
        if table.srt is not None and table.solids is not None:
            raise InputError(f"{place}.solids: give either this or srt, and not both.")
        if table.srt is None and table.solids is None:
            phases = [replace(phase, waste=0.0) for phase in phases]
        elif not any(phase.waste for phase in phases):
            key = "solids" if table.srt is None else "srt"
            raise InputError(f"{place}.{key}: no phase wastes. Give one of them waste = 1.")
        return {
            "phases": phases,
            "finite_elements": 1,
            "hold_solids": table.solids is not None,
            "has_buffer": table.buffer is not None,
            "pulses": table.pulses,
            "retained": dict.fromkeys(table.retained, 0.0),
            **self._settling(table, place),
        }

    def _phase(self, phase: PhaseTable, place: str) -> CyclePhase:
        for name in phase.dose.keys() - self.table.dose.keys():
            raise unknown_name(f"{place}.dose", "dose", name, self.table.dose)
        fill, draw, waste = (self._read(getattr(phase, k), NUMBER, f"{place}.{k}") for k in TRANSFERS)
        air = (
            bool(self._aeration(phase.kla, phase.oxygen_setpoint, place)["aerated"]),
            phase.oxygen_setpoint is not None,
        )
        dose = {name: self._read(share, NUMBER, f"{place}.dose.{name}") for name, share in phase.dose.items()}
        parts = self._parts(phase, place)
        if any(part.fill is not None for part in phase.segment.values()):
            fill = round(
                sum(self._read(part.fill, NUMBER, f"{place}.{k}.fill") for k, part in enumerate(parts, 1)), 5
            )
        whole = CyclePhase(phase.name, fill, draw, waste, *air, phase.react, phase.settle, dose)
        return replace(whole, until=phase.until, spare_to=phase.spare_to, segments=len(parts))

    def _parts(self, phase: PhaseTable, place: str) -> list[PhaseTable]:
        """A table for each segment, or the phase's own if it is not cut."""
        count = self._whole(phase.segments, f"{place}.segments") or 1
        if count > MAX_PHASES:
            raise InputError(f"{place}.segments: the limit is {MAX_PHASES}, not {count}.")
        numbers = [str(k) for k in range(1, count + 1)] if count > 1 else []
        for number, own in phase.segment.items():
            if number not in numbers:
                raise InputError(f"{place}.{shorten(number)}: no such segment, since segments is {count}.")
            for key in (key for key in own.model_fields_set if getattr(phase, key) is None):
                raise InputError(f"{place}.{number}.{key}: give the phase itself a {key} too.")
        even = {"fill": self._read(phase.fill, NUMBER, f"{place}.fill") / count}
        stated = {number: own.model_dump(exclude_none=True) for number, own in phase.segment.items()}
        parts = [{"name": f"{phase.name}.{k}", **even, **stated.get(k, {})} for k in numbers]
        return [phase.model_copy(update=part) for part in parts] or [phase]

    def _settling(self, table: SbrTable, place: str) -> dict[str, object]:
        layers = self._whole(table.layers, f"{place}.layers")
        given = [key for key in (*_BLANKET_KEYS, *_LAYER_KEYS) if getattr(table, key) is not None]
        if layers is None and (idle := [key for key in given if key in _LAYER_KEYS]):
            raise InputError(f"{place}.{idle[0]}: it acts only with {place}.layers.")
        if layers is not None and table.carryover is not None:
            raise InputError(f"{place}.carryover: layers give the effluent's solids, so leave this out.")
        correlation = self._correlation(table, place, is_layered=layers is not None)
        return {"has_blanket": bool(given), "layers": layers, "svi_correlation": correlation}

    def _sbr_amounts(self, table: SbrTable, place: str) -> Amounts:
        structure = {"phase", "cycle_time", "retained", "layers", "svi_correlation", "pulses"}
        found = table.model_dump(include=SbrTable.model_fields.keys() - structure)
        found |= {f"retained.{j}": share for j, share in table.retained.items()}
        for phase in table.phase:
            own = f"phase.{phase.name}"
            found[f"{own}.duration"] = phase.duration
            for part in self._parts(phase, f"{place}.{own}"):
                found |= {
                    f"phase.{part.name}.{key}": getattr(part, key) for key in ("kla", "oxygen_setpoint")
                }
            if phase.until is not None:
                found[f"{own}.until"] = Condition.read(phase.until, f"{place}.{own}.until").level
        return found

    def _time_the_cycle(self, unit: UnitModelBlockData, table: SbrTable, place: str) -> None:
        if unit.tanks.value not in range(1, 1001):
            raise InputError(f"{place}.tanks: it must be a whole number from 1 to 1000, not {table.tanks}.")
        if unit.out_of_service.value not in range(round(unit.tanks.value)):
            raise InputError(
                f"{place}.out_of_service: it must be a whole number that leaves at least one of "
                f"{unit.tanks.value:g} tanks, not {table.out_of_service}."
            )
        if not (seconds := sum(duration.value for duration in unit.duration.values())) > 0:
            raise InputError(f"{place}.phase: every duration is zero, so the cycle takes no time.")
        if table.cycle_time is not None:
            stretch = self._read(table.cycle_time, TIME, f"{place}.cycle_time") / seconds
            for duration in unit.duration.values():
                duration.fix(duration.value * stretch)
        if any(phase.segment for phase in table.phase):
            parts = [part for phase in table.phase for part in self._parts(phase, place)]
            fills = {
                part.name: self._read(part.fill, NUMBER, f"{place}.phase.{part.name}.fill") for part in parts
            }
            for name, share in unit.fill_share.items():
                share.fix(fills[name] / sum(fills.values()))

    def inputs(self, paths: Sequence[str], alone: Callable[[str], Input], place: str) -> list[Input]:
        return phase_inputs(paths, self.figures(), alone, place)

    def _with_held_solids(self, figures: dict[str, Figure]) -> dict[str, Figure]:
        """Where they are held, the path of the solids is that of their set-point."""
        return figures | {
            p.removesuffix("_setpoint"): f for p, f in figures.items() if p.endswith(".solids_setpoint")
        }

    def value_paths(self) -> set[str]:
        """Another condition may name another component, which is a new structure."""
        return {path for path in super().value_paths() if not path.endswith(".until")}
