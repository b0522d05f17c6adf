"""The Kalman update and the square root of a covariance, for every filter that keeps a dense one."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.lapack import dpotrf

from mhe_traffic.core.arrays import Array


def condition(
    mean: Array, covariance: Array, cross_covariance: Array, innovation_covariance: Array, innovation: Array
) -> tuple[Array, Array, float]:
    """The mean and covariance given the readings, and the readings' log-likelihood.

    `cross_covariance` has one row per state and one column per reading.
    """
    root = cholesky(innovation_covariance, lower=True)
    gain = solve_triangular(root, cross_covariance.T, lower=True).T
    surprise = solve_triangular(root, innovation, lower=True)
    log_likelihood = (
        -(surprise @ surprise + len(surprise) * np.log(2 * np.pi)) / 2 - np.log(root.diagonal()).sum()
    )
    return mean + gain @ surprise, covariance - gain @ gain.T, float(log_likelihood)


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
