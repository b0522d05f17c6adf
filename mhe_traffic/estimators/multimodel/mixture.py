"""A weighted sum of Gaussians, one per mode."""

from typing import NamedTuple

from mhe_traffic.core.arrays import Array, Indices


class Mixture(NamedTuple):
    """What an IMM believes.

    Attributes:
        trajectory: the overall mean of the latest steps, one per row.
        covariance: the overall covariance of the last.
        modes: one entry or row per member, as in the other fields.
        covariances: of the members; or, in square-root form, their roots.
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
