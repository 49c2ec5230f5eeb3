"""What surrounds every study: its turn among the threads, and its time limit."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from numbers import Real

from threadpoolctl import ThreadpoolController

from sbr_idaes import deadline
from sbr_idaes.errors import InputError, SolveError, shorten
from sbr_idaes.quantities import Units

DEFAULT_TIME_LIMIT = 600.0
"""Seconds."""

TimeLimit = float | str | None
"""Seconds, or text such as "30 min". None is the limit of the enclosing run, or else the default."""

one_at_a_time = threading.RLock()
"""Pyomo keeps state of its own while it builds and walks models, so threads take turns."""


class TimeLimitReached(SolveError):
    """More time might give an answer, so a sweep does not record this as a point's result."""


def read_time_limit(given: TimeLimit, place: str = "study.time_limit") -> float | None:
    """A time limit in seconds."""
    if given is None:
        return None
    is_amount = isinstance(given, str | Real) and not isinstance(given, bool)
    seconds = Units().read(given, "s", place) if is_amount else math.nan
    if not seconds > 0:
        raise InputError(f'{place}: give seconds above zero, or text such as "30 min", not {shorten(given)}.')
    return seconds


@contextmanager
def time_limited(time_limit: TimeLimit, key: str = "study.time_limit") -> Iterator[None]:
    """Raises TimeLimitReached, with how far the work came. `key` is what raises the limit."""
    seconds = read_time_limit(time_limit, key)
    if seconds is None and deadline.is_set():
        yield
        return
    seconds = seconds or DEFAULT_TIME_LIMIT
    is_own = seconds < deadline.seconds_left()
    with deadline.within(seconds) as own:
        try:
            yield
        except deadline.OutOfTime:
            if not is_own:
                raise
            raise TimeLimitReached(
                f"The study reached its time limit of {seconds:g} s. {own.how_far} "
                f'To go on for longer, raise {key}, as in "30 min".'
            ) from None


@contextmanager
def running(time_limit: TimeLimit) -> Iterator[None]:
    """Run a study. Its time counts from when its turn comes."""
    # Our matrices are small. On a busy machine, BLAS's threads wait for each other, which is far slower.
    with one_at_a_time, time_limited(time_limit), _thread_pools().limit(limits=1, user_api="blas"):
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
