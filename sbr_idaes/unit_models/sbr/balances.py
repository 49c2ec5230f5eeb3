"""The balances within each phase of an SBR's cycle, written once, for any moment of it."""

from collections.abc import Callable
from functools import partial

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.environ import units

from sbr_idaes.dynamics.protocol import Assignment, DynamicUnit, Figure, Instant, Schedule, Segment
from sbr_idaes.numerics.templates import Term
from sbr_idaes.quantities import CONCENTRATION, VOLUME
from sbr_idaes.unit_models.corners import larger
from sbr_idaes.unit_models.oxygen_control import throttled
from sbr_idaes.unit_models.sbr.blanket import blanket_share
from sbr_idaes.unit_models.sbr.conditions import spare_handovers, until_of
from sbr_idaes.unit_models.sbr.layers import THICKENING
from sbr_idaes.unit_models.sbr.plumbing import plumbing_of
from sbr_idaes.unit_models.sbr.wasting import control_handovers
from sbr_idaes.unit_models.settling import add_sinking
from sbr_idaes.unit_models.stripping import stripped

_Content = Callable[[str], Term]

_MIXED = 0
"""The place of the mixed tank, beside the layers' numbers."""

_OVERFLOWS = (
    "rises to {value} times its volume, since the inflow rose after the draw had made room for less. "
    "A real tank would overflow, or end its fill early."
)


def add_instant(unit: DynamicUnit) -> None:
    """Add `now`, the block that stands for any moment. It is switched off, since no solver should see it."""
    layout, feed = unit.layout, unit.feed
    unit.now = now = pyo.Block()
    now.progress = pyo.Var(initialize=0, doc="τ, from 0 to 1 over a phase")
    now.level = pyo.Var(initialize=1, doc="Liquid volume / volume")
    now.drawn = pyo.Var(initialize=0, doc="What this phase draws / volume")
    now.low = pyo.Var(initialize=1, doc="The level that the last draw left")
    now.conc = pyo.Var(layout.components, initialize=0, units=layout.density_units)
    layers = unit.layers
    places = [_MIXED, *(layers.numbers if layers and layers.react else ())]
    now.reacting = pyo.Var(places, layout.components, initialize=0, units=layout.density_units)
    now.state = unit.build_states(places)
    now.reaction = unit.build_reactions(now.state)
    now.content = pyo.Constraint(
        places, layout.components, rule=lambda b, k, j: layout.density(b.state[k], j) == b.reacting[k, j]
    )
    now.flow = pyo.Constraint(places, rule=lambda b, k: b.state[k].flow_vol == feed.flow_vol)
    unit.carry_over(now, "conditions", places, lambda _: feed, now.state)
    rates = {(k, j): rate for k in places for j, rate in unit.biology.production(now.reaction[k]).items()}
    now.source = pyo.Var(list(rates), initialize=0, units=layout.density_units / units.s)
    now.source_sum = pyo.Constraint(
        list(rates), rule=lambda b, k, j: b.source[k, j] == unit.rate_factor * rates[k, j]
    )
    if layers:
        now.layer = layers.variable()
        solids = layers.solids(lambda k, j: now.layer[k, j], now.conc.__getitem__)
        add_sinking(unit, now, solids, layout.solids(dict(now.conc.items())))
    now.deactivate()


def schedule_of(unit: DynamicUnit) -> Schedule:
    now, layers = unit.now, unit.layers
    blocks = [now, *now.state.values(), *now.reaction.values()]
    equations = [row for block in blocks for row in _own_equations(block)]
    content, reacting = list(now.conc.values()), list(now.reacting.values())
    instant = Instant(
        now.progress,
        content,
        reacting[: len(content)],
        equations,
        [now.level, now.drawn, now.low],
        list(now.layer.values()) if layers else (),
        reacting[len(content) :],
    )
    segments = [_segment(unit, name) for name in unit.phases]
    periodic = map(unit.component, ("spare_repeats", "fullness_repeats", "solids_control", "layers_repeat"))
    balances = [row for rows in periodic if rows is not None for row in rows.values()]
    return Schedule(
        segments[0].start,
        segments,
        [*balances, *(block.ends for block in unit.until.values())],
        instant=instant,
        restart=_making_room(unit),
        switches=[(unit.is_fed, unit.exchange_ratio - unit.waste_ratio - 1e-9)],
        tops=[(now.level, 1.0, f"The level of {unit.key} {_OVERFLOWS}")],
        handovers=[*spare_handovers(unit), *control_handovers(unit), *(layers.handovers() if layers else ())],
        plumbing=plumbing_of(unit),
    )


def _own_equations(block: BlockData) -> list[ConstraintData]:
    """Pyomo's own walk yields nothing below a block that is switched off."""
    inner = block is not block.parent_block().component("now")
    return [row for row in block.component_data_objects(pyo.Constraint, descend_into=inner) if row.active]


