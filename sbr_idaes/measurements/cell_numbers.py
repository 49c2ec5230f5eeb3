"""Numbers as people write them in cells: either decimal mark, grouped digits, and signs for a gap."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from sbr_idaes.errors import shorten
from sbr_idaes.measurements.sheets import UNCALCULATED, Cell

_GAP = re.compile(
    r"[-‐‑‒–—―−_.?/]*|#?n\.? ?/?[adm]\.?|nan|nat|null|none|missing|<na>|\\n|"
    r"not (measured|determined|available)",
    re.IGNORECASE,
)
_NOT_DETECTED = re.compile(r"N\.? ?/?D\.?")
"""In capitals, as laboratories report it. In small letters it is as often "not determined"."""
_BELOW = (
    r"b\.?[dq]\.?l?\.?|bl[dq]|blo[dq]|(?:<|below)? ?(?:lo[dqr]|mdl|mrl|pql|[dr]l)|< ?[bn]g|n\.? ?[dn]\.?|"
    r"no[nt][- ]?detect(?:ed|able)?|undetected|below (?:detection|reporting)(?: limit)?"
)
_BELOW_UNSTATED_LIMIT = re.compile(_BELOW, re.IGNORECASE)
_BELOW_STATED_LIMIT = re.compile(
    rf"(?:{_BELOW}) ?(?:\(<? ?(\d[^)]*)\)|< ?(\d.*))|<? ?([\d.,]+) ?U", re.IGNORECASE
)
_STATUS = re.compile(
    r"(\[-?\d+\] .*)|bad( (input|data|value|quality|total))?|i/?o time ?out|time ?out|"
    r"(comms?|calc|sensor|device)\.? (fail(ed|ure)?|error|fault|off)|no (data|sample|result|value|flow data)|"
    r"shut ?down|intf shut|pt created|scan off|configure|(arc )?off-?line|not connect(ed)?|unit down|"
    r"(over|under|out of) ?(range|flow)|out of serv(ice)?|err(or)?|fail(ed|ure)?|fault|invalid( data)?|"
    r"questionable|uncertain|maintenance|cal(ibrating|ibration)?|n\.?/?[srt]\.?|"
    r"not (sampled|tested|analy[sz]ed|reported|recorded)|(sample )?lost|tntc|[-+]?inf(inity)?|\*+",
    re.IGNORECASE,
)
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


def is_gap(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_GAP.fullmatch(cell)) and not _NOT_DETECTED.fullmatch(cell)


def may_be_undetected(gap: Cell) -> bool:
    return bool(_NOT_DETECTED.fullmatch(str(gap).upper()))


def is_status(cell: Cell) -> bool:
    """Whether a historian or a laboratory says here that it has no valid value."""
    return isinstance(cell, str) and bool(_STATUS.fullmatch(cell))


@lru_cache(maxsize=2**16, typed=True)  # Each cell is looked at several times while its file is laid out.
def split_number(cell: Cell) -> Written | None:
    """None if the cell holds no number."""
    if isinstance(cell, int | float):
        return Written("", typed=float(cell)) if abs(cell) < 1e100 else None
    if not isinstance(cell, str) or len(cell) > 100:
        return None
    if _NOT_DETECTED.fullmatch(cell) or (_BELOW_UNSTATED_LIMIT.fullmatch(cell) and not is_gap(cell)):
        return Written("0", limit="?")
    if below := _BELOW_STATED_LIMIT.fullmatch(cell):
        cell = "<" + (below[1] or below[2] or below[3])
    # Spreadsheets mark a number that is kept as text as '1.5 or ="1.5".
    text = re.sub(r"""^'(.*?)'?$|^="(.*)"$""", r"\1\2", cell).replace("−", "-").replace("–", "-")
    if not (parts := _NUMBER.fullmatch(text)):
        return None
    factor = float(f"{parts['sign'] or ''}1e{parts['power'] or 0}")
    limit = (parts["limit"] or "")[:1].replace("≤", "<").replace("≥", ">")
    return Written(parts["digits"], factor, limit, parts["unit"] or "") if math.isfinite(factor) else None


def not_a_number(cell: Cell, is_time: bool = False) -> str:
    """The cause, for a message."""
    if cell == UNCALCULATED:
        return "its formula has no saved value. Open the workbook in a spreadsheet program and save it"
    if not isinstance(cell, str | int | float):
        return f"it holds a date or a time ({cell}), not a number"
    if is_time:
        return (
            f"'{shorten(cell)}' is not a number, nor a time such as 2024-03-25 14:30. "
            "If the row is no sample, start it with #, or end the table above it with last_row"
        )
    return (
        f"'{shorten(cell)}' is not a number. "
        f'If it stands for no value, leave the cell empty or set missing = ["{shorten(cell)}"]'
    )


@dataclass
class DecimalMarks:
    """Decides whether 1,234 is about one or about a thousand, from the file's other numbers."""

    given: str | None
    delimiter: str | None
    in_file: set[str]
    assumed: bool = False
    """Whether a point was taken as decimal with nothing to prove it."""
    _read_point: bool = False

    @property
    def in_use(self) -> str | None:
        """None if no number has a mark."""
        return self.given or (
            "." if self._read_point or len(self.in_file) > 1 else min(self.in_file, default=None)
        )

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
            self._read_point = True
            return number.value(".")
        raise ValueError(
            f"'{number.digits}' may mean {number.value(own):g} or {number.value(_OTHER[own]):g}. "
            'State the decimal mark, as decimal = "." or decimal = ","'
        )
