"""The laws of motion of a plant in which each tank of an SBR keeps its own clock.

They are `Motion`'s laws for one tank, applied to each in turn. The course's state is that motion's, then the
other tanks' own entries, then what lies between the units: each SBR's buffer, and a store at each outflow.
A store takes in what the tanks let out, and passes on over one cycle what it held as that cycle began.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from idaes.core import StateBlockData

from sbr_idaes.dynamics.motion import Active, Motion, stopping
from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.dynamics.protocol import Plumbing
from sbr_idaes.dynamics.segments import CycleModel
from sbr_idaes.numerics.integration import call
from sbr_idaes.numerics.piecewise import Law, Piece, Symbols
from sbr_idaes.numerics.templates import Array, Term

_KEPT_GRIDS = 16
_DREGS = 2e-3
"""The share of a batch over which a buffer that runs empty shuts its outlet, and the least that it mixes."""


def stream_variables(cycle: CycleModel, state: StateBlockData) -> list[Term]:
    return [state.flow_vol, *cycle.unit.layout.variables(state)]


def plumbing(cycle: CycleModel) -> Plumbing:
    assert cycle.schedule.plumbing is not None
    return cycle.schedule.plumbing


def between_units(cycle: CycleModel) -> list[Term]:
    """The variables of the streams that the course sets: the outflows, then the buffer's."""
    own = plumbing(cycle)
    states = [*own.outflows, *([own.buffer.intake] if own.buffer else [])]
    return [variable for state in states for variable in stream_variables(cycle, state)]


@dataclass
class Battery:
    """The tanks of one unit. Its entries of the state hold a volume, and then one for each component."""

    cycle: CycleModel
    tracks: list[int] = field(default_factory=list)
    stored: list[list[int]] = field(default_factory=list)
    """By outflow: m³, and m³ × density terms."""
    sent: list[list[int]] = field(default_factory=list)
    """The same per second."""
    buffer: list[int] = field(default_factory=list)
    """m³, and density terms."""


