"""The banded factor of a least-squares problem: U move = targets + e, with independent errors e.

U is unit upper triangular, and the variance of an error may be zero. So U⁻¹ √variances is a square root of
the solution's covariance. There are two ways to the same factor: rotations take any variances, and the
normal equations take a quarter of the work.
"""

from dataclasses import dataclass

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.qp.buffers import Buffers, buffered, inner
from mhe_traffic.qp.lanes import LANES, load, repeated, store
from mhe_traffic.qp.rows import Rows
from mhe_traffic.qp.vectors import add, dot, fill

# A variance above this tells nothing, and one above its root is scaled back, so that no product overflows.
_VAGUE = 1e100
# Normal equations lose as many digits as their pivots cancel.
_MOST_CANCELLATION = 1e-9
_BLOCK = 4 * LANES
MARGIN = _BLOCK + LANES  # after each row of a band, for the lanes that run over its end


@dataclass(eq=False)
class Factor(Buffers):
    """Buffers, of which the first rows are in use.

    Attributes:
        band: row i holds U[i, i], U[i, i + 1] and so on, and then zeros.
        reaches: the column after the last one that each row of U uses.
        envelope: the same at most, known in advance. It never falls from row to row.
        row: room for two rows. It is all zeros between calls.
    """

    band: Array
    reaches: Indices
    envelope: Indices
    variances: Array
    targets: Array
    row: Array

    @classmethod
    def empty(cls, size: int, width: int) -> "Factor":
        band, (variances, targets) = np.zeros((size + 1, width + MARGIN)), np.zeros((2, size))
        return cls(
            band,
            np.zeros(size, np.intp),
            np.full(size, size, np.intp),
            variances,
            targets,
            np.zeros(2 * size + LANES),
        )

    def first(self, size: int) -> "Factor":
        """A copy of the first rows, to solve with."""
        return Factor(*(part[:size].copy() for part in self))


@buffered
def clear(factor: Factor, size: int) -> None:
    for i in range(size):
        factor.variances[i], factor.reaches[i], factor.targets[i] = np.inf, i + 1, 0.0
        for j in range(0, factor.band.shape[1] - LANES, LANES):
            store(factor.band[i], j, repeated(0.0))


@buffered
def rotate_in(factor: Factor, rows: Rows, count: int, turn: int, weigh: bool) -> float:
    """Add one turn's rows by Givens rotations without square roots (Gentleman 1973), written for variances.

    With `weigh`, returns −2 log of the density that the rows which were there give to the new ones.
    """
    band, reaches, variances, targets = factor.band, factor.reaches, factor.variances, factor.targets
    work = factor.row
    surprise = 0.0
    for row in range(count):
        if rows.turns[row] != turn:
            continue
        i, reach = len(work), 0
        for entry in range(rows.starts[row], rows.starts[row + 1]):
            column = rows.columns[entry]
            work[column] += rows.slopes[entry]
            i, reach = min(i, column), max(reach, column + 1)
        target, variance = -rows.misses[row], rows.variances[row]
        while i < reach:
            lead, own = work[i], variances[i]
            if lead * lead * _VAGUE > variance:
                # Lanes keep to the same columns from pivot to pivot, or each load would wait for two stores.
                first, offset = i - i % LANES, i * (band.shape[1] - 1)
                if own == np.inf:
                    gain = 1 / lead
                    for column in range(first, reach, LANES):
                        store(band, offset + column, load(work, column) * repeated(gain))
                        store(work, column, repeated(0.0))
                    band[i, 0], reaches[i] = 1.0, reach
                    variances[i], targets[i] = variance * gain * gain, target * gain
                    break
                reaches[i] = reach = max(reach, reaches[i])
                total = variance + lead * lead * own
                gain = 1 / total if total > 1 / _VAGUE**2 else 0.0
                keep, take = variance * gain if gain else 1.0, lead * own * gain
                for column in range(first, reach, LANES):
                    held, coming = load(band, offset + column), load(work, column)
                    store(band, offset + column, repeated(keep) * held + repeated(take) * coming)
                    store(work, column, coming - repeated(lead) * held)
                targets[i], target = keep * targets[i] + take * target, target - lead * targets[i]
                band[i, 0], variances[i], variance = 1.0, own * keep, total
                if variance * variance > _VAGUE:
                    shrink = 1 / np.sqrt(variance)
                    for column in range(first, reach, LANES):
                        store(work, column, load(work, column) * repeated(shrink))
                    surprise += np.log(variance)
                    target, variance = target * shrink, 1.0
            elif lead != 0:
                work[i] = 0.0
            i += 1
        if weigh and variance > 0:
            surprise += target * target / variance + np.log(2 * np.pi * variance)
    return surprise


