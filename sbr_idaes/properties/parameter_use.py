"""Which of a package's parameters appear in no equation, so that changing them would change nothing."""

from collections.abc import Collection

import pyomo.environ as pyo
from idaes.core import ReactionParameterBlock
from pyomo.core.expr import identify_variables

from sbr_idaes.errors import InputError
from sbr_idaes.kinetics.matrix import DEATH_RATE as DEATH_RATE
from sbr_idaes.properties.bio_reactions import BioReactionParameterData
from sbr_idaes.properties.biology import parameters_of

_idle_by_class: dict[type, set[str]] = {}


def idle_parameters(reactions: ReactionParameterBlock) -> set[str]:
    """The parameters that no rate, coefficient or measure of a reaction package holds."""
    if isinstance(reactions, BioReactionParameterData):
        return set(reactions.config.property_package.config.kinetics.idle_parameters()) - {DEATH_RATE}
    if type(reactions) not in _idle_by_class:
        _idle_by_class[type(reactions)] = _idle_in_foreign(reactions)
    return _idle_by_class[type(reactions)]


def check_in_use(
    reactions: ReactionParameterBlock, name: str, place: str, also_used: Collection[str] = ()
) -> None:
    """Refuse to set a parameter that would be ignored. `also_used` names those that other equations hold."""
    if name not in also_used and name in idle_parameters(reactions):
        raise InputError(f"{place}: {name} appears in no equation, so it would change nothing.")


def _idle_in_foreign(reactions: ReactionParameterBlock) -> set[str]:
    scratch = pyo.ConcreteModel()
    scratch.state = reactions.config.property_package.build_state_block([0], defined_state=True)
    scratch.reaction = reactions.build_reaction_block([0], state_block=scratch.state, has_equilibrium=False)
    _ = scratch.reaction[0].reaction_rate  # IDAES builds the rate laws on first use.
    terms = [item.expr for item in scratch.component_data_objects((pyo.Constraint, pyo.Expression))]
    terms += reactions.rate_reaction_stoichiometry.values()
    used = {id(variable) for term in terms for variable in identify_variables(term)}
    return {name for name, variable in parameters_of(reactions).items() if id(variable) not in used}