def _segment(unit: DynamicUnit, name: str) -> Segment:
    now, layout, phase, elapsed = unit.now, unit.layout, unit.phases[name], unit.elapsed[name]
    layers = unit.layers if unit.layers and phase.is_settling else None
    places = list(layers.numbers) if layers else [_MIXED]
    means: list[Assignment] = [(unit.conc_mean[name, j], now.conc[j]) for j in layout.components]
    means += [(unit.conc_moment[name, j], now.progress * now.conc[j]) for j in layout.particulate]

    if unit.config.hold_solids:
        means.append((unit.mass_mean[name], now.level * layout.solids(dict(now.conc.items()))))
    floor, top = (partial(layers.at, k) if layers else now.conc.__getitem__ for k in (places[0], places[-1]))

    def sources(j: str) -> list[Term]:
        return [now.source[k, j] if phase.react and (k, j) in now.source else 0 for k in places]

    def mean_slope(j: str) -> Term:
        return _exchanged(unit, name, j, now.conc[j], floor, top) + elapsed * sum(sources(j)) / len(places)

    content, inner = list(map(mean_slope, layout.components)), None
    if layers:
        slopes = {}
        for j in layers.tracked:
            pairs = zip(_between_layers(unit, name, j, list(now.layer[:, j])), sources(j), strict=True)
            slopes[j] = [carried + elapsed * source for carried, source in pairs]
        inner = layers.moved_by(name, slopes)
        for table, k in (unit.top_mean, places[-1]), (unit.floor_mean, places[0]):
            means += [(table[name, j], layers.at(k, j)) for j in layout.components if (name, j) in table]
    if phase.has_air:
        oxygen = str(unit.biology.oxygen)
        kla = _throttled(unit, name, sources(oxygen)[0]) if phase.oxygen_control else unit.kla[name]
        if diffusers := unit.diffusers:
            means += [
                (unit.air_mean[name], kla),
                (unit.blower_mean[name], kla * diffusers.compression(now.level)),
            ]
            kla = unit.field_factor * kla
        transfer = kla * (_saturation(unit) - now.conc[oxygen])
        content[layout.components.index(oxygen)] += elapsed * transfer
        means += [(unit.aeration_mean[name], now.level * kla), (unit.oxygen_mean[name], now.level * transfer)]
        for j, gas in unit.gases.items():
            lost = stripped(gas, kla, now.conc[j])
            content[layout.components.index(j)] -= elapsed * lost
            means.append((unit.stripping_mean[name, j], now.level * lost))

    def let_out(transfer: str, volume: Term, there: _Content) -> list[Term]:
        if not getattr(phase, transfer):
            return [0] * (1 + len(layout.components))
        return [unit.volume * volume, *(unit.passed(transfer, j, there) for j in layout.components)]

    exposure = unit.working_volume * now.level * elapsed / unit.cycle_time
    return Segment(
        name,
        content,
        unit.planned(name),
        [unit.conc_start[name, j] for j in layout.components],
        means,
        [exposure * sum(sources(j)) / len(places) for j in layout.components],
        closed_forms=[
            unit.level[name] + unit.net_inflow(name) * now.progress,
            unit.moved("draw", name),
            _level_after(unit, list(unit.draw_share)[-1]),
        ],
        tracked_slopes=[
            unit.taken_in(name) - _drawn(unit, name) - unit.moved("waste", name),
            0,
            0,
        ],
        entry=_planning_the_draw(unit, name) if phase.draw else [],
        elapsed=elapsed,
        until=until_of(unit, name),
        inner=inner,
        shown=_shown(unit, layers is not None),
        exchanged=[
            unit.volume * unit.moved("fill", name),
            *let_out("draw", _drawn(unit, name), top),
            *let_out("waste", unit.moved("waste", name), floor),
        ],
    )


def _drawn(unit: DynamicUnit, name: str) -> Term:
    return unit.now.drawn if unit.phases[name].draw else 0


def _exchanged(unit: DynamicUnit, name: str, j: str, mean: Term, floor: _Content, top: _Content) -> Term:
    """How inflows, the draw from the top and the waste from the floor move a body of liquid's mean."""
    gain = _brought(unit, name, j, mean) + _left_behind(unit, name, "draw", j, mean, top)
    return (gain + _left_behind(unit, name, "waste", j, mean, floor)) / unit.now.level


def _left_behind(unit: DynamicUnit, name: str, transfer: str, j: str, conc: Term, there: _Content) -> Term:
    """What an outflow adds to a concentration, by being thinner than that, times the volume."""
    volume, passed = (
        _drawn(unit, name) if transfer == "draw" else unit.moved(transfer, name),
        unit.passed(transfer, j, there),
    )
    return 0 if passed is conc else volume * (conc - passed)


