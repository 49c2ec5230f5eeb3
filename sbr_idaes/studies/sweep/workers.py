"""Where a sweep's points run: in this process, in local processes, or on a Dask cluster."""

import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from os import PathLike
from typing import TypeVar

from sbr_idaes.errors import InputError, SolveError, shorten
from sbr_idaes.studies.running import one_at_a_time

MAX_JOBS = 256

_Argument = TypeVar("_Argument")
_Answer = TypeVar("_Answer")

Task = tuple[int, _Argument]
"""A point's number, and the argument that the work takes."""
Answers = Generator[tuple[int, _Answer | None], None, None]
"""Numbers with their answers, in any order. An answer is None if its worker died."""

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_IDLE_SECONDS = 60
_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Execution:
    """How a sweep is run. None of this changes its answer."""

    jobs: int = 1
    scheduler: str | None = None
    journal: str | PathLike[str] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.jobs, bool) or self.jobs not in range(1, MAX_JOBS + 1):
            raise InputError(f"--jobs: give a whole number from 1 to {MAX_JOBS}, not {shorten(self.jobs)}.")
        if self.scheduler is not None and not (isinstance(self.scheduler, str) and self.scheduler.strip()):
            raise InputError("--scheduler: give a Dask scheduler's address, such as tcp://HOST:8786.")
        if self.scheduler is not None and self.jobs != 1:
            raise InputError("--jobs: give either this or --scheduler. A cluster brings its own workers.")


def answers(
    work: Callable[[_Argument], _Answer], tasks: Iterable[Task[_Argument]], execution: Execution
) -> Answers[_Answer]:
    """`work` applied to each task. Only a few are handed out at a time, so memory stays flat."""
    if execution.scheduler is not None:
        return _on_cluster(work, iter(tasks), execution.scheduler)
    return (
        _here(work, tasks) if execution.jobs == 1 else _in_processes(work, iter(tasks), int(execution.jobs))
    )


def _here(work: Callable[[_Argument], _Answer], tasks: Iterable[Task[_Argument]]) -> Answers[_Answer]:
    for number, argument in tasks:
        with _interruptible():
            answer = work(argument)
        yield number, answer


@contextmanager
def _interruptible() -> Iterator[None]:
    """CasADi turns Ctrl-C into a solver's failure, which must not be taken for a point's answer."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = []

    def note(*_: object) -> None:
        pressed.append(True)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt


def _in_processes(
    work: Callable[[_Argument], _Answer], tasks: Iterator[Task[_Argument]], jobs: int
) -> Answers[_Answer]:
    """Each worker is a pool of its own, because one death breaks a whole pool.

    loky, unlike multiprocessing, does not run the caller's script again in its workers.
    """
    from loky import ProcessPoolExecutor

    pools: dict[int, ProcessPoolExecutor] = {}
    running: dict[Future[_Answer], tuple[int, Task[_Argument], bool]] = {}

    def hand_out(slot: int, task: Task[_Argument] | None, again: bool = False) -> None:
        if task is None:
            return
        if slot not in pools:
            pools[slot] = ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, initializer=_start, env=_ONE_THREAD)
        try:
            running[pools[slot].submit(work, task[1])] = slot, task, again
        except BrokenExecutor:  # It died between two points.
            pools.pop(slot).shutdown(kill_workers=True)
            hand_out(slot, task, again)

    try:
        for slot in range(jobs):
            hand_out(slot, next(tasks, None))
        while running:
            # Windows delivers Ctrl-C only between waits.
            for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                slot, task, again = running.pop(future)
                died = isinstance(future.exception(), BrokenExecutor)
                if died:
                    pools.pop(slot).shutdown(kill_workers=True)
                if died and not again:
                    hand_out(slot, task, again=True)
                else:
                    yield task[0], None if died else future.result()
                    hand_out(slot, next(tasks, None))
    finally:
        for pool in pools.values():
            pool.shutdown(kill_workers=bool(running))


def _start() -> None:
    """A worker leaves Ctrl-C and standard output to its parent, and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stdout = sys.stderr
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:  # On Windows this never changes, and the idle timeout ends the worker.
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(
    work: Callable[[_Argument], _Answer], tasks: Iterator[Task[_Argument]], address: str
) -> Answers[_Answer]:
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler: this needs Dask. Run: pip install "sbr-idaes[dask]"') from None
    place, ours = f"--scheduler {shorten(address)}", version("sbr-idaes")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # Dask raises many unrelated types for a malformed address.
        raise InputError(f"{place}: no Dask scheduler answers there ({shorten(error, 200)}).") from None
    running: dict[distributed.Future, Task[_Argument]] = {}
    finished = distributed.as_completed(loop=client.loop)
    # Dask blames a death on all that the worker had queued, so those points get a turn alone.
    suspects: deque[Task[_Argument]] = deque()

    def submit(task: Task[_Argument]) -> distributed.Future:
        return client.submit(_on_dask_worker, work, task[1], ours, pure=False)

    def top_up() -> None:
        room = 2 * max(sum(client.nthreads().values()), 4) - len(running)
        for _, task in zip(range(room), tasks, strict=False):
            running[future := submit(task)] = task
            finished.add(future)

    def answer(future: distributed.Future) -> _Answer | None:
        try:
            return future.result()
        except distributed.KilledWorker:
            return None

    try:
        if not client.nthreads():
            print(f"The Dask cluster at {address} has no workers yet. Waiting for one.", file=sys.stderr)
        top_up()
        for future in finished:
            task = running.pop(future)
            if (found := answer(future)) is None:
                suspects.append(task)
            else:
                yield task[0], found
            top_up()
        for task in suspects:
            yield task[0], answer(submit(task))
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    except (Exception, CancelledError) as error:
        raise SolveError(
            f"{place}: the cluster failed ({type(error).__name__}: {shorten(error, 200)}). Check that its "
            f"scheduler is running, and that it and its workers have sbr-idaes {ours}."
        ) from None
    finally:
        client.close()


def _on_dask_worker(work: Callable[[_Argument], _Answer], argument: _Argument, wanted: str) -> _Answer:
    if (installed := version("sbr-idaes")) != wanted:
        raise InputError(f"a worker has sbr-idaes {installed}, and this computer has {wanted}.")
    with one_at_a_time:  # A Dask worker may have many threads.
        return work(argument)
