"""The result keys of the steady or periodic state that a model holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.dynamics.segments import CycleModel
from sbr_idaes.dynamics.solution import Accuracy
from sbr_idaes.numerics.equilibria import Equilibrium
from sbr_idaes.numerics.templates import Array, values_of
from sbr_idaes.quantities import CONCENTRATION, FLOW
from sbr_idaes.results.costs import cost_keys, costs_of
from sbr_idaes.results.indices import indices
from sbr_idaes.results.readout import Readout, stage_name
from sbr_idaes.unit_models.reactor import DOSE


def state_keys(
    readout: Readout, state: Equilibrium, accuracy: Accuracy, meshed: bool = True
) -> dict[str, Any]:
    """The result keys of the state that the model holds."""
    checks = {"error": accuracy.error, "balance_closure": max(_closures(readout, meshed))}
    found: dict[str, Any] = (
        readout.stability(state) | description(readout, values_of(readout.plant.states), state.x) | checks
    )
    for cycle in readout.plant.cycles:
        unit = cycle.unit
        extra = unit.self_checks(readout.units)
        for peak in () if meshed else unit.peaks():
            extra[peak.name] = (cycle.sketch() @ peak.weights).max() / readout.units.size(CONCENTRATION)
        found.get("reactors", {unit.name: found})[unit.name]["sbr"] |= extra
        for network in readout.plant.networks[:1]:
            for name in (name for name, part in network.parts.items() if part is unit):
                found["unit"][name] |= extra
    return found


def description(readout: Readout, x: Array, exact: Array) -> dict[str, Any]:
    """The streams and the figures that the model holds. `exact` is x with its lost populations at zero."""
    plant, lost = readout.plant, readout.lost(exact)
    found: dict[str, Any] = {
        "washed_out": lost,
        "effluent": readout.stream(readout.effluent, lost),
        "feed": readout.stream(readout.feed),
        "flow": {"feed": readout.flow(readout.feed), "effluent": readout.flow(readout.effluent)},
    }
    batches = {cycle.unit.name: _batch(readout, cycle, x, exact) for cycle in plant.cycles}
    if batches:
        first = next(iter(batches.values()))
        found |= first | {
            "flow": found["flow"] | {"waste": readout.flow(plant.cycles[0].unit.waste_state[readout.t])}
        }
    if len(batches) > 1:
        found["reactors"] = batches
    if plant.tanks:
        found["stages"] = [_stage(readout, tank, exact) for tank in plant.tanks]
    for network in plant.networks[:1]:
        found |= _network(readout, network, lost)
    if figures := indices(readout):
        found["indices"] = {name: readout.number(figure) for name, figure in figures.items()}
    if (costs := costs_of(readout)) is not None:
        found["cost"] = cost_keys(costs)
    return found


def _network(readout: Readout, network: BlockData, lost: list[str]) -> dict[str, Any]:
    units: dict[str, Any] = {}
    for name in network.node:
        facts = part.facts(readout.units) if isinstance(part := network.parts.get(name), DynamicUnit) else {}
        units[name] = nested(
            {key: readout.number(figure) for key, figure in network.figures_of(name).items()} | facts
        )
    for name, unit in network.parts.items():
        streams = {"tank" if key == "outlet" else key: states for key, states in unit.streams.items()}
        for key in streams.keys() & {"tank", "effluent", "underflow", "waste"}:
            units[name][key] = readout.stream(streams[key][readout.t], lost)
    links = [
        {"stream": name, "to": network.takers[name], "flow": pyo.value(flow) / readout.units.size(FLOW)}
        for name, (flow, _) in network.links.items()
    ]
    held = network.control.figures() if network.control is not None else {}
    return {
        **({"sludge": {key: readout.number(figure) for key, figure in held.items()}} if held else {}),
        "unit": units,
        "network": nested(readout.figures(network, lost)),
        "streams": links,
        **_doses(readout, network),
    }


def _doses(readout: Readout, unit: BlockData) -> dict[str, Any]:
    found = {
        name.removeprefix(DOSE): {
            "flow": readout.flow(states[readout.t]),
            "concentration": readout.stream(states[readout.t]),
        }
        for name, states in unit.streams.items()
        if name.startswith(DOSE)
    }
    return {"dose": found} if found else {}


def _batch(readout: Readout, cycle: CycleModel, x: Array, exact: Array) -> dict[str, Any]:
    unit, lost = cycle.unit, readout.lost(exact, cycle.unit)
    found: dict[str, Any] = {
        "start": readout.content(unit, np.where(x > 1e-13 * readout.plant.concentration_scale.max(), x, 0.0)),
        "waste": readout.stream(unit.waste_state[readout.t], lost),
        "sbr": _nested_by_phase(cycle, {**readout.figures(unit, lost), **unit.facts(readout.units)}),
    }
    return found | _doses(readout, unit)


def _nested_by_phase(cycle: CycleModel, figures: dict[str, Any]) -> dict[str, Any]:
    """A phase whose name holds dots stands under that name, and also nested as its path is."""
    tree = nested(figures)
    for name in (segment.name for segment in cycle.segments if "." in segment.name):
        keys = {
            path.rpartition(".")[2]: v
            for path, v in figures.items()
            if path.rpartition(".")[0] == f"phase.{name}"
        }
        tree["phase"][name] = keys
    return tree


def _stage(readout: Readout, tank: DynamicUnit, exact: Array) -> dict[str, Any]:
    lost, stage = readout.lost(exact, tank), tank.owner
    found = {
        "name": stage_name(tank),
        "tank": readout.stream(tank.liquor_state[readout.t], lost),
        "washed_out": lost,
    }
    if stage.component("effluent") is not None:
        found["effluent"] = readout.stream(stage.effluent_state[readout.t], lost)
    return found | nested(readout.figures(stage, lost))


def _closures(readout: Readout, meshed: bool) -> list[float]:
    """For each reactor, the worst of (in − out + made) over the largest of those terms."""
    plant, t, worst = readout.plant, readout.t, []
    made = [values_of(unit.made(t, j) for j in unit.layout.components) for unit in plant.continuous]
    for cycle in plant.cycles:
        arguments = cycle.arguments()
        made.append(np.sum([s.made(s.read() if meshed else None, arguments) for s in cycle.segments], axis=0))
    for reactor, formed in zip(plant.continuous + [c.unit for c in plant.cycles], made, strict=True):
        sizes = plant.scale[plant.indices_of(reactor if reactor.is_mixed else plant.reactors[-1])]
        least = 1e-4 * sizes * reactor.inlet_state[t].flow_vol.value
        for j, amount, floor in zip(reactor.layout.components, formed, least, strict=True):
            terms = np.append(values_of(reactor.transfers(t, j)), amount)
            worst.append(float(abs(terms.sum()) / max(np.abs(terms).max(), floor, 1e-300)))
    return worst


def nested(flat: Mapping[str, Any]) -> dict[str, Any]:
    """Dotted keys as tables within tables, as a case file has them."""
    tree: dict[str, Any] = {}
    for path, item in flat.items():
        *parents, key = path.split(".")
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent, {})
        branch[key] = item
    return tree
