"""The two ways a run can fail. The command line turns them into exit statuses 2 and 3."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The input is wrong. The message names the place and the cause."""


class SolveError(RuntimeError):
    """The input is valid, but no trustworthy answer was reached. The message says what to try."""


def unknown_name(place: str, kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest known one."""
    names = list(known)
    by_folded = {candidate.casefold(): candidate for candidate in names}
    nearest = get_close_matches(name[:100].casefold(), by_folded, n=1, cutoff=0.55)
    if nearest:
        hint = f"Did you mean '{by_folded[nearest[0]]}'?"
    elif names:
        hint = f"Known: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."
    else:
        hint = "There are none."
    return InputError(f"{place}: unknown {kind} '{shorten(name)}'. {hint}")


def shorten(text: object, limit: int = 60) -> str:
    """A user's text, cut to a length that fits in a message."""
    whole = str(text)
    return whole if len(whole) <= limit else whole[: limit - 3] + "..."


def listed(names: list[str]) -> str:
    """Names as they are joined in a sentence."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
