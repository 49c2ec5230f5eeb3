"""A secondary clarifier in layers."""

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from idaes.core import StateBlockData, declare_process_block_class
from idaes.core.util.exceptions import ConfigurationError
from pyomo.common.config import ConfigValue, In, Integer
from pyomo.core.base.var import IndexedVar, VarData
from pyomo.environ import units

from sbr_idaes.dynamics import plausibility
from sbr_idaes.dynamics.protocol import Figure, Schedule, Segment
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Term, values_of
from sbr_idaes.quantities import CONCENTRATION, FLOW, VOLUME, Units
from sbr_idaes.unit_models import settling
from sbr_idaes.unit_models.costing.bill import Bill, Equipment
from sbr_idaes.unit_models.initializer import ReactorInitializer
from sbr_idaes.unit_models.reactor import DENSITY, ReactorData
from sbr_idaes.unit_models.scaler import ReactorScaler

Clarifier: Any

DEFAULT_LAYERS, MAX_LAYERS = 10, 50
_SOLIDS = ""
"""The name of a state that holds all solids together."""


@declare_process_block_class("Clarifier")
class ClarifierData(ReactorData):
    """Ports `inlet`, `effluent` and `underflow`, for a steady-state flowsheet.

    Fix `area`, `depth` and the underflow's flow. Layers are numbered from 1 at the top.
    """

    default_initializer = ReactorInitializer
    default_scaler = ReactorScaler
    is_mixed = False

    CONFIG = ReactorData.CONFIG()
    CONFIG.declare(
        "layers", ConfigValue(default=DEFAULT_LAYERS, domain=Integer, description="Of equal height")
    )
    CONFIG.declare(
        "feed_layer", ConfigValue(domain=Integer, description="From the top; by default the middle")
    )
    CONFIG.declare("react", ConfigValue(default=False, domain=bool, description="Whether the layers react"))
    CONFIG.declare(
        "model",
        ConfigValue(
            default="godunov",
            domain=In(["godunov", "bsm"]),
            description="With 'bsm', the benchmark's flux, and only the total solids are layered",
        ),
    )
    CONFIG.declare(
        "svi_correlation",
        ConfigValue(domain=In(settling.CORRELATIONS), description="By which svi sets the settling constants"),
    )

    def build(self) -> None:
        super().build()
        config, layout = self.config, self.layout
        self.numbers, self.is_benchmark = range(1, config.layers + 1), config.model == "bsm"
        self.fed_layer = (config.layers + 1) // 2 if config.feed_layer is None else config.feed_layer
        self._check_structure()
        self.area = pyo.Var(initialize=1000.0, bounds=(1e-12, None), units=units.m**2)
        settling.add_settling_constants(self)
        self.depth.unfix()
        self.volume_law = pyo.Constraint(expr=self.volume == self.area * self.depth)
        self.underflow_rate = pyo.Var(initialize=0.1, bounds=(0, None), units=units.m**3 / units.s)
        self.layered = [j for j in layout.components if not (self.is_benchmark and j in layout.particulate)]
        self.conc = pyo.Var(self.numbers, self.layered, initialize=0, units=layout.density_units)
        self.total_solids = pyo.Var(self.numbers if self.is_benchmark else [], initialize=0, units=DENSITY)
        self.layer_solids = pyo.Expression(self.numbers, rule=type(self)._solids_in)
        self.add_outlet("effluent", lambda t: self.feed.flow_vol - self.underflow_rate, self._leaving(1))
        self.add_outlet("underflow", lambda t: self.underflow_rate, self._leaving(config.layers))
        self.flux = pyo.Block()
        add_flux = settling.add_benchmark_sinking if self.is_benchmark else settling.add_sinking
        from_floor = [self.layer_solids[k] for k in reversed(self.numbers)]
        add_flux(self, self.flux, from_floor, layout.solids_in(self.feed))
        self._sources = self._add_reactions() if config.react else {}
        self._states = {**dict(self.conc.items()), **{(k, _SOLIDS): v for k, v in self.total_solids.items()}}
        self._slopes = [self._slope(k, j) for k, j in self._states]
        self.material_balance = pyo.Constraint(range(len(self._slopes)), rule=lambda b, n: b._slopes[n] == 0)

    def _check_structure(self) -> None:
        count = self.config.layers
        if self.config.dynamic or len(self.flowsheet().time) != 1:
            raise ConfigurationError(f"{self.name} needs a steady-state flowsheet. Use the transient study.")
        if not 2 <= count <= MAX_LAYERS:
            raise InputError(f"{self.key}.layers: give 2 to {MAX_LAYERS} layers, not {count}.")
        if self.fed_layer not in self.numbers:
            raise InputError(f"{self.key}.feed_layer: it must be from 1 to {count}, not {self.fed_layer}.")
        if not self.layout.particulate:
            raise InputError(f"{self.key}: the kinetics have no particulate, so nothing settles.")
        if self.is_benchmark and self.config.react:
            raise InputError(
                f"{self.key}.react: the benchmark's settler has no biomass in its layers to react."
            )

    @property
    def feed(self) -> StateBlockData:
        return self.inlet_state[self.flowsheet().time.first()]

    def _solids_in(self, k: int) -> Term:
        if self.is_benchmark:
            return self.total_solids[k]
        return self.layout.solids({j: self.conc[k, j] for j in self.layout.particulate})

    def _leaving(self, k: int) -> Term:
        def density(t: float, j: str) -> Term:
            if j in self.layered:
                return self.conc[k, j]
            fed = (self.layout.solids_in(self.feed) ** 2 + (1e-13 * DENSITY) ** 2) ** 0.5
            return self.total_solids[k] * self.layout.density(self.feed, j) / fed

        return density

    def _add_reactions(self) -> dict[tuple[int, str], Term]:
        layout = self.layout
        self.layer_state = states = self.build_states(self.numbers)
        self.reaction = self.build_reactions(states)
        for variable in (variable for state in states.values() for variable in layout.variables(state)):
            variable.domain, variable.lower = pyo.Reals, None  # IPOPT would push them off a bound.
        self.layer_content = pyo.Constraint(
            self.conc.index_set(), rule=lambda b, k, j: layout.density(states[k], j) == b.conc[k, j]
        )
        self.layer_flow = pyo.Constraint(
            self.numbers, rule=lambda b, k: states[k].flow_vol == b.feed.flow_vol
        )
        self.carry_over(self, "layer_conditions", self.numbers, lambda _: self.feed, states)
        rates = {k: self.biology.production(self.reaction[k]) for k in self.numbers}
        return {(k, j): self.rate_factor * rate for k, own in rates.items() for j, rate in own.items()}

    def _slope(self, k: int, j: str) -> Term:
        """Liquid rises from the fed layer to the effluent, and falls from it to the underflow."""
        count, layout, states = self.config.layers, self.layout, self._states
        if k == self.fed_layer:
            flow = self.feed.flow_vol
            arriving = layout.solids_in(self.feed) if j == _SOLIDS else layout.density(self.feed, j)
        elif k < self.fed_layer:
            flow, arriving = self.feed.flow_vol - self.underflow_rate, states[k + 1, j]
        else:
            flow, arriving = self.underflow_rate, states[k - 1, j]
        gain = flow / self.area * (arriving - states[k, j])
        if j == _SOLIDS or j in layout.particulate:
            gain += self.flux.sinking[count + 1 - k] * states[k - 1, j] if k > 1 else 0
            gain -= self.flux.sinking[count - k] * states[k, j] if k < count else 0
        return gain * count / self.depth + self._sources.get((k, j), 0)

    def states(self, t: float) -> list[VarData]:
        return list(self._states.values())

    def state_components(self) -> list[str]:
        return [j for _, j in self._states]

    def filled_with(self, content: Sequence[float]) -> list[float]:
        known = dict(zip(self.layout.components, content, strict=True))
        known[_SOLIDS] = sum(w * c for w, c in zip(self.layout.solids_weights(), content, strict=True))
        return [known[j] for _, j in self._states]

    def schedule(self, t: float) -> Schedule:
        return Schedule(
            self.states(t), [Segment("always", self._slopes)], list(self.material_balance.values())
        )

    def made(self, t: float, j: str) -> Term:
        return self.volume * sum(self._sources.get((k, j), 0) for k in self.numbers) / self.config.layers

    def concentration_tables(self) -> list[IndexedVar]:
        return [self.conc]

    def constants(self) -> list[VarData]:
        return [self.area, self.depth]

    def inputs(self) -> list[VarData]:
        named = [figure.expression for name, figure in self.figures(0).items() if name != "volume"]
        return [self.rate_factor, *(item for item in named if item.is_variable_type())]

    def design(self, inlets: Sequence[VarData]) -> list[VarData]:
        """The underflow may be given by its port."""
        held, by_port = super().design(inlets), self.underflow.flow_vol[self.flowsheet().time.first()]
        if not by_port.fixed or self.underflow_rate.fixed:
            return held
        return [by_port, *(variable for variable in held if variable is not self.underflow_rate)]

    def figures(self, t: float) -> dict[str, Figure]:
        given = {"area": "m2", "volume": VOLUME, "underflow_rate": FLOW, **settling.FIGURES}
        found = {name: Figure(self.component(name), unit) for name, unit in given.items()}
        found["overflow_rate"] = Figure(self.effluent_state[t].flow_vol / self.area, "m/h")
        loading = self.feed.flow_vol * self.layout.solids_in(self.feed) / self.area
        found["solids_loading"] = Figure(loading, "kg/m2/h")
        return {name: figure for name, figure in found.items() if figure.expression is not None}

    def bill(self, t: float) -> Bill:
        """Only a network knows where the underflow goes, so here it is not pumped."""
        return Bill([Equipment(self.key, "clarifier", self.area)])

    def facts(self, units: Units) -> dict[str, object]:
        solids = values_of(self.layer_solids.values()).clip(0) / units.size(CONCENTRATION)
        return {"layer_solids": solids.tolist()}

    def check_design(self, is_passing: bool = False) -> None:
        settling.check_settling(self)
        if self.underflow_rate.value > self.feed.flow_vol.value * (1 + 1e-9):
            raise InputError(f"{self.key}: its underflow is more than its inflow.")

    def plausible(self, t: float) -> list[plausibility.Bound]:
        return [
            plausibility.underflow(self.key, self.layer_solids[self.config.layers]),
            plausibility.overloaded(
                self.key, self.layer_solids[max(self.fed_layer - 1, 1)], self.layout.solids_in(self.feed)
            ),
        ]
