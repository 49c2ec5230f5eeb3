"""A checked case as a Pyomo flowsheet with no degrees of freedom."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock

from sbr_idaes.cases.packages import add_packages, checked_parameter
from sbr_idaes.cases.tables import CaseTable, SbrTable, StageTable
from sbr_idaes.errors import InputError, shorten, unknown_name
from sbr_idaes.kinetics.expression import evaluate, finite_value, names_in, parse
from sbr_idaes.properties.biology import oxygen_of, parameters_of
from sbr_idaes.properties.feeds import fix_feed
from sbr_idaes.properties.parameter_use import check_in_use
from sbr_idaes.properties.streams import StreamLayout
from sbr_idaes.quantities import FLOW, NUMBER, TIME, Unit, Units, read_quantity
from sbr_idaes.schema import validate
from sbr_idaes.unit_models.chemostat import Chemostat
from sbr_idaes.unit_models.sbr.phases import TRANSFERS, CyclePhase, check_schedule
from sbr_idaes.unit_models.sbr.unit import SequencingBatchReactor
from sbr_idaes.unit_models.staged_activated_sludge import StagedActivatedSludge

_BLANKET_KEYS = ("depth", "svi", "settling_velocity", "hindrance", "max_settling_velocity")
_MAY_BE_ZERO = ("duration", "kla", "oxygen_setpoint", "hindrance", "carryover", "waste_fraction", *TRANSFERS)
_FRACTIONS = ("carryover", "waste_fraction", *TRANSFERS)


@dataclass
class Case:
    """A case file's tables, and the model built from them. `unit` is its SBR, stages or batch tank."""

    raw: dict[str, Any]
    folder: Path
    table: CaseTable
    units: Units
    model: Any
    unit: Any

    def check_in_use(self, name: str, place: str) -> None:
        """Refuse to set or vary a kinetic parameter that no equation of the case holds."""
        laws = [law for stage in self.table.stage or () for law in stage.parameters.values()]
        in_stages = {word for law in filter(_is_expression, laws) for word in re.findall(r"[\w.]+", str(law))}
        check_in_use(self.model.fs.reactions, name, place, in_stages)


def build(raw: dict[str, Any], folder: Path) -> Case:
    table = validate(CaseTable, raw)
    plants = [key for key in ("sbr", "stage", "batch") if getattr(table, key) is not None]
    if len(plants) != 1:
        found = " and ".join(plants) or "none"
        raise InputError(
            f"sbr: a case has exactly one of [sbr], [[stage]] and [batch]; this one has {found}."
        )
    units, model = Units(**table.units.model_dump()), pyo.ConcreteModel(name="case")
    model.fs = FlowsheetBlock(dynamic=False)
    add_packages(model.fs, table.kinetics, units)
    builder = _Builder(model.fs, units)
    flow = (
        None
        if table.feed.flow is None
        else builder.read(table.feed.flow, FLOW, "feed.flow") / units.size(FLOW)
    )
    if table.sbr is not None:
        if (flow is None) == (table.sbr.exchange_ratio is None):
            raise InputError("sbr.exchange_ratio: give either this or feed.flow, and not both.")
        unit = builder.sbr(table.sbr)
    elif table.stage is not None:
        if flow is None:
            raise InputError("feed.flow: continuous stages need it.")
        unit = builder.stages(table.stage)
    else:
        if flow is not None or table.feed.concentration:
            raise InputError("feed: a [batch] has no feed. Give its contents as study.start.")
        unit, flow = builder.batch(table.batch), 0.0
    fix_feed(unit, table.feed.concentration, flow, table.feed.celsius, units)
    case = Case(raw, folder, table, units, model, unit)
    for name in table.kinetics.get("parameters", ()) if "library" in table.kinetics else ():
        case.check_in_use(name, f"kinetics.parameters.{name}")
    return case


def _is_expression(given: float | str) -> bool:
    """Whether text is arithmetic, and not a quantity such as "0.05 m**3/g/d"."""
    if not isinstance(given, str):
        return False
    try:
        read_quantity(given, "")
    except InputError:
        # A number, a space and a word is a quantity whose unit is misspelt.
        return not re.match(r"\s*[-+]?[\d.]+(e[-+]?\d+)?\s+\w", given, re.IGNORECASE)
    return False


