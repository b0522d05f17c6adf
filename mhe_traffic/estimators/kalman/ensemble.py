"""The ensemble Kalman update with perturbed readings, as functions of arrays.

Members lie along the second-last axis. Axes before it, such as models or steps, are broadcast.
"""

from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array


class Taper(NamedTuple):
    """Localisation: factors on the covariance of each reading with each state, and with each reading."""

    states: Array | float = 1.0
    readings: Array | float = 1.0


NO_TAPER = Taper()


def deviations(members: Array) -> Array:
    """From the mean over the members."""
    return members - members.sum(axis=-2, keepdims=True) / members.shape[-2]


def sample_covariance(first: Array, second: Array) -> Array:
    """Of each column of `first` with each column of `second`."""
    return deviations(first).mT @ (second - second[..., :1, :]) / max(first.shape[-2] - 1, 1)


def update_members(
    members: Array,
    outputs: Array,
    values: Array,
    variances: Array,
    rng: np.random.Generator,
    taper: Taper = NO_TAPER,
) -> tuple[Array, Array]:
    """The members given the readings, not clipped, and the readings' log-likelihood under each ensemble.

    Args:
        members: (..., members, states).
        outputs: (..., members, readings): what each member expects the sensors to read.
        values: (readings,): what they read.
        variances: (..., readings): of their errors.
    """
    count = len(values)
    spread = taper.readings * sample_covariance(outputs, outputs)
    root = np.linalg.cholesky(spread + variances[..., None] * np.eye(count))
    whiten = np.linalg.inv(root)
    errors = deviations(rng.standard_normal(outputs.shape)) * np.sqrt(variances)[..., None, :]
    surprises = (values + errors - outputs) @ whiten.mT
    moved = members + (surprises @ whiten) @ (taper.states * sample_covariance(outputs, members))
    misfit = np.square(surprises.mean(axis=-2)).sum(axis=-1)
    log_determinant = 2 * np.log(root.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)
    return moved, -(misfit + log_determinant + count * np.log(2 * np.pi)) / 2


def gaspari_cohn(distance: Array) -> Array:
    """A bell that is a valid correlation, and falls from 1 at distance 0 to exactly 0 at distance 1."""
    z = 2 * np.minimum(np.abs(distance), 1.0)
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = (2 - z) ** 4 * (z**2 + 2 * z - 1 / 2) / (12 * np.maximum(z, 1.0))
    return np.where(z <= 1, near, far)
