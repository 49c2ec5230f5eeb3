"""A swept path's values, from a range or a distribution. `read` turns an amount into the case's units."""

import math
import re
from collections.abc import Callable
from random import Random
from statistics import NormalDist
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from sbr_idaes.cases.study_table import Range
from sbr_idaes.errors import InputError
from sbr_idaes.schema import Amount, Table
from sbr_idaes.studies.sweep.study import MAX_POINTS

Reader = Callable[[float | str], float]

_NEEDS = {
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
    "triangular": ("low", "mode", "high"),
    "normal": ("mean", "sd"),
    "lognormal": ("mean", "sd"),
}
_STANDARD = NormalDist()


class RangeTable(Table):
    range: Range
    points: Annotated[int, Field(ge=2, le=MAX_POINTS)] | None = None
    scale: Literal["linear", "log"] = "linear"

    def values(self, read: Reader, whole: bool, place: str) -> list[float]:
        low, high = map(read, self.range)
        if not low < high:
            raise InputError(f"{place}.range: [{low:g}, {high:g}] is empty. Give [low, high].")
        if self.scale == "log" and not low > 0:
            raise InputError(f"{place}.range: a logarithmic range starts above zero.")
        if self.points is None and not (whole and high - low < MAX_POINTS):
            raise InputError(f"{place}.points: say how many points the range has.")
        spaced = np.geomspace if self.scale == "log" else np.linspace
        # Twelve digits make 0.30000000000000004 the 0.3 that was meant.
        values = [float(f"{v:.12g}") for v in spaced(low, high, self.points or round(high - low) + 1)]
        if whole and not all(value.is_integer() for value in values):
            raise InputError(f"{place}: this range holds values that are not whole numbers. Give a list.")
        return list(map(round, values)) if whole else values


class DistributionTable(Table):
    distribution: Literal["uniform", "loguniform", "triangular", "normal", "lognormal"]
    low: Amount | None = None
    high: Amount | None = None
    mode: Amount | None = None
    mean: Amount | None = None
    sd: Amount | None = None

    def values(self, read: Reader, whole: bool, place: str, samples: int, seed: str) -> list[float]:
        """The first draws stay the same when more are asked for, in every version of Python."""
        needed, given = (
            _NEEDS[self.distribution],
            self.model_dump(exclude={"distribution"}, exclude_none=True),
        )
        if wrong := [key for key in needed if key not in given] + sorted(
            given.keys() - {*needed, "low", "high"}
        ):
            raise InputError(
                f"{place}.{wrong[0]}: a {self.distribution} distribution takes {', '.join(needed)}."
            )
        numbers = {key: read(amount) for key, amount in given.items()}
        if isinstance(self.sd, str):  # A spread in K or °F is a difference, not a temperature.
            numbers["sd"] -= read(re.sub(r"[-+]?[\d.]+([eE][-+]?\d+)?", "0", self.sd, count=1))
        low, high = numbers.pop("low", -math.inf), numbers.pop("high", math.inf)
        if not low < high:
            raise InputError(f"{place}: low must be below high.")
        if self.distribution == "loguniform" and not low > 0:
            raise InputError(f"{place}.low: it must be above zero.")
        if whole:
            if any(math.isfinite(end) and not end.is_integer() for end in (low, high)):
                raise InputError(f"{place}: low and high must be whole numbers.")
            low, high = low - 0.5, high + 0.5  # Each whole number gets the stretch that rounds to it.
        quantile, generator = self._quantile(low, high, numbers, place), Random(seed)
        draws = [float(f"{quantile(generator.random()):.12g}") for _ in range(samples)]
        return list(map(round, draws)) if whole else draws

    def _quantile(
        self, low: float, high: float, numbers: dict[str, float], place: str
    ) -> Callable[[float], float]:
        width = high - low
        if self.distribution == "uniform":
            return lambda share: low + share * width
        if self.distribution == "loguniform":
            return lambda share: low * (high / low) ** share
        if self.distribution == "triangular":
            peak = (numbers["mode"] - low) / width
            if not 0 <= peak <= 1:
                raise InputError(f"{place}.mode: it must lie from low to high.")
            return lambda share: (
                low + width * math.sqrt(share * peak)
                if share < peak
                else high - width * math.sqrt((1 - share) * (1 - peak))
            )
        mean, sd, is_log = numbers["mean"], numbers["sd"], self.distribution == "lognormal"
        if not sd > 0 or (is_log and not 1e-8 * sd < mean < 1e8 * sd):
            raise InputError(f"{place}: {'mean and sd' if is_log else 'sd'} must be above zero.")
        if is_log:
            sd = math.sqrt(math.log1p((sd / mean) ** 2))
            mean = math.log(mean) - sd**2 / 2
            low, high = (math.log(end) if end > 0 else -math.inf for end in (low, high))
        first, last = (_STANDARD.cdf((end - mean) / sd) for end in (low, high))
        if not last - first > 1e-6:
            raise InputError(f"{place}: almost none of this distribution lies between low and high.")

        def quantile(share: float) -> float:
            value = mean + sd * _STANDARD.inv_cdf(min(max(first + share * (last - first), 1e-16), 1 - 1e-16))
            return math.exp(value) if is_log else value

        return quantile
