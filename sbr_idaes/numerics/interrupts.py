"""Ctrl-C and the deadline inside CasADi's calls, which swallow the exceptions of signal handlers."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from types import FrameType

import casadi as ca

from sbr_idaes.deadline import check_time, seconds_left

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, name)]
_Handler = Callable[[int, FrameType | None], object]


class _Thread(threading.local):
    is_guarded = False
    is_in_ipopt = False
    raised: BaseException | None = None


_thread = _Thread()


def _remembering(handler: _Handler) -> _Handler:
    def handle(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            _thread.raised = error
            if not _thread.is_in_ipopt:
                raise

    return handle


@contextmanager
def interruptible() -> Iterator[None]:
    """What a signal handler raises inside comes out as itself, whatever CasADi makes of it."""
    # Python runs signal handlers in the main thread only.
    if _thread.is_guarded or threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers = {number: handler for number in _SIGNALS if callable(handler := signal.getsignal(number))}
    try:
        _thread.is_guarded = True
        for number, handler in handlers.items():
            signal.signal(number, _remembering(handler))
        yield
    finally:
        _thread.is_guarded = False
        for number, handler in handlers.items():
            signal.signal(number, handler)
        raised, _thread.raised = _thread.raised, None
        if raised is not None:
            raise raised from None


def check_stop() -> None:
    """Raise an interrupt that CasADi swallowed, or OutOfTime."""
    if _thread.raised is not None:
        raise _thread.raised
    check_time()


@contextmanager
def in_ipopt() -> Iterator[None]:
    """Around a call of IPOPT, which `fuse` stops: the cause is raised once IPOPT has returned."""
    with interruptible():
        check_stop()
        try:
            _thread.is_in_ipopt = True
            yield
        finally:
            _thread.is_in_ipopt = False
        check_stop()


class _Fuse(ca.Callback):
    def __init__(self) -> None:
        super().__init__()
        self.construct("fuse", {})

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, _: Sequence[memoryview], results: Sequence[memoryview]) -> int:
        must_stop = _thread.raised is not None or seconds_left() <= 0
        results[0].cast("d")[0] = float("nan") if must_stop else 1.0
        return 0


_made = threading.Lock()
_only_fuse = cache(_Fuse)


def fuse(argument: ca.MX) -> ca.MX:
    """1, and NaN after Ctrl-C or the deadline. IPOPT stops at once on a derivative that it multiplies.

    CasADi's iteration callback would not do, since it is not called in IPOPT's restoration phase.
    """
    # Functions do not keep a callback's Python object alive, so there must never be a second one to lose.
    with _made:
        return _only_fuse()(argument)
