"""Speed, as ratios within one run: python -m benchmarks

Each piece of work runs in a process of its own, after the imports and one small solve that loads
what libraries load on first use. The times are wall-clock, so keep the machine idle.
"""

import ctypes
import gc
import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from typing import NamedTuple

import click
import psutil


class Measured(NamedTuple):
    seconds: float
    import_seconds: float
    peak_megabytes: float
    added_megabytes: float


def measure(name: str) -> Measured:
    began = time.perf_counter()
    import sbr_idaes
    from benchmarks.work import WORK

    sbr_idaes.run("wang-c2")
    import_seconds, work = time.perf_counter() - began, WORK[name]()
    gc.collect()
    # Memory that the preparation freed would otherwise be used again, and not count as added.
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    process, done = psutil.Process(), threading.Event()
    memory = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.1):
            memory.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    began = time.perf_counter()
    work()
    seconds = time.perf_counter() - began
    done.set()
    peak = max(*memory, process.memory_info().rss)
    return Measured(seconds, import_seconds, peak / 1e6, (peak - memory[0]) / 1e6)


def _verdict(is_met: bool) -> str:
    return "met" if is_met else "MISSED"


@click.command(help=__doc__)
@click.option("--repeat", type=click.IntRange(1), default=3, show_default=True, help="The fastest counts.")
@click.option("--all", "everything", is_flag=True, help="Also the sweep and the cold-start trials.")
def main(repeat: int, everything: bool) -> None:
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1)

    def best(name: str, times: int = repeat) -> Measured:
        # Workers import this file under its package name, since a package's __main__ is not re-run.
        from benchmarks.__main__ import measure as in_worker

        return min(pool.submit(in_worker, name).result() for _ in range(times))

    # These take turns, so that a machine whose speed drifts treats them alike.
    compared = ["scipy", "cvodes", "shooting", "cold", "old_sludge", "again", "again_ipopt"]
    rounds = [[best(name, 1) for name in compared] for _ in range(repeat)]
    scipy, cvodes, shooting, cold, old_sludge, again, again_ipopt = map(min, zip(*rounds, strict=True))
    click.echo(f"Imports and first use, left out below: {cold.import_seconds:.1f} s")
    click.echo("\nThe municipal SBR to 1e-4                       seconds   times faster than SciPy cycling")
    rows = [
        ("Cycling with SciPy's LSODA", scipy.seconds, None),
        ("Cycling with CVODES", cvodes.seconds, None),
        ("Newton shooting alone", shooting.seconds, None),
        ("Case file to verified state, cold", cold.seconds, 10),
        ("Again after a 10% change, verified", again.seconds / 10, 100),
        ("Again after a 10% change, IPOPT alone", again_ipopt.seconds / 10, 100),
    ]
    for title, seconds, target in rows:
        ratio = scipy.seconds / seconds
        goal = f"   target {target}: {_verdict(ratio >= target)}" if target else ""
        click.echo(f"{title:46}{seconds:9.3f}{ratio:9.1f}{goal}")
    ratio = cvodes.seconds / cold.seconds
    click.echo(f"Cold is {ratio:.2f} times as fast as CVODES cycling: {_verdict(ratio > 1)}")

    click.echo("\nTen times the ...    time   added memory")
    ratio = old_sludge.seconds / cold.seconds
    click.echo(f"{'sludge age':18}{ratio:6.1f}x{'':15}   target 1.5x: {_verdict(ratio <= 1.5)}")
    for name in "mesh", "phases", "units":
        one, ten = best(f"{name}_1"), best(f"{name}_10", 1)
        slower, larger = ten.seconds / one.seconds, ten.added_megabytes / one.added_megabytes
        met = _verdict(slower <= 15 and larger <= 12)
        click.echo(f"{name:18}{slower:6.1f}x{larger:14.1f}x   target 15x and 12x: {met}")

    click.echo("\nStudy                           seconds   times the cold solve   peak MB")
    for name, title, limit in (
        ("branch", "Wang's two branches", 3),
        ("diagram", "A whole operating diagram", 30),
        ("optimum", "Least aeration on ASM1", 10),
        ("municipal", "The municipal plant's optimum", 60),
    ):
        found = best(name, repeat if limit <= 10 else 1)
        met = _verdict(found.seconds < limit and found.peak_megabytes < 1000)
        figures = f"{found.seconds:8.1f}{found.seconds / cold.seconds:23.1f}{found.peak_megabytes:10.0f}"
        click.echo(f"{title:31}{figures}   target {limit} s and 1 GB: {met}")
    pool.shutdown()

    if everything:
        from benchmarks import cold_starts, sweep

        for command in sweep.main, cold_starts.main:
            click.echo()
            command([], standalone_mode=False)


if __name__ == "__main__":
    main()
