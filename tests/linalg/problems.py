"""Random banded least-squares problems, as dense arrays and as the kernels take them."""

import numpy as np
import scipy.sparse as sp
from hypothesis import strategies as st

from mhe_traffic.linalg.factor import Factor
from mhe_traffic.linalg.givens import clear, rotate_in
from mhe_traffic.linalg.least_squares import Inequalities, LeastSquares

SHAPES = st.integers(1, 70), st.integers(1, 40), st.integers(0, 1000)


def banded(size, width, rng):
    """A Jacobian, residuals and variances. The first rows define a variable each, and the others measure."""
    J = np.triu(np.tril(rng.standard_normal((2, size, size)), width - 1)) / width
    J[0][np.diag_indices(size)] = 1
    return J.reshape(-1, size), rng.standard_normal(2 * size), rng.uniform(0.1, 3, 2 * size)


def least_squares(J, residuals, variances, width, inequalities=None):
    J = sp.csr_matrix(J)
    qp = LeastSquares.empty(len(residuals), J.nnz, J.shape[1], inequalities or Inequalities.empty(0, 0))
    qp.starts[:], qp.columns[:], qp.jacobian[:] = J.indptr, J.indices, J.data
    qp.residuals[:], qp.variances[:], qp.defines[: J.shape[1]] = residuals, variances, True
    qp.n_rows, qp.n_variables, qp.bandwidth = *J.shape, width
    return qp


def rotated(qp):
    factor = Factor.empty(qp.n_variables, qp.bandwidth)
    clear(factor, qp.n_variables)
    rotate_in(factor, qp, 0, False)
    return factor
