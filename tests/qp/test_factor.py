import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from scipy.stats import multivariate_normal

from mhe_traffic.qp import factor as f
from mhe_traffic.qp.bounds import Bounds, hold_within
from mhe_traffic.qp.rows import Rows, balance, set_forces

SHAPES = st.integers(1, 70), st.integers(1, 40), st.integers(0, 1000)


def banded(size, width, rng):
    """Slopes, misses and variances. The first rows define a variable each, and the others measure."""
    J = np.triu(np.tril(rng.standard_normal((2, size, size)), width - 1)) / width
    J[0][np.diag_indices(size)] = 1
    return J.reshape(-1, size), rng.standard_normal(2 * size), rng.uniform(0.1, 3, 2 * size)


def rows_of(J, misses, variances):
    J = sp.csr_matrix(J)
    rows = Rows.empty(len(misses), J.nnz)
    rows.starts[:], rows.columns[:], rows.slopes[:] = J.indptr, J.indices, J.data
    rows.misses[:], rows.variances[:], rows.defines[: J.shape[1]] = misses, variances, True
    return rows


def rotated(rows, size, width):
    factor = f.Factor.empty(size, width)
    f.clear(factor, size)
    f.rotate_in(factor, rows, len(rows.misses), 0, False)
    return factor


def solution(factor, size):
    move = np.zeros(size)
    f.colour(factor, size, np.zeros(size), 1.0, move)
    return move


@pytest.mark.parametrize("method", ["rotations", "normal equations"])
@given(*SHAPES)
def test_the_factor_gives_the_dense_solution_and_covariance(method, size, width, seed):
    J, misses, variances = banded(size, width, np.random.default_rng(seed))
    rows = rows_of(J, misses, variances)
    factor = rotated(rows, size, width)
    if method == "normal equations":
        assert f.by_normal_equations(factor, size, width, rows, len(J), 1)
    covariance = np.linalg.inv(J.T @ (J / variances[:, None]))
    assert_allclose(solution(factor, size), -covariance @ J.T @ (misses / variances), atol=1e-10)
    roots, inverse = np.zeros((size, size)), np.full((size, 2 * width + f.MARGIN), np.nan)
    f.roots_of(factor, size, np.arange(size), roots)
    assert_allclose(roots @ roots.T, covariance, atol=1e-10)
    f.invert(factor, size, width, inverse)
    i, j = np.nonzero(abs(np.subtract.outer(range(size), range(size))) < width)
    assert_allclose(inverse[i, width - 1 + j - i], covariance[i, j], atol=1e-10)


@given(*SHAPES)
def test_rows_without_variance_are_constraints_with_multipliers(size, width, seed):
    rng = np.random.default_rng(seed)
    J, misses, variances = banded(size, width, rng)
    variances[:size] *= rng.random(size) < 0.5
    rows, gradient = rows_of(J, misses, variances), np.zeros(size)
    move = solution(rotated(rows, size, width), size)
    saddle = np.block([[np.diag(variances), -J], [J.T, np.zeros((size, size))]])
    assert set_forces(rows, len(J), move, np.ones(size))[0]
    balance(rows, len(J), gradient)
    assert_allclose(np.r_[rows.forces, move], np.linalg.solve(saddle, np.r_[misses, 0 * move]), atol=1e-8)
    assert set_forces(rows, len(J), move + 1e-3, np.ones(size))[0] == variances.all()


@given(*SHAPES)
def test_a_ragged_envelope_gives_the_same_covariance(size, width, seed):
    rng = np.random.default_rng(seed)
    J, misses, variances = banded(size, width, rng)
    ends = np.maximum.accumulate(np.arange(size) + 1 + (width * rng.random(size) ** 4).astype(int))
    J *= np.arange(size) < np.tile(ends, 2)[:, None]
    factor, inverse = f.Factor.empty(size, width), np.full((size, 2 * width + f.MARGIN), np.nan)
    factor.envelope[:], covariance = ends, np.linalg.inv(J.T @ (J / variances[:, None]))
    assert f.by_normal_equations(factor, size, width, rows_of(J, misses, variances), len(J), 1)
    assert_allclose(solution(factor, size), -covariance @ J.T @ (misses / variances), atol=1e-10)
    f.invert(factor, size, width, inverse)
    i, j = np.nonzero(np.triu(np.arange(size) < ends[:, None]))
    assert_allclose(
        [inverse[i, width - 1 + j - i], inverse[j, width - 1 + i - j]], [covariance[i, j]] * 2, atol=1e-10
    )


def test_the_last_rows_tell_their_likelihood():
    J, misses, variances = banded(6, 3, np.random.default_rng(0))
    rows = rows_of(J, misses, variances)
    rows.turns[6:] = 1
    surprise, inverse = f.rotate_in(rotated(rows, 6, 3), rows, 12, 1, True), J[6:] @ np.linalg.inv(J[:6])
    expected = multivariate_normal(
        inverse @ misses[:6], inverse * variances[:6] @ inverse.T + np.diag(variances[6:])
    )
    assert surprise / -2 == pytest.approx(expected.logpdf(misses[6:]))


def test_normal_equations_decline_what_they_cannot_resolve():
    rows = rows_of([[1, -1], [0, 1]], [0, 1], [1e-14, 1])
    assert not f.by_normal_equations(f.Factor.empty(2, 2), 2, 2, rows, 2, 1)


@given(*SHAPES)
def test_bounds_give_bounded_least_squares(size, width, seed):
    rng = np.random.default_rng(seed)
    J, misses, variances = banded(size, width, rng)
    bounds, move = Bounds.empty(size, size + 1), np.zeros(size)
    bounds.lower[:], bounds.upper[:] = (
        rng.choice([-np.inf, -0.5, 0], size),
        rng.choice([0.1, 1, np.inf], size),
    )
    bounds.sizes[:], weights = 1, variances**-0.5
    assert hold_within(
        rotated(rows_of(J, misses, variances), size, width), size, bounds, np.zeros(size), move
    )
    right = lsq_linear(J * weights[:, None], -misses * weights, (bounds.lower, bounds.upper), "bvls", 1e-14).x
    assert_allclose(move, right, atol=1e-8)
    assert_allclose(bounds.pushes, J.T @ ((J @ right + misses) / variances), atol=1e-7)


@pytest.mark.parametrize(("upper", "holds"), [(1.0, True), (0.9, False)])
def test_bounds_on_variables_that_are_tied_together(upper, holds):
    bounds, move = Bounds.empty(3, 3), np.zeros(3)
    bounds.lower[:], bounds.upper[:], bounds.sizes[:] = [1, 1, -np.inf], [np.inf, np.inf, upper], 1
    factor = rotated(rows_of([[1, -1, 0], [0, 1, -1], [0, 0, 1]], [0, 0, 0], [0, 0, 1]), 3, 2)
    assert hold_within(factor, 3, bounds, np.zeros(3), move) == holds
    assert not holds or np.allclose(move, 1)
