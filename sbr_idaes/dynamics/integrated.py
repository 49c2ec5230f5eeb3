"""A periodic state as the integrator alone finds it, with no mesh and no IPOPT."""

from contextlib import suppress

import numpy as np
import pyomo.environ as pyo

from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.dynamics.segments import CycleModel
from sbr_idaes.numerics.equilibria import absent_groups, distance, implicit_step, jacobian_on, mask_without
from sbr_idaes.numerics.integration import IntegrationError
from sbr_idaes.numerics.shooting import integrating_to
from sbr_idaes.numerics.templates import Array
from sbr_idaes.unit_models.sbr.profile import point_peak_at

_FINEST = 1e-12


def after_finer_step(plant: Plant, x: Array, p: Array, jacobian: Array | None = None) -> Array | None:
    """x after one Newton step on a finer integration, or None if that is no small step.

    Old sludge adds up the integrator's own error over hundreds of cycles, which no finer mesh mends.
    """
    free, before = mask_without(plant, absent_groups(plant, x)), plant.tolerance
    with suppress(IntegrationError, np.linalg.LinAlgError):
        with integrating_to(plant, 1e-7):
            slopes = jacobian_on(plant, x, p, free)[1] if jacobian is None else jacobian[np.ix_(free, free)]
        plant.tolerance = _FINEST
        try:
            step = implicit_step(plant, slopes, plant.residual(x, p), free, np.inf)
        finally:
            plant.tolerance = before
        if distance(plant, step, x) < 1e-3:
            return x + step
    return None


def peak_between_phases(cycle: CycleModel, sketch: Array) -> bool:
    """Point a loaded SBR's `peak_solids` at the highest start of a phase. False if `sketch` goes higher."""
    unit = cycle.unit
    if not unit.layout.particulate:
        return True
    weights = unit.layout.solids_weights()
    point_peak_at(unit, unit.conc_start, max(cycle.phases, key=lambda phase: phase.start() @ weights).name)
    return bool(pyo.value(unit.peak_solids) >= (sketch @ weights).max() * (1 - 1e-7))
