"""The units that a user reads and writes in, and quantities given as text such as "7 min"."""

import math
import re
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from pyomo.core.expr.numvalue import NumericValue
from pyomo.environ import units as pyomo_units

from sbr_idaes.errors import InputError, shorten

ZERO_CELSIUS = 273.15

_NUMBER_THEN_UNIT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", re.DOTALL)
# pint evaluates the arithmetic in a unit, so only names with one-digit powers reach it.
_FACTOR = r"\(*\s*(?:[^\W\d_]+(?:\s*\*\*\s*-?\d)?|1)\s*\)*"
_UNIT = re.compile(rf"{_FACTOR}(?:\s*[*/ ]\s*{_FACTOR})*")
_BASIS = re.compile(r"(?<=g) ?(?:COD|O2)(?= ?/)")
"""As in mg COD/L, which names what is weighed and changes no size."""
_SPELLINGS = {
    "mgd": "(Mgal/d)",
    "mld": "(ML/d)",
    "migd": "(Mimperial_gallon/d)",
    "igpm": "(imperial_gallon/min)",
    "cfs": "(ft**3/s)",
    "cfm": "(ft**3/min)",
    "cumec": "(m**3/s)",
    "cumecs": "(m**3/s)",
    "cmh": "(m**3/h)",
    "cmd": "(m**3/d)",
    "lps": "(L/s)",
    "lpm": "(L/min)",
    "lph": "(L/h)",
    "gph": "(gal/h)",
    "gpm": "(gal/min)",
    "gpd": "(gal/d)",
    "ppm": "(g/m**3)",
    "hrs": "h",
}


class Dimension(NamedTuple):
    """Powers of the base quantities. Amount of substance is a power of mol/m³."""

    time: float = 0
    concentration: float = 0
    volume: float = 0
    molarity: float = 0


NUMBER = Dimension()
TIME = Dimension(time=1)
RATE = Dimension(time=-1)
VOLUME = Dimension(volume=1)
FLOW = Dimension(time=-1, volume=1)
CONCENTRATION = Dimension(concentration=1)
MOLARITY = Dimension(molarity=1)
MASS_FLOW = Dimension(time=-1, concentration=1, volume=1)

Unit = Dimension | str
"""A dimension, shown in the user's units, or the name of a unit that never changes, such as "kW"."""


class Label(str):
    """A unit that is only shown, such as a currency. Its numbers are bare."""


def _measure(unit: Any) -> tuple[float, Dimension]:
    """A pint unit's size in SI, and its dimension."""
    base = (1.0 * unit).to_base_units()
    powers = dict(base.dimensionality)
    mass, moles = powers.pop("[mass]", 0), powers.pop("[substance]", 0)
    dimension = Dimension(powers.pop("[time]", 0), mass, powers.pop("[length]", 0) / 3 + mass + moles, moles)
    if powers:
        raise ValueError("not made of time, length, mass and amount")
    return float(base.magnitude), dimension


def _pint_name(text: str) -> str:
    spelt = _BASIS.sub("", text).translate(str.maketrans("⁻¹²³·", "-123*")).replace("^", "**")
    spelt = re.sub(r"(?<=[^\W\d_])(-?\d)", r"**\1", spelt)
    spelt = "1" + spelt if spelt.startswith("/") else spelt
    if len(text) > 40 or not _UNIT.fullmatch(spelt):
        raise ValueError("not a unit")
    return re.sub(r"[^\W\d_]+", lambda word: _SPELLINGS.get(word[0].lower(), word[0]), spelt)


@cache
def _read_unit(text: str) -> tuple[float, Dimension]:
    return _measure(pyomo_units.pint_registry.parse_units(_pint_name(text)))


def read_unit(text: str, place: str) -> tuple[float, Dimension]:
    """The size in SI and the dimension of a unit as people write it: m3/d, mg/L, 1/h, MGD."""
    try:
        return _read_unit(text.strip())
    except Exception:  # pint raises many unrelated types on malformed text
        raise InputError(
            f"{place}: '{shorten(text)}' is not a known unit. Examples: min, d, L, m3/d, mg/L, 1/h."
        ) from None


def measure_of(units: NumericValue | None) -> tuple[float, Dimension]:
    """The size in SI and the dimension of Pyomo units. None is a pure number."""
    if units is None:
        return 1.0, NUMBER
    return _cached_measure(pyomo_units.get_units(units)._get_pint_unit())


_cached_measure = cache(_measure)


