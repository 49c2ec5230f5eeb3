"""What describes no SBR, and what describes one that could not work."""

import pyomo.environ as pyo

from sbr_idaes.dynamics import plausibility
from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.errors import InputError
from sbr_idaes.unit_models.sbr.conditions import condition_bounds
from sbr_idaes.unit_models.sbr.phases import TRANSFERS
from sbr_idaes.unit_models.sbr.volumes import LOWEST_LEVEL
from sbr_idaes.unit_models.settling import check_settling

_SHARE_SLACK = 0.01
"""A search may step this far past a share of zero, and back."""


def check_cycle(unit: DynamicUnit, is_passing: bool) -> None:
    """Refuse present values that describe no cycle."""
    place = unit.key
    if not unit.cycle_time.value > 0:
        raise InputError(f"{place}.phase: every duration is zero, so the cycle takes no time.")
    if not 0 <= unit.out_of_service.value <= max(unit.tanks.value - 1, 0):
        raise InputError(f"{place}.out_of_service: it must leave at least one of {unit.tanks.value:g} tanks.")
    by_kind = {f"{kind}_share": list(unit.component(f"{kind}_share").values()) for kind in TRANSFERS}
    for kind, shares in (
        by_kind | {f"share_of[{d}, :]": list(unit.share_of[d, :]) for d in unit.doses}
    ).items():
        if shares and abs((total := sum(share.value for share in shares)) - 1) > 1e-4:
            raise InputError(f"{place}.{kind}: the shares must sum to 1, not {total:g}.")
        if shares and (least := min(share.value for share in shares)) < -_SHARE_SLACK:
            raise InputError(f"{place}.{kind}: the other shares leave {least:g} for one phase.")
    _check_volumes(unit, is_passing)
    for name in (
        name for name in unit.draw_share if unit.config.pulses and not pyo.value(unit.planned(name))
    ):
        raise InputError(f"{place}.phase.{name}.duration: with {place}.pulses, a draw must take some time.")
    if unit.config.has_buffer and not unit.buffer.value >= 0:
        raise InputError(f"{place}.buffer: it cannot be negative.")
    if unit.diffusers:
        unit.diffusers.check()
    for name, setpoint in unit.oxygen_setpoint.items():
        if setpoint.value >= pyo.value(unit.oxygen_saturation):
            raise InputError(f"{place}.phase.{name}.oxygen_setpoint: it must be below oxygen_saturation.")
    for j, share in unit.retained.items():
        if not 0 <= share.value <= 1:
            raise InputError(f"{place}.retained.{j}: {share.value:g} is not a fraction from 0 to 1.")
    if unit.layers:
        check_settling(unit)
        if unit.carryover.value:
            raise InputError(f"{place}.carryover: layers give the effluent's solids, so leave this out.")


def _check_volumes(unit: DynamicUnit, is_passing: bool) -> None:
    place, exchange, intake = unit.key, unit.exchange_ratio.value, pyo.value(unit.intake_ratio)
    if not (exchange > 0 or (is_passing and exchange == 0)):
        raise InputError(
            f"{place}.exchange_ratio: nothing is fed. Give a flow or an exchange ratio above zero."
        )
    if backward := [name for name, ratio in unit.dose_ratio.items() if ratio.value < -1e-12]:
        raise InputError(f"dose.{backward[0]}.flow: it cannot be negative.")
    if unit.draw_ratio.value < -1e-12 and not is_passing and not unit.config.hold_solids:
        raise InputError(
            f"{place}.srt: a sludge age of {unit.srt.value / 3600:.4g} h wastes "
            f"{unit.waste_ratio.value:.3g} of the volume per cycle, more than the {intake:.3g} that is "
            "fed. Raise srt or the exchange ratio."
        )
    if min(level.value for level in unit.level.values()) < LOWEST_LEVEL:
        key = "exchange_ratio" if unit.exchange_ratio.fixed else "volume"
        dosed = f", and doses {intake - exchange:.3g} of that" * bool(unit.doses)
        raise InputError(
            f"{place}.{key}: the tank is drawn dry, since each cycle exchanges {intake:.3g} times its "
            f"volume{dosed}. Lower the exchange ratio: less feed.flow, a shorter cycle, or more volume."
        )


def cycle_bounds(unit: DynamicUnit) -> list[plausibility.Bound]:
    key, alkalinity = unit.key, unit.biology.alkalinity
    found = [plausibility.whole_tanks(f"{key}.tanks", unit.tanks)]
    found += [plausibility.aeration(f"{key}.phase.{p}.kla", kla, unit.volume) for p, kla in unit.kla.items()]
    for name in unit.phases if alkalinity else ():
        found.append(plausibility.alkalinity_left(key, unit.molarity(unit.conc_start[name, alkalinity])))
    if ammonium := unit.biology.ammonium:
        found += [plausibility.ammonium_left(key, ammonium, left) for left in unit.conc_start[:, ammonium]]
    found += [bound for name in unit.until for bound in condition_bounds(unit, name)]
    solids = {name: unit.solids_of(unit.conc_start, name) for name in unit.phases}
    if unit.layers:
        half_a_layer = unit.draw_level / (2 * len(unit.layers.numbers))
        found.append(plausibility.blanket_in_draw(key, unit.blanket_clearance, half_a_layer))
        return found + [plausibility.mixed_liquor(key, level, settles=True) for level in solids.values()]
    if unit.carryover.value < plausibility.SETTLES_BELOW:
        drawn = [solids[unit.phase_names.nextw(name)] for name in unit.draw_share]
        found += [plausibility.left_by_draw(key, left, unit.component("svi")) for left in drawn]
    else:
        found += [plausibility.mixed_liquor(key, level, settles=False) for level in solids.values()]
    if unit.component("blanket_clearance") is not None:
        found.append(plausibility.clear_water(key, unit.blanket_clearance))
    return found
