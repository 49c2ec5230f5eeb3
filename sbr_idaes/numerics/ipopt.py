"""The Pyomo solver plugin `ipopt_casadi`: IPOPT from CasADi's wheel, in process."""

import contextlib
import io
import time
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np
from pyomo.common.collections import Bunch
from pyomo.core.staleflag import StaleFlagManager
from pyomo.environ import Suffix
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from sbr_idaes.numerics.nlp import Nlp, Outcome, compiled
from sbr_idaes.numerics.scaling import automatic_scales, given_scales, suffix_factors, suggested_factors
from sbr_idaes.numerics.square import newton_root
from sbr_idaes.numerics.templates import assign

_DEFAULTS = {
    "sb": "yes",
    "print_level": 0,
    "honor_original_bounds": "yes",
    # IPOPT's own default would call a constraint violation of 0.01 acceptable.
    "acceptable_constr_viol_tol": 1e-6,
}
_SQUARE = {
    **dict.fromkeys(["bound_push", "bound_frac", "mu_init", "bound_mult_init_val"], 1e-12),
    "nlp_scaling_method": "none",
    # Only the residuals matter: there is no objective, and so no multiplier to converge.
    "tol": 1e-3,
    "constr_viol_tol": 1e-11,
    "acceptable_constr_viol_tol": 1e-9,
    "constr_mult_init_max": 0.0,
    "max_iter": 30,
}
_STOPS = {
    "Infeasible_Problem_Detected": TerminationCondition.infeasible,
    "Diverging_Iterates": TerminationCondition.unbounded,
    "Maximum_Iterations_Exceeded": TerminationCondition.maxIterations,
    "Maximum_CpuTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Maximum_WallTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Search_Direction_Becomes_Too_Small": TerminationCondition.minStepLength,
    "User_Requested_Stop": TerminationCondition.userInterrupt,
    "Not_Enough_Degrees_Of_Freedom": TerminationCondition.invalidProblem,
}
_IGNORED_KEYWORDS = {"symbolic_solver_labels", "keepfiles", "report_timing", "export_nonlinear_variables"}


def solve_scaled(nlp: Nlp, factors: dict[int, float], options: Mapping[str, Any]) -> Outcome:
    """Solve with automatic scales, and again if those at the solution show the first to be too lax."""
    point, iterations, defaults = nlp.point(), 0, _DEFAULTS | {"nlp_scaling_method": "none"}
    scales = automatic_scales(nlp, point, factors)
    if nlp.is_square and options.get("max_iter", _SQUARE["max_iter"]) >= _SQUARE["max_iter"]:
        # A model that was solved before, and changed a little, needs only a few plain steps.
        root = newton_root(nlp, point, scales, nlp.bounds())
        if root is not None:
            point, defaults = root, defaults | _SQUARE
    for _ in range(3):
        outcome = nlp.solve(point, scales, {**defaults, **options})
        outcome.iterations = iterations = iterations + outcome.iterations
        if not outcome.converged:
            break
        point, before = outcome.point, scales
        scales = automatic_scales(nlp, point, factors)
        residuals = nlp.violations(point) * scales.weights
        grown = nlp.objective is not None and np.any(scales.sizes > 1e3 * before.sizes)
        if not grown and not np.any((scales.weights > 100 * before.weights) & (residuals > 1e-8)):
            break
        scales.objective_weight = before.objective_weight
        options = {"bound_push": 1e-8, "bound_frac": 1e-8, "mu_init": 1e-6, **options}
    return outcome


def solve_square(nlp: Nlp, factors: dict[int, float]) -> Outcome:
    """Solve as many equations as unknowns, from values that are already close."""
    point = nlp.point()
    scales = automatic_scales(nlp, point, factors)
    root = newton_root(nlp, point, scales, nlp.bounds())
    return nlp.solve(point if root is None else root, scales, _DEFAULTS | _SQUARE, curved=False)


