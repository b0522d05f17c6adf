"""The unscented Kalman filter."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dtrtrs

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.estimators.kalman.ekf import KalmanFilter, LinearOutputs
from mhe_traffic.estimators.kalman.filter import finite
from mhe_traffic.estimators.kalman.gaussian import square_root


class UKF(KalmanFilter):
    """Sends 2n + 1 sigma points, projected onto the bounds, through the model in one call.

    The points lie `alpha` √(n + `kappa`) standard deviations from the mean.

    Args:
        alpha: by default at most 1, and small enough to keep the points within √3 standard deviations.
        beta: the further weight of the central point in the covariance; 2 suits Gaussian errors.
    """

    def __init__(
        self,
        model: Model,
        noise: Noise,
        prior: Prior,
        *,
        window: int = 1,
        alpha: float | None = None,
        beta: float = 2.0,
        kappa: float = 0.0,
    ) -> None:
        size = model.n_states + kappa
        if not size > 0:
            raise InputError(f"kappa must be above {-model.n_states}, minus the number of states")
        alpha = min(1.0, np.sqrt(3 / size)) if alpha is None else alpha
        if not (0 < alpha < np.inf and alpha**2 <= beta < np.inf):
            raise InputError(
                "alpha must be positive, and beta at least alpha², or variances can turn negative"
            )
        super().__init__(model, noise, prior, window=window)
        self._reach, self._shift_weight = alpha * np.sqrt(size), beta - alpha**2

    def _propagate(self, mean: Array, covariance: Array, inputs: Array) -> tuple[Array, Array, Array]:
        following, slopes, left_out = self._transform(
            lambda points: finite(self.model.step(points, inputs), "step"), mean, covariance
        )
        return following, slopes.T, slopes.T @ covariance @ slopes + left_out

    def _as_matrix(self, slope: Array) -> Array:
        return slope

    def _linear_outputs(self, mean: Array, covariance: Array, outputs: Indices) -> LinearOutputs:
        return self._transform(lambda points: self.model.output(points)[:, outputs], mean, covariance)

    def _transform(self, function: Callable[[Array], Array], mean: Array, covariance: Array) -> LinearOutputs:
        """The unscented transform, as a linear part and a rest, so that no weight is negative."""
        root, size = square_root(covariance), len(mean)
        offsets = self._reach * root.T
        values = function(self.model.clip(np.concatenate([mean[None], mean + offsets, mean - offsets])))
        centre, ahead, behind = values[0], values[1 : size + 1], values[size + 1 :]
        slopes = dtrtrs(root, (ahead - behind) / (2 * self._reach), lower=True, trans=True)[0]
        bends = (ahead + behind - 2 * centre) / (2 * self._reach)
        shift = bends.sum(axis=0) / self._reach
        return LinearOutputs(
            centre + shift, slopes, bends.T @ bends + self._shift_weight * shift * shift[:, None]
        )