@buffered
def by_normal_equations(factor: Factor, size: int, width: int, rows: Rows, count: int, turns: int) -> bool:
    """The factor of the first turns' rows, by Cholesky's method. False if that cannot be trusted."""
    band, targets, columns, slopes = factor.band, factor.targets, rows.columns, rows.slopes
    for i in range(size):
        targets[i] = 0.0
        fill(band[i], width + MARGIN, 0.0)
    for row in range(count):
        if rows.turns[row] >= turns:
            continue
        if rows.variances[row] == 0:
            return False
        first, weight = np.uintp(rows.starts[row]), 1 / rows.variances[row]
        for entry in range(first, np.uintp(rows.starts[row + 1])):
            column, weighted = columns[entry], weight * slopes[entry]
            if weighted == 0:  # as half of the slopes are, in a model with kinks
                continue
            targets[column] -= weighted * rows.misses[row]
            band[column, 0] += weighted * slopes[entry]
            for other in range(first, entry):
                upper, gap = np.uintp(min(column, columns[other])), np.uintp(abs(columns[other] - column))
                band[upper, gap] += weighted * slopes[other] * (1.0 if gap else 2.0)
    return decompose(factor, size, width)


@inner(forceinline=True)
def _end(factor: Factor, row: int, size: int, width: int) -> int:
    return min(factor.envelope[np.uintp(min(row, size - 1))], row + width, size)


@buffered
def decompose(factor: Factor, size: int, width: int) -> bool:
    """From normal equations in `band` and `targets`, with zeros beyond the width, to their factor."""
    band, pivots, targets, length = factor.band, factor.variances, factor.targets, factor.band.shape[1]
    weights, next_weights, is_sound = factor.row, factor.row[size:], True
    top = 0
    for i in range(0, size, 2):
        while _end(factor, top, size, width) <= i:
            top += 1
        count, diagonals = i - top, (band[i, 0], band[i + 1, 0])
        for k in range(count):
            earlier, pivot = band[np.uintp(i - 1 - k)], pivots[np.uintp(i - 1 - k)]
            weights[k], next_weights[k] = earlier[k + 1] * pivot, earlier[k + 2] * pivot
        rows = count
        for j in range(0, _end(factor, i, size, width) - i, _BLOCK):
            while rows and _end(factor, i - rows, size, width) <= i + j:
                rows -= 1
            at = i * length + j
            _subtract_rows(band, at, at - length + 1, 1 - length, weights, next_weights, rows)
        band[i, -1] = 0.0  # it stands before the next row's diagonal
        for row in range(i, min(i + 2, size)):
            own, target = band[row], targets[row]
            for k in range(count):
                target -= (next_weights[k] if row > i else weights[k]) * targets[np.uintp(i - 1 - k)]
            if row > i:
                add(own, -band[i, 1] * pivots[i], band[i, 1:], factor.reaches[i] - i - 1)
                target -= band[i, 1] * pivots[i] * targets[i]
            is_sound &= own[0] > _MOST_CANCELLATION * abs(diagonals[row - i])
            pivots[row], gain = own[0], 1 / own[0]
            targets[row], factor.reaches[row] = target * gain, _end(factor, row, size, width)
            for j in range(0, factor.reaches[row] - row, LANES):
                store(own, j, load(own, j) * repeated(gain))
            own[0] = 1.0
    for i in range(size):
        factor.variances[i], weights[i], next_weights[i] = 1 / pivots[i], 0.0, 0.0
    return is_sound


