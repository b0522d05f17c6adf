"""The Kalman filter and smoother on a dense covariance matrix, for models too large for square roots.

With a sparse slope its work grows only with the square of the states, and in proportion to the window.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices, pairs_within, sums_at
from mhe_traffic.core.estimate import StandardDeviations
from mhe_traffic.core.noise import ModelNoise
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.kalman.belief import Belief, Innovation, Stage
from mhe_traffic.estimators.kalman.filter import NO_INNOVATIONS, InnovationStatistics, finite, input_of
from mhe_traffic.estimators.kalman.gaussian import add_noise, propagated
from mhe_traffic.estimators.kalman.partly_linear import PartlyLinear
from mhe_traffic.estimators.kalman.readings import innovation_covariance, near, robust_variances, span_weights
from mhe_traffic.estimators.kalman.rts import Filtered, smoothed_covariances, smoothed_means
from mhe_traffic.estimators.kalman.transform import Maps

_NOTHING = np.empty(0)


class LinearOutputs(NamedTuple):
    """Some outputs near a state: their mean, their slopes in columns, and the covariance of what the slopes
    leave out."""

    mean: Array
    slopes: Array
    left_out: Array | float = 0.0


class CovarianceForm(ABC):
    def __init__(self, maps: Maps) -> None:
        self.maps, self.model = maps, maps.model

    def predict(self, belief: Belief, inputs: Array, noise: ModelNoise) -> Belief:
        shift, std = noise.process_moments(belief.mean, inputs)
        if self.model.n_disturbances:
            mean, slope, covariance = self._propagate(
                belief, inputs, shift, std[:, None] * noise.process.correlation_factor
            )
        else:
            mean, slope, covariance = self._propagate(belief, inputs, _NOTHING, np.empty((0, 0)))
            mean += shift
            add_noise(covariance, std, noise.process.correlation)
        finite(mean, "step", self.model)
        finite(covariance.diagonal(), "slope", self.model)
        return belief.extended(self.model.clip(mean), Stage(slope, covariance, covariance), self._as_matrix)

    def update(
        self, belief: Belief, observation: Observation, inputs: Array, noise: ModelNoise
    ) -> tuple[Belief, InnovationStatistics]:
        if not len(observation):
            return belief, NO_INNOVATIONS
        expected, slopes, left_out = self._linear_readings(belief, observation, inputs)
        cross = belief.cross_covariance(slopes, self._as_matrix)
        spread = finite((slopes.mT @ cross).sum(axis=0) + left_out, "output", self.model)
        variances = robust_variances(noise, observation, expected, spread)
        spread, is_accurate = innovation_covariance(observation, variances, spread)
        revised, surprise = belief.conditioned(
            Innovation(observation.values - expected, spread, slopes, cross)
        )
        return revised._replace(means=self.model.clip(revised.means)), surprise._replace(
            is_accurate=is_accurate
        )

    def spread(self, belief: Belief, inputs: Array, row: int) -> StandardDeviations:
        """Of one of the belief's rows."""
        row = range(-len(belief.means), 0)[row]
        return self._spread(belief.means[row], belief.covariance_of(row), input_of(inputs, row))

    def smoothed(
        self, steps: Sequence[Filtered], last: Belief, inputs: Sequence[Array], due: int
    ) -> list[tuple[Array, None, StandardDeviations]]:
        """The mean and spread of the first `due` steps given all. Their covariances are too large to keep."""
        means = self.model.clip(smoothed_means(steps, last, self._as_matrix))
        backwards = zip(
            reversed(range(len(steps))), smoothed_covariances(steps, self._as_matrix), strict=True
        )
        return [
            (means[k], None, self._spread(means[k], found, inputs[k])) for k, found in backwards if k < due
        ][::-1]

    @abstractmethod
    def _propagate(
        self, belief: Belief, inputs: Array, disturbance: Array, root: Array
    ) -> tuple[Array, Array, Array]:
        """The next mean, the numbers of the step's slope, and the next covariance without added noise."""

    @abstractmethod
    def _as_matrix(self, slope: Array) -> Any: ...

    def _last_outputs(self, belief: Belief, inputs: Array, outputs: Indices) -> LinearOutputs:
        return self._tangent_outputs(belief.mean, inputs, outputs)

    def _tangent_outputs(self, mean: Array, inputs: Array, outputs: Indices) -> LinearOutputs:
        values, slopes = self._output_tangent(mean, inputs)
        return LinearOutputs(values[outputs], slopes[outputs].T.toarray())

    def _output_tangent(self, mean: Array, inputs: Array) -> tuple[Array, sp.csc_matrix]:
        (values,), (entries,) = self.model.output_jacobian(mean[None], inputs[None])
        return values, self.model.output_jacobian.result_matrix(1, entries)

    def _linear_readings(self, belief: Belief, observation: Observation, inputs: Array) -> LinearOutputs:
        """With one matrix of slopes per row. The earlier steps of a span go by their tangents."""
        weights, which = span_weights(observation, len(belief.means)), observation.outputs
        last = self._last_outputs(belief, inputs[-1], which)
        expected, slopes = np.zeros(len(which)), np.zeros((*belief.means.shape, len(which)))
        for row in range(-len(weights), 0):
            step = (
                last if row == -1 else self._tangent_outputs(belief.means[row], input_of(inputs, row), which)
            )
            expected += weights[row] * near(step.mean, observation.values, self.model.is_angle[which])
            slopes[row] = weights[row] * step.slopes
        left_out = last.left_out * (weights[-1] * weights[-1:].T)
        return LinearOutputs(finite(expected, "output", self.model), slopes, left_out)

    def _spread(self, mean: Array, covariance: Array, inputs: Array) -> StandardDeviations:
        slopes = self._output_tangent(mean, inputs)[1].tocsr()
        first, second = pairs_within(np.diff(slopes.indptr))
        terms = (
            slopes.data[first]
            * slopes.data[second]
            * covariance[slopes.indices[first], slopes.indices[second]]
        )
        outputs = sums_at(slopes.tocoo().row[first], terms, slopes.shape[0])
        return StandardDeviations(
            *(np.sqrt(np.maximum(part, 0)) for part in (covariance.diagonal(), outputs))
        )


