"""The effluent quality and the operating cost of an ASM1 plant, as the benchmark BSM1 defines them."""

from collections.abc import Iterator
from typing import NamedTuple

import pyomo.environ as pyo
from idaes.core import StateBlockData
from pyomo.core.base.block import BlockData
from pyomo.environ import units

from sbr_idaes.dynamics.blocks import outer_blocks
from sbr_idaes.dynamics.protocol import DynamicUnit, Figure
from sbr_idaes.numerics.templates import Term
from sbr_idaes.quantities import NUMBER
from sbr_idaes.results.readout import Readout
from sbr_idaes.unit_models.chemostat import ChemostatData
from sbr_idaes.unit_models.network import NetworkData
from sbr_idaes.unit_models.reactor import STANDARD_AERATION_EFFICIENCY, STANDARD_SATURATION
from sbr_idaes.unit_models.sbr.performance import mean_kla
from sbr_idaes.unit_models.sbr.unit import SequencingBatchReactorData

LIMITS = {"COD": 100, "TN": 18, "S_NH": 4, "TSS": 30, "BOD5": 10}
"""The benchmark's limits on the effluent, in g/m³."""

_ASM1 = {"S_S", "X_S", "X_BH", "X_BA", "X_P", "S_NO", "S_NH", "S_ND", "X_ND"}
_POLLUTION = {"TSS": 2, "COD": 1, "TKN": 30, "S_NO": 10, "BOD5": 2}
_PUMPING = {"recycle": 0.004, "return": 0.008, "waste": 0.05}
"""kWh/m³."""
_MIXING = 5 * units.W / units.m**3
_DAY, _KWH, _KG = 86400 * units.s, 3.6e6 * units.J, units.kg
_COST_OF_SLUDGE = 5


class _Handling(NamedTuple):
    """The flows that are pumped, each with its kind, and the mass flow of the solids that are wasted."""

    pumped: list[tuple[str, Term]]
    wasted: Term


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
    energy = {
        "aeration_energy": sum((_aeration_power(tank, t) for tank in tanks), 0 * units.W),
        "mixing_energy": _MIXING * sum(_stirred_volume(tank, t) for tank in tanks),
    }
    quality = {"EQI": Figure(pollution, "kg/d")}
    if (handling := _handling(parts, tanks, t)) is None:
        return quality | {name: Figure(power, "kWh/d") for name, power in energy.items()}
    pumping = sum(_PUMPING[kind] * flow for own in handling for kind, flow in own.pumped)
    energy["pumping_energy"] = pumping * _KWH / units.m**3
    wasted = sum((own.wasted for own in handling), 0 * _KG / units.s)
    cost = (sum(energy.values()) / _KWH + _COST_OF_SLUDGE * wasted / _KG) * _DAY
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
    swept = tank.total_volume * mean_kla(tank) if tank.is_cyclic else tank.volume * tank.acting_kla(t)
    return swept * STANDARD_SATURATION / STANDARD_AERATION_EFFICIENCY * units.J / units.m**3


def _needs_stirring(kla: Term) -> Term:
    """1 below a kLa of 20 per day, and 0 from there on. The step is rounded over the last 1%."""
    return (1 - pyo.tanh((kla * _DAY - 19.9) / 0.015)) / 2


def _stirred_volume(tank: DynamicUnit, t: float) -> Term:
    if not isinstance(tank, SequencingBatchReactorData):
        kla = tank.component("applied_kla")
        return tank.volume if kla is None else tank.volume * _needs_stirring(kla[t])
    stirred = (
        tank.elapsed[name]
        * (tank.level[name] + tank.net_inflow(name) / 2)
        * (_needs_stirring(tank.kla[name]) if name in tank.kla else 1)
        for name, phase in tank.phases.items()
        if phase.react and not phase.is_settling
    )
    return tank.total_volume * sum(stirred, 0 * units.s) / tank.cycle_time


def _handling(parts: list[BlockData], tanks: list[DynamicUnit], t: float) -> list[_Handling] | None:
    networks = [part for part in parts if isinstance(part, NetworkData)]
    found = [_Handling(list(_pumped_in(network)), network.sludge_wasted) for network in networks]
    inside = {id(tank) for network in networks for tank in network.tanks}
    for tank in (tank for tank in tanks if id(tank) not in inside):
        if isinstance(tank, SequencingBatchReactorData):
            waste = tank.waste_state[t]
            found.append(
                _Handling([("waste", waste.flow_vol)], waste.flow_vol * tank.layout.solids_in(waste))
            )
        elif isinstance(tank, ChemostatData) and tank.loop is not None:
            found.append(_of_stage(tank.loop, t))
        else:
            return None
    return found


def _pumped_in(network: NetworkData) -> Iterator[tuple[str, Term]]:
    """A side stream that only skips ahead, as a step feed does, runs by gravity."""
    for node in network.config.nodes:
        for stream in node.side_streams:
            taker, flow = network.takers[stream], network.links[stream].flow
            if taker is None or node.kind == "sbr":
                yield "waste", flow
            elif node.kind in ("clarifier", "separator"):
                yield "return", flow
            else:
                while taker not in (None, node.name):
                    taker = network.takers[taker]
                if taker is not None:
                    yield "recycle", flow


def _of_stage(stage: BlockData, t: float) -> _Handling:
    separator, layout = stage.separator, stage.layout
    if (waste := separator.streams.get("waste")) is not None:
        flow, solids = waste[t].flow_vol, waste[t].flow_vol * layout.solids_in(waste[t])
    else:
        flow = stage.waste_fraction[t] * stage.inlet_state[t].flow_vol
        solids = stage.sludge_production[t] - stage.inlet_state[t].flow_vol * layout.solids_in(
            stage.effluent_state[t]
        )
    # A once-through tank is modelled with a separator that holds nothing back, and has no return pump.
    returned = [("return", separator.underflow_state[t].flow_vol)] if stage.carryover.value < 1 else []
    return _Handling([("waste", flow), *returned], solids)
