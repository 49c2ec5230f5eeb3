"""A periodic state as the integrator alone finds it, with no mesh and no IPOPT."""

from contextlib import suppress

import numpy as np

from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.numerics.equilibria import absent_groups, distance, implicit_step, jacobian_on, mask_without
from sbr_idaes.numerics.integration import IntegrationError
from sbr_idaes.numerics.shooting import integrating_to
from sbr_idaes.numerics.templates import Array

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
