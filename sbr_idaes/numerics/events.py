"""Integration up to the moment at which a condition first holds, with exact derivatives.

The path is followed on a clock that slows to a halt as the condition, or the end of the interval, comes
near. That is one continuous equation, so the integrator's sensitivities include the shift of the event, and
its error control cannot step over a brief crossing.
"""

import casadi as ca
import numpy as np

from sbr_idaes.numerics.integration import TOLERANCE, Ode
from sbr_idaes.numerics.templates import Array

_BRAKING = 0.05
"""The gap, or the share of the interval that is left, at which the clock runs at half speed."""

_PATIENCE = 1e7
"""How long the slowed clock is followed. Only a gap that lingers below 1e-8 needs more."""


class Event:
    """dx/dτ = `slope` from τ = 0, until `gap` falls to zero or τ is 1. The gap should be of order 1."""

    def __init__(self, x: ca.SX, tau: ca.SX, p: ca.SX, slope: ca.SX, gap: ca.SX, scale: Array) -> None:
        is_open, nearest = ca.SX.sym("is_open"), ca.fmin(gap, 1 - tau)
        pace = _PATIENCE * is_open * nearest / (ca.fabs(nearest) + _BRAKING)
        self._gap = ca.Function("gap", [x, tau, p], [gap])
        self._slowed = Ode(
            ca.vertcat(x, tau),
            ca.SX.sym("slowed"),
            ca.vertcat(p, is_open),
            pace * ca.vertcat(slope, 1),
            ca.SX(0, 1),
            np.append(scale, 1.0),
        )

    def end(self, x: ca.MX, p: ca.MX, tolerance: float = TOLERANCE) -> tuple[ca.MX, ca.MX]:
        """x and τ where it stops. A condition that holds at the start stops it there."""
        is_open = self._gap(x, 0, p) > 0
        found = self._slowed.end(ca.vertcat(x, 0), ca.vertcat(p, is_open), tolerance=tolerance)[0]
        return found[:-1], found[-1]
