"""These kernels work on the first `size` entries of vectors. A sum's order depends on its length alone."""

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.jit.buffers import allocation_free
from mhe_traffic.core.jit.simd import SIMD_WIDTH, load, repeated, store, summed


@allocation_free(forceinline=True)
def fill(vector: Array, size: int, value: float) -> None:
    """Set the entries to one value."""
    for i in range(size):
        vector[i] = value


@allocation_free(forceinline=True)
def dot(first: Array, second: Array, size: int) -> float:
    """Return the inner product."""
    total = 0.0
    whole = max(size, 0) // SIMD_WIDTH * SIMD_WIDTH
    if whole:
        sums = repeated(0.0)
        for i in range(0, whole, SIMD_WIDTH):
            sums = sums + load(first, i) * load(second, i)
        total = summed(sums)
    for i in range(whole, size):
        total += first[i] * second[i]
    return total


@allocation_free(forceinline=True)
def add(vector: Array, weight: float, other: Array, size: int) -> None:
    """Add `weight` times `other` to `vector`."""
    whole = max(size, 0) // SIMD_WIDTH * SIMD_WIDTH
    for i in range(0, whole, SIMD_WIDTH):
        store(vector, i, load(vector, i) + repeated(weight) * load(other, i))
    for i in range(whole, size):
        vector[i] += weight * other[i]


@allocation_free(forceinline=True)
def copy(source: Array, target: Array) -> None:
    """Copy all of `source` to the start of `target`."""
    whole = len(source) // SIMD_WIDTH * SIMD_WIDTH
    for i in range(0, whole, SIMD_WIDTH):
        store(target, i, load(source, i))
    for i in range(whole, len(source)):
        target[i] = source[i]


@allocation_free
def copy_rows(source: Array, target: Array, count: int) -> None:
    """Copy the first rows of a C-ordered table to one as wide. `source` may lie further on in `target`."""
    size = count * source.shape[1]
    whole = size // SIMD_WIDTH * SIMD_WIDTH
    for i in range(0, whole, SIMD_WIDTH):
        store(target, i, load(source, i))
    for i in range(whole, size):
        target.flat[i] = source.flat[i]
