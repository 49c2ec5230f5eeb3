"""Inputs that a study varies: a named number that moves one or more fixed variables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pyomo.core.base.var import VarData

from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Array, assign, values_of
from sbr_idaes.quantities import ZERO_CELSIUS, Units, measure_of
from sbr_idaes.results.result import with_unit


@dataclass
class Input:
    """A number in the user's units. Each unit of change moves `variables` by `rates`."""

    name: str
    unit: str
    value: float
    variables: Sequence[VarData]
    rates: Array
    low: float = -math.inf
    high: float = math.inf
    """The physical domain."""

    @classmethod
    def of(cls, given: "VarData | Input", units: Units) -> "Input":
        """An Input as it is, or one for a fixed variable. A temperature is in °C."""
        if isinstance(given, Input):
            return given
        if given.is_indexed() and len(given) == 1:
            given = next(iter(given.values()))
        if given.is_indexed() or not given.is_variable_type() or not given.fixed:
            raise InputError(f"{given.name} cannot be varied: it is not a single fixed variable.")
        if str(given.get_units()) == "K":
            return cls.scaled(given.name, given, 1.0, "°C", -ZERO_CELSIUS)
        return cls.scaled(
            given.name, given, units.per(given.get_units()), units.label(measure_of(given.get_units())[1])
        )

    @classmethod
    def scaled(cls, name: str, variable: VarData, factor: float, unit: str, offset: float = 0.0) -> "Input":
        """The input `factor × variable + offset`, with the variable's bounds as its domain."""
        low = -math.inf if variable.lb is None else variable.lb * factor + offset
        high = math.inf if variable.ub is None else variable.ub * factor + offset
        return cls(
            name, unit, variable.value * factor + offset, [variable], np.array([1 / factor]), low, high
        )

    @property
    def heading(self) -> str:
        return with_unit(self.name, self.unit)

    def set(self, value: float) -> None:
        moved = values_of(self.variables) + self.rates * (value - self.value)
        # An input that returns to zero must be exactly zero: a trace of feed biomass changes the states.
        assign(self.variables, np.where(np.abs(moved) < 1e-14 * np.abs(self.rates * self.value), 0.0, moved))
        self.value = value

    def check_value(self, value: float, place: str) -> None:
        if not self.low <= value <= self.high:
            lowest = "above 0" if 0 < self.low < 1e-2 else f"at or above {self.low:g}"
            side = f"at or below {self.high:g}" if value > self.high else lowest
            raise InputError(f"{place}: {value:g} is outside the physical domain. {self.name} stays {side}.")

    def check_range(self, low: float, high: float, place: str) -> None:
        if not (math.isfinite(low) and math.isfinite(high) and low < high):
            raise InputError(
                f"{place}: the range [{low:g}, {high:g}] of {self.name} is empty. Give [low, high]."
            )
        self.check_value(low, place)
        self.check_value(high, place)
