"""Speed, as ratios within one run: python -m benchmarks

Each piece of work runs in a process of its own, after the imports and one small solve that loads
what libraries load on first use. The times are wall-clock, so keep the machine idle.
The studies are timed on the first release too, which git unpacks into a temporary folder.
"""

import ctypes
import gc
import math
import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from typing import NamedTuple

import click
import psutil

from benchmarks import first_release

_STUDIES = {
    "aeration": "Least aeration on ASM1",
    "design": "The optimum of asm1-design",
    "municipal": "The municipal plant's optimum",
    "sweep": "A sweep of {points:,} plants",
    "diagram": "Wang's operating diagram",
}
_ROWS = ("state", "scaling", "operated", "branches", *_STUDIES)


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


def _best(name: str, times: int) -> Measured:
    # Workers import this file under its package name, since a package's __main__ is not re-run.
    from benchmarks.__main__ import measure as in_worker

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return min(pool.submit(in_worker, name).result() for _ in range(times))


def _in_turns(names: list[str], repeat: int) -> list[Measured]:
    """They take turns, so that a machine whose speed drifts treats them alike."""
    rounds = [[_best(name, 1) for name in names] for _ in range(repeat)]
    return list(map(min, zip(*rounds, strict=True)))


def _one_state(repeat: int) -> None:
    names = ["scipy", "cvodes", "shooting", "cold", "again", "again_ipopt"]
    scipy, cvodes, shooting, cold, again, again_ipopt = _in_turns(names, repeat)
    click.echo(f"Imports and first use, left out below: {cold.import_seconds:.1f} s")
    click.echo("\nThe municipal SBR to 1e-4                       seconds   times as fast as SciPy cycling")
    for title, seconds, target in [
        ("Cycling with SciPy's LSODA", scipy.seconds, None),
        ("Cycling with CVODES", cvodes.seconds, None),
        ("Newton shooting alone", shooting.seconds, None),
        ("Case file to verified state, cold", cold.seconds, 15),
        ("Again after a 10% change, verified", again.seconds / 10, 80),
        ("Again after a 10% change, IPOPT alone", again_ipopt.seconds / 10, None),
    ]:
        ratio = scipy.seconds / seconds
        goal = f"   target {target}: {_verdict(ratio >= target)}" if target else ""
        click.echo(f"{title:46}{seconds:9.3f}{ratio:9.1f}{goal}")
    ratio = cvodes.seconds / cold.seconds
    click.echo(f"Cold is {ratio:.2f} times as fast as CVODES cycling, target 3: {_verdict(ratio >= 3)}")


def _scaling(repeat: int) -> None:
    click.echo("\nTen times the ...    time   added memory")
    cold, old_sludge = _in_turns(["cold", "old_sludge"], repeat)
    ratio = old_sludge.seconds / cold.seconds
    click.echo(f"{'sludge age':18}{ratio:6.1f}x{'':15}   target 1.5x: {_verdict(ratio <= 1.5)}")
    for name in "mesh", "phases", "units":
        one, ten = _best(f"{name}_1", repeat), _best(f"{name}_10", 1)
        slower, larger = ten.seconds / one.seconds, ten.added_megabytes / one.added_megabytes
        met = _verdict(slower <= 15 and larger <= 12)
        click.echo(f"{name:18}{slower:6.1f}x{larger:14.1f}x   target 15x and 12x: {met}")


def _operated(repeat: int) -> None:
    click.echo("\nFrom cold, with ...     seconds   times the plain plant")
    rows = {"dosed": ("a dose", 2), "until": ("a condition", 2), "held": ("held solids", 2)}
    rows["layers_10"] = ("10 layers", 10)
    plain, *found = _in_turns(["cold", *rows], repeat)
    for (title, most), own in zip(rows.values(), found, strict=True):
        ratio = own.seconds / plain.seconds
        click.echo(f"{title:22}{own.seconds:9.2f}{ratio:9.1f}   target {most}: {_verdict(ratio <= most)}")
    for count in 20, 40:
        seconds = _best(f"layers_{count}", 1).seconds
        power = math.log(seconds / found[-1].seconds, count / 10)
        met = _verdict(power <= 1.5)
        click.echo(f"{count} layers{seconds:22.2f}   from 10, the power {power:.2f}, target 1.5: {met}")


def _within_limits(title: str, found: Measured, limit: float) -> None:
    met = _verdict(found.seconds < limit and found.peak_megabytes < 1000)
    figures = f"{found.seconds:.1f} s and {found.peak_megabytes:.0f} MB"
    click.echo(f"\n{title}: {figures}   target {limit} s and 1 GB: {met}")


def _against_first_release(names: list[str], repeat: int, points: int) -> None:
    click.echo(f"\n{'Study':31}{first_release.COMMIT:>9} s{'now, s':>9}{'share':>8}")
    with first_release.both_versions() as versions:
        for name in names:
            rounds = [
                [first_release.time_study(version, name, points) for version in versions]
                for _ in range(repeat if name == "aeration" else 1)
            ]
            old, new = map(min, zip(*rounds, strict=True))
            title, share = _STUDIES[name].format(points=points), new.seconds / old.seconds
            answer = new.answer if new.answer == old.answer else f"{new.answer}; WAS {old.answer}"
            figures = f"{old.seconds:11.1f}{new.seconds:9.1f}{share:8.2f}"
            click.echo(f"{title:31}{figures}   target a third: {_verdict(share <= 1 / 3)}   ({answer})")


@click.command(help=__doc__)
@click.option("--only", type=click.Choice(_ROWS), multiple=True, help="Run these rows alone. Repeatable.")
@click.option(
    "--repeat",
    type=click.IntRange(1),
    default=3,
    show_default=True,
    help="Of short work. The fastest counts.",
)
@click.option(
    "--points", type=click.IntRange(1), default=1000, show_default=True, help="Plants in the sweep."
)
@click.option("--all", "everything", is_flag=True, help="Also the sweep's memory and the cold-start trials.")
def main(only: tuple[str, ...], repeat: int, points: int, everything: bool) -> None:
    rows = only or _ROWS
    if "state" in rows:
        _one_state(repeat)
    if "scaling" in rows:
        _scaling(repeat)
    if "operated" in rows:
        _operated(repeat)
    if "branches" in rows:
        _within_limits("Wang's two branches", _best("branch", repeat), 3)
    if studies := [name for name in _STUDIES if name in rows]:
        _against_first_release(studies, repeat, points)
    if everything:
        from benchmarks import cold_starts, sweep

        for command, arguments in (sweep.main, ["--plants", str(points)]), (cold_starts.main, []):
            click.echo()
            command(arguments, standalone_mode=False)


if __name__ == "__main__":
    main()
