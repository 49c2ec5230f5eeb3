"""A column's unit as it is written, to the factor that takes its numbers to the case's unit."""

import re
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from sbr_idaes.errors import InputError, shorten
from sbr_idaes.measurements.bases import BasisError, split_basis, to_component
from sbr_idaes.quantities import FLOW, NUMBER, TIME, Dimension, Unit, Units, read_celsius, read_unit

CLOCK_FORMAT = re.compile(
    r"(?:[dmy]{1,4}[-/. ]?){3}(?:[ t]?h.*)?|h{1,2}[:.]m{1,2}(?:[:.]ss)?|hhmm|m{1,2}:ss|min:s(?:ec)?|"
    r"h(?:rs?)?:mins?|(?:24|12)[- ]?h(?:r|our)?(?: clock)?|utc|gmt|local(?: time)?|clock|"
    r"hour of day|day fraction|spreadsheet date|unix time",
    re.IGNORECASE,
)
"""What a column of times may have in place of a unit."""

_SPELLINGS = [
    (re.compile(pattern, re.IGNORECASE), plain)
    for pattern, plain in (
        (r"−", "-"),
        (r"ppb", "ug/L"),
        (r"[ _]per[ _]", "/"),
        (r"_", "/"),
        (r"(?<=[^\W\d])\.(?=[^\W\d])", " "),
        (r"\.$|\(s\)$", ""),
        (r"^([kmuµμ]?g)(l|m3)$", r"\1/\2"),
        (r"^(m[3³])p?(d|day|h|hr|s|min)$", r"\1/\2"),
        (r"^(cu\.? ?|cubic )(ft|feet)\b", "ft3"),
        (r"^(cu\.? ?m|cubic met(er|re)s?)\b", "m3"),
        (r"^(std|stunden?|heures?|horas?)$", "h"),
        (r"^(tage?|jours?|d[ií]as?)$", "d"),
        (r"^minut(en|os)$", "min"),
        (r"^([muµμ]?)(?:eq|val)/", r"\1mol/"),
    )
]
_FACTOR = re.compile(r"(\d+\.?\d*(?:e[-+]?\d\d?)?) +(\D.*)", re.IGNORECASE)


class UnitError(ValueError):
    """The cause, without a place."""


class Conversion(NamedTuple):
    factor: float = 1.0
    offset: float = 0.0

    def agrees(self, other: "Conversion") -> bool:
        return abs(self.factor / other.factor - 1) < 1e-9 and abs(self.offset - other.offset) < 1e-9


def bare(unit: str) -> str:
    """Without its brackets. A dash is no unit."""
    inner = re.fullmatch(r"[(\[{]([^()]*)[)\]}]", unit := unit.strip())
    unit = re.sub(r"(?i)^in ", "", inner[1].strip() if inner else unit)
    return "" if unit in ("-", "–") else unit


@lru_cache(maxsize=4096)
def conversion(unit: str, name: str, wanted: Unit, units: Units) -> Conversion:
    unit = bare(unit)
    if not unit or (wanted == TIME and CLOCK_FORMAT.fullmatch(unit)):
        return Conversion()
    if wanted == "°C":
        return _temperature(unit)
    text, basis = split_basis(unit[:100])
    size, dimension = (units.size(wanted), wanted if isinstance(wanted, tuple) else read_unit(wanted, "")[1])
    for found_size, found in _readings(text, dimension) if text else [(size, dimension)]:
        if "eq" in text.lower() and found != dimension:
            break  # An equivalent is a mole only for alkalinity.
        try:
            if (factor := to_component(found, basis, name, dimension)) is not None:
                return Conversion(found_size * factor / size)
        except BasisError as error:
            raise UnitError(f"'{shorten(unit)}' cannot be converted: {error}") from None
    example = units.label(wanted)
    raise UnitError(
        f"'{shorten(unit)}' is not a unit of this quantity, "
        + (f"which takes one such as {example}" if example else "which has none")
    )


def scaled_conversion(unit: str, name: str, wanted: Unit, units: Units) -> Conversion:
    """A case may write "1000 m3/d". In a heading such a number is more often a dose."""
    if (scaled := _FACTOR.fullmatch(unit.strip())) and wanted != "°C" and not CLOCK_FORMAT.fullmatch(unit):
        if not 0 < float(scaled[1]) < 1e100:
            raise UnitError(f"the factor of '{shorten(unit)}' must be above zero")
        return Conversion(float(scaled[1]) * conversion(scaled[2], name, wanted, units).factor)
    return conversion(unit, name, wanted, units)


def is_unit(text: str) -> bool:
    """Whether this is plainly a unit, of whatever quantity. Letters and words such as A and bar are not."""
    text = bare(split_basis(text[:100]).text)
    if re.fullmatch(
        r"%|[mµμu]M|pp[mbt]|[°º] ?[CF]|(?i:NTU|mgd|mld|gp[mdh]|cfs|min(ute)?s?|hours?|days?)", text
    ):
        return True
    return bool(re.match(r"(?i)([kmuµμn]?(g|l|mol|eq|gal)|[ns]?m[3³]|ft3|lbs?|1) ?/ ?(100 ?)?[^\W\d_]", text))


def _readings(text: str, wanted: Dimension) -> list[tuple[float, Dimension]]:
    """What the text may mean, the likeliest first."""
    for pattern, plain in _SPELLINGS:
        text = pattern.sub(plain, text)
    if text == "%":
        return [(0.01, NUMBER)]
    found = []
    # Capitals in a heading are style: nobody means megagrams by Mg/L.
    for spelling in [_flow_spelling(text)] if wanted == FLOW else [text.lower(), text]:
        with suppress(InputError):
            size, dimension = read_unit(spelling, "")
            found.append((size, Dimension(*(round(power, 9) for power in dimension))))
    return found


def _flow_spelling(text: str) -> str:
    """In flows, both milli and mega are in use, and they differ by a thousand million."""
    if re.match(r"(?i)n(l|m[3³])", text):
        raise UnitError(f"'{text}' is not a unit of this quantity, but of a flow of gas")
    prefixed = re.fullmatch(r"(M[Ll]|Mm[3³])[ /]+([^\W\d_]+)(-1|⁻¹)?", text)
    if not prefixed:
        return text.lower().replace("mgal", "Mgal").replace("gl/", "GL/")
    volume, per = prefixed[1], prefixed[2].lower()
    if volume in ("ML", "Ml") and per in ("d", "day") or (volume, prefixed[2]) in (("ML", "h"), ("ML", "hr")):
        return f"ML/{per}"
    if volume == "Ml" and per.startswith(("min", "s")):
        return f"mL/{per}"
    raise UnitError(f"the M of '{text}' may mean milli or mega")


def _temperature(unit: str) -> Conversion:
    scale = unit.upper().replace("℃", "C").replace("℉", "F")
    scale = re.sub(r"DEG(REES?)?|GRAD|[º°˚_. ]|^O|ELSIUS|AHRENHEIT|ELVIN", "", scale)
    try:
        zero, one = (read_celsius(f"{number} {scale}", "") for number in (0, 1))
    except InputError:
        raise UnitError(f"'{shorten(unit)}' is not a temperature in °C, °F or K") from None
    return Conversion(one - zero, zero)
