"""This module finds faulty detectors from the readings so far, and keeps their faults from every method."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.lib.recfunctions import require_fields

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.screening.outliers import impossible, no_data, stalled, undercounted
from mhe_traffic.screening.reports import screen_reports
from mhe_traffic.screening.speed_faults import (
    BLIND,
    HIGHEST_S,
    LOWEST_S,
    TOO_SLOW,
    faults_of_a_record,
    summed_times,
)
from mhe_traffic.screening.state import DETECTOR_STATE, Fault
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import FLOW, SPEED, Readings, saw_no_vehicle
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.road.road import KnownFaults, Road

FAULT_WORDS = {
    Fault.NONE: "",
    Fault.SILENT: "silent",
    Fault.BIASED_SPEED: "biased in speed",
    Fault.BIASED_COUNT: "biased in count",
    Fault.LANE_SHORT: "lane-short",
    Fault.STUCK: "stuck",
    Fault.DEAD: "dead",
    Fault.TOO_SLOW: "biased in speed",
    Fault.BLIND: "speed misses queues",
}
MAX_DETECTORS = 20_000
_KNOWN_FAULTS = {TOO_SLOW: "too_slow", BLIND: "blind_to_queues"}  # the tests' keys in `KnownFaults`


def screen(readings: Readings, grid: Grid) -> Readings:
    """Return the readings with NaN for each value that is set aside."""
    return HealthMonitor(grid).screen(readings)


def with_known_faults(road: Road, datasets: Iterable[Readings]) -> Road:
    """Add the detectors to the road's `faults` whose speeds are useless nearly throughout the data sets."""
    return with_faults_shown_by(road, fault_evidence(road, datasets))


def fault_evidence(road: Road, datasets: Iterable[Readings]) -> list[pd.DataFrame]:
    """Screen each data set, and return its `summed_times` by sensor."""
    times = []
    for readings in datasets:
        monitor = HealthMonitor(Grid(road))
        monitor.screen(readings.sample())
        times.append(pd.DataFrame(summed_times(monitor.detectors), monitor.names()["sensor"]))
    return times


def with_faults_shown_by(road: Road, times: list[pd.DataFrame]) -> Road:
    """Do as `with_known_faults`, from the data sets' `fault_evidence`."""
    if not times:
        return road
    is_faulty = faults_of_a_record(pd.concat(times).groupby(level=0).sum())
    stated = road.faults or KnownFaults()
    known = {
        key: sorted({*getattr(stated, key), *is_faulty[test].index[is_faulty[test]]})
        for test, key in _KNOWN_FAULTS.items()
    }
    return road.changed(faults=known)


