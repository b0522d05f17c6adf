"""The method of analogues forecasts what followed on the most similar earlier occasions (Lorenz 1969)."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.forecasting.deviation import carried_forward
from mhe_traffic.forecasting.stations import Stations
from mhe_traffic.history.profiles import nanmean
from mhe_traffic.traffic import tuning

_NEARBY_STATIONS = 5
_MOST_ANALOGUES = 30


class Analogues:
    """Each station has its own analogues: moments near this time of day with the most similar speeds."""

    def __init__(self, stations: Stations) -> None:
        self._stations = stations
        reach = round(tuning.ANALOGUE_WITHIN_S / stations.interval_s)
        self._shifts = np.arange(-reach, reach + 1)

    def changes(self, time_s: float, now: Array, averages: Array, ahead_s: Array) -> Array:
        """Return the (leads, 3, stations) changes from `now`, with NaN where the earlier days do not tell.

        Args:
            now: (3, stations) density, speed and flow.
            averages: (averages, stations) the exponential averages of speed.
        """
        stations = self._stations
        days, slots = self._nearest(time_s, averages)
        later = slots + np.round(ahead_s / stations.interval_s).astype(int)[:, None, None]
        station = np.arange(len(stations))
        then = stations.values[days, later % stations.values.shape[1], :, station]
        # Each is (leads, analogues, stations, 3).
        forecasts = carried_forward(
            now.T, stations.values[days, slots, :, station], then, ahead_s.reshape(-1, 1, 1, 1)
        )
        return _interquartile_mean(forecasts).swapaxes(1, 2) - now

    def _nearest(self, time_s: float, averages: Array) -> tuple[Indices, Indices]:
        """Return the days and the slots of the analogues, each (analogues, stations)."""
        stations = self._stations
        (today,), (slot,) = stations.profiles.day_and_slot(np.array([time_s]))
        slots = (slot + self._shifts) % stations.values.shape[1]
        compared = [0, -1]  # the latest speed, and its longest average
        squares = ((stations.averages[:, slots][:, :, compared] - averages[compared]) ** 2).sum(axis=2)
        on_the_road = nanmean(squares, axis=2)[:, :, None]
        nearby = uniform_filter1d(
            np.nan_to_num(np.where(np.isnan(squares), on_the_road, squares)), _NEARBY_STATIONS, mode="nearest"
        )
        distances_km_h = np.sqrt(np.maximum(nearby, 0) + on_the_road / 2)
        # Another type of day counts as much as the furthest time of day.
        unlike = (
            np.abs(self._shifts) / max(self._shifts[-1], 1) + ~stations.profiles.has_type_of(today)[:, None]
        )
        distances_km_h += tuning.ANALOGUE_PENALTY_KM_H * unlike[:, :, None]
        distances_km_h = np.where(np.isnan(squares), np.inf, distances_km_h).reshape(-1, len(stations))
        count = min(_MOST_ANALOGUES, int(np.isfinite(on_the_road).sum()) // 4 + 1)
        days, shifts = np.divmod(distances_km_h.argpartition(count - 1, axis=0)[:count], len(slots))
        return days, slots[shifts]


def _interquartile_mean(values: Array) -> Array:
    """Return the mean of the middle half along the second axis, without what is NaN."""
    counts = np.isfinite(values).sum(axis=1, keepdims=True)
    ranks = np.arange(values.shape[1]).reshape(-1, 1, 1)
    is_middle = (ranks >= counts // 4) & (ranks < counts - counts // 4)
    return nanmean(np.where(is_middle, np.sort(values, axis=1), np.nan), axis=1)
