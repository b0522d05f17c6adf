"""A road's earlier days, laid beside today: its detectors, its kinds of day and its usual day."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.traffic.clock import DAY_S, wall_clock_s
from mhe_traffic.traffic.readings import FLOW, Readings
from mhe_traffic.traffic.road.earlier_days import EarlierDays, slots_per_day

SAME_PLACE_M = 50.0
_SMOOTHED_OVER_S = 1500.0
_MORNING_S = (2 * 3600, 6 * 3600)  # after a day's quietest time
_QUIET_MORNING_SHARE = 0.75  # of a busy morning's flow


def day_and_slot(end_s: Array, day_start_s: float, interval_s: float) -> tuple[Indices, Indices]:
    """Of the intervals that end at these times."""
    days, within_s = np.divmod(end_s - interval_s / 2 - day_start_s, DAY_S)
    return days.astype(np.intp), np.minimum(within_s // interval_s, slots_per_day(interval_s) - 1).astype(
        np.intp
    )


def known_mean(values: Array, axis: int | tuple[int, ...]) -> Array:
    """NaN where nothing is known, without a warning."""
    return _ratio(np.nansum(values, axis), np.isfinite(values).sum(axis))


def quiet_days(values: Array, interval_s: float) -> Mask:
    """Weekends and holidays, told by their mornings, so that no calendar is needed."""
    mornings = known_mean(values[:, slice(*(round(s / interval_s) for s in _MORNING_S)), :, FLOW], axis=1)
    busiest = np.nan_to_num(mornings).max(axis=0, initial=1.0)
    return known_mean(mornings / busiest, axis=1) < _QUIET_MORNING_SHARE


class HistoricalProfiles:
    """`values` is days × intervals × detectors × quantities. `clock` is that of today's time zero."""

    def __init__(self, earlier: EarlierDays, clock: pd.Timestamp | None) -> None:
        self.earlier, self.clock, self.interval_s = earlier, clock, earlier.interval_s
        self.sensor, self.link = (np.array(names, dtype=object) for names in (earlier.sensors, earlier.links))
        self.position_m, self.values = np.array(earlier.positions_m), earlier.values()
        self._kinds = quiet_days(self.values, self.interval_s).astype(np.intp)
        width = 2 * round(_SMOOTHED_OVER_S / self.interval_s / 2 - 0.5) + 1
        parts = np.array([np.nan_to_num(self.values), np.isfinite(self.values)], dtype=float)
        self._parts = uniform_filter1d(parts, max(width, 1), axis=2, mode="nearest")
        self._totals = np.stack([self._parts[:, self._kinds == kind].sum(axis=1) for kind in (0, 1)], axis=1)
        usual = _ratio(*self._totals)
        self._usual = np.where(np.isnan(usual), usual[::-1], usual)
        self._numbers: dict[tuple[str, str, float], int] = {}

    def usual_on_other_days(self) -> Array:
        """Shaped like `values`. A day is no part of its own usual day, or that would seem to foretell it."""
        others = _ratio(*(self._totals[:, self._kinds] - self._parts))
        return np.where(np.isnan(others), self._usual[1 - self._kinds], others)

    def usual_at(self, time_s: Array) -> Array:
        """Times × detectors × quantities, for today's intervals that end at `time_s`."""
        days, slots = self.day_and_slot(time_s)
        return self._usual[self._kind_of_weekday()[days % 7], slots]

    def usual(self, readings: Readings) -> Array:
        """The usual values of each reading's detector, at its time and kind of day. NaN if unknown."""
        times_s, rows = np.unique(readings.time_s, return_inverse=True)
        numbers = self.numbers(readings)
        return np.where(numbers[:, None] >= 0, self.usual_at(times_s)[rows, numbers], np.nan)

    def on_days_like(self, time_s: Array) -> Array:
        """Earlier days of the same kind as the middle time × times × detectors × quantities."""
        days, slots = self.day_and_slot(time_s)
        alike = self._kinds == self._kind_of_weekday()[days[len(days) // 2] % 7]
        return self.values[np.ix_(alike, slots)]

    def day_and_slot(self, time_s: Array) -> tuple[Indices, Indices]:
        return day_and_slot(wall_clock_s(time_s, self.clock), self.earlier.day_start_s, self.interval_s)

    def numbers(self, readings: Readings) -> Indices:
        """Each reading's detector, or −1: the one at its place, and of several the one with its name."""
        numbers = np.full(len(readings), -1)
        entries = np.flatnonzero(~readings.probe & np.isclose(readings.interval_s, self.interval_s, rtol=0.1))
        keys = zip(
            readings.sensor[entries], readings.link[entries], readings.position_m[entries], strict=True
        )
        numbers[entries] = [self._numbers[key] if key in self._numbers else self._find(key) for key in keys]
        return numbers

    def _find(self, key: tuple[str, str, float]) -> int:
        sensor, link, position_m = key
        apart_m = np.where(self.link == link, np.abs(self.position_m - position_m), np.inf)
        named = (self.sensor == sensor) & (apart_m <= SAME_PLACE_M)
        found = int(named.argmax() if named.any() else apart_m.argmin() if apart_m.min() < 1 else -1)
        return self._numbers.setdefault(key, found)

    def _kind_of_weekday(self) -> Indices:
        """What most of the same weekdays were. One that was never seen is taken for the commoner kind."""
        votes = 2.0 * self._kinds - 1
        comparable = self.earlier.dated == (self.clock is not None)
        by_weekday = np.bincount(np.array(self.earlier.days) % 7, votes * comparable, minlength=7)
        return (np.where(by_weekday == 0, votes.sum(), by_weekday) > 0).astype(np.intp)


def _ratio(total: Array, count: Array) -> Array:
    return total / np.where(count > 1e-6, count, np.nan)
