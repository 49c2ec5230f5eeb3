"""The floor of zero under an SBR's outlet concentrations, which is there only while a model has an objective.

An optimiser needs it, or its steps stray into negative concentrations. A square problem does not, and is
harmed: any bound gives each row of the cycle a small multiplier, and so the Hessian small entries. At IPOPT's
default threshold MUMPS takes those for pivots, and the steps that follow can end on washout.
"""

import pyomo.environ as pyo
from pyomo.core.base.range import NumericRange
from pyomo.core.base.set import InfiniteScalarRangeSet

from sbr_idaes.dynamics.protocol import DynamicUnit


class _PositiveWhileOptimising(InfiniteScalarRangeSet):
    """A domain, since that leaves a variable's own bounds to the user, and to `from_json`."""

    def bounds(self) -> tuple[int | None, None]:
        has_objective = (
            next(self.model().component_data_objects(pyo.Objective, active=True), None) is not None
        )
        return 0 if has_objective else None, None


def add_outlet_floor(unit: DynamicUnit) -> None:
    unit.outlet_domain = _PositiveWhileOptimising(ranges=(NumericRange(None, None, 0),))
    for variable in unit.outlet_concentrations(unit.flowsheet().time.first()):
        variable.domain, variable.lower = unit.outlet_domain, None
