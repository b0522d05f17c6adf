"""A checkpoint file is a NumPy archive of plain arrays, one of which holds JSON. See `docs/live.md`."""

import hashlib
import json
import os
import weakref
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import filelock
import numpy as np

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike, whole_file, writing

FORMAT_VERSION = 4


class Checkpoint(NamedTuple):
    """A checkpoint holds the state of a live run: metadata that JSON can store, and named arrays."""

    metadata: dict[str, Any]
    arrays: Mapping[str, np.ndarray]
    version: int = FORMAT_VERSION


class CheckpointLock:
    """A lock keeps other streams from a checkpoint, until it is released or its process ends.

    Within one process the newest stream takes over, since a program may have just left the earlier one.
    """

    _held: ClassVar[weakref.WeakValueDictionary[Path, "CheckpointLock"]] = weakref.WeakValueDictionary()

    def __init__(self, path: PathLike) -> None:
        target = Path(path).resolve()
        if earlier := self._held.get(target):
            earlier.release()
        name = f".{zlib.crc32(os.fsencode(target.name)):08x}.lock"
        lock = filelock.FileLock(target.with_name(name), blocking=False, thread_local=False)
        with writing(path):
            try:
                lock.acquire()
            except filelock.Timeout:
                raise InputError(
                    f"{path} is in use by another stream; stop that, or name another file"
                ) from None
        self.release: Any = weakref.finalize(self, _unlock, lock)
        self._held[target] = self

    @property
    def is_held(self) -> bool:
        """Return whether the lock has not been released yet."""
        return self.release.alive


def _unlock(lock: filelock.BaseFileLock) -> None:
    with suppress(OSError):
        Path(lock.lock_file).unlink()  # while it is held, so that it is never another stream's
    lock.release()


def write_checkpoint(checkpoint: Checkpoint, path: PathLike) -> None:
    """Write a checkpoint with its checksum, whole or not at all."""
    arrays = {**checkpoint.arrays, "facts": np.frombuffer(json.dumps(checkpoint.metadata).encode(), np.uint8)}
    members: dict[str, Any] = {"format_version": FORMAT_VERSION, "sha256": _digest(arrays), **arrays}
    with whole_file(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **members)
        file.flush()
        os.fsync(file.fileno())  # or a power cut could leave the new name on an empty file


def read_checkpoint(path: PathLike) -> Checkpoint:
    """Read a checkpoint, and refuse one that is damaged or of a later version."""
    damaged = InputError(f"{path} is damaged or not a checkpoint; move it away to start afresh")
    if not Path(path).is_file():
        raise damaged
    try:
        with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: np.asarray(archive[name]) for name in archive.files}
        version = int(arrays.pop("format_version"))
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    except Exception:  # a broken archive fails in a dozen ways
        raise damaged from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}; upgrade mhe-traffic to read it")
    if str(arrays.pop("sha256", "")) != _digest(arrays):
        raise damaged
    return Checkpoint(json.loads(arrays.pop("facts").tobytes()), arrays, version)


def _digest(arrays: Mapping[str, np.ndarray]) -> str:
    """Return a checksum of all the arrays. The archive's own would not show that a member is missing."""
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        if array.dtype.hasobject:
            raise TypeError(f"{name} holds objects, which only a pickle could store")
        digest.update(f"{name}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
