"""The multipliers at a point that is nearly optimal, with which IPOPT needs only a few Newton steps."""

from collections.abc import Iterable

import numpy as np
from pyomo.core.base.var import VarData
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import splu

from sbr_idaes.numerics.nlp import Multipliers, Nlp
from sbr_idaes.numerics.scaling import automatic_scales

_BINDING = 1e-3
"""An inequality or a bound may bind if it is so near, on its own scale."""


def estimated_multipliers(
    nlp: Nlp, factors: dict[int, float], decisions: Iterable[VarData]
) -> Multipliers | None:
    """Those that best cancel the objective's slope by the decisions.

    None unless the equations determine all the other variables.
    """
    point, is_equation = nlp.point(), nlp.equations()
    is_decision = np.zeros(len(point), dtype=bool)
    is_decision[[nlp.column_of[id(decision)] for decision in decisions]] = True
    if nlp.objective is None or is_equation.sum() < (~is_decision).sum():
        return None
    scales = automatic_scales(nlp, point, factors)
    weight = int(nlp.objective.sense) * scales.objective_weight
    weights = sparse.diags_array(np.append(scales.weights, weight))
    slopes = sparse.csr_array(weights @ nlp.jacobian(point) @ sparse.diags_array(scales.sizes))

    # Rows and bounds are treated alike: a bound is a row that holds one variable.
    rows = sparse.csr_array(sparse.vstack([slopes[:-1], sparse.eye_array(len(point))]))
    ends = np.hstack([nlp.row_bounds(), nlp.bounds()])
    gaps = (np.append(nlp.residuals(point), point) - ends) * np.append(scales.weights, 1 / scales.sizes)
    # Equations beyond the number of other variables are limits, and those come last.
    basic = np.flatnonzero(is_equation)[: (~is_decision).sum()]
    gaps[:, basic] = np.nan
    lower, upper = np.flatnonzero(gaps[0] < _BINDING), np.flatnonzero(gaps[1] > -_BINDING)
    binding, signs = np.append(lower, upper), np.repeat([1.0, -1.0], [len(lower), len(upper)])

    wanted, equations = sparse.vstack([slopes[[-1]], rows[binding]]).toarray(), rows[basic]
    try:
        adjoints = splu(sparse.csc_array(equations[:, ~is_decision])).solve(wanted[:, ~is_decision].T, "T")
        reduced = wanted[:, is_decision].T - equations[:, is_decision].T @ adjoints
        prices = signs * nnls(reduced[:, 1:] * signs, reduced[:, 0])[0] if len(binding) else signs
    except (RuntimeError, ValueError):  # Singular, or not finite.
        return None
    found = np.zeros(rows.shape[0])
    np.add.at(found, binding, prices)
    found[basic] = adjoints[:, 0] - adjoints[:, 1:] @ prices
    of_rows, of_bounds = np.split(found / weight, [len(is_equation)])
    return of_rows * scales.weights, of_bounds / scales.sizes
