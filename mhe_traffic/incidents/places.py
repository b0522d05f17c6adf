"""What has lately been read at each place of the main line, and what the place has shown it can carry."""

import zlib
from collections.abc import Mapping

import numpy as np

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.traffic.blockage import capacity_veh_h
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import DENSITY, FLOW, SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.tuning import BLOCKED_FLOW_SHARE, SLOW_SHARE, SUSTAINED_S

# About what a vehicle needs to gather speed beyond a blockage.
PLACE_M = 200.0
MEMORY_S = {"position": 30.0, "log_speed": 30.0, "flow": 60.0, "sustained": SUSTAINED_S}
_FRESH_S, _SAME_QUEUE_S = 120.0, 1800.0
_WALKING_KM_H = 5.0
_SURE_LOG_ODDS = np.log(100)
# So that one spell of miscounting does not set a place's standard for ever.
_SHOWN_MEMORY_S = 100 * 86_400.0

REPORT = np.dtype([(n, float) for n in ("time_s", "interval_s", "position_m", "speed", "flow", "sensor")])
_MEAN = [(name, float) for name in ("value", "weight", "fresh_until_s")]
_PLACE = np.dtype(
    [
        *((name, _MEAN) for name in MEMORY_S),
        *((name, float) for name in ("fall_log_odds", "shown", "slow_since_s", "last_slow_s")),
    ]
)


def main_line_reports(screened: Readings) -> np.ndarray:
    """As an array of `REPORT`, which a checkpoint can hold. A sensor's name becomes a number."""
    main = screened[screened.link == MAIN]
    values, reports = main.completed(), np.zeros(len(main), REPORT)
    reports["time_s"], reports["interval_s"] = main.time_s, main.interval_s
    reports["position_m"], reports["speed"] = main.position_m, values[:, SPEED]
    reports["flow"] = np.fmax(values[:, FLOW], np.where(values[:, DENSITY] == 0, 0, np.nan))
    reports["sensor"] = [zlib.crc32(str(name).encode()) for name in main.sensor]
    return reports


