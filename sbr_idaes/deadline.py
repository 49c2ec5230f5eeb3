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
    """`at` is on the monotonic clock."""

    at: float
    progress: str = ""
    stage: str = "setting up the plant"

    @property
    def how_far(self) -> str:
        return self.progress or f"It was {self.stage}."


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


def is_set() -> bool:
    return _running.get() is not None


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


def note_stage(clause: str) -> None:
    """What the study is doing. The user is told of it only where no progress was noted."""
    if (deadline := _running.get()) is not None:
        deadline.stage = clause
