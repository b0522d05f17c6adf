"""A snapshot is all that an estimator remembers, as plain arrays under a header.

The header has two arrays. `format_version` is a number. `manifest` is JSON, with the `estimator`'s class and
the `checksums` of all other arrays. Versions 1 and 2 have no header; the `migration` modules convert them.
"""

import json
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.estimators.estimator import Estimator, Snapshot

FORMAT_VERSION = 3


def sealed(estimator: Estimator, arrays: Mapping[str, np.ndarray]) -> Snapshot:
    """Return copies of `arrays`, with the header."""
    copies = {name: np.array(array) for name, array in arrays.items()}
    manifest = {
        "estimator": _class_name(estimator),
        "checksums": {name: _checksum(array) for name, array in copies.items()},
    }
    return {"format_version": np.array(FORMAT_VERSION), "manifest": np.array(json.dumps(manifest)), **copies}


@contextmanager
def opened(
    estimator: Estimator, snapshot: Mapping[str, Any], upgraded: Callable[[Snapshot], Snapshot]
) -> Iterator[Snapshot]:
    """Yield checked copies of a snapshot's arrays, in the current version.

    An array that the block finds absent or unfit becomes an `InputError` that names it.

    Args:
        upgraded: converts the arrays of a snapshot that has no header.
    """
    name = _class_name(estimator)
    try:
        arrays = {key: np.array(snapshot[key]) for key in snapshot}
        has_header = "format_version" in arrays or "manifest" in arrays
        yield _verified(arrays, name) if has_header else upgraded(arrays)
    except KeyError as error:
        reason = f"it has no {error}, so it is of another estimator, or damaged"
        raise InputError(f"{name} cannot restore the snapshot: {reason}") from None
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(f"{name} cannot restore the snapshot: {error}") from None


def shaped(arrays: Snapshot, name: str, *shape: int | None) -> Array:
    """Return one array as finite floats of this shape, in which None is any length."""
    array = np.ascontiguousarray(arrays[name], dtype=float)
    fits = array.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, array.shape, strict=True))
    if not fits:
        raise ValueError(f"{name!r} has shape {array.shape}, so it is of another model, or of other settings")
    if not np.isfinite(array).all():
        raise ValueError(f"{name!r} is damaged")
    return array


def with_prefix(prefix: str, arrays: Mapping[str, np.ndarray]) -> Snapshot:
    """Return `arrays` with `prefix` before each name."""
    return {prefix + name: array for name, array in arrays.items()}


def under_prefix(prefix: str, arrays: Mapping[str, np.ndarray]) -> Snapshot:
    """Return the arrays whose names start with `prefix`, without it."""
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}


def _verified(arrays: Snapshot, estimator: str) -> Snapshot:
    version = int(arrays["format_version"])
    if version > FORMAT_VERSION:
        raise ValueError(f"it has format version {version}; upgrade mhe-traffic to read it")
    try:
        manifest = json.loads(str(arrays["manifest"]))
    except json.JSONDecodeError:
        raise ValueError("'manifest' is damaged") from None
    if manifest["estimator"] != estimator:
        raise ValueError(f"it is of another estimator, {manifest['estimator']}")
    for name, checksum in manifest["checksums"].items():
        if _checksum(arrays[name]) != checksum:
            raise ValueError(f"{name!r} is damaged")
    return {name: arrays[name] for name in manifest["checksums"]}


def _class_name(estimator: Estimator) -> str:
    """Name our own class, so that a user's subclass can be renamed."""
    return next(
        kind.__name__ for kind in type(estimator).__mro__ if kind.__module__.startswith("mhe_traffic.")
    )


def _checksum(array: np.ndarray) -> int:
    """Go by the values alone, which outlast any way of storing them."""
    if array.dtype.kind == "U":
        return zlib.crc32(str(array).encode())
    values = np.where(np.isnan(array), np.nan, array)  # NaN has many bit patterns
    return zlib.crc32(values.astype("<f8", copy=False).tobytes())
