"""This module keeps moving averages of the readings, and the observed capacity, by main-line segment."""

import zlib
from collections.abc import Mapping

import numpy as np
from numpy.lib.recfunctions import require_fields

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.traffic.blockage import capacity_veh_h
from mhe_traffic.traffic.criteria import queue_speed_km_h
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import DENSITY, FLOW, SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.tuning import ACCELERATION_M, BLOCKED_FLOW_SHARE, SUSTAINED_S

SEGMENT_M = ACCELERATION_M
# The time constants of the exponential moving averages. "sustained" is the flow's long one.
MEMORY_S = {"position": 30.0, "log_speed": 30.0, "flow": 60.0, "sustained": SUSTAINED_S}
_FORGOTTEN_MEMORIES = 4.0  # so that a long reading stands as it was read
_HOLD_S = 120.0  # for which an average outlasts the time at which the next reading was due
_SAME_QUEUE_S = 1800.0  # a queue that returns within this time is not a new one
_LEAST_SPEED_KM_H = 5.0  # keeps the logarithm finite
_CUSUM_THRESHOLD = np.log(100)  # log odds
# The observed capacity decays, so that one period of miscounting does not set it for ever.
_CAPACITY_MEMORY_S = 100 * 86_400.0

# Checkpoints store these fields by name.
READING = np.dtype(
    [(name, float) for name in ("time_s", "interval_s", "position_m", "speed", "flow", "sensor")]
)
_AVERAGE = [("value", float), ("weight", float), ("fresh_until_s", float)]
_SEGMENT = np.dtype(
    [
        *((name, _AVERAGE) for name in MEMORY_S),
        ("fall_log_odds", float),  # the CUSUM statistic of a drop in flow
        ("shown", float),  # the observed capacity, veh/h
        ("slow_since_s", float),
        ("last_slow_s", float),
        ("earlier_flow", float),  # veh/h; 0 if it is unknown
    ]
)


def main_line_readings(screened: Readings) -> np.ndarray:
    """Return the main line's readings as an array of `READING`. A sensor's name becomes a number."""
    main = screened[screened.link == MAIN]
    values = main.completed()
    readings = np.zeros(len(main), READING)
    readings["time_s"] = main.time_s
    readings["interval_s"] = main.interval_s
    readings["position_m"] = main.position_m
    readings["speed"] = values[:, SPEED]
    readings["flow"] = np.fmax(values[:, FLOW], np.where(values[:, DENSITY] == 0, 0, np.nan))
    readings["sensor"] = [zlib.crc32(str(name).encode()) for name in main.sensor]
    return readings


