"""The time limit of the study that is running in this thread, and how far that study has come."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class OutOfTime(BaseException):
    """Like KeyboardInterrupt, it passes the handlers with which searches recover from a failed step."""


@dataclass
class Deadline:
    """`at` is on the monotonic clock. `progress` is a sentence for the user."""

    at: float
    progress: str = ""


_running: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


@contextmanager
def within(seconds: float) -> Iterator[Deadline]:
    """Inside, `check_time` raises OutOfTime after some seconds, or once an outer limit has passed."""
    deadline = Deadline(time.monotonic() + min(seconds, seconds_left()))
    token = _running.set(deadline)
    try:
        yield deadline
    finally:
        _running.reset(token)


def seconds_left() -> float:
    deadline = _running.get()
    return math.inf if deadline is None else deadline.at - time.monotonic()


def check_time() -> None:
    if seconds_left() <= 0:
        raise OutOfTime


def note_progress(sentence: str) -> None:
    """What to tell the user if the time runs out before the next note."""
    if (deadline := _running.get()) is not None:
        deadline.progress = sentence
