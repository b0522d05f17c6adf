"""This is the ensemble Kalman update with perturbed readings (Burgers, van Leeuwen and Evensen 1998).

Members lie along the second-last axis. Axes before it, such as modes or steps, are broadcast.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.innovations import InnovationStatistics
from mhe_traffic.core.observation import Observation
from mhe_traffic.estimators.kalman.covariance_kernels import gaussian_fit
from mhe_traffic.estimators.kalman.readings import innovation_covariance
from mhe_traffic.estimators.kalman.square_root_kernels import ROUNDING


class Taper(NamedTuple):
    """Localisation puts these factors on each reading's covariance with the states and the readings."""

    states: Array | float = 1.0
    readings: Array | float = 1.0


def deviations(members: Array) -> Array:
    """Return each member less the ensemble's mean."""
    return members - members.sum(axis=-2, keepdims=True) / members.shape[-2]


def sample_covariance(first: Array, second: Array) -> Array:
    """Return the (..., m, n) covariance of `first` (..., members, m) with `second` (..., members, n)."""
    return deviations(first).mT @ (second - second[..., :1, :]) / max(first.shape[-2] - 1, 1)


def update_members(
    members: Array,
    outputs: Array,
    observation: Observation,
    noise_root: Array,
    rng: np.random.Generator,
    taper: Taper | None = None,
    cross_validates: bool = False,
) -> tuple[Array, InnovationStatistics]:
    """Update each member by xᵢ + K (y + vᵢ − h(xᵢ)), where vᵢ is a sample of the readings' noise.

    Args:
        members: (..., members, states).
        outputs: (..., members, readings), the h(xᵢ).
        noise_root: (..., readings, any), a square root of R.
        cross_validates: leave each member out of its own gain, unless there is a `taper`.

    Returns:
        The members, not clipped, and the statistics of each ensemble.
    """
    # With S = L Lᵀ, `whitener` is L⁻¹ and `gain` is (K L)ᵀ.
    if taper is None:
        is_accurate = True
        root = _innovation_root(outputs, noise_root)
        whitener = np.linalg.inv(root)
        gain = sample_covariance(deviations(outputs) @ whitener.mT, members)
    else:
        tapered = taper.readings * sample_covariance(outputs, outputs)
        covariance, is_accurate = innovation_covariance(
            observation, np.vecdot(noise_root, noise_root), tapered
        )
        root = cholesky(covariance, lower=True)
        whitener = np.linalg.inv(root)
        gain = whitener @ (taper.states * sample_covariance(outputs, members))
    innovations = observation.values - outputs
    normals = deviations(rng.standard_normal((*outputs.shape[:-1], noise_root.shape[-1])))
    whitened = (innovations + normals @ noise_root.mT) @ whitener.mT
    mean_whitened = whitened.mean(axis=-2)
    nis, log_likelihood = gaussian_fit(root, mean_whitened)
    statistics = InnovationStatistics(
        innovations.mean(axis=-2), nis, log_likelihood, is_accurate, mean_whitened
    )
    increments = whitened @ gain
    if cross_validates and taper is None:
        increments -= deviations(_own_parts(members, deviations(outputs) @ whitener.mT, gain, whitened))
    return members + increments, statistics


def _own_parts(members: Array, anomalies: Array, gain: Array, innovations: Array) -> Array:
    """Return what each member's increment owes to that member's own part in the gain.

    A gain that is fitted to a member explains too much of it, so the ensemble shrinks at every step, and a
    constant collapses (Houtekamer and Mitchell 1998). The gain is a ridge regression, from which one member
    is removed by the formula of Sherman and Morrison.

    Args:
        anomalies: (..., members, readings) the whitened deviations of the outputs.
        innovations: (..., members, readings) the whitened ones, with their perturbations.
    """
    degrees = members.shape[-2] - 1
    leverages = np.vecdot(anomalies, anomalies) / degrees
    residuals = deviations(members) - anomalies @ gain
    return (np.vecdot(innovations, anomalies) / (degrees * (1 - leverages)))[..., None] * residuals


def _innovation_root(outputs: Array, noise_root: Array) -> Array:
    """Return a lower triangular root of S.

    It is found without squaring, so that a wide ensemble loses nothing.
    """
    anomalies = deviations(outputs) / np.sqrt(outputs.shape[-2] - 1)
    rounding = ROUNDING * np.abs(outputs).max(axis=-2, keepdims=True)
    rounding_root = np.where(rounding > 0, rounding, 1.0) * np.eye(outputs.shape[-1])
    noise_root = np.broadcast_to(noise_root, (*outputs.shape[:-2], *noise_root.shape[-2:]))
    array = np.concatenate([anomalies, noise_root.mT, rounding_root], axis=-2)
    return np.linalg.qr(array, mode="r").mT  # type: ignore[attr-defined]


def gaspari_cohn(distance: Array) -> Array:
    """Return the taper of Gaspari and Cohn (1999), which is 1 at distance 0 and exactly 0 at distance 1."""
    z = 2 * np.minimum(np.abs(distance), 1.0)
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = (2 - z) ** 4 * (z**2 + 2 * z - 1 / 2) / (12 * np.maximum(z, 1.0))
    return np.where(z <= 1, near, far)
