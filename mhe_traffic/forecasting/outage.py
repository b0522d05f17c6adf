"""While the whole main line is silent, a forecast of the detectors stands in for their readings.

It is `carried_forward`: the last values, fading to the usual ones. Those are the historical profile where
there is one, and otherwise the mean of the record so far. The estimator weighs it against its model.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.forecasting.deviation import carried_forward, remaining_share, vague_std
from mhe_traffic.history.imputer import ImputedReadings
from mhe_traffic.history.profiles import HistoricalProfiles, nanmean
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.tuning import SHORT_RANGE_S, SMOOTHING_MEMORIES_S


class OutageForecast:
    """This keeps the recent and the mean readings of the detectors, as (sites, 3)."""

    def __init__(
        self, grid: Grid, profiles: HistoricalProfiles | None, time_step_s: float, steps_per_period: int
    ) -> None:
        self._grid = grid
        self._profiles = profiles
        self._time_step_s = time_step_s
        self._steps_per_period = steps_per_period
        self._read_step = 0
        self._recent = np.full((grid.n_sites, 3), np.nan)
        self._sums = np.zeros((2, grid.n_sites, 3))  # of the values, and their count

    def take(self, step: int, screened: Readings) -> None:
        """Take the readings of a step."""
        values = screened.completed()
        if np.isfinite(values[screened.link == MAIN]).any():
            self._read_step = step
        entries, quantities = np.nonzero(
            np.isfinite(values) & (~screened.probe & (screened.interval_s > 0))[:, None]
        )
        index = self._grid.sites_of(screened)[entries], quantities
        read = values[entries, quantities]
        # A single short reading is too noisy to carry forward.
        kept = np.exp(-screened.interval_s[entries] / SMOOTHING_MEMORIES_S[0])
        self._recent[index] = read + kept * np.nan_to_num(self._recent[index] - read)
        self._sums[0][index] += read
        self._sums[1][index] += 1

    def due(self, step: int) -> ImputedReadings | None:
        """Return the forecast readings of a step, if any. At short range the model does better alone."""
        periods, within = divmod(step - self._read_step, self._steps_per_period)
        ahead_s = (step - self._read_step) * self._time_step_s
        if within or periods < 2 or ahead_s <= SHORT_RANGE_S:
            return None
        if not self._sums[:, self._grid.site_link == MAIN].any():
            return None
        time_s = step * self._time_step_s
        usual_before, _ = self._usual(time_s - ahead_s)
        usual, usual_variance = self._usual(time_s)
        last = np.where(np.isnan(self._recent), usual_before, self._recent)
        values = np.maximum(carried_forward(last, usual_before, usual, ahead_s), 0)
        remaining = remaining_share(ahead_s)
        # A large deviation, such as an incident's queue, does not fade: it lasts or it ends.
        variance = remaining * (1 - remaining) * (last - usual_before) ** 2
        variance += (1 - remaining**2) * usual_variance
        sites = np.flatnonzero(np.isfinite(values).any(axis=1))
        return ImputedReadings(self._as_readings(time_s, sites, values[sites]), np.sqrt(variance[sites]))

    def snapshot(self) -> dict[str, np.ndarray]:
        """Return a copy of all that is remembered."""
        return {
            "read_step": np.array(self._read_step),
            "recent": self._recent.copy(),
            "sums": self._sums.copy(),
        }

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Go back to a `snapshot`."""
        self._read_step = int(snapshot["read_step"])
        self._recent = snapshot["recent"].copy()
        self._sums = snapshot["sums"].copy()

    def _usual(self, time_s: float) -> tuple[Array, Array]:
        """Return the usual values at a time, and the variance of a day about them."""
        sums, counts = self._sums
        values = sums / np.where(counts, counts, np.nan)
        variance = self._vague_variance.copy()
        if self._profiles:
            sites = self._history_sites
            _, (slot,) = self._profiles.day_and_slot(np.array([time_s]))
            profile = self._profiles.at(np.array([time_s]))[0]
            is_known = np.isfinite(profile)
            values[sites] = np.where(is_known, profile, values[sites])
            is_known &= np.isfinite(self._history_variances[slot])
            variance[sites] = np.where(is_known, self._history_variances[slot], variance[sites])
        return values, variance

    @cached_property
    def _vague_variance(self) -> Array:
        return vague_std(self._grid).T ** 2

    @cached_property
    def _history_sites(self) -> Indices:
        assert self._profiles
        return self._grid.sites_at(self._profiles.link, self._profiles.position_m)

    @cached_property
    def _history_variances(self) -> Array:
        """Return the (slots, detectors, 3) mean squared errors of the profile, on days that it lacks."""
        assert self._profiles
        return nanmean((self._profiles.values - self._profiles.leave_one_out()) ** 2, axis=0)

    def _as_readings(self, time_s: float, sites: Indices, values: Array) -> Readings:
        return Readings(
            time_s=np.full(len(sites), time_s),
            sensor=np.full(len(sites), "", dtype=object),
            link=self._grid.site_link[sites],
            position_m=self._grid.site_position_m[sites],
            interval_s=np.full(len(sites), self._steps_per_period * self._time_step_s),
            values=values,
            probe=np.zeros(len(sites), dtype=bool),
        )
