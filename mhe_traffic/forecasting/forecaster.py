"""A forecaster issues a forecast with each row of an online estimate.

Its candidates are the road model run forward, the present state and its exponential averages, and with
earlier days the `Analogues` and the `BoostedTrees`. A `Combination` for each lead time weighs them.
"""

from collections.abc import Mapping

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.estimators.snapshots import under_prefix, with_prefix
from mhe_traffic.forecasting.combination import Combination
from mhe_traffic.forecasting.deviation import remaining_share, vague_std
from mhe_traffic.forecasting.from_history import HistoryForecasts
from mhe_traffic.forecasting.present import Present
from mhe_traffic.forecasting.stations import Stations, smoothing_factors
from mhe_traffic.history.profiles import HistoricalProfiles
from mhe_traffic.models.road_model import RoadModel
from mhe_traffic.results.rows import Forecast, PhysicalRange, Row
from mhe_traffic.traffic import tuning
from mhe_traffic.traffic.diagrams.base import queued_share
from mhe_traffic.traffic.readings import SLOWEST_KM_H, SPEED, Readings

_TRIP_LEADS_S = (300, 900, 1800)  # a trip drives through the forecasts of these
# In so many steps a queue's waves cross about 17 cells. Further on, the model has no skill.
_MOST_MODEL_STEPS = 120


class Forecaster:
    """A forecaster takes an online run's readings and rows, in time order.

    Args:
        ahead_s: the lead times, which are multiples of `every_s`.
    """

    def __init__(
        self,
        road_model: RoadModel,
        profiles: HistoricalProfiles | None,
        every_s: float,
        ahead_s: Array,
    ) -> None:
        grid = road_model.grid
        self._road_model = road_model
        self._every_s = every_s
        self._present = Present(grid, every_s)
        self._physical = PhysicalRange(grid)
        self._unit = vague_std(grid)
        self._free_km_h = grid.at_sites("free_speed_km_h")
        self._averages: Array | None = None  # (averages, 3, sites); the first is the present state
        stations = Stations(profiles, grid) if profiles else None
        self._history = HistoryForecasts(stations) if stations else None

        asked = [round(lead_s / every_s) for lead_s in ahead_s]
        for_trips = [max(round(lead_s / every_s), 1) for lead_s in _TRIP_LEADS_S]
        self._leads = np.union1d(asked, for_trips).astype(int)  # in rows
        self._asked = self._leads.searchsorted(asked)
        self._for_trips = self._leads.searchsorted(np.unique(for_trips))
        self._combinations = {
            lead: Combination(lead, every_s, *self._prior(lead * every_s)) for lead in self._leads.tolist()
        }

    def take(self, screened: Readings) -> None:
        """Take the next step's readings."""
        self._present.take(screened)

    def issue(self, row: Row) -> Forecast:
        """Learn from the next row, and return its forecast."""
        number = round(row.time_s / self._every_s)
        now, outcome, unseen_variance = self._present.of(row)
        before = now[None] if self._averages is None else self._averages
        self._averages = before + smoothing_factors(self._every_s)[:, None, None] * (now - before)
        checked = np.flatnonzero(np.isfinite(outcome).any(axis=0))

        fields = []
        variances = []
        for combination, candidates in zip(self._combinations.values(), self._candidates(row), strict=True):
            combination.learn(number, outcome / self._unit)
            queued = queued_share(candidates[:, SPEED].min(axis=0) / self._free_km_h)
            forecast, variance = combination.issue(number, candidates / self._unit, queued, checked)
            fields.append(self._physical(forecast * self._unit))
            variances.append(variance * self._unit**2 + unseen_variance)
        trip_s = self._trip_s(now[SPEED], np.array(fields)[self._for_trips, SPEED])
        return Forecast(np.array(fields)[self._asked], np.sqrt(variances)[self._asked], trip_s)

    def snapshot(self) -> dict[str, np.ndarray]:
        """Return all that is remembered, as plain arrays."""
        arrays = with_prefix("present/", self._present.snapshot())
        if self._averages is not None:
            arrays["averages"] = self._averages
        for lead, combination in self._combinations.items():
            arrays |= with_prefix(f"{lead}/", combination.snapshot())
        return arrays

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Go back to a `snapshot`. A lead time that it lacks starts to learn now."""
        self._present.restore(under_prefix("present/", snapshot))
        self._averages = snapshot.get("averages")
        for lead, combination in self._combinations.items():
            if arrays := under_prefix(f"{lead}/", snapshot):
                combination.restore(arrays)

    def _prior(self, ahead_s: float) -> tuple[Array, float]:
        """Return the weights of the model, the averages and the history, and the error's variance.

        That of a random walk grows without end, whereas that of a deviation from the usual day levels off.
        """
        weights = np.zeros(2 + len(tuning.SMOOTHING_MEMORIES_S))
        weights[:3] = tuning.PRIOR_FORECAST_WEIGHTS
        if self._history is None:
            return weights, ahead_s / tuning.RANDOM_WALK_S
        recent_share = np.exp(-ahead_s / tuning.SHORT_RANGE_S)
        levelled_s = tuning.DEVIATION_MEMORY_S / 2 * float(1 - remaining_share(ahead_s) ** 2)
        return np.r_[recent_share * weights, [(1 - recent_share) / 2] * 2], levelled_s / tuning.RANDOM_WALK_S

    def _candidates(self, row: Row) -> Array:
        """Return the forecasts that are combined, as (leads, candidates, 3, sites)."""
        assert self._averages is not None
        averages = np.broadcast_to(self._averages, (len(self._leads), *self._averages.shape))
        candidates = [self._model_forecasts(row)[:, None], averages]
        if self._history:
            candidates.append(
                self._history.forecasts(row.time_s, self._averages, self._leads * self._every_s)
            )
        return np.concatenate(candidates, axis=1)

    def _model_forecasts(self, row: Row) -> Array:
        """Run the model forward from the row's end, and return the (leads, 3, sites) fields."""
        steps_per_row = round(self._every_s / self._road_model.time_step_s)
        last_steps = np.minimum(self._leads * steps_per_row, _MOST_MODEL_STEPS)
        assert row.state is not None
        states = self._road_model.run_forward(row.state, last_steps[-1])
        by_last_step = {
            last: self._physical(self._road_model.fields(states[max(last - steps_per_row, 0) : last]))
            for last in set(last_steps)
        }
        return np.array([by_last_step[last] for last in last_steps])

    def _trip_s(self, now_km_h: Array, later_km_h: Array) -> float:
        """Drive along the main line, leaving now, through the forecast speeds. The last of them holds."""
        middles_s = (np.r_[0, self._leads[self._for_trips]] - 0.5) * self._every_s
        speeds_km_h = np.maximum(np.r_[now_km_h[None], later_km_h], SLOWEST_KM_H)
        trip_s = 0.0
        for site, length_m in enumerate(np.diff(self._road_model.grid.meshes[0].site_edges_m)):
            trip_s += 3.6 * length_m / np.interp(trip_s, middles_s, speeds_km_h[:, site])
        return trip_s
