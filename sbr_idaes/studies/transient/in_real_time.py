"""A transient with each tank of an SBR on its own clock, and with the means and peaks of the run."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sbr_idaes.dynamics.forcing import Patterned
from sbr_idaes.dynamics.period_map import PeriodMap, check_least_flows, widest_element
from sbr_idaes.dynamics.real_time import RealTime
from sbr_idaes.dynamics.record import Record
from sbr_idaes.dynamics.simulation import Course
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.piecewise import Passage
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import TIME, VOLUME
from sbr_idaes.results.course_readout import CourseReadout
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result
from sbr_idaes.studies.pattern import Pattern, Storm, rhythm_of, switch_of
from sbr_idaes.studies.progress import progress
from sbr_idaes.studies.transient.change import Change, read_change
from sbr_idaes.studies.transient.course import MAX_CYCLES
from sbr_idaes.studies.transient.cycles import add_cycle_series

_MOST_PIECES = 2_000_000
_TICKS = 100


class RealTimeRun:
    """Runs from `start`: the word "steady" or "mean", or a state of the plant on cycle means."""

    def __init__(
        self, readout: Readout, pattern: Pattern | None, storm: Storm | None, tolerance: float
    ) -> None:
        self.readout, self._rhythm = readout, rhythm_of(pattern, readout)
        self._varies = pattern is not None or bool(readout.plant.cycles)
        self._real = RealTime(readout.plant, tolerance, switch_of(storm, readout))
        self._map, self._course = PeriodMap(self._real, self._rhythm), CourseReadout(readout, self._real)
        self._completed: list[tuple[float, Array]] = []
        self._storms = 0

    def follow(
        self, start: str | Array, changes: Sequence[Change], seconds: Array, mean_from: float
    ) -> Course:
        real, period_map, end = self._real, self._map, float(seconds[-1])
        self._check_length(end, mean_from)
        if isinstance(start, str) and start == "steady" and self._varies:
            per_step = real.tolerance
            y, real.tolerance = period_map.repeating(per_step**0.5, with_multipliers=False).x, per_step
        else:
            y = period_map.start(None if isinstance(start, str) else start)[0]
        self._note_tops(y)
        forcing, free = self._forced(changes, y, np.append(seconds, mean_from))
        asked = np.tile(y, (len(seconds), 1))
        with progress("Percent of the run", _TICKS) as advance:
            on_piece = self._watcher(seconds, asked, advance)
            widest = widest_element(real.plant, min(end, period_map.period))
            self._record = Record(self._course.gauges, widest, mean_from, self._course.levels, on_piece)
            self._end = real.follow(replace(period_map.position, y=y), forcing, end, free, self._record).y
        self._course.check_signs(self._record)
        times, states, *_ = self._record.rows()
        return Course(real.as_closed(asked), times, real.as_closed(states), warnings=self._overflows())

    def _check_length(self, end: float, mean_from: float) -> None:
        cycles = [cycle.durations().sum() for cycle in self._real.plant.cycles]
        if not 0 <= mean_from <= end - max(cycles, default=0.0) or mean_from == end:
            before = "at least one cycle before" if cycles else "before"
            raise InputError(f"study.mean_from: it lies from 0 to {before} the last of study.times.")
        if (count := end / min(cycles, default=np.inf)) > MAX_CYCLES:
            raise InputError(f"study.times: that is {count:.3g} cycles; the limit is {MAX_CYCLES}.")
        if (count := end / self._map.period * len(self._rhythm.seconds)) > _MOST_PIECES:
            raise InputError(
                f"study.times: that passes {count:.3g} points of the pattern; the limit is {_MOST_PIECES:,}."
            )

    def _note_tops(self, y: Array) -> None:
        """The tanks and the buffers are taken to be built for the first period."""
        motion, self._tops = self._real.motion, np.zeros(0)
        if motion.batteries:
            usual = self._map.record(y, self._course.gauges)
            self._tops = np.maximum(
                usual.highest_volume, [b.cycle.unit.volume.value for b in motion.batteries]
            )
            motion.buffers[1] = [
                usual.highest[b.buffer[0]] * 1.001 if b.buffer else 0 for b in motion.batteries
            ]

    def _forced(self, changes: Sequence[Change], y: Array, stops: Array) -> tuple[Patterned, Array]:
        """The forcing, with a corner at each stop, and the states that are free to leave zero under it."""
        real, (base, swings) = self._real, (self._map.forcing.base, self._map.swings)
        read = [read_change(change, self.readout, real.plant) for change in changes]
        until, least = np.full(len(base), np.inf), base * swings.factors.min(axis=0)
        for change, (direction, instants, amounts, _) in zip(changes, read, strict=True):
            lowest = base + direction * min(amounts.min(), 0.0 if instants[0] else np.inf)
            lowest *= 1.0 if change.replaces_pattern else swings.factors.min(axis=0)
            least = np.where(direction != 0, np.minimum(least, lowest), least)
            until[(direction != 0) & change.replaces_pattern] = instants[0]
        with real.opened():
            check_least_flows(real, least)
        extremes = [*self._map.extremes]
        for direction, _, amounts, _ in (
            read_change(change, self.readout, real.closed) for change in changes
        ):
            extremes.append(extremes[1] + direction * amounts.max())
        return Patterned(base, read, swings, until, stops), real.free_states(y, extremes)

    def _watcher(
        self, seconds: Array, asked: Array, advance: Callable[[], None]
    ) -> Callable[[Passage], None]:
        motion, slack, ticks = self._real.motion, 1e-9 * seconds[-1], 0

        def on_piece(passage: Passage) -> None:
            nonlocal ticks
            piece, (begin, end) = passage.piece, passage.piece.span
            if end > begin:
                asked[slice(*np.searchsorted(seconds, [begin + slack, end + slack], "right"))] = (
                    passage.states[-1]
                )
            if motion.tracks and piece.law is motion.restarting(0) and end > 0:
                self._completed.append((end, passage.states[-1][motion.batteries[0].sent[0]]))
            while ticks < int(_TICKS * end / seconds[-1] + 1e-9):
                ticks += 1
                advance()

        return on_piece

    def _overflows(self) -> list[str]:
        units, cycles = self.readout.units, self._real.plant.cycles
        size, label = units.size(VOLUME), units.label(VOLUME)
        return [
            f"A tank of {cycle.unit.key} rises to {reached / size:.4g} {label}, above the {top / size:.4g} "
            "of its usual inflow. A real tank may overflow, or end its fill early."
            for cycle, reached, top in zip(cycles, self._record.highest_ever, self._tops, strict=True)
            if reached > top * (1 + 1e-3)
        ]

    def add_to(self, result: Result) -> None:
        readout, keys = self.readout, self._course.keys(self._record, self._end)
        self._course.add_to(result, self._record, keys, "outflow", "The inflow and the effluent")
        result.data |= {
            key: item for key, item in keys.items() if key not in ("start", "stages", "washed_out")
        }
        if self._real.switch:
            result.data["storm_cycles"] = self._real.storm_cycles
        cycles = readout.plant.cycles
        if len(cycles) == 1 and not readout.plant.continuous and self._completed:
            ends, sent = map(np.array, zip(*self._completed, strict=True))
            add_cycle_series(
                result, readout, ends / readout.units.size(TIME), sent[:, 1:] / (sent[:, :1] + 1e-30)
            )
            return
        means, peaks = keys["effluent"], keys["effluent_peak"]
        fates = [
            f"{j} averages {means[j]:.4g} and peaks at {peaks[j]:.4g} {readout.label(j)}"
            for j in readout.of_concern(next(iter(readout.substrates()), None))
        ]
        result.verdict += f" In the effluent, {'; '.join(fates)}." * bool(fates)
