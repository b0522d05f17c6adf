"""The recent readings of a live feed, the time that it has reached, and what became of its lines."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from mhe_traffic.io.live.feed import Report
from mhe_traffic.traffic.readings import COLUMNS, QUANTITIES, Readings

_KEY = COLUMNS[: -len(QUANTITIES)]
_USUAL_LEAP_S = 60.0


def as_readings(lines: Iterable[list[Any]]) -> Readings:
    """From lists in the order of the tidy columns."""
    return Readings.from_frame(pd.DataFrame(lines, columns=COLUMNS))


class Backlog:
    """`now_s` is the latest time of a reading, but one wrong time stamp cannot send it ahead."""

    def __init__(self) -> None:
        self.now_s = -math.inf
        self._values: dict[tuple[Any, ...], list[float]] = {}
        self._leap: list[Any] | None = None

    def __len__(self) -> int:
        return len(self._values)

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
        values = self._values.setdefault(tuple(report[name] for name in _KEY), [math.nan] * len(QUANTITIES))
        news = False
        for index, name in enumerate(QUANTITIES):
            if math.isnan(values[index]) and not math.isnan(report[name]):
                values[index], news = report[name], True
        return news

    def times_s(self) -> list[float]:
        return [key[0] for key in self._values]

    def lines(self) -> list[list[Any]]:
        return [[*key, *values] for key, values in self._values.items()]

    def keep_between(self, after_s: float, until_s: float = math.inf) -> int:
        """Forget the other readings, and return how many they were."""
        count = len(self)
        self._values = {key: values for key, values in self._values.items() if after_s < key[0] <= until_s}
        return count - len(self)

    def facts(self) -> dict[str, Any]:
        return {"now_s": self.now_s, "leap": self._leap, "readings": self.lines()}

    def restore(self, facts: Mapping[str, Any]) -> None:
        self.now_s, self._leap = facts["now_s"], facts["leap"]
        self._values = {tuple(line[: len(_KEY)]): line[len(_KEY) :] for line in facts["readings"]}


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
