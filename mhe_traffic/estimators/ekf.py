"""The extended Kalman filter."""

import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.estimators.filter import finite
from mhe_traffic.estimators.kalman import KalmanFilter, LinearOutputs


class EKF(KalmanFilter):
    """Linearises the model at its mean, with exact sparse Jacobians, and projects it onto the bounds."""

    def _propagate(self, mean: Array, covariance: Array, inputs: Array) -> tuple[Array, Array, Array]:
        (following,), (entries,) = self.model.step_jacobian(mean[None], inputs[None])
        slope = self._as_matrix(entries)
        return finite(following, "step"), entries, slope @ (slope @ covariance).T

    def _as_matrix(self, slope: Array) -> sp.csc_matrix:
        pattern = self.model.step_jacobian.result_pattern(1)
        return sp.csc_matrix((slope, pattern.indices, pattern.indptr), shape=pattern.shape)

    def _linear_outputs(self, mean: Array, covariance: Array, outputs: Indices) -> LinearOutputs:
        return self._tangent_outputs(mean, outputs)
