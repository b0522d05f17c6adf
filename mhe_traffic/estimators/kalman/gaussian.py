"""The Kalman steps on a dense covariance matrix, for every filter that keeps one."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numba import uint64
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.lapack import dpotrf

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.jit.kernels import VECTOR_SUMS, kernel
from mhe_traffic.estimators.kalman.filter import InnovationStatistics

_TILE = 16  # rows, whose mirror images fill whole cache lines


def propagated(slope: Any, covariance: Array) -> Array:
    """slope · covariance · slopeᵀ, exactly symmetric. The slope is dense or sparse."""
    rows = sp.csr_matrix(slope)
    starts, columns = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
    following = np.empty((len(starts) - 1, len(starts) - 1))
    _sandwich(starts, columns, rows.data, np.ascontiguousarray(covariance), following)
    return following


@kernel(fastmath=VECTOR_SUMS)
def _sandwich(starts: Indices, columns: Indices, entries: Array, covariance: Array, following: Array) -> None:
    """A few rows at a time, so that the product in between stays in the processor's cache."""
    size = len(covariance)
    row, turned, sums = np.empty(size), np.zeros((size, _TILE)), np.empty(_TILE)
    for first in range(0, len(following), _TILE):
        count = min(_TILE, len(following) - first)
        for lane in range(count):
            for c in range(size):
                row[c] = 0.0
            for entry in range(starts[first + lane], starts[first + lane + 1]):
                slope, source = entries[entry], uint64(columns[entry])
                for c in range(size):
                    row[c] += slope * covariance[source, c]
            for c in range(size):
                turned[c, lane] = row[c]
        for j in range(first + count):
            for lane in range(_TILE):
                sums[lane] = 0.0
            for entry in range(starts[j], starts[j + 1]):
                slope, source = entries[entry], uint64(columns[entry])
                for lane in range(_TILE):
                    sums[lane] += slope * turned[source, lane]
            for lane in range(count):
                following[j, uint64(first + lane)] = following[uint64(first + lane), j] = sums[lane]


@kernel
def add_noise(covariance: Array, std: Array, correlation: Array) -> None:
    """In place."""
    for i in range(len(std)):
        for j in range(len(std)):
            covariance[i, j] += std[i] * std[j] * correlation[i, j]


def condition(
    mean: Array, covariance: Array, cross_covariance: Array, innovation_covariance: Array, innovation: Array
) -> tuple[Array, Array, InnovationStatistics]:
    """The mean and covariance given the readings.

    `cross_covariance` has one row per state and one column per reading.
    """
    root = cholesky(innovation_covariance, lower=True)
    gain = solve_triangular(root, cross_covariance.T, lower=True).T
    whitened = solve_triangular(root, innovation, lower=True)
    explained = gain @ gain.T
    revised = np.subtract(covariance, explained, out=explained)
    return (
        mean + gain @ whitened,
        revised,
        InnovationStatistics(innovation, *gaussian_fit(root, whitened), whitened=whitened),
    )


def gaussian_fit(root: Array, whitened: Array) -> tuple[Array, Array]:
    """The sum of squares and the log-likelihood of innovations that this Cholesky factor has whitened."""
    squares, spreads = np.vecdot(whitened, whitened), np.abs(root.diagonal(axis1=-2, axis2=-1))
    return squares, -squares / 2 - np.log(spreads * np.sqrt(2 * np.pi)).sum(axis=-1)


_SMALLEST_EIGENVALUE = 1e-12  # of the correlation matrix, so that units do not matter
_SMALLEST_VARIANCE = 1e-200


def square_root(covariance: Array) -> Array:
    """Lower triangular and invertible. A singular or slightly indefinite matrix is mended first."""
    root, failed_at = dpotrf(covariance, lower=True)
    if not failed_at:
        return root
    std = np.sqrt(np.maximum(np.abs(covariance.diagonal()), _SMALLEST_VARIANCE))
    values, vectors = np.linalg.eigh(np.clip(covariance / std / std[:, None], -1, 1))
    floor = _SMALLEST_EIGENVALUE * max(values[-1], 1.0)
    return std[:, None] * np.linalg.cholesky((vectors * np.maximum(values, floor)) @ vectors.T)
