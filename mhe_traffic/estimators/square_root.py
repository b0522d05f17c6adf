"""A Cholesky factor that survives what rounding and near-perfect sensors do to a covariance."""

import numpy as np
from scipy.linalg.lapack import dpotrf

from mhe_traffic.core.arrays import Array

_SMALLEST_EIGENVALUE = 1e-12  # of the correlation matrix, so that units do not matter
_SMALLEST_VARIANCE = 1e-200


def square_root(covariance: Array) -> Array:
    """Lower triangular and invertible. A singular or slightly indefinite matrix is mended first."""
    root, failed_at = dpotrf(covariance, lower=True)
    if not failed_at:
        return root
    std = np.sqrt(np.maximum(np.abs(covariance.diagonal()), _SMALLEST_VARIANCE))
    values, vectors = np.linalg.eigh(np.clip(covariance / std / std[:, None], -1, 1))
    floor = _SMALLEST_EIGENVALUE * max(values[-1], 1.0)
    return std[:, None] * np.linalg.cholesky((vectors * np.maximum(values, floor)) @ vectors.T)
