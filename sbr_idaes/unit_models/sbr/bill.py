"""What an SBR needs built and run."""

from pyomo.environ import units

from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.unit_models.costing.bill import Bill, Equipment, needs_stirring, tanks_of
from sbr_idaes.unit_models.sbr.peak_air import peak_kla
from sbr_idaes.unit_models.sbr.performance import swing


def bill_of(unit: DynamicUnit, t: float) -> Bill:
    """The inflow is continuous, so what the fills leave waiting needs a tank, with or without `buffer`."""
    built = tanks_of(unit.key, unit.peak_volume, list(unit.kla.values()), unit.tanks)
    store = unit.equalisation_volume if unit.config.has_buffer else swing(unit, 1e-3)
    # Less than a per cent of a tank is room in the sewer. That also keeps a rounded corner from being priced.
    is_built = store**2 / (store**2 + (1e-2 * unit.volume) ** 2)
    built.append(Equipment(f"{unit.key}.equalisation", "tank", store, is_built))
    if unit.diffusers:
        built.append(Equipment("blowers", "blowers", unit.peak_blower_power))
    elif unit.kla:
        peak = unit.volume * peak_kla(unit) * unit.oxygen_saturation / unit.aeration_efficiency
        built.append(Equipment("blowers", "blowers", peak))
    stirred = (
        unit.elapsed[name]
        * (unit.level[name] + unit.net_inflow(name) / 2)
        * (needs_stirring(unit.kla[name]) if name in unit.kla else 1)
        for name, phase in unit.phases.items()
        if phase.react and not phase.is_settling
    )
    waste = unit.waste_state[t]
    return Bill(
        built,
        unit.aeration_power if unit.kla else Bill().aeration,
        unit.working_volume * sum(stirred, 0 * units.s) / unit.cycle_time,
        [("waste", waste.flow_vol)],
        waste.flow_vol * unit.layout.solids_in(waste) if unit.layout.particulate else Bill().wasted,
        [(name, state.flow_vol) for name, state in unit.doses.items()],
    )
