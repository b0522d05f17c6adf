"""Factorise the normal equations by Cholesky's method, and find the band of their inverse."""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.jit.buffers import allocation_free, allocation_free_entry
from mhe_traffic.core.jit.simd import SIMD_WIDTH, load, repeated, store
from mhe_traffic.core.jit.vectors import add, dot, fill
from mhe_traffic.linalg.factor import BLOCK, MARGIN, Factor
from mhe_traffic.linalg.least_squares import LeastSquares

# Normal equations lose as many digits as their pivots cancel.
_MOST_CANCELLATION = 1e-9


@allocation_free_entry
def factorise_normal_equations(factor: Factor, qp: LeastSquares, groups: int) -> bool:
    """Make the factor of the rows in the first `groups`. Returns False if it cannot be trusted."""
    band = factor.band
    for i in range(qp.n_variables):
        factor.targets[i] = 0.0
        fill(band[i], qp.bandwidth + MARGIN, 0.0)
    for row in range(qp.n_rows):
        if qp.groups[row] >= groups:
            continue
        if qp.variances[row] == 0:
            return False
        first = np.uintp(qp.starts[row])
        weight = 1 / qp.variances[row]
        for entry in range(first, np.uintp(qp.starts[row + 1])):
            column = qp.columns[entry]
            weighted = weight * qp.jacobian[entry]
            if weighted == 0:  # as half of the entries are, in a model with kinks
                continue
            factor.targets[column] -= weighted * qp.residuals[row]
            band[column, 0] += weighted * qp.jacobian[entry]
            for other in range(first, entry):
                upper = np.uintp(min(column, qp.columns[other]))
                gap = np.uintp(abs(qp.columns[other] - column))
                band[upper, gap] += weighted * qp.jacobian[other] * (1.0 if gap else 2.0)
    return cholesky(factor, qp.n_variables, qp.bandwidth)


@allocation_free_entry
def cholesky(factor: Factor, size: int, bandwidth: int) -> bool:
    """Turn normal equations into their factor, two rows at a time. Returns False if a pivot cancels.

    On entry, `band` holds the matrix's upper band, with zeros beyond it, and `targets` the right side.
    """
    band = factor.band
    pivots = factor.variances
    targets = factor.targets
    stride = band.shape[1]
    weights = factor.scratch
    next_weights = factor.scratch[size:]
    is_accurate = True
    top = 0  # the first row that reaches column i
    for i in range(0, size, 2):
        while _end(factor, top, size, bandwidth) <= i:
            top += 1
        count = i - top
        diagonals = band[i, 0], band[i + 1, 0]
        for k in range(count):
            earlier = np.uintp(i - 1 - k)
            weights[k] = band[earlier, k + 1] * pivots[earlier]
            next_weights[k] = band[earlier, k + 2] * pivots[earlier]
        reaching = count
        for j in range(0, _end(factor, i, size, bandwidth) - i, BLOCK):
            while reaching and _end(factor, i - reaching, size, bandwidth) <= i + j:
                reaching -= 1
            at = i * stride + j
            _subtract_rows(band, at, at - stride + 1, 1 - stride, weights, next_weights, reaching)
        band[i, -1] = 0.0  # it stands before the next row's diagonal
        for row in range(i, min(i + 2, size)):
            own = band[row]
            target = targets[row]
            for k in range(count):
                target -= (next_weights[k] if row > i else weights[k]) * targets[np.uintp(i - 1 - k)]
            if row > i:
                add(own, -band[i, 1] * pivots[i], band[i, 1:], factor.ends[i] - i - 1)
                target -= band[i, 1] * pivots[i] * targets[i]
            is_accurate &= own[0] > _MOST_CANCELLATION * abs(diagonals[row - i])
            pivots[row] = own[0]
            gain = 1 / own[0]
            targets[row] = target * gain
            factor.ends[row] = _end(factor, row, size, bandwidth)
            for j in range(0, factor.ends[row] - row, SIMD_WIDTH):
                store(own, j, load(own, j) * repeated(gain))
            own[0] = 1.0
    for i in range(size):
        factor.variances[i] = 1 / pivots[i]
        weights[i] = next_weights[i] = 0.0
    return is_accurate


@allocation_free_entry
def invert_band(factor: Factor, size: int, bandwidth: int, inverse: Array) -> None:
    """Write the covariances within the envelope, by the recurrence of Takahashi et al. (1973).

    Args:
        inverse: (size, 2 bandwidth + `MARGIN`). Entry (i, j) goes to [i, bandwidth − 1 + j − i].
    """
    band = factor.band
    middle = bandwidth - 1
    stride = inverse.shape[1]
    for i in range((size - 1) // 2 * 2, -1, -2):
        count = _end(factor, i + 1, size, bandwidth) - i - 2  # of the columns after the next row
        for row in range(i, min(i + 2, size)):
            fill(inverse[row, bandwidth:], count + 1 + BLOCK, 0.0)
        for j in range(0, count, BLOCK):
            at = i * stride + bandwidth + 1 + j
            source = (i + 2) * stride + middle + j
            _subtract_rows(inverse, at, source, stride - 1, band[i, 2:], band[i + 1, 1:], count)
        for row in range(min(i + 1, size - 1), i - 1, -1):
            own = inverse[row, bandwidth:]
            later = _end(factor, row, size, bandwidth) - row - 1
            if row == i and later:  # the next row's part, which was not yet known
                following = inverse[i + 1, middle:]
                add(own[1:], -band[i, 1], following[1:], later - 1)
                own[0] = -dot(band[i, 1:], following, later)
            fill(own[later:], BLOCK, 0.0)
            inverse[row, middle] = factor.variances[row] - dot(band[row, 1:], own, later)
            for j in range(later):
                inverse[np.uintp(row + j + 1), np.uintp(middle - j - 1)] = own[j]


@allocation_free(forceinline=True)
def _end(factor: Factor, row: int, size: int, bandwidth: int) -> int:
    return min(factor.envelope[np.uintp(min(row, size - 1))], row + bandwidth, size)


@allocation_free(forceinline=True)
def _subtract_rows(
    band: Array, at: int, source: int, stride: int, weights: Array, next_weights: Array, count: int
) -> None:
    """Subtract from a block of a band the weighted blocks at source, source + stride and so on.

    The same columns of the next row are done in the same pass, since the loads take longer than the sums.
    """
    below = at + band.shape[1] - 1
    upper = _load_block(band, at)
    lower = _load_block(band, below)
    for k in range(count):
        block = _load_block(band, source + k * stride)
        upper = _less(upper, weights[k], block)
        lower = _less(lower, next_weights[k], block)
    _store_block(band, at, upper)
    _store_block(band, below, lower)


_Block = tuple[Array, Array, Array, Array]  # four SIMD vectors, which stay in registers


@allocation_free(forceinline=True)
def _load_block(band: Array, at: int) -> _Block:
    return (
        load(band, at),
        load(band, at + SIMD_WIDTH),
        load(band, at + 2 * SIMD_WIDTH),
        load(band, at + 3 * SIMD_WIDTH),
    )


@allocation_free(forceinline=True)
def _less(block: _Block, weight: float, other: _Block) -> _Block:
    w = repeated(weight)
    return block[0] - w * other[0], block[1] - w * other[1], block[2] - w * other[2], block[3] - w * other[3]


@allocation_free(forceinline=True)
def _store_block(band: Array, at: int, block: _Block) -> None:
    store(band, at, block[0])
    store(band, at + SIMD_WIDTH, block[1])
    store(band, at + 2 * SIMD_WIDTH, block[2])
    store(band, at + 3 * SIMD_WIDTH, block[3])
