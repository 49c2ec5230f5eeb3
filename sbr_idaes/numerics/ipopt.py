"""The Pyomo solver plugin `ipopt_casadi`: IPOPT from CasADi's wheel, in process."""

import logging
import time
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from pyomo.common.collections import Bunch
from pyomo.core.base.block import Block, BlockData
from pyomo.opt import SolverResults, SolverStatus

from sbr_idaes.numerics.folding import has_switched_off_term
from sbr_idaes.numerics.interrupts import check_stop, interruptible
from sbr_idaes.numerics.ipopt_options import Setting, from_text, translated
from sbr_idaes.numerics.ipopt_results import (
    UNDETERMINED,
    attach_solution,
    exported_multipliers,
    load,
    results_of,
)
from sbr_idaes.numerics.model_checks import (
    check_components,
    check_contents,
    fixed_outside_bounds,
    freedom_left,
    holds_flowsheet,
)
from sbr_idaes.numerics.nlp import Nlp, Outcome, compiled
from sbr_idaes.numerics.passes import Passes, has_root_nearby, solve_scaled, solve_square
from sbr_idaes.numerics.scaling import suffix_factors, suggested_factors

__all__ = ["IpoptCasadi", "solve_scaled", "solve_square"]

_log = logging.getLogger(__name__)

# They concern files that are not written here, or ask for what is done anyway.
_IGNORED_KEYWORDS = {
    *("keepfiles", "solnfile", "solver_io", "working_dir", "report_timing", "available", "select"),
    *("suffixes", "warmstart", "writer_config", "symbolic_solver_labels", "file_determinism"),
    *("export_nonlinear_variables", "export_defined_variables", "skip_trivial_constraints"),
    *("linear_presolve", "scale_model", "row_order", "column_order", "show_section_timing"),
}


