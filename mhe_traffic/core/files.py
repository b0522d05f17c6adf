"""Files appear whole or not at all."""

import os
import secrets
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from mhe_traffic.core.errors import InputError

PathLike = str | os.PathLike[str]


def check_ending(path: PathLike | None, endings: Sequence[str], kind: str) -> None:
    """Refuse a name whose ending promises another format. The message offers the first of `endings`."""
    if path is not None and Path(path).suffix.lower() not in (*endings, ""):
        raise InputError(f"{path}: the name of {kind} must end in {endings[0]}")


def make_folder(folder: Path) -> None:
    """Make a folder and those above it, unless they are there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"the folder {folder} cannot be made: {error.strerror}") from None


@contextmanager
def writing(name: object) -> Iterator[None]:
    """Turn the system's errors into one that says why `name` cannot be written."""
    try:
        yield
    except BrokenPipeError:
        raise  # the reader has gone, which is no fault
    except OSError as error:
        raise InputError(f"{name} cannot be written: {error.strerror or error}") from None


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which takes the place and the mode of `path` at the end."""
    with writing(path):
        try:
            old = Path(path).stat()
        except FileNotFoundError:
            old = None
        if old and not stat.S_ISREG(old.st_mode):
            yield Path(path)  # a pipe or a device must be written to, not replaced
            return
        target = Path(path).resolve()
        # The name is short, since the target's may be as long as a name can be.
        scratch = target.with_name(f".{secrets.token_hex(8)}{Path(path).suffix[:16]}")
        try:
            scratch.touch(0o600 if old else 0o666)  # what is private is never open to others
            yield scratch
            _sync(scratch, os.O_RDWR)
            if old:
                scratch.chmod(stat.S_IMODE(old.st_mode))
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
        with suppress(OSError):  # not every system can sync a folder
            _sync(target.parent, os.O_RDONLY)


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
