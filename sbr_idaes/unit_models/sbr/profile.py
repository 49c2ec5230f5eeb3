"""The balances within one phase of the cycle, discretised by Radau collocation.

The phase's `ContinuousSet` counts elements, and each element's width is a fixed variable. `pyomo.dae`
rounds its points to six decimals, which would forbid the narrow elements that a sharp corner needs.
Moving the edges also leaves the model's structure, and so its compiled form, unchanged.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import units

from sbr_idaes.numerics.mesh import POINTS, Mesh
from sbr_idaes.numerics.templates import assign
from sbr_idaes.unit_models.corners import clipped
from sbr_idaes.unit_models.reactor import DENSITY

FIRST_SLACK = 1e-6
"""How far a concentration may dip below zero, in the package's units, until the initializer measures it."""

_CONTROL_SPEED = 50
"""The oxygen controller removes an offset this many times faster than aeration alone would."""


def mesh_of(block: Any) -> Mesh:
    edges = np.cumsum([0.0, *(width.value for width in block.width.values())])
    return Mesh(edges / edges[-1])


def set_mesh(unit: Any, name: str, mesh: Mesh) -> None:
    """Move a phase's element edges. It is rebuilt only if their number changes."""
    block = unit.profile[name]
    if block.component("width") is None or len(block.width) != len(mesh.widths):
        if unit.component("peak_solids") is not None:
            point_peak_at(unit, unit.conc_start, name)
        block.clear()
        _build(unit, name, len(mesh.widths))
        unit.elements[name].record(len(mesh.widths))
    assign(block.width.values(), mesh.widths)
    assign(block.progress.values(), mesh.grid[1:])


def point_peak_at(unit: Any, conc: Any, index: Any) -> None:
    """Make `peak_solids` the solids at `conc[index, :]`."""
    unit.peak_solids.set_value(unit.layout.solids({j: conc[index, j] for j in unit.layout.particulate}))


def _build(unit: Any, name: str, elements: int) -> None:
    block, layout = unit.profile[name], unit.layout
    block.position = ContinuousSet(initialize=range(elements + 1))
    block.conc = pyo.Var(block.position, layout.components, initialize=0, units=layout.density_units)
    block.slope = DerivativeVar(block.conc, wrt=block.position, initialize=0, units=layout.density_units)
    pyo.TransformationFactory("dae.collocation").apply_to(block, wrt=block.position, nfe=elements, ncp=POINTS)
    block.points = pyo.Set(initialize=list(block.position)[1:])
    block.width = pyo.Var(range(elements), initialize=1 / elements)
    block.progress = pyo.Var(block.points, initialize=1, doc="τ, from 0 to 1 over the phase")
    block.width.fix()
    block.progress.fix()

    net_inflow = unit.net_inflow(name)
    levels = {s: unit.level[name] + net_inflow * block.progress[s] for s in block.points}
    if unit.phases[name].react:
        _add_reactions(unit, block)
    sources = {s: production(unit, name, s) for s in block.points}
    if unit.phases[name].has_air:
        _add_aeration(unit, name, levels, sources)
    _add_balances(unit, name, levels, sources)

    following = unit.phase_names.nextw(name)
    block.starts = pyo.Constraint(
        layout.components, rule=lambda b, j: b.conc[0, j] == unit.conc_start[name, j]
    )
    # The last phase ends where the first starts: this is the periodicity constraint.
    block.ends = pyo.Constraint(
        layout.components, rule=lambda b, j: b.conc[elements, j] == unit.conc_start[following, j]
    )
    _add_means(unit, name, elements)


def _add_reactions(unit: Any, block: Any) -> None:
    layout, feed = unit.layout, unit.feed
    block.state = unit.build_states(block.points)
    block.reaction = unit.build_reactions(block.state)
    block.content = pyo.Constraint(
        block.points, layout.components, rule=lambda b, s, j: layout.density(b.state[s], j) == b.conc[s, j]
    )
    block.flow = pyo.Constraint(block.points, rule=lambda b, s: b.state[s].flow_vol == feed.flow_vol)
    unit.carry_over(block, "conditions", block.points, lambda _: feed, block.state)
    # Where a substrate runs out the polynomial dips below zero, so a hard bound makes the model infeasible.
    for state in block.state.values():
        for variable in layout.variables(state):
            variable.domain = pyo.Reals
            variable.setlb(-FIRST_SLACK)


def production(unit: Any, name: str, s: float) -> dict[str, Any]:
    """Each component's rate of formation at a point. Empty in a phase that does not react."""
    return unit.biology.production(unit.profile[name].reaction[s]) if unit.phases[name].react else {}


