"""A weighted sum of Gaussians, one per mode."""

from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices


class Mixture(NamedTuple):
    """What an IMM believes.

    Attributes:
        trajectory: the overall mean of the latest steps, one per row.
        covariance: the overall covariance of the last.
        modes: one entry or row per member, as in the other fields.
    """

    trajectory: Array
    covariance: Array
    modes: Indices
    log_probabilities: Array
    means: Array
    covariances: Array

    @property
    def mean(self) -> Array:
        return self.trajectory[-1]


def merge(weights: Array, means: Array, covariances: Array) -> tuple[Array, Array]:
    """The mean and covariance of Gaussians whose weights sum to 1; one of each per row of `weights`."""
    mean, covariance = weights @ means, np.tensordot(weights, covariances, 1)
    if len(means) > 1:
        apart = (means - mean[..., None, :]) * np.sqrt(weights)[..., None]
        covariance += apart.mT @ apart
    return mean, (covariance + covariance.mT) / 2
