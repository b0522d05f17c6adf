"""This module prints notes on standard error, and results on standard output."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from mhe_traffic.core.errors import Caution, InputError
from mhe_traffic.core.files import writing


def say(*lines: str) -> None:
    """Print each line on standard error, and mark the cautions."""
    for line in lines:
        prefix = "Caution: " if isinstance(line, Caution) else ""
        print(prefix + line, file=sys.stderr)


def show(text: object) -> None:
    """Print a result on standard output, whole or not at all."""
    with standard_output() as stream:
        print(text, file=stream)


@contextmanager
def standard_output() -> Iterator[TextIO]:
    """Yield standard output in UTF-8. If it is a file, a write that fails leaves it as it was."""
    if sys.stdout is None:
        raise InputError("standard output is closed; name a file with --out")
    try:
        descriptor = sys.stdout.fileno()
    except io.UnsupportedOperation:  # a program has put a buffer in its place
        yield sys.stdout
        return
    sys.stdout.flush()
    size = os.fstat(descriptor).st_size
    try:
        # The stream has a buffer of its own, since an unbuffered one does not notice a short write.
        with (
            writing("standard output"),
            open(descriptor, "w", encoding="utf-8", errors="backslashreplace", closefd=False) as stream,
        ):
            yield stream
    except BaseException:
        with suppress(OSError):  # a pipe or a terminal cannot take anything back
            os.ftruncate(descriptor, size)
            os.lseek(descriptor, size, os.SEEK_SET)
        raise