def _add_aeration(
    unit: Any, name: str, levels: dict[float, Any], sources: dict[float, dict[str, Any]]
) -> None:
    block, oxygen, kla = unit.profile[name], unit.biology.oxygen, unit.kla[name]
    block.aeration = pyo.Var(block.points, initialize=0, units=1 / units.s, doc="Level × applied kLa")
    block.oxygen_supply = pyo.Var(
        block.points, initialize=0, units=DENSITY / units.s, doc="Level × transfer rate"
    )

    def throttled(s: float) -> Any:
        """The kLa that just meets the uptake at the set-point, so that the set-point is held exactly."""
        conc, setpoint, duration = block.conc[s, oxygen], unit.oxygen_setpoint[name], unit.duration[name]
        needed = _CONTROL_SPEED * kla * (setpoint - conc)
        if sources[s]:
            needed -= unit.rate_factor * sources[s][oxygen]
        if name in unit.fill_share:
            per_duration = duration / (duration**2 + (1e-3 * units.s) ** 2)
            dilution = (
                unit.moved("fill", name) * per_duration * (conc - unit.layout.density(unit.feed, oxygen))
            )
            needed += dilution / (levels[s] ** 2 + 1e-16) ** 0.5
        gap = ((unit.oxygen_saturation - setpoint) ** 2 + (1e-12 * DENSITY) ** 2) ** 0.5
        return clipped(needed / gap, 0 / units.s, kla, 1e-3 * kla + 1e-12 / units.s)

    controlled = name in unit.oxygen_setpoint
    block.aeration_law = pyo.Constraint(
        block.points, rule=lambda b, s: b.aeration[s] == levels[s] * (throttled(s) if controlled else kla)
    )
    block.transfer = pyo.Constraint(
        block.points,
        rule=lambda b, s: b.oxygen_supply[s] == b.aeration[s] * (unit.oxygen_saturation - b.conc[s, oxygen]),
    )


def _add_balances(
    unit: Any, name: str, levels: dict[float, Any], sources: dict[float, dict[str, Any]]
) -> None:
    """level dc/dτ = F (c_feed − c) + D (1 − f) c + duration × level × (r + transfer)."""
    block, layout, phase = unit.profile[name], unit.layout, unit.phases[name]
    fed, duration = unit.moved("fill", name), unit.duration[name]
    thickening = unit.moved("draw", name) * (1 - unit.carryover)
    exposure = {s: duration * unit.rate_factor * levels[s] for s in block.points}
    widths = {s: block.width[k // POINTS] for k, s in enumerate(block.points)}
    feed = {j: layout.density(unit.feed, j) for j in layout.components}

    def balance(b: Any, s: float, j: str) -> Any:
        terms = [fed * (feed[j] - b.conc[s, j])] if phase.fill else []
        if phase.draw and j in layout.particulate:
            terms.append(thickening * b.conc[s, j])
        if j in sources[s]:
            terms.append(exposure[s] * sources[s][j])
        if phase.has_air and j == unit.biology.oxygen:
            terms.append(duration * b.oxygen_supply[s])
        return levels[s] * b.slope[s, j] == widths[s] * sum(terms) if terms else b.slope[s, j] == 0

    block.balance = pyo.Constraint(block.points, layout.components, rule=balance)


def integrands(unit: Any, name: str, s: float) -> list[tuple[Any, Any]]:
    """Each of a phase's means, with the value at one point of what it averages."""
    block, layout = unit.profile[name], unit.layout
    pairs = [(unit.conc_mean[name, j], block.conc[s, j]) for j in layout.components]
    pairs += [(unit.conc_moment[name, j], block.progress[s] * block.conc[s, j]) for j in layout.particulate]
    if unit.phases[name].has_air:
        pairs += [
            (unit.aeration_mean[name], block.aeration[s]),
            (unit.oxygen_mean[name], block.oxygen_supply[s]),
        ]
    return pairs


def _add_means(unit: Any, name: str, elements: int) -> None:
    """Means by the collocation's own quadrature. Pyomo's trapezoid `Integral` would not close balances."""
    block = unit.profile[name]
    weights = Mesh.uniform(1).weights.tolist()
    by_point = [integrands(unit, name, s) for s in block.points]

    def rule(b: Any, k: int) -> Any:
        by_element = (
            b.width[e] * sum(weight * by_point[e * POINTS + i][k][1] for i, weight in enumerate(weights))
            for e in range(elements)
        )
        return by_point[0][k][0] == sum(by_element)

    block.means = pyo.Constraint(range(len(by_point[0])), rule=rule)


def _at_point(unit: Any, name: str, s: float, ctype: type, own: tuple[str, ...]) -> list[Any]:
    block, layout = unit.profile[name], unit.layout
    found = []
    for component in filter(lambda c: c is not None, map(block.component, own)):
        if component.dim() == 1:
            found.append(component[s])
        else:
            second = range(len(layout.carried)) if component.local_name == "conditions" else layout.components
            found += [component[s, key] for key in second]
    if unit.phases[name].react:
        found += [
            item
            for part in (block.state[s], block.reaction[s])
            for item in part.component_data_objects(ctype)
        ]
    return found


def variables_at(unit: Any, name: str, s: float) -> list[Any]:
    """The variables of one point, in an order that is the same at every point: `conc`, `slope`, the rest."""
    return _at_point(unit, name, s, pyo.Var, ("conc", "slope", "aeration", "oxygen_supply"))


def equations_at(unit: Any, name: str, s: float) -> list[Any]:
    """The equations that give one point's other variables from its concentrations."""
    own = ("balance", "content", "flow", "conditions", "aeration_law", "transfer")
    return [item for item in _at_point(unit, name, s, pyo.Constraint, own) if item.active]
