"""Every reader produces readings in this tidy form, and every method takes them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.traffic.ops import Values
from mhe_traffic.traffic.tuning import CONGESTED_SHARE, CRAWLING_KM_H

DENSITY, SPEED, FLOW = range(3)
QUANTITIES = ("density_veh_km", "speed_km_h", "flow_veh_h")
COLUMNS = ("time_s", "sensor", "link", "position_m", "interval_s", *QUANTITIES)
SORTED_BY = ["time_s", "link", "position_m", "sensor"]
# Below these, dividing the flow by the speed or the density magnifies its error beyond use.
SLOWEST_KM_H = 3.0
_THINNEST_VEH_KM = 1.0
SHORTEST_DETECTOR_PERIOD_S = 10.0
DETECTOR_KEYS = ["link", "position_m", "sensor"]
# A sensor moves if it was somewhere else within this time. A live feed must remember as much.
MOVE_MEMORY_S = 600.0
MOVE_M = 1.0
_BLOCK = 2**16
_SAMPLE_BLOCKS = 32


@dataclass(frozen=True, eq=False)
class Readings:
    """These are the reports of a road's sensors, one entry each, in time order.

    Attributes:
        values: entries × density (veh/km), speed (km/h) and flow (veh/h); NaN is "not measured".
        probe: the reports of sensors that move. No later entry decides that, so a live feed agrees.
        clock: the clock time at `time_s` = 0, if it is known.
        notes: what a reader assumed or set aside.
        length_m: of the segment around `position_m` over which a report is a mean; 0 for a point.
        stalled: the reports whose speed of 0 a reader has set aside, because vehicles were counted.
        unusable: like `values`, those that a reader found impossible, or that are estimates themselves.
        settled: the keys of a road's `[data]` that nothing stated, and that these readings have shown.
        folders: the local folders of their files, as the notes may spell them.
    """

    time_s: Array
    sensor: NDArray[np.object_]
    link: NDArray[np.object_]
    position_m: Array
    interval_s: Array
    values: Array
    probe: Mask
    clock: pd.Timestamp | None = None
    notes: tuple[str, ...] = ()
    length_m: Array = field(default_factory=lambda: np.zeros(0))
    stalled: Mask = field(default_factory=lambda: np.zeros(0, dtype=bool))
    unusable: Mask = field(default_factory=lambda: np.zeros((0, len(QUANTITIES)), dtype=bool))
    settled: Mapping[str, Any] = field(default_factory=dict)
    folders: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("length_m", "stalled", "unusable"):
            if not len(given := getattr(self, name)):
                object.__setattr__(self, name, np.zeros((len(self), *given.shape[1:]), given.dtype))

    @classmethod
    def from_frame(cls, table: pd.DataFrame, clock: pd.Timestamp | None = None) -> Readings:
        """Read a table with the tidy columns and clean values, in any order."""
        table = table.sort_values(SORTED_BY, kind="stable")
        readings = cls(
            time_s=table["time_s"].to_numpy(float),
            sensor=table["sensor"].to_numpy(object),
            link=table["link"].to_numpy(object),
            position_m=table["position_m"].to_numpy(float),
            interval_s=table["interval_s"].to_numpy(float),
            values=table[list(QUANTITIES)].to_numpy(float),
            probe=np.zeros(len(table), dtype=bool),
            clock=clock,
            length_m=np.nan_to_num(table["length_m"].to_numpy(float)) if "length_m" in table else np.zeros(0),
            stalled=np.asarray(table.get("stalled", [])) == 1,
        )
        return readings.with_probes_marked()

    def with_probes_marked(self) -> Readings:
        """Return these readings, with `probe` as their values and places show it."""
        return replace(self, probe=_is_probe(self))

    @classmethod
    def joined(cls, parts: Sequence[Readings]) -> Readings:
        """Return the entries of all `parts`, in the order given."""
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS
        }
        return replace(parts[0], **columns)

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, entries: Any) -> Readings:
        columns: dict[str, Any] = {name: getattr(self, name)[entries] for name in _ARRAYS}
        return replace(self, **columns)

    def without_folders(self, text: str) -> str:
        """Return a note that names the files alone, for a page that is handed on."""
        for folder in sorted(self.folders, key=len, reverse=True):
            text = text.replace(folder, "")
        return text

    def blocks(self) -> list[slice]:
        """Split the entries into blocks that take little memory. Those of one time stay together."""
        cuts = np.unique(self.time_s.searchsorted(self.time_s[_BLOCK::_BLOCK]))
        return [slice(*ends) for ends in pairwise([0, *cuts[cuts > 0], len(self)])]

    def sample(self) -> Readings:
        """Return evenly spread blocks of a record that is far longer than a fit needs, or else all of it."""
        blocks = self.blocks()
        if len(blocks) <= _SAMPLE_BLOCKS:
            return self
        chosen = np.linspace(0, len(blocks) - 1, _SAMPLE_BLOCKS).round().astype(int)
        return Readings.joined([self[blocks[number]] for number in chosen])

    def to_frame(self) -> pd.DataFrame:
        """Return the tidy table. It has the column `length_m` only if there are segments."""
        columns = {name: getattr(self, name) for name in COLUMNS[:5]}
        columns |= dict(zip(QUANTITIES, self.values.T, strict=True))
        return pd.DataFrame(columns | ({"length_m": self.length_m} if self.length_m.any() else {}))

    @cached_property
    def fixed(self) -> Mask:
        """Mark the reports of detectors: sensors that come back to one place, or are heard only once."""
        table = pd.DataFrame({name: getattr(self, name) for name in DETECTOR_KEYS}, dtype=object)
        stays = table[~self.probe].duplicated(keep=False).reindex(table.index, fill_value=False)
        return ~self.probe & (stays | ~table["sensor"].duplicated(keep=False)).to_numpy(bool)

    def detectors(self) -> tuple[pd.DataFrame, Indices]:
        """Return a table of `link`, `position_m` and `sensor`, and each entry's line there, or else −1."""
        table = pd.DataFrame({name: getattr(self, name)[self.fixed] for name in DETECTOR_KEYS})
        numbers = np.full(len(self), -1)
        numbers[self.fixed] = table.groupby(DETECTOR_KEYS).ngroup()
        return table.drop_duplicates().sort_values(DETECTOR_KEYS, ignore_index=True), numbers

    def completed(self) -> Array:
        """Return `values`, with the third quantity worked out where two were measured."""
        density, speed, flow = self.values.T
        values = self.values.astype(float)
        np.divide(flow, speed, out=values[:, DENSITY], where=np.isnan(density) & (speed > SLOWEST_KM_H))
        np.divide(flow, density, out=values[:, SPEED], where=np.isnan(speed) & (density > _THINNEST_VEH_KM))
        np.multiply(density, speed, out=values[:, FLOW], where=np.isnan(flow))
        return values


