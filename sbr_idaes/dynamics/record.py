"""The means and the peaks of a course in real time, gathered as it goes by."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache

import casadi as ca
import numpy as np
from idaes.core import StateBlockData
from pyomo.core.base.expression import ExpressionData

from sbr_idaes.dynamics.motion import Active
from sbr_idaes.dynamics.protocol import Held
from sbr_idaes.dynamics.real_time import RealTime
from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.dynamics.staggered import as_stream, plumbing
from sbr_idaes.numerics.integration import call
from sbr_idaes.numerics.mesh import Mesh
from sbr_idaes.numerics.piecewise import Passage, Piece
from sbr_idaes.numerics.templates import Array, Term, assign, values_of

_MOST_ELEMENTS = 64
_MOST_ROWS = 4000
_INSTANT = 1e-9
"""The seconds that an instant transfer counts for, so that it has a mean."""


@cache
def _mesh(elements: int) -> Mesh:
    """Finest at the start, since a phase's first minutes use up what the last one left."""
    return Mesh(np.linspace(0, 1, elements + 1) ** 2)


class Gauges:
    """What is read along the courses of one plant. Of `streams` the means are weighted by flow."""

    def __init__(self, real: RealTime, streams: Sequence[StateBlockData], peaked: Sequence[Term]) -> None:
        self.real, self.streams, plant, t = real, streams, real.plant, real.plant.time
        layout, self.peaked = plant.units[0].layout, peaked
        with real.opened():
            self.variables = [*plant.states[: len(plant.tank_slopes)], *plant.unknowns, *real.cut]
            self.variables += [item for item in plant.parameters if item.is_variable_type()]
            self.figures = [figure for unit in plant.continuous for figure in unit.averaged(t)]
            self.balances = [
                (unit, j, [*unit.transfers(t, j), unit.made(t, j)])
                for unit in plant.continuous
                # The benchmark's settler conserves only the sum of the solids.
                for j in dict.fromkeys(filter(None, unit.state_components()))
            ]
            loads = [s.flow_vol * item for s in streams for item in (1, *layout.variables(s))]
            terms = [term for _, _, own in self.balances for term in own]
            self._averaged = [
                real.motion.single.of(own) for own in (self.variables, self.figures, loads, terms)
            ]
            self._peaked = real.motion.single.of(peaked)
            self._parameters = real.motion.single.of(plant.parameters)
        self.reading = cache(self._reading)

    def _reading(self, active: Active, elements: int) -> ca.Function:
        """To the parameters, the peaked terms, their peaks, four kinds of means, and each active track's."""
        motion, streams = self.real.motion, self.real.motion.streams(active)
        highest = peaked = motion.shared(self._peaked, streams)
        tracks = []
        for n, k in ((n, k) for n, k in enumerate(active) if k is not None):
            u, cycle = motion.unit_of[n], motion.tracks[n]
            terms, (taken, (drawn, *_)) = cycle.equations.terms[k], motion.exchanged(n, k)
            own = motion.single.of_cycle(u, k, [ca.vertcat(terms.shown[0], terms.made, terms.integrands)])[0]
            own = motion.of_track(n, own, streams)
            own[1 : 1 + len(cycle.states)] *= motion.stretches[1, n]
            tracks.append(ca.vertcat(taken, own))
            if not drawn[0].is_zero() and not plumbing(cycle).has_pulses:
                # A port's mean over the cycle hides the worst moment of a draw.
                flow = motion.symbols.x[motion.batteries[u].sent[0][0]]
                now = motion.with_discharge(streams, u, as_stream(cycle, ca.vertcat(flow, drawn[1:])))
                highest = ca.fmax(highest, motion.shared(self._peaked, now))
        shared = [motion.shared(terms, streams) for terms in (self._parameters, *self._averaged)]
        found, given = [shared[0], peaked, highest, *shared[1:], *tracks], motion.symbols
        inputs = [given.x, given.tau, given.constants]
        mesh, at_point = _mesh(elements), ca.Function("at_point", inputs, [ca.densify(own) for own in found])
        y, constants = (
            ca.MX.sym("y", given.x.numel(), len(mesh.grid)),
            ca.MX.sym("p", given.constants.numel()),
        )
        along = at_point.map(len(mesh.grid)).call([y, mesh.grid[None, :], constants])
        along[3:7] = [ca.mtimes(own, np.append(0.0, mesh.weights)) for own in along[3:7]]
        return ca.Function("reading", [y, constants], along)


