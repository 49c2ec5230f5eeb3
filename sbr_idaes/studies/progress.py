"""How far a study has come. A bar shows it on a terminal, once the work has taken a while."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, ProgressColumn, TimeElapsedColumn, TimeRemainingColumn

from sbr_idaes.deadline import note_progress

_QUIET_SECONDS = 1.0
_shown: list[Progress] = []


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Yields the function to call after each step, which also notes how far the study has come."""
    steps = 0

    def note() -> None:
        note_progress(f"{description}: {steps:,}{f' of {total:,}' if total else ' steps'} done.")

    with _bar(description, total) as show:

        def advance() -> None:
            nonlocal steps
            steps += 1
            note()
            show()

        note()
        yield advance


@contextmanager
def _bar(description: str, total: int | None) -> Iterator[Callable[[], None]]:
    """A bar inside another stays hidden."""
    console = Console(stderr=True)
    if _shown or not (console.is_terminal or console.is_jupyter):
        yield lambda: None
        return
    # The numerics silence CasADi by swapping sys.stderr, so the bar keeps its own hold on the stream.
    console.file = console.file
    columns: list[str | ProgressColumn] = [
        *Progress.get_default_columns()[:2],
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    ]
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
