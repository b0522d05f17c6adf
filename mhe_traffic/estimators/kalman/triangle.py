"""A Gaussian as a mean and a root: each quantity, a row, is a sum of independent sources, the columns.

Rotating the sources changes nothing, and no variance is ever found by subtraction. So variances of 0 and of
1e12 can stand side by side.
"""

import math

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.jit.kernels import VECTOR_SUMS, internal_kernel, kernel

# The share of its size by which any value counts as uncertain: some fifty roundings. Without it, an exact
# reading of what is known already would divide one rounding error by another.
ROUNDING = 1e-14
ZERO = np.int64(0)  # for a plain 0, Numba would compile a kernel once more
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@kernel(fastmath=VECTOR_SUMS, _nrt=False)
def triangularise(root: Array, leading: int) -> None:
    """Rotate the sources, in place, until each of the `leading` rows i depends on the first i + 1 alone.

    Householder reflections, each on its row's largest entry, which keeps small sources accurate beside large
    ones (Powell and Reid 1969). Zeros at a row's end cost nothing.
    """
    rows, sources = root.shape
    for j in range(min(leading, sources)):
        end = sources
        while end > j + 1 and root[j, np.uint64(end - 1)] == 0:
            end -= 1
        if end == j + 1:
            continue
        span, largest, size = range(np.uint64(j), np.uint64(end)), np.uint64(j), 0.0
        for c in span:
            if abs(root[j, c]) > size:
                largest, size = np.uint64(c), abs(root[j, c])
        for i in range(j, rows):
            root[i, j], root[i, largest] = root[i, largest], root[i, j]
        pivot, squares = root[j, j], 0.0
        for c in span:
            root[j, c] /= pivot
            squares += root[j, c] ** 2
        length = math.sqrt(squares)
        root[j, j] += length
        weight = 1 / (squares + length)
        # Four rows at a time share the loops' overhead and the loads of row j.
        alone = j + 1 + (rows - j - 1) % 4
        for i in range(j + 1, alone):
            p = 0.0
            for c in span:
                p += root[i, c] * root[j, c]
            for c in span:
                root[i, c] -= weight * p * root[j, c]
        for i in range(alone, rows, 4):
            p = q = r = s = 0.0
            for c in span:
                v = root[j, c]
                p, q, r, s = (
                    p + root[i, c] * v,
                    q + root[i + 1, c] * v,
                    r + root[i + 2, c] * v,
                    s + root[i + 3, c] * v,
                )
            for c in span:
                v = weight * root[j, c]
                root[i, c] -= p * v
                root[i + 1, c] -= q * v
                root[i + 2, c] -= r * v
                root[i + 3, c] -= s * v
        for c in span:
            root[j, c] = 0.0
        root[j, j] = -pivot * length


@kernel
def condition(
    mean: Array,
    root: Array,
    expected: Array,
    misses: Array,
    moved: Array,
    own: Array,
    stds: Array,
    tidy: bool,
) -> tuple[Array, Array, Array, float, float]:
    """The mean and root given some readings; their whitened misses, sum of squares and log-likelihood.

    Args:
        expected: what the sensors should read. They read `misses` more.
        moved: how each reading depends on the leading sources of `root`.
        own: how it depends on further sources, which only the readings share.
        stds: of each reading's independent error.
        tidy: whether the new root must be triangular, which takes a third longer.
    """
    count, size = len(misses), len(mean)
    shared = size + own.shape[1]
    joint = np.zeros((count + size, shared + count))
    paste(moved, joint, ZERO, ZERO)
    paste(own, joint, ZERO, size)
    paste(root, joint, count, ZERO)
    for j in range(count):
        least = ROUNDING * (length_of(joint, j) + abs(expected[j]))
        # An exact zero that was known tells nothing, and with this spread its likelihood is 1.
        joint[j, shared + j] = max(stds[j], least) if least or stds[j] else 1 / _ROOT_TWO_PI
    triangularise(joint, count + size if tidy or own.shape[1] else count)

    whitened, revised, squares, log_likelihood = np.zeros(count), np.empty(size), 0.0, 0.0
    for j in range(count):
        whitened[j] = (misses[j] - _explained(joint, j, whitened)) / joint[j, j]
        squares += whitened[j] ** 2
        log_likelihood -= math.log(abs(joint[j, j]) * _ROOT_TWO_PI)
    for i in range(size):
        revised[i] = mean[i] + _explained(joint, count + i, whitened)
    return revised, square_at(joint, count, size), whitened, squares, log_likelihood - squares / 2


@internal_kernel(_nrt=False)
def _explained(joint: Array, row: int, whitened: Array) -> float:
    total = 0.0
    for c in range(len(whitened)):
        total += joint[row, c] * whitened[c]
    return total


@internal_kernel(fastmath=VECTOR_SUMS, _nrt=False)
def length_of(root: Array, row: int) -> float:
    """The standard deviation of one quantity."""
    squares = 0.0
    for c in range(root.shape[1]):
        squares += root[row, c] ** 2
    return math.sqrt(squares)


@internal_kernel(_nrt=False)
def paste(block: Array, whole: Array, top: int, left: int) -> None:
    """As an assignment to a slice, which takes Numba seconds to compile."""
    for i in range(np.uint64(block.shape[0])):
        for c in range(np.uint64(block.shape[1])):
            whole[np.uint64(top) + i, np.uint64(left) + c] = block[i, c]


@internal_kernel
def square_at(root: Array, start: int, size: int) -> Array:
    """A copy of a block on the diagonal."""
    block, first = np.empty((size, size)), np.uint64(start)
    for i in range(np.uint64(size)):
        for c in range(np.uint64(size)):
            block[i, c] = root[first + i, first + c]
    return block


def triangle_of(root: Array) -> Array:
    """Square and lower triangular, with the same covariance."""
    rows = len(root)
    work = np.zeros((rows, max(root.shape)))
    work[:, : root.shape[1]] = root
    triangularise(work, rows)
    return work[:, :rows].copy()
