"""What the solver plugin must refuse, or warn of, before it calls any point of a model optimal."""

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.dae import DerivativeVar, Integral
from pyomo.environ import Block, Constraint, Objective, Suffix
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from sbr_idaes.numerics.nlp import TRIVIAL_TOLERANCE, Nlp

_WRITTEN = (Block, Constraint, Objective, Suffix)
_REMEDIES = {
    "Arc": "Apply the transformation network.expand_arcs first.",
    "Complementarity": "Apply a transformation such as mpec.simple_nonlinear first.",
    "Disjunct": "Apply a transformation such as gdp.bigm first.",
    "Disjunction": "Apply a transformation such as gdp.bigm first.",
    "LogicalConstraint": "Apply the transformation core.logical_to_linear first.",
}
_DISCRETISE = "is not discretised, so nothing ties it to its variable. Apply dae.collocation first."


def check_components(model: Block | BlockData) -> None:
    """Refuse active components other than constraints and objectives, as Pyomo's NL writer does."""
    if not isinstance(model, Block | BlockData):
        raise TypeError(f"ipopt_casadi solves a Pyomo model or block, and not a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ValueError(f"The model {model.name} is abstract. Solve its create_instance().")
    if not model.active:
        raise ValueError(f"The block {model.name} is deactivated, so none of its constraints would be met.")
    for part in model.values() if model.is_indexed() else [model]:
        for block in part.block_data_objects(active=True, descend_into=Block):
            for kind in sorted(block.collect_ctypes(descend_into=False), key=str):
                if kind in _WRITTEN or not issubclass(kind, ActiveComponent):
                    continue
                for item in block.component_data_objects(kind, active=True, descend_into=False):
                    raise ValueError(
                        f"{item.name} is an active {kind.__name__}, which IPOPT cannot take. "
                        + _REMEDIES.get(kind.__name__, "Reformulate or deactivate it.")
                    )


def check_contents(nlp: Nlp) -> None:
    """Refuse what the rows hold that IPOPT would take for something else."""
    for variable in nlp.variables:
        if not variable.is_continuous():
            raise ValueError(f"{variable.name} is discrete. IPOPT needs it fixed or relaxed.")
        # Discretisation turns a DerivativeVar into a Var, and an Integral into an Expression.
        if variable.ctype is DerivativeVar:
            raise ValueError(f"The derivative {variable.name} {_DISCRETISE}")
    for named in nlp.templates.named_expressions:
        if getattr(named, "ctype", None) is Integral:
            raise ValueError(f"The integral {named.name} is not discretised. Apply dae.collocation first.")
    for constraint in nlp.constraints:
        if hasattr(constraint, "_complementarity"):  # The mark of the transformation mpec.nl.
            raise ValueError(f"{constraint.name} is a complementarity. {_REMEDIES['Complementarity']}")


def fixed_outside_bounds(nlp: Nlp) -> str:
    """A sentence on the first variable of the rows that is fixed outside its bounds, if there is one."""
    for variable in nlp.templates.fixed:
        (low, high), level = variable.bounds, variable.value
        if level is not None and (
            (low is not None and level < low - TRIVIAL_TOLERANCE)
            or (high is not None and level > high + TRIVIAL_TOLERANCE)
        ):
            return f"{variable.name} is fixed at {level:g}, outside its bounds ({low}, {high})."
    return ""


def holds_flowsheet(model: Block | BlockData) -> bool:
    """Whether it is a simulation, in which a free unknown is a mistake and not a search for feasibility."""
    parts = model.values() if model.is_indexed() else [model]
    blocks = (block for part in parts for block in part.block_data_objects(active=True))
    return any(hasattr(type(block), "is_flowsheet") for block in blocks)


def freedom_left(nlp: Nlp) -> str:
    """A sentence on the unknowns that no equation and no objective determines, if there are any."""
    if nlp.objective is not None or not nlp.variables:
        return ""
    unknowns = np.flatnonzero(np.less(*nlp.bounds()))
    # A count would miss a spare unknown in one place that a spare equation in another makes up for.
    incidence = sparse.csr_array(nlp.incidence()[np.flatnonzero(nlp.equations())][:, unknowns])
    spare = unknowns[maximum_bipartite_matching(incidence, perm_type="row") < 0]
    if not spare.size:
        return ""
    return (
        f"The model has no objective, and {spare.size} degrees of freedom, so its solution is one of many. "
        f"No equation is left to determine {nlp.variables[spare[0]].name}, for one. Fix more variables, "
        "and in a dynamic model fix the inputs after discretising time."
    )
