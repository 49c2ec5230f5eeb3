"""Passes of IPOPT, each from where the last one ended, until a point holds with its own scales."""

import time
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from sbr_idaes.numerics.interrupts import interruptible
from sbr_idaes.numerics.ipopt_options import QUIET, Setting
from sbr_idaes.numerics.nlp import Multipliers, Nlp, Outcome, Scales
from sbr_idaes.numerics.scaling import automatic_scales, given_scales
from sbr_idaes.numerics.square import newton_root
from sbr_idaes.numerics.templates import Array
from sbr_idaes.numerics.verification import errors_at

NOT_VERIFIED = "Converged_To_A_Point_That_Fails_The_Check"

_DEFAULTS: dict[str, Setting] = {
    **QUIET,
    "honor_original_bounds": "yes",
    # IPOPT's own default would call a constraint violation of 0.01 acceptable.
    "acceptable_constr_viol_tol": 1e-6,
}
_SQUARE: dict[str, Setting] = {
    **dict.fromkeys(["bound_push", "bound_frac", "mu_init", "bound_mult_init_val"], 1e-12),
    "nlp_scaling_method": "none",
    # Only the residuals matter: there is no objective, and so no multiplier to converge.
    "tol": 1e-3,
    "constr_viol_tol": 1e-11,
    "acceptable_constr_viol_tol": 1e-9,
    "constr_mult_init_max": 0.0,
    "max_iter": 30,
}
_RESTART = {"bound_push": 1e-8, "bound_frac": 1e-8, "mu_init": 1e-6}
_STALLS = ("Maximum_Iterations_Exceeded", "Search_Direction_Becomes_Too_Small")
_MOST_PASSES = 50
"""A pass gains some eight digits, and a start can be 300 digits off."""
_MOST_POLISHES = 2
_POLISH_ITERATIONS = 100


def solve_square(nlp: Nlp, factors: dict[int, float]) -> Outcome:
    """Solve as many equations as unknowns, from values that are already close."""
    with interruptible():
        point = nlp.point()
        scales = automatic_scales(nlp, point, factors)
        root = newton_root(nlp, point, scales, nlp.bounds())
        return nlp.solve(point if root is None else root, scales, _DEFAULTS | _SQUARE, curved=False)


def has_root_nearby(nlp: Nlp, factors: dict[int, float]) -> bool:
    """Whether it is square, and plain Newton steps solve it from the present values."""
    if not nlp.is_square:
        return False
    point = nlp.point()
    return newton_root(nlp, point, automatic_scales(nlp, point, factors), nlp.bounds()) is not None


def solve_scaled(nlp: Nlp, factors: dict[int, float], options: Mapping[str, Any]) -> Outcome:
    """Solve with automatic scales, and again for as long as those at the solution show them to be too lax."""
    return Passes(nlp, factors, options).solve(is_automatic=True)