class Staggered:
    """A track is one tank. Each can have its own values of the parameters at the places `planned`."""

    def __init__(self, plant: Plant, scale: Array, planned: Sequence[int], tolerance: float) -> None:
        outside = [variable for cycle in plant.cycles for variable in between_units(cycle)]
        self.plant, self.single = plant, Motion(plant, (), True, scale=scale, outside=outside)
        given, self.planned = self.single.symbols, list(planned)
        self.tracks: list[CycleModel] = []
        self.views: list[list[int]] = []
        """For each track, where the entries of the single motion's state lie."""
        self._sizes = given.scale.tolist()
        self._own = [self._own_entries(u) for u in range(len(plant.cycles))]
        self.batteries = [self._add_battery(u) for u in range(len(plant.cycles))]
        self.unit_of = [u for u, battery in enumerate(self.batteries) for _ in battery.tracks]
        self._y = ca.vertcat(given.x, ca.SX.sym("y", len(self._sizes) - given.x.numel()))
        self.stretches = ca.SX.sym("stretch", 2, len(self.tracks))
        self._plans = ca.SX.sym("plan", len(planned), len(self.tracks))
        self._buffers = ca.SX.sym("buffer", 2, len(plant.cycles))
        self.plans, self.buffers = np.zeros(self._plans.shape), np.zeros(self._buffers.shape)
        """What each track adds to those parameters. Each buffer's usual outflow, and its top in m³."""
        constants = ca.vertcat(given.constants, *map(ca.vec, (self.stretches, self._plans, self._buffers)))
        sizes = np.array(self._sizes)
        self.symbols = Symbols(self._y, given.tau, given.unknowns, constants, sizes, tolerance, _KEPT_GRIDS)
        self.active_in: dict[Law, Active] = {}
        self.edge_of: dict[Law, tuple[int, int, bool]] = {}
        """The jumps at a segment's edge: the track, the segment, and whether it starts."""
        self.flowing, self.beginning = cache(self._flowing), cache(self._beginning)
        self.entering, self.restarting = cache(self._entering), cache(self._restarting)
        self.leaving, self.handing_over = cache(self._leaving), cache(self._handing_over)
        self._stopping, self.exchanged = cache(self._new_stopping), cache(self._exchanged)
        self.streams, self._averaged = cache(self._streams), self._averaged_streams()

    def _own_entries(self, u: int) -> list[int]:
        single, unit = self.single, self.plant.cycles[u].unit
        states = [k for k, site in enumerate(self.plant.sites) if site[0] is unit]
        tallies = [single.tally_of[id(v)] for v in single.tallied if v.parent_block() is unit]
        return states + single.tracked_at[u] + single.inner_at[u] + tallies

    def _extend(self, sizes: Sequence[float] | Array) -> list[int]:
        self._sizes.extend(sizes)
        return list(range(len(self._sizes) - len(sizes), len(self._sizes)))

    def _add_battery(self, u: int) -> Battery:
        cycle, scale, own = self.plant.cycles[u], self.single.symbols.scale, self._own[u]
        battery, unit = Battery(cycle), cycle.unit
        for number in range(round(pyo.value(unit.working_tanks))):
            view = np.arange(len(scale))
            view[own] = self._extend(scale[own]) if number else own
            battery.tracks.append(len(self.tracks))
            self.tracks.append(cycle)
            self.views.append(view.tolist())
        sizes = np.append(1.0, scale[self.plant.indices_of(unit)])
        for _ in plumbing(cycle).outflows:
            battery.stored.append(self._extend(unit.volume.value * sizes))
            battery.sent.append(self._extend(unit.volume.value * sizes / cycle.durations().sum()))
        if plumbing(cycle).buffer:
            battery.buffer = self._extend([unit.volume.value, *sizes[1:]])
        return battery

    def content_of(self, n: int) -> list[int]:
        return [self.views[n][k] for k in self.plant.indices_of(self.tracks[n].unit)]

    def constants(
        self,
        p: Array,
        p_end: Array | None = None,
        seconds: float = 0.0,
        stretches: Sequence[tuple[float, float]] = (),
        free: Array | None = None,
    ) -> Array:
        """As `Motion.constants`, with a stretch for each track."""
        single = self.single.constants(p, p_end, seconds, (), free)
        return np.concatenate([single, np.ravel(stretches), self.plans.ravel("F"), self.buffers.ravel("F")])

    def shared(self, terms: ca.SX, streams: ca.SX) -> ca.SX:
        """Terms of the single motion, as the continuous units see them."""
        return ca.substitute(terms, self.single.outside, streams)

    def of_track(self, n: int, terms: ca.SX, streams: ca.SX | None = None) -> ca.SX:
        """Terms of the single motion, as one tank sees them."""
        single, stretches, p = self.single, ca.SX(self.single.stretches), ca.SX(self.single.p)
        stretches[:, self.unit_of[n]] = self.stretches[:, n]
        p[self.planned, 0] += self._plans[:, n]
        symbols = ca.vertcat(single.symbols.x, ca.vec(single.stretches), single.p, single.outside)
        streams = self._averaged if streams is None else streams
        return ca.substitute(
            terms, symbols, ca.vertcat(self._y[self.views[n]], ca.vec(stretches), p, streams)
        )

    def _exchanged(self, n: int, k: int) -> tuple[ca.SX, list[ca.SX]]:
        """Per unit of a piece: the m³ of feed that a tank takes, and by outflow its m³ and density terms."""
        u, cycle = self.unit_of[n], self.tracks[n]
        terms = self.of_track(n, self.single.of_cycle(u, k, [cycle.equations.terms[k].exchanged])[0])
        length, outflows = self.stretches[1, n], ca.vertsplit(terms[1:], 1 + len(cycle.states))
        return length * terms[0], [ca.vertcat(length * own[0], own[1:]) for own in outflows]

    def _let_out(self, battery: Battery, active: Active, outflow: int) -> ca.SX:
        """The m³ and the masses that all tanks pass to an outflow, per unit of a piece."""
        total = ca.SX.zeros(len(battery.stored[outflow]))
        for n in (n for n in battery.tracks if active[n] is not None):
            own = self.exchanged(n, active[n])[1][outflow]
            total += own[0] * ca.vertcat(1, own[1:])
        return total

    def _averaged_streams(self) -> ca.SX:
        found, y = [ca.SX(0, 1)], self._y
        for u, battery in enumerate(self.batteries):
            found += [as_stream(battery.cycle, y[sent], is_mass=True) for sent in battery.sent]
            if battery.buffer:
                held, (usual, top), (lowest, batch) = y[battery.buffer[0]], self._limits(u), self._sized(u)
                # Past the limits of the repeating state, as in a storm, the batches grow or shrink.
                share = ca.fmax(1 + ca.fmin(held - lowest, 0) / (_DREGS * batch), 0)
                share += ca.fmax(held - top, 0) / batch
                found.append(as_stream(battery.cycle, ca.vertcat(usual * share, y[battery.buffer[1:]])))
        return ca.vertcat(*found)

    def _limits(self, u: int) -> list[ca.SX]:
        return list(self._buffers[:, u].elements())

    def _sized(self, u: int) -> list[ca.SX]:
        """A buffer's lowest volume, and that of a usual batch."""
        cycle, buffer = self.plant.cycles[u], plumbing(self.plant.cycles[u]).buffer
        assert buffer is not None
        lowest, interval = self.single.of(
            [buffer.lowest, _length_of(cycle) / cycle.unit.working_tanks]
        ).elements()
        return [lowest, self._buffers[0, u] * interval]

    def with_discharge(self, streams: ca.SX, u: int, stream: ca.SX) -> ca.SX:
        """Some streams, with another in place of one unit's discharge."""
        first, changed = sum(len(between_units(cycle)) for cycle in self.plant.cycles[:u]), ca.SX(streams)
        changed[first : first + stream.numel()] = stream
        return changed

    def _streams(self, active: Active) -> ca.SX:
        """The values of `between_units`."""
        streams = self._averaged
        for u, battery in enumerate(self.batteries):
            if plumbing(battery.cycle).has_pulses:
                drawn = self._let_out(battery, active, 0) / (self.single.seconds + 1e-30)
                streams = self.with_discharge(streams, u, as_stream(battery.cycle, drawn, is_mass=True))
        return streams

    def _flowing(self, active: Active) -> Law:
        single, y, streams = self.single, self._y, self.streams(active)
        slopes, count, waiting = ca.SX.zeros(y.shape), len(self.plant.tank_slopes), [None] * len(self._own)
        slopes[:count, 0] = self.shared(single.flowing(tuple(waiting)).terms[:count, 0], streams)
        for n, (u, k) in enumerate(zip(self.unit_of, active, strict=True)):
            if k is not None:
                law = single.flowing((*waiting[:u], k, *waiting[u + 1 :]))
                slopes[self._places(n), 0] = self.of_track(n, law.terms[self._own[u], 0], streams)
        for u, battery in enumerate(self.batteries):
            for outflow, (stored, sent) in enumerate(zip(battery.stored, battery.sent, strict=True)):
                slopes[stored, 0] = self._let_out(battery, active, outflow) - single.seconds * y[sent]
            if buffer := plumbing(battery.cycle).buffer:
                layout, (held, *content) = battery.cycle.unit.layout, battery.buffer
                inlet = [buffer.inlet.flow_vol, *(layout.density(buffer.inlet, j) for j in layout.components)]
                flow, *fed = self.shared(single.of(inlet), streams).elements()
                taken = sum(self.exchanged(n, active[n])[0] for n in battery.tracks if active[n] is not None)
                mixed = ca.fmax(y[held], _DREGS * self._sized(u)[1])
                slopes[held] = single.seconds * flow - taken
                slopes[content, 0] = single.seconds * flow * (ca.vcat(fed) - y[content]) / mixed
        self.active_in[law := Law(self.symbols, slopes)] = active
        return law

    def _places(self, n: int) -> list[int]:
        return [self.views[n][k] for k in self._own[self.unit_of[n]]]

    def _jump(self, laws: dict[int, Law]) -> Law:
        """Some jumps of the single motion, each for one track."""
        y = ca.SX(self._y)
        for n, law in laws.items():
            y[self._places(n), 0] = self.of_track(n, law.terms[self._own[self.unit_of[n]], 0])
        return Law(self.symbols, y, is_jump=True)

    def _beginning(self, active: tuple[int, ...]) -> Law:
        units = range(len(self._own))
        own = (tuple(k * (u == other) for other in units) for u, k in zip(self.unit_of, active, strict=True))
        return self._jump(dict(enumerate(map(self.single.beginning, own))))

    def _entering(self, n: int, k: int) -> Law:
        self.edge_of[law := self._jump({n: self.single.entering(self.unit_of[n], k)})] = n, k, True
        return law

    def _leaving(self, n: int, k: int, is_early: bool) -> Law:
        law = self._jump({n: self.single.leaving(self.unit_of[n], k, is_early)})
        self.edge_of[law] = n, k, False
        return law

    def _handing_over(self, n: int) -> Law:
        return self._jump({n: self.single.handing_over(self.unit_of[n])})

    def _restarting(self, n: int) -> Law:
        """No tank makes room for a new inflow: its low level stays, and its top moves."""
        y, battery = ca.SX(self._y), self.batteries[self.unit_of[n]]
        for stored, sent in zip(battery.stored, battery.sent, strict=True) if n == battery.tracks[0] else ():
            seconds = self.of_track(n, self.single.of([_length_of(battery.cycle)]))
            y[sent, 0] = (y[stored[0]] > 0) * y[stored] / seconds
        return Law(self.symbols, y, is_jump=True)

    def share_before_condition(self, piece: Piece, n: int, k: int, y: Array, unknowns: Array) -> float:
        return float(call(self._stopping(piece.law, n, k), y, piece.arguments(unknowns))[0][0, 0])

    def _new_stopping(self, law: Law, n: int, k: int) -> ca.Function:
        return stopping(law, self.of_track(n, self.single.gap(self.unit_of[n], k)))


def as_stream(cycle: CycleModel, amounts: ca.SX, is_mass: bool = False) -> ca.SX:
    """A stream's variables from its flow, and then its density terms or their products with that flow."""
    layout, flow = cycle.unit.layout, amounts[0]
    densities = amounts[1:] / (ca.fabs(flow) + 1e-30) if is_mass else amounts[1:]
    return ca.vertcat(flow, densities / np.array([layout.density_per_variable(j) for j in layout.components]))


def _length_of(cycle: CycleModel) -> Term:
    return sum(segment.duration for segment in cycle.schedule.segments)
