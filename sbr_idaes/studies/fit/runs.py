"""A plant's runs as functions of the unknowns of a fit, generated from its Pyomo equations."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from sbr_idaes.dynamics.cycle_equations import RATE_FLOOR
from sbr_idaes.dynamics.forcing import Forcing
from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.dynamics.seeding import generous_seed, seeded_state
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics import shooting
from sbr_idaes.numerics.equilibria import (
    Equilibrium,
    absent_groups,
    mask_without,
    newton,
)
from sbr_idaes.numerics.integration import IntegrationError, call
from sbr_idaes.numerics.piecewise import Law, Piece, integrate_pieces
from sbr_idaes.numerics.templates import Array, values_of

MAX_PIECES = 5000


class Dynamics:
    """The laws of a plant's tanks, or of its SBR's phases, and what is measured on it.

    The plant's parameters are p + `directions` @ unknowns. A law's constants are p, the change of p
    over the piece, where the piece begins in its phase, its length, and the rate floor.
    """

    def __init__(self, plant: Plant, directions: Array, measured: Sequence[Any], scale: Array, place: str):
        if plant.cycles and (plant.tanks or len(plant.states) > len(plant.cycles[0].states)):
            raise InputError(f"{place}: a fit takes one SBR unit, or continuous tanks, but no mix or loop.")
        self.plant, self.directions = plant, directions
        algebra, t = plant.algebra, plant.time
        self.tau, self.unknowns = ca.SX.sym("tau"), ca.SX.sym("unknowns", directions.shape[1])
        self.constants = ca.SX.sym("constants", 2 * len(directions) + 3)
        p, change, begin, length, floor = ca.vertsplit(
            self.constants, np.cumsum([0, len(directions), len(directions), 1, 1, 1]).tolist()
        )
        moved = p + self.tau * change + ca.mtimes(ca.sparsify(ca.DM(directions)), self.unknowns)

        def of(expressions: Any) -> ca.SX:
            found = algebra.of(expressions)
            newly_met = algebra.parameters[len(directions) :]
            return ca.substitute(
                found,
                ca.vertcat(algebra.of(plant.parameters), algebra.of(newly_met), algebra.floor),
                ca.vertcat(moved, ca.DM(values_of(newly_met)), floor),
            )

        x, seen = of(plant.states), of(measured)
        self.tallies: list[Any] = []
        """Results of a whole cycle, such as its mean effluent, that are integrated beside the content."""
        if plant.cycles:
            cycle = plant.cycles[0]
            if ca.depends_on(of(cycle.unit.duration.values()), self.unknowns):
                raise InputError(f"{place}: a phase's duration cannot be estimated.")
            self.tallies = [v for v in cycle.outputs if ca.depends_on(seen, algebra.of([v]))]
            slopes, offsets, sizes = [], ca.SX.zeros(len(self.tallies)), np.ones(len(self.tallies))
            for k, phase in enumerate(cycle.segments):
                given = (x, begin + length * self.tau, ca.vertcat(of(cycle.equations.inputs), floor))
                slope, means = phase.ode.slope(*given)[0], phase.ode.integrands(*given)
                gains = ca.SX.zeros(len(self.tallies))
                for n, variable in enumerate(self.tallies):
                    name, j = index if isinstance(index := variable.index(), tuple) else (index, None)
                    own = cycle.unit.layout.components.index(str(j or cycle.unit.biology.oxygen))
                    sizes[n] = scale[own] if j else scale[own] / 3600
                    if variable.parent_component() is cycle.unit.conc_start:
                        offsets[n] = x[own]
                        gains[n] = slope[own] if k < list(cycle.unit.phases).index(name) else 0
                    elif name == phase.name:
                        gains[n] = means[[id(mean) for mean in phase.means].index(id(variable))]
                slopes.append(ca.vertcat(slope, gains))
            # Between cycles with different exchange ratios, the last draw goes on to the next one's level.
            level, carryover = of([cycle.unit.level[cycle.segments[0].name], cycle.unit.carryover]).elements()
            solid = ca.DM([j in cycle.unit.layout.particulate for _, j in plant.sites])
            thickening = (carryover - 1) * ca.jacobian(level, self.tau) / level * solid * x
            slopes.append(ca.vertcat(thickening, ca.SX.zeros(len(self.tallies))))
            tallied = algebra.of(self.tallies)
            seen = ca.substitute(seen, tallied, tallied + offsets)
            x, scale = ca.vertcat(x, tallied), np.append(scale, sizes)
        else:
            slopes = [of(tank.rate_of_change[t, j] for tank, j in plant.sites)]
        self.x, self.scale = x, scale
        self.laws = [Law(x, self.tau, self.unknowns, self.constants, length * f, scale) for f in slopes]
        self.measured = ca.substitute(seen, self.tau, ca.SX(0))
        inputs = [x, self.unknowns, self.constants]
        self._measure = ca.Function("measure", inputs, [ca.densify(self.measured)])
        self._slopes = ca.Function(
            "slopes", inputs, [ca.densify(ca.jacobian(self.measured, ca.vertcat(x, self.unknowns)))]
        )

    def constants_at(
        self, p: Array, end: Array | None = None, begin: float = 0.0, length: float = 1.0
    ) -> Array:
        return np.concatenate([p, 0 * p if end is None else end - p, [begin, length, RATE_FLOOR]])

    def measure(self, states: Array, unknowns: Array, constants: Array) -> Array:
        """Each measured quantity at each row of states and constants."""
        return call(self._measure.map(len(states)), states.T, unknowns, constants.T)[0].T

    def measure_slopes(self, states: Array, unknowns: Array, constants: Array) -> Array:
        """By state, measured quantity, and coordinate of the state or unknown."""
        found = call(self._slopes.map(len(states)), states.T, unknowns, constants.T)[0]
        return found.reshape(len(found), len(states), -1).transpose(1, 0, 2)


@dataclass
class Run:
    """One course from one start. Its samples are read at its `stops`: the start, then those of its pieces.

    It starts from `start + start_directions @ unknowns`, or if `start` is None from the steady state at
    `p`. Then its first `period` pieces are one periodic cycle.
    """

    dynamics: Dynamics
    p: Array
    start: Array | None
    start_directions: Array
    pieces: list[Piece] = field(default_factory=list)
    period: int = 0
    samples: Any = field(default_factory=lambda: np.zeros(1, dtype=int))
    """The stop of each row of data."""
    seconds: Array = field(default_factory=lambda: np.zeros(1))
    """Each row's place on the pieces' clock."""
    constants: Any = None
    """The laws' constants at each row."""
    _states: dict[bytes, Equilibrium] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.constants = self.dynamics.constants_at(self.p)[None]

    def schedule(self, forcing: Forcing, seconds: Array | None, begin: float, place: str) -> None:
        """Lay out the pieces from `begin` to the last sample. Without `seconds`, those of a steady state."""
        if self.dynamics.plant.cycles:
            piece_of, taus, ps = self._schedule_cycles(forcing, seconds, begin, place)
        elif seconds is not None:
            piece_of, taus, ps = self._schedule_tanks(forcing, seconds, begin, place)
        else:
            return
        self.samples, passed = np.zeros(len(taus), dtype=int), 1
        for k, piece in enumerate(self.pieces):
            piece.stops, own = np.unique(taus[piece_of == k], return_inverse=True)
            self.samples[piece_of == k] = passed + own
            passed += len(piece.stops)
        self.constants = np.array([self.dynamics.constants_at(p) for p in ps])

    def _schedule_tanks(self, forcing: Forcing, seconds: Array, begin: float, place: str) -> tuple[Any, ...]:
        corners = forcing.corners
        edges = np.unique([begin, *corners[(corners > begin) & (corners < seconds.max())], seconds.max()])
        _check_count(len(edges), place)
        for a, b in zip(edges[:-1], edges[1:], strict=True):
            constants = self.dynamics.constants_at(forcing.at(a), forcing.at(b, "left"), length=b - a)
            self.pieces.append(Piece(self.dynamics.laws[0], constants, (a, b)))
        piece_of, self.seconds = np.searchsorted(edges, seconds) - 1, seconds
        taus = (seconds - edges[piece_of]) / np.append(np.diff(edges), 1.0)[piece_of]
        return piece_of, taus, [forcing.at(second) for second in seconds]

    def _schedule_cycles(
        self, forcing: Forcing, seconds: Array | None, begin: float, place: str
    ) -> tuple[Any, ...]:
        """As in a transient study, a sample at an instant transfer comes before it, within its cycle."""
        dynamics = self.dynamics
        durations = values_of(dynamics.plant.cycles[0].unit.duration.values())
        edges, cycle_time, count = np.append(0.0, np.cumsum(durations)), durations.sum(), len(durations)

        def position(times: Array) -> tuple[Any, Array]:
            """The phase, counted on through the cycles, and the progress in it."""
            cycles = np.floor(times / cycle_time + 1e-9)
            into = times - cycles * cycle_time
            phase = np.minimum(np.searchsorted(edges[1:], into - 1e-9 * cycle_time), count - 1)
            progress = np.minimum((into - edges[phase]) / np.where(durations > 0, durations, 1.0)[phase], 1)
            whole = into <= 1e-9 * cycle_time
            progress = np.where(whole | (progress > 1 - 1e-9), 1.0, progress)
            return (count * cycles).astype(int) + np.where(whole, -1, phase), progress

        def add(number: int, p: Array, a: float = 0.0, b: float = 1.0) -> None:
            cycle, k = divmod(number, count)
            span = cycle * cycle_time + edges[k] + durations[k] * np.array([a, b])
            self.pieces.append(Piece(dynamics.laws[k], dynamics.constants_at(p, None, a, b - a), tuple(span)))

        if self.start is None:
            self.period = count
            for number in range(count):
                add(number - count * bool(forcing.changes), self.p)
            if seconds is None:
                return np.array([count - 1]), np.ones(1), [self.p]
            if not forcing.changes:
                self.seconds = seconds - cycle_time * np.maximum(np.ceil(seconds / cycle_time - 1e-9) - 1, 0)
                return *position(self.seconds), [self.p] * len(seconds)
        assert seconds is not None
        _check_count(count * (seconds.max() - begin) / cycle_time, place)
        (first,), (entry,) = position(np.array([begin]))
        first, entry = (first + 1, 0.0) if entry == 1 else (first, entry)
        (numbers, progress), self.seconds = position(seconds), seconds
        piece_of, taus = np.full(len(seconds), -1), np.ones(len(seconds))

        def p_of(number: int) -> Array:
            return forcing.at(max(number, 0) // count * cycle_time * (1 + 1e-12))

        def go_on_to(p: Array, before: Array) -> None:
            if not np.array_equal(p, before):
                now = self.pieces[-1].span[1]
                self.pieces.append(Piece(dynamics.laws[-1], dynamics.constants_at(before, p), (now, now)))

        if self.period:
            go_on_to(p_of(0), self.p)
        for number in range(first, numbers.max() + 1):
            a, own = entry if number == first else 0.0, numbers == number
            b = progress[own].max() if number == numbers.max() else 1.0
            add(number, p_of(number), a, b)
            taus[own] = (progress[own] - a) / ((b - a) or 1.0)
            piece_of[own & (taus > 0)] = len(self.pieces) - 1
            if b == 1:
                go_on_to(p_of(number + 1), p_of(number))
                piece_of[own & (seconds > (number // count + 1 - 1e-9) * cycle_time)] = len(self.pieces) - 1
        return piece_of, taus, list(map(p_of, numbers))

    def first_state(self, unknowns: Array, cold: bool = False) -> Array:
        """With `cold`, a steady state is the one that the steady study reports, whatever came before."""
        if self.start is not None:
            return np.asarray(self.start + self.start_directions @ unknowns)
        plant = self.dynamics.plant
        if cold:
            plant.last_state = None
        state = seeded_state(plant, self._p_at(unknowns)) if cold else self._steady(unknowns)
        return np.append(state.x, np.zeros(len(self.dynamics.tallies)))

    def _p_at(self, unknowns: Array) -> Array:
        return np.asarray(self.p + self.dynamics.directions @ unknowns)

    def _steady(self, unknowns: Array) -> Equilibrium:
        if (key := unknowns.tobytes()) not in self._states:
            plant, p = self.dynamics.plant, self._p_at(unknowns)
            state = self._continued(unknowns) or shooting.settle_quickly(
                plant, generous_seed(plant, p, 0.5), p
            )
            if state is None:
                raise SolveError("No steady state was found.")
            self._states[key] = state
        return self._states[key]

    def _continued(self, unknowns: Array) -> Equilibrium | None:
        """The stable state that continues the nearest one found so far with living sludge."""
        plant, p = self.dynamics.plant, self._p_at(unknowns)
        living = [key for key, state in self._states.items() if len(state.absent) < len(plant.groups)]
        if not living:
            return None
        others = np.array([np.frombuffer(key) for key in living])
        gaps = np.abs(others - unknowns) / (np.abs(others) + np.abs(unknowns) + 1e-300)
        last = self._states[living[int(gaps.max(axis=1, initial=0.0).argmin())]]
        if plant.discrete:
            state = shooting.continued_state(plant, last, p)
        else:
            x = newton(plant, last.x, p, self.free(last.x), iterations=8)
            state = None if x is None else Equilibrium.at(plant, x, p)
        if state is None or not state.stable or np.any(state.x < -1e-6 * plant.scale):
            return None
        dying = (state.x[list(g.leaders)].sum() < 1e-3 * last.x[list(g.leaders)].sum() for g in plant.groups)
        return None if any(dying) else state

    def free(self, x: Array) -> Any:
        """The coordinates of a steady state that are not held at zero by washout."""
        return mask_without(self.dynamics.plant, absent_groups(self.dynamics.plant, x))

    def _first_changes(self, x: Array, unknowns: Array, steps: Array) -> Array:
        if self.start is not None:
            return np.asarray(self.start_directions * steps)
        plant, state = self.dynamics.plant, self._steady(unknowns)
        changes, free = np.zeros((len(x), len(steps))), np.flatnonzero(self.free(state.x))
        if len(free) and len(steps):
            still, scale = np.zeros((len(state.x), len(steps))), plant.scale[free, None]
            pushes = plant.linearise(state.x, self._p_at(unknowns), still, self.dynamics.directions * steps)[
                1
            ]
            jacobian = state.jacobian[np.ix_(free, free)] * scale.T / scale
            try:
                changes[free] = scale * np.linalg.solve(jacobian, -pushes[free] / scale)
            except np.linalg.LinAlgError:
                raise IntegrationError("The steady state sits on a stability limit.") from None
        return changes

    def predict(self, unknowns: Array, steps: Array | None = None) -> tuple[Array, Any]:
        """Each measured quantity at each row. With the unknowns' sizes as `steps`, its derivatives too."""
        x = self.first_state(unknowns)
        if steps is None:
            states = integrate_pieces(self.pieces, x, unknowns, None, 0 * unknowns)[0]
            return self.dynamics.measure(states[self.samples], unknowns, self.constants), None
        states, changes = integrate_pieces(
            self.pieces, x, unknowns, self._first_changes(x, unknowns, steps), steps
        )
        given = states[self.samples], unknowns, self.constants
        slopes = self.dynamics.measure_slopes(*given)
        derivatives = slopes[:, :, : len(x)] @ changes[self.samples] / steps + slopes[:, :, len(x) :]
        return self.dynamics.measure(*given), derivatives


def _check_count(pieces: float, place: str) -> None:
    if pieces > MAX_PIECES:
        raise InputError(
            f"{place}: the run has {pieces:.0f} phases or changes of feed; the limit is {MAX_PIECES}. "
            "Check the unit of its times, or fit a part of it."
        )
