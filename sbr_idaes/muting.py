"""Silences the libraries that one thread calls, while other threads go on printing and logging."""

import logging
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

_STREAMS = ("stdout", "stderr")
_lock = threading.Lock()
_muted: Counter[int] = Counter()
"""How many `muted_output` blocks each thread is inside."""


class _Filtered:
    """Stands in for a stream, and drops what the muted threads write."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() in _muted else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def muted_output() -> Iterator[None]:
    """Drop what this thread prints. The last thread to leave puts the streams back."""
    thread = threading.get_ident()
    with _lock:
        _muted[thread] += 1
        for name in _STREAMS:
            if not isinstance(stream := getattr(sys, name), _Filtered | None):
                setattr(sys, name, _Filtered(stream))
    try:
        yield
    finally:
        with _lock:
            _muted[thread] -= 1
            if not _muted[thread]:
                del _muted[thread]
            for name in () if _muted else _STREAMS:
                if isinstance(stream := getattr(sys, name), _Filtered):
                    setattr(sys, name, stream.stream)


@contextmanager
def muted_logs() -> Iterator[None]:
    """Drop what this thread logs through Pyomo and IDAES."""
    thread = threading.get_ident()

    def from_another_thread(_: logging.LogRecord) -> bool:
        return threading.get_ident() != thread

    # A logger's own filters do not see the records of its children, but its handlers' do.
    handlers = {handler for name in ("", "pyomo", "idaes") for handler in logging.getLogger(name).handlers}
    for handler in handlers:
        handler.addFilter(from_another_thread)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(from_another_thread)
