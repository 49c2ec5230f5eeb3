"""The judge's settling column: equal layers that stretch with the level, and Godunov's exact flux."""

from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import brentq, minimize_scalar

from benchmarks.liquor import Array


class Column:
    """Works in hours, metres and g/m³. Layers are the columns of a matrix, from the top down."""

    def __init__(self, sbr: dict[str, Any], solids: Array, is_solid: Array) -> None:
        self.solids, self.is_solid, self.depth = solids, is_solid, sbr.get("depth", 4.5)
        self.free_velocity = sbr.get("settling_velocity", 474) / 24
        self.most_velocity = sbr.get("max_settling_velocity", 250) / 24
        self.hindrance = sbr.get("hindrance", 0.576) / 1000
        self.flocculation = sbr.get("flocculation", 2.86) / 1000
        self.unsettleable = sbr.get("unsettleable", 0.00228)

    def _uncapped(self, settleable: ca.SX | float) -> ca.SX:
        hindered, dilute = ca.exp(-self.hindrance * settleable), ca.exp(-self.flocculation * settleable)
        return self.free_velocity * (hindered - dilute)

    def flux(self, solids: ca.SX, unsettled: ca.SX) -> ca.SX:
        return solids * ca.fmin(self._uncapped(ca.fmax(solids - unsettled, 0)), self.most_velocity)

    def peak(self, unsettled: ca.SX) -> ca.SX:
        """The solids with the highest flux: where it is level, or else where the velocity leaves its cap."""
        span = (0, 5 / self.hindrance)
        level = minimize_scalar(lambda solids: -solids * self._uncapped(solids), bounds=span).x
        solids = ca.SX.sym("solids")
        slope = ca.gradient(solids * self._uncapped(solids - unsettled), solids)
        newton, peak = solids - slope / ca.gradient(slope, solids), ca.SX(level)
        for _ in range(2):
            peak = ca.substitute(newton, solids, peak)
        if self._uncapped(level) <= self.most_velocity:
            return peak
        capped_to = brentq(lambda x: self._uncapped(x) - self.most_velocity, level, 50 / self.hindrance)
        return ca.fmax(peak, capped_to + unsettled)

    def exchange(self, layers: ca.SX, from_below: ca.SX, growth: ca.SX, duration: ca.SX) -> ca.SX:
        """The mass that each layer gains through its faces in a phase, per volume of the full tank.

        `from_below` is the net volume that enters the floor, and `growth` the change in the tank's volume.
        """
        count, solids, share = layers.size2(), ca.DM(self.solids).T @ layers, ca.SX.sym("unsettled")
        unsettled = self.unsettleable * ca.sum2(solids) / count
        peak = ca.substitute(self.peak(share), share, unsettled)
        gains = ca.SX.zeros(layers.shape)
        for upper in range(count - 1):
            lower = upper + 1
            rising = from_below - growth * (count - lower) / count
            carried = ca.fmax(rising, 0) * layers[:, lower] + ca.fmin(rising, 0) * layers[:, upper]
            sent = self.flux(ca.fmin(solids[upper], peak), unsettled)
            taken = self.flux(ca.fmax(solids[lower], peak), unsettled)
            velocity = ca.fmin(sent, taken) / ca.fmax(solids[upper], np.finfo(float).eps)
            upward = carried - duration * velocity / self.depth * self.is_solid * layers[:, upper]
            gains[:, upper] += upward
            gains[:, lower] -= upward
        return gains
