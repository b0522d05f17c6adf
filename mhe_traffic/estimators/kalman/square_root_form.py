"""The square-root form works on a factor of the covariance, and is exact for any variances."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mhe_traffic.core.angles import unwrapped
from mhe_traffic.core.arrays import Array
from mhe_traffic.core.covariance import Covariance
from mhe_traffic.core.estimate import StandardDeviations
from mhe_traffic.core.innovations import InnovationStatistics
from mhe_traffic.core.model import Model, finite
from mhe_traffic.core.noise import ProcessNoise
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.estimators.kalman.covariance_kernels import square_root
from mhe_traffic.estimators.kalman.form import KalmanForm, LinearOutputs
from mhe_traffic.estimators.kalman.readings import span_weights
from mhe_traffic.estimators.kalman.square_root_kernels import (
    ProcessRoot,
    predict_root,
    triangular_root,
    update_root,
)
from mhe_traffic.estimators.kalman.transform import CompiledModel, transform
from mhe_traffic.estimators.snapshots import shaped

_NO_DISTURBANCE = np.empty(0)


class RootGaussian(NamedTuple):
    """This is the Gaussian of the square-root form: `joint_mean` + `root` z, where z ~ N(0, I).

    It holds the states of the latest steps, newest first. Those of the latest k steps depend on the first
    k · `size` whitened variables z alone.

    Attributes:
        size: the number of states in a step.
        n_augmented: while smoothing, so many last quantities are the whitened variables of the step before.
    """

    joint_mean: Array
    root: Array
    size: int
    n_augmented: int = 0

    @property
    def means(self) -> Array:
        """Return a (steps, states) view of the means, oldest first."""
        return self.joint_mean[: len(self.root) - self.n_augmented].reshape(-1, self.size)[::-1]

    @property
    def mean(self) -> Array:
        """Return the last step's mean."""
        return self.joint_mean[: self.size]

    @property
    def covariance(self) -> Array:
        """Return the last step's covariance."""
        root = self.root[: self.size, : self.size]
        return root @ root.T

    def covariance_of(self, row: int) -> Array:
        """Return the covariance of one of `means`."""
        root = self.root_of(row)
        return root @ root.T

    def root_of(self, row: int) -> Array:
        """Return the root of one of `means`, in the whitened variables that it depends on."""
        steps = len(self.means)
        end = self.size * (steps - range(steps)[row])
        return np.ascontiguousarray(self.root[end - self.size : end, :end])

    def latest(self, steps: int) -> RootGaussian:
        """Marginalise all but the latest steps."""
        states = len(self.root) - self.n_augmented
        kept = steps * self.size
        if kept >= states:
            return self
        rows = np.r_[:kept, states : len(self.root)]
        root = triangular_root(self.root[rows]) if self.n_augmented else self.root[:kept, :kept].copy()
        return self._replace(joint_mean=self.joint_mean[rows], root=root)

    def clipped(self, model: Model) -> RootGaussian:
        """Clip the means to the model's bounds."""
        clipped = self._replace(joint_mean=self.joint_mean.copy())
        clipped.means[:] = model.clip(self.means)
        return clipped

    def augmented(self) -> RootGaussian:
        """Append z as further quantities, so that the next step shows how they depend on its own."""
        count = len(self.root)
        zeros = np.zeros((count, count))
        root = np.block([[self.root, zeros], [np.eye(count), zeros]])
        return RootGaussian(np.r_[self.joint_mean, np.zeros(count)], root, self.size, count)

    def unaugmented(self) -> RootGaussian:
        """Marginalise what `augmented` appended."""
        count = len(self.root) - self.n_augmented
        return RootGaussian(self.joint_mean[:count], self.root[:count, :count].copy(), self.size)

    def arrays(self) -> Snapshot:
        """Return the arrays of a snapshot."""
        return {"means": self.means, "root": self.root}


class ReadingFactors(NamedTuple):
    """Without noise, the sensors would read `mean` + `linear` z + `residual` z′.

    z are the state's whitened variables, and z′ ~ N(0, I) stands for what is not linear in them. That is the
    curvature of `transform.py` in the UKF, the error of a regression in the IMM, and nothing in the EKF.
    """

    mean: Array
    linear: Array
    residual: Array

    @property
    def covariance(self) -> Array:
        """Return their (readings, readings) covariance."""
        return self.linear @ self.linear.T + self.residual @ self.residual.T


