"""These are the operations on dense covariance matrices that the covariance form needs."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.jit.kernels import VECTOR_SUMS, kernel

_TILE = 16  # rows, whose mirror images fill whole cache lines


def propagated(jacobian: Any, covariance: Array) -> Array:
    """Return F P Fᵀ, exactly symmetric, for a dense or sparse F (m, n) and a covariance P (n, n)."""
    rows = sp.csr_matrix(jacobian)
    starts = rows.indptr.astype(np.int64)
    columns = rows.indices.astype(np.int64)
    result = np.empty((len(starts) - 1, len(starts) - 1))
    _sandwich(starts, columns, rows.data, np.ascontiguousarray(covariance), result)
    return result


@kernel(fastmath=VECTOR_SUMS)
def _sandwich(starts: Indices, columns: Indices, entries: Array, covariance: Array, result: Array) -> None:
    """Write F P Fᵀ, for F in CSR form. A few rows at a time keep F P in the processor's cache."""
    size = len(covariance)
    row = np.empty(size)
    tile = np.zeros((size, _TILE))  # rows of F P, as columns
    sums = np.empty(_TILE)
    for first in range(0, len(result), _TILE):
        count = min(_TILE, len(result) - first)
        for i in range(count):
            for c in range(size):
                row[c] = 0.0
            for entry in range(starts[first + i], starts[first + i + 1]):
                value = entries[entry]
                column = np.uint64(columns[entry])
                for c in range(size):
                    row[c] += value * covariance[column, c]
            for c in range(size):
                tile[c, i] = row[c]
        for j in range(first + count):
            for i in range(_TILE):
                sums[i] = 0.0
            for entry in range(starts[j], starts[j + 1]):
                value = entries[entry]
                column = np.uint64(columns[entry])
                for i in range(_TILE):
                    sums[i] += value * tile[column, i]
            for i in range(count):
                result[j, np.uint64(first + i)] = sums[i]
                result[np.uint64(first + i), j] = sums[i]


@kernel
def add_covariance(covariance: Array, std: Array, correlation: Array) -> None:
    """Add diag(std) · correlation · diag(std) to an (n, n) covariance, in place."""
    for i in range(len(std)):
        for j in range(len(std)):
            covariance[i, j] += std[i] * std[j] * correlation[i, j]


def gaussian_fit(root: Array, whitened: Array) -> tuple[Array, Array]:
    """Return the normalised innovation squared and the log-likelihood.

    Args:
        root: (..., readings, readings) a triangular square root of the innovation covariance.
        whitened: (..., readings) the innovations, solved with `root`.
    """
    nis = np.vecdot(whitened, whitened)
    stds = np.abs(root.diagonal(axis1=-2, axis2=-1))
    return nis, -nis / 2 - np.log(stds * np.sqrt(2 * np.pi)).sum(axis=-1)


_SMALLEST_EIGENVALUE = 1e-12  # of the correlation matrix, so that units do not matter
_SMALLEST_VARIANCE = 1e-200


def square_root(covariance: Array) -> Array:
    """Return an invertible Cholesky factor. A singular or slightly indefinite matrix is mended first."""
    root, failed_at = dpotrf(covariance, lower=True)
    if not failed_at:
        return root
    std = np.sqrt(np.maximum(np.abs(covariance.diagonal()), _SMALLEST_VARIANCE))
    values, vectors = np.linalg.eigh(np.clip(covariance / std / std[:, None], -1, 1))
    least = _SMALLEST_EIGENVALUE * max(values[-1], 1.0)
    return std[:, None] * np.linalg.cholesky((vectors * np.maximum(values, least)) @ vectors.T)
