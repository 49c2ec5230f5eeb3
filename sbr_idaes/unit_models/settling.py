"""How fast sludge sinks: the constants, their correlations with the SVI, and the flux."""

from collections.abc import Callable

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.environ import units

from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Term
from sbr_idaes.quantities import NUMBER, Unit
from sbr_idaes.unit_models.corners import larger
from sbr_idaes.unit_models.reactor import DENSITY

SPEED = units.m / units.s

_SHARPNESS = 48
"""Rounding takes 1.4% off the solids at the flux's peak, where the flux hardly depends on them."""

_CORNER = 0.004
"""Rounding takes half this share off the velocity at its cap, and off the flux where two layers' are equal.
Both curves are flat there, so a wider corner would slow the sludge over a wide range of solids."""

_LEAST_FLUX = 1e-8 * DENSITY * SPEED
_THICK = 3.0
"""kg/m³. Above the benchmark's feed, only a thicker layer hinders the one on top of it."""

_PEAK_STEPS = 6
"""Each step toward the flux's peak gains a factor of three or more, and the flux is flat there."""

Correlation = Callable[[Term], tuple[Term, Term]]
"""From the index in mL/g, Vesilind's velocity in m/h and his exponent in m³/kg."""


def _exponential(velocity: float, decline: float, hindrance: float, rise: float) -> Correlation:
    return lambda index: (velocity * pyo.exp(-decline * index), hindrance + rise * index)


def _haertel(index: Term) -> tuple[Term, Term]:
    return 17.4 * pyo.exp(-0.0113 * index) + 3.931, 1.043 - 0.9834 * pyo.exp(-0.00581 * index)


def _ekama_marais(stirred: Term) -> tuple[Term, Term]:
    ratio = 67.9 * pyo.exp(-0.016 * stirred)
    hindrance = 0.88 - 0.393 * pyo.log10(ratio)
    return ratio * hindrance, hindrance


CORRELATIONS: dict[str, Correlation] = {
    "haertel": _haertel,
    "ekama-marais": _ekama_marais,
    "ekama-marais-diluted": lambda index: _ekama_marais(0.67 * index),
    "cylinder": _exponential(18.2, 0.00602, 0.351, 0.00058),
    "cylinder-stirred": _exponential(24.3, 0.01073, 0.245, 0.00296),
    "settleometer": _exponential(14.9, 0.0037, 0.261, 0.0017),
    "settleometer-stirred": _exponential(14.6, 0.00593, 0.211, 0.00236),
}

FIGURES: dict[str, Unit] = {
    "depth": "m",
    "svi": "mL/g",
    "settling_velocity": "m/d",
    "hindrance": "m3/kg",
    "max_settling_velocity": "m/d",
    "flocculation": "m3/kg",
    "unsettleable": NUMBER,
}
_CONSTANTS = {
    "depth": (4.5, units.m, "Liquid depth when full"),
    "svi": (0.12, 1 / DENSITY, "Sludge volume index"),
    "settling_velocity": (474 / 86400, SPEED, "Vesilind's velocity at zero solids"),
    "hindrance": (0.576, 1 / DENSITY, "Vesilind's exponent"),
    "max_settling_velocity": (250 / 86400, SPEED, "The cap on the velocity"),
    "flocculation": (2.86, 1 / DENSITY, "Takács's exponent, which slows dilute solids"),
    "unsettleable": (0.00228, units.dimensionless, "The share of the mean solids that does not sink"),
}


def add_settling_constants(unit: DynamicUnit) -> None:
    """Only those that act, so that none can be set or varied to no effect."""
    correlation, layers = unit.config.svi_correlation, unit.config.layers
    unused = ["settling_velocity", "hindrance"] if correlation else ["svi"] if layers else []
    unused += [] if layers else ["flocculation", "unsettleable"]
    for name, (default, its_units, doc) in _CONSTANTS.items():
        if name not in unused:
            unit.add_component(name, pyo.Var(initialize=default, bounds=(0, None), units=its_units, doc=doc))
            unit.component(name).fix()
    if correlation:
        velocity, hindrance = CORRELATIONS[correlation](1000 * unit.svi * DENSITY)
        unit.settling_velocity = pyo.Expression(expr=velocity / 3600 * SPEED)
        unit.hindrance = pyo.Expression(expr=hindrance / DENSITY)
    if layers:
        _add_peak(unit)


def _add_peak(unit: DynamicUnit) -> None:
    """Where the flux peaks has no closed form. Both figures here are hindrance × solids."""
    steps, excess = range(_PEAK_STEPS), unit.flocculation / unit.hindrance - 1
    unit.uncapped_peak = pyo.Var(steps, initialize=1, doc="Steps toward the peak, were there no cap")
    unit.cap_end = pyo.Var(steps, initialize=1, doc="Steps toward where the velocity falls below its cap")

    def toward_peak(b: DynamicUnit, k: int) -> Term:
        exponent = excess * (b.uncapped_peak[k - 1] if k else 1.2)
        return b.uncapped_peak[k] == 1 + exponent * pyo.exp(-exponent) / (1 - pyo.exp(-exponent))

    def toward_cap_end(b: DynamicUnit, k: int) -> Term:
        past_peak = larger(b.cap_end[k - 1], b.uncapped_peak[steps[-1]], 1e-6) if k else None
        flocculated = 1 if past_peak is None else 1 - pyo.exp(-excess * past_peak)
        return b.cap_end[k] == pyo.log(flocculated * b.settling_velocity / b.max_settling_velocity)

    unit.toward_peak = pyo.Constraint(steps, rule=toward_peak)
    unit.toward_cap_end = pyo.Constraint(steps, rule=toward_cap_end)


