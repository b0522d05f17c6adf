"""What the Kalman filters share: a belief about the latest steps, which is predicted and then updated."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError, SolveError
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import ModelNoise, Noise
from mhe_traffic.core.observation import Observation
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.estimators.estimator import Estimator, Reading

B = TypeVar("B")
_REWEIGHTINGS, _SETTLED = 30, 1e-3
# A reading that takes more than this off a variance leaves only rounding error, which may be negative.
_GREATEST_SHRINKAGE = 1e11


class Filter(Estimator, Generic[B]):
    """A belief is never changed in place, and has one row for each of the latest `window` steps."""

    belief: B

    def __init__(self, model: Model, noise: Noise, window: int) -> None:
        if window < 1 or window != int(window):
            raise InputError(f"the window must be a whole number of steps, at least 1, not {window}")
        self.model, self.noise, self.window = model, ModelNoise(noise, model), int(window)
        self.last_step = 0

    def step(self, y: Reading = None, u: ArrayLike | None = None) -> Estimate:
        self._advance(y, u)
        return self._estimate(self.belief, self.last_step)

    def snapshot(self) -> dict[str, np.ndarray]:
        """All that the filter remembers. One that is built alike and given this goes on bit for bit."""
        return {"last_step": np.array(self.last_step), "window": np.array(self.window), **self._arrays()}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        try:
            last_step, window = int(snapshot["last_step"]), int(snapshot["window"])
            self._take_arrays(snapshot)
        except (KeyError, ValueError) as error:
            raise InputError(f"the snapshot does not fit this {type(self).__name__}: {error}") from None
        self.last_step, self.window = last_step, window

    @abstractmethod
    def predict(self, belief: B, inputs: Array) -> B:
        """`belief` with one more row: the next step, before its readings."""

    @abstractmethod
    def update(self, belief: B, observation: Observation) -> tuple[B, float]:
        """`belief` given the readings of its last step, and their log-likelihood."""

    @abstractmethod
    def latest(self, belief: B, rows: int) -> B:
        """`belief` without what lies before its last `rows` rows."""

    @abstractmethod
    def _estimate(self, belief: B, step: int) -> Estimate: ...

    @abstractmethod
    def _arrays(self) -> dict[str, np.ndarray]: ...

    @abstractmethod
    def _take_arrays(self, arrays: Mapping[str, np.ndarray]) -> None: ...

    def _advance(self, y: Reading, u: ArrayLike | None, rows: int = 1) -> None:
        """Take a step and keep at least `rows` rows."""
        observation = Observation.of(y, self.noise.measurement_variances)
        inputs, step = self.model.as_input(u), self.last_step + 1
        window = max(self.window, int(observation.spans.max(initial=1)))
        try:
            with one_blas_thread():
                predicted = self.predict(self.belief, inputs)
                belief = self.latest(predicted, min(max(window, rows), step))
                if len(observation):
                    belief = self.update(belief, observation)[0]
        except SolveError as error:
            raise SolveError(error.reason, step) from None
        except np.linalg.LinAlgError:
            reason = "the covariance is singular; look for variances many orders of magnitude apart"
            raise SolveError(reason, step) from None
        self.belief, self.window, self.last_step = belief, window, step


def finite(values: Array, what: str) -> Array:
    if not np.isfinite(values).all():
        raise SolveError(f"the model's {what} is not finite; check its bounds")
    return values


def span_weights(observation: Observation, rows: int) -> Array:
    """The weight of each of the last rows in each reading's mean. Rows that no reading spans are left out."""
    spans = np.minimum(observation.spans, rows)
    return (np.arange(spans.max(), 0, -1)[:, None] <= spans) / spans


def robust_variances(noise: ModelNoise, observation: Observation, expected: Array, spread: Array) -> Array:
    """The variances with which a Kalman update lands on the optimum of the Huber loss.

    `expected` and `spread` are the mean and covariance of what the sensors would read if they had no error.
    """
    variances = widened = np.maximum(
        observation.variances_at(expected), spread.diagonal() / _GREATEST_SHRINKAGE
    )
    if noise.huber == np.inf:
        return variances
    for _ in range(_REWEIGHTINGS):
        misses = widened * np.linalg.solve(spread + np.diag(widened), observation.values - expected)
        before, widened = widened, variances / noise.robust_weights(misses / np.sqrt(variances))
        if np.abs(widened / before - 1).max() < _SETTLED:
            break
    return widened
