"""Factorise a problem's matrix by LAPACK's banded Cholesky method, and solve with the factor."""

import numpy as np
from scipy.linalg.blas import dtbsv
from scipy.linalg.lapack import dpbtrf, dpbtrs, dtbtrs

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.linalg.pattern import Pattern


class BandCholesky:
    """This is the factor L of a matrix plus any diagonal. A sum that is not definite raises LinAlgError."""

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
        """Solve with the factored matrix."""
        ordered, _ = dpbtrs(self.factor, right_side[self.layout.order], lower=1, overwrite_b=1)
        return ordered[self.layout.ranks]

    def half_inverse(self, variables: Indices) -> Array:
        """Return a row L⁻¹e for each variable. Their products are the entries of the inverse."""
        rows = np.zeros((len(variables), len(self.layout.order)))
        width = self.layout.half_bandwidth
        for row, rank in zip(rows, self.layout.ranks[variables].tolist(), strict=True):
            row[rank] = 1
            row[rank:] = dtbsv(width, self.factor[:, rank:], row[rank:], lower=1)
        return rows

    def whiten(self, rows: Array) -> Array:
        """Return L⁻¹ times each of the rows: (count, size)."""
        return dtbtrs(self.factor, rows[:, self.layout.order].T, uplo="L")[0].T if len(rows) else rows

    def other_half(self, row: Array) -> Array:
        """Complete the solve that `half_inverse` or `whiten` began."""
        return dtbsv(self.layout.half_bandwidth, self.factor, row, lower=1, trans=1)[self.layout.ranks]
