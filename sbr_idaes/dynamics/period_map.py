"""A plant under inputs that repeat, as a map from one period to the next, and the state that repeats."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData
from scipy.linalg import expm

from sbr_idaes.deadline import note_stage
from sbr_idaes.dynamics.forcing import Patterned, Swings
from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.dynamics.real_time import Position, RealTime
from sbr_idaes.dynamics.record import Gauges, Record
from sbr_idaes.dynamics.seeding import check_design, seeded_state
from sbr_idaes.dynamics.staggered import plumbing
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.equilibria import Equilibrium
from sbr_idaes.numerics.repetition import FixedPoint, fixed_point, multipliers
from sbr_idaes.numerics.templates import Array, assign, values_of

MAX_CYCLES = 1000
_LEAST_ELEMENTS, _ELEMENTS_IN_A_CYCLE = 96, 48


@dataclass
class Rhythm:
    """Factors on some fixed variables, a column for each, at `seconds` that run from 0 to the period."""

    seconds: Array
    variables: Sequence[VarData]
    factors: Array

    @classmethod
    def flat(cls, period: float) -> "Rhythm":
        return cls(np.array([0.0, period]), [], np.ones((2, 0)))

    def _on(self, plant: Plant, factors: Array) -> Array:
        place = {id(item): k for k, item in enumerate(plant.parameters)}
        found = np.ones((len(factors), len(plant.parameters)))
        for variable, column in zip(self.variables, factors.T, strict=True):
            if id(variable) in place:
                found[:, place[id(variable)]] = column
        return found

    def swings(self, plant: Plant) -> Swings:
        return Swings(self.seconds, self._on(plant, self.factors))

    def means(self, plant: Plant) -> Array:
        """The factors of the mean load: a stream's others are weighted by that of its flow."""
        columns, flat = (
            dict(zip(map(id, self.variables), self.factors.T, strict=True)),
            np.ones(len(self.seconds)),
        )
        found = []
        for variable in self.variables:
            flow = variable.parent_block().component("flow_vol")
            weights = flat if flow is variable else columns.get(id(flow), flat)
            found.append(weighted_mean(self.seconds, columns[id(variable)], weights))
        return np.asarray(self._on(plant, np.array([found]))[0])


def weighted_mean(times: Array, values: Array, weights: Array) -> float:
    """Of two courses that are straight between the times."""
    a, b, v, w, spans = values[:-1], values[1:], weights[:-1], weights[1:], np.diff(times)
    return float(spans @ (a * (2 * v + w) + b * (v + 2 * w)) / (3 * spans @ (v + w)))


def widest_element(plant: Plant, span: float) -> float:
    """The seconds that five points of a record may span."""
    return min([span / _LEAST_ELEMENTS, *(c.durations().sum() / _ELEMENTS_IN_A_CYCLE for c in plant.cycles)])


