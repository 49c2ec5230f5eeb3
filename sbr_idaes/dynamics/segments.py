"""A cycle's segments as differential equations, and their profiles in the Pyomo model."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import casadi as ca
import numpy as np
from pyomo.core.base.var import VarData

from sbr_idaes.dynamics.cycle_equations import RATE_FLOOR, CycleEquations, equations_of
from sbr_idaes.dynamics.profiles import mesh_of, nodes_of, set_mesh, soft_floor
from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.numerics.events import Event
from sbr_idaes.numerics.integration import Ode, call
from sbr_idaes.numerics.mesh import Mesh, fit_mesh
from sbr_idaes.numerics.templates import Array, Term, assign, values_of

_DEEPEST_DIP = 1e-2
_INNER_SLACK = 100.0
"""Inner states may err this many times as much as the content, each beside its value of the moment.
Where they react, their errors reach the content, so they get a tenth of that."""


@dataclass
class Profile:
    """A segment's states on a mesh, with one row for each grid point. The first `count` are its content."""

    mesh: Mesh
    states: Array
    count: int

    @property
    def conc(self) -> Array:
        return self.states[:, : self.count]


class SegmentModel:
    """One segment while the inputs are constant. Its equations take `CycleModel.arguments`."""

    def __init__(self, unit: DynamicUnit, equations: CycleEquations, k: int, scale: Array) -> None:
        self.unit, self.segment, self._equations = unit, equations.schedule.segments[k], equations
        self.name, self.reacts, self._k = self.segment.name, equations.reacts(k), k
        self.means = [variable for variable, _ in self.segment.means]
        self._terms = terms = equations.terms[k]
        self._count, self._arguments = len(scale), ca.vertcat(equations.given, equations.floor)
        parts = equations.periodic(k, [terms.slopes, ca.vertcat(terms.integrands, terms.made)])
        slopes, integrands = equations.explicit(parts)
        given, scale = (terms.states, equations.tau, self._arguments), self._for_all_states(scale, 1.0)
        self.ode = Ode(*given, slopes, integrands, scale)
        if self.segment.until:
            self.event = Event(*given, slopes, terms.gap[0], scale)
            self.longest = ca.Function("longest", [self._arguments], [terms.gap[1]])
        self.entering = ca.Function(
            "entering",
            [equations.content, equations.inner],
            [ca.vertcat(equations.content, terms.inner_entry)],
        )
        self.integrated_production = np.full(self._count, np.nan)
        """What the reactions made, when the plant was last loaded."""

    def _for_all_states(self, by_component: Array, otherwise: float) -> Array:
        if not self.segment.inner:
            return by_component
        return self._equations.with_inner(by_component, otherwise)

    @property
    def mesh(self) -> Mesh:
        return mesh_of(self.unit.profile[self.name])

    @property
    def elapsed(self) -> float:
        return max(float(values_of([self.segment.elapsed])[0]), 0.0)

    def start(self) -> Array:
        content, inner = values_of(self.segment.start), self.segment.inner
        if inner is None:
            return content
        return call(self.entering, content, values_of(inner.before) if inner.before else 0)[0].ravel()

    def exact(self, mesh: Mesh, arguments: Array) -> Profile:
        return Profile(mesh, self.ode.path(self.start(), arguments, mesh.grid), self._count)

    def sketch(self, arguments: Array) -> Profile:
        """The exact profile on the present mesh, unless that is too coarse to show a reaction's peaks."""
        mesh = self.mesh
        return self.exact(Mesh.uniform(4) if self.reacts and len(mesh.widths) < 4 else mesh, arguments)

    def fitted(self, arguments: Array, sizes: Array, tolerance: float, widest: float) -> Profile:
        """The exact profile on a mesh that meets the tolerance."""
        widest = widest if self.reacts and self.elapsed > 0 else 1.0
        sizes, local = self._for_all_states(sizes, 1.0), np.zeros(len(self.ode.scale))
        local[self._count :] = _INNER_SLACK / (10 if self.reacts else 1)
        found = fit_mesh(self.ode, self.start(), arguments, self.mesh, sizes, tolerance, widest, local)
        return Profile(*found, self._count)

    def read(self) -> Profile:
        """The profile that the Pyomo model holds."""
        states = values_of(chain(*self.variables()))
        return Profile(self.mesh, states.reshape(-1, len(self.ode.scale)), self._count)

    def write(self, profile: Profile, arguments: Array, dips: Array) -> None:
        """Put a profile into the Pyomo model."""
        set_mesh(self.unit, self.name, profile.mesh)
        block = self.unit.profile[self.name]
        assign(block.conc.values(), profile.conc.ravel())
        assign(block.inner.values(), profile.states[:, self._count :].ravel())
        for dip, depth in zip(block.dip.values(), dips.tolist(), strict=True):
            dip.set_value(depth)
        if len(block.implicit):
            assign(block.implicit.values(), _along(self._implicit, profile, arguments)[1:].ravel())

    def _of_states(self, expressions: ca.SX) -> ca.Function:
        found = self._equations.explicit(self._equations.periodic(self._k, [expressions]))
        return ca.Function("along", [self._terms.states, self._equations.tau, self._arguments], found)

    @cached_property
    def _implicit(self) -> ca.Function:
        return self._of_states(self._equations.implicit(self._k)[0])

    @cached_property
    def _shown(self) -> ca.Function:
        return self._of_states(self._terms.shown)

    def shown(self, profile: Profile, arguments: Array) -> Array:
        """A column for each of the segment's `shown` figures, along a profile."""
        return _along(self._shown, profile, arguments)

    def variables(self) -> list[list[VarData]]:
        return nodes_of(self.unit.profile[self.name])

    def made(self, profile: Profile | None, arguments: Array) -> Array:
        """What the reactions make in this segment: on a profile, or else by the integrator."""
        if profile is None:
            return self.integrated_production
        if not self.reacts:
            return np.zeros(self._count)
        dips = self._for_all_states(values_of(self.unit.profile[self.name].dip.values()), 1.0)
        leeway = self._for_all_states(self._equations.leeway_at(arguments[:-1]), 0.0)
        seen, grid = soft_floor(profile.states[1:], leeway, dips, np.abs), profile.mesh.grid[1:]
        unfloored = np.append(arguments[:-1], -np.inf)
        terms = self.ode.integrands_along(seen, unfloored, grid)
        return np.asarray(terms[len(self.means) :] @ profile.mesh.weights)


