"""Calibrate an estimator's standard deviations to the road that it is on.

A model's variance reflects its assumptions and where the detectors stand, but not what they read. So it is
scaled by leave-one-out cross-validation of a straight line between the detectors, and widened between
neighbours that disagree. No row's standard deviation rests on later readings than the row does.
"""

from collections import deque
from collections.abc import Mapping

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.traffic import tuning
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.hold import ZeroOrderHold
from mhe_traffic.traffic.readings import FLOW, Readings
from mhe_traffic.traffic.road.places import MAIN


class StdCalibration:
    """This keeps the recent readings of the main line's detectors, by site."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._sites_m = grid.meshes[0].site_centres_m
        self._waiting: deque[Readings] = deque()
        self._forecasts: deque[tuple[Readings, Array]] = deque()
        self._forecast_variance = ZeroOrderHold(2, len(self._sites_m))
        self._time_s = -np.inf
        self._latest = ZeroOrderHold(3, len(self._sites_m))
        # For density and for speed: a discounted sum of `_left_out_error`, and its count.
        self._errors = np.zeros((2, 2))
        self._mean_flows = np.full((2, len(self._sites_m)), np.nan)  # with short memory, and with long

    def take(self, screened: Readings) -> None:
        """Take the next readings, in time order. They may run ahead of the rows."""
        self._waiting.append(screened)

    def take_forecast(self, readings: Readings, std: Array) -> None:
        """Take readings that are forecast for an outage. Their errors last, so they bound those of a row."""
        self._forecasts.append((readings, std))

    def calibrated(self, time_s: float, fields: Array, std: Array) -> Array:
        """Return the standard deviations of the next row of a result.

        Args:
            fields: (3, sites) its density, speed and flow.
            std: (2, sites) the estimator's own, of density and speed.
        """
        while self._waiting and self._waiting[0].time_s[0] <= time_s + 1e-6:
            self._update(self._waiting.popleft(), std)
        while self._forecasts and self._forecasts[0][0].time_s[0] <= time_s + 1e-6:
            self._hold_forecast(*self._forecasts.popleft())
        main = slice(len(self._sites_m))
        latest = self._latest.at(time_s)

        total, count = self._errors.T + tuning.MODEL_WEIGHT_READINGS
        # That detectors agreed with their neighbours says nothing once they are all silent.
        are_all_silent = np.isnan(latest[:FLOW]).all(axis=1)
        scale = np.maximum(total / count, np.where(are_all_silent, 1.0, 0.0))
        median_std = np.median(std[:, main], axis=1, keepdims=True)
        variance = scale[:, None] * (std**2 + tuning.LOCAL_VARIANCE_SHARE * median_std**2)

        jumps = np.array([self._jump_variance(values) for values in latest[:FLOW]])
        variance[:, main] += tuning.JUMP_PROBABILITY * jumps

        # A blockage between two detectors shows first as vehicles that pass one and never reach the other.
        recent, usual = self._mean_flows
        flow_shares = np.where(np.isnan(latest[FLOW]), np.nan, recent / np.maximum(usual, 1))
        variance[:, main] += (
            tuning.BLOCKAGE_PROBABILITY * self._jump_variance(flow_shares) * fields[:FLOW, main] ** 2
        )
        forecast_variance = np.where(np.c_[are_all_silent], self._forecast_variance.at(time_s), np.nan)
        variance[:, main] = np.fmax(variance[:, main], forecast_variance)
        return np.sqrt(variance)

    def snapshot(self) -> Snapshot:
        """Return all that is remembered. It is taken at a row, when nothing is waiting."""
        return {
            "time_s": np.array(self._time_s),
            "newest": self._latest.values.copy(),
            "fresh_until_s": self._latest.expires_s.copy(),
            "misses": self._errors.copy(),
            "flows": self._mean_flows.copy(),
            "forecast": np.array([self._forecast_variance.values, self._forecast_variance.expires_s]),
        }

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Go back to a `snapshot`."""
        self._waiting.clear()
        self._time_s = float(snapshot["time_s"])
        self._latest.put(..., snapshot["newest"], snapshot["fresh_until_s"])
        self._errors = np.array(snapshot["misses"])
        self._mean_flows = np.array(snapshot["flows"])
        self._forecasts.clear()
        self._forecast_variance.put(..., *snapshot.get("forecast", (np.nan, -np.inf)))

    def _hold_forecast(self, readings: Readings, std: Array) -> None:
        for quantity in range(FLOW):
            known = (readings.link == MAIN) & np.isfinite(std[:, quantity])
            if known.any():
                variance = np.interp(self._sites_m, readings.position_m[known], std[known, quantity] ** 2)
                self._forecast_variance.put(quantity, variance, readings.time_s[0] + readings.interval_s[0])

    def _update(self, readings: Readings, std: Array) -> None:
        readings = readings[(readings.link == MAIN) & ~readings.probe]
        if not len(readings):
            return
        now_s = float(readings.time_s[-1])
        self._errors *= np.exp((self._time_s - now_s) / tuning.CALIBRATION_MEMORY_S)
        self._time_s = now_s
        all_sites = self._grid.sites_of(readings)
        for quantity, all_values in enumerate(readings.completed().T):
            read = np.isfinite(all_values)
            sites = all_sites[read]
            values = all_values[read]
            interval_s = readings.interval_s[read]
            self._latest.put((quantity, sites), values, now_s + 2 * interval_s)
            latest = self._latest.at(now_s)[quantity]
            if quantity == FLOW:
                decay = np.exp(-interval_s / [[tuning.RECENT_FLOW_MEMORY_S], [tuning.CALIBRATION_MEMORY_S]])
                self._mean_flows[:, sites] = values + decay * np.nan_to_num(
                    self._mean_flows[:, sites] - values
                )
            elif np.isfinite(latest).sum() > 2:
                self._errors[quantity] += self._left_out_error(latest, std[quantity]), 1

    def _left_out_error(self, latest: Array, std: Array) -> float:
        """Return the mean squared error at each inner detector, were it left out, over what `std` expects."""
        known = np.flatnonzero(np.isfinite(latest))
        position_m = self._sites_m[known]
        values = latest[known]
        weight = (position_m[1:-1] - position_m[:-2]) / (position_m[2:] - position_m[:-2])
        errors = values[1:-1] - (1 - weight) * values[:-2] - weight * values[2:]
        # Errors add up along the road, so those in the middle of two gaps make that of one double gap.
        in_gaps = std[(known[:-1] + known[1:]) // 2] ** 2 + 1e-9
        return tuning.INTERPOLATION_ERROR_SHARE * float(np.mean(errors**2 / (in_gaps[:-1] + in_gaps[1:])))

    def _jump_variance(self, values: Array) -> Array:
        """Return the variance about a straight line, if the truth jumps anywhere between two known values."""
        known = np.isfinite(values)
        if not known.any():
            return np.zeros(len(values))
        mean = np.interp(self._sites_m, self._sites_m[known], values[known])
        mean_square = np.interp(self._sites_m, self._sites_m[known], values[known] ** 2)
        return np.maximum(mean_square - mean**2, 0)