class IpoptCasadi:
    """Solves the active part of a continuous Pyomo model with exact first and second derivatives.

    `options` are IPOPT's. `scaling_factor` suffixes are honoured; with `auto_scale`, variables and
    rows without one are scaled from their values. The suffixes `dual`, `ipopt_zL_out` and
    `ipopt_zU_out` are filled if the model imports them.
    """

    name = "ipopt_casadi"

    def __init__(self, options: Mapping[str, Any] | None = None, auto_scale: bool = False, **_: Any) -> None:
        self.options = Bunch(**(options or {}))
        self.auto_scale = auto_scale
        # IDAES writes settings for the NL file writer here. No such file is written.
        self.config = SimpleNamespace(writer_config={})

    def __enter__(self) -> "IpoptCasadi":
        return self

    def __exit__(self, *_: Any) -> None:
        return None

    def available(self, exception_flag: bool = True) -> bool:
        return bool(ca.has_nlpsol("ipopt"))

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        """CasADi's version, which fixes IPOPT's."""
        return tuple(int(part) for part in ca.__version__.split(".")[:3] if part.isdigit())

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: Mapping[str, Any] | None = None,
        timelimit: float | None = None,
        **keywords: Any,
    ) -> SolverResults:
        """Solve a model or block. As with Pyomo's `ipopt`, the last iterate is loaded unless IPOPT erred."""
        if unknown := set(keywords) - _IGNORED_KEYWORDS:
            raise TypeError(f"ipopt_casadi does not take {', '.join(sorted(unknown))}.")
        began = time.perf_counter()
        nlp = compiled(model)
        for variable in nlp.variables:
            if not variable.is_continuous():
                raise ValueError(f"{variable.name} is discrete. IPOPT needs it fixed or relaxed.")
        factors = (suggested_factors(model) if self.auto_scale else {}) | suffix_factors(model)
        settings = {**({"print_level": 5} if tee else {}), **self.options, **(options or {})}
        if timelimit is not None:
            settings["max_wall_time"] = float(timelimit)
        try:
            with contextlib.nullcontext() if tee else contextlib.redirect_stdout(io.StringIO()):
                outcome = self._run(nlp, factors, settings)
        except RuntimeError as error:
            if "option" not in str(error).lower():
                raise
            raise ValueError(f"IPOPT rejects the options {settings}: {str(error).splitlines()[-1]}") from None
        results = _results(model, nlp, outcome, time.perf_counter() - began)
        if not load_solutions:
            _attach_solution(results, nlp, outcome)
        elif results.solver.status != SolverStatus.error:
            StaleFlagManager.mark_all_as_stale(delayed=True)
            assign(nlp.variables, outcome.point)
            _load_suffixes(model, nlp, outcome)
        return results

    def _run(self, nlp: Nlp, factors: dict[int, float], settings: dict[str, Any]) -> Outcome:
        # The factors are applied before IPOPT sees the problem, and this build has no HSL solvers.
        if settings.get("nlp_scaling_method") == "user-scaling":
            settings["nlp_scaling_method"] = "none"
        if str(settings.get("linear_solver")).startswith("ma"):
            del settings["linear_solver"]
        settings = {
            name: given for name, given in settings.items() if not name.startswith(("ma27_", "ma57_"))
        }
        if self.auto_scale:
            return solve_scaled(nlp, factors, settings)
        return nlp.solve(nlp.point(), given_scales(nlp, factors, 1.0), _DEFAULTS | settings)


def _results(model: Any, nlp: Nlp, outcome: Outcome, seconds: float) -> SolverResults:
    results = SolverResults()
    results.problem.name = model.name
    results.problem.number_of_variables = len(nlp.variables)
    results.problem.number_of_constraints = len(nlp.constraints)
    solver = results.solver
    solver.name, solver.message = IpoptCasadi.name, outcome.status.replace("_", " ")
    solver.iterations, solver.time = outcome.iterations, seconds
    if outcome.converged:
        solver.status, solver.termination_condition = SolverStatus.ok, TerminationCondition.optimal
    elif outcome.status in _STOPS:
        solver.status, solver.termination_condition = SolverStatus.warning, _STOPS[outcome.status]
    else:
        solver.status, solver.termination_condition = SolverStatus.error, TerminationCondition.solverFailure
    return results


def _attach_solution(results: SolverResults, nlp: Nlp, outcome: Outcome) -> None:
    """Store the point by name, for `model.solutions.load_from(results)`."""
    solution = Solution()
    solution.status = SolutionStatus.optimal if outcome.converged else SolutionStatus.stoppedByLimit
    solution._cuid = False
    for variable, number in zip(nlp.variables, outcome.point.tolist(), strict=True):
        solution.variable[variable.name] = {"Value": number}
    for constraint, dual in zip(nlp.constraints, outcome.duals.tolist(), strict=True):
        solution.constraint[constraint.name] = {"Dual": dual}
    results.solution.insert(solution)


def _load_suffixes(model: Any, nlp: Nlp, outcome: Outcome) -> None:
    sense = 1 if nlp.objective is None else int(nlp.objective.sense)
    at_lower = sense * outcome.bound_duals > 0
    for name, components, numbers in (
        ("dual", nlp.constraints, outcome.duals),
        ("ipopt_zL_out", nlp.variables, np.where(at_lower, outcome.bound_duals, 0.0)),
        ("ipopt_zU_out", nlp.variables, np.where(at_lower, 0.0, outcome.bound_duals)),
    ):
        suffix = None if model.is_indexed() else model.component(name)
        if isinstance(suffix, Suffix) and suffix.import_enabled():
            suffix.clear()
            suffix.update(zip(components, numbers.tolist(), strict=True))
