"""Reads a solved plant in the user's units."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from idaes.core import StateBlockData
from pyomo.core.base.block import BlockData

from sbr_idaes.dynamics.blocks import outer_blocks
from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.dynamics.segments import CycleModel
from sbr_idaes.dynamics.solution import Accuracy
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.equilibria import TRACE, Equilibrium
from sbr_idaes.numerics.templates import Array, Term, values_of
from sbr_idaes.quantities import CONCENTRATION, FLOW, RATE, Units
from sbr_idaes.results.result import with_unit
from sbr_idaes.unit_models.reactor import DOSE, Figure, LiquorUnitData, value_or_none

_CLEARLY_NEGATIVE = 1e-6
"""kg/m³. A tank in a network may be left with less than no ammonium, which is then shown, with a warning."""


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


def _is_feed(block: BlockData) -> bool:
    """Told by its parts, because importing IDAES's unit library takes a second. A dose is no feed."""
    parts = [block.component(name) is not None for name in ("properties", "outlet", "inlet")]
    if parts != [True, True, False]:
        return False
    return not any(arc.destination.local_name.startswith(DOSE) for arc in block.outlet.dests())


class Readout:
    """A plant's streams and figures.

    Its feed is that of its one `Feed` unit, or else the first reactor's inlet. Its effluent is that of
    the last SBR or separator, or else of the last tank.
    """

    def __init__(self, plant: Plant, units: Units | None) -> None:
        self.plant, self.units, self.t = plant, units or Units(), plant.time
        if not plant.reactors:
            raise InputError(f"{plant.block.name} holds no tank or SBR, so there is nothing to study.")
        self.layout = plant.reactors[0].layout
        self._per_density = {
            id(reactor): np.array(
                [reactor.layout.per_density(j, self.units) for j in reactor.layout.components]
            )
            for reactor in plant.reactors
        }
        parts = [part for part in outer_blocks(plant.block) if isinstance(part, LiquorUnitData)]
        clarifying = [part for part in parts if "effluent" in part.streams]
        feeds = [part.properties for part in outer_blocks(plant.block) if _is_feed(part)]
        self.feed = (feeds[0] if len(feeds) == 1 else plant.reactors[0].inlet_state)[self.t]
        self.effluent = (clarifying[-1].effluent_state if clarifying else plant.tanks[-1].liquor_state)[
            self.t
        ]
        for network in plant.networks[:1]:
            self.feed, self.effluent = network.inlet_state[self.t], network.effluent_state[self.t]
        self.content_key, self.leading_key = (
            ("start", "multiplier") if plant.discrete else ("tank", "eigenvalue")
        )
        """What results call a reactor's state, and the figures that decide stability."""
        self.content_place = "at the cycle's start" if plant.discrete else "in the last tank"

    def leading(self, growth: Array) -> Array:
        """The largest multipliers or eigenvalues, from the growth rates of the least stable modes."""
        return growth + 1 if self.plant.discrete else growth / self.plant.time_unit / self.units.size(RATE)

    def first_profile(self) -> pd.DataFrame | None:
        return self.profile(self.plant.cycles[0]) if self.plant.cycles else None

    def per_density(self, reactor: DynamicUnit) -> Array:
        return self._per_density[id(reactor)]

    def label(self, name: str) -> str:
        """The unit of a component or a measure."""
        return self.units.label(
            self.layout.dimension(name) if name in self.layout.components else CONCENTRATION
        )

    def heading(self, name: str) -> str:
        return with_unit(name, self.label(name))

    def content(self, reactor: DynamicUnit, x: Array) -> dict[str, float]:
        """A reactor's concentrations in the state x."""
        amounts = np.maximum(x[self.plant.indices_of(reactor)], 0.0) * self.per_density(reactor)
        return dict(zip(reactor.layout.components, amounts.tolist(), strict=True))

    def series(self, reactor: DynamicUnit, densities: Array) -> dict[str, Array]:
        """Rows of a reactor's density terms, as a list of concentrations for each component."""
        amounts = np.maximum(densities, 0.0) * self.per_density(reactor)
        return dict(zip(reactor.layout.components, amounts.T, strict=True))

    def effluent_terms(self) -> list[Term]:
        return [self.layout.density(self.effluent, j) for j in self.layout.components]

    def substrates(self) -> list[str]:
        """The solubles that react, apart from oxygen, with those in the feed first."""
        biology, layout = self.plant.reactors[0].biology, self.layout
        found = [j for j in biology.reacting if j not in (*layout.particulate, biology.oxygen)]
        return sorted(found, key=lambda j: not pyo.value(layout.density(self.feed, j)))

    def of_concern(self, substrate: str | None) -> list[str]:
        """What a verdict speaks of: first ammonium, which permits limit most tightly, then a substrate."""
        return list(dict.fromkeys(filter(None, [self.plant.reactors[0].biology.ammonium, substrate])))

    def stream(self, state: StateBlockData, lost: list[str] | None = None) -> dict[str, float]:
        """A stream's components and measures. Those in `lost` are exactly zero."""
        layout = next(
            (r.layout for r in self.plant.reactors if r.layout.sample.params is state.params), self.layout
        )
        densities = {j: pyo.value(layout.density(state, j)) for j in layout.components}
        # Rounding noise in an exhausted substrate would read as a measured value.
        noise = 1e-13 * self.plant.concentration_scale.max()
        found = {
            j: amount * layout.per_density(j, self.units)
            if (amount > noise or amount < -_CLEARLY_NEGATIVE) and j not in (lost or ())
            else 0.0
            for j, amount in densities.items()
        }
        measures = {name: pyo.value(measure) for name, measure in layout.measures(state).items()}
        size = self.units.size(CONCENTRATION)
        return found | {
            name: amount / size if abs(amount) > noise else 0.0 for name, amount in measures.items()
        }

    def flow(self, state: StateBlockData) -> float:
        return float(state.flow_vol.value / self.units.size(FLOW))

    def number(self, figure: Figure) -> float | None:
        amount = value_or_none(figure.expression)
        return None if amount is None else amount / self.units.size(figure.unit)

    def figures(self, unit: BlockData, lost: list[str]) -> dict[str, float | None]:
        found = {name: self.number(figure) for name, figure in unit.figures(self.t).items()}
        undefined = [f"growth_rate.{name}" for name in lost]
        if (found.get("mean_solids") or found.get("solids") or 0.0) * self.units.size(CONCENTRATION) < 1e-12:
            undefined += ["true_srt", "viability"]
        return {name: None if name in undefined else amount for name, amount in found.items()}

    def lost(self, x: Array, reactor: DynamicUnit | None = None) -> list[str]:
        """The populations that are gone from one reactor, or from all."""
        plant = self.plant
        present: dict[str, bool] = {}
        for k in (k for group in plant.groups for k in group.leaders):
            if reactor is None or plant.sites[k][0] is reactor:
                name = plant.sites[k][1]
                present[name] = present.get(name, False) or x[k] > 1e-3 * TRACE * plant.scale[k]
        return sorted(name for name, alive in present.items() if not alive)

    def biomass(self, x: Array) -> float:
        """The sum of the living components' concentrations over all reactors."""
        own = {k for reactor in self.plant.reactors for k in self.plant.indices_of(reactor)}
        places = [k for group in self.plant.groups for k in group.leaders if k in own]
        return float(x[places].sum() / self.units.size(CONCENTRATION))

    def stability(self, state: Equilibrium) -> dict[str, Any]:
        found: dict[str, Any] = {"stable": state.stable, "washed_out": self.lost(state.x)}
        if self.plant.discrete:
            return found | {"multipliers": np.abs(state.eigenvalues + 1)}
        rates = state.eigenvalues / self.plant.time_unit / self.units.size(RATE)
        return found | {"eigenvalues": rates.real, "eigenvalues_imaginary": rates.imag}

    def state(self, state: Equilibrium, accuracy: Accuracy, meshed: bool = True) -> dict[str, Any]:
        """The result keys of the state that the model holds."""
        plant, x = self.plant, values_of(self.plant.states)
        lost = self.lost(state.x)
        found: dict[str, Any] = self.stability(state) | {
            "effluent": self.stream(self.effluent, lost),
            "feed": self.stream(self.feed),
            "flow": {"feed": self.flow(self.feed), "effluent": self.flow(self.effluent)},
            "error": accuracy.error,
            "balance_closure": max(self._closures(meshed)),
        }
        batches = {cycle.unit.name: self._batch(cycle, x, state) for cycle in plant.cycles}
        for cycle in () if meshed else plant.cycles:
            for peak in cycle.unit.peaks():
                highest = (cycle.sketch() @ peak.weights).max()
                batches[cycle.unit.name]["sbr"][peak.name] = highest / self.units.size(CONCENTRATION)
        if batches:
            first = next(iter(batches.values()))
            found |= first | {
                "flow": found["flow"] | {"waste": self.flow(plant.cycles[0].unit.waste_state[self.t])}
            }
        if len(batches) > 1:
            found["reactors"] = batches
        if plant.tanks:
            found["stages"] = [self._stage(tank, state) for tank in plant.tanks]
        for network in plant.networks[:1]:
            found |= self._network(network, lost)
        return found

    def _network(self, network: BlockData, lost: list[str]) -> dict[str, Any]:
        units: dict[str, Any] = {}
        for name in network.node:
            facts = part.facts(self.units) if isinstance(part := network.parts.get(name), DynamicUnit) else {}
            units[name] = nested(
                {key: self.number(figure) for key, figure in network.figures_of(name).items()} | facts
            )
        for name, unit in network.parts.items():
            streams = {"tank" if key == "outlet" else key: states for key, states in unit.streams.items()}
            for key in streams.keys() & {"tank", "effluent", "underflow", "waste"}:
                units[name][key] = self.stream(streams[key][self.t], lost)
        links = [
            {"stream": name, "to": network.takers[name], "flow": pyo.value(flow) / self.units.size(FLOW)}
            for name, (flow, _) in network.links.items()
        ]
        return {
            "unit": units,
            "network": self.figures(network, lost),
            "streams": links,
            **self._doses(network),
        }

    def _doses(self, unit: BlockData) -> dict[str, Any]:
        found = {
            name.removeprefix(DOSE): {
                "flow": self.flow(states[self.t]),
                "concentration": self.stream(states[self.t]),
            }
            for name, states in unit.streams.items()
            if name.startswith(DOSE)
        }
        return {"dose": found} if found else {}

    def _batch(self, cycle: CycleModel, x: Array, state: Equilibrium) -> dict[str, Any]:
        unit, lost = cycle.unit, self.lost(state.x, cycle.unit)
        found: dict[str, Any] = {
            "start": self.content(unit, np.where(x > 1e-13 * self.plant.concentration_scale.max(), x, 0.0)),
            "waste": self.stream(unit.waste_state[self.t], lost),
            "sbr": self._nested_by_phase(cycle, {**self.figures(unit, lost), **unit.facts(self.units)}),
        }
        return found | self._doses(unit)

    @staticmethod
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

    def _stage(self, tank: DynamicUnit, state: Equilibrium) -> dict[str, Any]:
        lost, stage = self.lost(state.x, tank), tank.owner
        found = {
            "name": stage_name(tank),
            "tank": self.stream(tank.liquor_state[self.t], lost),
            "washed_out": lost,
        }
        if stage.component("effluent") is not None:
            found["effluent"] = self.stream(stage.effluent_state[self.t], lost)
        return found | nested(self.figures(stage, lost))

    def _closures(self, meshed: bool) -> list[float]:
        """For each reactor, the worst of (in − out + made) over the largest of those terms."""
        plant, t, worst = self.plant, self.t, []
        made = [values_of(unit.made(t, j) for j in unit.layout.components) for unit in plant.continuous]
        for cycle in plant.cycles:
            arguments = cycle.arguments()
            made.append(
                np.sum([s.made(s.read() if meshed else None, arguments) for s in cycle.segments], axis=0)
            )
        for reactor, formed in zip(plant.continuous + [c.unit for c in plant.cycles], made, strict=True):
            sizes = plant.scale[plant.indices_of(reactor if reactor.is_mixed else plant.reactors[-1])]
            least = 1e-4 * sizes * reactor.inlet_state[t].flow_vol.value
            for j, amount, floor in zip(reactor.layout.components, formed, least, strict=True):
                terms = np.append(values_of(reactor.transfers(t, j)), amount)
                worst.append(float(abs(terms.sum()) / max(np.abs(terms).max(), floor, 1e-300)))
        return worst

    def profile(self, cycle: CycleModel) -> pd.DataFrame:
        """The solved cycle at its collocation points. What it shows beside the volume comes last."""
        unit, rows, begin, arguments = cycle.unit, [], 0.0, cycle.arguments()
        for phase in cycle.segments:
            profile = phase.read()
            times = begin + phase.elapsed * profile.mesh.grid
            rows.append((times, [phase.name] * len(times), phase.shown(profile, arguments), profile.conc))
            begin += phase.elapsed
        time, names, values, conc = (np.concatenate(column) for column in zip(*rows, strict=True))
        conc = np.where(conc > 1e-13 * self.plant.concentration_scale.max(), conc, 0.0) * self.per_density(
            unit
        )
        volume, *others = (
            (
                with_unit(name, self.units.label(figure.unit)),
                np.maximum(column, 0) / self.units.size(figure.unit),
            )
            for (name, figure), column in zip(cycle.schedule.segments[0].shown.items(), values.T, strict=True)
        )
        first = [
            (with_unit("time", self.units.time), time / self.units.size(self.units.time)),
            ("phase", names),
        ]
        content = zip(map(self.heading, unit.layout.components), conc.T, strict=True)
        return pd.DataFrame(dict([*first, volume, *content, *others]))


def stage_name(tank: DynamicUnit) -> str:
    stage = tank.owner
    if "label" in stage.parent_block().__dict__:
        return str(stage.parent_block().index())
    return str(stage.local_name if stage.index() is None else stage.index())
