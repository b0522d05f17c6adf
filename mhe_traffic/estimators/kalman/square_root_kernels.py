"""These kernels predict and update a Gaussian x = m + L z, where z ~ N(0, I) and the root L has L Lᵀ = P.

An orthogonal transformation of the whitened variables z changes nothing, and no variance is ever found by
subtraction. So variances of 0 and of 1e12 can stand side by side.
"""

import math
from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.jit.kernels import VECTOR_SUMS, internal_kernel, kernel
from mhe_traffic.estimators.kalman.transform import CompiledFunction, transform

# The share of its size by which any value counts as uncertain: some fifty roundings. Without it, an exact
# reading of what is known already would divide one rounding error by another.
ROUNDING = 1e-14
ZERO = np.int64(0)  # for a plain 0, Numba would compile a kernel once more
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class ProcessRoot(NamedTuple):
    """The process noise has this `mean` and lower triangular `root`.

    It is the model's disturbance w if there is one, and otherwise it is added to the state.
    """

    mean: Array
    root: Array
    is_additive: bool


@kernel
def predict_root(
    step: CompiledFunction,
    bounds: Array,
    process: ProcessRoot,
    mean: Array,
    root: Array,
    inputs: Array,
    kept: int,
) -> tuple[Array, Array]:
    """Predict the next state, by triangularising the array [F L, Q^½].

    Args:
        mean: (n,) the present state, and after it any other quantities.
        root: (n, n) their root. The present state depends on the first columns alone.
        kept: how many of those quantities to keep after the next state.

    Returns:
        The mean, not clipped, and the lower triangular root of the next state and the kept quantities.
    """
    size = bounds.shape[1]
    present = len(mean)
    disturbances = 0 if process.is_additive else len(process.mean)
    argument_root = root
    if disturbances or present > size:
        argument_root = np.zeros((size + disturbances, size + disturbances))
        paste(diagonal_block(root, ZERO, size), argument_root, ZERO, ZERO)
        paste(process.root[:disturbances], argument_root, size, size)
    following, linear, curvature = transform(
        step, bounds, mean[:size], inputs, process.mean[:disturbances], argument_root
    )

    # Columns: the present whitened variables, the disturbances, the curvature, additive noise and rounding.
    first_additive = present + disturbances + curvature.shape[1]
    first_rounding = first_additive + (size if process.is_additive else 0)
    array = np.zeros((size + kept, first_rounding + size))
    means = np.empty(size + kept)
    paste(curvature, array, ZERO, present + disturbances)
    paste(process.root[disturbances:], array, ZERO, first_additive)
    paste(root[:kept], array, size, ZERO)
    for i in range(size):
        for c in range(size):
            array[i, c] = linear[i, c]
        for c in range(disturbances):
            array[i, present + c] = linear[i, size + c]
        means[i] = following[i] + (process.mean[i] if process.is_additive else 0.0)
        rounding = ROUNDING * (row_norm(array, i) + abs(means[i]))
        if not (process.is_additive and abs(process.root[i, i]) >= rounding):
            array[i, first_rounding + i] = rounding
    for i in range(kept):
        means[size + i] = mean[i]
    triangularise(array, len(array))
    return means, diagonal_block(array, ZERO, len(array))


@kernel
def update_root(
    mean: Array,
    root: Array,
    predicted: Array,
    innovations: Array,
    linear: Array,
    shared: Array,
    stds: Array,
    is_triangular: bool,
) -> tuple[Array, Array, Array, float, float]:
    """Condition on some readings, by triangularising an array (Kailath, Sayed and Hassibi 2000).

        [ H L⁻  R^½ ]  →  [ S^½    0 ]
        [ L⁻    0   ]     [ K S^½  L ]

    Args:
        mean: (n,) the prior mean, and `root` (n, n) is L⁻.
        predicted: (readings,) ŷ, and `innovations` are y − ŷ.
        linear: (readings, up to n) H L⁻.
        shared: (readings, any) a root of further errors, which the readings may share.
        stds: (readings,) of their independent errors.
        is_triangular: whether L must be triangular, which takes a third longer.

    Returns:
        The posterior mean, L, the whitened innovations, their sum of squares and the log-likelihood.
    """
    count = len(innovations)
    size = len(mean)
    first_independent = size + shared.shape[1]
    array = np.zeros((count + size, first_independent + count))
    paste(linear, array, ZERO, ZERO)
    paste(shared, array, ZERO, size)
    paste(root, array, count, ZERO)
    for j in range(count):
        rounding = ROUNDING * (row_norm(array, j) + abs(predicted[j]))
        std = max(stds[j], rounding)
        # An exact zero that was known adds nothing, and with this standard deviation its likelihood is 1.
        array[j, first_independent + j] = std if std else 1 / _ROOT_TWO_PI
    triangularise(array, count + size if is_triangular or shared.shape[1] else count)

    whitened = np.zeros(count)
    nis = 0.0
    log_normaliser = 0.0
    for j in range(count):
        whitened[j] = (innovations[j] - _row_times(array, j, whitened)) / array[j, j]
        nis += whitened[j] ** 2
        log_normaliser += math.log(abs(array[j, j]) * _ROOT_TWO_PI)
    posterior_mean = np.empty(size)
    for i in range(size):
        posterior_mean[i] = mean[i] + _row_times(array, count + i, whitened)
    return posterior_mean, diagonal_block(array, count, size), whitened, nis, -log_normaliser - nis / 2


