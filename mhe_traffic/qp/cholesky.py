"""Banded Cholesky factors: solves with them, and the entries of the inverse that lie in the band."""

from functools import lru_cache

import numpy as np
from scipy.linalg.blas import dtbsv
from scipy.linalg.lapack import dpbtrf, dpbtrs, dtrtri

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.qp.pattern import Pattern

_BLOCK = 48
_BLOCKS_PER_SHIFT = 6


class BandCholesky:
    """The factor L of a matrix plus an optional diagonal. LinAlgError unless that is positive definite."""

    def __init__(self, pattern: Pattern, values: Array, diagonal: Array | None = None) -> None:
        self.layout = layout = pattern.band
        storage = np.zeros((pattern.size, layout.half_bandwidth + 1))
        storage.ravel()[layout.slots] = values.take(layout.entries)
        if diagonal is not None:
            storage[:, 0] += diagonal[layout.order]
        self.factor, failed = dpbtrf(storage.T, lower=1, overwrite_ab=1)
        if failed:
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def solve(self, right_side: Array) -> Array:
        ordered, _ = dpbtrs(self.factor, right_side[self.layout.order], lower=1, overwrite_b=1)
        return ordered[self.layout.ranks]

    def half_inverse(self, variables: Indices) -> Array:
        """For each variable a row L⁻¹e. The products of these rows are the entries of the inverse."""
        rows, width = np.zeros((len(variables), len(self.layout.order))), self.layout.half_bandwidth
        for row, rank in zip(rows, self.layout.ranks[variables].tolist(), strict=True):
            row[rank] = 1
            row[rank:] = dtbsv(width, self.factor[:, rank:], row[rank:], lower=1)
        return rows

    def other_half(self, row: Array) -> Array:
        """Completes the solve that `half_inverse` began."""
        return dtbsv(self.layout.half_bandwidth, self.factor, row, lower=1, trans=1)[self.layout.ranks]


class BandInverse:
    """The inverse within the band, by the recursion of Takahashi et al. (1973) on blocks of columns."""

    def __init__(self, cholesky: BandCholesky) -> None:
        self._ranks = cholesky.layout.ranks
        size, width = len(self._ranks), cholesky.layout.half_bandwidth
        blocks = -(-size // _BLOCK)
        self._panels = np.empty((blocks, _BLOCK, _BLOCK + width))
        # Band storage is a dense Lᵀ whose rows overlap; the mask hides the overlap.
        dense = np.ndarray((size, size), float, cholesky.factor.T, strides=(8 * width, 8))
        # The part of the inverse that is still needed slides up this diagonal, and is seldom moved back.
        corner = min(size, width + _BLOCKS_PER_SHIFT * _BLOCK)
        known = np.empty((corner, corner))
        for block in reversed(range(blocks)):
            start = block * _BLOCK
            panel = dense[start : start + _BLOCK, start : start + _BLOCK + width]
            own, reach = panel.shape
            if corner < own:
                needed = slice(corner, corner + width)
                corner = len(known) - width
                known[corner:, corner:] = known[needed, needed]
            corner -= own
            inverse = known[corner : corner + reach, corner : corner + reach]
            panel = panel * _in_band(width)[:own, :reach]
            root = dtrtri(panel[:, :own].T, lower=1)[0]
            coupling = -root.T @ panel[:, own:]
            inverse[:own, own:] = cross = coupling @ inverse[own:, own:]
            inverse[own:, :own] = cross.T
            inverse[:own, :own] = root.T @ root + cross @ coupling.T
            self._panels[block, :own, :reach] = inverse[:own]

    def __call__(self, rows: Indices, columns: Indices) -> Array:
        """The entries at these places, which must be in the matrix's pattern."""
        first, second = self._ranks[rows], self._ranks[columns]
        row = np.minimum(first, second)
        column = np.maximum(first, second) - row // _BLOCK * _BLOCK
        return self._panels.take(row * self._panels.shape[2] + column)


@lru_cache(maxsize=8)
def _in_band(width: int) -> Array:
    return np.tri(_BLOCK, _BLOCK + width, width) - np.tri(_BLOCK, _BLOCK + width, -1)