class TangentCovariance(CovarianceForm):
    """Of the extended filter."""

    def _propagate(
        self, belief: Belief, inputs: Array, disturbance: Array, root: Array
    ) -> tuple[Array, Array, Array]:
        jacobian = self.model.disturbance_jacobian
        (following,), (entries,), (channels,) = jacobian(belief.mean[None], inputs[None], disturbance[None])
        covariance = propagated(self._as_matrix(entries), belief.covariance)
        if len(root):
            disturbed = jacobian.result_matrix(2, channels) @ root
            covariance += disturbed @ disturbed.T
        return following, entries, covariance

    def _as_matrix(self, slope: Array) -> sp.csc_matrix:
        return self.model.disturbance_jacobian.result_matrix(1, slope)


class UnscentedCovariance(CovarianceForm):
    """Of the unscented filter."""

    @cached_property
    def _step(self) -> PartlyLinear:
        return PartlyLinear(self.maps.step, self.model.steps, self.model.step_jacobian, self.maps.bounds)

    @cached_property
    def _output(self) -> PartlyLinear:
        return PartlyLinear(
            self.maps.output, self.model.outputs, self.model.output_jacobian, self.maps.bounds
        )

    def __reduce__(self) -> tuple[type, tuple[Maps]]:
        return type(self), (self.maps,)  # a tape may hold an address

    def _propagate(
        self, belief: Belief, inputs: Array, disturbance: Array, root: Array
    ) -> tuple[Array, Array, Array]:
        following, block, disturbed, bends = self._step(
            belief.mean, belief.covariance, inputs, disturbance, root
        )
        covariance = self._step.slope(block).around(belief.covariance)
        covariance[np.ix_(self._step.rows, self._step.rows)] += bends @ bends.T
        if len(root):
            covariance += disturbed @ disturbed.T
        return following, block, covariance

    def _as_matrix(self, slope: Array) -> Any:
        """Snapshots of version 0.1 hold the whole slope."""
        return slope if slope.shape == (self.model.n_states,) * 2 else self._step.slope(slope)

    def _last_outputs(self, belief: Belief, inputs: Array, outputs: Indices) -> LinearOutputs:
        mean, block, _, bends = self._output(
            belief.mean, belief.covariance, inputs, _NOTHING, np.empty((0, 0))
        )
        chosen = (np.arange(len(mean))[:, None] == outputs).astype(float)
        bends = chosen[self._output.rows].T @ bends
        return LinearOutputs(mean[outputs], self._output.slope(block).T @ chosen, bends @ bends.T)