@dataclass
class _Builder:
    flowsheet: Any
    units: Units

    @property
    def packages(self) -> dict[str, Any]:
        return {"property_package": self.flowsheet.properties, "reaction_package": self.flowsheet.reactions}

    def read(self, given: float | str, unit: Unit, place: str) -> float:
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

    def fix(self, unit: Any, place: str, given: dict[str, Any]) -> None:
        """Fix a unit's figures by name. One that it lacks, as a saturation with no air, is only checked."""
        figures = unit.figures(0)
        for name, amount in given.items():
            if amount is not None and name in figures:
                shown = f"{place}.{name.replace('solids_setpoint', 'solids')}"
                number = self.read(amount, figures[name].unit, shown)
                figures[name].expression.fix(number, skip_validation=True)
            elif isinstance(amount, float) and amount < 0:
                raise InputError(f"{place}.{name}: it cannot be negative.")

    def aerated(self, kla: float | str | None, place: str) -> bool:
        if kla is None or (kla == 0 and oxygen_of(self.flowsheet.reactions) is None):
            return False
        if oxygen_of(self.flowsheet.reactions) is None:
            raise InputError(
                f"{place}.kla: the kinetics have no oxygen. Name its component as kinetics.oxygen."
            )
        return True

    def sbr(self, table: SbrTable) -> Any:
        phases = []
        for phase in table.phase:
            place = f"sbr.phase.{phase.name}"
            if phase.oxygen_setpoint is not None and phase.kla is None:
                raise InputError(f"{place}.oxygen_setpoint: give kla too, as the most that aeration can do.")
            fill, draw, waste = (
                self.read(getattr(phase, key), NUMBER, f"{place}.{key}") for key in TRANSFERS
            )
            air = self.aerated(phase.kla, place), phase.oxygen_setpoint is not None
            phases.append(CyclePhase(phase.name, fill, draw, waste, *air, phase.react, phase.settle))
        check_schedule(phases, "sbr.phase")
        if table.srt is not None and not any(phase.waste for phase in phases):
            raise InputError("sbr.srt: no phase wastes. Give one of them waste = 1.")
        if table.srt is None:
            phases = [replace(phase, waste=0.0) for phase in phases]
        blanket = [key for key in _BLANKET_KEYS if getattr(table, key) is not None]
        self.flowsheet.sbr = unit = SequencingBatchReactor(
            phases=phases, finite_elements=1, has_blanket=bool(blanket), **self.packages
        )
        given = table.model_dump(exclude={"phase", "cycle_time"})
        for phase in table.phase:
            given |= {
                f"phase.{phase.name}.{key}": getattr(phase, key)
                for key in ("duration", "kla", "oxygen_setpoint")
            }
        self.fix(unit, "sbr", given)
        if not float(unit.tanks.value).is_integer() or unit.tanks.value > 1000:
            raise InputError(f"sbr.tanks: it must be a whole number from 1 to 1000, not {table.tanks}.")
        total = sum(duration.value for duration in unit.duration.values())
        if not total > 0:
            raise InputError("sbr.phase: every duration is zero, so the cycle takes no time.")
        if table.cycle_time is not None:
            stretch = self.read(table.cycle_time, TIME, "sbr.cycle_time") / total
            for duration in unit.duration.values():
                duration.fix(duration.value * stretch)
        return unit

    def stages(self, tables: list[StageTable]) -> Any:
        names = [table.name or str(number) for number, table in enumerate(tables, 1)]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"stage: two stages are named '{twice[0]}'.")
        options = {
            name: self._stage_options(table, f"stage.{name}")
            for name, table in zip(names, tables, strict=True)
        }
        self.flowsheet.stages = unit = StagedActivatedSludge(stages=options, **self.packages)
        for name, table in zip(names, tables, strict=True):
            stage, separator = unit.stage[name], table.separator
            given = table.model_dump(include={"volume", "kla", "oxygen_saturation"})
            # A once-through tank is one whose separator holds nothing back.
            given["separator.recycle_ratio"] = 1.0 if separator is None else separator.recycle_ratio
            given["separator.carryover"] = 1.0 if separator is None else separator.carryover
            wasting = {"waste_fraction": table.waste_fraction or 0.0}
            self.fix(
                stage,
                f"stage.{name}",
                given | (wasting if table.solids is None else {"solids_setpoint": table.solids}),
            )
            if table.solids is not None and (stage.carryover.value == 1 or not stage.layout.particulate):
                raise InputError(
                    f"stage.{name}.solids: wasting sets the solids only if a separator holds some back."
                )
            if stage.waste_fraction[0].value == 1 and table.waste_liquor == "lost" and name != names[-1]:
                raise InputError(f"stage.{name}.waste_fraction: all the flow is wasted, so none goes on.")
        return unit

    def _stage_options(self, table: StageTable, place: str) -> dict[str, Any]:
        if table.solids is not None and table.waste_fraction is not None:
            raise InputError(f"{place}.solids: give either this or waste_fraction, and not both.")
        return {
            "aerated": self.aerated(table.kla, place),
            "hold_solids": table.solids is not None,
            "waste_from": table.waste_from,
            "waste_liquor": table.waste_liquor,
            "parameters": {
                name: self._stage_parameter(name, given, f"{place}.parameters")
                for name, given in table.parameters.items()
            },
        }

    def _stage_parameter(self, name: str, given: float | str, table: str) -> float | Callable[[Any], Any]:
        """A number in the parameter's own units, or a function of the stage's inlet."""
        shared, units, place = parameters_of(self.flowsheet.reactions), self.units, f"{table}.{name}"
        if name not in shared:
            raise unknown_name(table, "parameter", name, shared)
        if not _is_expression(given):
            return checked_parameter(self.flowsheet.reactions, name, given, units, place)
        tree = parse(given, place)
        known = [*(f"inlet.{j}" for j in self.flowsheet.properties.component_list if j != "H2O"), *shared]
        for used in names_in(tree):
            if used not in known:
                raise unknown_name(place, "name", used, known)

        def number_of(variable: Any) -> Any:
            return variable * (units.per(variable.get_units()) / pyo.units.get_units(variable))

        def of_inlet(inlet: Any) -> Any:
            layout, own_units = StreamLayout(inlet), pyo.units.get_units(shared[name])
            numbers = {key: number_of(shared[key]) for key in names_in(tree) if key in shared}
            numbers |= {f"inlet.{j}": number_of(layout.variable(inlet, j)) for j in layout.components}
            return evaluate(tree, numbers) / units.per(own_units) * own_units

        samples = [finite_value(tree, dict.fromkeys(known, level)) for level in (1e-3, 0.7, 1e3)]
        if all(sample is None for sample in samples):
            raise InputError(f"{place}: the expression has no finite value.")
        if shared[name].value >= 0 and all(sample is None or sample < 0 for sample in samples):
            raise InputError(f"{place}: it cannot be {shorten(given)}, which is negative.")
        return of_inlet

    def batch(self, table: Any) -> Any:
        self.flowsheet.batch = unit = Chemostat(aerated=self.aerated(table.kla, "batch"), **self.packages)
        self.fix(unit, "batch", table.model_dump())
        return unit
