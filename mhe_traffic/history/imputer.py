"""This module imputes the readings of dead detectors, and detects working ones that have drifted.

A column is one quantity of one detector: an index into (detectors, quantities), flattened.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.history.profiles import HistoricalProfiles, nanmean
from mhe_traffic.history.regression import Regression
from mhe_traffic.traffic.grid import interpolation_weights
from mhe_traffic.traffic.readings import QUANTITIES, SPEED, Readings, is_congested
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road

_N_QUANTITIES = len(QUANTITIES)
_STATIONS_PER_SIDE = 2
_FEWEST_INTERVALS = 60  # to train a regression on
_MOST_INTERVALS = 5000
_DRIFT_CHECK_EVERY_S = 900.0
_DRIFT_MEMORY_CHECKS = 8
_DRIFT_THRESHOLD_STDS = 3.0


class ImputedReadings(NamedTuple):
    """These readings were predicted, not measured. `std` has the shape and the units of their values."""

    readings: Readings
    std: Array


class _Inputs(NamedTuple):
    """A prediction rests on these arrays, each (columns,) for one interval or (intervals, columns)."""

    current: Array
    previous: Array  # of the interval before
    profile: Array


class _Predictor(NamedTuple):
    """A predictor gives one detector's deviation from the interpolation between its adjacent stations."""

    targets: Indices  # the detector's own columns
    adjacent: Indices  # those of the nearest station on each side
    further: Indices  # those of the next stations, and of ramps
    interpolation: Array  # (adjacent, targets) weights
    regression: Regression | None = None

    def features(self, inputs: _Inputs) -> Array:
        """Return the regression's features, with a row for each interval of the inputs."""
        adjacent = inputs.current[..., self.adjacent]
        further = inputs.current[..., self.further]
        previous = inputs.previous[..., self.adjacent]
        previous = np.where(np.isnan(previous), adjacent, previous)
        profile = inputs.profile[..., self.targets]
        profile_deviation = profile - self.interpolate(inputs.profile)
        return np.concatenate([adjacent, further, previous, profile, profile_deviation], axis=-1)

    def interpolate(self, values: Array) -> Array:
        """Interpolate the targets linearly between the adjacent stations' columns of `values`."""
        return values[..., self.adjacent] @ self.interpolation


