"""An outcome of IPOPT as Pyomo's results, and its multipliers in the suffixes that `ipopt` uses."""

from collections.abc import Sequence

import numpy as np
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.staleflag import StaleFlagManager
from pyomo.environ import Suffix
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from sbr_idaes.numerics.nlp import Multipliers, Nlp, Outcome
from sbr_idaes.numerics.passes import NOT_VERIFIED
from sbr_idaes.numerics.templates import Array, assign

UNDETERMINED = "Solved_But_Not_Determined"
_STOPS = {
    UNDETERMINED: TerminationCondition.feasible,
    "Infeasible_Problem_Detected": TerminationCondition.infeasible,
    "Diverging_Iterates": TerminationCondition.unbounded,
    "Maximum_Iterations_Exceeded": TerminationCondition.maxIterations,
    "Maximum_CpuTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Maximum_WallTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Search_Direction_Becomes_Too_Small": TerminationCondition.minStepLength,
    "User_Requested_Stop": TerminationCondition.userInterrupt,
    "Not_Enough_Degrees_Of_Freedom": TerminationCondition.invalidProblem,
    NOT_VERIFIED: TerminationCondition.other,
}


def results_of(model: Block | BlockData, nlp: Nlp, outcome: Outcome) -> SolverResults:
    results = SolverResults()
    results.problem.name = model.name
    results.problem.number_of_variables = len(nlp.variables)
    results.problem.number_of_constraints = len(nlp.constraints)
    results.problem.number_of_objectives = int(nlp.objective is not None)
    solver = results.solver
    solver.message = outcome.status.replace("_", " ") + (f". {outcome.cause}" if outcome.cause else "")
    solver.iterations = outcome.iterations
    if outcome.converged:
        solver.status, solver.termination_condition = SolverStatus.ok, TerminationCondition.optimal
    elif outcome.status in _STOPS:
        solver.status, solver.termination_condition = SolverStatus.warning, _STOPS[outcome.status]
    else:
        solver.status, solver.termination_condition = SolverStatus.error, TerminationCondition.solverFailure
    return results


def _bound_duals(nlp: Nlp, outcome: Outcome) -> dict[str, Array]:
    sense = 1 if nlp.objective is None else int(nlp.objective.sense)
    at_lower = sense * outcome.bound_duals > 0
    return {
        "ipopt_zL_out": np.where(at_lower, outcome.bound_duals, 0.0),
        "ipopt_zU_out": np.where(at_lower, 0.0, outcome.bound_duals),
    }


def attach_solution(results: SolverResults, nlp: Nlp, outcome: Outcome) -> None:
    """Store the point by name, for `model.solutions.load_from(results)`."""
    solution = Solution()
    solution.status = SolutionStatus.optimal if outcome.converged else SolutionStatus.stoppedByLimit
    solution._cuid = False
    columns = {"Value": outcome.point, **_bound_duals(nlp, outcome)}
    for k, variable in enumerate(nlp.variables):
        solution.variable[variable.name] = {name: float(numbers[k]) for name, numbers in columns.items()}
    for constraint, dual in zip(nlp.constraints, outcome.duals.tolist(), strict=True):
        solution.constraint[constraint.name] = {"Dual": dual}
    results.solution.insert(solution)


def _suffix(model: Block | BlockData, name: str) -> Suffix | None:
    suffix = None if model.is_indexed() else model.component(name)
    return suffix if isinstance(suffix, Suffix) and suffix.active else None


def load(model: Block | BlockData, nlp: Nlp, outcome: Outcome) -> None:
    """Put the point into the variables, and the multipliers into the suffixes that import them."""
    before = [variable.value for variable in nlp.variables]
    try:
        StaleFlagManager.mark_all_as_stale()
        assign(nlp.variables, outcome.point)
        StaleFlagManager.mark_all_as_stale(delayed=True)
    except KeyboardInterrupt:  # Half of a point is worse than none.
        for variable, level in zip(nlp.variables, before, strict=True):
            variable.set_value(level, skip_validation=True)
        raise
    for name, numbers in {"dual": outcome.duals, **_bound_duals(nlp, outcome)}.items():
        suffix = _suffix(model, name)
        if suffix is not None and suffix.import_enabled():
            suffix.clear()
            items = nlp.constraints if name == "dual" else nlp.variables
            suffix.update(zip(items, numbers.tolist(), strict=True))


def exported_multipliers(model: Block | BlockData, nlp: Nlp) -> Multipliers:
    """Those that the model exports for a warm start, and zero for the rest."""

    def exported(name: str, items: Sequence[VarData | ConstraintData]) -> Array:
        suffix = _suffix(model, name)
        if suffix is None or not suffix.export_enabled():
            return np.zeros(len(items))
        return np.array([suffix.get(item, 0.0) for item in items], dtype=float)

    of_bounds = exported("ipopt_zL_in", nlp.variables) + exported("ipopt_zU_in", nlp.variables)
    return exported("dual", nlp.constraints), of_bounds
