import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mhe_traffic as mt
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.linalg.lapack_cholesky import BandCholesky


def shuffled_band(size, width, rng):
    root = np.triu(np.tril(rng.standard_normal((size, size))), -width)
    order = rng.permutation(size)
    return (root @ root.T + np.eye(size))[np.ix_(order, order)]


@pytest.fixture(autouse=True)
def one_thread():
    with one_blas_thread():
        yield


@given(st.integers(1, 130), st.integers(0, 70), st.integers(0, 1000))
def test_solves_match_dense_algebra(size, width, seed):
    rng = np.random.default_rng(seed)
    matrix, right_side = shuffled_band(size, width, rng), rng.standard_normal(size)
    problem = mt.Problem(sp.csc_matrix(matrix), 0)
    cholesky = BandCholesky(problem.pattern, problem.H.data)
    assert_allclose(cholesky.solve(right_side), np.linalg.solve(matrix, right_side), atol=1e-10)


def test_a_shuffled_band_is_found_again():
    matrix = shuffled_band(400, 7, np.random.default_rng(0))
    assert mt.Problem(matrix, 0).pattern.band.half_bandwidth <= 8