class IpoptCasadi:
    """Solves the active part of a continuous Pyomo model with exact first and second derivatives.

    `options` are IPOPT's. `scaling_factor` suffixes are honoured; with `auto_scale`, variables and
    rows without one are scaled from their values. The suffixes `dual`, `ipopt_zL_out` and
    `ipopt_zU_out` are filled if the model imports them. `config` has the settings of `ipopt_v2`.
    """

    name = "ipopt_casadi"

    def __init__(
        self, options: Mapping[str, object] | None = None, auto_scale: bool = False, **settings: Any
    ) -> None:
        self.auto_scale = auto_scale
        self.config = Bunch(
            tee=settings.get("tee", False),
            time_limit=settings.get("time_limit"),
            raise_exception_on_nonoptimal_result=settings.get("raise_exception_on_nonoptimal_result", False),
            solver_options=Bunch(),
            # IDAES writes settings for the NL file writer here. No such file is written.
            writer_config=Bunch(),
        )
        self.set_options(options or {})
        self.set_options(settings.get("solver_options") or {})

    @property
    def options(self) -> Bunch:
        return self.config.solver_options

    @options.setter
    def options(self, options: Mapping[str, object]) -> None:
        self.config.solver_options = Bunch(**options)

    def set_options(self, options: Mapping[str, object] | str) -> None:
        """Add options, from a mapping or from text such as `"tol=1e-9 max_iter=50"`."""
        for name, setting in (from_text(options) if isinstance(options, str) else options).items():
            self.options[name] = setting

    def __enter__(self) -> "IpoptCasadi":
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def available(self, exception_flag: bool = True) -> bool:
        return bool(ca.has_nlpsol("ipopt"))

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def has_capability(self, capability: str) -> bool:
        return capability in ("linear", "quadratic_objective", "quadratic_constraint")

    def has_linear_solver(self, linear_solver: str) -> bool:
        return linear_solver == "mumps"

    def version(self) -> tuple[int, ...]:
        """CasADi's version, which fixes IPOPT's."""
        return tuple(int(part) for part in ca.__version__.split(".")[:3] if part.isdigit())

    def solve(
        self,
        model: Block | BlockData,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: Mapping[str, object] | None = None,
        timelimit: float | None = None,
        solver_options: Mapping[str, object] | None = None,
        options_string: str = "",
        logfile: str | PathLike[str] | None = None,
        raise_exception_on_nonoptimal_result: bool | None = None,
        **keywords: Any,
    ) -> SolverResults:
        """Solve a model or block. As with Pyomo's `ipopt`, the last iterate is loaded unless IPOPT erred.

        `config` stands in for arguments that are left out, but as with `ipopt_v2` not for `load_solutions`.
        """
        timelimit = keywords.pop("time_limit", timelimit)
        if unknown := set(keywords) - _IGNORED_KEYWORDS:
            raise TypeError(f"ipopt_casadi does not take {', '.join(sorted(unknown))}.")
        began = time.perf_counter()
        given = {**self.options, **(options or {}), **(solver_options or {}), **from_text(options_string)}
        with interruptible():
            settings = _with_output(translated(given), tee or self.config.tee, logfile)
            if (timelimit := self._chosen("time_limit", timelimit)) is not None:
                settings["max_wall_time"] = float(timelimit)
            nlp, outcome = self._outcome(model, settings)
            check_stop()
        results = results_of(model, nlp, outcome)
        results.solver.name, results.solver.time = self.name, time.perf_counter() - began
        must_converge = self._chosen(
            "raise_exception_on_nonoptimal_result", raise_exception_on_nonoptimal_result
        )
        if must_converge and not outcome.converged:
            from pyomo.contrib.solver.common.util import NoOptimalSolutionError

            error = NoOptimalSolutionError()
            error.add_note(f"{model.name}: {results.solver.message}")
            raise error
        if not load_solutions:
            attach_solution(results, nlp, outcome)
        elif results.solver.status != SolverStatus.error:
            load(model, nlp, outcome)
        return results

    def _chosen(self, name: str, argument: float | None) -> float | None:
        return self.config[name] if argument is None else argument

    def _outcome(self, model: Block | BlockData, settings: dict[str, Setting]) -> tuple[Nlp, Outcome]:
        check_components(model)
        nlp = whole = compiled(model)
        check_contents(nlp)
        if cause := fixed_outside_bounds(nlp):
            _log.warning("%s: %s", model.name, cause)
            return nlp, nlp.unsolved("Infeasible_Problem_Detected", cause)
        factors = (suggested_factors(model) if self.auto_scale else {}) | suffix_factors(model)
        # The simplified problem holds for the present values only, so it is compiled only where needed.
        is_degenerate = _is_degenerate(nlp) or (
            has_switched_off_term(nlp.templates) and not has_root_nearby(nlp, factors)
        )
        if is_degenerate:
            nlp = whole.simplified()
        outcome = self._run(model, nlp, factors, settings)
        if _may_retry(outcome, settings) and not is_degenerate and (nlp := whole.simplified()) is not whole:
            outcome = self._run(model, nlp, factors, settings)
        if freedom := freedom_left(nlp):
            _log.warning("%s: %s", model.name, freedom)
            outcome.cause = f"{outcome.cause} {freedom}".strip()
            if outcome.converged and nlp.equations().all() and holds_flowsheet(model):
                outcome.status = UNDETERMINED
        return nlp, outcome

    def _run(
        self, model: Block | BlockData, nlp: Nlp, factors: dict[int, float], settings: dict[str, Setting]
    ) -> Outcome:
        is_warm = settings.get("warm_start_init_point") == "yes"
        multipliers = exported_multipliers(model, nlp) if is_warm else None
        passes = Passes(nlp, factors, settings)
        outcome = passes.solve(self.auto_scale, multipliers)
        if self.auto_scale and _may_retry(outcome, settings):
            # Scales from a poor start can mislead where IPOPT's own do not.
            plain = passes.solve(False, multipliers)
            return plain if plain.converged else outcome
        return outcome


def _with_output(
    settings: dict[str, Setting], tee: bool, logfile: str | PathLike[str] | None
) -> dict[str, Setting]:
    """Settings with which IPOPT prints only for `tee`, and an empty log file if one is asked for."""
    level = settings.get("print_level", 5)
    settings = settings | {"print_level": level if tee else 0}
    if logfile is not None:
        settings["output_file"] = str(logfile)
    is_appended = settings.pop("file_append", "no") == "yes"
    if settings.get("output_file"):
        settings.setdefault("file_print_level", level)
        Path(str(settings["output_file"])).open("a" if is_appended else "w").close()
    else:
        settings.pop("output_file", None)
    return settings


def _may_retry(outcome: Outcome, settings: dict[str, Setting]) -> bool:
    """Whether it failed, and not at a limit that the user has set."""
    if outcome.status == "Maximum_Iterations_Exceeded":
        return "max_iter" not in settings
    return not outcome.converged and not outcome.status.startswith("Maximum")


def _is_degenerate(nlp: Nlp) -> bool:
    """Whether a slope is undefined at the start, or a constraint or variable has none."""
    slopes = abs(nlp.jacobian(nlp.point()))
    sums = np.append(slopes.sum(axis=0), slopes.sum(axis=1)[:-1])
    return not np.all(np.isfinite(sums) & (sums > 0))
