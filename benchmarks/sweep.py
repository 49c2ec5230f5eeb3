"""Time and memory of a Monte Carlo sweep of ASM1 plants.

python -m benchmarks.sweep --plants 1000 --jobs 2
"""

import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass

import click
import psutil

import sbr_idaes
from benchmarks.public_work import DRAWS


@dataclass
class SweepFigures:
    """Times include starting the workers, and writing the journal."""

    plants: int
    jobs: int
    solved: int
    nitrifying: int
    seconds: float
    processor_seconds_per_plant: float
    peak_megabytes_by_quarter: list[float]
    """Resident memory of this process and its workers together, in each quarter of the time."""


def measure(plants: int, jobs: int) -> SweepFigures:
    """Sweep the bundled municipal SBR over its sludge age, exchange, aeration, load and nitrifiers."""
    run, own, done = sbr_idaes.run, psutil.Process(), threading.Event()
    memory: list[tuple[float, float]] = []
    busy: dict[int, float] = {}

    def sample() -> None:
        resident = 0.0
        for process in own, *own.children(recursive=True):
            with suppress(psutil.Error):  # A worker may end at any moment.
                resident += process.memory_info().rss / 1e6
                busy[process.pid] = sum(process.cpu_times()[:2])
        memory.append((time.perf_counter(), resident))

    def watch() -> None:
        while not done.wait(1.0):
            sample()

    sample()
    before, began, watcher = dict(busy), time.perf_counter(), threading.Thread(target=watch)
    watcher.start()
    try:
        with tempfile.TemporaryDirectory() as folder:
            result = run(
                "asm1-sweep", {"study.samples": plants, "study.vary": DRAWS}, jobs=jobs, journal=folder
            )
    finally:
        done.set()
        watcher.join()
    sample()
    seconds, points = time.perf_counter() - began, result.frames["points"]
    quarters = [
        max((size for at, size in memory if k <= 4 * (at - began) / seconds <= k + 1), default=0.0)
        for k in range(4)
    ]
    return SweepFigures(
        plants,
        jobs,
        result.data["solved"],
        int(points["washed_out"].eq("").sum()),
        seconds,
        sum(used - before.get(pid, 0.0) for pid, used in busy.items()) / plants,
        quarters,
    )


@click.command(help=__doc__)
@click.option("--plants", type=click.IntRange(1), default=1000, show_default=True)
@click.option("--jobs", type=click.IntRange(1), default=2, show_default=True)
def main(plants: int, jobs: int) -> None:
    figures = measure(plants, jobs)
    click.echo(f"{figures.solved} of {plants} plants solved, {figures.nitrifying} of them with nitrifiers")
    click.echo(f"{figures.seconds:.1f} s with --jobs {jobs}")
    click.echo(f"{figures.processor_seconds_per_plant:.3f} s of processor time per plant")
    sizes = ", ".join(f"{size:.0f}" for size in figures.peak_megabytes_by_quarter)
    click.echo(f"{sizes} MB at most, in the four quarters of that time")


if __name__ == "__main__":
    main()
