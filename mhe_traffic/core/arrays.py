"""Array types, and checks of the arrays that users pass in."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mhe_traffic.core.errors import InputError

Array = NDArray[np.float64]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


def as_numbers(value: ArrayLike, name: str) -> Array:
    """A float copy of `value`."""
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None


def as_vector(value: ArrayLike, size: int, name: str) -> Array:
    """`value` as `size` floats. A single number stands for all of them."""
    numbers = as_numbers(value, name)
    if numbers.ndim == 0:
        return np.full(size, numbers)
    if numbers.size != size or numbers.squeeze().ndim > 1:
        raise InputError(f"{name} has shape {numbers.shape}; expected {size} values")
    return numbers.reshape(size)


def as_finite_vector(value: ArrayLike, size: int, name: str) -> Array:
    vector = as_vector(value, size, name)
    if not np.isfinite(vector).all():
        raise InputError(f"{name} must be finite; entry {np.argmin(np.isfinite(vector))} is not")
    return vector


def concatenated_ranges(starts: Indices, counts: Indices) -> Indices:
    """`counts[i]` numbers from `starts[i]` upwards, for each i in turn."""
    return (starts - counts.cumsum() + counts).repeat(counts) + np.arange(counts.sum())
