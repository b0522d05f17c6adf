"""What an estimator assumes about errors: of the model, of the readings and of the first guess."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, as_finite_vector
from mhe_traffic.core.covariance import Covariance
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.model import Model


@dataclass(frozen=True, eq=False)
class Noise:
    """Variances, in the model's own units.

    Args:
        process: of the model's error in one step: one number, one per state, or a covariance matrix.
        measurement: of each output's reading: one number, or one per output.
        huber: readings further than this many standard deviations from the estimate count linearly,
            not quadratically. The default, infinity, is least squares.
        process_factor: for an error that depends on the state. Maps states, one per row, to factors on
            the standard deviations of `process`.
        penalty: a cost per step and per unit of each state. On a state that cannot be negative, it makes
            MHE keep that state at zero unless the readings insist. Filters ignore it.
    """

    process: ArrayLike | Covariance
    measurement: ArrayLike = 1.0
    huber: float = np.inf
    process_factor: Callable[[Array], Array] | None = None
    penalty: ArrayLike = 0.0

    def __post_init__(self) -> None:
        if not self.huber > 0:
            raise InputError("huber must be positive")


@dataclass(frozen=True, eq=False)
class Prior:
    """The guess of the state one step before the first reading, with its variances or covariance matrix."""

    mean: ArrayLike
    covariance: ArrayLike | Covariance

    def sized(self, model: Model) -> tuple[Array, Covariance]:
        """The mean and covariance, checked against the model."""
        covariance = Covariance.of(self.covariance, model.n_states, "the prior's covariance")
        if not covariance.std.all():
            raise InputError("the prior's variances must be positive")
        return as_finite_vector(self.mean, model.n_states, "the prior's mean"), covariance


class ModelNoise:
    """A `Noise` checked against a model, in the form that estimators use."""

    def __init__(self, noise: Noise, model: Model) -> None:
        self.process = Covariance.of(noise.process, model.n_states, "the process noise")
        readings = Covariance.of(noise.measurement, model.n_outputs, "the measurement noise")
        if readings.whitener.nnz > model.n_outputs:
            raise InputError("readings must have independent errors; whiten the model's output and y first")
        if not readings.std.all():
            raise InputError("the measurement noise must be positive")
        self.measurement_variances = readings.std**2
        self.huber = noise.huber
        self.penalty = as_finite_vector(noise.penalty, model.n_states, "the penalty")
        self._process_factor = noise.process_factor

    def process_factors(self, states: Array) -> Array:
        """Factors on `process.std` for the step that starts from each row of `states`."""
        return np.ones_like(states) if self._process_factor is None else self._process_factor(states)

    def robust_weights(self, residuals: Array) -> Array:
        """Weights with which least squares has the Huber loss's slope at these standardised residuals."""
        return 1 / np.maximum(np.abs(residuals) / self.huber, 1.0)

    def robust_loss(self, residuals: Array) -> float:
        """The Huber loss of standardised residuals: their sum of squares while they are small."""
        size = np.abs(residuals)
        inner = np.minimum(size, self.huber)
        return float(inner @ (2 * size - inner))