def _between_layers(unit: DynamicUnit, name: str, j: str, column: list[Term]) -> list[Term]:
    """What flows and sinks into each layer, from the floor up, per unit of τ."""
    now, phase, count = unit.now, unit.phases[name], len(column)
    drawn, wasted = _drawn(unit, name), unit.moved("waste", name)
    gains: list[Term] = [0] * count
    floor, top = (partial(unit.layers.at, k) for k in (1, count))
    gains[0] += _brought(unit, name, j, column[0]) + _left_behind(unit, name, "waste", j, column[0], floor)
    gains[-1] += _left_behind(unit, name, "draw", j, column[-1], top)
    for k in range(1, count):
        # Layers stretch with the level, so each takes up an equal part of what enters at the floor.
        flow = (unit.taken_in(name) - wasted) * (1 - k / count) + drawn * k / count
        upward = flow if not phase.waste else larger(flow, 0) if phase.takes_in or phase.draw else 0
        gains[k] += upward * (column[k - 1] - column[k])
        if phase.waste:
            gains[k - 1] += (upward - flow) * (column[k] - column[k - 1])
        if j in (*unit.layout.particulate, THICKENING):
            sunk = unit.elapsed[name] / unit.depth * now.sinking[k] * column[k]
            gains[k], gains[k - 1] = gains[k] - sunk, gains[k - 1] + sunk
    slopes = [gain * count / now.level for gain in gains]
    if j != THICKENING:
        return slopes
    thickening = _exchanged(unit, name, j, 1.0, floor, top)
    return [slope - thickening * own for slope, own in zip(slopes, column, strict=True)]


def _brought(unit: DynamicUnit, name: str, j: str, conc: Term) -> Term:
    """What the feed and the doses add to a concentration, times the volume that they enter."""
    return sum(ratio * (unit.layout.density(state, j) - conc) for ratio, state in unit.inflows(name))


def _shown(unit: DynamicUnit, is_layered: bool) -> dict[str, Figure]:
    now, layers = unit.now, unit.layers
    shown = {"volume": Figure(now.level * unit.volume, VOLUME)}
    if layers:
        mixed = [unit.layout.solids(dict(now.conc.items()))] * len(layers.numbers)
        solids, surface = list(now.layer_solids.values()) if is_layered else mixed, now.level * unit.depth
        shown["surface"] = Figure(surface, "m")
        shown["blanket"] = Figure(surface * (blanket_share(solids, mixed[0]) if is_layered else 1), "m")
        shown |= {f"solids in layer {k}": Figure(own, CONCENTRATION) for k, own in enumerate(solids, 1)}
    return shown


def _saturation(unit: DynamicUnit) -> Term:
    if unit.diffusers:
        return unit.diffusers.saturation(unit.feed.temperature, unit.now.level)
    return unit.oxygen_saturation


def _throttled(unit: DynamicUnit, name: str, uptake: Term) -> Term:
    now, oxygen, elapsed = unit.now, str(unit.biology.oxygen), unit.elapsed[name]
    conc, change = now.conc[oxygen], uptake
    if unit.phases[name].takes_in:
        per_second = elapsed / (elapsed**2 + (1e-3 * units.s) ** 2)
        change = change + _brought(unit, name, oxygen, conc) * per_second / (now.level**2 + 1e-16) ** 0.5
    change = change / unit.field_factor if unit.diffusers else change
    return throttled(unit.kla[name], _saturation(unit), unit.oxygen_setpoint[name], conc, change)


def _level_after(unit: DynamicUnit, name: str) -> Term:
    return unit.level[unit.phase_names.nextw(name)]


def _while_fed(unit: DynamicUnit, usual: Term, otherwise: Term) -> Term:
    """With no more inflow than is wasted there is no cycle to make room for."""
    return pyo.Expr_if(unit.is_fed >= 0.5, usual, otherwise)


def _planning_the_draw(unit: DynamicUnit, name: str) -> list[Assignment]:
    """A draw goes down to the level that suits the inflow of the moment, or else to where it last went."""
    now = unit.now
    target = _while_fed(unit, _level_after(unit, name), now.low)
    surplus = now.level + unit.taken_in(name) - unit.moved("waste", name) - target
    is_last = name == list(unit.draw_share)[-1]
    return [(now.drawn, pyo.Expr_if(surplus >= 0, surplus, 0)), *([(now.low, target)] * is_last)]


def _making_room(unit: DynamicUnit) -> list[Assignment]:
    """If the inflow has changed since the last draw, that is taken to have gone to the level to suit."""
    now = unit.now
    if [phase for phase in unit.phases.values() if phase.fill or phase.draw][-1].fill and not all(
        phase.draw for phase in unit.phases.values() if phase.fill
    ):
        return []  # The cycle starts with the tank filled, so its next draw makes the room.
    target = _while_fed(unit, unit.level[unit.phase_names.first()], now.level)
    passed = {
        j: 0 if unit.layers else unit.carryover * (1 - _retained(unit, j)) for j in unit.layout.particulate
    }
    thickened = [
        (now.conc[j], (now.level / target) ** (1 - share) * now.conc[j]) for j, share in passed.items()
    ]
    return [(now.level, target), *thickened]


def _retained(unit: DynamicUnit, j: str) -> Term:
    return dict(unit.retained.items()).get(j, 0)
