"""Reading and setting the streams of any package whose state is a flow and concentrations."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property

import pyomo.environ as pyo
from idaes.core import StateBlockData
from idaes.core.util.exceptions import ConfigurationError
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables, replace_expressions

from sbr_idaes.errors import InputError, unknown_name
from sbr_idaes.kinetics.expression import evaluate
from sbr_idaes.kinetics.sheet_parts import SUBSTRATE, SheetKinetics
from sbr_idaes.numerics.templates import Term
from sbr_idaes.properties.bio_properties import BioStateBlockData
from sbr_idaes.properties.iwa_names import IWA_BIOMASS
from sbr_idaes.quantities import Dimension, Units, measure_of

_WATERTAP_MEASURES = {
    "COD": ("COD", None),
    "BOD5": ("BOD5", "effluent"),
    "BOD5_raw": ("BOD5", "raw"),
    "TSS": ("TSS", None),
    "TKN": ("TKN", None),
    "TN": ("Total_N", None),
}


class StreamLayout:
    """Where a package keeps each concentration, learnt from one of its states.

    Balances are written in the package's density terms. A component's own variable may differ from
    its term by a factor, as WaterTAP's molar alkalinity does.
    """

    def __init__(self, sample: StateBlockData) -> None:
        self.sample = sample
        package = sample.params
        state_variables = sample.define_state_vars()
        if "flow_vol" not in state_variables or len(package.phase_list) != 1:
            raise ConfigurationError(f"{package.name} must have one phase, and flow_vol as a state variable.")
        self.phase = package.phase_list.first()
        places = {
            id(item): (name, index) for name, var in state_variables.items() for index, item in var.items()
        }
        self._places: dict[str, tuple[str, Hashable]] = {}
        self._to_density: dict[str, Term] = {}
        self._corrections: dict[str, float] = {}
        for j in package.component_list:
            term = self.density(sample, j)
            term = term.expr if term.is_named_expression_type() else term
            used = [v for v in identify_variables(term) if v.parent_block() is sample]
            if len(used) > 1 or any(id(variable) not in places for variable in used):
                raise ConfigurationError(
                    f"{package.name} must have the concentration of {j} as a state variable."
                )
            if used:
                self._places[j] = places.pop(id(used[0]))
                self._to_density[j] = self._factor_of(j, term, used[0])
        self.components = list(self._places)
        self.carried = [place for place in places.values() if place[0] != "flow_vol"]
        """The other state variables, such as temperature. They pass through a unit unchanged."""
        solids = getattr(package, "particulate_component_set", ())
        self.particulate = [j for j in self.components if j in solids]
        self.density_units = pyo.units.get_units(self.density(sample, self.components[0]))

    def _factor_of(self, j: str, term: Term, variable: VarData) -> Term:
        """A density term over its variable. Where the package's flow term disagrees, that one holds.

        WaterTAP's ASM3 counts alkalinity as carbon in the one and as bicarbonate in the other, and
        stock units at steady state use only flow terms.
        """
        flow = 1 * self.sample.get_material_flow_terms(self.phase, j)
        ones = {id(variable): 1.0, id(self.sample.flow_vol): 1.0}
        factor, in_flow = (replace_expressions(e, ones, remove_named_expressions=True) for e in (term, flow))
        if not math.isclose(ratio := pyo.value(in_flow) / pyo.value(factor), 1):
            self._corrections[j] = ratio
        return self._corrections.get(j, 1) * factor

    def density(self, state: StateBlockData, j: str) -> Term:
        term = state.get_material_density_terms(self.phase, j)
        return self._corrections[j] * term if j in self._corrections else term

    def variable(self, state: StateBlockData, j: str) -> VarData:
        """The state variable that holds a component's concentration."""
        name, index = self._places[j]
        return state.define_state_vars()[name][index]

    def variables(self, state: StateBlockData) -> list[VarData]:
        """Those of all components, in order."""
        state_variables = state.define_state_vars()
        return [state_variables[name][index] for name, index in self._places.values()]

    def carried_variables(self, state: StateBlockData) -> list[VarData]:
        state_variables = state.define_state_vars()
        return [state_variables[name][index] for name, index in self.carried]

    def dimension(self, j: str) -> Dimension:
        return measure_of(self.variable(self.sample, j).get_units())[1]

    def density_per_variable(self, j: str) -> float:
        return float(pyo.value(self._to_density[j]))

    def as_variable(self, j: str, density: Term) -> Term:
        """A density term as the value of the component's own variable, with that variable's units."""
        units, factor = self.variable(self.sample, j).get_units(), self.density_per_variable(j)
        return density if factor == 1 else density * (units / self.density_units / factor)

    def per_density(self, j: str, units: Units) -> float:
        """The factor that turns a density term into the concentration that a user reads."""
        return units.per(self.variable(self.sample, j).get_units()) / self.density_per_variable(j)

    def measures(self, state: StateBlockData) -> dict[str, Term]:
        """The lumped measures that the package defines, such as COD and TSS, by our names."""
        if isinstance(state, BioStateBlockData):
            return {name: state.measure(name) for name in state.params.config.kinetics.measures}
        found = {
            name: state.component(theirs)[index]
            for name, (theirs, index) in _WATERTAP_MEASURES.items()
            if isinstance(state.component(theirs), pyo.Expression)
        }
        if self.left_out_of_cod:
            found["COD"] = found["COD"] + sum(self.variable(state, j) for j in self.left_out_of_cod)
        return {"TSS": self.variable(state, "X_TSS"), **found} if "X_TSS" in self.components else found

    def measures_of(self, densities: Sequence[Term]) -> dict[str, Term]:
        """The measures of a content that has no state block, from each component's density term."""
        pairs = zip(self.components, self.variables(self.sample), densities, strict=True)
        own = {id(variable): self.as_variable(j, density) for j, variable, density in pairs}
        return {
            name: replace_expressions(1 * measure, own, remove_named_expressions=True)
            for name, measure in self.measures(self.sample).items()
        }

    @cached_property
    def left_out_of_cod(self) -> list[str]:
        """The biomass that a foreign package's COD omits, as WaterTAP's ASM3 does. `measures` adds it."""
        cod = self.sample.component("COD")
        if isinstance(self.sample, BioStateBlockData) or not isinstance(cod, pyo.Expression):
            return []
        counted = {id(variable) for variable in identify_variables(cod.expr)}
        living = [j for j in self.components if j in IWA_BIOMASS]
        return [j for j in living if id(self.variable(self.sample, j)) not in counted]

    def solids(self, densities: Mapping[str, Term]) -> Term:
        """Suspended solids at some densities: the package's TSS, or else the sum of its particulates."""
        tss = self.measures(self.sample).get("TSS")
        if tss is None:
            return sum((densities[j] for j in self.particulate), 0 * self.density_units)
        replacements = {id(self.variable(self.sample, j)): densities[j] for j in self.particulate}
        return replace_expressions(1 * tss, replacements, remove_named_expressions=True)

    def solids_weights(self) -> list[float]:
        """What each component's density term adds to the solids."""
        return [float(pyo.value(weight)) for weight in self._solids_weights]

    @cached_property
    def _solids_weights(self) -> list[Term]:
        alone = {j: self.solids({k: float(k == j) for k in self.particulate}) for j in self.particulate}
        return [alone.get(j, 0.0) for j in self.components]

    def solids_in(self, state: StateBlockData) -> Term:
        return self.solids({j: self.density(state, j) for j in self.particulate})

    def read(self, given: Mapping[str, float | str], units: Units, place: str) -> dict[str, float]:
        """A user's concentrations as density terms. A missing component is zero."""
        densities = dict.fromkeys(self.components, 0.0)
        for j, amount in given.items():
            if j not in densities:
                raise unknown_name(place, "component", j, self.components)
            number = units.read(amount, self.dimension(j), f"{place}.{j}")
            if not number >= 0:
                raise InputError(f"{place}.{j}: a concentration cannot be {amount}.")
            densities[j] = number / self.per_density(j, units)
        package = self.sample.params
        if isinstance(kinetics := getattr(package.config, "kinetics", None), SheetKinetics):
            # The X_S of a dose or a start has the model's own contents, unless it states others.
            values = {name: variable.value for name, variable in package.parameter.items()}
            for j in kinetics.contents.keys() - given.keys():
                densities[j] = evaluate(kinetics.contents[j], values) * densities[SUBSTRATE]
        return densities
