"""The Kalman update, for every filter that keeps a dense covariance."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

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
