"""Keeps the arrival weight local on long models.

States are lined up so that coupled ones are close, and covered by overlapping runs, the cliques. Of all
Gaussians with the right covariance inside every clique, the one with most entropy has a banded inverse
(Dempster 1972). A small model is one clique, and so exact.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices, sums_at
from mhe_traffic.qp.cholesky import BandCholesky, BandInverse
from mhe_traffic.qp.pattern import Pattern

_ALWAYS_EXACT = 64  # states
_NARROWEST = 12


class Cliques:
    """`width` is the number of states in a clique. By default it is what the model's own coupling spans."""

    def __init__(self, coupling: Pattern, width: int | None = None) -> None:
        size = coupling.size
        if width is None:
            width = size if size <= _ALWAYS_EXACT else max(coupling.band.half_bandwidth + 1, _NARROWEST)
        self.width = width = min(width, size)
        self.ranks = coupling.band.ranks
        stride = max(width // 5, 1)
        starts = np.r_[0 : size - width : stride, size - width]
        self._members = coupling.band.order[starts[:, None] + np.arange(width)]
        # Clique c shares this many of its first members with the clique before it.
        self._shared = np.r_[0, width - np.diff(starts)]
        rows, columns = np.broadcast_arrays(self._members[:, :, None], self._members[:, None, :])
        self.pattern = Pattern(size, rows.ravel(), columns.ravel(), [coupling.band.order])
        self.rows, self.columns = self.pattern.indices, self.pattern.columns()
        self._slots = self.pattern.locate(rows, columns)

    def information(self, covariance: Array) -> Array:
        """From a covariance's values in `pattern`, the values of the banded inverse."""
        roots = np.linalg.inv(np.linalg.cholesky(covariance[self._slots]))
        # Row i of a root regresses member i on those before it; each state is regressed once.
        roots *= (np.arange(self.width) >= self._shared[:, None])[:, :, None]
        return sums_at(self._slots.ravel(), (roots.mT @ roots).ravel(), self.pattern.nnz)

    def product(self, information: Array, vector: Array) -> Array:
        """Of a matrix with these values in `pattern`, and a vector."""
        return np.add.reduceat(information * vector.take(self.rows), self.pattern.indptr[:-1])

    def covariance(self, information: sp.spmatrix) -> Array:
        """The values in `pattern` of the inverse of any sparse information matrix."""
        entries = sp.coo_matrix(information)
        both = Pattern(
            self.pattern.size,
            np.r_[entries.row, self.rows],
            np.r_[entries.col, self.columns],
            self.pattern.orders,
        )
        return BandInverse(BandCholesky(both, both.values_of(entries)))(self.rows, self.columns)

    def covariance_of_row(self, inverse: Callable[[Indices, Indices], Array], variables: Indices) -> Array:
        """The same, out of a window's inverse, for the step whose states are `variables`."""
        return inverse(variables[self.rows], variables[self.columns])