@inner(forceinline=True)
def _subtract_rows(
    band: Array, at: int, source: int, stride: int, weights: Array, next_weights: Array, count: int
) -> None:
    """From a block of a band, weighted blocks at source, source + stride and so on.

    The same columns of the next row are done in the same pass, since the loads take longer than the sums.
    """
    below = at + band.shape[1] - 1
    a, b, c, d = load(band, at), load(band, at + 4), load(band, at + 8), load(band, at + 12)
    e, f, g, h = load(band, below), load(band, below + 4), load(band, below + 8), load(band, below + 12)
    for k in range(count):
        p, q, start = repeated(weights[k]), repeated(next_weights[k]), source + k * stride
        s, t, u, v = load(band, start), load(band, start + 4), load(band, start + 8), load(band, start + 12)
        a, b, c, d = a - p * s, b - p * t, c - p * u, d - p * v
        e, f, g, h = e - q * s, f - q * t, g - q * u, h - q * v
    _store_block(band, at, a, b, c, d)
    _store_block(band, below, e, f, g, h)


@inner(forceinline=True)
def _store_block(band: Array, at: int, a: Array, b: Array, c: Array, d: Array) -> None:
    store(band, at, a)
    store(band, at + 4, b)
    store(band, at + 8, c)
    store(band, at + 12, d)


@buffered
def whiten(factor: Factor, size: int, vector: Array) -> None:
    """vector ← √variances U⁻ᵀ vector. Its squared length is then the variance of vector · move."""
    for i in range(size):
        value = vector[i]
        if value != 0:
            add(vector[i + 1 :], -value, factor.band[i, 1:], factor.reaches[i] - i - 1)
            vector[i] = value * np.sqrt(factor.variances[i])


@buffered
def colour(factor: Factor, size: int, white: Array, share: float, move: Array) -> None:
    """move ← U⁻¹ (share · targets + √variances white). With `white` zero and a share of 1, the solution."""
    for i in range(size - 1, -1, -1):
        move[i] = share * factor.targets[i] - dot(
            factor.band[i, 1:], move[i + 1 :], factor.reaches[i] - i - 1
        )
        if white[i] != 0:
            move[i] += np.sqrt(factor.variances[i]) * white[i]


@buffered
def roots_of(factor: Factor, size: int, variables: Indices, roots: Array) -> None:
    """A row for each of these variables, such that the rows' products are their covariances."""
    for row in range(len(variables)):
        fill(roots[row], size, 0.0)
        roots[row, variables[row]] = 1.0
        whiten(factor, size, roots[row])


@buffered
def invert(factor: Factor, size: int, width: int, inverse: Array) -> None:
    """The covariance within the envelope (Takahashi et al. 1973): (i, j) goes to [i, width − 1 + j − i].

    Its rows need room for twice the width, and the margin.
    """
    band, middle, length = factor.band, width - 1, inverse.shape[1]
    for i in range((size - 1) // 2 * 2, -1, -2):
        count = _end(factor, i + 1, size, width) - i - 2  # of the columns after the next row
        for row in range(i, min(i + 2, size)):
            fill(inverse[row, width:], count + 1 + _BLOCK, 0.0)
        for j in range(0, count, _BLOCK):
            at, source = i * length + width + 1 + j, (i + 2) * length + middle + j
            _subtract_rows(inverse, at, source, length - 1, band[i, 2:], band[i + 1, 1:], count)
        for row in range(min(i + 1, size - 1), i - 1, -1):
            own, later = inverse[row, width:], _end(factor, row, size, width) - row - 1
            if row == i and later:  # the next row's part, which was not yet known
                following = inverse[i + 1, middle:]
                add(own[1:], -band[i, 1], following[1:], later - 1)
                own[0] = -dot(band[i, 1:], following, later)
            fill(own[later:], _BLOCK, 0.0)
            inverse[row, middle] = factor.variances[row] - dot(band[row, 1:], own, later)
            for j in range(later):
                inverse[np.uintp(row + j + 1), np.uintp(middle - j - 1)] = own[j]
