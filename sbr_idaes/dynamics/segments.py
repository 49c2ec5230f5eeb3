"""An SBR's phases as differential equations, generated from the first point of its Pyomo profile."""

from dataclasses import dataclass
from itertools import cycle
from typing import Any

import casadi as ca
import numpy as np

from sbr_idaes.numerics.explicit import Explicit
from sbr_idaes.numerics.integration import Ode, call
from sbr_idaes.numerics.mesh import POINTS, Mesh, fit_mesh
from sbr_idaes.numerics.templates import Array, assign, values_of
from sbr_idaes.unit_models.sbr import profile as sbr_profile

RATE_FLOOR = -1e-9
"""The integrator's rate laws see no concentration below this, in the package's units. A model that
drives one negative then runs on, so that the component can be named, instead of meeting a pole."""

_WIDEST_SLACK = 1e-2


@dataclass
class Profile:
    """A phase's concentrations on a mesh, as density terms, with one row for each grid point."""

    mesh: Mesh
    conc: Array


class PhaseModel:
    """One phase. Its equations take the values of `inputs`, and then the rate floor."""

    def __init__(self, unit: Any, name: str) -> None:
        self.unit, self.name = unit, name
        block, layout = unit.profile[name], unit.layout
        first, count = block.points.first(), len(layout.components)
        variables = sbr_profile.variables_at(unit, name, first)
        inner = {id(variable) for variable in variables[count:]}
        floored = layout.variables(block.state[first]) if unit.phases[name].react else []
        equations = Explicit(
            sbr_profile.equations_at(unit, name, first), lambda v: id(v) not in inner, floored
        )
        solved = {id(variable) for variable in equations.unknowns}
        self._filled = [k for k, variable in enumerate(variables) if k < count or id(variable) in solved]

        self.means, integrands = zip(*sbr_profile.integrands(unit, name, first), strict=True)
        sources = sbr_profile.production(unit, name, first)
        level = unit.level[name] + unit.net_inflow(name) * block.progress[first]
        made = [unit.duration[name] * unit.rate_factor * level * sources.get(j, 0) for j in layout.components]
        rates = list(block.reaction[first].reaction_rate.values()) if floored else []
        self._conc, self._tau = equations.of(variables[:count]), equations.of([block.progress[first]])
        outputs = [
            equations.of(items)
            for items in ([variables[k] for k in self._filled], [*integrands, *made], rates)
        ]
        self._point, self._integrands, self._rates = ca.substitute(
            outputs, [equations.of([block.width[0]])], [ca.SX(1)]
        )

        own = {id(item) for item in (*variables[:count], block.progress[first], block.width[0])}
        self.inputs = [item for item in equations.knowns + equations.parameters if id(item) not in own]
        self._p = ca.vertcat(equations.of(self.inputs), equations.floor)
        self._listed_for: Any = None
        self.integrated_production = np.full(count, np.nan)
        """What the reactions made, per full volume, when the plant was last loaded."""

    def prepare(self, scale: Array) -> None:
        """Build the integrator, once the size of each component is known."""
        slope = self._point[len(scale) : 2 * len(scale)]
        self.ode = Ode(self._conc, self._tau, self._p, slope, self._integrands, scale)
        self._at_point = ca.Function("point", [self._conc, self._tau, self._p], [self._point, self._rates])

    def arguments(self) -> Array:
        """The equations' arguments at the model's present values."""
        return np.append(values_of(self.inputs), RATE_FLOOR)

    def start(self) -> Array:
        return values_of(self.unit.conc_start[self.name, j] for j in self.unit.layout.components)

    def exact(self, mesh: Mesh) -> Profile:
        return Profile(mesh, self.ode.path(self.start(), self.arguments(), mesh.grid))

    def sketch(self) -> Profile:
        """The exact profile on the present mesh, unless that is too coarse to show a reaction's peaks."""
        mesh = sbr_profile.mesh_of(self.unit.profile[self.name])
        return self.exact(Mesh.uniform(4) if self._rates.numel() and len(mesh.widths) < 4 else mesh)

    def fitted(self, sizes: Array, tolerance: float, widest: float) -> Profile:
        """The exact profile on a mesh that meets the tolerance."""
        mesh = sbr_profile.mesh_of(self.unit.profile[self.name])
        widest = widest if self.unit.duration[self.name].value > 0 else 1.0
        return Profile(*fit_mesh(self.ode, self.start(), self.arguments(), mesh, sizes, tolerance, widest))

    def read(self) -> Profile:
        """The profile that the Pyomo model holds."""
        block, components = self.unit.profile[self.name], self.unit.layout.components
        filled, width = self._variables()[0], len(self._filled)
        inner = (v for first in range(0, len(filled), width) for v in filled[first : first + len(components)])
        conc = values_of([*(block.conc[0, j] for j in components), *inner])
        return Profile(sbr_profile.mesh_of(block), conc.reshape(-1, len(components)))

    def write(self, profile: Profile) -> None:
        """Put a profile into the Pyomo model, with every slope and rate that goes with it."""
        sbr_profile.set_mesh(self.unit, self.name, profile.mesh)
        block, components = self.unit.profile[self.name], self.unit.layout.components
        values = self._evaluate(profile.conc[1:], profile.mesh.grid[1:])[0]
        values[:, len(components) : 2 * len(components)] *= np.repeat(profile.mesh.widths, POINTS)[:, None]
        assign((block.conc[0, j] for j in components), profile.conc[0])
        assign(self._variables()[0], values.ravel())

    def _variables(self) -> tuple[list[Any], list[Any]]:
        """What `write` fills in at each point, and the concentrations in each point's state block."""
        block, layout = self.unit.profile[self.name], self.unit.layout
        if self._listed_for is not block.conc:
            by_point = (sbr_profile.variables_at(self.unit, self.name, s) for s in block.points)
            states = block.state.values() if self._rates.numel() else ()
            self._listed_for, self._listed = (
                block.conc,
                (
                    [variables[k] for variables in by_point for k in self._filled],
                    [variable for state in states for variable in layout.variables(state)],
                ),
            )
        return self._listed

    def _evaluate(self, conc: Array, grid: Array) -> list[Array]:
        """Each point's variables and rates, with no floor."""
        arguments = np.append(values_of(self.inputs), -np.inf)
        return [out.T for out in call(self._at_point.map(len(conc)), conc.T, grid[None, :], arguments)]

    def made(self, profile: Profile | None) -> Array:
        """What the reactions make in this phase, per full volume: on a profile, or else by the integrator."""
        if profile is None:
            return self.integrated_production
        grid, arguments = profile.mesh.grid[1:], np.append(values_of(self.inputs), -np.inf)
        terms = call(self.ode.integrands.map(len(grid)), profile.conc[1:].T, grid[None, :], arguments)[0]
        return np.asarray(terms[len(self.means) :] @ profile.mesh.weights)

    def slack(self, sizes: Array) -> Array:
        """How far below zero each component may go: a quarter of the way to the nearest pole of a rate.

        With no bound an optimiser crosses a Monod term's pole, beyond which the rate looks right again.
        """
        ladder = _WIDEST_SLACK * 4 * 2.0 ** np.arange(-16, 1)
        count = len(sizes)
        probes = np.tile(sizes, (count, len(ladder) + 1, 1))
        probes[np.arange(count), :, np.arange(count)] = -np.outer(sizes, np.append(0.0, ladder))
        rates = self._evaluate(probes.reshape(-1, count), np.ones(probes.size // count))[1]
        rates = rates.reshape(count, len(ladder) + 1, -1)
        change = rates[:, 1:] - rates[:, :1]
        flipped = np.any(~np.isfinite(change) | (change * change[:, :1] < 0), axis=2)
        reach = np.where(flipped.any(axis=1), ladder[np.argmax(flipped, axis=1)] / 2, ladder[-1])
        return np.asarray(reach * sizes / 4)

    def set_slack(self, slack: Array) -> None:
        layout = self.unit.layout
        bounds = [
            -float(s) / layout.density_per_variable(j) for s, j in zip(slack, layout.components, strict=True)
        ]
        for variable, bound in zip(self._variables()[1], cycle(bounds)):
            variable.setlb(bound)


class CycleModel:
    """The phases of one SBR, in order."""

    def __init__(self, unit: Any) -> None:
        self.unit = unit
        self.phases = [PhaseModel(unit, name) for name in unit.phases]
        starts = [[unit.conc_start[name, j] for j in unit.layout.components] for name in unit.phases]
        self.states, self._ends = starts[0], starts[1:] + starts[:1]
        self.outputs = [v for start in starts[1:] for v in start] + [
            v for phase in self.phases for v in phase.means
        ]
        """What integrating a cycle determines, beside the next start."""

    def run(
        self, start: ca.MX, arguments: list[ca.MX], wanted: set[int], tolerance: float
    ) -> dict[int, ca.MX]:
        """The next start and the outputs, by the id of their variables. Means come only if `wanted`.

        So does what the reactions make in a phase, by the id of that phase.
        """
        found: dict[int, ca.MX] = {}
        for phase, given, end in zip(self.phases, arguments, self._ends, strict=True):
            integrate = any(id(item) in wanted for item in (phase, *phase.means))
            start, integrals = phase.ode.end(start, given, integrate, tolerance)
            found.update(zip(map(id, end), ca.vertsplit(start), strict=True))
            found.update(zip(map(id, phase.means), ca.vertsplit(integrals), strict=False))
            if integrate:
                found[id(phase)] = integrals[len(phase.means) :]
        return found
