"""The Kalman filter and its smoother for any way of linearising, and the extended filter."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices, check_memory
from mhe_traffic.core.estimate import Estimate, Spread
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.estimators.estimator import Step
from mhe_traffic.estimators.kalman.belief import Belief, Innovation, Stage
from mhe_traffic.estimators.kalman.filter import Filter, finite, robust_variances, span_weights
from mhe_traffic.estimators.kalman.rts import Filtered, smoothed_covariances, smoothed_means

_LAGS_PER_SWEEP = 2
_MATRICES_PER_STEP, _WORKING_MATRICES = 3, 10


class LinearOutputs(NamedTuple):
    """Some outputs near a state: their mean, their slopes in columns, and the covariance of what the slopes
    leave out."""

    mean: Array
    slopes: Array
    left_out: Array | float = 0.0


class KalmanFilter(Filter[Belief]):
    """Keeps a dense covariance, and projects its means onto the model's bounds.

    Args:
        window: how many of the latest steps a reading revises, and an estimate's trajectory holds. It grows
            by itself to the longest span that was read.
    """

    def __init__(self, model: Model, noise: Noise, prior: Prior, *, window: int = 1) -> None:
        super().__init__(model, noise, window)
        self._check_memory(window, "use the ensemble filter or MHE")
        mean, covariance = prior.sized(model)
        self.belief = Belief.of(model.clip(mean), covariance.matrix())

    def predict(self, belief: Belief, inputs: Array) -> Belief:
        mean, slope, covariance = self._propagate(belief.mean, belief.covariance, inputs)
        std = self.noise.process.std * self.noise.process_factors(belief.means[-1:])[0]
        covariance = (covariance + covariance.T) / 2 + self.noise.process.correlation * (std * std[:, None])
        stage = Stage(slope, finite(covariance, "slope"), covariance)
        return belief.extended(self.model.clip(mean), stage, self._as_matrix)

    def update(self, belief: Belief, observation: Observation) -> tuple[Belief, float]:
        if not len(observation):
            return belief, 0.0
        expected, slopes, left_out = self._linear_readings(belief, observation)
        cross = belief.cross_covariance(slopes, self._as_matrix)
        spread = finite((slopes.mT @ cross).sum(axis=0) + left_out, "output")
        spread += np.diag(robust_variances(self.noise, observation, expected, spread))
        revised, log_likelihood = belief.conditioned(
            Innovation(observation.values - expected, spread, slopes, cross)
        )
        return revised._replace(means=self.model.clip(revised.means)), log_likelihood

    def latest(self, belief: Belief, rows: int) -> Belief:
        return belief.latest(rows)

    def smooth(self, steps: Iterable[Step], lag: int | None = None) -> Iterator[Estimate]:
        self._check_memory(_LAGS_PER_SWEEP * (lag or 0), "smooth with MHE, or use a shorter lag")
        pending: list[Filtered] = []
        uncovered = 0
        for y, u in steps:
            self._advance(y, u)
            belief = self.belief
            uncovered = (uncovered + 1) % len(belief.means)
            pending.append(Filtered(belief.stages[-1], belief.innovation, None if uncovered else belief))
            if lag is not None and len(pending) >= _LAGS_PER_SWEEP * lag:
                yield from self._swept(pending, len(pending) - lag)
                del pending[: len(pending) - lag]
        if pending:
            yield from self._swept(pending, len(pending))

    def spread(self, mean: Array, covariance: Array) -> Spread:
        """The standard deviations of a state and of its outputs."""
        slopes = self.model.linearize(mean, np.zeros(self.model.n_inputs)).C
        variances = covariance.diagonal(), np.ravel(slopes.multiply(slopes @ covariance).sum(axis=1))
        return Spread(*(np.sqrt(np.maximum(part, 0)) for part in variances))

    @abstractmethod
    def _propagate(self, mean: Array, covariance: Array, inputs: Array) -> tuple[Array, Array, Array]:
        """The next mean, the numbers of the step's slope, and the next covariance without process noise."""

    @abstractmethod
    def _as_matrix(self, slope: Array) -> Any: ...

    @abstractmethod
    def _linear_outputs(self, mean: Array, covariance: Array, outputs: Indices) -> LinearOutputs: ...

    def _tangent_outputs(self, mean: Array, outputs: Indices) -> LinearOutputs:
        jacobian = self.model.output_jacobian
        (values,), (entries,) = jacobian(mean[None])
        pattern = jacobian.result_pattern(1)
        slopes = np.zeros(pattern.shape[::-1])
        slopes[np.arange(len(mean)).repeat(np.diff(pattern.indptr)), pattern.indices] = entries
        return LinearOutputs(values[outputs], slopes[:, outputs])

    def _linear_readings(self, belief: Belief, observation: Observation) -> LinearOutputs:
        """With one matrix of slopes per row. The earlier steps of a span go by their tangents."""
        weights = span_weights(observation, len(belief.means))
        last = self._linear_outputs(belief.mean, belief.covariance, observation.outputs)
        slopes = np.zeros((*belief.means.shape, len(observation)))
        expected, slopes[-1] = weights[-1] * last.mean, weights[-1] * last.slopes
        for row in range(-len(weights), -1):
            earlier = self._tangent_outputs(belief.means[row], observation.outputs)
            expected, slopes[row] = expected + weights[row] * earlier.mean, weights[row] * earlier.slopes
        return LinearOutputs(
            finite(expected, "output"), slopes, last.left_out * (weights[-1] * weights[-1:].T)
        )

    def _swept(self, pending: list[Filtered], due: int) -> list[Estimate]:
        """The smoothed estimates of the first `due` pending steps."""
        first_step = self.last_step - len(pending) + 1
        with one_blas_thread():
            means = self.model.clip(smoothed_means(pending, self.belief, self._as_matrix))
            backwards = zip(
                reversed(range(len(pending))), smoothed_covariances(pending, self._as_matrix), strict=True
            )
            spreads = {k: self.spread(means[k], covariance) for k, covariance in backwards if k < due}
        return [Estimate(first_step + k, means[k : k + 1], [spreads[k]].__getitem__) for k in range(due)]

    def _estimate(self, belief: Belief, step: int) -> Estimate:
        return Estimate(
            step, belief.means.copy(), lambda row: self.spread(belief.means[row], belief.covariance_of(row))
        )

    def _arrays(self) -> dict[str, np.ndarray]:
        return self.belief.arrays()

    def _take_arrays(self, arrays: Mapping[str, np.ndarray]) -> None:
        belief = Belief.from_arrays(arrays)
        if belief.mean.shape != (self.model.n_states,):
            raise ValueError(f"it has {belief.mean.size} states, not {self.model.n_states}")
        self.belief = belief

    def _check_memory(self, steps: int, cure: str) -> None:
        size = self.model.n_states
        what = f"{type(self).__name__} with {size:,} states and a memory of {steps:,} steps"
        check_memory((_MATRICES_PER_STEP * steps + _WORKING_MATRICES) * size**2, what, cure)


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
