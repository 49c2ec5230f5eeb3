"""What a unit must know of a reaction package: what lives, what is oxygen, and what each process makes."""

import re
from collections.abc import Mapping, Sequence

import pyomo.environ as pyo
from idaes.core import ReactionBlockDataBase, ReactionParameterBlock
from idaes.core.util.exceptions import ConfigurationError
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables, replace_expressions

from sbr_idaes.kinetics.inoculum import SCARCE, healthy_shares
from sbr_idaes.numerics.templates import Term
from sbr_idaes.properties.bio_reactions import BioReactionParameterData
from sbr_idaes.properties.iwa_names import (
    IWA_ALKALINITY,
    IWA_BIOMASS,
    IWA_OXYGEN,
)
from sbr_idaes.properties.singularities import remove_singularities
from sbr_idaes.properties.streams import StreamLayout

_AMMONIUM = re.compile(r"(S_?)?NH[34x]?(_?N)?|ammoni(a|um)", re.IGNORECASE)
_FOREIGN_REFERENCE = {"ASM1ReactionParameterBlock": 15.0}
"""WaterTAP's ASM1 has the constants of the benchmark plant BSM1. The IWA reports give theirs at 20 °C."""


def parameters_of(reactions: ReactionParameterBlock) -> dict[str, VarData]:
    """A reaction package's parameters by name. An indexed one is `NAME.INDEX`."""
    if isinstance(reactions, BioReactionParameterData):
        return dict(reactions.parameter)
    return {
        variable.local_name + ("" if index is None else f".{index}"): item
        for package in (reactions.config.property_package, reactions)
        for variable in package.component_objects(pyo.Var, descend_into=False)
        for index, item in variable.items()
    }


def oxygen_of(reactions: ReactionParameterBlock) -> str | None:
    """The component that aeration supplies, if the package has one."""
    properties = reactions.config.property_package
    if isinstance(reactions, BioReactionParameterData):
        return properties.config.kinetics.oxygen
    return next((name for name in IWA_OXYGEN if name in properties.component_list), None)


class Biology:
    """The roles of a package's components. `biomass` and `oxygen` override what the package implies."""

    def __init__(
        self,
        layout: StreamLayout,
        reactions: ReactionParameterBlock,
        biomass: Sequence[str] | None,
        oxygen: str | None,
    ) -> None:
        self.layout, self.reactions = layout, reactions
        self.is_foreign = not isinstance(reactions, BioReactionParameterData)
        if self.is_foreign:
            parts = {j: dict.fromkeys(IWA_BIOMASS[j], SCARCE) for j in IWA_BIOMASS if j in layout.components}
        else:
            kinetics = reactions.config.property_package.config.kinetics
            parts = {
                j: _stores(j, kinetics.particulate) | healthy_shares(kinetics, j) for j in kinetics.biomass
            }
        self.populations = {name: parts.get(name, {}) for name in (parts if biomass is None else biomass)}
        """Each living component, with the solids that are parts of its cells and their shares in a seed."""
        self.oxygen = oxygen or oxygen_of(reactions)
        self.ammonium = next((j for j in layout.components if _AMMONIUM.fullmatch(j)), None)
        named = IWA_ALKALINITY if self.is_foreign else kinetics.alkalinity
        self.alkalinity = named if named in layout.components else None
        self.reference_temperature = (
            _FOREIGN_REFERENCE.get(type(reactions).__name__.removeprefix("_Scalar"), 20.0)
            if self.is_foreign
            else kinetics.reference_temperature
        )
        """The °C at which the package's constants hold."""
        for name in filter(None, [*self.populations, self.oxygen]):
            if name not in layout.components:
                raise ConfigurationError(f"'{name}' is not a component of {layout.sample.params.name}.")
        self.coefficients = {
            j: [
                (process, coefficient)
                for process in reactions.rate_reaction_idx
                if not _is_zero(
                    coefficient := reactions.rate_reaction_stoichiometry[process, layout.phase, j]
                )
            ]
            for j in layout.components
        }

        self.reacting = [j for j, row in self.coefficients.items() if row]
        self.sample: ReactionBlockDataBase | None = None
        """The reaction block that was last built."""

    @property
    def follows_temperature(self) -> bool:
        """False if the rate laws, as last built, do not hold the temperature."""
        if self.sample is None:
            return True
        return any(
            variable.parent_component().local_name == "temperature"
            for law in self.sample.component_data_objects((pyo.Constraint, pyo.Expression))
            for variable in identify_variables(law.expr)
        )

    def production(
        self, reaction: ReactionBlockDataBase, overrides: Mapping[int, Term] | None = None
    ) -> dict[str, Term]:
        """The net rate of formation of each component that reacts, in one reaction block.

        `overrides` maps the id of a parameter to what stands in for it in this block.
        """
        rates = reaction.reaction_rate
        if not reaction.__dict__.get("_prepared"):
            reaction._prepared, self.sample = True, reaction
            if reaction.get_reaction_rate_basis() != reaction.state_ref.get_material_flow_basis():
                raise ConfigurationError(f"{self.reactions.name} must count rates as its states count flows.")
            if self.is_foreign:
                remove_singularities(reaction, self.layout.variables(reaction.state_ref))
            for constraint in reaction.component_data_objects(pyo.Constraint) if overrides else ():
                constraint.set_value(_replaced(constraint.expr, overrides))
        return {
            j: sum(_replaced(coefficient, overrides) * rates[process] for process, coefficient in row)
            for j, row in self.coefficients.items()
            if row
        }


def _stores(population: str, solids: Sequence[str]) -> dict[str, float]:
    """PAO need each of their stores to make the other, so a seed without them would never grow."""
    return {j: SCARCE for j in IWA_BIOMASS.get(population, []) if j in solids}


def _is_zero(coefficient: Term) -> bool:
    return isinstance(coefficient, int | float) and coefficient == 0


def _replaced(expression: Term, overrides: Mapping[int, Term] | None) -> Term:
    if not overrides or isinstance(expression, int | float):
        return expression
    return overrides.get(id(expression), replace_expressions(expression, dict(overrides)))
