"""The base of any stirred reactor of constant volume. A subclass adds its outlets, and then its balances."""

from collections.abc import Mapping

import pyomo.environ as pyo
from idaes.core import StateBlock
from idaes.core.util.exceptions import ConfigurationError
from idaes.core.util.misc import add_object_reference
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import IndexedVar, VarData
from pyomo.dae import DerivativeVar
from pyomo.environ import units

from sbr_idaes.dynamics import plausibility
from sbr_idaes.dynamics.protocol import Figure, Schedule, Segment
from sbr_idaes.numerics.templates import Term
from sbr_idaes.quantities import CONCENTRATION, RATE, TIME, VOLUME, measure_of
from sbr_idaes.unit_models.initializer import ReactorInitializer
from sbr_idaes.unit_models.reactor import ReactorData
from sbr_idaes.unit_models.scaler import ReactorScaler


class ContinuousReactorData(ReactorData):
    """Has the port `inlet`, `volume` in m³, and the content `conc[t, j]` in the package's density units.

    In `build`, a subclass calls `add_outlet` for each outflow and then `add_balances`. The balances count
    what every port carries, what the reactions make and what `supply` gives.
    """

    default_initializer = ReactorInitializer
    default_scaler = ReactorScaler

    def build(self) -> None:
        super().build()
        time, layout = self.flowsheet().time, self.layout
        self.conc = pyo.Var(time, layout.components, initialize=0, units=layout.density_units)

    def _add_reactions(self, liquor: StateBlock) -> None:
        """Add `production` ahead of the balances, for a `supply` that depends on it."""
        add_object_reference(self, "liquor_state", liquor)
        self.reaction = self.build_reactions(liquor)
        self._sources: dict[float, dict[str, Term]] = {}
        time, components = self.flowsheet().time, self.layout.components
        self.production = pyo.Expression(time, components, rule=type(self)._production)

    def add_balances(self, liquor: StateBlock) -> None:
        """Add the reactions and the material balances.

        Args:
            liquor: the state block, from `add_outlet`, of an outlet that has the tank's own content.
        """
        time, layout = self.flowsheet().time, self.layout
        if self.component("production") is None:
            self._add_reactions(liquor)
        self.rate_of_change = pyo.Expression(time, layout.components, rule=type(self)._rate_of_change)
        self._add_material_balance()
        self.retention_time = pyo.Expression(time, rule=lambda b, t: b.volume / b.inlet_state[t].flow_vol)
        self.solids = pyo.Expression(time, rule=lambda b, t: layout.solids_in(liquor[t]))
        self.growth_rate = pyo.Expression(
            time, list(self.biology.populations), rule=lambda b, t, j: b.production[t, j] / b.conc[t, j]
        )

    def overrides(self, t: float) -> Mapping[int, Term]:
        """What stands in for some of the kinetic parameters, by the id of the package's variable."""
        return {}

    def _production(self, t: float, j: str) -> Term:
        if t not in self._sources:
            # The rates read `conc`, which has no bounds. IPOPT pushes a stream's variables off theirs.
            layout, liquor = self.layout, self.liquor_state[t]
            own = {
                id(layout.variable(liquor, k)): layout.as_variable(k, self.conc[t, k])
                for k in layout.components
            }
            self._sources[t] = self.biology.production(self.reaction[t], {**own, **self.overrides(t)})
        return self.rate_factor * self._sources[t].get(j, 0 * self.layout.density_units / units.s)

    def _rate_of_change(self, t: float, j: str) -> Term:
        return sum(self.transfers(t, j)) / self.volume + self.production[t, j]

    def _add_material_balance(self) -> None:
        time, layout, time_units = self.flowsheet().time, self.layout, self.flowsheet().time_units
        if self.config.dynamic:
            if not _is_time(time_units):
                raise ConfigurationError(
                    f"{self.name}: the flowsheet's time_units are {time_units}, and a dynamic flowsheet "
                    "needs a unit of time, such as units.hour."
                )
            # The flowsheet may count its time in hours or days, while rates are per second.
            per_time = layout.density_units / time_units
            self.material_accumulation = DerivativeVar(self.conc, wrt=time, initialize=0, units=per_time)

        def balance(b: BlockData, t: float, j: str) -> Term:
            if not b.config.dynamic:
                return b.rate_of_change[t, j] == 0
            per_second = layout.density_units / units.s
            return b.rate_of_change[t, j] == units.convert(b.material_accumulation[t, j], per_second)

        self.material_balance = pyo.Constraint(time, layout.components, rule=balance)

    def fix_initial_conditions(self, state: str = "steady-state") -> None:
        """Start from the steady state. IDAES's own method reaches only the blocks inside a unit."""
        super().fix_initial_conditions(state)
        if self.config.dynamic:
            self.material_accumulation[self.flowsheet().time.first(), :].fix(0)

    def unfix_initial_conditions(self) -> None:
        if self.config.dynamic:
            self.material_accumulation[self.flowsheet().time.first(), :].unfix()

    def states(self, t: float) -> list[VarData]:
        return [self.conc[t, j] for j in self.layout.components]

    def schedule(self, t: float) -> Schedule:
        slopes = [self.rate_of_change[t, j] for j in self.layout.components]
        laws = list(self.reaction[t].component_data_objects(pyo.Constraint))
        return Schedule(
            self.states(t), [Segment("always", slopes)], list(self.material_balance.values()), laws
        )

    def concentration_tables(self) -> list[IndexedVar]:
        return [self.conc]

    def made(self, t: float, j: str) -> Term:
        return self.volume * self.production[t, j]

    def reacting_streams(self, t: float) -> list[VarData]:
        return self.layout.variables(self.liquor_state[t])

    def inputs(self) -> list[VarData]:
        return [self.volume, self.rate_factor]

    def figures(self, t: float) -> dict[str, Figure]:
        found = {
            "volume": Figure(self.volume, VOLUME),
            "retention_time": Figure(self.retention_time[t], TIME),
            "solids": Figure(self.solids[t], CONCENTRATION),
        }
        return found | {
            f"growth_rate.{j}": Figure(self.growth_rate[t, j], RATE) for j in self.biology.populations
        }

    def settlers(self) -> list[BlockData]:
        """The separators that hold this tank's sludge back."""
        return []

    def plausible(self, t: float) -> list[plausibility.Bound]:
        found = super().plausible(t)
        if self.biology.alkalinity:
            left = self.molarity(self.conc[t, self.biology.alkalinity])
            found.append(plausibility.alkalinity_left(self.key, left))
        if ammonium := self.biology.ammonium:
            found.append(plausibility.ammonium_left(self.key, ammonium, self.conc[t, ammonium]))
        return [*found, plausibility.mixed_liquor(self.key, self.solids[t], bool(self.settlers()))]


def _is_time(given: Term) -> bool:
    try:
        return measure_of(given)[1] == TIME
    except ValueError:
        return False
