"""Finds faulty detectors from the readings so far, and keeps their faults away from every method."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import Caution
from mhe_traffic.screening.faults import RECORD, STALLED_READINGS, Fault, follow
from mhe_traffic.screening.wild_values import impossible, no_data, stalled, undercounted
from mhe_traffic.traffic.display import note
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import FLOW, SPEED, Readings, saw_no_vehicle
from mhe_traffic.traffic.road.places import MAIN

_WORDS = ["", "silent", "biased in speed", "biased in count", "lane-short", "stuck", "dead"]
MAX_DETECTORS = 20_000
_MANY = 0.1


def screen(readings: Readings, grid: Grid) -> tuple[Readings, pd.DataFrame]:
    """The sound readings, which have NaN for each value that is set aside, and `HealthMonitor.table`."""
    monitor = HealthMonitor(grid)
    return monitor.screen(readings), monitor.table()


class HealthMonitor:
    """Screens readings as they come. It looks at no later one, so live runs and whole records agree."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._numbers: dict[tuple[str, str], int] = {}
        self._records = np.zeros(0, RECORD)
        self._judged_s = -np.inf
        sections = grid.road.sections
        ends_m = np.cumsum([section.length_m for section in sections])
        lane_changes_m = ends_m[:-1][np.diff([section.lanes for section in sections]) != 0]
        self._junctions_m = np.sort([*lane_changes_m, *(ramp.position_m for ramp in grid.road.ramps)])

    def screen(self, readings: Readings) -> Readings:
        """`readings`, in time order, with NaN for each value that is set aside."""
        values, lanes = readings.values.copy(), self._grid.stated_lanes(readings)
        values[readings.stalled, SPEED] = 0.0
        values[saw_no_vehicle(*values.T), SPEED] = np.nan
        wild = impossible(values, lanes, readings.interval_s)
        wild[:, SPEED] |= no_data(readings)
        wild[:, FLOW] |= undercounted(readings, lanes)
        watched = np.flatnonzero(~readings.probe & (readings.interval_s > 0))
        numbers = self._enrol(readings[watched], lanes[watched])
        watched, numbers = watched[numbers >= 0], numbers[numbers >= 0]
        if len(watched):
            reports = np.c_[values, readings.time_s, readings.interval_s, readings.position_m][watched]
            stretch = self._junctions_m.searchsorted(self._records["position_m"])
            signs = wild[watched], stalled(values, lanes)[watched]
            self._judged_s = follow(self._records, stretch, self._judged_s, numbers, reports, *signs)
            values[watched] = reports[:, :3]
        values[wild] = np.nan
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

    def faults_now(self) -> dict[str, str]:
        """The detectors that are faulty at present, each with its fault in words."""
        records = self._records
        faults = np.maximum(records["fault"], Fault.STUCK * (records["stalled"] >= STALLED_READINGS))
        faults[records["moves"]] = Fault.NONE
        return {sensor: _WORDS[faults[n]] for (sensor, _), n in self._numbers.items() if faults[n]}

    def snapshot(self) -> dict[str, np.ndarray]:
        names = np.array(list(self._numbers), dtype=str).reshape(-1, 2)
        return {"names": names, "records": self._records.copy(), "judged_s": np.array(self._judged_s)}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        self._numbers = {(sensor, link): n for n, (sensor, link) in enumerate(snapshot["names"].tolist())}
        self._records, self._judged_s = snapshot["records"].copy(), float(snapshot["judged_s"])

    def _enrol(self, readings: Readings, lanes: Array) -> Indices:
        """Each reading's detector, or −1 once there are too many to watch."""
        sensors, links = (pd.factorize(names)[0] for names in (readings.sensor, readings.link))
        pairs = pd.factorize(sensors * len(readings) + links)[0]
        first = np.unique(pairs, return_index=True)[1]
        known, keys = len(self._numbers), list(zip(readings.sensor[first], readings.link[first], strict=True))
        for key in keys:
            if len(self._numbers) < MAX_DETECTORS:
                self._numbers.setdefault(key, len(self._numbers))
        numbers = np.array([self._numbers.get(key, -1) for key in keys], dtype=np.intp)
        if len(self._numbers) > known:
            first = first[numbers >= known]
            new = np.zeros(len(first), RECORD)
            new["position_m"], new["lanes"] = readings.position_m[first], lanes[first]
            new["last_s"], new["speed_factor"] = -np.inf, 1.0
            # A segment has no instrument of its own, so what sets it apart from its neighbours is the road.
            new["main"] = (readings.link[first] == MAIN) & (readings.length_m[first] == 0)
            self._records = np.concatenate([self._records, new])
        return numbers[pairs]


def health_notes(table: pd.DataFrame) -> tuple[str, ...]:
    """What `HealthMonitor.table` says, in words."""
    faulty, screened = table[table["fault"] != ""], table[table["fault"] == ""]
    lost = [
        f"; {row.set_aside} of {row.readings} readings set aside" if row.set_aside else ""
        for row in faulty.itertuples()
    ]
    named = [
        note("{} ({} since {:time}{})", row.sensor, row.fault, row.since_s, count)
        for row, count in zip(faulty.itertuples(), lost, strict=True)
    ]
    notes = [note("Faulty detectors, left out while their faults last: {}.", named)] if named else []
    if wild := int(screened["set_aside"].sum()):
        total = table["readings"].sum()
        text = f"Readings with a wild value or too few vehicles for a queue, set aside: {wild} of {total}."
        hint = "That is many: check the road's lanes, and speed_unit, flow_unit and occupancy_unit in [data]."
        notes.append(Caution(f"{text} {hint}") if wild > _MANY * total else text)
    return tuple(notes)
