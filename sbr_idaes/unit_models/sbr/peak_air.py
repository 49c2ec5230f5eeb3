"""The most air that an SBR's staggered tanks take at one moment."""

import pyomo.environ as pyo
from pyomo.environ import units

from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.numerics.templates import Term
from sbr_idaes.unit_models.corners import largest

MAX_COMPARED_PHASES = 12
"""The expression grows with the fourth power of the aerated phases."""

_RAMP = 30 * units.s
"""An overlap of this length counts for 63%, and one of two minutes in full, so that the peak has a slope."""


def peak_kla(unit: DynamicUnit) -> Term:
    """The highest sum of the stated kLa over the tanks, which start their cycles at equal intervals.

    The sum rises only as an aerated phase starts, so only those moments are compared.
    """
    names, interval = list(unit.phases), unit.cycle_time / unit.working_tanks
    aerated = {names.index(name): kla for name, kla in unit.kla.items()}
    corner = 2e-4 * sum(aerated.values()) / len(aerated) + 1e-14 / units.s

    def starts(first: int, last: int) -> Term:
        """How often any tank starts the phase `first`, from one tank's doing so to its starting `last`."""
        if first == last:
            return 0
        between = sum(unit.elapsed[name] for name in names[min(first, last) : max(first, last)])
        intervals = (between if last > first else -between) / interval
        whole = pyo.floor(intervals)
        return whole + 1 - pyo.exp(-(((intervals - whole) * (interval / _RAMP + 4)) ** 2))

    if len(aerated) > MAX_COMPARED_PHASES:
        # An upper bound: the highest kLa, from the first aerated phase to the last.
        return largest(list(aerated.values()), corner) * starts(min(aerated), max(aerated) + 1)
    sums = [sum(kla * (starts(m, k + 1) - starts(m, k)) for k, kla in aerated.items()) for m in aerated]
    return largest(sums, corner)
