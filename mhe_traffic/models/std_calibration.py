"""Makes an estimator's standard deviations answer to the road that it is on."""

from collections import deque
from collections.abc import Mapping

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import FLOW, Readings
from mhe_traffic.traffic.road.places import MAIN

_MEMORY_S, _RECENT_S = 7200.0, 120.0
_MODEL_WEIGHT = 0.1  # in rounds of readings: what the model's own spread counts for
# Variances. A place's own quirks are a share of the usual one, however near a detector it lies.
_QUIRK_SHARE = 0.5
# The chances that a difference between two neighbours is one sharp jump, and that lost flow is a blockage.
_JUMP_CHANCE, _BLOCKAGE_CHANCE = 0.1, 0.5
_LINE_SHARE = 0.7  # of a straight line's squared miss, which an estimate shares


class StdCalibration:
    """A model's spread knows its assumptions and where the detectors stand, but not what they read.

    So it is scaled to how far each detector lies from a straight line through its neighbours, and widened
    between neighbours that disagree. No row's band rests on later readings than the row does.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid, self._sites_m = grid, grid.cuts[0].site_centres_m
        self._waiting: deque[Readings] = deque()
        count = len(self._sites_m)
        self._memory = {
            "time_s": np.array(-np.inf),
            "newest": np.full((3, count), np.nan),
            "fresh_until_s": np.full((3, count), -np.inf),
            "misses": np.zeros((2, 2)),  # of density and speed: a fading sum of `_left_out`, and its count
            "flows": np.full((2, count), np.nan),  # a recent mean and a long one
        }

    def take(self, screened: Readings) -> None:
        """The next readings, in time order. They may run ahead of the rows."""
        self._waiting.append(screened)

    def widened(self, time_s: float, fields: Array, std: Array) -> Array:
        """`std`, with a row each for density and speed, for the next row of a result."""
        while self._waiting and self._waiting[0].time_s[0] <= time_s + 1e-6:
            self._note(self._waiting.popleft(), std)
        main, memory = slice(len(self._sites_m)), self._memory
        total, count = memory["misses"].T + _MODEL_WEIGHT
        usual = np.median(std[:, main], axis=1, keepdims=True)
        *fresh, counted = np.where(memory["fresh_until_s"] >= time_s, memory["newest"], np.nan)
        # That detectors agreed with their neighbours says nothing once they are all silent.
        scale = np.maximum(total / count, np.isnan(fresh).all(axis=1))
        variance = scale[:, None] * (std**2 + _QUIRK_SHARE * usual**2)
        variance[:, main] += _JUMP_CHANCE * np.array([self._jump_variance(values) for values in fresh])
        # A blockage between two detectors shows first as vehicles that pass one and never reach the other.
        recent, long = memory["flows"]
        lost = self._jump_variance(np.where(np.isnan(counted), np.nan, recent / np.maximum(long, 1)))
        variance[:, main] += _BLOCKAGE_CHANCE * lost * fields[:FLOW, main] ** 2
        return np.sqrt(variance)

    def snapshot(self) -> dict[str, np.ndarray]:
        """Taken at a row, when nothing is waiting."""
        return {name: array.copy() for name, array in self._memory.items()}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        self._waiting.clear()
        self._memory |= {name: np.array(array) for name, array in snapshot.items()}

    def _note(self, readings: Readings, std: Array) -> None:
        readings = readings[(readings.link == MAIN) & ~readings.probe]
        if not len(readings):
            return
        memory, now_s, every_site = self._memory, readings.time_s[-1], self._grid.sites_of(readings)
        memory["misses"] *= np.exp((memory["time_s"] - now_s) / _MEMORY_S)
        memory["time_s"] = np.array(now_s)
        for quantity, every_value in enumerate(readings.completed().T):
            read = np.isfinite(every_value)
            sites, values, interval_s = every_site[read], every_value[read], readings.interval_s[read]
            memory["newest"][quantity, sites] = values
            memory["fresh_until_s"][quantity, sites] = now_s + 2 * interval_s
            if quantity == FLOW:
                kept, means = np.exp(-interval_s / [[_RECENT_S], [_MEMORY_S]]), memory["flows"][:, sites]
                memory["flows"][:, sites] = values + kept * np.nan_to_num(means - values)
            elif len(known := np.flatnonzero(memory["fresh_until_s"][quantity] >= now_s)) > 2:
                memory["misses"][quantity] += (
                    self._left_out(known, memory["newest"][quantity], std[quantity]),
                    1,
                )

    def _left_out(self, known: Indices, newest: Array, std: Array) -> float:
        """The mean squared miss at each inner detector, were it left out, over what `std` expects."""
        place_m, values = self._sites_m[known], newest[known]
        share = (place_m[1:-1] - place_m[:-2]) / (place_m[2:] - place_m[:-2])
        misses = values[1:-1] - (1 - share) * values[:-2] - share * values[2:]
        # Errors add up along the road, so those in the middle of two gaps make that of one double gap.
        middles = std[(known[:-1] + known[1:]) // 2] ** 2 + 1e-9
        return _LINE_SHARE * float(np.mean(misses**2 / (middles[:-1] + middles[1:])))

    def _jump_variance(self, values: Array) -> Array:
        """Around a straight line, if the truth jumps from one known value to the next anywhere between."""
        known = np.isfinite(values)
        if not known.any():
            return np.zeros(len(values))
        places_m = self._sites_m[known]
        line, squares = (np.interp(self._sites_m, places_m, part[known]) for part in (values, values**2))
        return np.maximum(squares - line**2, 0)
