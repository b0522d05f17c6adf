"""How every filter weighs a step's readings: their spans, their angles, their errors and the Huber loss."""

import numpy as np

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.core.innovations import wrapped
from mhe_traffic.core.noise import ModelNoise
from mhe_traffic.core.observation import Observation

_REWEIGHTINGS, _SETTLED = 30, 1e-3
# A reading that takes more than this off a variance leaves only rounding error in a covariance matrix.
_GREATEST_SHRINKAGE = 1e11
_wrapped = getattr(wrapped, "py_func", wrapped)  # the same formula, for arrays


def span_weights(observation: Observation, rows: int) -> Array:
    """The weight of each of the last rows in each reading's mean. Rows that no reading spans are left out."""
    spans = np.minimum(observation.spans, rows)
    return (np.arange(spans.max(), 0, -1)[:, None] <= spans) / spans


def near(outputs: Array, anchors: Array, is_angle: Mask) -> Array:
    """`outputs`, with each angle moved by whole turns to lie nearest to its anchor."""
    return np.where(is_angle, anchors + _wrapped(outputs - anchors), outputs) if is_angle.any() else outputs


def error_root(observation: Observation, variances: Array) -> Array:
    """Of the readings' errors, with a row per reading, for one set of `variances` or one per row."""
    correlation_factor = (
        np.eye(len(observation)) if observation.correlation_factor is None else observation.correlation_factor
    )
    return np.sqrt(variances)[..., None] * correlation_factor


def error_covariance(observation: Observation, variances: Array) -> Array:
    """Of the readings' errors, for one set of `variances` or one per row."""
    std, correlation_factor = np.sqrt(variances), observation.correlation_factor
    return (
        std[..., None]
        * std[..., None, :]
        * (
            np.eye(len(observation))
            if correlation_factor is None
            else correlation_factor @ correlation_factor.T
        )
    )


def resolvable_variances(observation: Observation, variances: Array, spread: Array) -> tuple[Array, bool]:
    """What a covariance matrix needs added to each reading's variance, and whether that is little.

    `spread` is the covariance of what the sensors would read if they had no error.
    """
    least = spread.diagonal(axis1=-2, axis2=-1) / _GREATEST_SHRINKAGE
    if observation.correlation_factor is not None:
        least = least + variances / _GREATEST_SHRINKAGE
        return least, bool((least <= variances).all())
    return np.maximum(least - variances, 0), bool((least <= variances).all())


def robust_variances(noise: ModelNoise, observation: Observation, expected: Array, spread: Array) -> Array:
    """The variances with which a Kalman update lands on the optimum of the Huber loss.

    `expected` and `spread` are the mean and covariance of what the sensors would read if they had no error.
    """
    variances = widened = observation.variances_at(expected)
    if noise.huber == np.inf:
        return variances
    spread = spread + np.diag(resolvable_variances(observation, variances, spread)[0] + np.finfo(float).tiny)
    std = np.sqrt(np.where(variances > 0, variances, np.inf))
    for _ in range(_REWEIGHTINGS):
        errors = error_covariance(observation, widened)
        misses = errors @ np.linalg.solve(spread + errors, observation.values - expected)
        before, widened = widened, variances / noise.robust_weights(misses / std)
        if (np.abs(widened - before) <= _SETTLED * before).all():
            break
    return widened


def around(outputs: Array, values: Array, is_angle: Mask) -> Array:
    """Samples of what was read as `values`, one per row, with their angles together and near those values."""
    if not is_angle.any():
        return outputs
    middle = np.angle(np.exp(1j * outputs).mean(axis=-2, keepdims=True))
    return near(outputs, near(middle, values, is_angle), is_angle)


def innovation_covariance(observation: Observation, variances: Array, spread: Array) -> tuple[Array, bool]:
    """The readings' errors added to `spread`, and whether their variances could be taken as they are."""
    added, is_accurate = resolvable_variances(observation, variances, spread)
    added = added[..., None] * np.eye(len(observation))
    return spread + error_covariance(observation, variances) + added, is_accurate
