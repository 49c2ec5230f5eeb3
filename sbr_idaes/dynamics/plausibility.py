"""The bounds within which a plant can work. Units name those that apply to them, and studies warn."""

from collections.abc import Callable
from typing import NamedTuple

import pyomo.environ as pyo
from idaes.core import StateBlockData
from pyomo.core.base.block import BlockData

from sbr_idaes.dynamics.blocks import outer_blocks
from sbr_idaes.numerics.templates import Term
from sbr_idaes.quantities import CONCENTRATION, ZERO_CELSIUS, Units

WELL_SETTLED = 10.0
"""kg/m³. Sludge with an SVI of 100 mL/g, which is a good one, fills its whole volume at this level."""

SETTLES_BELOW = 0.5
"""With less carryover than this, an outflow is taken to be settled."""

_THICKEST_UNDERFLOW = 20.0
_THICKEST_LIQUOR = 50.0
_LEAST_ALKALINITY = 1.0
"""mol/m³, or 50 g/m³ as CaCO3. NEIWPCC's guide to SBRs asks for 40 to 70."""

_MOST_SHOWN = 5


class Bound(NamedTuple):
    """`value` should not pass `limit`. Both are in SI units. Bounds of one kind give one warning."""

    kind: str
    value: Term
    limit: Term
    warning: Callable[[float, Units], str]
    is_upper: bool = True


def _shown(density: float, units: Units) -> str:
    amount = density / units.size(CONCENTRATION)
    return f"{amount:,.0f} {units.concentration}" if amount >= 1000 else f"{amount:.3g} {units.concentration}"


def aeration(key: str, kla: Term, volume: Term) -> Bound:
    """Full-scale aerators reach about 20 per hour, and laboratory vessels several times that."""

    def warning(value: float, _: Units) -> str:
        return (
            f"{key} is {3600 * value:g} per hour, which is implausibly high. "
            'If it is a daily figure, write it with its unit, as in "240 1/d".'
        )

    return Bound(key, kla, (30 if volume.value > 10 else 100) / 3600, warning)


def saturation(key: str, value: Term) -> Bound:
    def warning(density: float, units: Units) -> str:
        return (
            f"{key} is {_shown(density, units)}. Air gives 7 to 15 g/m³, and only pure oxygen gives more. "
            "Check its unit."
        )

    return Bound("saturation", value, 0.02, warning)


def transfer_efficiency(key: str, per_metre: Term) -> Bound:
    def warning(value: float, _: Units) -> str:
        return (
            f"{key}.sote comes to {value:.0%} per metre of water above the diffusers, which is implausibly "
            "high, so the air flow is too low. Give the supplier's figure for this depth."
        )

    return Bound("transfer efficiency", per_metre, 0.1, warning)


def temperature(kelvin: Term) -> list[Bound]:
    def too_warm(value: float, _: Units) -> str:
        return (
            f"The temperature is {value - ZERO_CELSIUS:.3g} °C, and activated sludge stops nitrifying and "
            'flocculating above about 40 °C. If it is in °F, write it with its unit, as in "68 °F".'
        )

    def frozen(value: float, _: Units) -> str:
        return f"The temperature is {value - ZERO_CELSIUS:.3g} °C, at which the water would freeze."

    return [
        Bound("too warm", kelvin, ZERO_CELSIUS + 40, too_warm),
        Bound("frozen", kelvin, ZERO_CELSIUS + 0.1, frozen, is_upper=False),
    ]


def alkalinity_left(key: str, molarity: Term) -> Bound:
    def warning(value: float, _: Units) -> str:
        return (
            f"Alkalinity falls to {value:.3g} mol/m³ in {key}. Below about {_LEAST_ALKALINITY:g} the pH "
            "drops and nitrification stalls, and the kinetics know no pH. Add alkalinity, or denitrify more."
        )

    return Bound("alkalinity", molarity, _LEAST_ALKALINITY, warning, is_upper=False)


def ammonium_left(key: str, name: str, density: Term) -> Bound:
    def warning(value: float, units: Units) -> str:
        return (
            f"{name} dips to {_shown(value, units)} in {key}, since the kinetics' growth takes up more "
            "nitrogen than there is. Real growth would slow there, so a dose of carbon may denitrify less."
        )

    return Bound("ammonium", density, -1e-6, warning, is_upper=False)


