"""A progress bar on standard error, shown only on a terminal and only once work has taken a while."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

_QUIET_SECONDS = 1.0
_shown: list[Progress] = []


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Yields the function to call after each step. A bar inside another stays hidden."""
    console = Console(stderr=True)
    if _shown or not (console.is_terminal or console.is_jupyter):
        yield lambda: None
        return
    # The numerics silence CasADi by swapping sys.stderr, so the bar keeps its own hold on the stream.
    console.file = console.file
    columns: list[Any] = [*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn()]
    columns += ["left", TimeRemainingColumn()] if total else []
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False, redirect_stderr=False)
    task, began = bar.add_task(description, total=total), time.monotonic()

    def advance() -> None:
        bar.advance(task)
        if time.monotonic() - began > _QUIET_SECONDS:
            bar.start()

    _shown.append(bar)
    try:
        yield advance
    finally:
        _shown.clear()
        if bar.live.is_started:
            bar.stop()