def check_settling(unit: DynamicUnit) -> None:
    hindrance, place = pyo.value(unit.hindrance), unit.key
    if not (hindrance > 0 and pyo.value(unit.settling_velocity) > 0 and unit.max_settling_velocity.value > 0):
        raise InputError(f"{place}.hindrance: with layers, it and both velocities must be above zero.")
    if not unit.flocculation.value > hindrance:
        raise InputError(
            f"{place}.flocculation: it must exceed the hindrance of {hindrance:.3g} m³/kg, or nothing sinks."
        )


def add_sinking(unit: DynamicUnit, block: BlockData, solids: list[Term], reference: Term) -> None:
    """Add `block.sinking[k]`: Godunov's flux into layer k from the one above, over that one's solids.

    Layers count from 1 at the floor. A share of the `reference` solids does not settle.
    """
    layers, faces, last = range(1, len(solids) + 1), range(1, len(solids)), _PEAK_STEPS - 1
    held = _defined(block, "layer_solids", DENSITY, layers, lambda k: solids[k - 1])
    afloat = _defined(block, "afloat", DENSITY, range(1), lambda _: unit.unsettleable * reference)[0]
    peaks = unit.uncapped_peak[last] / unit.hindrance, unit.cap_end[last] / unit.hindrance + afloat
    peak = _defined(block, "peak", DENSITY, range(1), lambda _: larger(*peaks, 1e-4 * DENSITY))[0]
    share = _defined(block, "below_peak", None, layers, lambda k: _kept(held[k], peak))
    above = _velocity(unit, block, "above", faces, lambda k: share[k + 1] * held[k + 1] - afloat)
    below = _velocity(unit, block, "below", faces, lambda k: peak / share[k] - afloat)

    def sinking(k: int) -> Term:
        offered, taken = share[k + 1] * above[k], peak / share[k] * below[k]
        return offered * _closely_kept(offered * held[k + 1] / (taken + _LEAST_FLUX))

    _defined(block, "sinking", SPEED, faces, sinking)


def add_benchmark_sinking(unit: DynamicUnit, block: BlockData, solids: list[Term], reference: Term) -> None:
    """As `add_sinking`, with Takács's flux: the lesser of two layers', but in clear water the upper one's."""
    layers, afloat = range(1, len(solids) + 1), unit.unsettleable * reference
    velocity = _velocity(unit, block, "velocity", layers, lambda k: solids[k - 1] - afloat)

    def sinking(k: int) -> Term:
        # Layers below the feed are alike at the solution. A tie goes to the upper one, off the corner.
        offered = solids[k] * velocity[k + 1] / ((1 + 3e-4) * solids[k - 1] * velocity[k] + _LEAST_FLUX)
        kept = 1 / larger(offered, 1, 3e-5)
        if len(solids) - k < unit.fed_layer:
            kept = 1 + (kept - 1) * (1 + pyo.tanh((solids[k - 1] / DENSITY - _THICK) / 0.02)) / 2
        return kept * velocity[k + 1]

    _defined(block, "sinking", SPEED, range(1, len(solids)), sinking)


def _defined(
    block: BlockData, name: str, own_units: Term, index: range, rule: Callable[[int], Term]
) -> pyo.Var:
    block.add_component(name, variable := pyo.Var(index, initialize=1, units=own_units))
    block.add_component(f"{name}_law", pyo.Constraint(index, rule=lambda _, k: variable[k] == rule(k)))
    return variable


def _velocity(
    unit: DynamicUnit, block: BlockData, name: str, index: range, settleable: Callable[[int], Term]
) -> pyo.Var:
    """Takács's."""
    zero, corner = 0 * DENSITY, 1e-5 * DENSITY
    x = _defined(block, f"{name}_settleable", DENSITY, index, lambda k: larger(settleable(k), zero, corner))

    def uncapped(k: int) -> Term:
        return unit.settling_velocity * (pyo.exp(-unit.hindrance * x[k]) - pyo.exp(-unit.flocculation * x[k]))

    free = _defined(block, f"{name}_uncapped", SPEED, index, uncapped)
    return _defined(
        block, name, SPEED, index, lambda k: free[k] * _closely_kept(free[k] / unit.max_settling_velocity)
    )


def _closely_kept(ratio: Term) -> Term:
    """min(ratio, 1) / ratio, for the corners that much of a tank stays near."""
    return 2 / (ratio + 1 + ((ratio - 1) ** 2 + _CORNER**2) ** 0.5)


def _kept(amount: Term, limit: Term) -> Term:
    """min(amount, limit) / amount. It names each once, since Pyomo's tools walk expressions as trees."""
    return (1 + (amount / limit) ** _SHARPNESS) ** (-1 / _SHARPNESS)
