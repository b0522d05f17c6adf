"""This module opens a file, or the files below a folder or in a zip archive, compressed or not."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any, TextIO

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.files import PathLike
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.bytes.text import OR_CODE_PAGE, encoding_of

_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_READ_ERRORS = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_START_BYTES = 2**18
RECEIPTS = ".receipts"  # marks the folder of a batch's results


@dataclass(frozen=True)
class File:
    """A file can be opened again and again, whether it is on disk, in an archive or from a pipe.

    Attributes:
        stored: opens the bytes as they are stored, before any decompression.
        among_others: whether it was found in a folder or an archive, and so need not be data at all.
    """

    name: str
    stored: Callable[[], AbstractContextManager[IO[bytes]]]
    stored_bytes: int
    among_others: bool = False

    @cached_property
    def start(self) -> bytes:
        """Return the first bytes of the decompressed content."""
        with self.unpacked() as stream:
            return stream.read(_START_BYTES)

    @contextmanager
    def unpacked(self) -> Iterator[IO[bytes]]:
        """Open the decompressed content as a stream that stops at the limits."""
        with self._reporting_damage(), ExitStack() as opened:
            stream = opened.enter_context(self.stored())
            magic = stream.read(6)
            stream.seek(0)
            for mark, unpack in _UNPACKERS.items():
                if magic.startswith(mark):
                    stream = opened.enter_context(unpack(stream))
            yield io.BufferedReader(_LimitedStream(stream, self), _START_BYTES)

    @contextmanager
    def text(self, code_page: str | None = None) -> Iterator[TextIO]:
        """Open the content as text."""
        with self.unpacked() as stream:
            yield io.TextIOWrapper(stream, encoding_of(self.start, code_page), OR_CODE_PAGE)

    def check_size(self, unpacked_bytes: int, limit: int) -> None:
        """Refuse content that is larger than `limit`, or too large for the stored size."""
        if unpacked_bytes > limit:
            raise InputError(f"{self.name} unpacks to more than the limit of {limit / 2**30:g} GB; split it")
        if unpacked_bytes > max(limits.SMALL_BYTES, limits.MAX_PACKING_RATIO * self.stored_bytes):
            raise InputError(
                f"{self.name} unpacks to over {limits.MAX_PACKING_RATIO} times its size, which is the limit; "
                "if it is real data, unpack it first"
            )

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except _READ_ERRORS as error:
            reason = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
            raise InputError(f"{self.name} cannot be read: {reason}") from None


class _LimitedStream(io.RawIOBase):
    """This stream stops at the limits, so that no reader has to hold what lies past them."""

    def __init__(self, stream: IO[bytes], file: File) -> None:
        self._stream = stream
        self._file = file
        self._bytes = 0
        self._bytes_in_line = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        block = self._stream.read(len(buffer))
        buffer[: len(block)] = block
        self._bytes += len(block)
        self._file.check_size(self._bytes, limits.MAX_UNPACKED_BYTES)
        ended = any(end in block for end in (b"\n", b"\r", b">"))
        self._bytes_in_line = 0 if ended else self._bytes_in_line + len(block)
        if self._bytes_in_line > limits.MAX_LINE_BYTES:
            raise InputError(f"{self._file.name} has a line longer than the limit of 1 MB; is it a table?")
        return len(block)


def files_in(source: PathLike) -> list[File]:
    """Return the files that a path holds, with each zip archive replaced by its members."""
    try:
        return [file for path in paths_in(source) for file in _members(_file(path, Path(source).is_dir()))]
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror}") from None


def paths_in(source: PathLike) -> list[Path]:
    """Return `source` itself, or the files below it except hidden ones and the results of batches."""
    if not Path(source).is_dir():
        return [Path(source)]
    paths = []
    seen = set()
    for folder, folders, names in os.walk(source, followlinks=True):
        seen.add(Path(folder).resolve())
        inner = {name: Path(folder, name).resolve() for name in sorted(folders) if _is_visible(name)}
        folders[:] = [n for n, path in inner.items() if path not in seen and not (path / RECEIPTS).exists()]
        paths += [Path(folder, n) for n in sorted(names) if _is_visible(n) and Path(folder, n).is_file()]
    return paths


def _file(path: Path, among_others: bool) -> File:
    if path.is_file():
        return File(str(path), lambda: path.open("rb"), path.stat().st_size, among_others)
    with path.open("rb") as pipe:  # can be read only once
        content = pipe.read(limits.MAX_HELD_BYTES + 1)
    file = File(str(path), partial(io.BytesIO, content), len(content))
    file.check_size(len(content), limits.MAX_HELD_BYTES)
    return file


def _members(file: File) -> list[File]:
    if not file.start.startswith(b"PK\x03\x04"):
        return [file]
    try:
        with file.stored() as stream, zipfile.ZipFile(stream) as archive:
            entries = archive.infolist()
    except (*_READ_ERRORS, ValueError) as error:
        raise InputError(f"{file.name} cannot be read: it is damaged or cut short ({error})") from None
    workbook = any(entry.filename in ("[Content_Types].xml", "mimetype") for entry in entries)
    limit = limits.MAX_HELD_BYTES if workbook else limits.MAX_UNPACKED_BYTES
    file.check_size(sum(entry.file_size for entry in entries), limit)
    if workbook:
        return [file]
    entries = [entry for entry in entries if not entry.is_dir() and _is_visible(Path(entry.filename).name)]
    return [
        File(f"{file.name}/{e.filename}", partial(_entry, file, e), e.compress_size, len(entries) > 1)
        for e in entries
    ]


@contextmanager
def _entry(file: File, entry: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    with file.stored() as stream, zipfile.ZipFile(stream) as archive, archive.open(entry) as inner:
        yield inner


def _is_visible(name: str) -> bool:
    return not name.startswith((".", "~$", "__MACOSX"))
