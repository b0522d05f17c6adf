"""This module averages a road's earlier days into a historical profile for each detector and day type.

A day type is found from the data: 0 for a day with a busy morning, and 1 for one with a light morning.
A slot is the index of a reading's interval within its day.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.traffic.clock import DAY_S, wall_clock_s
from mhe_traffic.traffic.readings import FLOW, SPEED, Readings
from mhe_traffic.traffic.road.earlier_days import EarlierDays, slots_per_day

SAME_DETECTOR_M = 50.0  # a detector that keeps its name may shift by this much
_MOVING_AVERAGE_S = 1500.0
_MORNING_START_S = 2 * 3600  # after a day's quietest time
_MORNING_END_S = 6 * 3600
_LIGHT_MORNING_SHARE = 0.75  # of the busiest morning's flow


def day_and_slot(end_s: Array, day_start_s: float, interval_s: float) -> tuple[Indices, Indices]:
    """Return the day and the slot of each interval that ends at the wall-clock times `end_s`."""
    days, within_s = np.divmod(end_s - interval_s / 2 - day_start_s, DAY_S)
    slots = np.minimum(within_s // interval_s, slots_per_day(interval_s) - 1)
    return days.astype(np.intp), slots.astype(np.intp)


def at_latest_positions(readings: Readings) -> Readings:
    """Return the readings with each detector at one position: its latest, if it only shifted a little."""
    positions_m = pd.Series(readings.position_m[~readings.probe])
    names = [readings.link[~readings.probe], readings.sensor[~readings.probe]]
    latest_m = positions_m.groupby(names).transform("last")
    moved_m = readings.position_m.copy()
    moved_m[~readings.probe] = latest_m.where((positions_m - latest_m).abs() <= SAME_DETECTOR_M, positions_m)
    return replace(readings, position_m=moved_m)


def nanmean(values: Array, axis: int | tuple[int, ...]) -> Array:
    """Return the mean of the values that are not NaN. Where there are none, give NaN without a warning."""
    return _ratio(np.nansum(values, axis), np.isfinite(values).sum(axis))


def day_types(values: Array, interval_s: float) -> Indices:
    """Classify days by their morning flows, which sets weekends and holidays apart without a calendar.

    Args:
        values: (days, slots, detectors, quantities), with NaN for what is missing.

    Returns:
        (days,) 1 for a day with a light morning, and 0 for the others.
    """
    morning = slice(round(_MORNING_START_S / interval_s), round(_MORNING_END_S / interval_s))
    flows = nanmean(values[:, morning, :, FLOW], axis=1)
    busiest = np.nan_to_num(flows).max(axis=0, initial=1.0)
    is_light = nanmean(flows / busiest, axis=1) < _LIGHT_MORNING_SHARE
    return is_light.astype(np.intp)


class HistoricalProfiles:
    """A historical profile is a detector's mean over the days of one type, smoothed over the time of day.

    Attributes:
        values: (days, slots, detectors, quantities) the earlier readings: density in veh/km, speed in km/h
            and flow in veh/h, with NaN for what is missing.
        clock: the date and time of today's time zero, if it has one.
    """

    def __init__(self, earlier: EarlierDays, clock: pd.Timestamp | None) -> None:
        self.earlier = earlier
        self.clock = clock
        self.interval_s = earlier.interval_s
        self.sensor = np.array(earlier.sensors, dtype=object)
        self.link = np.array(earlier.links, dtype=object)
        self.position_m = np.array(earlier.positions_m)
        self.values = earlier.values()
        self._day_types = day_types(self.values, self.interval_s)
        if np.isnan(self.values[..., FLOW]).all():
            self._day_types = _weekends_by_speed(self.values, np.array(earlier.days) % 7)
        # The first axis holds sums and counts, so that missing values do not enter a mean.
        unsmoothed = np.array([np.nan_to_num(self.values), np.isfinite(self.values)], dtype=float)
        width = 2 * round(_MOVING_AVERAGE_S / self.interval_s / 2 - 0.5) + 1
        self._by_day = uniform_filter1d(unsmoothed, max(width, 1), axis=2, mode="nearest")
        totals = [self._by_day[:, self._day_types == day_type].sum(axis=1) for day_type in (0, 1)]
        self._by_type = np.stack(totals, axis=1)
        means = _ratio(*self._by_type)
        self._profiles = np.where(np.isnan(means), means[::-1], means)  # the other day type fills gaps
        self._numbers: dict[tuple[str, str, float], int] = {}

    def leave_one_out(self) -> Array:
        """Return, in the shape of `values`, each day's profile from the other days.

        A profile that included the day itself would seem to predict it better than it can.
        """
        sums, counts = self._by_type[:, self._day_types] - self._by_day
        means = _ratio(sums, counts)
        return np.where(np.isnan(means), self._profiles[1 - self._day_types], means)

    def at(self, time_s: Array) -> Array:
        """Return the profiles, (times, detectors, quantities), for today's intervals that end at `time_s`."""
        days, slots = self.day_and_slot(time_s)
        return self._profiles[self._type_by_weekday()[days % 7], slots]

    def on_days_of_same_type(self, time_s: Array) -> Array:
        """Return the earlier readings, (days, times, detectors, quantities), at these times of day.

        The days are those of the same type as the middle one of today's `time_s`.
        """
        days, slots = self.day_and_slot(time_s)
        return self.values[np.ix_(self.has_type_of(days[len(days) // 2]), slots)]

    def has_type_of(self, day: int) -> Mask:
        """Mark the earlier days that are of the type which is expected of this one of today's days."""
        return np.asarray(self._day_types == self._type_by_weekday()[day % 7])

    def day_and_slot(self, time_s: Array) -> tuple[Indices, Indices]:
        """Return the day and the slot of today's intervals that end at `time_s`."""
        return day_and_slot(wall_clock_s(time_s, self.clock), self.earlier.day_start_s, self.interval_s)

    def detector_indices(self, readings: Readings) -> Indices:
        """Return the index of each reading's detector, or −1 if the earlier days lack it.

        A detector is matched by its position, and among several there by its name.
        """
        numbers = np.full(len(readings), -1)
        entries = np.flatnonzero(~readings.probe & np.isclose(readings.interval_s, self.interval_s, rtol=0.1))
        keys = zip(
            readings.sensor[entries], readings.link[entries], readings.position_m[entries], strict=True
        )
        numbers[entries] = [self._number_of(key) for key in keys]
        return numbers

    def _number_of(self, key: tuple[str, str, float]) -> int:
        if key not in self._numbers:
            self._numbers[key] = self._match(*key)
        return self._numbers[key]

    def _match(self, sensor: str, link: str, position_m: float) -> int:
        distance_m = np.where(self.link == link, np.abs(self.position_m - position_m), np.inf)
        same_name = (self.sensor == sensor) & (distance_m <= SAME_DETECTOR_M)
        if same_name.any():
            return int(np.where(same_name, distance_m, np.inf).argmin())
        if distance_m.min() < 1:
            return int(distance_m.argmin())
        return -1

    def _type_by_weekday(self) -> Indices:
        """Return the majority's day type for each day of the week; on a tie, or unseen, that of all days."""
        votes = 2.0 * self._day_types - 1
        by_weekday = np.zeros(7)
        if self.earlier.dated == (self.clock is not None):  # otherwise the weekdays do not correspond
            np.add.at(by_weekday, np.array(self.earlier.days) % 7, votes)
        return (np.where(by_weekday == 0, votes.sum(), by_weekday) > 0).astype(np.intp)


def _weekends_by_speed(values: Array, weekdays: Indices) -> Indices:
    """Return day types where nothing is counted: 1 for the two fastest days in a row of a whole week."""
    by_weekday = (
        pd.Series(nanmean(values[..., SPEED], axis=(1, 2))).groupby(weekdays).mean().dropna().to_numpy()
    )
    if len(by_weekday) < 7:
        return np.zeros(len(weekdays), dtype=np.intp)
    first = (by_weekday + np.roll(by_weekday, -1)).argmax()
    return ((weekdays - first) % 7 < 2).astype(np.intp)


def _ratio(total: Array, count: Array) -> Array:
    return total / np.where(count > 1e-6, count, np.nan)
