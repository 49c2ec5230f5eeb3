"""One predicted figure beside a published one, and the rule that says whether they agree."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from sbr_idaes.charts import Chart

MEASURED = 0.1
"""The difference allowed from a measurement, or from a formula that its authors call approximate."""

_DRIFT_OF_A_KNOWN_DIFFERENCE = 0.02


@dataclass(frozen=True)
class Comparison:
    """`difference` and `allowed` are relative. A statement in words has neither."""

    source: str
    quantity: str
    published: float | str
    predicted: float | str
    difference: float | None = None
    allowed: float | None = None
    cause: str | None = None
    recorded: float | None = None
    fitted: str | None = None
    """What was fitted to the published answer or assumed, so that agreeing with it proves nothing."""

    @property
    def status(self) -> Literal["agrees", "known disagreement", "UNEXPECTED"]:
        if self.difference is None or self.allowed is None:
            return "agrees" if self.published == self.predicted else "UNEXPECTED"
        if abs(self.difference) <= self.allowed * (1 + 1e-9):
            return "agrees"
        if (
            self.recorded is not None
            and abs(self.difference / self.recorded - 1) <= _DRIFT_OF_A_KNOWN_DIFFERENCE
        ):
            return "known disagreement"
        return "UNEXPECTED"

    def uncounted(self, fitted: str) -> "Comparison":
        """Show it, and fail on a miss, but leave it out of the count of agreements."""
        return replace(self, fitted=fitted)

    def known(self, recorded: float | None, cause: str) -> "Comparison":
        """Excuse a difference of the recorded size only, so that no new fault can hide behind it."""
        return replace(self, recorded=recorded, cause=cause)


@dataclass
class Evidence:
    """All that was found for one work."""

    title: str
    comparisons: list[Comparison] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)
    not_run: dict[str, str] = field(default_factory=dict)
    """The checks that could not be made, each with the reason. They neither pass nor fail."""

    def add(self, *comparisons: Comparison) -> None:
        self.comparisons += comparisons


def number(
    source: str, quantity: str, published: float, predicted: float, allowed: float = MEASURED
) -> Comparison:
    return Comparison(
        source, quantity, float(published), float(predicted), predicted / published - 1, allowed
    )


def statement(source: str, quantity: str, published: str, predicted: str) -> Comparison:
    return Comparison(source, quantity, published, predicted)


def series(source: str, quantity: str, measured: ArrayLike, predicted: ArrayLike) -> Comparison:
    """The means of a time series. Its difference is the root mean square over the highest measurement."""
    taken = np.isfinite(measured)
    measured, predicted = np.asarray(measured)[taken], np.asarray(predicted)[taken]
    difference = float(np.sqrt(np.mean((predicted - measured) ** 2)) / measured.max())
    name = f"{quantity}, mean of {len(measured)} samples"
    return Comparison(source, name, float(measured.mean()), float(predicted.mean()), difference, MEASURED)


def worst(comparisons: Sequence[Comparison]) -> Comparison:
    """Of a table's column, the entry that uses most of its allowance. A known miss hides no other."""
    found = max(
        comparisons,
        key=lambda item: (item.status == "UNEXPECTED", abs(item.difference or 0.0) / (item.allowed or 1.0)),
    )
    return replace(found, quantity=f"{found.quantity} (worst of {len(comparisons)})")
