"""Gradient-boosted trees learn how speeds have departed from the historical profile (Friedman 2001).

One model serves all stations and lead times. It is trained from the road's earlier days with a fixed seed, so
it is the same in every run, and nothing of it is stored.
"""

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import ThreadpoolController

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.forecasting.deviation import carried_forward
from mhe_traffic.forecasting.stations import Stations
from mhe_traffic.history.profiles import nanmean
from mhe_traffic.traffic.readings import SPEED

_LONGEST_LEAD_S = 4500.0  # of the examples; the trees treat a longer one as this
_MOST_EXAMPLES = 200_000
_FEWEST_EXAMPLES = 1000
_NEIGHBOURS = (-2, -1, 1, 2, 3)  # queues come from downstream


class BoostedTrees:
    """The trees correct `carried_forward`, from the recent speeds of a station and of its neighbours."""

    def __init__(self, stations: Stations) -> None:
        self._stations = stations
        self._threads = ThreadpoolController()
        features, residuals = self._examples()
        self._is_used = np.isfinite(features).any(axis=0)
        self._trees = None
        if len(residuals) >= _FEWEST_EXAMPLES:
            self._trees = HistGradientBoostingRegressor(
                loss="absolute_error",
                max_iter=120,
                learning_rate=0.12,
                min_samples_leaf=50,
                max_features=0.4,
                max_bins=63,
                early_stopping=False,
                random_state=0,
            )
            with self._threads.limit(limits=1):  # threads wait for each other on a busy machine
                self._trees.fit(features[:, self._is_used], residuals)

    def changes(self, time_s: float, averages: Array, ahead_s: Array) -> Array:
        """Return the (leads, stations) changes of speed, with NaN where the earlier days do not tell.

        Args:
            averages: (averages, stations) the exponential averages of speed, the first being the latest.
        """
        stations = self._stations
        usual = stations.usual_speeds(time_s + np.r_[0, ahead_s])
        _, slots = stations.profiles.day_and_slot(np.full(len(ahead_s), time_s))
        recent = np.broadcast_to(averages, (len(ahead_s), *averages.shape))
        speeds = carried_forward(averages[0], usual[0], usual[1:], ahead_s[:, None])
        if self._trees is not None:
            features = _features(recent, usual[:1], usual[1:], slots, ahead_s)
            with self._threads.limit(limits=1):
                speeds += self._trees.predict(features[:, self._is_used]).reshape(speeds.shape)
        return speeds - averages[0]

    def _examples(self) -> tuple[Array, Array]:
        """Draw moments and lead times from the earlier days, and return their features and residuals."""
        stations = self._stations
        speeds = stations.values[:, :, SPEED]
        usual = stations.profiles.leave_one_out()[:, :, stations.numbers, SPEED]
        days, slots = np.nonzero(np.isfinite(speeds).any(axis=2))
        random = np.random.default_rng(0)
        # Each moment is drawn about four times at most, with other lead times.
        drawn = random.integers(len(days), size=min(_MOST_EXAMPLES // len(stations) + 1, 4 * len(days)))
        days = days[drawn]
        slots = slots[drawn]
        longest = max(_LONGEST_LEAD_S / stations.interval_s, 1)
        leads = np.round(longest ** random.random(len(drawn))).astype(int)
        ahead_s = leads * stations.interval_s
        later = np.minimum(slots + leads, speeds.shape[1] - 1)

        usual_now = usual[days, slots]
        usual_then = usual[days, later]
        features = _features(stations.averages[days, slots], usual_now, usual_then, slots, ahead_s)
        expected = carried_forward(speeds[days, slots], usual_now, usual_then, ahead_s[:, None])
        residuals = np.where(
            (later == slots + leads)[:, None], speeds[days, later] - expected, np.nan
        ).ravel()
        is_known = np.isfinite(residuals)
        return features[is_known], residuals[is_known]


def _features(averages: Array, usual_now: Array, usual_then: Array, slots: Indices, ahead_s: Array) -> Array:
    """Return a row for each moment and station. `averages` is (moments, averages, stations)."""
    speed = averages[:, 0]
    station = np.arange(speed.shape[1])
    trend = speed - averages[:, -2]
    lasting_deviation = averages[:, -1] - usual_now
    columns: list[np.ndarray] = [
        speed,
        usual_then,
        usual_now - speed,
        usual_then - speed,
        usual_then - usual_now,
    ]
    columns += [average - speed for average in averages.swapaxes(0, 1)[1:]]
    columns += [lasting_deviation, nanmean(speed - usual_now, axis=1)[:, None]]
    columns += [station, slots[:, None], ahead_s[:, None]]
    for step in _NEIGHBOURS:
        neighbour = np.clip(station + step, 0, len(station) - 1)
        columns += [speed[:, neighbour] - speed, trend[:, neighbour]]
    return np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, len(columns))
