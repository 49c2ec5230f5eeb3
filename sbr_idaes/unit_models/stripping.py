"""The gases that aeration drives out of the liquid."""

from pyomo.environ import units

from sbr_idaes.kinetics.matrix import Gas
from sbr_idaes.numerics.templates import Term


def stripped(gas: Gas, kla: Term, conc: Term) -> Term:
    """The mass that leaves per volume and time, where oxygen has the transfer coefficient `kla`."""
    return gas.kla_ratio * kla * (conc - gas.saturation * units.kg / units.m**3)
