"""Phases that end on a condition, and the time that each phase then really takes."""

import re
from typing import NamedTuple

import pyomo.environ as pyo
from pyomo.environ import units

from sbr_idaes.dynamics.plausibility import Bound
from sbr_idaes.dynamics.protocol import DynamicUnit, Figure, Handover, Until
from sbr_idaes.errors import InputError, shorten, unknown_name
from sbr_idaes.numerics.templates import Term
from sbr_idaes.quantities import CONCENTRATION, Units
from sbr_idaes.unit_models.corners import clipped
from sbr_idaes.unit_models.reactor import DENSITY

_CONDITION = re.compile(r"\s*([^\s<>=]+)\s*(<=|>=|≤|≥)\s*([^<>=≤≥]*[^\s<>=≤≥])\s*")
_FIRMNESS = 100
"""Weighs the limits of the time against the gap, so that Newton's method first tries to close the gap."""

_MET = 1e-4


class Condition(NamedTuple):
    name: str
    relation: str
    level: str

    @classmethod
    def read(cls, text: str, place: str) -> "Condition":
        if not (parts := _CONDITION.fullmatch(text[:200])) or len(text) > 200:
            raise InputError(
                f"{place}: '{shorten(text)}' is no condition. Compare one component or measure with a level "
                'by <= or >=, as in "S_NH <= 1".'
            )
        return cls(parts[1], "<=" if parts[2] in ("<=", "≤") else ">=", parts[3])


def add_conditions(unit: DynamicUnit) -> None:
    """Add `elapsed`, and for each phase with a condition the time `used` and the block `until`."""
    names, ending = (
        list(unit.phases),
        [name for name, phase in unit.phases.items() if phase.until is not None],
    )
    waiting = [name for name in ending if names.index(_heir(unit, name)) < names.index(name)]
    unit.used = pyo.Var(ending, initialize=0.1, doc="The time until a condition holds / cycle time")
    unit.spare_before = pyo.Var(waiting, initialize=0, doc="What it left over in the cycle before")
    unit.spare_repeats = pyo.Constraint(waiting, rule=lambda b, p: b.spare_before[p] == _spare(b, p))
    unit.elapsed = pyo.Expression(
        names,
        rule=lambda b, p: b.cycle_time * b.used[p] if p in ending else _allowed(b, p),
        doc="The time that a phase really takes",
    )
    unit.until = pyo.Block(ending)
    for name, block in unit.until.items():
        _add_level(unit, name)
        # The gap closes, or else the phase takes no time, or else it has none to spare.
        limits = -_FIRMNESS * unit.used[name], _FIRMNESS * _spare(unit, name)
        block.ends = pyo.Constraint(expr=clipped(_gap_at_end(unit, name), *limits, None) == 0)


def _allowed(unit: DynamicUnit, name: str) -> Term:
    """A phase's duration, with the time that others leave it."""
    givers = [giver for giver in unit.used if _heir(unit, giver) == name]
    gains = [unit.spare_before[p] if p in unit.spare_before else _spare(unit, p) for p in givers]
    return unit.planned(name) + unit.cycle_time * sum(gains) if gains else unit.planned(name)


def _spare(unit: DynamicUnit, name: str) -> Term:
    return _allowed(unit, name) / unit.cycle_time - unit.used[name]


def _heir(unit: DynamicUnit, name: str) -> str:
    if (named := unit.phases[name].spare_to) is None:
        return str(unit.phase_names.nextw(name))
    return str(next(part for part, whole in unit.whole_of.items() if whole.name == named))


def _place(unit: DynamicUnit, name: str) -> str:
    return f"{unit.key}.phase.{name}.until"


def condition_of(unit: DynamicUnit, name: str) -> Condition:
    return Condition.read(unit.phases[name].until, _place(unit, name))


def _add_level(unit: DynamicUnit, name: str) -> None:
    layout, block, place = unit.layout, unit.until[name], _place(unit, name)
    condition, known = condition_of(unit, name), [*layout.components, *layout.measures(layout.sample)]
    if condition.name not in known:
        raise unknown_name(place, "component or measure", condition.name, known)
    dimension = layout.dimension(condition.name) if condition.name in layout.components else CONCENTRATION
    level = Units().read(condition.level, dimension, place) * Units().size(dimension)
    if not 0 < level < 1e20:
        raise InputError(f"{place}: the level must be above zero, since a concentration only tends to zero.")
    own_units = DENSITY if dimension == CONCENTRATION else units.mol / units.m**3
    block.level = pyo.Var(initialize=level, bounds=(1e-20, None), units=own_units)
    block.level.fix()
    block.dimension = dimension


def level_figure(unit: DynamicUnit, name: str) -> Figure:
    return Figure(unit.until[name].level, unit.until[name].dimension)


def _gap(unit: DynamicUnit, name: str, content: list[Term]) -> Term:
    """How far the content is from the level, as a share of it."""
    layout, block, (j, relation, _) = unit.layout, unit.until[name], condition_of(unit, name)
    if j in layout.components:
        factor = layout.per_density(j, Units()) * Units().size(block.dimension)
        amount = content[layout.components.index(j)] * (
            factor * block.level.get_units() / layout.density_units
        )
    else:
        amount = layout.measures_of(content)[j]
    return amount / block.level - 1 if relation == "<=" else 1 - amount / block.level


def _gap_at_end(unit: DynamicUnit, name: str) -> Term:
    following = unit.phase_names.nextw(name)
    return _gap(unit, name, [unit.conc_start[following, j] for j in unit.layout.components])


def until_of(unit: DynamicUnit, name: str) -> Until | None:
    if name not in unit.until:
        return None
    gap, heir = _gap(unit, name, list(unit.now.conc.values())), list(unit.phases).index(_heir(unit, name))
    carried = dict(unit.spare_before.items()).get(name)
    return Until(gap, unit.used[name], _allowed(unit, name) / unit.cycle_time, heir, carried)


def spare_handovers(unit: DynamicUnit) -> list[Handover]:
    return [Handover(before, _spare(unit, name), size=0.1) for name, before in unit.spare_before.items()]


def is_met(unit: DynamicUnit, name: str) -> bool:
    return bool(pyo.value(_gap_at_end(unit, name)) <= _MET)


def condition_bounds(unit: DynamicUnit, name: str) -> list[Bound]:
    """A condition that is never met, or always, does not do what it was written for."""
    place, gap, (j, relation, _) = _place(unit, name), _gap_at_end(unit, name), condition_of(unit, name)

    def reached(share: float, shown: Units) -> str:
        level, dimension = level_figure(unit, name)
        size, label = shown.size(dimension), shown.label(dimension)
        amount = level.value * (1 + (share if relation == "<=" else -share))
        return f"{j} is {amount / size:.4g} {label}, against a level of {level.value / size:.4g}"

    def never(share: float, shown: Units) -> str:
        return f"{place} does not come true, so the phase runs to its limit. Then {reached(share, shown)}."

    def already(share: float, shown: Units) -> str:
        return f"{place} holds as the phase starts, so the phase takes no time: {reached(share, shown)}."

    return [Bound(f"{place} never", gap, _MET, never), Bound(f"{place} already", gap, -_MET, already, False)]