class SquareRootForm(KalmanForm[RootGaussian, ReadingFactors]):
    """Its work grows with the cube of the states in a Gaussian, those of earlier steps included."""

    def __init__(self, compiled: CompiledModel) -> None:
        self.compiled = compiled
        self.model = compiled.model

    def gaussian(self, mean: Array, covariance: Covariance) -> RootGaussian:
        return RootGaussian(mean, covariance.root(), len(mean))

    def predict(
        self, gaussian: RootGaussian, inputs: Array, process: ProcessNoise, steps: int
    ) -> RootGaussian:
        kept = len(gaussian.root)
        if not gaussian.n_augmented:
            kept = min(kept, (steps - 1) * gaussian.size)
        mean, root = predict_root(
            self.compiled.step,
            self.compiled.bounds,
            self.process_root(process),
            gaussian.joint_mean,
            gaussian.root,
            inputs,
            kept,
        )
        mean[: gaussian.size] = self.model.clip(finite(mean[: gaussian.size], "step", self.model))
        return gaussian._replace(joint_mean=mean, root=finite(root, "Jacobian", self.model)).latest(steps)

    def predict_readings(
        self, gaussian: RootGaussian, observation: Observation, inputs: Array
    ) -> ReadingFactors:
        read = observation.outputs
        weights = span_weights(observation)
        width = len(weights) * gaussian.size
        mean = np.zeros(len(read))
        linear = np.zeros((len(read), width))
        residual = np.zeros((len(read), width + 1 if self.compiled.sigma_spread else 0))
        for row in range(-len(weights), 0):
            root = np.zeros((gaussian.size, width))
            root[:, : -row * gaussian.size] = gaussian.root_of(row)
            outputs = self._outputs(gaussian.means[row], inputs[row], root)
            mean += weights[row] * unwrapped(
                outputs.mean[read], observation.values, self.model.is_angle[read]
            )
            linear += weights[row][:, None] * outputs.linear[read]
            residual += weights[row][:, None] * outputs.residual[read]
        return ReadingFactors(*(finite(part, "output", self.model) for part in (mean, linear, residual)))

    def linear_readings(self, gaussian: RootGaussian, outputs: LinearOutputs) -> ReadingFactors:
        linear = finite(outputs.jacobian @ gaussian.root, "output", self.model)
        if not np.any(outputs.error_covariance):
            return ReadingFactors(outputs.mean, linear, np.empty((len(linear), 0)))
        return ReadingFactors(outputs.mean, linear, square_root(np.asarray(outputs.error_covariance)))

    def update(
        self, gaussian: RootGaussian, readings: ReadingFactors, observation: Observation, variances: Array
    ) -> tuple[RootGaussian, InnovationStatistics]:
        innovations = observation.values - readings.mean
        shared = readings.residual
        stds = np.sqrt(variances)
        if observation.correlation_factor is not None:
            shared = np.ascontiguousarray(np.c_[shared, stds[:, None] * observation.correlation_factor])
            stds = np.zeros_like(stds)
        mean, root, whitened, nis, log_likelihood = update_root(
            gaussian.joint_mean,
            gaussian.root,
            readings.mean,
            innovations,
            readings.linear,
            shared,
            stds,
            True,
        )
        statistics = InnovationStatistics(innovations, nis, log_likelihood, whitened=whitened)
        return gaussian._replace(joint_mean=mean, root=root), statistics

    def merge(self, weights: Array, gaussians: Sequence[RootGaussian]) -> RootGaussian:
        means = np.array([gaussian.mean for gaussian in gaussians])
        mean = weights @ means
        scales = np.sqrt(weights)
        roots = [scale * gaussian.root for scale, gaussian in zip(scales, gaussians, strict=True)]
        deviations = (means - mean).T * scales
        return RootGaussian(mean, triangular_root(np.hstack([*roots, deviations])), len(mean))

    def standard_deviations(self, gaussian: RootGaussian, inputs: Array, row: int) -> StandardDeviations:
        row = range(-len(gaussian.means), 0)[row]
        return root_standard_deviations(self.model, gaussian.means[row], gaussian.root_of(row), inputs[row])

    def restored(self, arrays: Snapshot) -> RootGaussian:
        """Take a Gaussian of the covariance form too, as far as its last step."""
        size = self.model.n_states
        means = shaped(arrays, "means", None, size)
        if "root" in arrays:
            return RootGaussian(means[::-1].flatten(), shaped(arrays, "root", means.size, means.size), size)
        covariance = shaped(arrays, f"covariance_{len(means) - 1}", size, size)
        return RootGaussian(means[-1].copy(), np.ascontiguousarray(square_root(covariance)), size)

    def process_root(self, process: ProcessNoise) -> ProcessRoot:
        """Return the process noise as the kernels take it."""
        return ProcessRoot(process.mean, process.root(), not self.model.n_disturbances)

    def _outputs(self, mean: Array, inputs: Array, root: Array) -> ReadingFactors:
        compiled = self.compiled
        return ReadingFactors(
            *transform(compiled.output, compiled.bounds, mean.copy(), inputs, _NO_DISTURBANCE, root)
        )


def root_standard_deviations(model: Model, mean: Array, root: Array, inputs: Array) -> StandardDeviations:
    """Return the lengths of the rows of L and of H L. Going through P = L Lᵀ would lose small variances."""
    _, (nonzeros,) = model.output_jacobian(mean[None], inputs[None])
    outputs = model.output_jacobian.result_matrix(1, nonzeros) @ root
    return StandardDeviations(np.sqrt(np.vecdot(root, root)), np.sqrt(np.vecdot(outputs, outputs)))
