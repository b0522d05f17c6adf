"""The ensemble Kalman update with perturbed readings, as functions of arrays.

Members lie along the second-last axis. Axes before it, such as models or steps, are broadcast.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.kalman.filter import InnovationStatistics
from mhe_traffic.estimators.kalman.gaussian import gaussian_fit
from mhe_traffic.estimators.kalman.readings import innovation_covariance
from mhe_traffic.estimators.kalman.triangle import ROUNDING


class Taper(NamedTuple):
    """Localisation: factors on the covariance of each reading with each state, and with each reading."""

    states: Array | float = 1.0
    readings: Array | float = 1.0


def deviations(members: Array) -> Array:
    """From the mean over the members."""
    return members - members.sum(axis=-2, keepdims=True) / members.shape[-2]


def sample_covariance(first: Array, second: Array) -> Array:
    """Of each column of `first` with each column of `second`."""
    return deviations(first).mT @ (second - second[..., :1, :]) / max(first.shape[-2] - 1, 1)


def update_members(
    members: Array,
    outputs: Array,
    observation: Observation,
    errors: Array,
    rng: np.random.Generator,
    taper: Taper | None = None,
) -> tuple[Array, InnovationStatistics]:
    """The members given the readings, not clipped, and what each ensemble makes of the readings.

    Args:
        members: (..., members, states).
        outputs: (..., members, readings): what each member expects the sensors to read.
        errors: (..., readings, sources): a root of the covariance of the readings' errors.
    """
    misses, is_accurate = observation.values - outputs, True
    if taper is None:
        root = _innovation_root(outputs, errors)
        whiten = np.linalg.inv(root)
        gain = sample_covariance(deviations(outputs) @ whiten.mT, members)
    else:
        spread = taper.readings * sample_covariance(outputs, outputs)
        covariance, is_accurate = innovation_covariance(observation, np.vecdot(errors, errors), spread)
        root = cholesky(covariance, lower=True)
        whiten = np.linalg.inv(root)
        gain = whiten @ (taper.states * sample_covariance(outputs, members))
    draws = deviations(rng.standard_normal((*outputs.shape[:-1], errors.shape[-1])))
    whitened = (misses + draws @ errors.mT) @ whiten.mT
    middle = whitened.mean(axis=-2)
    surprise = InnovationStatistics(misses.mean(axis=-2), *gaussian_fit(root, middle), is_accurate, middle)
    return members + whitened @ gain, surprise


def _innovation_root(outputs: Array, errors: Array) -> Array:
    """Lower triangular, and found without squaring, so that a very wide ensemble loses nothing."""
    apart = deviations(outputs) / np.sqrt(outputs.shape[-2] - 1)
    rounding = ROUNDING * np.abs(outputs).max(axis=-2, keepdims=True)
    floor = np.where(rounding > 0, rounding, 1.0) * np.eye(outputs.shape[-1])
    errors = np.broadcast_to(errors, (*outputs.shape[:-2], *errors.shape[-2:]))
    return np.linalg.qr(np.concatenate([apart, errors.mT, floor], axis=-2), mode="r").mT  # type: ignore[attr-defined]


def gaspari_cohn(distance: Array) -> Array:
    """A bell that is a valid correlation, and falls from 1 at distance 0 to exactly 0 at distance 1."""
    z = 2 * np.minimum(np.abs(distance), 1.0)
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = (2 - z) ** 4 * (z**2 + 2 * z - 1 / 2) / (12 * np.maximum(z, 1.0))
    return np.where(z <= 1, near, far)
