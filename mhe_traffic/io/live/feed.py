"""Readings that arrive bit by bit: as lines of tidy CSV, as tables, or as one dictionary each."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.io.live import tidy
from mhe_traffic.io.records.placing import Gazetteer
from mhe_traffic.io.records.records import Account
from mhe_traffic.io.tables.sheets import separator_of, split_line
from mhe_traffic.io.tables.table_times import tidy_clock
from mhe_traffic.io.tables.values import BadValue, name_key, name_of, number_of
from mhe_traffic.traffic.readings import COLUMNS, QUANTITIES
from mhe_traffic.traffic.road.places import POSTMILE_M
from mhe_traffic.traffic.road.road import END_SLACK_M, MAIN, Road
from mhe_traffic.traffic.units import squashed

_NUMBERS = ("time_s", "position_m", "interval_s", *QUANTITIES)
_POSTMILES = {f"postmile_{unit}": unit_m for unit, unit_m in POSTMILE_M.items()}


class TidyLines:
    """`clock` is the clock time at `time_s` = 0: as given, or from the first row that has a `time`."""

    def __init__(self, header: str, road: Road, clock: pd.Timestamp | None = None) -> None:
        self.clock, self._account, self._places = clock, Account("standard input"), Gazetteer(road)
        self._separator = separator_of([header.strip()])
        self._decimal = road.data.decimal or (None if self._separator == ";" else ".")
        self._headings = [squashed(cell) for cell in split_line(header.rstrip("\r\n"), self._separator)]
        self._at = {
            name: self._headings.index(squashed(name))
            for name in (*COLUMNS, *_POSTMILES, "time")
            if squashed(name) in self._headings
        }
        if "time_s" not in self._at or not self._at.keys() & QUANTITIES:
            raise InputError(f"standard input must begin with a header such as {','.join(COLUMNS)}")

    def read(self, text: str, line: int) -> dict[str, Any] | None:
        """The row with the keys `COLUMNS`, or None if the line holds no reading of this road."""
        cells = split_line(text.rstrip("\r\n"), self._separator)
        if not any(cells) or cells[0].startswith("#") or (cells[0][:1].isalpha() and self._is_header(cells)):
            return None
        if len(cells) < len(self._headings) or any(cells[len(self._headings) :]):
            raise InputError(
                f"standard input, line {line}: it has {len(cells)} cells, the header {len(self._headings)}"
            )
        given = {name: cells[number] for name, number in self._at.items()}
        row: dict[str, Any] = {name: self._number(given, name, line) for name in _NUMBERS}
        row["speed_km_h"] = float(tidy.speed_km_h(row))
        if all(math.isnan(row[name]) for name in QUANTITIES):
            return None
        row["interval_s"] = 0.0 if math.isnan(row["interval_s"]) else row["interval_s"]
        row["sensor"] = name_of(given.get("sensor")) or name_of(round(row["position_m"], 3)) or "sensor"
        link = name_of(given.get("link")) or MAIN
        row["link"] = self._places.links.get(name_key(link), link)
        self._check(tidy.faults(row), given, line)
        if not self._place(row, given, line):
            return None
        self._check(self._places.faults(row["link"], row["position_m"]), given, line)
        if self.clock is None and given.get("time"):
            self._set_clock(row["time_s"], given["time"], line)
        return row

    def _is_header(self, cells: list[str]) -> bool:
        return [squashed(cell) for cell in cells] == self._headings

    def _number(self, given: dict[str, str], name: str, line: int) -> float:
        try:
            return number_of(given[name], self._decimal) if given.get(name) else math.nan
        except BadValue as error:
            raise self._account.fault(line, name, given[name], str(error)) from None

    def _check(self, faults: Any, given: dict[str, str], line: int) -> None:
        for faulty, name, cure in faults:
            if faulty:
                raise self._account.fault(line, name, given.get(name, ""), cure)

    def _place(self, row: dict[str, Any], given: dict[str, str], line: int) -> bool:
        road = self._places.road
        if sensor := self._places.sensors.get(name_key(row["sensor"])):
            row["link"], row["position_m"] = sensor.link, max(road.position_of(sensor), 0.0)
            return True
        for name, unit_m in _POSTMILES.items():
            if road.postmiles and given.get(name):
                position_m = round(self._places.at_marker_m(self._number(given, name, line) * unit_m), 3)
                row["position_m"] = max(position_m, 0.0)
                return bool(-END_SLACK_M <= position_m <= road.length_m + END_SLACK_M)
        if math.isnan(row["position_m"]) and not road.sensors:
            raise self._account.fault(line, "position_m", "", "every reading needs one")
        return not math.isnan(row["position_m"])

    def _set_clock(self, time_s: float, text: str, line: int) -> None:
        try:
            self.clock = tidy_clock(np.array([time_s]), pd.Series([text]), self._places.road.data)
        except BadValue as error:
            raise self._account.fault(line, "time", text, str(error)) from None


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
