"""Banded Cholesky factors: solves with them, and the entries of the inverse that lie in the band."""

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg.lapack import dpbtrf, dpbtrs, dtrtri

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.qp.pattern import Pattern

_BLOCK = 48


class BandCholesky:
    """The factor of a matrix plus an optional diagonal. LinAlgError unless that is positive definite."""

    def __init__(self, pattern: Pattern, values: Array, diagonal: Array | None = None) -> None:
        self.layout = layout = pattern.band
        storage = np.zeros((pattern.size, layout.half_bandwidth + 1))
        storage.ravel()[layout.slots] = values[layout.entries]
        if diagonal is not None:
            storage[:, 0] += diagonal[layout.order]
        self.factor, failed = dpbtrf(storage.T, lower=1, overwrite_ab=1)
        if failed:
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def solve(self, right_side: Array) -> Array:
        return dpbtrs(self.factor, right_side[self.layout.order], lower=1, overwrite_b=1)[0][
            self.layout.ranks
        ]


class BandInverse:
    """The inverse within the band, by the recursion of Takahashi et al. (1973) on blocks of columns."""

    def __init__(self, cholesky: BandCholesky) -> None:
        self._ranks = cholesky.layout.ranks
        size, width = len(self._ranks), cholesky.layout.half_bandwidth
        blocks = -(-size // _BLOCK)
        self._panels = np.zeros((blocks, _BLOCK + width, _BLOCK))
        # Band storage is a dense matrix whose columns overlap; the mask hides the overlap.
        dense = as_strided(cholesky.factor, (size, size), (8, 8 * width), writeable=False)
        below = np.subtract.outer(np.arange(_BLOCK + width), np.arange(_BLOCK))
        in_band = ((below >= 0) & (below <= width)).astype(float)
        trailing = np.empty((0, 0))
        for block in reversed(range(blocks)):
            start = block * _BLOCK
            panel = dense[start : start + _BLOCK + width, start : start + _BLOCK]
            height, own = panel.shape
            panel = panel * in_band[:height, :own]
            root = dtrtri(panel[:own], lower=1)[0]
            coupling = panel[own:] @ root
            inverse = np.empty((height, height))
            inverse[own:, own:] = trailing[: height - own, : height - own]
            inverse[own:, :own] = cross = -inverse[own:, own:] @ coupling
            inverse[:own, own:] = cross.T
            inverse[:own, :own] = root.T @ root - coupling.T @ cross
            self._panels[block, :height, :own] = inverse[:, :own]
            trailing = inverse

    def __call__(self, rows: Indices, columns: Indices) -> Array:
        """The entries at these places, which must be in the matrix's pattern."""
        first, second = self._ranks[rows], self._ranks[columns]
        block, column = np.divmod(np.minimum(first, second), _BLOCK)
        return self._panels[block, np.maximum(first, second) - block * _BLOCK, column]
