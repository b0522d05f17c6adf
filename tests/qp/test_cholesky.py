import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mhe_traffic as mt
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.qp.cholesky import BandCholesky, BandInverse


def shuffled_band(size, width, rng):
    root = np.triu(np.tril(rng.standard_normal((size, size))), -width)
    order = rng.permutation(size)
    return (root @ root.T + np.eye(size))[np.ix_(order, order)]


@pytest.fixture(autouse=True)
def one_thread():
    with one_blas_thread():
        yield


@given(st.integers(1, 130), st.integers(0, 70), st.integers(0, 1000))
def test_solves_and_inverse_entries_match_dense_algebra(size, width, seed):
    rng = np.random.default_rng(seed)
    matrix, right_side = shuffled_band(size, width, rng), rng.standard_normal(size)
    problem = mt.Problem(sp.csc_matrix(matrix), 0)
    cholesky, (rows, columns) = BandCholesky(problem.pattern, problem.H.data), matrix.nonzero()
    assert_allclose(cholesky.solve(right_side), np.linalg.solve(matrix, right_side), atol=1e-10)
    assert_allclose(BandInverse(cholesky)(rows, columns), np.linalg.inv(matrix)[rows, columns], atol=1e-10)


def test_a_shuffled_band_is_found_again():
    matrix = shuffled_band(400, 7, np.random.default_rng(0))
    assert mt.Problem(matrix, 0).pattern.band.half_bandwidth <= 8


def test_the_inverse_of_a_long_band_matches_dense_algebra():
    matrix = shuffled_band(700, 60, np.random.default_rng(1))
    problem, (rows, columns) = mt.Problem(matrix, 0), matrix.nonzero()
    inverse = BandInverse(BandCholesky(problem.pattern, problem.H.data))
    assert_allclose(inverse(rows, columns), np.linalg.inv(matrix)[rows, columns], atol=1e-10)
