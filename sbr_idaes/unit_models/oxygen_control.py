"""Aeration that is throttled to hold a set-point."""

from pyomo.environ import units

from sbr_idaes.numerics.templates import Term
from sbr_idaes.unit_models.corners import clipped
from sbr_idaes.unit_models.reactor import DENSITY

_CONTROL_SPEED = 50
"""The controller removes an offset this many times faster than aeration alone would."""


def throttled(kla: Term, saturation: Term, setpoint: Term, conc: Term, change: Term) -> Term:
    """The kLa, up to `kla`, that just makes up for the oxygen's `change` per second without air."""
    needed = _CONTROL_SPEED * kla * (setpoint - conc) - change
    gap = ((saturation - setpoint) ** 2 + (1e-12 * DENSITY) ** 2) ** 0.5
    return clipped(needed / gap, 0 / units.s, kla, 1e-3 * kla + 1e-12 / units.s)
