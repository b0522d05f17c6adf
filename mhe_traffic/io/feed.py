"""Readings that arrive bit by bit: as lines of tidy CSV, as tables, or as one dictionary each."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.io.tidy_lines import TidyLines
from mhe_traffic.traffic.road import Road

Piece: TypeAlias = str | pd.DataFrame | Mapping[str, Any]
Report: TypeAlias = dict[str, Any]


class Feed:
    """`header` and `clock` are those of an earlier run, for a feed that goes on where it was."""

    def __init__(self, road: Road, header: str | None = None, clock: pd.Timestamp | None = None) -> None:
        self._road, self.header, self.clock = road, header, clock
        self._lines = TidyLines(header, road, clock) if header else None
        self._header_may_come = True
        self.line_number = 0

    def read(self, piece: Piece) -> Iterator[Report | InputError]:
        """For each line that holds a reading, its tidy columns or what is wrong with it."""
        if not isinstance(piece, str):
            table = piece if isinstance(piece, pd.DataFrame) else pd.DataFrame([piece])
            header, _, piece = table.to_csv(index=False, lineterminator="\n").partition("\n")
            self._take_header(header)
        for line in piece.removesuffix("\n").split("\n"):
            self.line_number += 1
            try:
                if report := self._report(line.rstrip("\r")):
                    yield report
            except InputError as error:
                yield error

    def _report(self, line: str) -> Report | None:
        if not line.strip():
            return None
        if self._header_may_come:
            try:
                self._take_header(line)
                return None
            except InputError:
                if self._lines is None:
                    raise
        assert self._lines is not None
        report = self._lines.read(line, self.line_number)
        self.clock = self._lines.clock
        self._header_may_come &= report is None
        return report

    def _take_header(self, header: str) -> None:
        if header != self.header:
            self._lines, self.header = TidyLines(header, self._road, self.clock), header
        self._header_may_come = False
