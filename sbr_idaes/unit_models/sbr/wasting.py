"""How much an SBR wastes: to a sludge age, or to a level of solids."""

from collections.abc import Callable

import pyomo.environ as pyo
from pyomo.environ import units

from sbr_idaes.dynamics.plausibility import Bound
from sbr_idaes.dynamics.protocol import DesignLimit, DynamicUnit, Handover
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Term
from sbr_idaes.quantities import CONCENTRATION, Units
from sbr_idaes.unit_models.corners import clipped
from sbr_idaes.unit_models.reactor import DENSITY

_AGAINST_RISE, _AGAINST_EXCESS = 0.25, 0.03
"""The shares of the solids' last rise, and of their excess, that the next cycle wastes on top. An offset
then shrinks by about a sixth in each cycle, and the loop stays stable at three times these gains."""

_FIRST_FRACTION, _TRICKLE = 0.05, 1e-12
_FIRMNESS = 1000
"""Weighs the limits of wasting against the offset, so that Newton's method first tries to hold the level."""


def add_wasting(unit: DynamicUnit) -> None:
    """Add the equation of `waste_ratio`, with the input that sets it."""
    unit.is_fed = pyo.Param(initialize=1, mutable=True, doc="0 while a transient's feed has stopped")
    if unit.config.hold_solids:
        unit.solids_setpoint = pyo.Var(initialize=3.0, bounds=(1e-12, None), units=DENSITY)
        unit.waste_fraction = pyo.Var(initialize=_FIRST_FRACTION, doc="Volume wasted / volume taken in")
        # Neither outlet stops altogether, since a unit downstream may divide by its inflow.
        wasted = _TRICKLE + (1 - 2 * _TRICKLE) * unit.waste_fraction
        unit.wasting = pyo.Constraint(expr=unit.waste_ratio == wasted * unit.intake_ratio)
        unit.srt = pyo.Expression(expr=unit.cycle_time / unit.waste_ratio, doc="Nominal sludge age")
    elif unit.waste_share:
        unit.srt = pyo.Var(initialize=15 * 86400.0, bounds=(1, None), units=units.s, doc="Nominal sludge age")
        unit.wasting = pyo.Constraint(expr=unit.waste_ratio * unit.srt == unit.is_fed * unit.cycle_time)
    else:
        unit.wasting = pyo.Constraint(expr=unit.waste_ratio == 0)


def add_solids_control(unit: DynamicUnit) -> None:
    """The solids are at their level, or else nothing is wasted, or else everything is."""
    fraction = unit.waste_fraction
    unit.fullness = pyo.Var(initialize=1, doc="solids / solids_setpoint, in the cycle before")
    unit.fullness_repeats = pyo.Constraint(expr=unit.fullness == _fullness(unit))
    unit.solids_control = pyo.Constraint(
        expr=clipped(unit.fullness - 1, -_FIRMNESS * fraction, _FIRMNESS * (1 - fraction), None) == 0
    )


def _fullness(unit: DynamicUnit) -> Term:
    """Spare time that waits for the next cycle makes this one shorter, and its solids no thinner."""
    length = sum(unit.elapsed.values()) / unit.cycle_time if len(unit.spare_before) else 1
    return unit.solids / (length * unit.solids_setpoint)


def control_handovers(unit: DynamicUnit) -> list[Handover]:
    """Out of the periodic state, an operator corrects the waste after each cycle."""
    if not unit.config.hold_solids:
        return []
    fullness, waste = _fullness(unit), unit.waste_state[unit.flowsheet().time.first()]
    surplus = _AGAINST_RISE * (fullness - unit.fullness) + _AGAINST_EXCESS * (fullness - 1)
    removed = (unit.intake_ratio + 1e-3) * (abs(unit.layout.solids_in(waste)) / unit.solids_setpoint + 0.02)
    fraction = clipped(unit.waste_fraction + surplus / removed, 0, 1, None)
    return [
        Handover(unit.waste_fraction, fraction, size=_FIRST_FRACTION, first=_FIRST_FRACTION),
        Handover(unit.fullness, fullness, first=1.0),
    ]


def control_limits(unit: DynamicUnit) -> list[DesignLimit]:
    """An optimiser would otherwise hide where the level is not held."""
    if not unit.config.hold_solids:
        return []
    offset, fraction, name = _fullness(unit) - 1, unit.waste_fraction, f"{unit.key}.solids"
    warning = f"The optimum can only just hold {name}, and wastes "
    return [
        DesignLimit(
            f"the feed sustains {name}", 1 - offset - 10 * fraction, 0.999, f"{warning}next to nothing."
        ),
        DesignLimit(f"wasting keeps {name} down", offset + fraction, 0.999, f"{warning}all that is fed."),
    ]


def control_bounds(unit: DynamicUnit) -> list[Bound]:
    if not unit.config.hold_solids:
        return []
    name, fraction = f"{unit.key}.solids", unit.waste_fraction

    def warning(how: str) -> Callable[[float, Units], str]:
        return lambda share, _: (
            f"{name} is not held: with {how} wasted, the tank has {share:.1%} of that level."
        )

    return [
        Bound(f"{name} low", unit.fullness + _FIRMNESS * fraction, 0.999, warning("nothing"), is_upper=False),
        Bound(f"{name} high", unit.fullness - _FIRMNESS * (1 - fraction), 1.001, warning("all its inflow")),
    ]


def check_solids_are_held(unit: DynamicUnit, shown: Units, slack: float = 1e-4) -> None:
    size = shown.size(CONCENTRATION)
    wanted, reached = unit.solids_setpoint.value / size, pyo.value(unit.solids) / size
    if reached < wanted * (1 - slack):
        raise InputError(
            f"{unit.key}.solids: the feed cannot sustain {wanted:g} {shown.concentration}. With no wasting "
            f"at all the tank holds {reached:.4g}. Hold less, use a smaller tank, or let less escape."
        )
    if reached > wanted * (1 + slack):
        raise InputError(
            f"{unit.key}.solids: {wanted:g} {shown.concentration} is too little. With all that is fed "
            f"wasted, the tank still holds {reached:.4g}."
        )
