"""What a column's heading names, and the unit that it states."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from sbr_idaes.errors import InputError, shorten
from sbr_idaes.quantities import FLOW, TIME, Unit, Units, read_celsius

DATE = "(date)"
"""The name of a column of dates, which is the time or a part of it."""

_SYNONYMS = {
    "time": ("t", "elapsed", "elapsed_time", "time_elapsed", "clock", "clock_time", "sample_time", "zeit"),
    DATE: (
        "date",
        "datetime",
        "date_time",
        "date_and_time",
        "timestamp",
        "time_stamp",
        "sample_date",
        "datum",
    ),
    "flow": ("q", "flow_rate", "flowrate"),
    "temperature": ("temp",),
    "growth_rate": ("μ", "mu", "specific_growth_rate"),
    "dilution_rate": ("d",),
}
_TIME_UNITS = ("hours", "hour", "hrs", "hr", "h", "minutes", "mins", "min", "seconds", "days", "day")
_BRACKETS = re.compile(r"(.*?) ?[(\[{](.*)[)\]}]")
_BASIS = re.compile(r"(?<=g)[ -]?(?:COD|BOD5?|(?:ML)?[TV]?SS|O2|O₂|DW|(?:N[HO]\d-)?N|P)\b", re.IGNORECASE)
CLOCK_FORMAT = re.compile(
    r"(?:[dmy]{1,4}[-/. ]?){3}.*|h{1,2}:m{1,2}(?::ss)?|m{1,2}:ss|min:s(?:ec)?", re.IGNORECASE
)


class Heading(NamedTuple):
    """`rank` is 0 for the name itself, and higher for looser matches."""

    name: str
    unit: str
    rank: int


def folded(text: str) -> str:
    return re.sub(r"[\s_\-/.]+", "_", text.casefold()).strip("_:*'\"# ")


def conversion(unit: str, wanted: Unit, units: Units, place: str) -> tuple[float, float]:
    """The factor and the offset that take numbers in a written unit to the case's units."""
    unit = unit.strip("()[]{} ")
    if unit in ("", "-", "–") or (wanted == TIME and CLOCK_FORMAT.fullmatch(unit)):
        return 1.0, 0.0
    if wanted == "°C":
        scale = re.sub(r"DEG(REES?)?|[º°˚_ ]|^O|ELSIUS", "", unit.upper().replace("℃", "C"))
        zero, one = (read_celsius(f"{number} {scale}", place) for number in (0, 1))
        return one - zero, zero
    spelt = _BASIS.sub("", unit.replace("ppb", "ug/L").replace("−", "-")).replace(" per ", "/")
    # Capitals in a heading are style: nobody means megagrams by Mg/L. Only ML and mL are both in use.
    mega = wanted == FLOW and "ML" in spelt
    for spelling in [spelt] if mega else [spelt.lower(), spelt]:
        with suppress(InputError):
            return units.read(f"1 {spelling}", wanted, place), 0.0
    example = units.label(wanted)
    raise InputError(
        f"{place}: '{shorten(unit)}' is not a unit of this quantity, "
        + (f"which takes one such as {example}." if example else "which has none.")
    )


class Vocabulary:
    """The names that a file's columns may have, each with its unit."""

    def __init__(self, wanted: Mapping[str, Unit], units: Units, renamed: Mapping[str, str]) -> None:
        self.wanted, self.units = dict(wanted) | ({DATE: TIME} if "time" in wanted else {}), units
        self.renamed = {folded(heading): name for heading, name in renamed.items()}
        self._by_spelling: dict[str, list[tuple[str, int]]] = {}
        for name in self.wanted:
            for spelling in {folded(name), folded(name).replace("_", "")}:
                self._by_spelling.setdefault(spelling, []).append((name, 1))
        for name in self.wanted:
            for synonym in _SYNONYMS.get(name, ()):
                self._by_spelling.setdefault(synonym, [(name, 2)])

    def read(self, cell: object) -> Heading | None:
        if not isinstance(cell, str) or not 0 < len(cell) <= 200:
            return None
        text = cell.lstrip("# ")
        bracketed = _BRACKETS.fullmatch(text)
        label, unit = (bracketed[1], bracketed[2]) if bracketed else (text, "")
        unit = unit.removeprefix("in ")
        for spelling in folded(text), folded(label):
            if spelling in self.renamed:
                name = self.renamed[spelling]
                return Heading(name, unit, 0) if name else None
        if text in self.wanted:
            return Heading(text, "", 0)
        if found := self._named(label or unit):
            name, rank = found
            # T (°C) is a temperature, whatever t may stand for.
            if rank < 2 or self.fits(unit, name):
                return Heading(name, unit if label else "", rank)
            if folded(label) == "t" and "temperature" in self.wanted and self.fits(unit, "temperature"):
                return Heading("temperature", unit, 2)
            return Heading(name, unit, rank) if folded(label) != "t" else None
        if "time" in self.wanted and folded(text) in _TIME_UNITS:
            return Heading("time", folded(text), 3)
        for label, unit in _unbracketed(text):
            if (found := self._named(label)) and self.fits(unit, found[0]):
                return Heading(found[0], unit, max(found[1], 1))
        return None

    def _named(self, label: str) -> tuple[str, int] | None:
        if label in self.wanted:
            return label, 0
        spelling = re.sub(r"_conc(entration)?$", "", folded(label))
        matches = self._by_spelling.get(spelling, [])
        return matches[0] if len(matches) == 1 else None

    def fits(self, unit: str, name: str) -> bool:
        try:
            return math.isfinite(conversion(unit, self.wanted[name], self.units, "")[0])
        except InputError:
            return False


def _unbracketed(text: str) -> Iterator[tuple[str, str]]:
    """The ways to part a name from its unit, as in `Time, min`, `t / h` and `phenol_mg_L`."""
    for gap in list(re.finditer(r" in |[ ,/_]+", text))[:6]:
        if unit := text[gap.end() :]:
            yield text[: gap.start()], unit.replace("_per_", "/").replace("_", "/")
            yield text[: gap.start()], re.sub(r"(?i)^([mu]?g)(l|m3)$", r"\1/\2", unit)
