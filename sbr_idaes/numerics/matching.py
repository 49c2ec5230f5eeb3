"""The pairing of a square sparse matrix's rows with its columns."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow, min_weight_full_bipartite_matching

from sbr_idaes.numerics.templates import Indices


def cheapest_matching(costs: sparse.csr_array) -> Indices:
    """Each row's column, at the least total cost. A ValueError if some row must go without.

    SciPy first looks for any matching, by a search that revisits its dead ends. Along a mesh that can take
    exponential time, and cannot be interrupted. It has no work left if each row lists a partner first.
    """
    rows = np.repeat(np.arange(costs.shape[0]), np.diff(costs.indptr))
    order = np.lexsort((costs.indices != _any_matching(rows, costs.indices, costs.shape[0])[rows], rows))
    partners_first = sparse.csr_array((costs.data[order], costs.indices[order], costs.indptr), costs.shape)
    return np.asarray(min_weight_full_bipartite_matching(partners_first)[1])


def _any_matching(rows: Indices, columns: Indices, count: int) -> Indices:
    """As a flow of 1 from a source into each row, on through the entries, and from each column to a sink."""
    each, source, sink = np.arange(count), 2 * count, 2 * count + 1
    tails = np.concatenate([np.full(count, source), rows, count + each]).astype(np.int32)
    heads = np.concatenate([each, count + columns, np.full(count, sink)]).astype(np.int32)
    network = sparse.csr_array((np.ones_like(tails), (tails, heads)), (sink + 1, sink + 1))
    found = maximum_flow(network, source, sink)
    if found.flow_value < count:
        raise ValueError("No full matching exists.")
    return np.asarray((found.flow[:count, count:source] > 0).nonzero()[1])
