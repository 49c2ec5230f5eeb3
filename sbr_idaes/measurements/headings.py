"""What a column's heading names, and the unit that it states."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from sbr_idaes.measurements.bases import split_basis
from sbr_idaes.measurements.unit_text import Conversion, UnitError, bare, conversion, is_unit
from sbr_idaes.quantities import CONCENTRATION, TIME, Unit, Units

DATE, YEAR, MONTH, DAY, MINUTE, SECOND = "(date)", "(year)", "(month)", "(day)", "(minute)", "(second)"
TIME_PARTS = ("time", DATE, YEAR, MONTH, DAY, MINUTE, SECOND)
"""The names of the columns that make up the time. The brackets keep them apart from components."""

BY_POSITION, EXACT, SPELT, SYNONYM, GUESSED = range(-1, 4)
"""How well a heading matches a name, the best first."""

_SYNONYMS = {
    "time": (
        *("t", "elapsed", "elapsed_time", "time_elapsed", "clock", "clock_time", "sample_time"),
        *("time_of_day", "zeit", "uhrzeit"),
    ),
    DATE: (
        *("date", "datetime", "date_time", "date_and_time", "timestamp", "time_stamp", "sample_date"),
        "datum",
    ),
    "flow": ("q", "flow_rate", "flowrate"),
    "temperature": ("temp",),
    "growth_rate": ("μ", "mu", "specific_growth_rate"),
    "dilution_rate": ("d",),
    "NH4_N": ("nh4", "nh3", "nh3_n", "ammonium", "ammonia", "ammonium_n", "ammonia_n"),
    "NO3_N": ("no3", "nitrate", "nitrate_n"),
    "NO2_N": ("no2", "nitrite", "nitrite_n"),
    "PO4_P": ("po4", "phosphate", "phosphate_p"),
    "soluble_COD": ("scod", "filtered_cod"),
    "BOD_5": ("bod", "cbod5"),
}
_TIME_UNITS = ("hours", "hour", "hrs", "hr", "h", "minutes", "mins", "min", "seconds", "days", "day")
_TIME_WORD = re.compile(
    r"(?i)h|hrs?|hours?|mins?|minut(es?|en|os)|s|ms|secs?|seconds?|d|days?|weeks?|std|stunden|tage|hhmm|h+:m+"
)
_GLUED = re.compile(
    r"(?i)(?<=[a-z])(?<![ _][mkun])(?=(m3/?[dhs]|mgd|mld|gpm|cfs)$)|(?-i:(?<=[A-Z]{3})(?=[mµu]?g/[lL]$))|"
    r"(?:(?<=^t)|(?<=^time))(?=(mins?|secs?|hrs?|hours|days?)$)"
)
_MULTIPLIER = re.compile(r"(?i)(?<![^\W_])([x×] ?10+|10\^\d|1,?000(?= )|thousands?|millions?)(?![^\W_])")
_BRACKETS = re.compile(r"(.*?) ?[(\[{](.*)[)\]}]")
_IN_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")


class Heading(NamedTuple):
    name: str
    unit: str
    rank: int


def folded(text: str) -> str:
    return re.sub(r"[\s_\-/.]+", "_", text.casefold()).strip("_:*'\"# ")


def spellings(heading: str) -> tuple[str, str]:
    """What a case may call a heading by: all of it, or the part before its brackets."""
    return folded(heading), folded(re.sub(r"[(\[{].*", "", heading))


class Vocabulary:
    """The names that a file's columns may have, each with its unit."""

    def __init__(self, wanted: Mapping[str, Unit], units: Units, renamed: Mapping[str, str]) -> None:
        self.wanted = dict(wanted) | dict.fromkeys(TIME_PARTS if "time" in wanted else (), TIME)
        self.units = units
        self.renamed = {
            folded(heading): f"({name})" if name not in wanted and f"({name})" in self.wanted else name
            for heading, name in renamed.items()
        }
        self.positions: dict[int, str] = {}
        self._by_spelling: dict[str, list[tuple[str, int]]] = {}
        for name in [*wanted, DATE] if "time" in wanted else wanted:
            for spelling in {folded(name), folded(name).replace("_", "")}:
                self._by_spelling.setdefault(spelling, []).append((name, SPELT))
        for name in self.wanted:
            for synonym in _SYNONYMS.get(name, ()):
                self._by_spelling.setdefault(synonym, [(name, SYNONYM)])

    @property
    def value_names(self) -> list[str]:
        return [name for name in self.wanted if name not in TIME_PARTS]

    def count_columns(self) -> None:
        """From now on, the case's keys that are numbers are positions, not headings."""
        for key in [key for key in self.renamed if is_position(key)]:
            self.positions[int(key) - 1] = self.renamed.pop(key)

    def mapped(self, heading: str) -> str | None:
        return next((self.renamed[s] for s in spellings(heading) if s in self.renamed), None)

    def read(self, cell: object) -> Heading | None:
        if not isinstance(cell, str | int) or not 0 < len(text := str(cell)) <= 200:
            return None
        if (name := self.mapped(text.lstrip("# ") or text)) is not None:
            return Heading(name, self.unit_in(text, name), EXACT) if name else None
        if (text := text.lstrip("# ")) in self.wanted:
            return Heading(text, "", EXACT)
        if heading := self._unmapped(text):
            return heading
        rest, basis = split_basis(text)
        heading = self._unmapped(rest) if basis else None
        return heading and heading._replace(unit=f"{heading.unit} as {basis}".strip())

    def _unmapped(self, text: str) -> Heading | None:
        bracketed = _BRACKETS.fullmatch(text)
        label, unit = (bracketed[1], bracketed[2]) if bracketed else (text, "")
        if found := self._named(label or unit):
            name, rank = found
            unit = self.unit_in(text, name) if label and unit else ""
            # T (°C) is a temperature, whatever t may stand for.
            if folded(label) != "t" or rank < SYNONYM or self.fits(unit, name):
                return Heading(name, unit, rank)
            if "temperature" in self.wanted and self.fits(unit, "temperature"):
                return Heading("temperature", unit, SYNONYM)
            return None
        if "time" in self.wanted and folded(text) in _TIME_UNITS:
            return Heading("time", folded(text), GUESSED)
        for label, unit in _unbracketed(text):
            if (found := self._named(label)) and self.fits(unit, found[0]):
                return Heading(found[0], bare(unit), max(found[1], SPELT))
        return None

    def _named(self, label: str) -> tuple[str, int] | None:
        if label in self.wanted:
            return label, EXACT
        spelling = re.sub(r"_conc(entration)?$", "", folded(label))
        matches = self._by_spelling.get(spelling, [])
        return matches[0] if len(matches) == 1 else None

    def conversion(self, unit: str, name: str) -> Conversion:
        return conversion(unit, name, self.wanted[name], self.units)

    def fits(self, unit: str, name: str) -> bool:
        try:
            self.conversion(unit, name)
        except UnitError:
            return False
        return True

    def unit_in(self, heading: str, name: str) -> str:
        """The unit anywhere in the heading of a column whose meaning is known, even one that does not fit."""
        unit = self._stated_in(heading, name)
        # A number beside the unit is a multiplier or a dose. Kept with the unit, it has that refused.
        if not unit or not self.fits(unit, name):
            return unit
        number = _MULTIPLIER.search(heading)
        if number and (self.wanted[name] != CONCENTRATION or not number[0][0].isdigit()):
            return f"{number[0]} {unit}"
        number = re.search(rf"(?<= )[\d.,]+(?= {re.escape(unit)})", heading)
        is_own = self.conversion(unit, name).agrees(Conversion())
        return f"{number[0]} {unit}" if number and not is_own else unit

    def _stated_in(self, heading: str, name: str) -> str:
        whole = _BRACKETS.fullmatch(heading)
        text, basis = split_basis(heading)
        if whole and self.fits(whole[2], name) and split_basis(whole[2]).basis == basis:
            return bare(whole[2])
        groups = [bare(group) for group in _IN_BRACKETS.findall(text)]
        unit = next((group for group in reversed(groups) if group and self.fits(group, name)), "")
        unit = (
            unit or next(filter(is_unit, groups), "") or self._among_words(_IN_BRACKETS.sub(" ", text), name)
        )
        # What closes a heading in brackets is meant as its unit, even if it is unknown.
        unit = unit or (groups[-1] if groups and _BRACKETS.fullmatch(text) else "")
        return f"{unit} as {basis}".strip() if basis else unit

    def _among_words(self, text: str, name: str) -> str:
        text = re.sub(r"\.\.+|\.$", " ", _GLUED.sub(" ", text))
        text = re.sub(r"(?<=[a-z]{3})(?=[A-Z])|(?<=\w)[-.](?=[^\W\d])(?![lL]-1)", " ", text)
        text = re.sub(r"(?i)\bof[ _]day", "", re.sub(r" ?/ ?|[ _]per[ _]", "/", text).replace("_", " "))
        words = []
        for word in text.replace(",", " ").split()[-12:]:
            # In t/min and MLSS/g/L, the first stroke parts the name from its unit.
            words += [word] if is_unit(word) or self.fits(word, name) else word.split("/", 1)
        for length in 4, 3, 2, 1:
            for start in reversed(range(len(words) - length + 1)):
                span, after = words[start : start + length], words[start + length :]
                if len(span[0]) == 1 and length == 1 and (after or not start) and len(words) > 1:
                    continue  # A letter names a tank more often than a unit, unless it comes last.
                if self.wanted[name] == TIME and not _TIME_WORD.fullmatch(" ".join(span)):
                    continue
                for unit in "/".join(span), " ".join(span):
                    if bare(unit) and self.fits(unit, name):
                        is_rate = "/" in unit and after and after[0].lower() in ("h", "hr", "d", "day")
                        return f"{unit}/{after[0]}" if is_rate else unit
        misfits = [*words, *map("/".join, zip(words, words[1:], strict=False))]
        return next((unit for unit in misfits if is_unit(unit) and not _TIME_WORD.fullmatch(unit)), "")


def is_position(key: str) -> bool:
    return bool(re.fullmatch(r"[1-9][0-9]{0,3}", key))


def _unbracketed(text: str) -> Iterator[tuple[str, str]]:
    """The ways to part a name from its unit, as in `Time, min`, `t / h` and `phenol_mg_L`."""
    for gap in list(re.finditer(r" in |[ ,/_]+", text))[:6]:
        if unit := text[gap.end() :]:
            yield text[: gap.start()], unit
