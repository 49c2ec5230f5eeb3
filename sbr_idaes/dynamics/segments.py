"""A cycle's segments as differential equations, and their profiles in the Pyomo model."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from sbr_idaes.dynamics.cycle_equations import RATE_FLOOR, CycleEquations, equations_of
from sbr_idaes.dynamics.profiles import mesh_of, nodes_of, set_mesh
from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.numerics.integration import Ode, call
from sbr_idaes.numerics.mesh import Mesh, fit_mesh
from sbr_idaes.numerics.templates import Array, assign, values_of

_DEEPEST_DIP = 1e-2


@dataclass
class Profile:
    """A segment's concentrations on a mesh, as density terms, with one row for each grid point."""

    mesh: Mesh
    conc: Array


class SegmentModel:
    """One segment while the inputs are constant. Its equations take `CycleModel.arguments`."""

    def __init__(self, unit: DynamicUnit, equations: CycleEquations, k: int, scale: Array) -> None:
        self.unit, self.segment, self._equations = unit, equations.schedule.segments[k], equations
        self.name, self.reacts = self.segment.name, equations.reacts(k)
        self.means = [variable for variable, _ in self.segment.means]
        terms = equations.terms[k]
        parts = equations.periodic(k, [terms.slopes, ca.vertcat(terms.integrands, terms.made)])
        arguments = ca.vertcat(equations.given, equations.floor)
        slopes, integrands = equations.explicit(parts)
        self.ode = Ode(equations.content, equations.tau, arguments, slopes, integrands, scale)
        self.integrated_production = np.full(len(scale), np.nan)
        """What the reactions made, when the plant was last loaded."""

    @property
    def mesh(self) -> Mesh:
        return mesh_of(self.unit.profile[self.name])

    def start(self) -> Array:
        return values_of(self.segment.start)

    def exact(self, mesh: Mesh, arguments: Array) -> Profile:
        return Profile(mesh, self.ode.path(self.start(), arguments, mesh.grid))

    def sketch(self, arguments: Array) -> Profile:
        """The exact profile on the present mesh, unless that is too coarse to show a reaction's peaks."""
        mesh = self.mesh
        return self.exact(Mesh.uniform(4) if self.reacts and len(mesh.widths) < 4 else mesh, arguments)

    def fitted(self, arguments: Array, sizes: Array, tolerance: float, widest: float) -> Profile:
        """The exact profile on a mesh that meets the tolerance."""
        widest = widest if self.reacts and values_of([self.segment.duration])[0] > 0 else 1.0
        return Profile(*fit_mesh(self.ode, self.start(), arguments, self.mesh, sizes, tolerance, widest))

    def read(self) -> Profile:
        """The profile that the Pyomo model holds."""
        conc = values_of(self.unit.profile[self.name].conc.values())
        return Profile(self.mesh, conc.reshape(-1, len(self.segment.start)))

    def write(self, profile: Profile, arguments: Array, dips: Array) -> None:
        """Put a profile into the Pyomo model."""
        set_mesh(self.unit, self.name, profile.mesh)
        block = self.unit.profile[self.name]
        assign(block.conc.values(), profile.conc.ravel())
        for dip, depth in zip(block.dip.values(), dips.tolist(), strict=True):
            dip.set_value(depth)
        if len(block.implicit):
            at_points = self._equations.implicit_values.map(len(profile.conc) - 1)
            assign(block.implicit.values(), call(at_points, profile.conc[1:].T, arguments[:-1])[0].T.ravel())

    def variables(self) -> list[list]:
        return nodes_of(self.unit.profile[self.name])

    def made(self, profile: Profile | None, arguments: Array) -> Array:
        """What the reactions make in this segment: on a profile, or else by the integrator."""
        if profile is None:
            return self.integrated_production
        if not self.reacts:
            return np.zeros(profile.conc.shape[1])
        dips, conc = values_of(self.unit.profile[self.name].dip.values()), profile.conc[1:]
        seen, grid = conc / (1 + np.maximum(-conc, 0) / dips), profile.mesh.grid[1:]
        unfloored = np.append(arguments[:-1], -np.inf)
        terms = self.ode.integrands_along(seen, unfloored, grid)
        return np.asarray(terms[len(self.means) :] @ profile.mesh.weights)


class CycleModel:
    """The segments of one unit's cycle, in order."""

    def __init__(self, unit: DynamicUnit) -> None:
        self.unit, self.equations = unit, equations_of(unit)
        self.schedule, starts = self.equations.schedule, self.equations.starts
        self.states, self._ends = starts[0], starts[1:] + starts[:1]
        self.outputs = [variable for start in starts[1:] for variable in start]
        """What integrating a cycle determines, beside the next start."""
        self.outputs += [variable for segment in self.schedule.segments for variable, _ in segment.means]
        self.segments: list[SegmentModel] = []

    def prepare(self, scale: Array) -> None:
        """Build the integrators, once the size of each component is known."""
        count = len(self.schedule.segments)
        self.segments = [SegmentModel(self.unit, self.equations, k, scale) for k in range(count)]

    def arguments(self) -> Array:
        """The equations' arguments at the model's present values: the inputs, and the rate floor."""
        return np.append(values_of(self.equations.inputs), RATE_FLOOR)

    def durations(self) -> Array:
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

    def run(self, start: ca.MX, arguments: ca.MX, wanted: set[int], tolerance: float) -> dict[int, ca.MX]:
        """The next start and the outputs, by the id of their variables. Means come only if `wanted`.

        So does what the reactions make in a segment, by the id of that segment.
        """
        found: dict[int, ca.MX] = {}
        for segment, end in zip(self.segments, self._ends, strict=True):
            integrate = any(id(item) in wanted for item in (segment, *segment.means))
            start, integrals = segment.ode.end(start, arguments, integrate, tolerance)
            found.update(zip(map(id, end), ca.vertsplit(start), strict=True))
            found.update(zip(map(id, segment.means), ca.vertsplit(integrals), strict=False))
            if integrate:
                found[id(segment)] = integrals[len(segment.means) :]
        return found
