"""The matching that puts a Jacobian's large entries on its diagonal."""

import time

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from sbr_idaes.numerics.matching import cheapest_matching


def test_the_matching_is_the_cheapest():
    generator = np.random.default_rng(0)
    pattern = (generator.random((40, 40)) < 0.1) | generator.permutation(np.eye(40, dtype=bool))
    costs = np.where(pattern, generator.integers(1, 30, pattern.shape), np.inf)
    columns = cheapest_matching(sparse.csr_array(np.where(pattern, costs, 0)))
    assert sorted(columns) == list(range(40))
    assert costs[range(40), columns].sum() == costs[linear_sum_assignment(costs)].sum()


def test_two_rows_with_one_column_have_no_matching():
    with pytest.raises(ValueError, match="No full matching"):
        cheapest_matching(sparse.csr_array([[1.0, 0.0], [2.0, 0.0]]))


def test_a_mesh_full_of_dead_ends_is_matched_at_once():
    """The last row's only way to the last column is a chain, between two ladders of 2²⁹ paths each."""
    steps, links = 29, np.zeros((5, 5))
    links[:2, :2] = links[2, 2] = links[3:, 3:] = 1
    costs = np.eye(5 * steps + 1)
    costs[:-1, :-1] += np.kron(np.eye(steps, k=1), links)
    costs[-1, :5], costs[-1, -1], costs[-4, -1] = 1, 0, 1
    began = time.process_time()
    columns = cheapest_matching(sparse.csr_array(costs))
    assert time.process_time() - began < 1
    assert (columns[-1], columns[-4]) == (2, 5 * steps)