def alkalinity_fed(molarity: Term, ammonium: Term) -> Bound:
    """Only liquors rich in ammonium, in kg N/m³, have much more than hard water's 10 mol/m³."""

    def warning(value: float, _: Units) -> str:
        return (
            f"The feed's alkalinity is {value:.4g} mol/m³, which is {50 * value:,.0f} g/m³ as CaCO3. "
            "If it was given as CaCO3, divide it by 50."
        )

    return Bound("alkalinity fed", molarity, 20 + 2000 / 14 * ammonium, warning)


def mixed_liquor(key: str, solids: Term, settles: bool) -> Bound:
    def warning(density: float, units: Units) -> str:
        cause = "a gravity settler can hold back" if settles else "can be mixed and aerated"
        return f"The solids in {key} reach {_shown(density, units)}, which is more than {cause}."

    return Bound(f"solids {settles}", solids, WELL_SETTLED if settles else _THICKEST_LIQUOR, warning)


def underflow(key: str, solids: Term) -> Bound:
    def warning(density: float, units: Units) -> str:
        return (
            f"The return sludge of {key} holds {_shown(density, units)} of solids, which is thicker than a "
            "clarifier makes it. Return more, or hold less."
        )

    return Bound("underflow", solids, _THICKEST_UNDERFLOW, warning)


def overloaded(key: str, above_feed: Term, fed: Term) -> Bound:
    def warning(density: float, units: Units) -> str:
        return (
            f"The sludge blanket of {key} rises above its feed, with {_shown(density, units)} there. It is "
            "overloaded and loses sludge over the weir. Give it more area, return more, or hold less sludge."
        )

    return Bound("overloaded", above_feed, 0.1 * pyo.units.kg / pyo.units.m**3 + 0.25 * fed, warning)


def left_by_draw(key: str, solids: Term, svi: Term | None) -> Bound:
    """What a settled draw leaves cannot be thicker than settled sludge."""

    def warning(density: float, units: Units) -> str:
        sludge = "even sludge with an SVI of 100 mL/g" if svi is None else f"sludge with this {key}.svi"
        return (
            f"The draw leaves solids of {_shown(density, units)} in {key}, which is thicker than {sludge} "
            "settles. So the sludge blanket reaches the decanter, and solids will escape. Draw less, or "
            "hold less sludge."
        )

    return Bound("left by the draw", solids, WELL_SETTLED if svi is None else 1 / svi, warning)


def clear_water(key: str, clearance: Term) -> Bound:
    def warning(metres: float, _: Units) -> str:
        return (
            f"The sludge blanket of {key} is {-metres:.2g} m above the decanter during the draw, so solids "
            "will escape. It sinks only in phases just before the draw that do not react, or have "
            "settle = true."
        )

    return Bound("blanket", clearance, 0.0, warning, is_upper=False)


def blanket_in_draw(key: str, clearance: Term, least: Term) -> Bound:
    def warning(metres: float, _: Units) -> str:
        return (
            f"The sludge blanket of {key} reaches the draw, with {max(metres, 0):.2g} m of clear water at "
            "the least, so the effluent carries sludge. Settle for longer, draw less, or hold less sludge."
        )

    return Bound("blanket", clearance, least, warning, is_upper=False)


def whole_tanks(key: str, tanks: Term) -> Bound:
    def warning(_: float, __: Units) -> str:
        return f"{key} is {tanks.value:g}, and only a whole number of tanks can be built."

    return Bound(key, abs(tanks - pyo.floor(tanks + 0.5)), 1e-6, warning)


def out_of_bounds(block: BlockData) -> list[str]:
    """A warning for each variable that is fixed outside its bounds. Pyomo logs one, and solvers go on."""
    parts = list(outer_blocks(block))
    packages = {id(part.params): part.params for part in parts if isinstance(part, StateBlockData)}
    found: dict[int, str] = {}
    for part in *parts, *packages.values():
        for variable in part.component_data_objects(pyo.Var, descend_into=False):
            if variable.fixed and variable.value is not None:
                (low, high), slack = variable.bounds, 1e-9 * abs(variable.value) + 1e-15
                if low is not None and variable.value < low - slack:
                    side = f"below its lower bound of {low:g}"
                elif high is not None and variable.value > high + slack:
                    side = f"above its upper bound of {high:g}"
                else:
                    continue
                found[id(variable.parent_component())] = (
                    f"{variable.name} is fixed at {variable.value:g}, {side}, so the result may mean nothing."
                )
    return list(found.values())[:_MOST_SHOWN]
