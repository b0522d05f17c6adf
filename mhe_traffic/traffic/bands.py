"""Makes an estimator's standard deviations answer to the road that it is on."""

from collections import deque
from collections.abc import Mapping

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import FLOW, Readings
from mhe_traffic.traffic.road.road import MAIN

T = dict(mem=3600.0, prior=3.0, jump=1.0, block=1.0, k=1.0)
_MEAN_MISS_PER_STD = np.sqrt(2 / np.pi)


class Bands:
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
            "misses": np.zeros(
                (2, 2)
            ),  # for density and speed: their fading sum in expected misses, and count
            "flows": np.full((2, count), np.nan),  # a short and a long mean
        }

    def take(self, sound: Readings) -> None:
        """The next readings, in time order. They may run ahead of the rows."""
        self._waiting.append(sound)

    def widened(self, time_s: float, fields: Array, std: Array) -> Array:
        """`std`, with a row each for density and speed, for the next row of a result."""
        while self._waiting and self._waiting[0].time_s[0] <= time_s + 1e-6:
            self._note(self._waiting.popleft(), std)
        main, memory = slice(len(self._sites_m)), self._memory
        scale = (memory["misses"][:, 0] + T["prior"]) / (memory["misses"][:, 1] + T["prior"])
        variance = (scale[:, None] * std) ** 2
        fresh = np.where(memory["fresh_until_s"] >= time_s, memory["newest"], np.nan)
        variance[:, main] += T["jump"] * np.array([self._jump_variance(values) for values in fresh[:FLOW]])
        # A blockage between two detectors shows first as vehicles that pass one and never reach the other.
        short, long = memory["flows"]
        lost = self._jump_variance(np.where(np.isnan(fresh[FLOW]), np.nan, short / np.maximum(long, 1)))
        variance[:, main] += T["block"] * lost * fields[:FLOW, main] ** 2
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
        memory, sites, now_s = self._memory, self._grid.sites_of(readings), readings.time_s[-1]
        passed_s, memory["time_s"] = now_s - memory["time_s"], np.array(now_s)
        memory["misses"] *= np.exp(-passed_s / T["mem"])
        for quantity, values in enumerate(readings.completed().T):
            read = np.isfinite(values)
            memory["newest"][quantity, sites[read]] = values[read]
            memory["fresh_until_s"][quantity, sites[read]] = now_s + 2 * readings.interval_s[read]
            known = np.flatnonzero(memory["fresh_until_s"][quantity] >= now_s)
            if quantity == FLOW:
                share = 1 - np.exp(-readings.interval_s[read] / np.array([[120.0], [T["mem"]]]))
                before = np.where(
                    np.isnan(memory["flows"][:, sites[read]]), values[read], memory["flows"][:, sites[read]]
                )
                memory["flows"][:, sites[read]] = before + share * (values[read] - before)
            elif len(known) > 2:
                memory["misses"][quantity] += (
                    self._left_out(known, memory["newest"][quantity], std[quantity]),
                    1,
                )

    def _left_out(self, known: Array, newest: Array, std: Array) -> float:
        """The mean miss of a straight line at each inner detector, as a multiple of what `std` expects."""
        place_m, values = self._sites_m[known], newest[known]
        share = (place_m[1:-1] - place_m[:-2]) / (place_m[2:] - place_m[:-2])
        misses = np.abs(values[1:-1] - (1 - share) * values[:-2] - share * values[2:])
        # Errors add up along the road, so those in the middle of the two gaps make that of one double gap.
        middles = std[(known[:-1] + known[1:]) // 2]
        return float(np.mean(misses / np.hypot(middles[:-1], middles[1:])) / _MEAN_MISS_PER_STD) * T["k"]

    def _jump_variance(self, values: Array) -> Array:
        """Around a straight line, if the truth jumps from one known value to the next anywhere between."""
        known = np.isfinite(values)
        if not known.any():
            return np.zeros(len(values))
        line, squares = (
            np.interp(self._sites_m, self._sites_m[known], v[known]) for v in (values, values**2)
        )
        return np.maximum(squares - line**2, 0)
