"""The schedule of a sequencing batch reactor, as data."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from sbr_idaes.errors import InputError, unknown_name

MAX_PHASES = 100
MAX_DOSES = 20
TRANSFERS = ("fill", "draw", "waste")


@dataclass(frozen=True)
class CyclePhase:
    """One step of the cycle. It moves liquid at a constant rate.

    Args:
        name: Its index in the unit's variables, such as `duration`.
        fill: Its share, from 0 to 1, of the volume that a cycle feeds.
        draw: Its share of the volume that a cycle draws.
        waste: Its share of the volume that a cycle wastes.
        aerated: Whether it has a `kla`.
        oxygen_control: Whether aeration is throttled to hold a set-point. It implies `aerated`.
        react: Whether the reactions run.
        settle: Whether the sludge blanket sinks. By default it does where nothing reacts and there is no air.
        dose: Its share of each side stream, by the stream's name.
        until: A condition that ends it, such as "S_NH <= 1": g/m³, or text with a unit. Its `duration` is
            then the longest that it may last.
        spare_to: The phase that gets the time that the condition leaves over. By default the next.
        segments: Cuts it into equal parts, named "NAME.1" and so on. They share one `duration`, and each has
            its own shares, `kla` and `oxygen_setpoint`.
    """

    name: str
    fill: float = 0.0
    draw: float = 0.0
    waste: float = 0.0
    aerated: bool = False
    oxygen_control: bool = False
    react: bool = True
    settle: bool | None = None
    dose: Mapping[str, float] = field(default_factory=dict, hash=False)
    until: str | None = None
    spare_to: str | None = None
    segments: int = 1

    @property
    def parts(self) -> list["CyclePhase"]:
        if (count := self.segments) == 1:
            return [self]
        shares: dict[str, Any] = {transfer: getattr(self, transfer) / count for transfer in TRANSFERS}
        shares["dose"] = {name: share / count for name, share in self.dose.items()}
        return [replace(self, name=f"{self.name}.{k}", segments=1, **shares) for k in range(1, count + 1)]

    @property
    def takes_in(self) -> bool:
        return bool(self.fill or any(self.dose.values()))

    @property
    def moves_liquid(self) -> bool:
        return bool(self.takes_in or self.draw or self.waste)

    @property
    def has_air(self) -> bool:
        return self.aerated or self.oxygen_control

    @property
    def is_settling(self) -> bool:
        return not (self.react or self.has_air) if self.settle is None else self.settle


def check_schedule(phases: Sequence[CyclePhase], place: str) -> None:
    """Refuse a schedule that cannot repeat."""
    if not 1 <= len(phases) <= MAX_PHASES:
        raise InputError(f"{place}: a cycle has 1 to {MAX_PHASES} phases, not {len(phases)}.")
    names = [phase.name for phase in phases]
    for phase in phases:
        if names.count(phase.name) > 1:
            raise InputError(f"{place}: two phases are named '{phase.name}'.")
        for transfer in TRANSFERS:
            if not 0 <= getattr(phase, transfer) <= 1:
                raise InputError(f"{place}.{phase.name}.{transfer}: a share lies between 0 and 1.")
    for transfer in TRANSFERS:
        total = sum(getattr(phase, transfer) for phase in phases)
        if not (math.isclose(total, 1, abs_tol=1e-5) or (transfer == "waste" and total == 0)):
            raise InputError(f"{place}: the phases' '{transfer}' shares must sum to 1, not {total:g}.")
    _check_segments(phases, place)
    _check_doses(phases, place)
    _check_conditions(phases, place)


def _check_segments(phases: Sequence[CyclePhase], place: str) -> None:
    for phase in phases:
        own = f"{place}.{phase.name}.segments"
        if not isinstance(phase.segments, int) or not 1 <= phase.segments <= MAX_PHASES:
            raise InputError(f"{own}: give a whole number from 1 to {MAX_PHASES}, not {phase.segments}.")
        if phase.segments > 1 and phase.until is not None:
            raise InputError(f"{own}: a phase that ends on a condition has no known length to cut.")
        for other in phases if phase.segments > 1 else ():
            if other.name in (part.name for part in phase.parts):
                raise InputError(f"{own}: '{other.name}' names both one of its parts and another phase.")
    if (count := sum(phase.segments for phase in phases)) > MAX_PHASES:
        raise InputError(f"{place}: a cycle has at most {MAX_PHASES} phases and segments, not {count}.")


def dose_names(phases: Sequence[CyclePhase]) -> list[str]:
    return list(dict.fromkeys(name for phase in phases for name in phase.dose))


def _check_doses(phases: Sequence[CyclePhase], place: str) -> None:
    if len(names := dose_names(phases)) > MAX_DOSES:
        raise InputError(f"{place}: a cycle has at most {MAX_DOSES} doses, not {len(names)}.")
    for name in names:
        if not re.fullmatch(r"[^.]{1,100}", name) or name.removesuffix("_state") in {*names} - {name}:
            raise InputError(
                f"dose.{name[:100]}: a name has no dot, and is not another's with '_state' added."
            )
        for phase in phases:
            if not 0 <= phase.dose.get(name, 0) <= 1:
                raise InputError(f"{place}.{phase.name}.dose.{name}: a share lies between 0 and 1.")
        if not math.isclose(total := sum(phase.dose.get(name, 0) for phase in phases), 1, abs_tol=1e-5):
            raise InputError(f"{place}: the phases' shares of dose.{name} must sum to 1, not {total:g}.")


def _check_conditions(phases: Sequence[CyclePhase], place: str) -> None:
    names = [phase.name for phase in phases]
    heirs = {}
    for phase, following in zip(phases, names[1:] + names[:1], strict=True):
        own = f"{place}.{phase.name}"
        if phase.until is None and phase.spare_to is not None:
            raise InputError(f"{own}.spare_to: only a phase with until has time to spare.")
        if phase.until is not None and phase.moves_liquid:
            raise InputError(
                f"{own}.until: a phase that ends on a condition moves no liquid. Put its fill, dose, draw or "
                "waste into a phase before it."
            )
        if phase.spare_to not in (None, *names):
            raise unknown_name(f"{own}.spare_to", "phase", str(phase.spare_to), names)
        if phase.until is not None:
            heirs[phase.name] = phase.spare_to or following
    for name, heir in heirs.items():
        for _ in heirs:
            heir = heirs.get(heir, heir)
        if heir in heirs:
            raise InputError(
                f"{place}.{name}.spare_to: its spare time goes round in a circle. It must end in a phase "
                "without until."
            )


def crests(phases: Sequence[CyclePhase]) -> list[int]:
    """The phases at whose end the level may be highest: those that fill, unless pure filling follows."""
    moving = [k for k, phase in enumerate(phases) if phase.moves_liquid]
    following = [phases[k] for k in moving[1:] + moving[:1]]
    return [
        k
        for k, after in zip(moving, following, strict=True)
        if phases[k].takes_in and (after.draw or after.waste)
    ]
