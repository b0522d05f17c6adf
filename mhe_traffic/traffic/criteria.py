"""These criteria of the findings may be set: what a queue is, the peak hours, and the days to leave out."""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.tuning import QUEUED_SHARE

FHWA_PEAK_HOURS = "06:00-09:00, 16:00-19:00"  # those of the Urban Congestion Report
Days = str | date | Sequence[str | date]
_HOURS = re.compile(r"(\d\d?)(?::([0-5]\d))?\s*(?:-|–|\.\.|to)\s*(\d\d?)(?::([0-5]\d))?")


def queue_speed_km_h(free_speed_km_h: Array, stated_km_h: float | None) -> Array:
    """Return the speeds below which traffic is queued, at places with these free speeds."""
    if stated_km_h is None:
        return QUEUED_SHARE * free_speed_km_h
    return np.full_like(free_speed_km_h, stated_km_h)


def checked_speed(speed_km_h: float | None, name: str) -> float | None:
    """Return the speed that is called `name`, or raise an `InputError` unless it is None or positive."""
    if speed_km_h is not None and not 0 < speed_km_h < np.inf:
        raise InputError(f"{name} must be positive, not {speed_km_h:g}")
    return speed_km_h


def peaks_s(peak_hours: str | Sequence[str]) -> list[tuple[int, int]]:
    """Parse texts like "07:00-10:00, 15:30-19:00" into seconds of the day."""
    spans_s = []
    for text in _items(peak_hours):
        found = _HOURS.fullmatch(text)
        hour, minute, end_hour, end_minute = map(int, found.groups("0")) if found else (0, 0, 0, 0)
        start_s = 3600 * hour + 60 * minute
        end_s = 3600 * end_hour + 60 * end_minute
        if not start_s < end_s <= DAY_S:
            raise InputError(f"{text!r} are no peak hours; write them within one day, like 15:30-19:00")
        spans_s.append((start_s, end_s))
    return sorted(set(spans_s))


def day_numbers(days: Days, *, dated: bool) -> list[int]:
    """Parse days like "2024-07-04, 2024-12-23..2024-12-27", and count them as `Display.wall_s` does."""
    numbers: list[int] = []
    for text in _items(days):
        first = _day_number(text.partition("..")[0].strip(), dated)
        last = _day_number(text.rpartition("..")[2].strip(), dated)
        if last < first:
            raise InputError(f"the days {text} end before they start")
        numbers += range(first, last + 1)
    return numbers


def _items(given: Days) -> list[str]:
    """Split a text at its commas, or each of several texts and dates."""
    parts = [given] if isinstance(given, str | date) else given
    texts = [f"{part:%Y-%m-%d}" if isinstance(part, date) else str(part) for part in parts]
    return [item.strip() for text in texts for item in text.split(",") if item.strip()]


def _day_number(text: str, dated: bool) -> int:
    if not dated:
        if found := re.fullmatch(r"day\s*(\d{1,6})", text.lower()):
            return int(found[1]) - 1
        hint = "time_zero in [data] gives them dates"
        raise InputError(f"{text} is no day of readings without a clock; write it like day 3, or {hint}")
    try:
        return (date.fromisoformat(text) - date(1970, 1, 1)).days
    except ValueError:
        raise InputError(f"{text} is no date; write it like 2024-07-04, or 2024-12-23..2024-12-27") from None
