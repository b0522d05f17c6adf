"""The recent readings of a live feed, the time that it has reached, and what became of its lines."""

import math
from collections.abc import Callable, Iterable, Mapping
from operator import itemgetter
from typing import Any, TypeAlias

import pandas as pd

from mhe_traffic.io.live.feed import Report
from mhe_traffic.io.records.lanes import summed_over_lanes
from mhe_traffic.io.records.records import Account, record_table
from mhe_traffic.traffic.readings import COLUMNS, MOVE_M, MOVE_MEMORY_S, QUANTITIES, Readings

_KEY = (*COLUMNS[: -len(QUANTITIES)], "lane")
_LINE = (*COLUMNS, "length_m", "lane", "lanes")
_AT = {name: number for number, name in enumerate(_LINE)}
_LEFT_OUT = [math.nan, "", math.nan]
_USUAL_LEAP_S = 60.0

Line: TypeAlias = list[Any]


def as_readings(lines: Iterable[Line]) -> Readings:
    """From lists in the order of the tidy columns. The lanes of a station are summed as in a file."""
    table = pd.DataFrame(map(_whole, lines), columns=_LINE)
    if (table["lane"] != "").any():
        table = summed_over_lanes(record_table({"line": table.index, **table}), Account("the feed"))
    return Readings.from_frame(table)


def _whole(line: Line) -> Line:
    """Stored lines may end after the tidy columns."""
    return [*line, *_LEFT_OUT[len(line) - len(COLUMNS) :]]


def _key(line: Line) -> tuple[Any, ...]:
    return tuple(line[_AT[name]] for name in _KEY)


class Backlog:
    """`now_s` is the latest time of a reading, but one wrong time stamp cannot send it ahead."""

    def __init__(self) -> None:
        self.now_s = -math.inf
        self._lines: dict[tuple[Any, ...], Line] = {}
        self._trails: dict[str, list[Line]] = {}  # each sensor's last places before those lines
        self._leap: list[Any] | None = None

    def __len__(self) -> int:
        return len(self._lines)

    @property
    def last_s(self) -> float:
        """`now_s` for a feed that has ended, when no reading can bear out a leap any more."""
        return self.now_s if self._leap is None else self._leap[0]

    def follow(self, report: Report) -> None:
        """Move `now_s` on. A leap is believed once the next reading has made it too."""
        key = [report[name] for name in _KEY]
        reach_s = max(_USUAL_LEAP_S, 2 * report["interval_s"])
        if self._leap not in (None, key) and report["time_s"] > self.now_s + reach_s:
            self.now_s = max(self.now_s, min(report["time_s"], self._leap[0]))
        if report["time_s"] <= self.now_s + reach_s:
            self.now_s, self._leap = max(self.now_s, report["time_s"]), None
        else:
            self._leap = key

    def add(self, report: Report) -> bool:
        """Whether it is news. As in a file, a repeated reading only fills what the first left empty."""
        new = [report[name] for name in _LINE]
        line = self._lines.setdefault(_key(new), new)
        gaps = [n for n in map(_AT.__getitem__, QUANTITIES) if math.isnan(line[n]) and not math.isnan(new[n])]
        for number in gaps:
            line[number] = new[number]
        return line is new or bool(gaps)

    def times_s(self) -> list[float]:
        return [key[0] for key in self._lines]

    def lines(self) -> list[Line]:
        return list(self._lines.values())

    def readings(self) -> Readings:
        """With the same probes as in the whole record, since it is remembered which sensors have moved."""
        trails = [line for trail in self._trails.values() for line in trail]
        readings = as_readings([*trails, *self.lines()])
        return readings[readings.time_s > max(line[0] for line in trails)] if trails else readings

    def keep_between(self, after_s: float, until_s: float = math.inf) -> int:
        """Forget the other readings, and return how many they were."""
        count = len(self)
        self._add_to_trails(sorted((line for line in self.lines() if line[0] <= after_s), key=itemgetter(0)))
        self._trails = {name: t for name, t in self._trails.items() if t[-1][0] >= after_s - MOVE_MEMORY_S}
        self._lines = {key: line for key, line in self._lines.items() if after_s < key[0] <= until_s}
        return count - len(self)

    def facts(self) -> dict[str, Any]:
        trails = [line for trail in self._trails.values() for line in trail]
        return {"now_s": self.now_s, "leap": self._leap, "readings": self.lines(), "trails": trails}

    def restore(self, facts: Mapping[str, Any]) -> None:
        self.now_s, self._leap = facts["now_s"], facts["leap"]
        self._lines = {_key(line): line for line in map(_whole, facts["readings"])}
        self._add_to_trails(facts.get("trails", ()))

    def _add_to_trails(self, lines: Iterable[Line]) -> None:
        """A trail is a sensor's last line, and its last one from another place. A counter needs none."""
        place = _AT["position_m"]
        for line in lines:
            if math.isnan(line[_AT["flow_veh_h"]]) and line[_AT["interval_s"]] > 0:
                trail = self._trails.get(line[_AT["sensor"]], [])
                moved = trail and abs(trail[-1][place] - line[place]) > MOVE_M
                self._trails[line[_AT["sensor"]]] = [*(trail[-1:] if moved else trail[:-1]), line]


_WORDS = {
    "on_time": "on time",
    "late": "late but used",
    "too_late": "too late",
    "too_early": "too far ahead",
    "repeated": "repeated",
    "malformed": "malformed",
    "replayed": "from before the checkpoint",
}
_TOLD_IN_FULL = 5


class Tally:
    def __init__(self, note: Callable[[str], None]) -> None:
        self._note = note
        self.counts = dict.fromkeys(_WORDS, 0)

    def add(self, kind: str, message: str | None = None) -> None:
        """The message is passed on for the first few of a kind, then for the 10th, the 100th and so on."""
        count = self.counts[kind] = self.counts[kind] + 1
        if message and (count <= _TOLD_IN_FULL or str(count).rstrip("0") == "1"):
            self._note(f"Skipped ({_WORDS[kind]}, {count:,} so far): {message}")

    def withdraw(self, count: int, kind: str, message: str) -> None:
        """For readings that seemed on time when they came."""
        for _ in range(min(count, self.counts["on_time"])):
            self.counts["on_time"] -= 1
            self.add(kind, message)

    def __str__(self) -> str:
        counted = [f"{count:,} {_WORDS[kind]}" for kind, count in self.counts.items() if count]
        return f"Readings: {', '.join(counted) or 'none'}."
