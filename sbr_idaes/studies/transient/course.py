"""A transient's course, in as much detail as its plots need."""

from dataclasses import replace

import numpy as np

from sbr_idaes.dynamics.forcing import Forcing
from sbr_idaes.dynamics.simulation import Course, simulate
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import TIME
from sbr_idaes.results.cautions import Visited, bounded_terms, bounds_of
from sbr_idaes.results.readout import Readout
from sbr_idaes.studies.progress import progress

MAX_CYCLES = 50_000
MOST_CYCLES_IN_DETAIL = 60
NOISE = 1e-11
"""The integrator does not resolve less than this share of a component's scale, so that is shown as zero."""

_DENSE_POINTS, _LONG_SERIES = 1500, 200
_POINTS_PER_PIECE = 20


def course_of(readout: Readout, x: Array, forcing: Forcing, seconds: Array, tolerance: float) -> Course:
    plant, end = readout.plant, seconds[-1]
    if not plant.period:
        corners = np.append(forcing.corners[forcing.corners < end], end)
        if len(corners) > _LONG_SERIES:
            # Each set of stops needs an integrator of its own, so all stretches get the same.
            with progress("Stretches of the series", len(corners) - 1) as advance:
                return simulate(plant, x, forcing, seconds, (), 2, advance, tolerance)
        # A response is fastest just after a change, however long the run.
        early = np.geomspace(1e-6, 1, max(2, _DENSE_POINTS // len(corners)), endpoint=False)
        following = corners[:-1, None] + early * np.diff(corners)[:, None]
        times = np.unique(np.concatenate([np.linspace(0, end, _DENSE_POINTS), *following, corners, seconds]))
        with progress("Stretches of the series", len(corners) - 1) as advance:
            course = simulate(plant, x, forcing, times, on_progress=advance, tolerance=tolerance)
        return replace(
            course, asked=course.asked[np.searchsorted(times, seconds)], times=times, states=course.asked
        )
    count = end / min(sum(cycle.durations()) for cycle in plant.cycles)
    if count > MAX_CYCLES:
        raise InputError(f"study.times: that is {count:.3g} cycles; the limit is {MAX_CYCLES}.")
    watched = [*readout.effluent_terms(), *bounded_terms(bounds_of(readout))]
    detail = _POINTS_PER_PIECE if count < MOST_CYCLES_IN_DETAIL else 0
    with progress("Cycles", int(end / plant.period + 1e-9)) as advance:
        return simulate(plant, x, forcing, seconds, watched, detail, advance, tolerance)


def visited_on(readout: Readout, course: Course, forcing: Forcing) -> Visited:
    """Where a course is checked for being plausible: as each cycle ends, or else all along it."""
    if (cycles := course.cycles) is not None:
        return Visited(
            cycles.states, cycles.parameters, lambda row: f"In cycle {row + 1}", True, cycles.outputs
        )
    rows = slice(1 if readout.plant.period else None)
    parameters = np.array([forcing.at(second) for second in course.times[rows]])
    times = course.times / readout.units.size(TIME)
    return Visited(
        course.states[rows], parameters, lambda row: f"At {times[row]:.4g} {readout.units.time}", True
    )
