"""The Kalman filter and its smoother, for any way of linearising the model."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.estimate import Estimate, Spread
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise, Prior
from mhe_traffic.core.observation import Observation
from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.estimators.belief import Belief, Stage
from mhe_traffic.estimators.estimator import Step
from mhe_traffic.estimators.filter import Filter, check_memory, finite, robust_variances, span_weights
from mhe_traffic.estimators.gaussian import condition
from mhe_traffic.estimators.rts import sweep_back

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
        stage = Stage(slope, self.model.clip(mean), finite(covariance, "slope"), covariance)
        return belief.extended(stage, self._as_matrix)

    def update(self, belief: Belief, observation: Observation) -> tuple[Belief, float]:
        if not len(observation):
            return belief, 0.0
        expected, slopes, left_out = self._linear_readings(belief, observation)
        cross = belief.cross_covariance(slopes, self._as_matrix)
        spread = finite((slopes.mT @ cross).sum(axis=0) + left_out, "output")
        spread += np.diag(robust_variances(self.noise, observation, expected, spread))
        innovation = observation.values - expected
        mean, covariance, log_likelihood = condition(
            belief.mean, belief.covariance, cross[-1], spread, innovation
        )
        revised = belief.revised(mean, covariance, cross, spread, innovation)
        return revised._replace(means=self.model.clip(revised.means)), log_likelihood

    def latest(self, belief: Belief, rows: int) -> Belief:
        return belief.latest(rows)

    def smooth(self, steps: Iterable[Step], lag: int | None = None) -> Iterator[Estimate]:
        self._check_memory(_LAGS_PER_SWEEP * (lag or 0), "smooth with MHE, or use a shorter lag")
        runs: list[Belief] = []
        done, longest_span, open_rows = self.last_step, 1, 0
        for y, u in steps:
            self._advance(y, u)
            if open_rows:
                runs.pop()
            runs.append(self.belief.latest(open_rows + 1))
            # Detectors mostly report together, so no later reading reaches back across the longest one.
            span = int(y.spans.max(initial=1)) if isinstance(y, Observation) else 1
            longest_span = max(longest_span, span)
            open_rows = 0 if span == longest_span or open_rows + 1 >= self.window else open_rows + 1
            if lag is not None and self.last_step - done >= _LAGS_PER_SWEEP * lag:
                yield from self._swept(runs, done, self.last_step - lag)
                done = self.last_step - lag
                while sum(len(run.means) for run in runs[1:]) >= max(lag, 1):
                    del runs[0]
        yield from self._swept(runs, done, self.last_step)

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

    def _swept(self, runs: list[Belief], done: int, until: int) -> list[Estimate]:
        """The smoothed estimates of the steps after `done`, up to `until`."""
        estimates = []
        with one_blas_thread():
            backwards = sweep_back(runs, self._as_matrix, self.model.clip)
            for step, (mean, covariance) in zip(range(self.last_step, done, -1), backwards, strict=False):
                if step <= until:
                    estimates.append(Estimate(step, mean[None], [self.spread(mean, covariance)].__getitem__))
        return estimates[::-1]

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
        what = f"{type(self).__name__} over {steps:,} steps of {size:,} states"
        check_memory((_MATRICES_PER_STEP * steps + _WORKING_MATRICES) * size**2, what, cure)