@kernel(fastmath=VECTOR_SUMS, _nrt=False)
def triangularise(root: Array, leading: int) -> None:
    """Make the `leading` rows lower triangular in place, by an orthogonal transformation from the right.

    Each Householder reflection pivots on its row's largest entry, which keeps small columns accurate beside
    large ones (Powell and Reid 1969). Zeros at a row's end cost nothing.
    """
    rows, columns = root.shape
    for j in range(min(leading, columns)):
        end = columns
        while end > j + 1 and root[j, np.uint64(end - 1)] == 0:
            end -= 1
        if end == j + 1:
            continue
        span = range(np.uint64(j), np.uint64(end))
        pivot_column = np.uint64(j)
        largest = 0.0
        for c in span:
            if abs(root[j, c]) > largest:
                pivot_column = np.uint64(c)
                largest = abs(root[j, c])
        for i in range(j, rows):
            root[i, j], root[i, pivot_column] = root[i, pivot_column], root[i, j]

        # Row j becomes the Householder vector v, and each later row r becomes r − weight (r · v) v.
        pivot = root[j, j]
        squares = 0.0
        for c in span:
            root[j, c] /= pivot
            squares += root[j, c] ** 2
        length = math.sqrt(squares)
        root[j, j] += length
        weight = 1 / (squares + length)
        first_of_four = j + 1 + (rows - j - 1) % 4
        for i in range(j + 1, first_of_four):
            p = 0.0
            for c in span:
                p += root[i, c] * root[j, c]
            for c in span:
                root[i, c] -= weight * p * root[j, c]
        # Four rows at a time share the loops' overhead and the loads of row j.
        for i in range(first_of_four, rows, 4):
            p = q = r = s = 0.0
            for c in span:
                v = root[j, c]
                p += root[i, c] * v
                q += root[i + 1, c] * v
                r += root[i + 2, c] * v
                s += root[i + 3, c] * v
            for c in span:
                v = weight * root[j, c]
                root[i, c] -= p * v
                root[i + 1, c] -= q * v
                root[i + 2, c] -= r * v
                root[i + 3, c] -= s * v
        for c in span:
            root[j, c] = 0.0
        root[j, j] = -pivot * length


@internal_kernel(_nrt=False)
def _row_times(array: Array, row: int, whitened: Array) -> float:
    total = 0.0
    for c in range(len(whitened)):
        total += array[row, c] * whitened[c]
    return total


@internal_kernel(fastmath=VECTOR_SUMS, _nrt=False)
def row_norm(root: Array, row: int) -> float:
    """Return the length of a row of a root, which is the standard deviation of its quantity."""
    squares = 0.0
    for c in range(root.shape[1]):
        squares += root[row, c] ** 2
    return math.sqrt(squares)


@internal_kernel(_nrt=False)
def paste(block: Array, whole: Array, top: int, left: int) -> None:
    """Assign a block, as to a slice. Numba takes seconds to compile a slice."""
    for i in range(np.uint64(block.shape[0])):
        for c in range(np.uint64(block.shape[1])):
            whole[np.uint64(top) + i, np.uint64(left) + c] = block[i, c]


@internal_kernel
def diagonal_block(root: Array, start: int, size: int) -> Array:
    """Return a copy of a square block on the diagonal."""
    block = np.empty((size, size))
    first = np.uint64(start)
    for i in range(np.uint64(size)):
        for c in range(np.uint64(size)):
            block[i, c] = root[first + i, first + c]
    return block


def triangular_root(root: Array) -> Array:
    """Return a lower triangular (n, n) root with the same covariance as an (n, k) one."""
    rows = len(root)
    work = np.zeros((rows, max(root.shape)))
    work[:, : root.shape[1]] = root
    triangularise(work, rows)
    return work[:, :rows].copy()
