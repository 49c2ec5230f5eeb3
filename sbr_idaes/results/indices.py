"""The effluent quality and the operating cost of an ASM1 plant, as the benchmark BSM1 defines them."""

from idaes.core import StateBlockData
from pyomo.core.base.block import BlockData
from pyomo.environ import units

from sbr_idaes.dynamics.blocks import outer_blocks
from sbr_idaes.dynamics.protocol import DynamicUnit, Figure
from sbr_idaes.numerics.templates import Term
from sbr_idaes.quantities import NUMBER
from sbr_idaes.results.readout import Readout
from sbr_idaes.unit_models.continuous import ContinuousReactorData
from sbr_idaes.unit_models.costing.bill import DAY, KWH, Bill
from sbr_idaes.unit_models.network import NetworkData
from sbr_idaes.unit_models.reactor import STANDARD_AERATION_EFFICIENCY, STANDARD_SATURATION
from sbr_idaes.unit_models.sbr.performance import mean_kla

LIMITS = {"COD": 100, "TN": 18, "S_NH": 4, "TSS": 30, "BOD5": 10}
"""The benchmark's limits on the effluent, in g/m³."""

_ASM1 = {"S_S", "X_S", "X_BH", "X_BA", "X_P", "S_NO", "S_NH", "S_ND", "X_ND"}
_POLLUTION = {"TSS": 2, "COD": 1, "TKN": 30, "S_NO": 10, "BOD5": 2}
_COST_OF_SLUDGE = 5


def indices(readout: Readout) -> dict[str, Figure]:
    """Empty for other kinetics than ASM1. Nothing is added to the model."""
    return indices_of(readout.plant.block, readout.effluent)


def indices_of(block: BlockData, effluent: StateBlockData) -> dict[str, Figure]:
    """Where tanks are joined by hand, nothing says which flows are pumped, so no cost is given."""
    parts, t = list(outer_blocks(block)), effluent.index()
    tanks = [part for part in parts if isinstance(part, DynamicUnit) and part.is_mixed]
    layout = tanks[0].layout
    if not _ASM1.issubset(layout.components) or effluent.params is not layout.sample.params:
        return {}
    content = layout.measures(effluent) | {"S_NO": layout.density(effluent, "S_NO")}
    if not content.keys() >= _POLLUTION.keys():
        return {}
    pollution = effluent.flow_vol * sum(weight * content[name] for name, weight in _POLLUTION.items())
    networks = [part for part in parts if isinstance(part, NetworkData)]
    inside = {id(tank) for network in networks for tank in network.tanks}
    owners = [tank.owner for tank in tanks if id(tank) not in inside]
    bill = Bill.of_all(unit.bill(t) for unit in (*networks, *owners))
    energy = {
        "aeration_energy": sum((_aeration_power(tank, t) for tank in tanks), 0 * units.W),
        "mixing_energy": bill.mixing,
    }
    quality = {"EQI": Figure(pollution, "kg/d")}
    if any(isinstance(unit, ContinuousReactorData) for unit in owners):
        return quality | {name: Figure(power, "kWh/d") for name, power in energy.items()}
    energy["pumping_energy"], wasted = bill.pumping, bill.wasted
    cost = (sum(energy.values()) / KWH + _COST_OF_SLUDGE * wasted / units.kg) * DAY
    return {
        **quality,
        "OCI": Figure(cost, NUMBER),
        **{
            name: Figure(energy[name], "kWh/d")
            for name in ("aeration_energy", "pumping_energy", "mixing_energy")
        },
        "sludge_production": Figure(wasted, "kg/d"),
    }


def _aeration_power(tank: DynamicUnit, t: float) -> Term:
    """The benchmark knows no blowers, so its formula takes the kLa in the balances and its own saturation."""
    if getattr(tank, "diffusers", None) is None:
        power = tank.figures(t).get("aeration_power")
        return 0 if power is None else power.expression
    swept = tank.working_volume * mean_kla(tank) if tank.is_cyclic else tank.volume * tank.acting_kla(t)
    return swept * STANDARD_SATURATION / STANDARD_AERATION_EFFICIENCY * units.J / units.m**3
