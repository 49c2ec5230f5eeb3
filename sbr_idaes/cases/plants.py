"""All that a case knows of each kind of plant. A new kind is one more class in `PLANTS`."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pyomo.environ as pyo
from idaes.core import FlowsheetBlockData, StateBlockData, UnitModelBlockData
from pyomo.core.base.var import VarData

from sbr_idaes.cases.stage_parameters import is_expression, stage_parameter
from sbr_idaes.cases.tables import CaseTable, SbrTable, StageTable
from sbr_idaes.errors import InputError, shorten
from sbr_idaes.properties.biology import oxygen_of
from sbr_idaes.properties.feeds import fix_feed
from sbr_idaes.quantities import FLOW, NUMBER, TIME, Unit, Units
from sbr_idaes.studies.inputs import Input
from sbr_idaes.unit_models.chemostat import Chemostat
from sbr_idaes.unit_models.reactor import Figure
from sbr_idaes.unit_models.sbr.phases import TRANSFERS, CyclePhase, check_schedule
from sbr_idaes.unit_models.sbr.unit import SequencingBatchReactor
from sbr_idaes.unit_models.staged_activated_sludge import StagedActivatedSludge

_BLANKET_KEYS = ("depth", "svi", "settling_velocity", "hindrance", "max_settling_velocity")
_MAY_BE_ZERO = ("duration", "kla", "oxygen_setpoint", "hindrance", "carryover", "waste_fraction", *TRANSFERS)
_FRACTIONS = ("carryover", "waste_fraction", *TRANSFERS)

Amounts = dict[str, float | str | None]


class CasePlant(ABC):
    """`build` makes the structure, and `apply` gives it the values of `amounts`."""

    key: ClassVar[str]
    """Its table in a case, and the start of its paths."""
    heading: ClassVar[str]
    is_fed: ClassVar[bool] = True

    def __init__(self, flowsheet: FlowsheetBlockData, table: CaseTable, units: Units) -> None:
        self.flowsheet, self.table, self.units = flowsheet, table, units
        self.unit = self.build(property_package=flowsheet.properties, reaction_package=flowsheet.reactions)
        self._defaults = {path: variable.value for path, variable in self._fixed().items()}

    @abstractmethod
    def build(self, **packages: object) -> UnitModelBlockData:
        """Check which keys are given, and add the unit to the flowsheet."""

    @abstractmethod
    def amounts(self) -> Amounts:
        """What the case gives for each figure, by its path after `key`."""

    def apply(self, table: CaseTable) -> None:
        """A figure that the unit lacks, as a saturation with no air, is only checked."""
        self.table, figures, feed = table, self.figures(), table.feed
        for name, amount in self.amounts().items():
            path = f"{self.key}.{name}"
            if amount is None:
                if path in self._defaults:
                    figures[path].expression.fix(self._defaults[path], skip_validation=True)
            elif path in figures:
                number = self._read(amount, figures[path].unit, path)
                figures[path].expression.fix(number, skip_validation=True)
            elif isinstance(amount, float) and amount < 0:
                raise InputError(f"{path}: it cannot be negative.")
        flow = None if feed.flow is None else self._read(feed.flow, FLOW, "feed.flow") / self.units.size(FLOW)
        fix_feed(self.unit, feed.concentration, flow if self.is_fed else 0.0, feed.celsius, self.units)

    def value_paths(self) -> set[str]:
        """The paths at which `apply` takes new values."""
        feed = ["temperature", *(f"concentration.{j}" for j in self.unit.layout.components)]
        feed += [] if self.table.feed.flow is None else ["flow"]
        return {path for path in self._fixed() if not _is_share(path)} | {f"feed.{name}" for name in feed}

    def figures(self) -> dict[str, Figure]:
        """By path."""
        return {f"{self.key}.{name}": figure for name, figure in self.unit.figures(0).items()}

    def outlets(self) -> dict[str, StateBlockData]:
        """The streams that leave the plant, by path."""
        return {}

    def inner_streams(self) -> dict[str, StateBlockData]:
        return {}

    def own_parameters(self) -> dict[str, Mapping[str, VarData]]:
        """The kinetic parameters that parts of the plant have for themselves, by the path of their table."""
        return {}

    def names_in_laws(self) -> set[str]:
        """The words in the expressions of those parameters."""
        return set()

    def start(self) -> dict[str, VarData]:
        """The density of each component as a cycle starts, where there is a cycle."""
        return {}

    def cycle_time(self) -> float | None:
        """In seconds, where there is a cycle."""
        return None

    def diluted_volume(self) -> float | None:
        """The m³ that a dilution rate refers to, where the flow is continuous."""
        return None

    def inputs(self, paths: Sequence[str], alone: Callable[[str], Input], place: str) -> list[Input]:
        """The inputs that a study varies together. `alone` gives one that moves only its own variable."""
        return [alone(path) for path in paths]

    def _fixed(self) -> dict[str, VarData]:
        items = {path: figure.expression for path, figure in self.figures().items()}
        return {path: item for path, item in items.items() if item.is_variable_type() and item.fixed}

    def _read(self, given: float | str, unit: Unit, place: str) -> float:
        """A value in SI, checked against what its key allows."""
        number, key = self.units.read(given, unit, place), place.rsplit(".", 1)[-1]
        if key in _FRACTIONS and not 0 <= number <= 1:
            raise InputError(f"{place}: {shorten(given)} is not a fraction from 0 to 1.")
        if not (number >= 0 if key in _MAY_BE_ZERO else number > 0):
            least = "zero or more" if key in _MAY_BE_ZERO else "above zero"
            raise InputError(f"{place}: it must be {least}, not {shorten(given)}.")
        if number and not 1e-20 < number * self.units.size(unit) < 1e20:
            raise InputError(f"{place}: {shorten(given)} is far outside any plant's range.")
        return number * self.units.size(unit)

    def _is_aerated(self, kla: float | str | None, place: str) -> bool:
        has_oxygen = oxygen_of(self.flowsheet.reactions) is not None
        if not has_oxygen and kla not in (None, 0):
            raise InputError(
                f"{place}.kla: the kinetics have no oxygen. Name its component as kinetics.oxygen."
            )
        return has_oxygen and kla is not None


class SbrPlant(CasePlant):
    key, heading = "sbr", "[sbr]"

    @property
    def sbr(self) -> SbrTable:
        assert self.table.sbr is not None
        return self.table.sbr

    def build(self, **packages: object) -> UnitModelBlockData:
        table, phases = self.sbr, []
        if (self.table.feed.flow is None) == (table.exchange_ratio is None):
            raise InputError("sbr.exchange_ratio: give either this or feed.flow, and not both.")
        for phase in table.phase:
            place = f"sbr.phase.{phase.name}"
            if phase.oxygen_setpoint is not None and phase.kla is None:
                raise InputError(f"{place}.oxygen_setpoint: give kla too, as the most that aeration can do.")
            fill, draw, waste = (self._read(getattr(phase, k), NUMBER, f"{place}.{k}") for k in TRANSFERS)
            air = self._is_aerated(phase.kla, place), phase.oxygen_setpoint is not None
            phases.append(CyclePhase(phase.name, fill, draw, waste, *air, phase.react, phase.settle))
        check_schedule(phases, "sbr.phase")
        if table.srt is not None and not any(phase.waste for phase in phases):
            raise InputError("sbr.srt: no phase wastes. Give one of them waste = 1.")
        if table.srt is None:
            phases = [replace(phase, waste=0.0) for phase in phases]
        has_blanket = any(getattr(table, key) is not None for key in _BLANKET_KEYS)
        self.flowsheet.sbr = SequencingBatchReactor(
            phases=phases, finite_elements=1, has_blanket=has_blanket, **packages
        )
        return self.flowsheet.sbr

    def amounts(self) -> Amounts:
        return self.sbr.model_dump(exclude={"phase", "cycle_time"}) | {
            f"phase.{phase.name}.{key}": getattr(phase, key)
            for phase in self.sbr.phase
            for key in ("duration", "kla", "oxygen_setpoint")
        }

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
        for moved in (moved for moved in inputs if _is_share(moved.name)):
            (own,) = moved.variables
            others = [share for share in own.parent_component().values() if id(share) not in varied]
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


class StagedPlant(CasePlant):
    key, heading = "stage", "[[stage]]"

    @property
    def stages(self) -> dict[str, StageTable]:
        tables = self.table.stage or []
        names = [table.name or str(number) for number, table in enumerate(tables, 1)]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"stage: two stages are named '{twice[0]}'.")
        return dict(zip(names, tables, strict=True))

    def build(self, **packages: object) -> UnitModelBlockData:
        if self.table.feed.flow is None:
            raise InputError("feed.flow: continuous stages need it.")
        options = {name: self._options(table, f"stage.{name}") for name, table in self.stages.items()}
        self.flowsheet.stages = StagedActivatedSludge(stages=options, **packages)
        return self.flowsheet.stages

    def _options(self, table: StageTable, place: str) -> dict[str, object]:
        if table.solids is not None and table.waste_fraction is not None:
            raise InputError(f"{place}.solids: give either this or waste_fraction, and not both.")
        return {
            "aerated": self._is_aerated(table.kla, place),
            "hold_solids": table.solids is not None,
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
                table.model_dump(include={"volume", "kla", "oxygen_saturation"}),
                table.separator,
            )
            # A once-through tank is one whose separator holds nothing back.
            given["separator.recycle_ratio"] = 1.0 if separator is None else separator.recycle_ratio
            given["separator.carryover"] = 1.0 if separator is None else separator.carryover
            wasting = {"waste_fraction": table.waste_fraction or 0.0}
            given |= wasting if table.solids is None else {"solids": table.solids}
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
            wastes_all = given.solids is None and stage.waste_fraction[0].value == 1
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


class BatchPlant(CasePlant):
    key, heading, is_fed = "batch", "[batch]", False

    def build(self, **packages: object) -> UnitModelBlockData:
        if self.table.feed.flow is not None or self.table.feed.concentration:
            raise InputError("feed: a [batch] has no feed. Give its contents as study.start.")
        self.flowsheet.batch = Chemostat(aerated=self._is_aerated(self.amounts()["kla"], "batch"), **packages)
        return self.flowsheet.batch

    def amounts(self) -> Amounts:
        assert self.table.batch is not None
        return self.table.batch.model_dump()


PLANTS: tuple[type[CasePlant], ...] = (SbrPlant, StagedPlant, BatchPlant)


def kind_of_plant(table: CaseTable) -> type[CasePlant]:
    kinds = [kind for kind in PLANTS if getattr(table, kind.key) is not None]
    if len(kinds) != 1:
        *others, last = (kind.heading for kind in PLANTS)
        found = " and ".join(kind.key for kind in kinds) or "none"
        raise InputError(
            f"sbr: a case has exactly one of {', '.join(others)} and {last}; this one has {found}."
        )
    return kinds[0]


def _is_share(path: str) -> bool:
    return path.startswith("sbr.phase.") and path.rsplit(".", 1)[1] in TRANSFERS
