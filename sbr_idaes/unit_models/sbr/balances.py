"""The balances within each phase of an SBR's cycle, written once, for any moment of it."""

from typing import Any

import pyomo.environ as pyo
from pyomo.environ import units

from sbr_idaes.dynamics.protocol import Assignment, Instant, Schedule, Segment
from sbr_idaes.numerics.templates import Term
from sbr_idaes.unit_models.corners import clipped
from sbr_idaes.unit_models.reactor import DENSITY

_CONTROL_SPEED = 50
"""The oxygen controller removes an offset this many times faster than aeration alone would."""

_OVERFLOWS = (
    "rises to {value} times its volume, since the inflow rose after the draw had made room for less. "
    "A real tank would overflow, or end its fill early."
)


def add_instant(unit: Any) -> None:
    """Add `now`, the block that stands for any moment. It is switched off, since no solver should see it."""
    layout, feed = unit.layout, unit.feed
    unit.now = now = pyo.Block()
    now.progress = pyo.Var(initialize=0, doc="τ, from 0 to 1 over a phase")
    now.level = pyo.Var(initialize=1, doc="Liquid volume / volume")
    now.drawn = pyo.Var(initialize=0, doc="What this phase draws / volume")
    now.low = pyo.Var(initialize=1, doc="The level that the last draw left")
    now.conc = pyo.Var(layout.components, initialize=0, units=layout.density_units)
    now.reacting = pyo.Var(layout.components, initialize=0, units=layout.density_units)
    now.state = unit.build_states([0])
    now.reaction = unit.build_reactions(now.state)
    state, rates = now.state[0], unit.biology.production(now.reaction[0])
    now.content = pyo.Constraint(
        layout.components, rule=lambda b, j: layout.density(state, j) == b.reacting[j]
    )
    now.flow = pyo.Constraint(expr=state.flow_vol == feed.flow_vol)
    unit.carry_over(now, "conditions", [0], lambda _: feed, now.state)
    now.source = pyo.Var(list(rates), initialize=0, units=layout.density_units / units.s)
    now.source_sum = pyo.Constraint(list(rates), rule=lambda b, j: b.source[j] == unit.rate_factor * rates[j])
    now.deactivate()


def schedule_of(unit: Any) -> Schedule:
    now = unit.now
    equations = [row for block in (now, now.state[0], now.reaction[0]) for row in _own_equations(block)]
    content, reacting = list(now.conc.values()), list(now.reacting.values())
    segments = [_segment(unit, name) for name in unit.phases]
    return Schedule(
        segments[0].start,
        segments,
        instant=Instant(now.progress, content, reacting, equations, [now.level, now.drawn, now.low]),
        restart=_making_room(unit),
        switches=[(unit.is_fed, unit.draw_ratio)],
        tops=[(now.level, 1.0, f"The level of {unit.key} {_OVERFLOWS}")],
    )


def _own_equations(block: Any) -> list[Any]:
    """Pyomo's own walk yields nothing below a block that is switched off."""
    inner = block is not block.parent_block().component("now")
    return [row for row in block.component_data_objects(pyo.Constraint, descend_into=inner) if row.active]


