"""The covariance form works on a dense covariance matrix, for models too large for square roots.

With a sparse Jacobian its work grows only with the square of the states, and in proportion to the window.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mhe_traffic.core.angles import unwrapped
from mhe_traffic.core.arrays import Array, pairs_within, sums_at
from mhe_traffic.core.covariance import Covariance
from mhe_traffic.core.estimate import StandardDeviations
from mhe_traffic.core.innovations import InnovationStatistics
from mhe_traffic.core.model import Model, finite
from mhe_traffic.core.noise import ProcessNoise
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.estimators.kalman.covariance_kernels import add_covariance, propagated
from mhe_traffic.estimators.kalman.form import KalmanForm, LinearOutputs, linearise_outputs
from mhe_traffic.estimators.kalman.partly_linear import PartlyLinear
from mhe_traffic.estimators.kalman.readings import innovation_covariance, span_weights
from mhe_traffic.estimators.kalman.transform import CompiledModel
from mhe_traffic.estimators.kalman.window_gaussian import Innovation, Jacobian, WindowGaussian

_NO_DISTURBANCE = np.empty(0)
_NO_ROOT = np.empty((0, 0))


class PredictedReadings(NamedTuple):
    """The sensors would read this without noise. The shapes are those of an `Innovation`."""

    mean: Array
    covariance: Array
    jacobians: Array
    cross_covariance: Array


class CovarianceForm(KalmanForm[WindowGaussian, PredictedReadings]):
    """This is the extended Kalman filter: it linearises the model by its Jacobians at the mean."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def gaussian(self, mean: Array, covariance: Covariance) -> WindowGaussian:
        return WindowGaussian.of(mean, covariance.matrix())

    def predict(
        self, gaussian: WindowGaussian, inputs: Array, process: ProcessNoise, steps: int
    ) -> WindowGaussian:
        if self.model.n_disturbances:
            mean, covariance, jacobian = self._propagate(gaussian, inputs, process.mean, process.root())
        else:
            mean, covariance, jacobian = self._propagate(gaussian, inputs, _NO_DISTURBANCE, _NO_ROOT)
            mean += process.mean
            add_covariance(covariance, process.std, process.unscaled.correlation)
        finite(mean, "step", self.model)
        finite(covariance.diagonal(), "Jacobian", self.model)
        return gaussian.extended(self.model.clip(mean), covariance, jacobian).latest(steps)

    def predict_readings(
        self, gaussian: WindowGaussian, observation: Observation, inputs: Array
    ) -> PredictedReadings:
        weights = span_weights(observation)
        mean = np.zeros(len(observation))
        jacobians = np.zeros((len(gaussian.means), len(observation), self.model.n_states))
        for row in range(-len(weights), 0):
            outputs = self._linearise_outputs(gaussian, row, inputs[row], observation)
            mean += weights[row] * outputs.mean
            jacobians[row] = weights[row][:, None] * outputs.jacobian
        # Only the last step can have a linearisation error.
        error_covariance = outputs.error_covariance * np.outer(weights[-1], weights[-1])
        return self._readings(gaussian, mean, jacobians, error_covariance)

    def linear_readings(self, gaussian: WindowGaussian, outputs: LinearOutputs) -> PredictedReadings:
        return self._readings(gaussian, outputs.mean, outputs.jacobian[None], outputs.error_covariance)

    def update(
        self,
        gaussian: WindowGaussian,
        readings: PredictedReadings,
        observation: Observation,
        variances: Array,
    ) -> tuple[WindowGaussian, InnovationStatistics]:
        covariance, is_accurate = innovation_covariance(observation, variances, readings.covariance)
        value = observation.values - readings.mean
        innovation = Innovation(value, covariance, readings.jacobians, readings.cross_covariance)
        posterior, statistics = gaussian.conditioned(innovation)
        return posterior, statistics._replace(is_accurate=is_accurate)

    def merge(self, weights: Array, gaussians: Sequence[WindowGaussian]) -> WindowGaussian:
        if len(gaussians) == 1:
            return gaussians[0]
        means = np.array([gaussian.mean for gaussian in gaussians])
        mean = weights @ means
        deviations = (means - mean) * np.sqrt(weights)[:, None]
        covariance = deviations.T @ deviations
        for weight, gaussian in zip(weights, gaussians, strict=True):
            covariance += weight * gaussian.covariance
        return WindowGaussian.of(mean, covariance)

    def standard_deviations(self, gaussian: WindowGaussian, inputs: Array, row: int) -> StandardDeviations:
        row = range(-len(gaussian.means), 0)[row]
        return standard_deviations(self.model, gaussian.means[row], gaussian.covariance_of(row), inputs[row])

    def restored(self, arrays: Snapshot) -> WindowGaussian:
        return WindowGaussian.from_arrays(arrays, self.model.n_states)

    def _propagate(
        self, gaussian: WindowGaussian, inputs: Array, disturbance: Array, disturbance_root: Array
    ) -> tuple[Array, Array, Jacobian]:
        """Return f(m, u, w), F P Fᵀ + G Q Gᵀ and F, where G is the Jacobian in the disturbance w.

        Args:
            disturbance: (disturbances,) the mean of w. It is empty if the noise is added to the state.
            disturbance_root: (disturbances, disturbances) a square root of Q.
        """
        function = self.model.disturbance_jacobian
        (mean,), (in_state,), (in_disturbance,) = function(
            gaussian.mean[None], inputs[None], disturbance[None]
        )
        jacobian = function.result_matrix(1, in_state)
        covariance = propagated(jacobian, gaussian.covariance)
        if len(disturbance):
            factor = function.result_matrix(2, in_disturbance) @ disturbance_root
            covariance += factor @ factor.T
        return mean, covariance, jacobian

    def _linearise_outputs(
        self, gaussian: WindowGaussian, row: int, inputs: Array, observation: Observation
    ) -> LinearOutputs:
        return linearise_outputs(self.model, gaussian.means[row], inputs, observation)

    def _readings(
        self, gaussian: WindowGaussian, mean: Array, jacobians: Array, error_covariance: Array | float
    ) -> PredictedReadings:
        cross_covariance = gaussian.cross_covariance(jacobians)  # P⁻ Hᵀ
        covariance = (jacobians @ cross_covariance).sum(axis=0) + error_covariance  # H P⁻ Hᵀ
        return PredictedReadings(mean, finite(covariance, "output", self.model), jacobians, cross_covariance)