def read_quantity(text: str, place: str) -> tuple[float, Dimension | None]:
    """A number and its unit as (value in SI, dimension). A bare number has no dimension."""
    match = _NUMBER_THEN_UNIT.fullmatch(text) if len(text) <= 100 else None
    if not match:
        raise InputError(
            f"{place}: '{shorten(text)}' is not a number, or a number and a unit such as '7 min'."
        )
    if re.match(r",\d", match[2]):
        raise InputError(f"{place}: write '{shorten(text)}' with a decimal point and no commas.")
    if match[2] == "%":
        size, dimension = 0.01, NUMBER
    else:
        size, dimension = read_unit(match[2], place) if match[2] else (1.0, NUMBER)
    value = float(match[1]) * size
    if not math.isfinite(value):
        raise InputError(f"{place}: '{shorten(text)}' is not a finite number.")
    return value, dimension if match[2] else None


def read_celsius(given: float | str, place: str) -> float:
    """A temperature in °C, from a bare number or from text in °C, °F or K."""
    if not isinstance(given, str):
        return float(given)
    match = _NUMBER_THEN_UNIT.fullmatch(given[:100])
    scale = match and re.sub(r"°|deg|\s", "", match[2])
    if not match or scale not in ("", "C", "F", "K"):
        raise InputError(f"{place}: '{shorten(given)}' is not a temperature in °C, °F or K.")
    number = float(match[1])
    return number - ZERO_CELSIUS if scale == "K" else (number - 32) / 1.8 if scale == "F" else number


@dataclass(frozen=True)
class Units:
    """The units of bare numbers and of results. Molar concentrations are always in mol/m³.

    Args:
        time: Such as "min", "h" or "d".
        volume: Such as "L" or "m3". A flow is this per `time`.
        concentration: Mass per volume, such as "mg/L" or "kg/m3".
    """

    time: str = "h"
    volume: str = "m3"
    concentration: str = "g/m3"

    def __post_init__(self) -> None:
        for name, dimension in ("time", TIME), ("volume", VOLUME), ("concentration", CONCENTRATION):
            if read_unit(getattr(self, name), f"units.{name}")[1] != dimension:
                example = getattr(Units, name)
                raise InputError(
                    f"units.{name}: '{getattr(self, name)}' is not a unit of {name}, such as {example}."
                )

    def pint_names(self) -> tuple[str, ...]:
        """Time, concentration and volume, spelt as pint reads them."""
        return tuple(_pint_name(name.strip()) for name in (self.time, self.concentration, self.volume))

    def size(self, dimension: Unit) -> float:
        """The size in SI of one of these units of a dimension."""
        if isinstance(dimension, str):
            return 1.0 if isinstance(dimension, Label) else _read_unit(dimension)[0]
        return float(
            _read_unit(self.time.strip())[0] ** dimension.time
            * _read_unit(self.concentration.strip())[0] ** dimension.concentration
            * _read_unit(self.volume.strip())[0] ** dimension.volume
        )

    def per(self, units: NumericValue | None) -> float:
        """The factor that turns a value in Pyomo `units` into these units."""
        size, dimension = measure_of(units)
        return size / self.size(dimension)

    def read(self, given: float | str, unit: Unit, place: str) -> float:
        """A bare number, or a quantity as text, in these units."""
        if not isinstance(given, str):
            return float(given)
        if isinstance(unit, Label) and unit:
            raise InputError(f"{place}: give a bare number, in {unit}, and not '{shorten(given)}'.")
        value, found = read_quantity(given, place)
        if found is None:
            return value
        dimension = (_read_unit(unit)[1] if unit else NUMBER) if isinstance(unit, str) else unit
        if not all(math.isclose(a, b, abs_tol=1e-9) for a, b in zip(found, dimension, strict=True)):
            wanted = f"a quantity in units such as {self.label(unit)}" if any(dimension) else "no unit"
            raise InputError(f"{place}: '{given}' has the wrong unit. It takes {wanted}.")
        return value / self.size(unit)

    def label(self, dimension: Unit) -> str:
        """The name of the unit of a dimension, for tables and axes."""
        if isinstance(dimension, str):
            return dimension
        if dimension == MASS_FLOW:
            kilograms = self.size(Dimension(concentration=1, volume=1))
            for name, size in ("µg", 1e-9), ("mg", 1e-6), ("g", 1e-3), ("kg", 1), ("t", 1e3):
                if math.isclose(kilograms, size):
                    return f"{name}/{self.time}"
        names = (self.time, self.concentration, self.volume, "mol/m3")
        if sorted(dimension) == [0, 0, 0, 1]:
            return names[dimension.index(1)]

        def product(sign: int) -> list[str]:
            return [
                (f"({name})" if "/" in name else name) + ("" if abs(power) == 1 else f"^{abs(power):.3g}")
                for name, power in zip(names, dimension, strict=True)
                if power * sign > 0
            ]

        above, below = product(1), product(-1)
        return "/".join(["·".join(above) or "1", *below]) if above or below else ""
