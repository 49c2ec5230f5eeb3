"""The loop that solves a discretised model on ever finer meshes, until the integrator confirms it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from sbr_idaes.errors import SolveError
from sbr_idaes.numerics.nlp import Outcome

Answer = TypeVar("Answer")

_MOST_ATTEMPTS = 5
_FINEST = 1e-10


@dataclass
class Miss:
    """Why an attempt fell short, as a clause, and by what to multiply the meshes' tolerance for the next."""

    fault: str
    factor: float = 0.05

    @classmethod
    def unsolved(cls, outcome: Outcome) -> "Miss":
        return cls(f"was not found ({outcome.status.replace('_', ' ')})")

    @classmethod
    def off_by(cls, error: float, tolerance: float) -> "Miss":
        fault = f"differs from the integrator by {error:.1g}, more than the tolerance of {tolerance:g}"
        return cls(fault, min(0.2, max(1e-2, 0.3 * tolerance / error)))


def refine(
    attempt: Callable[[float], Answer | Miss], tolerance: float, message: Callable[[str], str]
) -> Answer:
    """The first answer of `attempt(the meshes' tolerance)`, or a SolveError with `message(last fault)`."""
    local, fault = tolerance, ""
    for _ in range(_MOST_ATTEMPTS):
        if not isinstance(found := attempt(local), Miss):
            return found
        local, fault = local * found.factor, found.fault
        if local < min(_FINEST, 1e-3 * tolerance):
            break
    raise SolveError(message(fault))