def _segment(unit: Any, name: str) -> Segment:
    """level dc/dτ = F (c_feed − c) + D (1 − f) c + duration × level × (r + transfer)."""
    now, layout, phase, duration = unit.now, unit.layout, unit.phases[name], unit.duration[name]
    fed, drawn = unit.moved("fill", name), now.drawn if phase.draw else 0
    sources = dict(now.source.items()) if phase.react else {}
    means: list[Assignment] = [(unit.conc_mean[name, j], now.conc[j]) for j in layout.components]
    means += [(unit.conc_moment[name, j], now.progress * now.conc[j]) for j in layout.particulate]
    gains = dict(sources)
    if phase.has_air:
        oxygen = unit.biology.oxygen
        kla = _throttled(unit, name, sources.get(oxygen)) if phase.oxygen_control else unit.kla[name]
        transfer = kla * (unit.oxygen_saturation - now.conc[oxygen])
        gains[oxygen] = gains.get(oxygen, 0) + transfer
        means += [(unit.aeration_mean[name], now.level * kla), (unit.oxygen_mean[name], now.level * transfer)]

    def slope(j: str) -> Term:
        carried = fed * (layout.density(unit.feed, j) - now.conc[j]) if phase.fill else 0
        if phase.draw and j in layout.particulate:
            carried += drawn * (1 - unit.carryover) * now.conc[j]
        return carried / now.level + duration * gains.get(j, 0)

    exposure = unit.total_volume * now.level * duration / unit.cycle_time
    return Segment(
        name,
        [slope(j) for j in layout.components],
        duration,
        [unit.conc_start[name, j] for j in layout.components],
        means,
        [exposure * sources.get(j, 0) for j in layout.components],
        closed_forms=[
            unit.level[name] + unit.net_inflow(name) * now.progress,
            unit.moved("draw", name),
            _level_after(unit, list(unit.draw_share)[-1]),
        ],
        tracked_slopes=[fed - drawn - unit.moved("waste", name), 0, 0],
        entry=_planning_the_draw(unit, name) if phase.draw else [],
    )


def _throttled(unit: Any, name: str, uptake: Term | None) -> Term:
    """The kLa that just meets the uptake at the set-point, so that the set-point is held exactly."""
    now, oxygen, kla = unit.now, unit.biology.oxygen, unit.kla[name]
    conc, setpoint, duration = now.conc[oxygen], unit.oxygen_setpoint[name], unit.duration[name]
    needed = _CONTROL_SPEED * kla * (setpoint - conc)
    if uptake is not None:
        needed -= uptake
    if name in unit.fill_share:
        per_duration = duration / (duration**2 + (1e-3 * units.s) ** 2)
        dilution = unit.moved("fill", name) * per_duration * (conc - unit.layout.density(unit.feed, oxygen))
        needed += dilution / (now.level**2 + 1e-16) ** 0.5
    gap = ((unit.oxygen_saturation - setpoint) ** 2 + (1e-12 * DENSITY) ** 2) ** 0.5
    return clipped(needed / gap, 0 / units.s, kla, 1e-3 * kla + 1e-12 / units.s)


def _level_after(unit: Any, name: str) -> Term:
    return unit.level[unit.phase_names.nextw(name)]


def _while_fed(unit: Any, usual: Term, otherwise: Term) -> Term:
    """With no more inflow than is wasted there is no cycle to make room for."""
    return pyo.Expr_if(unit.is_fed >= 0.5, usual, otherwise)


def _planning_the_draw(unit: Any, name: str) -> list[Assignment]:
    """A draw goes down to the level that suits the inflow of the moment, or else to where it last went."""
    now = unit.now
    target = _while_fed(unit, _level_after(unit, name), now.low)
    surplus = now.level + unit.moved("fill", name) - unit.moved("waste", name) - target
    is_last = name == list(unit.draw_share)[-1]
    return [(now.drawn, pyo.Expr_if(surplus >= 0, surplus, 0)), *([(now.low, target)] * is_last)]


def _making_room(unit: Any) -> list[Assignment]:
    """If the inflow has changed since the last draw, that is taken to have gone to the level to suit."""
    now = unit.now
    if [phase for phase in unit.phases.values() if phase.fill or phase.draw][-1].fill and not all(
        phase.draw for phase in unit.phases.values() if phase.fill
    ):
        return []  # The cycle starts with the tank filled, so its next draw makes the room.
    target = _while_fed(unit, unit.level[unit.phase_names.first()], now.level)
    thickening = (now.level / target) ** (1 - unit.carryover)
    return [(now.level, target), *((now.conc[j], thickening * now.conc[j]) for j in unit.layout.particulate)]
