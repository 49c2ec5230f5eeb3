"""A point that IPOPT calls converged, checked with the scales of that point.

IPOPT's tolerances apply to the problem as it was scaled at the start. From x = 60, the residual of
exp(x) == 2 is below 1e-8 of its first size at x = 45.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sbr_idaes.numerics.nlp import Nlp, Outcome, Scales
from sbr_idaes.numerics.scaling import largest_terms
from sbr_idaes.numerics.templates import Array

_ROUNDING = 10 * np.finfo(float).eps


@dataclass
class Errors:
    """How far a point is from a solution, as shares of the terms that should cancel there."""

    rows: Array
    optimality: float = 0.0
    objective_weight: float = 1.0
    """The weight at which IPOPT would see the errors of optimality as they are counted here."""


def errors_at(nlp: Nlp, outcome: Outcome, scales: Scales, trusted: Scales, tolerance: float) -> Errors:
    """The errors of a pass's last point, whose own scales are `scales`.

    Nothing has a relative error as it goes to zero. So no error has to be smaller than the scales `trusted`
    ask, in which NaN stands for what follows from their sizes.
    """
    jacobian = nlp.jacobian(outcome.point)
    is_smooth = np.isfinite(jacobian.sum(axis=0))
    jacobian.data[~np.isfinite(jacobian.data)] = 0.0
    wide = np.maximum(scales.sizes, trusted.sizes)
    largest = largest_terms(abs(jacobian), wide)
    weights = 1 / np.where(largest[:-1] > 0, largest[:-1], 1.0)
    # However steep a row is, it must be met either in its own units or against its own terms.
    weights = np.fmin(np.maximum(weights, np.minimum(scales.weights, 1.0)), trusted.weights)
    errors = Errors(np.nan_to_num(nlp.violations(outcome.point) * weights, nan=np.inf))
    if nlp.objective is None:
        return errors

    curvature = abs(nlp.hessian(outcome.point, outcome.duals))
    curvature.data[~np.isfinite(curvature.data)] = 0.0
    # Changes of the objective count in its own units, or in smaller ones if the objective is small.
    unit = min(1.0, max(largest[-1], np.max(curvature.diagonal() * wide**2))) or 1.0
    if not np.isnan(trusted.objective_weight):
        unit = 1 / trusted.objective_weight
    unit = max(unit, 1e-8 * largest_terms(abs(jacobian), scales.sizes)[-1])
    gains, terms = _possible_gains(nlp, outcome, scales, jacobian, curvature, is_smooth)
    terms = np.maximum(terms, unit)
    shares = np.nan_to_num(gains / terms, nan=np.inf)
    errors.optimality = float(shares.max()) if np.isfinite(outcome.objective) else np.inf
    if np.any(shares > tolerance):
        errors.objective_weight = 1 / float(terms[shares > tolerance].min())
    return errors


def _possible_gains(
    nlp: Nlp,
    outcome: Outcome,
    scales: Scales,
    jacobian: sparse.csc_array,
    curvature: sparse.csc_array,
    is_smooth: Array,
) -> tuple[Array, Array]:
    """What the objective may still gain by each variable and row, and the terms to compare that with."""
    point, sizes, multipliers = outcome.point, scales.sizes, np.append(-outcome.duals, 1.0)
    low, high = nlp.bounds()
    slopes = np.abs(jacobian.T @ multipliers - outcome.bound_duals)
    slopes = np.maximum(slopes - _ROUNDING * (curvature @ sizes + curvature.T @ sizes), 0.0)
    room = np.minimum(np.minimum(point - low, high - point), sizes)
    by_variable = np.maximum(slopes * sizes, np.abs(outcome.bound_duals) * room)
    by_variable[~(is_smooth & (low < high))] = 0.0
    row_terms = np.abs(outcome.duals) / scales.weights
    by_row = row_terms * np.minimum(nlp.slacks(point) * scales.weights, 1.0)
    variable_terms = (abs(jacobian).T @ np.abs(multipliers)) * sizes
    return np.append(by_variable, by_row), np.append(variable_terms, row_terms)