class Passes:
    """The passes of one solve. They share its time limits, and each has `max_iter` to itself."""

    def __init__(self, nlp: Nlp, factors: dict[int, float], options: Mapping[str, Any]) -> None:
        self._nlp, self._factors, self._options = nlp, factors, options
        self._iterations = 0
        self._began: dict[str, float] = {}
        self._aim = 100 * options.get("tol", 1e-8)
        """Errors above this are worth another pass."""
        self._limit = max(1e-4, self._aim, 100 * options.get("acceptable_tol", 0.0))
        """A point with errors above this is no solution."""

    def solve(self, is_automatic: bool, multipliers: Multipliers | None = None) -> Outcome:
        """From the variables' values, with automatic scales or only the given ones."""
        with interruptible():
            outcome = self._refined(is_automatic, multipliers)
        return replace(outcome, iterations=self._iterations)

    def _refined(self, is_automatic: bool, multipliers: Multipliers | None) -> Outcome:
        nlp, point = self._nlp, self._nlp.point()
        if is_automatic:
            scales, stated = automatic_scales(nlp, point, self._factors), np.nan
        else:
            scales, stated = given_scales(nlp, self._factors, 1.0), 1.0
        trusted = replace(given_scales(nlp, self._factors, stated), sizes=np.minimum(scales.sizes, 1.0))
        outcome = self._run(point, scales, is_automatic, {}, multipliers)
        verified: Outcome | None = None
        doubted: Outcome | None = None
        polishes = stalls = 0
        for passes in count(1):
            if is_automatic and verified is None and outcome.status in _STALLS:
                outcome = self._resumed(outcome, scales, trusted)
            if not (outcome.converged and nlp.variables):
                break
            own = automatic_scales(nlp, outcome.point, self._factors)
            errors = errors_at(nlp, outcome, own, trusted, self._aim)
            worst_row = errors.rows.max(initial=0.0)
            if max(worst_row, errors.optimality) <= self._limit:
                verified = outcome
            else:
                doubted = replace(outcome, status=NOT_VERIFIED, cause=_worst(nlp, errors.rows, self._limit))

            before, violations = scales, nlp.violations(outcome.point)
            if is_automatic:
                scales = replace(own, objective_weight=before.objective_weight)
            is_lax = np.any((scales.weights > 100 * before.weights) & (violations * scales.weights > 1e-8))
            if errors.optimality > self._aim:
                scales = replace(scales, objective_weight=errors.objective_weight)
                growth = max(1.0, np.max(scales.sizes / before.sizes))
                is_lax |= growth * scales.objective_weight > 10 * before.objective_weight
            polishes += verified is not None
            stalls += not is_lax
            if polishes > _MOST_POLISHES or stalls > (0 if verified else 2) or passes == _MOST_PASSES:
                break

            restart = dict(_RESTART)
            if np.any(violations * before.weights > self._limit):
                # IPOPT met the rows outside the bounds, and broke them when it moved the point back.
                restart["bound_relax_factor"] = 0.0
            outcome = self._run(outcome.point, scales, is_automatic, restart, is_polish=verified is not None)
        if verified is None and doubted is not None and not outcome.status.startswith("Maximum"):
            return replace(doubted, cause=f"{doubted.cause} The last pass ended with {outcome.status}.")
        return verified or outcome

    def _resumed(self, stalled: Outcome, scales: Scales, trusted: Scales) -> Outcome:
        """Scales from a start that is far too small ask for more digits than a solution has."""
        own = automatic_scales(self._nlp, stalled.point, self._factors)
        if np.any(own.sizes > 1e3 * scales.sizes):
            errors = errors_at(self._nlp, stalled, own, trusted, self._aim)
            if max(errors.rows.max(initial=0.0), errors.optimality) <= self._limit:
                own.objective_weight = min(own.objective_weight, scales.objective_weight)
                outcome = self._run(stalled.point, own, True, _RESTART, is_polish=True)
                return outcome if outcome.converged else stalled
        return stalled

    def _run(
        self,
        point: Array,
        scales: Scales,
        is_automatic: bool,
        restart: Mapping[str, Any],
        multipliers: Multipliers | None = None,
        is_polish: bool = False,
    ) -> Outcome:
        nlp, defaults, options = self._nlp, {**_DEFAULTS, **restart}, dict(self._options)
        for name, now in ("max_wall_time", time.monotonic()), ("max_cpu_time", time.process_time()):
            if name in options:
                options[name] = max(options[name] - (now - self._began.setdefault(name, now)), 1e-9)
        if is_polish:  # There is a solution already, so a pass that wanders off is not worth waiting for.
            options["max_iter"] = min(options.get("max_iter", _POLISH_ITERATIONS), _POLISH_ITERATIONS)
        if is_automatic:
            defaults["nlp_scaling_method"] = "none"
            if nlp.is_square and options.get("max_iter", _SQUARE["max_iter"]) >= _SQUARE["max_iter"]:
                # A model that was solved before, and changed a little, needs only a few plain steps.
                root = newton_root(nlp, point, scales, nlp.bounds())
                if root is not None:
                    point, defaults = root, defaults | _SQUARE
        outcome = nlp.solve(point, scales, defaults | options, multipliers=multipliers)
        self._iterations += outcome.iterations
        return outcome


def _worst(nlp: Nlp, rows: Array, limit: float) -> str:
    if np.any(rows > limit):
        return f"{nlp.constraints[int(np.argmax(rows))].name} is off by {rows.max():.1e} of its size."
    return "The objective can still be improved there."
