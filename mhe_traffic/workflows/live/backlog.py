"""This module keeps the recent readings of a live feed, and the time that the feed has reached."""

import math
from collections.abc import Iterable, Mapping
from operator import itemgetter
from typing import Any, TypeAlias

import pandas as pd

from mhe_traffic.io.columns import plain
from mhe_traffic.io.live.feed import Report
from mhe_traffic.io.records.lanes import station_totals
from mhe_traffic.io.records.records import Account, record_table
from mhe_traffic.traffic.readings import COLUMNS, MOVE_M, MOVE_MEMORY_S, QUANTITIES, Readings

# A line is one reading as a list of its `_LINE_COLUMNS`. Lines and their keys both start with the time.
Line: TypeAlias = list[Any]

_KEY_COLUMNS = (*COLUMNS[: -len(QUANTITIES)], "lane")
_LINE_COLUMNS = (*COLUMNS, "length_m", "lane", "lanes")
_INDEX = {name: number for number, name in enumerate(_LINE_COLUMNS)}
_EXTRA_DEFAULTS = [math.nan, "", math.nan]  # of the columns after the tidy ones
_LEAST_JUMP_S = 60.0  # a shorter advance of the time needs no confirmation


def as_readings(lines: Iterable[Line]) -> Readings:
    """Convert lines to readings. The lanes of a station are summed as in a file."""
    table = pd.DataFrame(map(_padded, lines), columns=_LINE_COLUMNS)
    if (table["lane"] != "").any():
        table = plain(station_totals(record_table(table.to_dict("list"), len(table)), Account("the feed")))
    return Readings.from_frame(table)


def _padded(line: Line) -> Line:
    """Complete a stored line, which may end after the tidy columns."""
    return [*line, *_EXTRA_DEFAULTS[len(line) - len(COLUMNS) :]]


def _key(line: Line) -> tuple[Any, ...]:
    return tuple(line[_INDEX[name]] for name in _KEY_COLUMNS)


class Backlog:
    """The backlog holds the readings that may still be needed to take a step, or to take it again.

    Attributes:
        now_s: the latest time of a reading, except that one wrong time stamp cannot send it ahead.
    """

    def __init__(self) -> None:
        self.now_s = -math.inf
        self._lines: dict[tuple[Any, ...], Line] = {}
        self._past_positions: dict[str, list[Line]] = {}  # by sensor, from before those lines
        self._unconfirmed_jump: list[Any] | None = None  # the key of a reading far ahead of `now_s`

    def __len__(self) -> int:
        return len(self._lines)

    @property
    def last_s(self) -> float:
        """Return the time of a feed that has ended. A jump counts, since no reading can confirm it now."""
        return self.now_s if self._unconfirmed_jump is None else self._unconfirmed_jump[0]

    def advance_time(self, report: Report) -> None:
        """Advance `now_s` to a reading's time. A jump is accepted once the next reading has made it too."""
        time_s = report["time_s"]
        key = [report[name] for name in _KEY_COLUMNS]
        tolerance_s = max(_LEAST_JUMP_S, 2 * report["interval_s"])
        jump = self._unconfirmed_jump
        if jump is not None and jump != key and time_s > self.now_s + tolerance_s:
            self.now_s = max(self.now_s, min(time_s, jump[0]))
        if time_s <= self.now_s + tolerance_s:
            self.now_s = max(self.now_s, time_s)
            self._unconfirmed_jump = None
        else:
            self._unconfirmed_jump = key

    def add(self, report: Report) -> bool:
        """Keep a reading, and return whether it added anything.

        As in a file, a repeated reading only fills what the first left empty.
        """
        new = [report[name] for name in _LINE_COLUMNS]
        line = self._lines.setdefault(_key(new), new)
        added = line is new
        for name in QUANTITIES:
            if math.isnan(line[_INDEX[name]]) and not math.isnan(report[name]):
                line[_INDEX[name]] = report[name]
                added = True
        return added

    def times_s(self) -> list[float]:
        """Return the time of each line."""
        return [key[0] for key in self._lines]

    def lines(self) -> list[Line]:
        """Return the lines in the order of their arrival."""
        return list(self._lines.values())

    def readings(self) -> Readings:
        """Return the readings. Past positions mark the same ones as probes as the whole feed would."""
        past = self._past_lines()
        readings = as_readings([*past, *self.lines()])
        if not past:
            return readings
        return readings[readings.time_s > max(line[0] for line in past)]

    def keep_between(self, after_s: float, until_s: float = math.inf) -> int:
        """Forget the readings outside these times, and return how many they were."""
        count = len(self)
        older = [line for line in self.lines() if line[0] <= after_s]
        self._remember_positions(sorted(older, key=itemgetter(0)))
        self._past_positions = {
            sensor: lines
            for sensor, lines in self._past_positions.items()
            if lines[-1][0] >= after_s - MOVE_MEMORY_S
        }
        self._lines = {key: line for key, line in self._lines.items() if after_s < key[0] <= until_s}
        return count - len(self)

    def snapshot(self) -> dict[str, Any]:
        """Return the running state, for a checkpoint's JSON metadata."""
        return {
            "now_s": self.now_s,
            "leap": self._unconfirmed_jump,
            "readings": self.lines(),
            "trails": self._past_lines(),
        }

    def restore(self, metadata: Mapping[str, Any]) -> None:
        """Go to the state in a checkpoint's metadata."""
        self.now_s = metadata["now_s"]
        self._unconfirmed_jump = metadata["leap"]
        self._lines = {_key(line): line for line in map(_padded, metadata["readings"])}
        self._remember_positions(metadata.get("trails", ()))

    def _past_lines(self) -> list[Line]:
        return [line for lines in self._past_positions.values() for line in lines]

    def _remember_positions(self, lines: Iterable[Line]) -> None:
        """Keep each sensor's last line, and its last one from elsewhere. One that counts needs neither."""
        position = _INDEX["position_m"]
        for line in lines:
            if math.isnan(line[_INDEX["flow_veh_h"]]) and line[_INDEX["interval_s"]] > 0:
                sensor = line[_INDEX["sensor"]]
                past = self._past_positions.get(sensor, [])
                has_moved = bool(past) and abs(past[-1][position] - line[position]) > MOVE_M
                elsewhere = past[-1:] if has_moved else past[:-1]
                self._past_positions[sensor] = [*elsewhere, line]