class Segments:
    """The main line is cut into segments of `SEGMENT_M`, whatever the estimator's cells.

    Every array attribute and property has one value per segment.

    Attributes:
        cell: the cell that holds the segment's middle.
        queued_share: of the free speed, below which traffic is queued.
        time_s: the time of the last `advance`.
    """

    def __init__(self, grid: Grid, queue_below_km_h: float | None) -> None:
        edges_m = grid.meshes[0].cell_edges_m
        middles_m = np.arange(0, edges_m[-1], SEGMENT_M) + SEGMENT_M / 2
        self.cell = edges_m[1:-1].searchsorted(middles_m)
        self.free_speed_km_h = grid.free_speed_km_h[self.cell]
        self.queued_share = queue_speed_km_h(self.free_speed_km_h, queue_below_km_h) / self.free_speed_km_h
        self.stated_capacity_veh_h = capacity_veh_h(grid)[self.cell]
        self.time_s = -np.inf
        self._state = np.zeros(len(self.cell), _SEGMENT)
        self._state["last_slow_s"] = np.nan
        self._state["shown"] = np.nan
        for name in MEMORY_S:
            self._state[name]["value"] = np.nan
        self._slow_readings = np.zeros(0, READING)

    def advance(self, time_s: float, readings: np.ndarray, past_an_incident: Mask) -> None:
        """Go on to `time_s`, with the array of `READING` that has come since the last call.

        Segments that are `past_an_incident` keep their earlier flow, and meanwhile no capacity is observed.
        """
        state = self._state
        incident_free = not past_an_incident.any()
        is_steady = (state["fall_log_odds"] == 0) & ~past_an_incident
        state["earlier_flow"][is_steady] = np.nan_to_num(self._sustained_veh_h()[is_steady])
        elapsed_s = time_s - self.time_s
        self.time_s = time_s
        segments = self.index_at(readings["position_m"])
        equal_weights = np.ones(len(readings))
        duration_s = np.maximum(readings["interval_s"], 1)
        self._update_cusum(segments, readings["flow"], duration_s)
        self._average("position", readings, readings["position_m"], equal_weights, elapsed_s)
        # In logarithms, or one vehicle in an open lane would hide two that stand in the blocked one.
        log_speed = np.log(np.maximum(readings["speed"], _LEAST_SPEED_KM_H))
        self._average("log_speed", readings, log_speed, equal_weights, elapsed_s)
        self._average("flow", readings, readings["flow"], duration_s, elapsed_s)
        self._average("sustained", readings, readings["flow"], duration_s, elapsed_s)
        no_vehicles = (readings["flow"] == 0) & np.isnan(readings["speed"])
        self._hold_speeds(readings[no_vehicles], incident_free)
        if incident_free:
            decayed = state["shown"] * np.exp(-elapsed_s / _CAPACITY_MEMORY_S)
            state["shown"] = np.fmax(decayed, self._sustained_veh_h())

        slow = self.speed_share < self.queued_share
        state["slow_since_s"][slow & ~self.slow_within(_SAME_QUEUE_S + elapsed_s)] = time_s
        state["last_slow_s"][slow] = time_s
        reads_slow = readings["speed"] < (self.queued_share * self.free_speed_km_h)[segments]
        slow_readings = np.r_[self._slow_readings, readings[reads_slow]]
        self._slow_readings = slow_readings[_expiry_s(slow_readings) >= time_s]

    def index_at(self, position_m: Array) -> Indices:
        """Return the segment that holds each position."""
        return np.clip(position_m // SEGMENT_M, 0, len(self.cell) - 1).astype(np.intp)

    @property
    def position_m(self) -> Array:
        """Return the mean position at which each segment's readings were taken."""
        return self._state["position"]["value"]

    @property
    def speed_share(self) -> Array:
        """Return the speed as a share of the free speed, or NaN where none was read lately."""
        return np.exp(self._unexpired("log_speed")) / self.free_speed_km_h

    @property
    def flow_veh_h(self) -> Array:
        """Return the flow, or NaN where none was read lately."""
        return self._unexpired("flow")

    @property
    def flow_dropped(self) -> Mask:
        """Return whether the flow has lately dropped at once, by more than chance can explain."""
        return self._state["fall_log_odds"] > _CUSUM_THRESHOLD

    @property
    def earlier_flow_veh_h(self) -> Array:
        """Return the sustained flow from before any present drop or incident, or NaN if it is unknown."""
        return np.where(self._state["earlier_flow"] > 0, self._state["earlier_flow"], np.nan)

    @property
    def observed_capacity_veh_h(self) -> Array:
        """Return the highest flow that each segment has sustained."""
        return self._state["shown"]

    @property
    def queue_age_s(self) -> Array:
        """Return the time since a queue came to a segment that had long been without one."""
        return self.time_s - self._state["slow_since_s"]

    def slow_within(self, seconds: float) -> Mask:
        """Return whether each segment was slow within the last so many seconds."""
        return self.time_s - self._state["last_slow_s"] < seconds

    def slow_sensors(self, first: int, last: int) -> int:
        """Count the different sensors that have lately been slow in segments `first` to `last`."""
        segments = self.index_at(self._slow_readings["position_m"])
        return len(set(self._slow_readings["sensor"][(first <= segments) & (segments <= last)]))

    def snapshot(self) -> dict[str, np.ndarray]:
        """Return the running state, under the keys that checkpoints store."""
        return {"time_s": np.array(self.time_s), "places": self._state.copy(), "slow": self._slow_readings}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Return to the state of a `snapshot`."""
        self.time_s = float(snapshot["time_s"])
        self._state = require_fields(snapshot["places"], _SEGMENT)  # those that a checkpoint lacks start at 0
        self._slow_readings = snapshot["slow"]

    def _update_cusum(self, segments: Indices, flow_veh_h: Array, duration_s: Array) -> None:
        """Update the CUSUM test of Page (1954) on Poisson counts, with one entry per reading.

        It tests the sustained flow against `BLOCKED_FLOW_SHARE` of that flow.
        """
        expected = self._sustained_veh_h()[segments] * duration_s / 3600
        counted = flow_veh_h * duration_s / 3600
        log_likelihood_ratio = counted * np.log(BLOCKED_FLOW_SHARE) + expected * (1 - BLOCKED_FLOW_SHARE)
        cusum = self._state["fall_log_odds"]
        np.add.at(cusum, segments, np.nan_to_num(log_likelihood_ratio))
        cusum.clip(0, 2 * _CUSUM_THRESHOLD, out=cusum)  # so that the test resets as fast as it triggers

    def _hold_speeds(self, empty: np.ndarray, incident_free: bool) -> None:
        """Hold the last speed where no vehicle passes: it distinguishes an empty road from a standstill.

        The last detector's is not held unless there is an incident, since a queue from beyond the road's
        end may have blinded it.
        """
        segments = self.index_at(empty["position_m"])
        counting = np.flatnonzero(np.isfinite(self._state["flow"]["value"]))
        may_be_blind = incident_free & (segments == counting.max(initial=0))
        expiry_s = np.where(may_be_blind, -np.inf, _expiry_s(empty))
        self._state["log_speed"]["fresh_until_s"][segments] = expiry_s

    def _average(
        self, name: str, readings: np.ndarray, values: Array, weights: Array, elapsed_s: float
    ) -> None:
        """Add one value per reading to an exponential moving average. Without new values it stays."""
        average = self._state[name]
        known = np.isfinite(values)
        segments = self.index_at(readings["position_m"][known])
        memories = elapsed_s / MEMORY_S[name]
        average["weight"] *= np.exp(-memories) if memories < _FORGOTTEN_MEMORIES else 0.0
        average["value"][segments] = np.nan_to_num(average["value"][segments])
        np.add.at(average["weight"], segments, weights[known])
        differences = values[known] - average["value"][segments]
        np.add.at(average["value"], segments, differences * weights[known] / average["weight"][segments])
        average["fresh_until_s"][segments] = _expiry_s(readings[known])

    def _unexpired(self, name: str) -> Array:
        average = self._state[name]
        return np.where(average["fresh_until_s"] >= self.time_s, average["value"], np.nan)

    def _sustained_veh_h(self) -> Array:
        average = self._state["sustained"]
        return np.where(average["weight"] >= SUSTAINED_S / 2, average["value"], np.nan)


def _expiry_s(readings: np.ndarray) -> Array:
    return readings["time_s"] + readings["interval_s"] + _HOLD_S
