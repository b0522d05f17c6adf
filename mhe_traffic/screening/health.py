"""Finds faulty detectors from the readings so far, and keeps their faults away from the estimator."""

from collections.abc import Mapping
from dataclasses import replace
from enum import IntEnum

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.screening.neighbours import Neighbours
from mhe_traffic.screening.wild_values import impossible, spikes
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import DENSITY, FLOW, SPEED, Readings
from mhe_traffic.traffic.road.road import MAIN


class Fault(IntEnum):
    """From harmless to grave."""

    NONE = 0
    SILENT = 1
    BIASED_SPEED = 2
    BIASED_COUNT = 3
    LANE_SHORT = 4
    STUCK = 5
    DEAD = 6


_WORDS = ["", "silent", "biased in speed", "biased in count", "lane-short", "stuck", "dead"]
MAX_DETECTORS = 20_000
_JUDGED_EVERY_S = 30.0
_SHORT_MEMORY_S, _LONG_MEMORY_S, _SILENT_S = 600.0, 7200.0, 600.0
# A gross miscount shows within minutes; a mild one, or a bias in speed, only in the long run.
_GROSS_FACTOR, _MILD_FACTOR, _SPEED_FACTOR = 1.5, 1.25, 1.14
_ENOUGH_VEHICLES, _LONG_RUN_S = 250.0, 1800.0
_LIGHT_VEH_H, _BUSY_VEH_H, _FREE_KM_H = 1300.0, 300.0, 70.0
_STUCK_READINGS, _STUCK_S, _STALLED_READINGS = 15, 300.0, 3

# What is remembered of a detector. A `_sum` over its `_s` is a mean that forgets.
_RECORD = np.dtype(
    [
        *(
            (name, float)
            for name in ("position_m", "lanes", "last_s", "interval_s", "since_s", "speed_factor")
        ),
        *((name, float) for name in ("recent_sum", "recent_s", "flow_sum", "flow_s", "speed_sum", "speed_s")),
        *((name, float, 3) for name in ("previous", "accepted", "repeats")),
        *((name, np.int64) for name in ("readings", "set_aside", "stalled", "fault", "worst")),
        *((name, bool) for name in ("main", "moves")),
    ]
)


