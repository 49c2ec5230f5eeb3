"""The schedule of a sequencing batch reactor, as data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from sbr_idaes.errors import InputError

MAX_PHASES = 100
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
    """

    name: str
    fill: float = 0.0
    draw: float = 0.0
    waste: float = 0.0
    aerated: bool = False
    oxygen_control: bool = False
    react: bool = True
    settle: bool | None = None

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


def crests(phases: Sequence[CyclePhase]) -> list[int]:
    """The phases at whose end the level may be highest: those that fill, unless pure filling follows."""
    moving = [k for k, phase in enumerate(phases) if phase.fill or phase.draw or phase.waste]
    following = [phases[k] for k in moving[1:] + moving[:1]]
    return [
        k
        for k, after in zip(moving, following, strict=True)
        if phases[k].fill and (after.draw or after.waste)
    ]
