"""Makes a simulation of a model that was solved with some inputs free, or with some results fixed."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from idaes.core import StateBlockData, UnitModelBlockData
from pyomo.core.base.block import BlockData
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching, structural_rank

from sbr_idaes.dynamics.blocks import outer_blocks
from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.dynamics.solution import only_equations
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.nlp import Nlp


@contextmanager
def as_simulation(model: BlockData) -> Iterator[None]:
    """Inside, the design is fixed at its present values and nothing else is. All is put back afterwards."""
    with restoring(model, keep="nothing"), only_equations(model), ExitStack() as undo:
        units = [part for part in outer_blocks(model) if hasattr(type(part), "hold_design")]
        for unit in units:
            if not any(hasattr(type(outer), "hold_design") for outer in _ancestors(unit.parent_block())):
                unit.hold_design()
        nlp = Nlp(model)
        incidence = sparse.csr_array(nlp.incidence())
        # A user's own equation that only repeats what the design now settles is a specification.
        kept = np.array([_is_structure(row.parent_block()) for row in nlp.constraints], dtype=bool)
        for row in np.flatnonzero(~kept):
            kept[row] = True
            if structural_rank(incidence[np.flatnonzero(kept)]) < kept.sum():
                kept[row] = False
                nlp.constraints[row].deactivate()
                undo.callback(nlp.constraints[row].activate)
        # What is still free belongs to other units or to the user. Streams are the last to be held.
        costs = np.array([1.0 if _follows(variable.parent_block()) else 2.0 for variable in nlp.variables])
        try:
            solved_for = min_weight_full_bipartite_matching(
                sparse.csr_array(incidence[np.flatnonzero(kept)] * costs)
            )[1]
        except ValueError:
            raise InputError(
                f"{model.name} has more fixed than its design and its feed. Unfix the results of other units."
            ) from None
        for k in set(range(len(nlp.variables))) - set(solved_for.tolist()):
            nlp.variables[k].fix()
        yield


def _ancestors(block: BlockData | None) -> Iterator[BlockData]:
    while block is not None:
        yield block
        block = block.parent_block()


def _is_structure(block: BlockData) -> bool:
    """Whether a block is a unit, a part of one, or an expanded arc."""
    is_arc = block.parent_component().local_name.endswith("_expanded")
    return is_arc or any(isinstance(part, UnitModelBlockData) for part in _ancestors(block))


def _follows(block: BlockData) -> bool:
    """Whether a block's variables are results: those of our units, and of streams other than a feed."""
    if any(hasattr(type(part), "hold_design") for part in _ancestors(block)):
        return True
    return isinstance(block, StateBlockData) and hasattr(block.parent_block(), "inlet")
