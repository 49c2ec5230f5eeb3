"""What a case knows of any kind of plant: its structure, its values and its paths."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

from idaes.core import FlowsheetBlockData, StateBlockData, UnitModelBlockData
from pyomo.core.base.var import VarData

from sbr_idaes.cases.sheet import fix_case_feed
from sbr_idaes.cases.tables import CaseTable, SettlingTable
from sbr_idaes.errors import InputError, shorten, unknown_name
from sbr_idaes.properties.biology import oxygen_of
from sbr_idaes.properties.feeds import fix_streams
from sbr_idaes.quantities import FLOW, NUMBER, Unit, Units
from sbr_idaes.studies.inputs import Input
from sbr_idaes.unit_models.reactor import Figure
from sbr_idaes.unit_models.sbr.phases import TRANSFERS
from sbr_idaes.unit_models.settling import CORRELATIONS

_FRACTIONS = ("carryover", "waste_fraction", "unsettleable", "share", *TRANSFERS)
_MAY_BE_ZERO = (
    "duration",
    "kla",
    "oxygen_setpoint",
    "hindrance",
    "outflow",
    "buffer",
    "out_of_service",
    *_FRACTIONS,
)

Amounts = dict[str, float | str | None]


class CasePlant(ABC):
    """`build` makes the structure, and `apply` gives it the values of `amounts`."""

    key: ClassVar[str]
    """Its table in a case, and the start of its paths."""
    heading: ClassVar[str]
    is_fed: ClassVar[bool] = True
    takes_doses: ClassVar[bool] = False

    def __init__(self, flowsheet: FlowsheetBlockData, table: CaseTable, units: Units) -> None:
        self.flowsheet, self.table, self.units = flowsheet, table, units
        if table.dose and not self.takes_doses:
            raise InputError(f"dose.{next(iter(table.dose))}: only an [sbr] or a [[unit]] takes doses.")
        if table.feed.measured is not None and not self.is_fed:
            raise InputError(
                f"feed.measured: a {self.heading} has no feed. Give its contents as study.start."
            )
        if table.effluent is not None and table.unit is None:
            raise InputError("effluent: only a network of [[unit]] tables names it.")
        if table.sludge is not None and table.unit is None:
            raise InputError(
                "sludge: it is for [[unit]] tables. An [sbr] or a [[stage]] takes srt or solids."
            )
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
        fix_case_feed(self.unit, table, flow if self.is_fed else 0.0, self.units)
        for path, state in self.doses().items():
            dose = table.dose[path.removeprefix("dose.")]
            fix_streams([state], dose.concentration, dose.flow, self.units, path)

    def value_paths(self) -> set[str]:
        """The paths at which `apply` takes new values."""
        content = [f"concentration.{j}" for j in self.unit.layout.components]
        feed = ["temperature", *content, *([] if self.table.feed.flow is None else ["flow"])]
        feed += [f"measured.{name}" for name in self.table.feed.measured or ()]
        found = {path for path in self._fixed() if not is_share(path)} | {f"feed.{name}" for name in feed}
        return found | {f"{dose}.{key}" for dose in self.doses() for key in ("flow", *content)}

    def figures(self) -> dict[str, Figure]:
        """By path."""
        return {f"{self.key}.{name}": figure for name, figure in self.unit.figures(0).items()}

    def outlets(self) -> dict[str, StateBlockData]:
        """The streams that leave the plant, by path."""
        return {}

    def why_absent(self, path: str) -> str | None:
        """For a key that is spelt rightly, but is no path of this model."""
        if re.fullmatch(rf"{self.key}\.([^.]+\.)?(layers|feed_layer)", path):
            return "it is a whole number, so use a sweep"
        return None

    def doses(self) -> dict[str, StateBlockData]:
        """The side streams, by path."""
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
        key = "share" if is_share(place) or re.match(r"(sbr|unit\.[^.]+)\.retained\.", place) else key
        key = "outflow" if re.fullmatch(r"unit\.[^.]+\.outflows\..+", place) else key
        if key in _FRACTIONS and not 0 <= number <= 1:
            raise InputError(f"{place}: {shorten(given)} is not a fraction from 0 to 1.")
        if not (number >= 0 if key in _MAY_BE_ZERO else number > 0):
            least = "zero or more" if key in _MAY_BE_ZERO else "above zero"
            raise InputError(f"{place}: it must be {least}, not {shorten(given)}.")
        if number and not 1e-20 < number * self.units.size(unit) < 1e20:
            raise InputError(f"{place}: {shorten(given)} is far outside any plant's range.")
        return number * self.units.size(unit)

    def _whole(self, given: float | str | None, place: str) -> int | None:
        if given is None:
            return None
        if (number := self._read(given, NUMBER, place)) != round(number):
            raise InputError(f"{place}: it must be a whole number, not {number:g}.")
        return round(number)

    def _correlation(self, table: SettlingTable, place: str, is_layered: bool) -> str | None:
        """By which the SVI sets the settling constants. Layers have no other use for an SVI."""
        correlation = table.svi_correlation
        if correlation is not None and correlation not in CORRELATIONS:
            raise unknown_name(f"{place}.svi_correlation", "correlation", correlation, CORRELATIONS)
        if correlation is not None and table.svi is None:
            raise InputError(f"{place}.svi_correlation: give {place}.svi too.")
        correlation = correlation or ("haertel" if is_layered and table.svi is not None else None)
        for key in ("settling_velocity", "hindrance") if correlation else ():
            if getattr(table, key) is not None:
                raise InputError(f"{place}.{key}: {place}.svi sets it here, so give one of the two.")
        return correlation

    def _aeration(
        self, kla: float | str | None, setpoint: float | str | None, place: str
    ) -> dict[str, object]:
        if setpoint is not None and kla is None:
            raise InputError(f"{place}.oxygen_setpoint: give kla too, as the most that aeration can do.")
        aerated = self._is_aerated(kla, place)
        return {"aerated": aerated, "oxygen_control": aerated and setpoint is not None}

    def _is_aerated(self, kla: float | str | None, place: str) -> bool:
        has_oxygen = oxygen_of(self.flowsheet.reactions) is not None
        if not has_oxygen and kla not in (None, 0):
            raise InputError(
                f"{place}.kla: the kinetics have no oxygen. Name its component as kinetics.oxygen."
            )
        return has_oxygen and kla is not None


def is_share(path: str) -> bool:
    return bool(re.fullmatch(rf"(sbr|unit\.[^.]+)\.phase\..+\.({'|'.join(TRANSFERS)}|dose\.[^.]+)", path))
