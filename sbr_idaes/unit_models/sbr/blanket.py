"""The top of the settled sludge: read from the layers, or without them estimated from the mixed liquor."""

import pyomo.environ as pyo
from pyomo.environ import units

from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.numerics.templates import Term
from sbr_idaes.unit_models.corners import larger, largest
from sbr_idaes.unit_models.reactor import DENSITY
from sbr_idaes.unit_models.sbr.settling import SPEED

_IN_THE_BLANKET = 0.5
"""A layer with this share of the tank's mean solids lies wholly in the blanket, and a thinner one in part."""


def add_blanket(unit: DynamicUnit) -> None:
    heights = _from_layers(unit) if unit.layers else _estimated(unit)
    surface, blanket = heights[-1]
    unit.blanket_height = pyo.Expression(expr=blanket, doc="Above the floor, at the end of the last draw")
    unit.draw_level = pyo.Expression(expr=surface, doc="The surface at the end of the last draw")
    # The surface falls linearly and the blanket's path is convex, so the gap is least at an end of a draw.
    unit.blanket_clearance = pyo.Expression(
        expr=-largest([blanket - surface for surface, blanket in heights], 1e-3 * units.m),
        doc="The least depth of clear water during a draw",
    )


def blanket_share(solids: list[Term], mean: Term) -> Term:
    """The blanket's share of the liquid's depth."""
    full = _IN_THE_BLANKET * mean + 1e-9 * DENSITY
    return -sum(larger(-layer / full, -1, 1e-3) for layer in solids) / len(solids)


def _from_layers(unit: DynamicUnit) -> list[tuple[Term, Term]]:
    """The surface and the blanket as each draw starts and ends."""
    heights, names = [], unit.phase_names
    for name in (ended for draw in unit.draw_share for ended in (names.prevw(draw), draw)):
        surface, mean = (
            unit.depth * unit.level[names.nextw(name)],
            unit.solids_of(unit.conc_start, names.nextw(name)),
        )
        share = blanket_share(unit.layers.solids_after(name), mean) if name in unit.layers.phases else 1
        heights.append((surface, surface * share))
    return heights


def _estimated(unit: DynamicUnit) -> list[tuple[Term, Term]]:
    """The blanket sinks at the hindered velocity of the mixed liquor, down to the SVI's volume."""
    heights = []
    for name in unit.draw_share:
        first, waited = name, 0 * units.s
        while (before := unit.phase_names.prevw(first)) != name and unit.phases[before].is_settling:
            first, waited = before, waited + unit.elapsed[before]
        solids, top = unit.solids_of(unit.conc_start, first), unit.depth * unit.level[first]
        hindered = unit.settling_velocity * pyo.exp(-unit.hindrance * solids)
        velocity = -larger(-hindered, -unit.max_settling_velocity, 1e-7 * SPEED)
        for time, phase in (waited, name), (waited + unit.elapsed[name], unit.phase_names.nextw(name)):
            blanket = larger(top - velocity * time, top * solids * unit.svi, 1e-3 * units.m)
            heights.append((unit.depth * unit.level[phase], blanket))
    return heights