class Imputer:
    """The imputer predicts the readings of silent detectors from the working ones and the earlier days.

    It predicts a deviation from the linear interpolation of today's readings, so an unusual day is not
    drawn towards the historical profile.

    Attributes:
        changed_s: (detectors,) when each was first found unlike its earlier days; NaN if never.
    """

    def __init__(self, profiles: HistoricalProfiles, road: Road) -> None:
        self._profiles = profiles
        self._free_speed_km_h = road.diagram.free_speed_km_h
        n_detectors = len(profiles.link)
        self._on_main = profiles.link == MAIN
        # A ramp's detector counts as standing where the ramp meets the main line.
        junctions_m = {ramp.name: ramp.position_m for ramp in road.ramps}
        locations = zip(profiles.link, profiles.position_m, strict=True)
        self._position_m = np.array([junctions_m.get(link, position_m) for link, position_m in locations])

        values = profiles.values.reshape(-1, _N_QUANTITIES * n_detectors)
        rows = np.flatnonzero(np.isfinite(values).any(axis=1))
        stride = math.ceil(len(rows) / _MOST_INTERVALS)
        rows = rows[::stride]
        self._column_means = np.nan_to_num(nanmean(values, axis=0))
        profile = self._without_gaps(profiles.leave_one_out().reshape(values.shape))
        self._training = _Inputs(values[rows], values[rows - 1], profile[rows])
        self._training_days = rows // profiles.values.shape[1]
        self._is_read = np.isfinite(values[rows])
        self._counts = self._is_read.sum(axis=0).reshape(-1, _N_QUANTITIES)
        squares = ((values - self._column_means) ** 2).reshape(-1, _N_QUANTITIES)
        self._quantity_std = np.nan_to_num(np.sqrt(nanmean(squares, 0))) + 1e-9
        self._cached_fit = lru_cache(maxsize=3 * n_detectors)(self._fit)
        self._cached_input_columns = lru_cache(maxsize=20 * n_detectors)(self._input_columns)

        self._current = np.full((n_detectors, _N_QUANTITIES), np.nan)
        self._previous = np.full((n_detectors, _N_QUANTITIES), np.nan)
        self._read_s = np.full(n_detectors, -np.inf)
        self._imputed_s = np.full(n_detectors, -np.inf)
        self._checked_s = -np.inf
        self._drift = np.zeros((n_detectors, _N_QUANTITIES))  # a moving average of standardised residuals
        self._changed = np.zeros(n_detectors, dtype=bool)
        self.changed_s = np.full(n_detectors, np.nan)

    def take(self, screened: Readings) -> ImputedReadings | None:
        """Take the next step's readings, and impute those of detectors that are due but silent, if any."""
        numbers = self._profiles.detector_indices(screened)
        matched = numbers >= 0
        if not matched.any():
            return None
        now_s = float(screened.time_s[matched][-1])
        numbers = numbers[matched]
        self._previous[numbers] = self._current[numbers]
        self._current[numbers] = screened.completed()[matched]
        self._read_s[numbers] = now_s
        expired_before_s = now_s - 0.99 * self._profiles.interval_s
        expired = self._read_s < expired_before_s
        self._current[expired] = np.nan
        self._previous[expired] = np.nan

        profile = self._without_gaps(self._profiles.at(np.array([now_s])).ravel())
        inputs = _Inputs(self._current.ravel(), self._previous.ravel(), profile)
        if now_s >= self._checked_s + _DRIFT_CHECK_EVERY_S:
            self._checked_s = now_s
            self._update_drift(inputs)
            self._flag_changed(now_s)

        missing = np.isnan(self._current) & (self._imputed_s < expired_before_s)[:, None]
        missing &= self._counts >= _FEWEST_INTERVALS
        values, std = self._predict(missing, inputs)
        imputed = np.flatnonzero(np.isfinite(values).any(axis=1))
        if not len(imputed):
            return None
        self._imputed_s[imputed] = now_s
        return ImputedReadings(self._as_readings(now_s, imputed, values), std[imputed])

    def snapshot(self) -> dict[str, np.ndarray]:
        """Return a copy of the running state, under the keys that checkpoints store."""
        return {
            "newest": np.array([self._current, self._previous]),
            "read_s": self._read_s.copy(),
            "given_s": self._imputed_s.copy(),
            "checked_s": np.array(self._checked_s),
            "drift": self._drift.copy(),
            "changed": self._changed.copy(),
            "changed_s": self.changed_s.copy(),
        }

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Return to the state of a `snapshot`."""
        self._current, self._previous = snapshot["newest"].copy()
        self._read_s = snapshot["read_s"].copy()
        self._imputed_s = snapshot["given_s"].copy()
        self._checked_s = float(snapshot["checked_s"])
        self._drift = snapshot["drift"].copy()
        self._changed = snapshot["changed"].copy()
        self.changed_s = snapshot["changed_s"].copy()

    def _without_gaps(self, profile: Array) -> Array:
        return np.where(np.isnan(profile), self._column_means, profile)

    def _predict(self, missing: Mask, inputs: _Inputs) -> tuple[Array, Array]:
        """Return the `missing` values, NaN elsewhere, and standard deviations; all (detectors, 3)."""
        values = np.full(missing.size, np.nan)
        std = np.full(missing.size, np.nan)
        for predictor in self._predictors(np.any(missing, axis=1)):
            assert predictor.regression
            deviation, deviation_std = predictor.regression.predict(predictor.features(inputs))
            values[predictor.targets] = np.maximum(predictor.interpolate(inputs.current) + deviation, 0)
            std[predictor.targets] = deviation_std
        return np.where(missing, values.reshape(missing.shape), np.nan), std.reshape(missing.shape)

    def _update_drift(self, inputs: _Inputs) -> None:
        """Average the residuals in free traffic only, since an incident gives valid detectors large ones."""
        speed_km_h = self._current[:, SPEED]
        queued = is_congested(speed_km_h, self._free_speed_km_h)
        drift = self._drift.reshape(-1)  # a view, by column
        is_known = self._counts.max(axis=1) >= _FEWEST_INTERVALS
        for predictor in self._predictors(is_known & self._on_main & np.isfinite(speed_km_h) & ~queued):
            assert predictor.regression
            if queued[predictor.adjacent // _N_QUANTITIES].any():
                continue
            deviation = predictor.regression.linear(predictor.features(inputs))
            expected = predictor.interpolate(inputs.current) + deviation
            residuals = (inputs.current[predictor.targets] - expected) / predictor.regression.std
            residuals = np.nan_to_num(residuals).clip(-2 * _DRIFT_THRESHOLD_STDS, 2 * _DRIFT_THRESHOLD_STDS)
            drift[predictor.targets] += (residuals - drift[predictor.targets]) / _DRIFT_MEMORY_CHECKS

    def _flag_changed(self, now_s: float) -> None:
        """Flag one detector at a time, since its drift gives its neighbours smaller residuals too."""
        largest = np.abs(self._drift).max(axis=1)
        self._changed &= largest > _DRIFT_THRESHOLD_STDS / 2
        unflagged = np.where(self._changed, 0, largest)
        worst = unflagged.argmax()
        if unflagged[worst] > _DRIFT_THRESHOLD_STDS:
            self._changed[worst] = True
            self.changed_s[worst] = np.fmin(self.changed_s[worst], now_s)
            self._drift[~self._changed] /= 2

    def _predictors(self, detectors: Mask) -> list[_Predictor]:
        """Return a predictor for each of the detectors that the working, unchanged ones can predict."""
        working = np.isfinite(self._current) & ~self._changed[:, None]
        hashable = working.tobytes()
        predictors = []
        for number in np.flatnonzero(detectors).tolist():
            adjacent, further = self._cached_input_columns(number, hashable)
            predictor = self._cached_fit(number, adjacent, further)
            if predictor.regression:
                predictors.append(predictor)
        return predictors

    def _input_columns(self, number: int, working: bytes) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Choose the columns of the nearest station on each side; and of the next ones and the ramps."""
        most_read = _N_QUANTITIES * number + self._counts[number].argmax()
        joint_counts = self._is_read[self._is_read[:, most_read]].sum(axis=0)
        enough = joint_counts >= max(_FEWEST_INTERVALS, joint_counts[most_read] / 3)
        usable = (np.frombuffer(working, bool) & enough).reshape(-1, _N_QUANTITIES)
        usable[number] = False
        stations = np.flatnonzero(self._on_main & usable.any(axis=1))
        stations = stations[self._position_m[stations].argsort(kind="stable")]
        after = self._position_m[stations].searchsorted(self._position_m[number])
        adjacent = stations[max(after - 1, 0) : after + 1]
        nearby = stations[max(after - _STATIONS_PER_SIDE, 0) : after + _STATIONS_PER_SIDE]
        span_m = self._position_m[[number, *adjacent]]
        between = (self._position_m >= span_m.min()) & (self._position_m <= span_m.max())
        further = np.r_[np.setdiff1d(nearby, adjacent), np.flatnonzero(~self._on_main & between)]
        columns = np.arange(usable.size).reshape(usable.shape)
        adjacent_columns = columns[adjacent][usable[adjacent]]
        further_columns = columns[further][usable[further]]
        return tuple(adjacent_columns.tolist()), tuple(further_columns.tolist())

    def _fit(self, number: int, adjacent: tuple[int, ...], further: tuple[int, ...]) -> _Predictor:
        """Train one detector's predictor. It has no regression if too few intervals are complete."""
        counts = self._counts[number]
        targets = _N_QUANTITIES * number + np.flatnonzero(counts >= counts.max() / 2)
        columns = np.array(adjacent, dtype=np.intp)
        interpolation = self._interpolation(number, columns, targets)
        training = self._training
        for extra in (further, ()):  # the further columns may share too few intervals with the others
            predictor = _Predictor(targets, columns, np.array(extra, dtype=np.intp), interpolation)
            features = predictor.features(training)
            deviations = training.current[:, targets] - predictor.interpolate(training.current)
            complete = np.isfinite(features).all(axis=1) & np.isfinite(deviations).all(axis=1)
            if len(columns) and complete.sum() >= max(_FEWEST_INTERVALS, counts.max() / 4):
                regression = Regression(
                    features[complete],
                    deviations[complete],
                    self._training_days[complete],
                    distance_columns=np.arange(len(columns)),
                    distance_scales=self._quantity_std[columns % _N_QUANTITIES],
                )
                return predictor._replace(regression=regression)
        return predictor

    def _interpolation(self, number: int, adjacent: Indices, targets: Indices) -> Array:
        """Return the (adjacent, targets) weights of linear interpolation. A ramp's detector has zeros."""
        weights = np.zeros((len(adjacent), len(targets)))
        for target, quantity in enumerate(targets % _N_QUANTITIES):
            same_quantity = np.flatnonzero(adjacent % _N_QUANTITIES == quantity)
            if len(same_quantity) and self._on_main[number]:
                stations_m = self._position_m[adjacent[same_quantity] // _N_QUANTITIES]
                row = interpolation_weights(stations_m, self._position_m[[number]])
                weights[same_quantity, target] = row.toarray()[0]
        return weights

    def _as_readings(self, time_s: float, detectors: Indices, values: Array) -> Readings:
        profiles = self._profiles
        return Readings(
            time_s=np.full(len(detectors), time_s),
            sensor=profiles.sensor[detectors],
            link=profiles.link[detectors],
            position_m=profiles.position_m[detectors],
            interval_s=np.full(len(detectors), profiles.interval_s),
            values=values[detectors],
            probe=np.zeros(len(detectors), dtype=bool),
        )
