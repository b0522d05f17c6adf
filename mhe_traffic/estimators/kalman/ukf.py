"""The unscented Kalman filter."""

import numpy as np

from mhe_traffic.core.constraint import Constraints
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.estimators.kalman.filter import checked_model
from mhe_traffic.estimators.kalman.transform import Maps
from mhe_traffic.estimators.kalman.whole_steps import CompiledKalmanFilter


class UKF(CompiledKalmanFilter):
    """The unscented Kalman filter: it sends two sigma points per state and disturbance through the model.

    The points lie `alpha` √(n + `kappa`) standard deviations from the mean, for n states, and are clipped to
    the bounds. `window`, `constraints` and `square_root` are as in `EKF`.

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
        constraints: Constraints = None,
        square_root: bool | None = None,
    ) -> None:
        size = checked_model(model, "UKF").n_states + kappa
        if not size > 0:
            raise InputError(f"kappa must be above {-model.n_states}, minus the number of states")
        alpha = min(1.0, np.sqrt(3 / size)) if alpha is None else alpha
        if not (0 < alpha < np.inf and alpha**2 <= beta < np.inf):
            raise InputError(
                "alpha must be positive, and beta at least alpha², or variances can turn negative"
            )
        maps = Maps(model, alpha * np.sqrt(size), beta - alpha**2)
        super().__init__(maps, noise, prior, window, constraints, square_root)