class PeriodMap:
    """Implements `numerics.repetition.DearMap`, at the inputs that the model held at the last `take_inputs`.

    The tanks' clocks are no part of the map's state. Only `advance` moves them on.
    """

    discrete = True

    def __init__(self, real: RealTime, rhythm: Rhythm) -> None:
        self.real, self.scale, self.groups = real, real.scale, real.groups
        self._on_closed, self.swings = rhythm.swings(real.closed), rhythm.swings(real.plant)
        self.period = self.swings.period
        self._last: tuple[bytes, Position] | None = None
        self._means = rhythm.means(real.closed)

    @cached_property
    def _gauges(self) -> Gauges:
        return Gauges(self.real, [], [])

    @property
    def tolerance(self) -> float:
        return self.real.tolerance

    @tolerance.setter
    def tolerance(self, value: float) -> None:
        self.real.tolerance, self._last = value, None

    @property
    def has_memory(self) -> bool:
        """Whether the clocks depend on the state."""
        return self.real.motion.single.has_conditions

    def mean_inputs(self) -> Array:
        return np.asarray(self.real.closed.values() * self._means)

    def take_inputs(self) -> None:
        """Check the model's inputs, and plan the levels and the batches by their means."""
        real, closed = self.real, self.real.closed
        check_design(closed, self.mean_inputs())
        for cycle in closed.cycles:
            count = self.period / cycle.durations().sum()
            if not 1 <= round(count) <= MAX_CYCLES or abs(count / round(count) - 1) > 1e-6:
                raise InputError(
                    f"feed.pattern.period: it is {count:.6g} cycles of {cycle.unit.key}, and must be a whole "
                    f"number of them, up to {MAX_CYCLES:,}."
                )
        self.extremes = closed.values() * np.array([f(self._on_closed.factors, 0) for f in (np.min, np.max)])
        real.take_plan()
        self.forcing = Patterned(real.plant.values(), [], self.swings)
        with real.opened():
            check_least_flows(real, self.forcing.base * self.swings.factors.min(axis=0))
        self._last = None

    def start(self, x: Array | None = None) -> tuple[Array, Equilibrium | None]:
        """The map's state for one of the closed plant: x, or else its equilibrium under the mean load."""
        self.take_inputs()
        at_mean = seeded_state(self.real.closed, self.mean_inputs()) if x is None else None
        self.position = self.real.beginning(at_mean.x if at_mean else np.asarray(x), self.mean_inputs())
        self.forcing, self._buffered = (
            Patterned(self.real.plant.values(), [], self.swings),
            dict[int, float](),
        )
        return self.with_buffers_sized(self.position.y), at_mean

    def with_buffers_sized(self, x: Array) -> Array:
        """x with each buffer so full that it just falls to its lowest volume."""
        x, self._last = x.copy(), None
        for u, battery in enumerate(self.real.motion.batteries):
            if buffer := plumbing(battery.cycle).buffer:
                held, lowest = battery.buffer[0], pyo.value(buffer.lowest)
                x[held] = lowest + 1.1 * self.real.motion.buffers[0, u] * self.period
                x[held] += lowest - self.record(x, self._gauges, fineness=4).lowest[held]
                self._buffered[held] = x[held]
        return x

    def _followed(self, x: Array, record: Record | None = None) -> Position:
        free = self.real.free_states(x, self.extremes)
        return self.real.follow(replace(self.position, y=x), self.forcing, self.period, free, record)

    def record(self, x: Array, gauges: Gauges, levels: Array | None = None, fineness: int = 1) -> Record:
        record = Record(gauges, widest_element(self.real.plant, self.period) / fineness, levels=levels)
        self._followed(x, record)
        return record

    def _end(self, x: Array) -> Position:
        if self._last is None or self._last[0] != x.tobytes():
            self._last = x.tobytes(), self._followed(x)
            # A buffer ends as it began however full that was, so its volume is no unknown.
            self._last[1].y[list(self._buffered)] = list(self._buffered.values())
        return self._last[1]

    def residual(self, x: Array, p: Array) -> Array:
        return np.asarray(self._end(x).y - x)

    def advance(self, x: Array, p: Array, span: float) -> Array:
        for _ in range(max(1, round(span))):
            end = self._end(x)
            if self.position.clocks is None or self.has_memory:
                self._last = None
            self.position, x = end, end.y
        return x

    def jacobian_guess(self, at_mean: Equilibrium) -> Array:
        """That of the residual, were the inputs constant and the tanks in step."""
        real, closed = self.real, self.real.closed
        scaled = at_mean.jacobian * closed.scale / closed.scale[:, None]

        def over_period(part: Array) -> Array:
            if not closed.discrete:
                return np.asarray(expm(part * self.period / closed.time_unit))
            return np.linalg.matrix_power(part + np.eye(len(part)), round(self.period / closed.period))

        spread = np.zeros((len(self.scale), len(closed.scale)))
        for k in range(len(closed.scale)):
            spread[real.copies_of(k), k] = 1.0
        mean = (spread / np.maximum(spread.sum(axis=0), 1)).T
        guess = spread @ over_period(scaled) @ mean
        for battery in real.motion.batteries:
            # Where its tanks differ, each forgets that by itself.
            own = [k for k, site in enumerate(real.plant.sites) if site[0] is battery.cycle.unit]
            places = [real.motion.views[n][k] for n in battery.tracks for k in own]
            apart = np.eye(len(battery.tracks)) - 1 / len(battery.tracks)
            guess[np.ix_(places, places)] += np.kron(apart, over_period(scaled[np.ix_(own, own)]))
        return np.asarray((guess - np.eye(len(guess))) * self.scale[:, None] / self.scale)

    def repeating(self, tolerance: float, with_multipliers: bool = True) -> FixedPoint:
        """The state that a plant seeded with plenty of sludge comes to repeat."""
        x, at_mean = self.start()
        assert at_mean is not None
        note_stage("following the plant from period to period")
        state = fixed_point(self, x, guess := self.jacobian_guess(at_mean), tolerance)
        return replace(state, multipliers=multipliers(self, state, guess)) if with_multipliers else state


def check_least_flows(real: RealTime, p: Array) -> None:
    """Refuse set outflows that take more than flows in at some moment. `p` has the least inflows."""
    plant, pulsed = real.plant, [cycle for cycle in real.plant.cycles if plumbing(cycle).has_pulses]
    flows = [plumbing(cycle).outflows[0].flow_vol for cycle in pulsed]
    p = p * (1 - plant.direction(flows, np.ones(len(flows))))
    given = [
        (item, value) for item, value in zip(plant.parameters, p, strict=True) if item.is_variable_type()
    ]
    variables = [*(item for item, _ in given), *plant.states, *plant.unknowns, *plant.outputs]
    before = values_of(variables)
    try:
        assign(variables[: len(given)], np.array([value for _, value in given]))
        plant.load(plant.scale, p, integrate=False)
        for network in plant.networks:
            network.check_flows(is_passing=True)
        for unit in plant.continuous:
            unit.check_design(is_passing=True)
    except InputError as error:
        when = f"between the draws of {pulsed[0].unit.key}" if pulsed else "at the lowest inflow"
        raise InputError(f"{error} That is {when}.") from None
    finally:
        assign(variables, before)
