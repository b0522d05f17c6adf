"""A bank holds the models among which an IMM switches, and chooses those that it runs at each step."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.model import Model
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.estimators.kalman.covariance_form import CovarianceForm
from mhe_traffic.estimators.kalman.form import KalmanForm
from mhe_traffic.estimators.kalman.kalman_filter import MOST_ROOT_STATES
from mhe_traffic.estimators.kalman.square_root_form import SquareRootForm
from mhe_traffic.estimators.kalman.transform import CompiledModel
from mhe_traffic.estimators.kalman.window_gaussian import WindowGaussian
from mhe_traffic.estimators.multimodel.switching import SwitchingModel


class Choice(NamedTuple):
    """These are the modes of the next step.

    Attributes:
        modes: one whole number, or one row of them, for each mode.
        log_transitions: (present modes, next modes), the logs of the transition probabilities. It is a
            vector, if the present mode does not matter.
    """

    modes: Indices
    log_transitions: Array


class Bank(ABC):
    """All modes of a bank share the sizes, bounds and angles of `model`."""

    model: Model
    # Whether transitions may depend on the present mode. If not, a snapshot need not hold each mode's filter.
    has_memory: ClassVar[bool] = True

    @abstractmethod
    def choose(self, estimate: WindowGaussian, present: Indices) -> Choice:
        """Choose the next modes, from the combined `estimate` of the `present` ones."""

    @abstractmethod
    def form(self, mode: Any) -> KalmanForm[Any, Any]:
        """Return the extended Kalman filter of one mode. All modes have the same form."""

    def step_jacobian(self, mode: Any, start: Any, predicted: Any, inputs: Array) -> sp.csc_matrix:
        """Return the Jacobian with which a mode's form went from the Gaussian `start` to `predicted`."""
        return predicted.stages[-1].jacobian

    def learn(self, state: Array) -> None:  # noqa: B027
        """Take note of a step's estimate."""

    def snapshot(self) -> Snapshot:
        """Return what `learn` remembers."""
        return {}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:  # noqa: B027
        """Go back to a `snapshot`."""


class ModelBank(Bank):
    """This bank runs every model of a `SwitchingModel` at every step."""

    def __init__(self, switching: SwitchingModel) -> None:
        self.model = switching.normal
        models = [_with_limits_of(self.model, model) for model in switching.models]
        if self.model.n_states <= MOST_ROOT_STATES or self.model.n_disturbances:
            self._forms: Sequence[KalmanForm[Any, Any]] = [SquareRootForm(CompiledModel(m)) for m in models]
        else:
            self._forms = [CovarianceForm(model) for model in models]
        with np.errstate(divide="ignore"):
            self._choice = Choice(np.arange(len(models)), np.log(switching.chain.matrix.toarray()))

    def choose(self, estimate: WindowGaussian, present: Indices) -> Choice:
        return self._choice

    def form(self, mode: int) -> KalmanForm[Any, Any]:
        return self._forms[mode]

    def step_jacobian(self, mode: int, start: Any, predicted: Any, inputs: Array) -> sp.csc_matrix:
        return self._forms[mode].model.linearize(start.mean, inputs).A  # the square-root form keeps none


def _with_limits_of(first: Model, model: Model) -> Model:
    """Return `model` with the bounds and angles of `first`."""
    if all(
        np.array_equal(getattr(model, name), getattr(first, name)) for name in ("lower", "upper", "is_angle")
    ):
        return model
    twin = copy(model)
    twin.lower = first.lower
    twin.upper = first.upper
    twin.is_angle = first.is_angle
    return twin
