"""The two forecasts from earlier days are made at the stations, and interpolated to all sites."""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.forecasting.analogues import Analogues
from mhe_traffic.forecasting.stations import Stations
from mhe_traffic.traffic.readings import SPEED


class HistoryForecasts:
    """These are the forecasts of the `Analogues` and of the `BoostedTrees`, which forecast only speed."""

    def __init__(self, stations: Stations) -> None:
        # Loading scikit-learn takes a second, which only these forecasts need.
        from mhe_traffic.forecasting.boosting import BoostedTrees

        self._sites = stations.sites
        self._to_sites = stations.to_sites()
        self._analogues = Analogues(stations)
        self._trees = BoostedTrees(stations)
        self._lowest = np.fmin.reduce(stations.values, axis=(0, 1, 3))[:, None]
        self._highest = np.fmax.reduce(stations.values, axis=(0, 1, 3))[:, None]

    def forecasts(self, time_s: float, averages: Array, ahead_s: Array) -> Array:
        """Return both as (leads, 2, 3, sites), within the range of the earlier days and the present state.

        Args:
            averages: (averages, 3, sites) the exponential averages, of which the first is the present state.
        """
        now = averages[0]
        at_stations = averages[..., self._sites]
        by_analogues = self._analogues.changes(time_s, at_stations[0], at_stations[:, SPEED], ahead_s)
        by_trees = by_analogues.copy()
        by_trees[:, SPEED] = self._trees.changes(time_s, at_stations[:, SPEED], ahead_s)
        changes = np.nan_to_num(np.stack([by_analogues, by_trees], axis=1))
        changes = (changes.reshape(-1, len(self._sites)) @ self._to_sites).reshape(*changes.shape[:-1], -1)
        return np.clip(now + changes, np.fmin(self._lowest, now), np.fmax(self._highest, now))
