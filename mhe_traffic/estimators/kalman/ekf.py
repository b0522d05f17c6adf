"""The extended Kalman filter."""

from mhe_traffic.core.constraint import Constraints
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.estimators.kalman.filter import checked_model
from mhe_traffic.estimators.kalman.transform import Maps
from mhe_traffic.estimators.kalman.whole_steps import CompiledKalmanFilter


class EKF(CompiledKalmanFilter):
    """The extended Kalman filter: it linearises the model at its mean, with exact sparse Jacobians.

    It clips its mean to the model's bounds.

    Args:
        window: how many of the latest steps a reading revises, and an estimate's trajectory holds. It grows
            by itself to the longest span that was read.
        constraints: on each step's state. The estimate is moved onto them by the most likely way.
        square_root: whether to keep a root of the covariance, which is exact for any variances but slow on
            large models. By default it does so up to 128 states in the window.
    """

    def __init__(
        self,
        model: Model,
        noise: Noise,
        prior: Prior,
        *,
        window: int = 1,
        constraints: Constraints = None,
        square_root: bool | None = None,
    ) -> None:
        super().__init__(Maps(checked_model(model, "EKF")), noise, prior, window, constraints, square_root)
