"""Keeps the arrival cost local on long models.

States are lined up so that coupled ones are close, and covered by overlapping runs, the cliques. Of all
Gaussians with the right covariance inside every clique, the one with most entropy has a banded inverse
(Dempster 1972): each state is regressed on those before it in its clique.
"""

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.horizon.record import MATRIX
from mhe_traffic.qp.buffers import buffered
from mhe_traffic.qp.factor import MARGIN, Factor, decompose, invert
from mhe_traffic.qp.vectors import add, dot

_CLIQUES_PER_WIDTH = 5


def clique_members(line: Indices, width: int) -> Indices:
    """The states of each clique, one clique per row."""
    starts = np.r_[0 : len(line) - width : max(width // _CLIQUES_PER_WIDTH, 1), len(line) - width]
    return line[starts[:, None] + np.arange(width)]


def near_covariances(information: sp.spmatrix, line: Indices, width: int) -> Array | None:
    """For each state in line, its covariance with itself and those before it. None if there is none."""
    entries = sp.triu(sp.csr_matrix(information)[line][:, line], format="coo")
    size, band = len(line), max(width, int((entries.col - entries.row).max(initial=0)) + 1)
    factor, inverse = Factor.empty(size, band), np.zeros((size, 2 * band + MARGIN))
    factor.band[entries.row, entries.col - entries.row] = entries.data
    if not decompose(factor, size, band):
        return None
    invert(factor, size, band, inverse)
    near = inverse[:, band - width : band][:, ::-1]
    return np.where(np.arange(width) <= np.arange(size)[:, None], near, 0.0)


@buffered
def regress(arrival: Array, clique: Array) -> bool:
    """Turn the near covariances in an arrival cost into its regressions. False if they are singular.

    It goes from the last clique to the first, because a clique reads the rows that those before it write.
    """
    size, width = len(arrival), arrival.shape[1] - MATRIX
    stride, start = max(width // _CLIQUES_PER_WIDTH, 1), size - width
    root, variances, scaled = clique[:width], clique[width], clique[width + 1]
    while True:
        for i in range(width):  # L D Lᵀ
            own, near = root[i], arrival[start + i, MATRIX:]
            for j in range(i):
                scaled[j] = near[i - j] - dot(scaled, root[j], j)
                own[j] = scaled[j] / variances[j]
            variances[i] = near[0] - dot(scaled, own, i)
            if not variances[i] > 0:
                return False
        before = (start - 1) // stride * stride
        for i in range(before + width - start if start else 0, width):  # rows of L⁻¹
            for j in range(i):
                scaled[j] = -root[i, j]
            for j in range(i - 1, 0, -1):
                add(scaled, -scaled[j], root[j], j)
            near = arrival[start + i, MATRIX:]
            near[0] = variances[i]
            for back in range(1, width):
                near[back] = scaled[i - back] if back <= i else 0.0
        if start == 0:
            return True
        start = before
