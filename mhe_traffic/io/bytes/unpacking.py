"""This module opens a file, or the files below a folder or in a zip archive, compressed or not."""

import io
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, TextIO

from xopen import xopen

from mhe_traffic.core.errors import InputError, last_line
from mhe_traffic.core.files import PathLike
from mhe_traffic.core.progress import Progress
from mhe_traffic.io.bytes import limits
from mhe_traffic.io.bytes.text import encoding_of, shows_encoding

RECEIPTS = ".receipts"  # marks the folder of a batch's results
ZIP_MARK = b"PK\x03\x04"
_BLOCK_BYTES = 2**18
# Beside hidden files, these are Office's locks, macOS's extras and the summaries of a Parquet folder.
_NO_DATA = (".", "~$", "__MACOSX", "_SUCCESS", "_metadata", "_common_metadata")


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

    def start(self, size: int = _BLOCK_BYTES) -> bytes:
        """Return the first bytes of the decompressed content."""
        with self._unpacked() as (_, stream), _reporting_damage(self.name):
            return stream.read(size)

    @contextmanager
    def text(self, code_page: str | None = None, progress: Progress = lambda share: None) -> Iterator[TextIO]:
        """Open the content as text, in a stream that stops at the limits."""
        with self._unpacked() as streams:
            blocks = iter(partial(_LimitedStream(self, *streams).read, _BLOCK_BYTES), b"")
            # The first accent may come a million lines in.
            sample = next(filter(shows_encoding, blocks), b"")
        with self._unpacked() as streams:
            stream = io.BufferedReader(_LimitedStream(self, *streams, progress), _BLOCK_BYTES)
            yield io.TextIOWrapper(stream, encoding_of(sample, code_page), "replace")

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
    def _unpacked(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        with self.stored() as stored, xopen(stored, "rb", threads=0) as stream:
            yield stored, stream


class _LimitedStream(io.RawIOBase):
    """This stream stops at the limits, so that no reader has to hold what lies past them."""

    def __init__(
        self, file: File, stored: IO[bytes], stream: IO[bytes], progress: Progress = lambda share: None
    ) -> None:
        self._file = file
        self._stored = stored
        self._stream = stream
        self._progress = progress
        self._bytes = 0
        self._bytes_in_line = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _reporting_damage(self._file.name):
            block = self._stream.read(len(buffer))
        buffer[: len(block)] = block
        self._bytes += len(block)
        self._file.check_size(self._bytes, limits.MAX_UNPACKED_BYTES)
        ended = any(end in block for end in (b"\n", b"\r", b">"))
        self._bytes_in_line = 0 if ended else self._bytes_in_line + len(block)
        if self._bytes_in_line > limits.MAX_LINE_BYTES:
            raise InputError(f"{self._file.name} has a line longer than the limit of 1 MB; is it a table?")
        self._progress(min(self._stored.tell() / max(self._file.stored_bytes, 1), 1.0))
        return len(block)


@contextmanager
def _reporting_damage(name: object) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library of compression has errors of its own
        reason = getattr(error, "strerror", None) or f"it is damaged or cut short ({last_line(error)})"
        raise InputError(f"{name} cannot be read: {reason}") from None


def files_in(source: PathLike) -> list[File]:
    """Return the files that a path holds, with each zip archive replaced by its members."""
    with _reporting_damage(source):
        paths = paths_in(source)
    return [file for path in paths for file in _members(path, among_others=path != Path(source))]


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


def _members(path: Path, among_others: bool) -> list[File]:
    with _reporting_damage(path):
        file = _file(path, among_others)
        if file.start(len(ZIP_MARK)) != ZIP_MARK:
            return [file]
        with file.stored() as stream, zipfile.ZipFile(stream) as archive:
            entries = archive.infolist()
    workbook = any(entry.filename in ("[Content_Types].xml", "mimetype") for entry in entries)
    limit = limits.MAX_HELD_BYTES if workbook else limits.MAX_UNPACKED_BYTES
    file.check_size(sum(entry.file_size for entry in entries), limit)
    if workbook:
        return [file]
    entries = [entry for entry in entries if not entry.is_dir() and _is_visible(Path(entry.filename).name)]
    among_others |= len(entries) > 1
    return [
        File(f"{path}/{e.filename}", partial(_entry, file, e), e.compress_size, among_others) for e in entries
    ]


def _file(path: Path, among_others: bool) -> File:
    if path.is_file():
        return File(str(path), partial(_opened, path), path.stat().st_size, among_others)
    with path.open("rb") as pipe:  # can be read only once
        content = pipe.read(limits.MAX_HELD_BYTES + 1)
    file = File(str(path), partial(io.BytesIO, content), len(content))
    file.check_size(len(content), limits.MAX_HELD_BYTES)
    return file


def _opened(path: Path) -> IO[bytes]:
    raw = io.FileIO(path)
    raw.name = ""  # so that the content says the compression: browsers unpack a file and keep its ending
    return io.BufferedReader(raw)


@contextmanager
def _entry(file: File, entry: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    with file.stored() as stream, zipfile.ZipFile(stream) as archive:
        with _reporting_damage(file.name):
            inner = archive.open(entry)
            inner.peek()  # type: ignore[attr-defined]
        yield inner


def _is_visible(name: str) -> bool:
    return not name.startswith(_NO_DATA)
