"""This module tells the day, the time of day and the kind of day of a record's times."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.display import Display

DAYS_OF_KIND = {"weekday": "weekdays", "weekend": "weekends", "day": "all days"}
_FIRST_MONDAY = 4  # of 1970, whose first day is 0


class Calendar(NamedTuple):
    """A calendar gives each of some times its `day`, its `second` of that day, and that day's `kind`."""

    day: Array
    second: Array
    kind: np.ndarray

    @classmethod
    def of(cls, display: Display, time_s: Array) -> Calendar:
        """Return the calendar of these times. Without a clock, every day is of the kind "day"."""
        day, second = np.divmod(display.wall_s(time_s).round(3), DAY_S)
        return cls(day, second, np.full(len(day), "day") if display.clock is None else kind_of_day(day))

    def kinds(self, chosen: Mask) -> dict[str, Mask]:
        """Split the mask `chosen` by kind of day."""
        return {str(kind): chosen & (self.kind == kind) for kind in np.unique(self.kind[chosen])}


def kind_of_day(days: Array) -> np.ndarray:
    """Return "weekday" or "weekend" for days that count from 1970."""
    return np.where((days - _FIRST_MONDAY) % 7 < 5, "weekday", "weekend")


def within_hours(second: Array, spans_s: list[tuple[int, int]]) -> Mask:
    """Mark the seconds of the day that lie in any of the spans."""
    chosen = np.zeros(len(second), dtype=bool)
    for start_s, end_s in spans_s:
        chosen |= (start_s <= second) & (second < end_s)
    return chosen