class UnscentedCovarianceForm(CovarianceForm):
    """This is the unscented Kalman filter: its F and H are regressions through sigma points."""

    def __init__(self, compiled: CompiledModel) -> None:
        super().__init__(compiled.model)
        self._compiled = compiled

    def __reduce__(self) -> tuple[type, tuple[CompiledModel]]:
        return type(self), (self._compiled,)  # a tape may hold an address

    @cached_property
    def _step(self) -> PartlyLinear:
        return PartlyLinear.of_step(self._compiled)

    @cached_property
    def _output(self) -> PartlyLinear:
        return PartlyLinear.of_output(self._compiled)

    def _propagate(
        self, gaussian: WindowGaussian, inputs: Array, disturbance: Array, disturbance_root: Array
    ) -> tuple[Array, Array, Jacobian]:
        mean, jacobian, factor, curvature = self._step.transform(
            gaussian.mean, gaussian.covariance, inputs, disturbance, disturbance_root
        )
        covariance = jacobian.propagated(gaussian.covariance)
        covariance[np.ix_(jacobian.rows, jacobian.rows)] += curvature @ curvature.T
        if len(disturbance):
            covariance += factor @ factor.T
        return mean, covariance, jacobian

    def _linearise_outputs(
        self, gaussian: WindowGaussian, row: int, inputs: Array, observation: Observation
    ) -> LinearOutputs:
        """Use sigma points at the last step, and the Jacobian at the earlier steps of a span."""
        if row != -1:
            return super()._linearise_outputs(gaussian, row, inputs, observation)
        mean, jacobian, _, curvature = self._output.transform(
            gaussian.mean, gaussian.covariance, inputs, _NO_DISTURBANCE, _NO_ROOT
        )
        read = observation.outputs
        selection = (np.arange(len(mean))[:, None] == read).astype(float)
        curvature = selection[jacobian.rows].T @ curvature
        mean = unwrapped(
            finite(mean[read], "output", self.model), observation.values, self.model.is_angle[read]
        )
        return LinearOutputs(mean, (jacobian.T @ selection).T, curvature @ curvature.T)


def standard_deviations(model: Model, mean: Array, covariance: Array, inputs: Array) -> StandardDeviations:
    """Return the roots of the diagonals of P and of H P Hᵀ, in a time that follows the nonzeros of H."""
    _, (nonzeros,) = model.output_jacobian(mean[None], inputs[None])
    jacobian = model.output_jacobian.result_matrix(1, nonzeros).tocsr()
    first, second = pairs_within(np.diff(jacobian.indptr))
    products = jacobian.data[first] * jacobian.data[second]
    terms = products * covariance[jacobian.indices[first], jacobian.indices[second]]
    output_variances = sums_at(jacobian.tocoo().row[first], terms, model.n_outputs)
    states = np.sqrt(np.maximum(covariance.diagonal(), 0))
    return StandardDeviations(states, np.sqrt(np.maximum(output_variances, 0)))
