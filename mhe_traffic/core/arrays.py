"""These are the array types, and the checks of the arrays that users pass in."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mhe_traffic.core.errors import InputError

Array = NDArray[np.float64]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

MAX_BYTES = 4e9


def check_memory(floats: float, what: str, hint: str) -> None:
    """Refuse `what` if so many floats pass the limit."""
    if 8 * floats > MAX_BYTES:
        raise InputError(
            f"{what} needs {8e-9 * floats:,.1f} GB, and the limit is {MAX_BYTES / 1e9:g} GB; {hint}"
        )


def checked_count(value: Any, name: str, least: int = 1) -> int:
    """Return a user's whole number, which may be no less than `least`."""
    if isinstance(value, np.ndarray):
        value = value[()]  # np.load gives a saved number as an array without dimensions
    if not (isinstance(value, Real) and least <= float(value) < np.inf and float(value).is_integer()):
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)  # type: ignore[call-overload]


def as_numbers(value: ArrayLike, name: str) -> Array:
    """Return a float copy of `value`, with NaN where it is masked."""
    try:
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(float), np.nan)
        if isinstance(value, list | tuple) and np.ma.MaskedArray in map(type, value):
            return np.array([as_numbers(part, name) for part in value])
        if hasattr(value, "isna"):  # pandas has a missing value of its own
            return value.to_numpy(float, copy=True, na_value=np.nan)  # type: ignore[union-attr]
        return np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None


def as_vector(value: ArrayLike, size: int, name: str) -> Array:
    """Return `value` as `size` floats. A single number stands for all of them."""
    numbers = as_numbers(value, name)
    if numbers.ndim == 0:
        return np.full(size, numbers)
    if numbers.size != size or numbers.squeeze().ndim > 1:
        raise InputError(f"{name} has shape {numbers.shape}; expected {size} values")
    return numbers.reshape(size)


def as_finite_vector(value: ArrayLike, size: int, name: str) -> Array:
    """Do as `as_vector`, and refuse NaN and infinity."""
    vector = as_vector(value, size, name)
    if not np.isfinite(vector).all():
        raise InputError(f"{name} must be finite; entry {np.argmin(np.isfinite(vector))} is not")
    return vector


def as_bounds(lower: ArrayLike, upper: ArrayLike, size: int, what: str) -> tuple[Array, Array]:
    """Return bounds for `size` things, each of which is a `what`, with some finite value between them."""
    low = as_vector(lower, size, "lower")
    high = as_vector(upper, size, "upper")
    ordered = (low <= high) & (low < np.inf) & (high > -np.inf)
    if not ordered.all():
        raise InputError(f"lower is not below upper for {what} {np.argmin(ordered)}")
    return low, high


def concatenated_ranges(starts: Indices, counts: Indices) -> Indices:
    """Return `counts[i]` numbers from `starts[i]` upwards, for each i in turn."""
    return (starts - counts.cumsum() + counts).repeat(counts) + np.arange(counts.sum())


def pairs_within(counts: Indices) -> tuple[Indices, Indices]:
    """Return all ordered pairs of items in the same group, where group i is the next `counts[i]` items."""
    partners = counts.repeat(counts)
    starts = (counts.cumsum() - counts).repeat(counts)
    return np.arange(len(partners)).repeat(partners), concatenated_ranges(starts, partners)


def sums_at(indices: Indices, values: Array, size: int) -> Array:
    """Return `size` sums, to which each value goes by its index."""
    return np.bincount(indices, values, size).astype(float, copy=False)  # without values it gives integers


def record_type(fields: list[Any], align: bool = False) -> np.dtype[Any]:
    """Return a structured dtype whose fields are attributes, as in a kernel, under NUMBA_DISABLE_JIT too."""
    return np.dtype((np.record, np.dtype(fields, align=align)))
