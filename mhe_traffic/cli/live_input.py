"""This module reads standard input as a live feed, which Ctrl-C or SIGTERM ends between two pieces."""

import codecs
import io
import select
import signal
import sys
from collections.abc import Callable, Iterator
from typing import Any, Self

from mhe_traffic.io.bytes.limits import MAX_LINE_BYTES
from mhe_traffic.io.bytes.text import encoding_of, shows_encoding

_CHUNK_BYTES = 2**14
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Stopped(BaseException):
    """A signal has asked for the end, and all that was read has been handled."""


class LiveInput:
    """While it is entered, the first signal stops the feed. A second one kills the process."""

    def __init__(self, wait_s: float | None) -> None:
        self._wait_s = wait_s
        self._stopping = False
        self._reading = False

    def __enter__(self) -> Self:
        self._handlers = [signal.signal(number, self._on_signal) for number in _SIGNALS]
        return self

    def __exit__(self, *error: object) -> None:
        for number, handler in zip(_SIGNALS, self._handlers, strict=True):
            signal.signal(number, handler)

    def pieces(
        self, before_waiting: Callable[[], None], code_page: str | None = None
    ) -> Iterator[str | None]:
        """Yield whole lines as soon as they are there, and None after `wait_s` of silence."""
        decoder = None
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        unfinished = ""
        wait_s = None
        while True:
            before_waiting()
            chunk = self._read(wait_s)
            wait_s = None if chunk is None else self._wait_s
            if chunk is None:
                yield None
                continue
            if decoder is None and shows_encoding(chunk):
                decoder = codecs.getincrementaldecoder(encoding_of(chunk, code_page))("replace")
            text = decoder.decode(chunk, final=not chunk) if decoder else chunk.decode()
            text = unfinished + newlines.decode(text, final=not chunk)
            if not chunk:
                yield text
                return
            lines, newline, unfinished = text.rpartition("\n")
            unfinished = unfinished[:MAX_LINE_BYTES]
            if newline:
                yield lines + newline

    def _read(self, wait_s: float | None) -> bytes | None:
        self._reading = True
        try:
            if self._stopping:
                raise Stopped
            if wait_s is not None and not select.select([sys.stdin], [], [], wait_s)[0]:
                return None
            return sys.stdin.buffer.read1(_CHUNK_BYTES)  # type: ignore[union-attr]
        finally:
            self._reading = False

    def _on_signal(self, *details: Any) -> None:
        self._stopping = True
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        if self._reading:
            raise Stopped