class Record:
    """Implements `real_time.Witness`. Means and peaks count from the second `begin`.

    No element of a piece is longer than `widest` seconds. `levels` has one for each peaked term.
    """

    def __init__(
        self,
        gauges: Gauges,
        widest: float,
        begin: float = 0.0,
        levels: Array | None = None,
        on_piece: Callable[[Passage], None] = lambda _: None,
    ) -> None:
        self.gauges, self.real, self._widest, self._begin = gauges, gauges.real, widest, begin
        self._levels, self._on_piece = levels, on_piece
        self.span, self._sums = 0.0, list[Array]()
        self.peaks, self._above = np.full(len(gauges.peaked), -np.inf), np.zeros(len(gauges.peaked))
        self._by_segment: dict[tuple[object, ...], Array] = defaultdict(lambda: np.zeros(1))
        self.entries: dict[tuple[int, int], Array] = {}
        """By unit and segment, the lowest and the highest content that it started with."""
        count = len(self.real.plant.cycles)
        self.taken, self.highest_volume, self.highest_ever = np.zeros((3, count))
        self.lowest, self.highest = (
            np.full(len(self.real.scale), np.inf),
            np.full(len(self.real.scale), -np.inf),
        )
        """Of each entry of the state, over the whole course."""
        self._peak_buffer, self._peak_figures = np.zeros(count), defaultdict[int, float](float)
        self._peaks = [cycle.unit.peaks() for cycle in self.real.plant.cycles]
        self._rows: list[tuple[Array, ...]] = []
        self._stride, self._count = 1, 0

    def prepared(self, piece: Piece) -> Piece:
        if not piece.law.is_jump:
            wanted = max((piece.span[1] - piece.span[0]) / self._widest - 1e-3, 1)
            piece.stops = _mesh(min(2 ** math.ceil(math.log2(wanted)), _MOST_ELEMENTS)).grid[1:]
        return piece

    def add(self, before: Array, passage: Passage) -> None:
        piece, motion = passage.piece, self.real.motion
        counts = piece.span[0] >= self._begin * (1 - 1e-9)
        self._on_piece(passage)
        if piece.law.is_jump:
            if counts and piece.law in motion.edge_of:
                self._add_edge(*motion.edge_of[piece.law], passage.states[-1])
            return
        active, states = motion.active_in[piece.law], np.vstack([before, passage.states])
        mesh, seconds = _mesh(len(piece.stops) // len(_mesh(1).weights)), piece.span[1] - piece.span[0]
        found = call(self.gauges.reading(active, len(mesh.widths)), states.T, piece.constants)
        (parameters, peaked, highest), averaged, tracks = found[:3], found[3:7], found[7:]
        self.lowest, self.highest = np.fmin(self.lowest, states.min(0)), np.fmax(self.highest, states.max(0))
        weights = np.append(0.0, mesh.weights)
        for n, terms in zip((n for n, k in enumerate(active) if k is not None), tracks, strict=True):
            u = motion.unit_of[n]
            self.highest_ever[u] = max(self.highest_ever[u], terms[1].max())
            if counts:
                self._add_track(n, active[n], terms, states, weights, piece)
        if seconds > 0:
            buffers = (states[:, battery.buffer[0]] for battery in motion.batteries if battery.buffer)
            volumes = np.reshape([*(terms[1] for terms in tracks), *buffers], (-1, len(states)))
            self._keep(piece.span[0] + seconds * mesh.grid, states, parameters.T, peaked.T, volumes.T)
        if counts:
            self.peaks = np.fmax(self.peaks, highest.max(axis=1))
        if counts and seconds > 0:
            sums = [seconds * own.ravel() for own in averaged]
            self._sums = [a + b for a, b in zip(self._sums, sums, strict=True)] if self.span else sums
            self.span += seconds
            if self._levels is not None:
                self._above += seconds * _share_above(peaked - self._levels[:, None]) @ np.diff(mesh.grid)

    def _tally(self, key: tuple[object, ...], weight: float, amounts: Array) -> None:
        self._by_segment[key] = self._by_segment[key] + np.append(weight, amounts)

    def _add_edge(self, n: int, k: int, is_start: bool, y: Array) -> None:
        motion = self.real.motion
        u = motion.unit_of[n]
        own = y[motion.content_of(n)] if is_start else y[motion.views[n]][motion.single.inner_at[u]]
        self._tally(("start" if is_start else "end", u, k), 1.0, own)
        if is_start:
            low, high = self.entries.get((u, k), [own, own])
            self.entries[u, k] = np.array([np.fmin(low, own), np.fmax(high, own)])

    def _add_track(
        self, n: int, k: int | None, terms: Array, states: Array, weights: Array, piece: Piece
    ) -> None:
        motion, seconds = self.real.motion, max(piece.span[1] - piece.span[0], _INSTANT)
        u, content = motion.unit_of[n], states[:, motion.content_of(n)]
        self.taken[u] += terms[0] @ weights
        self.highest_volume[u] = max(self.highest_volume[u], terms[1].max())
        self._tally(("mass", u), seconds, seconds * (weights * terms[1]) @ content)
        made, means = np.split(terms[2:] @ weights, [content.shape[1]])
        self._tally(("made", u), seconds, made)
        self._tally(("means", u, k), seconds, seconds * means)
        for peak in self._peaks[u]:
            self._peak_figures[id(peak)] = max(self._peak_figures[id(peak)], (content @ peak.weights).max())
        if buffer := motion.batteries[u].buffer:
            self._peak_buffer[u] = max(self._peak_buffer[u], states[:, buffer[0]].max())

    def _keep(self, *columns: Array) -> None:
        """Keep the ends of the elements, of ever fewer pieces as the course grows long."""
        if self._count % self._stride == 0:
            self._rows.append(tuple(np.array(column[:: len(_mesh(1).weights)]) for column in columns))
        self._count += 1
        if len(self._rows) > _MOST_ROWS:
            self._rows, self._stride = self._rows[::2], 2 * self._stride

    def rows(self) -> tuple[Array, ...]:
        """Along the way: seconds, states, parameters, peaked terms, and the m³ in each tank and buffer."""
        return tuple(np.concatenate(column) for column in zip(*self._rows, strict=True))

    @property
    def shares_above(self) -> Array:
        return self._above / self.span

    def _mean(self, *key: object) -> Array:
        """Empty for a segment that the record does not reach."""
        weight, *amounts = self._by_segment[key]
        return np.array(amounts) / (weight or 1.0)

    @contextmanager
    def loaded(self, peaks: Sequence[tuple[ExpressionData, float]] = ()) -> Iterator[None]:
        """Inside, the model holds the means, so that its figures are those of the course."""
        gauges, (variables, figures, loads, _) = self.gauges, (total / self.span for total in self._sums)
        with restoring(self.real.closed.block, keep="nothing"), ExitStack() as undo:
            moved = ~np.isclose(variables, values_of(gauges.variables), rtol=1e-11, atol=0)
            assign(gauges.variables, np.where(moved, variables, np.nan))
            layout = self.real.plant.units[0].layout
            for state, (flow, *own) in zip(
                gauges.streams, loads.reshape(len(gauges.streams), -1), strict=True
            ):
                assign(
                    layout.variables(state), np.array(own) / flow if flow > 0 else np.full(len(own), np.nan)
                )
            settled = [*zip(gauges.figures, figures, strict=True), *peaks]
            for u in range(len(self.real.plant.cycles)):
                settled += self._load_cycle(u)
            for expression, value in settled:
                undo.callback(expression.set_value, expression.expr)
                expression.set_value(float(value))
            yield

    def _load_cycle(self, u: int) -> list[tuple[ExpressionData, float]]:
        cycle, settled = self.real.plant.cycles[u], []
        total = self._by_segment["mass", u][0]
        for k, segment in enumerate(cycle.schedule.segments):
            for variables, values in [
                (segment.start, self._mean("start", u, k)),
                (segment.inner.end if segment.inner else (), self._mean("end", u, k)),
                ([mean for mean, _ in segment.means], self._mean("means", u, k)),
            ]:
                if len(values) == len(variables):
                    assign(variables, values)
            share = round(self._by_segment["means", u, k][0] / total, 10)
            settled.append((segment.elapsed, share * cycle.durations().sum()))
        held = Held(self._mean("mass", u), self.highest_volume[u], self._peak_buffer[u])
        settled += [(peak.expression, self._peak_figures[id(peak)]) for peak in self._peaks[u]]
        return settled + cycle.unit.figures_from(held)

    def closures(self) -> list[float]:
        """By unit and component, a period's in − out + made against the largest term, while `loaded`."""
        plant, terms = self.real.plant, iter(self._sums[3] / self.span)
        balances = [(unit, j, [next(terms) for _ in own]) for unit, j, own in self.gauges.balances]
        for u, cycle in enumerate(plant.cycles):
            unit, made = cycle.unit, self._mean("made", u) * cycle.durations().sum()
            for j, amount in zip(unit.layout.components, made, strict=True):
                balances.append((unit, j, [*values_of(unit.transfers(plant.time, j)), amount]))
        last = plant.reactors[-1]
        sizes = dict(zip(last.layout.components, self.real.scale[plant.indices_of(last)], strict=True))
        return [
            abs(sum(own)) / max(*map(abs, own), 1e-4 * sizes[j] * unit.inlet_state[plant.time].flow_vol.value)
            for unit, j, own in balances
        ]


def _share_above(excess: Array) -> Array:
    """Of each stretch between two columns, were it straight."""
    left, right = excess[:, :-1], excess[:, 1:]
    return np.asarray((left.clip(0) + right.clip(0)) / np.maximum(np.abs(left) + np.abs(right), 1e-300))