class HealthMonitor:
    """Looks at no later reading, so live runs and whole records agree. See `docs/calibration.md`."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._numbers: dict[tuple[str, str], int] = {}
        self._records = np.zeros(0, _RECORD)
        self._judged_s = -np.inf

    def screen(self, readings: Readings) -> Readings:
        """`readings`, in time order, with NaN for each value that is set aside."""
        values, lanes = readings.values.copy(), self._grid.stated_lanes(readings)
        wild = impossible(values, lanes, readings.interval_s)
        watched = np.flatnonzero(~readings.probe & (readings.interval_s > 0))
        numbers = self._enrol(readings[watched], lanes[watched])
        watched, numbers = watched[numbers >= 0], numbers[numbers >= 0]
        moments = np.flatnonzero(np.diff(readings.time_s[watched])) + 1
        for entries, detectors in zip(np.split(watched, moments), np.split(numbers, moments), strict=True):
            if len(entries):
                values[entries] = self._screen_moment(readings[entries], detectors, wild[entries])
        values[wild] = np.nan
        # With no vehicle there is no speed, whatever the detector wrote.
        values[(np.fmax(values[:, FLOW], values[:, DENSITY]) == 0), SPEED] = np.nan
        return replace(readings, values=values)

    def table(self) -> pd.DataFrame:
        """One line per detector: its gravest `fault` ('' if none), when that began, and how much was lost."""
        records = self._records
        table = pd.DataFrame(list(self._numbers), columns=["sensor", "link"]).assign(
            position_m=records["position_m"],
            fault=[_WORDS[fault] for fault in records["worst"]],
            since_s=np.where(records["worst"] > 0, records["since_s"], np.nan),
            readings=records["readings"],
            set_aside=records["set_aside"],
        )
        return table[~records["moves"]].sort_values(["link", "position_m"], ignore_index=True)

    def snapshot(self) -> dict[str, np.ndarray]:
        names = np.array(list(self._numbers), dtype=str).reshape(-1, 2)
        return {"names": names, "records": self._records.copy(), "judged_s": np.array(self._judged_s)}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        self._numbers = {(sensor, link): n for n, (sensor, link) in enumerate(snapshot["names"].tolist())}
        self._records, self._judged_s = snapshot["records"].copy(), float(snapshot["judged_s"])

    def _enrol(self, readings: Readings, lanes: Array) -> Indices:
        """Each reading's detector, or −1 once there are too many to watch."""
        known, numbers = len(self._numbers), np.empty(len(readings), dtype=np.intp)
        for entry, key in enumerate(zip(readings.sensor, readings.link, strict=True)):
            if key not in self._numbers and len(self._numbers) < MAX_DETECTORS:
                self._numbers[key] = len(self._numbers)
            numbers[entry] = self._numbers.get(key, -1)
        if len(self._numbers) > known:
            fresh = np.flatnonzero(numbers >= known)
            first = fresh[np.unique(numbers[fresh], return_index=True)[1]]
            new = np.zeros(len(first), _RECORD)
            new["position_m"], new["lanes"] = readings.position_m[first], lanes[first]
            new["main"], new["last_s"], new["speed_factor"] = readings.link[first] == MAIN, -np.inf, 1.0
            self._records = np.concatenate([self._records, new])
        return numbers

    def _screen_moment(self, readings: Readings, detectors: Indices, wild: Mask) -> Array:
        values, time_s, own = readings.values.copy(), readings.time_s[0], self._records[detectors]
        own["moves"] |= np.abs(readings.position_m - own["position_m"]) > 1
        stale = own["moves"] | (time_s - own["last_s"] > 3 * readings.interval_s)
        own["previous"][stale] = own["accepted"][stale] = np.nan
        # A count halves instead of starting anew, so that one stray value does not clear a stuck detector.
        own["stalled"] = np.where(
            wild[:, SPEED] & (values[:, SPEED] < 1), own["stalled"] + 1, own["stalled"] // 2
        )
        own["repeats"] = np.where(values == own["previous"], own["repeats"] + 1, own["repeats"] // 2)
        wild = wild | spikes(values, own["accepted"], own["previous"], own["lanes"], readings.interval_s)
        own["previous"], own["accepted"] = values, np.where(wild, own["accepted"], values)
        values[wild] = np.nan
        _remember(own, replace(readings, values=values))
        self._records[detectors] = own
        if time_s >= self._judged_s + _JUDGED_EVERY_S:
            self._judge(time_s)

        fault = self._records["fault"][detectors]
        values[:, SPEED] *= self._records["speed_factor"][detectors]
        values[fault >= Fault.BIASED_COUNT, DENSITY] = values[fault >= Fault.BIASED_COUNT, FLOW] = np.nan
        values[fault >= Fault.STUCK] = np.nan
        self._records["readings"][detectors] += 1
        self._records["set_aside"][detectors] += (np.isnan(values) != np.isnan(readings.values)).any(axis=1)
        return values

    def _judge(self, time_s: float) -> None:
        records, self._judged_s = self._records, time_s
        heard = (time_s - records["last_s"] <= np.maximum(_SILENT_S, 3 * records["interval_s"])) & ~records[
            "moves"
        ]
        fault = np.where(heard | np.isinf(records["last_s"]), Fault.NONE, Fault.SILENT)
        sound = heard & records["main"] & (records["fault"] < Fault.BIASED_COUNT)
        others = Neighbours(self._grid.road, records["position_m"], sound)
        compared = heard & records["main"]

        speed = _mean(records, "speed", _LONG_RUN_S)
        slowest, fastest = others.speed_range(speed)
        biased = compared & ((speed * _SPEED_FACTOR < slowest) | (speed > _SPEED_FACTOR * fastest))
        records["speed_factor"] = np.where(biased, np.clip(speed, slowest, fastest) / speed, 1.0)
        fault[biased] = Fault.BIASED_SPEED
        for name, enough_s, factor in (("flow", _LONG_RUN_S, _MILD_FACTOR), ("recent", 1.0, _GROSS_FACTOR)):
            flow = _mean(records, name, enough_s)
            least, most = others.flow_range(flow)
            counted = compared & (least * records[f"{name}_s"] / 3600 >= _ENOUGH_VEHICLES)
            fault[counted & (flow > factor * most)] = Fault.BIASED_COUNT
            fault[counted & (flow * factor < least)] = Fault.LANE_SHORT
        fault[heard & _stuck(records, others)] = Fault.STUCK
        fault[compared & _dead(records, others)] = Fault.DEAD

        records["since_s"][fault > records["worst"]] = time_s
        records["fault"], records["worst"] = fault, np.maximum(fault, records["worst"])


def _remember(own: np.ndarray, readings: Readings) -> None:
    """Add these readings to their detectors' means: of the flow, and of the speed in light traffic."""
    values, interval_s = readings.completed(), readings.interval_s
    light = (values[:, SPEED] > _FREE_KM_H) & ~(values[:, FLOW] > _LIGHT_VEH_H * own["lanes"])
    for name, value, memory_s in (
        ("recent", values[:, FLOW], _SHORT_MEMORY_S),
        ("flow", values[:, FLOW], _LONG_MEMORY_S),
        ("speed", np.where(light, values[:, SPEED], np.nan), _LONG_MEMORY_S),
    ):
        kept = np.exp((own["last_s"] - readings.time_s).clip(max=0) / memory_s)
        own[f"{name}_sum"] = kept * own[f"{name}_sum"] + np.nan_to_num(value) * interval_s
        own[f"{name}_s"] = kept * own[f"{name}_s"] + np.isfinite(value) * interval_s
    own["last_s"], own["interval_s"] = readings.time_s, interval_s


def _mean(records: np.ndarray, name: str, enough_s: float) -> Array:
    return records[f"{name}_sum"] / np.where(records[f"{name}_s"] >= enough_s, records[f"{name}_s"], np.nan)


def _stuck(records: np.ndarray, others: Neighbours) -> Mask:
    """A value stays exactly the same while the traffic evidently does not."""
    repeats, last = records["repeats"], records["previous"]
    frozen = (
        (repeats >= _STUCK_READINGS) & (repeats * records["interval_s"][:, None] >= _STUCK_S) & (last > 0)
    )
    lively = np.transpose([(others.of(column) < _STUCK_READINGS / 3).all(axis=0) for column in repeats.T])
    return (frozen & lively).any(axis=1) | (records["stalled"] >= _STALLED_READINGS)


def _dead(records: np.ndarray, others: Neighbours) -> Mask:
    """It sees nothing, several times over, while traffic passes on both sides."""
    seen = np.fmax(records["previous"][:, FLOW], records["previous"][:, DENSITY])
    blind = (seen == 0) & (records["repeats"].max(axis=1) >= 2)
    blind &= records["repeats"].max(axis=1) * records["interval_s"] >= 60
    return blind & (others.of(records["previous"][:, FLOW] / records["lanes"]).min(axis=0) > _BUSY_VEH_H)


def health_notes(table: pd.DataFrame) -> tuple[str, ...]:
    """What `HealthMonitor.table` says, in words."""
    faulty, wild = table[table["fault"] != ""], int(table.loc[table["fault"] == "", "set_aside"].sum())
    named = ", ".join(f"{row.sensor} ({row.fault} at {row.since_s:.10g} s)" for row in faulty.itertuples())
    notes = [f"Faulty detectors, which count less while their faults last: {named}."] if named else []
    if wild:
        total = table["readings"].sum()
        hint = " That is many: check the road's lanes and the units." if wild > total / 10 else ""
        notes.append(f"Readings with a wild value, which was set aside: {wild} of {total}.{hint}")
    return tuple(notes)
