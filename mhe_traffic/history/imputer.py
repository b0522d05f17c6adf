"""Lets dead detectors give predicted readings, and notices working ones that have changed their ways."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.history.profiles import HistoricalProfiles, known_mean
from mhe_traffic.history.regression import Regression
from mhe_traffic.traffic.grid import line_weights
from mhe_traffic.traffic.readings import SPEED, Readings, is_queued
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import Road

_NEIGHBOURS = 2  # on each side
_FEWEST_INTERVALS, _MOST_INTERVALS = 60, 5000
_CHECK_EVERY_S, _CHECKS_REMEMBERED = 900.0, 8
_CHANGED_STDS = 3.0


class ImputedReadings(NamedTuple):
    """Readings that no detector gave, and the standard deviations of their values."""

    readings: Readings
    std: Array


class _Relation(NamedTuple):
    """How the `wanted` values go with the `known` ones. Both count through detectors × quantities."""

    wanted: Indices
    known: Indices
    nearest: Indices
    line: Array  # from `nearest` to `wanted`
    regression: Regression | None = None

    def features(self, now: Array, before: Array, usual: Array) -> Array:
        """From one flat row each, or many."""
        earlier = np.where(
            np.isnan(before[..., self.nearest]), now[..., self.nearest], before[..., self.nearest]
        )
        own = usual[..., self.wanted]
        habit = own - usual[..., self.nearest] @ self.line
        return np.concatenate([now[..., self.nearest], now[..., self.known], earlier, own, habit], axis=-1)

    def straight(self, now: Array) -> Array:
        return now[..., self.nearest] @ self.line


class Imputer:
    """Predicts how a place departs from a straight line through today's readings, so today outranks habit."""

    def __init__(self, profiles: HistoricalProfiles, road: Road) -> None:
        self._habits, self._free_km_h = profiles, road.diagram.free_speed_km_h
        count = len(profiles.link)
        self._main = profiles.link == MAIN
        meets_m = {ramp.name: ramp.position_m for ramp in road.ramps}
        self._along_m = np.array(
            [meets_m.get(*key) for key in zip(profiles.link, profiles.position_m, strict=True)]
        )
        values, usual = (
            table.reshape(-1, 3 * count) for table in (profiles.values, profiles.usual_on_other_days())
        )
        rows = np.flatnonzero(np.isfinite(values).any(axis=1))
        rows = rows[:: -(-len(rows) // _MOST_INTERVALS)]
        self._typical = np.nan_to_num(known_mean(values, axis=0))
        self._examples = values[rows], values[rows - 1], np.where(np.isnan(usual), self._typical, usual)[rows]
        self._days = rows // profiles.values.shape[1]
        read = np.isfinite(values[rows]).astype(np.float32)
        self._together = read.T @ read
        self._sizes = (
            np.nan_to_num(np.sqrt(known_mean(((values - self._typical) ** 2).reshape(-1, 3), 0))) + 1e-9
        )
        self._relation = lru_cache(maxsize=3 * count)(self._fit)
        self._chosen = lru_cache(maxsize=20 * count)(self._choose)
        self._memory = {
            "newest": np.full((2, count, 3), np.nan),  # and the reading before it
            "read_s": np.full(count, -np.inf),
            "given_s": np.full(count, -np.inf),
            "checked_s": np.array(-np.inf),
            "drift": np.zeros((count, 3)),  # a running mean of misses, in standard deviations
            "changed": np.zeros(count, dtype=bool),
            "changed_s": np.full(count, np.nan),
        }

    @property
    def changed_s(self) -> Array:
        """When each detector was first found unlike its earlier days; NaN if never."""
        return self._memory["changed_s"]

    def take(self, screened: Readings) -> ImputedReadings | None:
        """With the readings of the next step: what detectors that are due, but silent, would have read."""
        profiles, memory = self._habits, self._memory
        numbers = profiles.numbers(screened)
        if not (heard := numbers >= 0).any():
            return None
        now_s, numbers = float(screened.time_s[heard][-1]), numbers[heard]
        memory["newest"][:, numbers] = screened.completed()[heard], memory["newest"][0, numbers]
        memory["read_s"][numbers] = now_s
        due_s = now_s - 0.99 * profiles.interval_s
        memory["newest"][:, memory["read_s"] < due_s] = np.nan
        usual = profiles.usual_at(np.array([now_s])).ravel()
        today = *memory["newest"].reshape(2, -1), np.where(np.isnan(usual), self._typical, usual)
        if now_s >= memory["checked_s"] + _CHECK_EVERY_S:
            self._check(today, now_s)
        missing = np.isnan(memory["newest"][0]) & (memory["given_s"] < due_s)[:, None]
        missing &= self._together.diagonal().reshape(-1, 3) >= _FEWEST_INTERVALS
        values, std = np.full((2, missing.size), np.nan)
        for relation in self._relations(missing.any(axis=1), memory["changed"]):
            assert relation.regression
            departure, std[relation.wanted] = relation.regression.predict(relation.features(*today))
            values[relation.wanted] = np.maximum(relation.straight(today[0]) + departure, 0)
        values = np.where(missing, values.reshape(-1, 3), np.nan)
        given = np.flatnonzero(np.isfinite(values).any(axis=1))
        memory["given_s"][given] = now_s
        return (
            ImputedReadings(self._readings(now_s, given, values), std.reshape(-1, 3)[given])
            if len(given)
            else None
        )

    def snapshot(self) -> dict[str, np.ndarray]:
        return {name: array.copy() for name, array in self._memory.items()}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        self._memory |= {name: np.array(array) for name, array in snapshot.items()}

    def _check(self, today: tuple[Array, ...], now_s: float) -> None:
        """Only free traffic is evidence, for an incident makes sound detectors unlike their past too."""
        memory = self._memory
        memory["checked_s"] = np.array(now_s)
        speeds, drift = memory["newest"][0, :, SPEED], memory["drift"].reshape(-1)
        queued = is_queued(speeds, self._free_km_h)
        for relation in self._relations(self._main & np.isfinite(speeds) & ~queued, memory["changed"]):
            assert relation.regression
            if not queued[relation.nearest // 3].any():
                expected = relation.straight(today[0]) + relation.regression.linear(relation.features(*today))
                misses = np.nan_to_num((today[0][relation.wanted] - expected) / relation.regression.std)
                steps = misses.clip(-2 * _CHANGED_STDS, 2 * _CHANGED_STDS) - drift[relation.wanted]
                drift[relation.wanted] += steps / _CHECKS_REMEMBERED
        # A changed detector makes its neighbours miss too, though by less. So one is named at a time.
        worst = np.abs(memory["drift"]).max(axis=1)
        memory["changed"] &= worst > _CHANGED_STDS / 2
        suspect = (worst * ~memory["changed"]).argmax()
        if worst[suspect] > _CHANGED_STDS and not memory["changed"][suspect]:
            memory["changed"][suspect] = True
            memory["changed_s"][suspect] = np.fmin(memory["changed_s"][suspect], now_s)
            memory["drift"][~memory["changed"]] /= 2

    def _relations(self, detectors: Mask, distrusted: Mask) -> list[_Relation]:
        working = (np.isfinite(self._memory["newest"][0]) & ~distrusted[:, None]).tobytes()
        found = (self._relation(*self._chosen(int(number), working)) for number in np.flatnonzero(detectors))
        return [relation for relation in found if relation.regression]

    def _choose(self, number: int, working: bytes) -> tuple[int, tuple[int, ...], tuple[int, ...]]:
        """What to go by: the nearest station on each side; then the next ones, and the ramps between."""
        own = 3 * number + self._together.diagonal()[3 * number : 3 * number + 3].argmax()
        enough = self._together[own] >= max(_FEWEST_INTERVALS, self._together[own, own] / 3)
        usable = (np.frombuffer(working, bool) & enough).reshape(-1, 3)
        usable[number] = False
        stations = np.flatnonzero(self._main & usable.any(axis=1))
        stations = stations[self._along_m[stations].argsort(kind="stable")]
        after = self._along_m[stations].searchsorted(self._along_m[number])
        nearest = stations[max(after - 1, 0) : after + 1]
        further = np.setdiff1d(stations[max(after - _NEIGHBOURS, 0) : after + _NEIGHBOURS], nearest)
        span_m = self._along_m[[number, *nearest]]
        ramps = np.flatnonzero(
            ~self._main & (self._along_m >= span_m.min()) & (self._along_m <= span_m.max())
        )
        columns = np.arange(usable.size).reshape(-1, 3)
        near, other = (columns[part][usable[part]].tolist() for part in (nearest, np.r_[further, ramps]))
        return number, tuple(near), tuple(other)

    def _fit(self, number: int, near: tuple[int, ...], other: tuple[int, ...]) -> _Relation:
        nearest, counts = (
            np.array(near, dtype=np.intp),
            self._together.diagonal()[3 * number : 3 * number + 3],
        )
        wanted = 3 * number + np.flatnonzero(counts >= counts.max() / 2)
        line = np.zeros((len(nearest), len(wanted)))
        for column, quantity in enumerate(wanted % 3):
            if len(same := np.flatnonzero(nearest % 3 == quantity)) and self._main[number]:
                line[same, column] = line_weights(
                    self._along_m[nearest[same] // 3], self._along_m[[number]]
                ).toarray()[0]
        for known in (other, ()):  # the further ones may have too little past in common
            relation = _Relation(wanted, np.array(known, dtype=np.intp), nearest, line)
            features = relation.features(*self._examples)
            departures = self._examples[0][:, wanted] - relation.straight(self._examples[0])
            whole = np.isfinite(features).all(axis=1) & np.isfinite(departures).all(axis=1)
            if len(nearest) and whole.sum() >= max(_FEWEST_INTERVALS, counts.max() / 4):
                fit = features[whole], departures[whole], self._days[whole]
                return relation._replace(
                    regression=Regression(*fit, np.arange(len(nearest)), self._sizes[nearest % 3])
                )
        return relation

    def _readings(self, time_s: float, given: Indices, values: Array) -> Readings:
        profiles, count = self._habits, len(given)
        places = profiles.sensor[given], profiles.link[given], profiles.position_m[given]
        intervals_s = np.full(count, profiles.interval_s)
        return Readings(
            np.full(count, time_s), *places, intervals_s, values[given], np.zeros(count, dtype=bool)
        )
