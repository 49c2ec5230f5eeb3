"""Newton's steps on as many equations as unknowns.

IPOPT would take the same steps, but factorise a system of twice the size for each.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sbr_idaes.numerics.interrupts import check_stop
from sbr_idaes.numerics.matching import cheapest_matching
from sbr_idaes.numerics.nlp import Nlp, Scales
from sbr_idaes.numerics.templates import Array

_CONVERGED = 1e-13
_MOST_STEPS = 16


def _factorised(matrix: sparse.csr_array) -> Callable[[Array], Array]:
    """Large entries go on the diagonal first. SuperLU's own ordering fills in behind each long row."""
    matrix.eliminate_zeros()
    np.asarray_chkfinite(matrix.data)
    costs = abs(matrix)
    costs.data = np.round(1 + 4 * (np.log(costs.data.max()) - np.log(costs.data)))
    order = cheapest_matching(costs)
    factors = splu(matrix[:, order].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, relax=1, panel_size=1)
    return lambda right: factors.solve(right)[np.argsort(order)]


def newton_root(nlp: Nlp, point: Array, scales: Scales, bounds: Array) -> Array | None:
    """The root that full steps, cut back to the bounds, reach from a point near it. None if they stray."""
    rows, columns = sparse.diags_array(scales.weights), sparse.diags_array(scales.sizes)
    sizes: list[float] = []
    targets = nlp.row_bounds()[0]
    for _ in range(_MOST_STEPS):
        check_stop()
        residuals = scales.weights * (nlp.residuals(point) - targets)
        size = float(np.abs(residuals).max())
        if size < _CONVERGED or (sizes and 0.5 * sizes[-1] < size < 100 * _CONVERGED):
            return point
        if not size < 100 * min(sizes, default=size):
            return None
        # A factorisation serves for as long as each step with it gains a digit and a half.
        if not sizes or size > 0.03 * sizes[-1]:
            try:
                solve = _factorised(sparse.csr_array(rows @ nlp.jacobian(point)[:-1] @ columns))
            except (RuntimeError, ValueError):  # It is singular, which IPOPT can cope with.
                return None
        point = np.clip(point - scales.sizes * solve(residuals), *bounds)
        sizes.append(size)
    return None
