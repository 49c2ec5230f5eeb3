"""Sparse CasADi matrices put together from the derivatives of shapes."""

from functools import lru_cache

import casadi as ca
import numpy as np

from sbr_idaes.numerics.templates import Array, Indices, Shape, shape_function


@lru_cache(maxsize=2048)
def shape_gradient(shape: Shape) -> ca.Function:
    function = shape_function(shape)
    variables, data = function.sx_in()
    value = function(variables, data)
    gradient = (
        ca.densify(ca.gradient(value, variables)).T if value.is_scalar() else ca.jacobian(value, variables)
    )
    return ca.Function("gradient", [variables, data], [gradient])


@lru_cache(maxsize=2048)
def shape_hessian(shape: Shape) -> ca.Function:
    function = shape_function(shape)
    (variables, data), weights = function.sx_in(), ca.SX.sym("weights", function.numel_out(0))
    # Steps and kinks leave stored zeros, which CasADi may or may not drop from the result of a call.
    hessian = ca.sparsify(ca.hessian(ca.dot(weights, function(variables, data)), variables)[0])
    return ca.Function("hessian", [variables, data, weights], [hessian])


def stored_entries(function: ca.Function, *arguments: ca.MX) -> ca.MX:
    """A dense column of each entry that the function's one output declares, even one known to be zero."""
    declared = function.sparsity_out(0)
    return ca.sparsity_cast(ca.project(function(*arguments), declared), ca.Sparsity.dense(declared.nnz()))


def assemble(
    size: tuple[int, int], rows: list[Indices], columns: list[Indices], values: list[ca.MX]
) -> ca.MX:
    """A sparse matrix from triplets. Repeated places add up, and a row of -1 drops an entry."""
    if not values:
        return ca.MX(*size)
    row, column = np.concatenate(rows), np.concatenate(columns)
    kept = np.flatnonzero(row >= 0)
    places, target = np.unique(column[kept] * size[0] + row[kept], return_inverse=True)
    starts = np.searchsorted(places // size[0], np.arange(size[1] + 1))
    pattern = ca.Sparsity(*size, starts.tolist(), (places % size[0]).tolist())
    source_starts = np.searchsorted(kept, np.arange(len(row) + 1))
    adder = ca.DM(ca.Sparsity(len(places), len(row), source_starts.tolist(), target.tolist()), 1.0)
    return ca.MX(pattern, ca.densify(ca.mtimes(adder, ca.vertcat(*values))))


def gather(vector: ca.MX, indices: Indices) -> ca.MX:
    """A matrix with one column of `vector`'s entries for each row of `indices`."""
    if not indices.size:
        return ca.MX(0, len(indices))
    return ca.reshape(vector[indices.ravel().tolist(), 0], indices.shape[1], len(indices))


def rescale(matrix: ca.MX, by_row: ca.MX, by_column: ca.MX) -> ca.MX:
    if not matrix.nnz():
        return matrix
    rows, columns = matrix.sparsity().get_triplet()
    return matrix * ca.MX(matrix.sparsity(), by_row[rows, 0] * by_column[columns, 0])


def evaluate(function: ca.Function, *arguments: Array) -> Array:
    """The stored entries of a function's one output. Buffers spare CasADi's slow conversion of arrays."""
    buffer, run = function.buffer()
    entries, given = np.zeros(function.nnz_out(0)), [np.ascontiguousarray(a, dtype=float) for a in arguments]
    for k, argument in enumerate(given):
        buffer.set_arg(k, argument.data)
    buffer.set_res(0, entries.data)
    run()
    return entries