_ARRAYS = [
    part.name for part in fields(Readings) if part.name not in ("clock", "notes", "settled", "folders")
]


def saw_no_vehicle(density: Any, speed: Any, flow: Any) -> Any:
    """Mark where there is no speed, whatever the detector wrote. A crawl with no count is a queue instead."""
    crawling = (speed > 0) & (speed < CRAWLING_KM_H) & np.isnan(density)
    empty = np.fmax(flow, density) == 0
    return empty & np.where(np.isnan(flow), speed == 0, ~crawling)  # a thin density may be rounded to 0


def _is_probe(readings: Readings) -> Mask:
    """Mark the probes.

    A probe is a sensor that moves and gives no count. Until a sensor has shown whether it moves, it is taken
    for a probe if it gives only a speed over a brief interval.
    """
    uncounted = np.isnan(readings.values[:, FLOW]) & (readings.length_m == 0)
    speed_only = uncounted & np.isnan(readings.values[:, DENSITY])
    probe = speed_only & (readings.interval_s == 0)
    brief = speed_only & (readings.interval_s < SHORTEST_DETECTOR_PERIOD_S)
    undecided = uncounted & ~probe
    if undecided.any():
        entries = np.flatnonzero(undecided & _may_move(readings, brief))
        sensors = pd.factorize(readings.sensor[entries])[0]
        now = pd.DataFrame({"s": readings.time_s[entries], "m": readings.position_m[entries]})
        before = now.groupby(sensors).shift()
        elsewhere_s = before["s"].where((now["m"] - before["m"]).abs() > MOVE_M).groupby(sensors).ffill()
        unknown = ~(now["s"] - before["s"] <= MOVE_MEMORY_S)
        probe[entries] = (now["s"] - elsewhere_s <= MOVE_MEMORY_S) | (unknown & brief[entries])
    return probe


def _may_move(readings: Readings, brief: Mask) -> Mask:
    """Mark the entries of the sensors that have more than one place, or any `brief` report."""
    sensors, names = pd.factorize(readings.sensor, size_hint=1, use_na_sentinel=False)
    some_place_m = np.empty(len(names))
    some_place_m[sensors] = readings.position_m
    return np.asarray(
        np.bincount(sensors[brief | (readings.position_m != some_place_m[sensors])], minlength=len(names)) > 0
    )[sensors]


def usual_interval_s(readings: Readings) -> float:
    """Return the period of the detectors, or a stand-in where all reports are instant."""
    intervals_s, counts = np.unique(readings.interval_s[readings.interval_s > 0], return_counts=True)
    return float(intervals_s[counts.argmax()]) if len(counts) else 10.0


def is_congested(speed_km_h: Values, free_speed_km_h: Values) -> Values:
    """Mark the speeds that lie well within the diagram's congested branch. A speed of NaN does not."""
    return speed_km_h < CONGESTED_SHARE * free_speed_km_h