class Places:
    """The main line in stretches of `PLACE_M`, whatever the estimator's cells. Arrays have a value each."""

    def __init__(self, grid: Grid) -> None:
        edges_m = grid.cuts[0].cell_edges_m
        self.cell = edges_m[1:-1].searchsorted(np.arange(0, edges_m[-1], PLACE_M) + PLACE_M / 2)
        self.free_speed_km_h = grid.free_speed_km_h[self.cell]
        self.stated_capacity_veh_h = capacity_veh_h(grid)[self.cell]
        self.time_s = -np.inf
        self._places = np.zeros(len(self.cell), _PLACE)
        self._places["last_slow_s"] = self._places["shown"] = np.nan
        for name in MEMORY_S:
            self._places[name]["value"] = np.nan
        self._slow_reports = np.zeros(0, REPORT)

    def advance(self, time_s: float, reports: np.ndarray, unhindered: bool) -> None:
        """Go on to `time_s`, with the reports since. Only `unhindered` traffic shows what a place can do."""
        places, passed_s = self._places, time_s - self.time_s
        self.time_s, at = time_s, self.at(reports["position_m"])
        each, seconds = np.ones(len(at)), np.maximum(reports["interval_s"], 1)
        self._weigh_fall(at, reports["flow"], seconds)
        self._average("position", reports, reports["position_m"], each, passed_s)
        # In logarithms, or one vehicle in an open lane would hide two that stand in the blocked one.
        self._average(
            "log_speed", reports, np.log(np.maximum(reports["speed"], _WALKING_KM_H)), each, passed_s
        )
        self._average("flow", reports, reports["flow"], seconds, passed_s)
        self._average("sustained", reports, reports["flow"], seconds, passed_s)
        self._hold_speeds(reports[(reports["flow"] == 0) & np.isnan(reports["speed"])], unhindered)
        if unhindered:
            faded = places["shown"] * np.exp(-passed_s / _SHOWN_MEMORY_S)
            places["shown"] = np.fmax(faded, self._sustained_veh_h())

        slow = self.speed_share < SLOW_SHARE
        places["slow_since_s"][slow & ~self.slow_within(_SAME_QUEUE_S + passed_s)] = time_s
        places["last_slow_s"][slow] = time_s
        kept = np.r_[self._slow_reports, reports[reports["speed"] < SLOW_SHARE * self.free_speed_km_h[at]]]
        self._slow_reports = kept[_fresh_until_s(kept) >= time_s]

    def at(self, position_m: Array) -> Indices:
        return np.clip(position_m // PLACE_M, 0, len(self.cell) - 1).astype(np.intp)

    @property
    def position_m(self) -> Array:
        """Where in each place its readings were taken."""
        return self._places["position"]["value"]

    @property
    def speed_share(self) -> Array:
        """Of the free speed. NaN where nothing was read lately, as with the flows."""
        return np.exp(self._fresh("log_speed")) / self.free_speed_km_h

    @property
    def flow_veh_h(self) -> Array:
        return self._fresh("flow")

    @property
    def count_fell(self) -> Mask:
        """Lately, at a stroke, and by more than chance can explain."""
        return self._places["fall_log_odds"] > _SURE_LOG_ODDS

    @property
    def shown_veh_h(self) -> Array:
        """The most that each place has kept up."""
        return self._places["shown"]

    @property
    def queue_age_s(self) -> Array:
        """The time since a queue came to a place that had long been without one."""
        return self.time_s - self._places["slow_since_s"]

    def slow_within(self, seconds: float) -> Mask:
        return self.time_s - self._places["last_slow_s"] < seconds

    def slow_sensors(self, first: int, last: int) -> int:
        """How many different sensors have lately been slow at these places or between them."""
        at = self.at(self._slow_reports["position_m"])
        return len(set(self._slow_reports["sensor"][(first <= at) & (at <= last)]))

    def snapshot(self) -> dict[str, np.ndarray]:
        return {"time_s": np.array(self.time_s), "places": self._places.copy(), "slow": self._slow_reports}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        self.time_s = float(snapshot["time_s"])
        self._places, self._slow_reports = snapshot["places"].copy(), snapshot["slow"]

    def _weigh_fall(self, at: Indices, flow_veh_h: Array, seconds: Array) -> None:
        """Page's (1954) test on Poisson counts: the flow of late, or `BLOCKED_FLOW_SHARE` of it?"""
        expected, counted = self._sustained_veh_h()[at] * seconds / 3600, flow_veh_h * seconds / 3600
        gain = np.nan_to_num(counted * np.log(BLOCKED_FLOW_SHARE) + expected * (1 - BLOCKED_FLOW_SHARE))
        odds = self._places["fall_log_odds"]
        np.add.at(odds, at, gain)
        odds.clip(0, 2 * _SURE_LOG_ODDS, out=odds)  # so that it lets go as fast as it takes hold

    def _hold_speeds(self, empty: np.ndarray, unhindered: bool) -> None:
        """Where nothing passes, the last speed tells an empty road from a standstill.

        The last detector may have gone blind in a queue from beyond, unless an incident explains it.
        """
        at = self.at(empty["position_m"])
        counting = np.flatnonzero(np.isfinite(self._places["flow"]["value"]))
        until_s = np.where(unhindered & (at == counting.max(initial=0)), -np.inf, _fresh_until_s(empty))
        self._places["log_speed"]["fresh_until_s"][at] = until_s

    def _average(
        self, name: str, reports: np.ndarray, values: Array, weights: Array, passed_s: float
    ) -> None:
        """Older values fade, but stand until there are new ones."""
        mean, read = self._places[name], np.isfinite(values)
        at, values, weights = self.at(reports["position_m"][read]), values[read], weights[read]
        mean["weight"] *= np.exp(-passed_s / MEMORY_S[name])
        mean["value"][at] = np.nan_to_num(mean["value"][at])
        np.add.at(mean["weight"], at, weights)
        np.add.at(mean["value"], at, (values - mean["value"][at]) * weights / mean["weight"][at])
        mean["fresh_until_s"][at] = _fresh_until_s(reports[read])

    def _fresh(self, name: str) -> Array:
        mean = self._places[name]
        return np.where(mean["fresh_until_s"] >= self.time_s, mean["value"], np.nan)

    def _sustained_veh_h(self) -> Array:
        mean = self._places["sustained"]
        return np.where(mean["weight"] >= SUSTAINED_S / 2, mean["value"], np.nan)


def _fresh_until_s(reports: np.ndarray) -> Array:
    return reports["time_s"] + reports["interval_s"] + _FRESH_S
