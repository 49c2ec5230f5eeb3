"""Reads a solved plant in the user's units."""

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
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.equilibria import TRACE, Equilibrium
from sbr_idaes.numerics.templates import Array, Term
from sbr_idaes.quantities import CONCENTRATION, FLOW, RATE, TIME, ZERO_CELSIUS, Units
from sbr_idaes.results.result import with_unit
from sbr_idaes.unit_models.reactor import DOSE, Figure, LiquorUnitData, value_or_none

_CLEARLY_NEGATIVE = 1e-6
"""kg/m³. A tank in a network may be left with less than no ammonium, which is then shown, with a warning."""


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

    @property
    def celsius(self) -> float:
        return float(self.feed.temperature.value - ZERO_CELSIUS)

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

    def measures_along(self, densities: Array) -> dict[str, Array]:
        """The package's lumped measures, such as COD, of rows of density terms."""
        plant, reactor = self.plant, self.plant.reactors[-1]
        if not (measures := reactor.layout.measures_of(reactor.states(self.t))):
            return {}
        states = np.zeros((len(densities), len(plant.states)))
        states[:, plant.indices_of(reactor)] = densities
        amounts = plant.observe(list(measures.values()), states, np.tile(plant.values(), (len(states), 1)))
        return dict(zip(measures, amounts.T / self.units.size(CONCENTRATION), strict=True))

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

    def profile(self, cycle: CycleModel) -> pd.DataFrame:
        """The solved cycle at its collocation points. What it shows beside the volume comes last."""
        unit, rows, begin, arguments = cycle.unit, [], 0.0, cycle.arguments()
        for phase in cycle.segments:
            profile = phase.read()
            times = begin + phase.elapsed * profile.mesh.grid
            rows.append((times, [phase.name] * len(times), phase.shown(profile, arguments), profile.conc))
            begin += phase.elapsed
        time, names, values, conc = (np.concatenate(column) for column in zip(*rows, strict=True))
        units, noise = self.units, 1e-13 * self.plant.concentration_scale.max()
        shown = cycle.schedule.segments[0].shown.items()
        volume, *others = (
            (with_unit(name, units.label(figure.unit)), np.maximum(column, 0) / units.size(figure.unit))
            for (name, figure), column in zip(shown, values.T, strict=True)
        )
        first = [(with_unit("time", units.time), time / units.size(TIME)), ("phase", names), volume]
        conc = np.where(conc > noise, conc, 0.0) * self.per_density(unit)
        content = zip(map(self.heading, unit.layout.components), conc.T, strict=True)
        return pd.DataFrame(dict([*first, *content, *others]))


def stage_name(tank: DynamicUnit) -> str:
    stage = tank.owner
    if "label" in stage.parent_block().__dict__:
        return str(stage.parent_block().index())
    return str(stage.local_name if stage.index() is None else stage.index())
