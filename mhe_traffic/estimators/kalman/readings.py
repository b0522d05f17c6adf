"""Every filter treats its readings alike: their spans and delays, their noise and the Huber loss.

Here `predicted` and `covariance` are the moments, (readings,) and (readings, readings), of what the sensors
would read without noise. `variances` are the diagonal of the noise covariance R. They may have leading axes.
"""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.noise import ModelNoise
from mhe_traffic.core.observation import Observation

_REWEIGHTINGS = 30
_CONVERGED = 1e-3  # a relative change of the variances
# A reading that divides a variance by more than this leaves only rounding error in a covariance matrix.
_GREATEST_SHRINKAGE = 1e11


def span_weights(observation: Observation) -> Array:
    """Return the weight of each step in each reading, as (steps needed, readings), oldest first."""
    age = np.arange(observation.steps_needed)[::-1, None] - observation.delays
    return ((age >= 0) & (age < observation.spans)) / observation.spans


def noise_root(observation: Observation, variances: Array) -> Array:
    """Return a square root of R, with one row per reading."""
    factor = observation.correlation_factor
    return np.sqrt(variances)[..., None] * (np.eye(len(observation)) if factor is None else factor)


def noise_covariance(observation: Observation, variances: Array) -> Array:
    """Return R."""
    std = np.sqrt(variances)
    factor = observation.correlation_factor
    correlation = np.eye(len(observation)) if factor is None else factor @ factor.T
    return std[..., None] * std[..., None, :] * correlation


def innovation_covariance(
    observation: Observation, variances: Array, covariance: Array
) -> tuple[Array, bool]:
    """Return S = `covariance` + R, and whether R could be taken as it is."""
    regularisation, is_accurate = _regularisation(observation, variances, covariance)
    diagonal = regularisation[..., None] * np.eye(len(observation))
    return covariance + noise_covariance(observation, variances) + diagonal, is_accurate


def robust_variances(
    noise: ModelNoise, observation: Observation, predicted: Array, covariance: Array
) -> Array:
    """Return the variances with which a Kalman update lands on the optimum of the Huber loss.

    The method is iteratively reweighted least squares. Without that loss, they are the readings' own.
    """
    variances = observation.variances_at(predicted)
    if noise.huber == np.inf:
        return variances
    regularisation, _ = _regularisation(observation, variances, covariance)
    covariance = covariance + np.diag(regularisation + np.finfo(float).tiny)
    std = np.sqrt(np.where(variances > 0, variances, np.inf))
    reweighted = variances
    for _ in range(_REWEIGHTINGS):
        errors = noise_covariance(observation, reweighted)
        residuals = errors @ np.linalg.solve(covariance + errors, observation.values - predicted)
        before = reweighted
        reweighted = variances / noise.robust_weights(residuals / std)
        if (np.abs(reweighted - before) <= _CONVERGED * before).all():
            break
    return reweighted


def _regularisation(observation: Observation, variances: Array, covariance: Array) -> tuple[Array, bool]:
    """Return what the covariance form must add to each variance, and whether that is negligible."""
    least = covariance.diagonal(axis1=-2, axis2=-1) / _GREATEST_SHRINKAGE
    if observation.correlation_factor is not None:
        least = least + variances / _GREATEST_SHRINKAGE
        return least, bool((least <= variances).all())
    return np.maximum(least - variances, 0), bool((least <= variances).all())
