"""A floor of zero that other solvers see only while the model has an objective. An SBR's outlets have it.

An optimiser needs it, or its steps stray into negative concentrations. A square problem on stock IPOPT is
harmed: any bound gives each row of the cycle a small multiplier, and so the Hessian small entries. At the
default threshold MUMPS takes those for pivots, and the steps that follow can end on washout.
"""

from collections.abc import Iterable

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.range import NumericRange
from pyomo.core.base.set import InfiniteScalarRangeSet
from pyomo.core.base.var import VarData


class _PositiveWhileOptimising(InfiniteScalarRangeSet):
    """A domain, since that leaves a variable's own bounds to the user, and to `from_json`."""

    def bounds(self) -> tuple[int | None, None]:
        objectives = self.model().component_data_objects(pyo.Objective, active=True)
        return None if next(objectives, None) is None else 0, None


def add_optimisers_floor(block: BlockData, variables: Iterable[VarData]) -> None:
    block.optimisers_floor = _PositiveWhileOptimising(ranges=(NumericRange(None, None, 0),))
    for variable in variables:
        variable.domain, variable.lower = block.optimisers_floor, None


def floored_bounds(variable: VarData) -> tuple[float | None, float | None]:
    """A variable's bounds for this package's solver, whose Newton steps and restarts gain from the floor."""
    low, high = variable.bounds
    return (0.0 if low is None and type(variable.domain) is _PositiveWhileOptimising else low), high
