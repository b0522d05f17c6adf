"""A weighted sum of Gaussians, one per mode, and the one that stands for it over the latest steps."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.estimators.kalman.belief import Belief, Innovation, Stage


class Mixture(NamedTuple):
    """What an IMM believes.

    Attributes:
        overall: all modes together, over the latest steps. A step's slope is the mean of its modes' slopes.
        modes: one entry or row per member, as in the other fields.
        covariances: of the members; or, in square-root form, their roots.
    """

    overall: Belief
    modes: Indices
    log_probabilities: Array
    means: Array
    covariances: Array

    @property
    def trajectory(self) -> Array:
        return self.overall.means

    @property
    def mean(self) -> Array:
        return self.overall.mean

    @property
    def covariance(self) -> Array:
        return self.overall.covariance

    def extended(self, mean: Array, covariance: Array, slope: Array) -> Belief:
        """`overall` with one more step."""
        return self.overall.extended(mean, Stage(slope, covariance, covariance), self._as_matrix)

    def innovation(self, value: Array, slopes: Array) -> Innovation:
        """Of readings without errors of their own, whose `slopes` have the shape (rows, states, readings)."""
        cross = self.overall.cross_covariance(slopes, self._as_matrix)
        return Innovation(value, (slopes.mT @ cross).sum(axis=0), slopes, cross)

    def _as_matrix(self, slope: Array) -> Any:
        size = len(self.mean)
        if not slope.size:  # none was kept, so the step before moves like this one
            return sp.identity(size, format="csr")
        return sp.csr_matrix((slope[2], slope[:2].astype(np.int32)), (size, size))


def mean_slope(weights: Array, slopes: Iterable[Any]) -> Array:
    """Of dense or sparse slopes, as three rows: each entry's row, column and value."""
    total = sp.coo_matrix(sum(weight * slope for weight, slope in zip(weights, slopes, strict=True)))
    return np.array([total.row, total.col, total.data])


def ending_with(overall: Belief, mean: Array, covariance: Array) -> Belief:
    """`overall`, with the moments of its last step replaced."""
    stages = (*overall.stages[:-1], overall.stages[-1]._replace(covariance=covariance))
    return overall._replace(means=np.concatenate([overall.means[:-1], mean[None]]), stages=stages)