def _along(function: ca.Function, profile: Profile, arguments: Array) -> Array:
    grid = profile.mesh.grid
    return call(function.map(len(grid)), profile.states.T, grid[None, :], arguments)[0].T


class CycleModel:
    """The segments of one unit's cycle, in order."""

    def __init__(self, unit: DynamicUnit) -> None:
        self.unit, self.equations = unit, equations_of(unit)
        self.schedule, starts = self.equations.schedule, self.equations.starts
        self.states, self.ends = starts[0], starts[1:] + starts[:1]
        self.outputs = [variable for start in starts[1:] for variable in start]
        """What integrating a cycle determines, beside the next start."""
        self.outputs += [variable for segment in self.schedule.segments for variable, _ in segment.means]
        self.outputs += [v for segment in self.schedule.segments if segment.inner for v in segment.inner.end]
        self.timed = [segment.until.used for segment in self.schedule.segments if segment.until]
        """The times that conditions decide."""
        self.outputs += self.timed
        self.segments: list[SegmentModel] = []

    def prepare(self, scale: Array) -> None:
        """Build the integrators, once the size of each component is known."""
        count = len(self.schedule.segments)
        self.segments = [SegmentModel(self.unit, self.equations, k, scale) for k in range(count)]

    def arguments(self) -> Array:
        """The equations' arguments at the model's present values: the inputs, and the rate floor."""
        return np.append(values_of(self.equations.inputs), RATE_FLOOR)

    def planned_inputs(self) -> list[Term]:
        """The equations' inputs as a cycle starts, before any condition has decided a time."""
        timed = set(map(id, self.timed))
        return [0.0 if id(item) in timed else item for item in self.equations.inputs]

    def durations(self) -> Array:
        """As planned."""
        return values_of(segment.duration for segment in self.schedule.segments)

    def sketch(self) -> Array:
        """The content along the whole cycle that the model holds the starts of."""
        arguments = self.arguments()
        return np.vstack([segment.sketch(arguments).conc for segment in self.segments])

    def dips(self, sizes: Array) -> Array:
        """How far below zero the rates may see each component: a quarter of the way to the nearest pole."""
        ladder, count = _DEEPEST_DIP * 4 * 2.0 ** np.arange(-16, 1), len(sizes)
        probes = np.tile(sizes, (count, len(ladder) + 1, 1))
        probes[np.arange(count), :, np.arange(count)] = -np.outer(sizes, np.append(0.0, ladder))
        rates = call(self.equations.rates, probes.reshape(-1, count).T, self.arguments()[:-1])[0]
        rates = rates.T.reshape(count, len(ladder) + 1, -1)
        change = rates[:, 1:] - rates[:, :1]
        flipped = np.any(~np.isfinite(change) | (change * change[:, :1] < 0), axis=2)
        reach = np.where(flipped.any(axis=1), ladder[np.argmax(flipped, axis=1)] / 2, ladder[-1])
        return np.asarray(reach * sizes / 4)

    def run(
        self, known: dict[int, ca.MX], arguments: ca.MX, wanted: set[int], tolerance: float
    ) -> dict[int, ca.MX]:
        """The next start and the outputs, from the `known` states, all by the id of their variables.

        Means come only if `wanted`. So does what the reactions make in a segment, by the id of that segment.
        """
        found: dict[int, ca.MX] = {}
        count, content = len(self.states), ca.vcat([known[id(variable)] for variable in self.states])
        for model, end in zip(self.segments, self.ends, strict=True):
            inner, until, start = model.segment.inner, model.segment.until, content
            if inner:
                before = [found.get(id(variable), known.get(id(variable))) for variable in inner.before]
                start = model.entering(content, ca.vcat(before) if before else 0)
            rows = [row for row, mean in enumerate(model.means) if id(mean) in wanted]
            made = range(len(model.means), len(model.means) + count * (id(model) in wanted))
            if until:
                place = ca.sparsify(ca.DM([*(item is until.used for item in self.equations.inputs), False]))
                longest = model.longest(arguments)
                states, share = model.event.end(start, arguments + longest * place, tolerance)
                found[id(until.used)], arguments = share * longest, arguments + share * longest * place
            if rows or made or not until:
                states, integrals = model.ode.end(start, arguments, (*rows, *made), tolerance)
                found.update((id(model.means[row]), integrals[n]) for n, row in enumerate(rows))
                found[id(model)] = integrals[len(rows) :, 0]
            content = states[:count]
            found.update(
                zip(map(id, [*end, *(inner.end if inner else ())]), ca.vertsplit(states), strict=True)
            )
        return found