class HealthMonitor:
    """This class screens readings as they come.

    It looks at no later reading, so live runs and whole records agree.

    Attributes:
        detectors: the `DETECTOR_STATE` of each detector.
        changes: each change of a detector's gravest fault in the last call of `screen`, as the detector's
            number, the time and the `Fault`.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._numbers: dict[tuple[str, str], int] = {}
        self.detectors = np.zeros(0, DETECTOR_STATE)
        self.changes: list[tuple[int, float, int]] = []
        self._diagnosed_s = -np.inf
        sections = grid.road.sections
        ends_m = np.cumsum([section.length_m for section in sections])
        lane_changes_m = ends_m[:-1][np.diff([section.lanes for section in sections]) != 0]
        self._junctions_m = np.sort([*lane_changes_m, *(ramp.position_m for ramp in grid.road.ramps)])

    def screen(self, readings: Readings) -> Readings:
        """Return `readings`, which must be in time order, with NaN for each value that is set aside."""
        self.changes = []
        values = np.empty(readings.values.shape)
        for rows in readings.blocks():
            values[rows] = self._screened_values(readings[rows])
        return replace(readings, values=values)

    def names(self) -> pd.DataFrame:
        """Return the `sensor` and the `link` of each of `detectors`."""
        return pd.DataFrame(list(self._numbers), columns=["sensor", "link"])

    def faults_now(self) -> dict[str, str]:
        """Return the detectors that are faulty at present, each with its fault in words."""
        faults = np.where(self.detectors["moves"], Fault.NONE, self.detectors["gravest"])
        return {sensor: FAULT_WORDS[faults[n]] for (sensor, _), n in self._numbers.items() if faults[n]}

    def snapshot(self) -> dict[str, np.ndarray]:
        """Return the monitor's state as arrays, for a checkpoint."""
        names = np.array(list(self._numbers), dtype=str).reshape(-1, 2)
        return {"names": names, "records": self.detectors.copy(), "judged_s": np.array(self._diagnosed_s)}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Continue from a `snapshot`."""
        self._numbers = {(sensor, link): n for n, (sensor, link) in enumerate(snapshot["names"].tolist())}
        records = snapshot["records"]
        self.detectors = require_fields(records, DETECTOR_STATE)  # those that a checkpoint lacks start at 0
        self.detectors["gravest"] = np.maximum(self.detectors["gravest"], records["fault"])
        self._diagnosed_s = float(snapshot["judged_s"])

    def _screened_values(self, readings: Readings) -> Array:
        values = np.where(readings.unusable, np.nan, readings.values)
        lanes = self._grid.stated_lanes(readings)
        values[readings.stalled, SPEED] = 0.0
        values[saw_no_vehicle(*values.T), SPEED] = np.nan
        outliers = impossible(values, lanes, readings.interval_s)
        outliers[:, SPEED] |= no_data(readings)
        outliers[:, FLOW] |= undercounted(readings, lanes)
        has_a_value = np.isfinite(readings.values).any(axis=1) | readings.stalled
        monitored = np.flatnonzero(~readings.probe & (readings.interval_s > 0) & has_a_value)
        numbers = self._register(readings[monitored], lanes[monitored])
        monitored = monitored[numbers >= 0]
        numbers = numbers[numbers >= 0]
        if len(monitored):
            reports = np.c_[values, readings.time_s, readings.interval_s, readings.position_m][monitored]
            junctions_before = self._junctions_m.searchsorted(self.detectors["position_m"])
            self._diagnosed_s, changes = screen_reports(
                self.detectors,
                junctions_before,
                self._diagnosed_s,
                numbers,
                reports,
                outliers[monitored],
                stalled(values, lanes)[monitored],
            )
            values[monitored] = reports[:, :3]
            self.changes += changes
        values[outliers] = np.nan
        return values

    def _register(self, readings: Readings, lanes: Array) -> Indices:
        """Add new detectors, and return each reading's detector, or −1 beyond `MAX_DETECTORS`."""
        sensors, _ = pd.factorize(readings.sensor)
        links, _ = pd.factorize(readings.link)
        pairs, _ = pd.factorize(sensors * len(readings) + links)
        _, first = np.unique(pairs, return_index=True)
        known = len(self._numbers)
        keys = list(zip(readings.sensor[first], readings.link[first], strict=True))
        for key in keys:
            if len(self._numbers) < MAX_DETECTORS:
                self._numbers.setdefault(key, len(self._numbers))
        numbers = np.array([self._numbers.get(key, -1) for key in keys], dtype=np.intp)
        if len(self._numbers) > known:
            first = first[numbers >= known]
            new = np.zeros(len(first), DETECTOR_STATE)
            new["position_m"] = readings.position_m[first]
            new["lanes"] = lanes[first]
            new["first_s"] = readings.time_s[first] - readings.interval_s[first]
            new["last_s"] = -np.inf
            if faults := self._grid.road.faults:
                for test, name in _KNOWN_FAULTS.items():
                    new["is_known"][:, test] = np.isin(readings.sensor[first], getattr(faults, name))
                new["cusum_s"] = np.where(new["is_known"], HIGHEST_S, LOWEST_S)
            new["speed_factor"] = 1.0
            # A segment has no instrument of its own, so what sets it apart from its neighbours is the road.
            new["main"] = (readings.link[first] == MAIN) & (readings.length_m[first] == 0)
            self.detectors = np.concatenate([self.detectors, new])
        return numbers[pairs]
