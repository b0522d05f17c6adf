"""This module finds faulty detectors from the readings so far, and keeps their faults from every method."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import Caution
from mhe_traffic.screening.faults import DETECTOR_STATE, STALLED_READINGS, Fault, screen_reports
from mhe_traffic.screening.outliers import impossible, no_data, stalled, undercounted
from mhe_traffic.traffic.display import note
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import FLOW, SPEED, Readings, saw_no_vehicle
from mhe_traffic.traffic.road.places import MAIN

_FAULT_WORDS = [
    "",
    "silent",
    "biased in speed",
    "biased in count",
    "lane-short",
    "stuck",
    "dead",
]  # by `Fault`
MAX_DETECTORS = 20_000
_MANY_SHARE = 0.1  # of all readings: more outliers than this suggest a wrong unit


def screen(readings: Readings, grid: Grid) -> tuple[Readings, pd.DataFrame]:
    """Return the readings with NaN for each value that is set aside, and `HealthMonitor.table`."""
    monitor = HealthMonitor(grid)
    values = np.empty(readings.values.shape)
    for rows in readings.blocks():
        values[rows] = monitor.screen(readings[rows]).values
    return replace(readings, values=values), monitor.table()


class HealthMonitor:
    """This class screens readings as they come.

    It looks at no later reading, so live runs and whole records agree.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._numbers: dict[tuple[str, str], int] = {}
        self._detectors = np.zeros(0, DETECTOR_STATE)
        self._diagnosed_s = -np.inf
        sections = grid.road.sections
        ends_m = np.cumsum([section.length_m for section in sections])
        lane_changes_m = ends_m[:-1][np.diff([section.lanes for section in sections]) != 0]
        self._junctions_m = np.sort([*lane_changes_m, *(ramp.position_m for ramp in grid.road.ramps)])

    def screen(self, readings: Readings) -> Readings:
        """Return `readings`, which must be in time order, with NaN for each value that is set aside."""
        values = np.where(readings.unusable, np.nan, readings.values)
        lanes = self._grid.stated_lanes(readings)
        values[readings.stalled, SPEED] = 0.0
        values[saw_no_vehicle(*values.T), SPEED] = np.nan
        outliers = impossible(values, lanes, readings.interval_s)
        outliers[:, SPEED] |= no_data(readings)
        outliers[:, FLOW] |= undercounted(readings, lanes)
        monitored = np.flatnonzero(~readings.probe & (readings.interval_s > 0))
        numbers = self._register(readings[monitored], lanes[monitored])
        monitored = monitored[numbers >= 0]
        numbers = numbers[numbers >= 0]
        if len(monitored):
            reports = np.c_[values, readings.time_s, readings.interval_s, readings.position_m][monitored]
            junctions_before = self._junctions_m.searchsorted(self._detectors["position_m"])
            self._diagnosed_s = screen_reports(
                self._detectors,
                junctions_before,
                self._diagnosed_s,
                numbers,
                reports,
                outliers[monitored],
                stalled(values, lanes)[monitored],
            )
            values[monitored] = reports[:, :3]
        values[outliers] = np.nan
        return replace(readings, values=values)

    def table(self) -> pd.DataFrame:
        """List each detector with its gravest `fault` ('' if none), when that began, and what was lost."""
        detectors = self._detectors
        table = pd.DataFrame(list(self._numbers), columns=["sensor", "link"]).assign(
            position_m=detectors["position_m"],
            fault=[_FAULT_WORDS[fault] for fault in detectors["worst"]],
            since_s=np.where(detectors["worst"] > 0, detectors["since_s"], np.nan),
            readings=detectors["readings"],
            set_aside=detectors["set_aside"],
        )
        return table[~detectors["moves"]].sort_values(["link", "position_m"], ignore_index=True)

    def faults_now(self) -> dict[str, str]:
        """Return the detectors that are faulty at present, each with its fault in words."""
        detectors = self._detectors
        stuck_at_zero = np.where(detectors["stalled"] >= STALLED_READINGS, Fault.STUCK, Fault.NONE)
        faults = np.maximum(detectors["fault"], stuck_at_zero)
        faults[detectors["moves"]] = Fault.NONE
        return {sensor: _FAULT_WORDS[faults[n]] for (sensor, _), n in self._numbers.items() if faults[n]}

    def snapshot(self) -> dict[str, np.ndarray]:
        """Return the monitor's state as arrays, for a checkpoint."""
        names = np.array(list(self._numbers), dtype=str).reshape(-1, 2)
        return {"names": names, "records": self._detectors.copy(), "judged_s": np.array(self._diagnosed_s)}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Continue from a `snapshot`."""
        self._numbers = {(sensor, link): n for n, (sensor, link) in enumerate(snapshot["names"].tolist())}
        self._detectors = snapshot["records"].astype(DETECTOR_STATE)
        self._diagnosed_s = float(snapshot["judged_s"])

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
            new["last_s"] = -np.inf
            new["speed_factor"] = 1.0
            # A segment has no instrument of its own, so what sets it apart from its neighbours is the road.
            new["main"] = (readings.link[first] == MAIN) & (readings.length_m[first] == 0)
            self._detectors = np.concatenate([self._detectors, new])
        return numbers[pairs]


def health_notes(table: pd.DataFrame) -> tuple[str, ...]:
    """Put `HealthMonitor.table` into words."""
    is_faulty = table["fault"] != ""
    named = []
    for row in table[is_faulty].itertuples():
        lost = f"; {row.set_aside} of {row.readings} readings set aside" if row.set_aside else ""
        named.append(note("{} ({} since {:time}{})", row.sensor, row.fault, row.since_s, lost))
    notes = [note("Faulty detectors, left out while their faults last: {}.", named)] if named else []
    outliers = int(table.loc[~is_faulty, "set_aside"].sum())
    if outliers:
        total = table["readings"].sum()
        text = f"Readings with an outlier or too few vehicles for a queue, set aside: {outliers} of {total}."
        hint = "That is many: check the road's lanes, and speed_unit, flow_unit and occupancy_unit in [data]."
        notes.append(Caution(f"{text} {hint}") if outliers > _MANY_SHARE * total else text)
    return tuple(notes)
