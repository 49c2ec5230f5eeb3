"""Numbers as people write them in cells: either decimal mark, grouped digits, and signs for a gap."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from sbr_idaes.errors import shorten
from sbr_idaes.measurements.sheets import UNCALCULATED

_GAP = re.compile(
    r"[-‐‑‒–—―−_.?/]*|#?n\.? ?/?[adm]\.?|nan|nat|null|none|missing|<na>|\\n|"
    r"not (measured|determined|available)",
    re.IGNORECASE,
)
_BELOW_UNSTATED_LIMIT = re.compile(r"b\.?d\.?l?\.?|<? ?(lod|loq|mdl|dl)|not detected", re.IGNORECASE)
_NUMBER = re.compile(
    r"(?P<limit>[<>≤≥]=?)? ?(?P<sign>[-+])? ?(?P<digits>[.,]?\d(?:[\d.,]|[ '’](?=\d{3}(?!\d)))*)"
    r"(?:(?:[eE]| ?[x×*·] ?10\^)(?P<power>[-+]?\d+))? ?(?P<unit>[^\W\d_].*|°.*|1/.*)?"
)
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_WHOLE = re.compile(r"\d*|[1-9]\d{0,2}(\D\d{3})+")
_OTHER = {".": ",", ",": "."}


class Written(NamedTuple):
    """A number's parts. `limit` is "<" or ">" if it only bounds the value, and "?" if it gives no bound."""

    digits: str
    factor: float = 1.0
    limit: str = ""
    unit: str = ""
    typed: float | None = None
    """A workbook's own number, which has no decimal mark to read."""

    @property
    def is_ambiguous(self) -> bool:
        return bool(_EITHER_WAY.fullmatch(self.digits))

    @property
    def mark(self) -> str | None:
        """The decimal mark that these digits prove."""
        marks = [sign for sign in self.digits if sign in _OTHER]
        if not marks or self.is_ambiguous:
            return None
        if marks.count(marks[-1]) == 1:
            return marks[-1]
        # 1.234.567 proves the comma, but the date 28.02.2024 proves nothing.
        return _OTHER[marks[-1]] if _WHOLE.fullmatch(self.digits) else None

    def value(self, mark: str) -> float:
        if self.typed is not None:
            return self.typed
        whole, _, fraction = self.digits.partition(mark)
        if not _WHOLE.fullmatch(whole) or not re.fullmatch(r"\d*", fraction):
            raise ValueError(f"'{shorten(self.digits)}' is not a number with '{mark}' as its decimal mark")
        number = float(re.sub(r"\D", "", whole) + "." + fraction) * self.factor
        if not abs(number) < 1e100:
            raise ValueError("the number is too large")
        return number


def is_gap(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_GAP.fullmatch(cell))


def split_number(cell: Any) -> Written | None:
    """None if the cell holds no number."""
    if isinstance(cell, int | float):
        return Written("", typed=float(cell)) if abs(cell) < 1e100 else None
    if not isinstance(cell, str) or len(cell) > 100:
        return None
    if _BELOW_UNSTATED_LIMIT.fullmatch(cell):
        return Written("0", limit="?")
    # Spreadsheets mark a number that is kept as text as '1.5 or ="1.5".
    text = re.sub(r"""^'(.*?)'?$|^="(.*)"$""", r"\1\2", cell).replace("−", "-").replace("–", "-")
    if not (parts := _NUMBER.fullmatch(text)):
        return None
    factor = float(f"{parts['sign'] or ''}1e{parts['power'] or 0}")
    limit = (parts["limit"] or "")[:1].replace("≤", "<").replace("≥", ">")
    return Written(parts["digits"], factor, limit, parts["unit"] or "") if math.isfinite(factor) else None


def not_a_number(cell: Any) -> str:
    """The cause, for a message."""
    if cell == UNCALCULATED:
        return "its formula has no saved value. Open the workbook in a spreadsheet program and save it"
    if not isinstance(cell, str | int | float):
        return f"it holds a date or a time ({cell}), not a number"
    return f"'{shorten(cell)}' is not a number. Leave the cell empty if nothing was measured"


@dataclass
class DecimalMarks:
    """Decides whether 1,234 is about one or about a thousand, from the file's other numbers."""

    given: str | None
    delimiter: str | None
    in_file: set[str]
    assumed: bool = False
    """Whether a point was taken as decimal with nothing to prove it."""

    @staticmethod
    def proved(numbers: Iterable[Written | None]) -> set[str]:
        return {mark for number in numbers if number is not None and (mark := number.mark)}

    def read(self, number: Written, in_column: set[str]) -> float:
        if self.given or not number.is_ambiguous:
            return number.value(self.given or number.mark or ".")
        own = number.digits[-4]
        if (in_column or self.in_file) == {own}:
            return number.value(own)
        if self.in_file == {_OTHER[own]} and (in_column or self.delimiter == own):
            return number.value(_OTHER[own])
        if not self.in_file and own == "." and self.delimiter != ";":
            self.assumed |= self.delimiter != ","
            return number.value(".")
        raise ValueError(
            f"'{number.digits}' may mean {number.value(own):g} or {number.value(_OTHER[own]):g}. "
            'State the decimal mark, as decimal = "." or decimal = ","'
        )
