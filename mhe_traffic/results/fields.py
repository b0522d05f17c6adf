"""Density, speed and flow over space and time, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.io.tables.clock import clock_times
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.incidents.alarms import find_incidents
from mhe_traffic.traffic.readings import QUANTITIES, Readings
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.traffic.terms import Terms, units_named

FIELDS = (*QUANTITIES, "density_std_veh_km", "speed_std_km_h")


class Choices(Protocol):
    """What a reader of a result must know of the run's settings."""

    @property
    def method(self) -> str: ...
    @property
    def smooth(self) -> bool: ...
    @property
    def alarm_after_s(self) -> float: ...


@dataclass(frozen=True, eq=False, repr=False)
class Fields:
    """All that a run gave. Each field has one row per `time_s` and one column per line of `cells`."""

    road: Road  # as it was used, with nothing left out
    settings: Choices
    grid: Grid
    readings: Readings
    every_s: float  # a row describes this many seconds, ending at its time
    time_s: Array
    density_veh_km: Array  # all lanes together
    speed_km_h: Array
    density_std_veh_km: Array | None = None  # None if the method has no standard deviations
    speed_std_km_h: Array | None = None  # likewise
    layers: dict[str, Array] = field(default_factory=dict)  # what else the method tells, one row per time
    health: pd.DataFrame | None = None  # one line per detector, with its `fault` if it has one
    notes: tuple[str, ...] = ()  # what was fitted, assumed or found, in words
    flow_veh_h: Array = field(default_factory=lambda: np.empty(0))  # density × speed, unless estimated apart
    self_check: pd.DataFrame | None = None  # per `quantity`, the mean misses at detectors given and left out

    def __post_init__(self) -> None:
        if not self.flow_veh_h.size:
            object.__setattr__(self, "flow_veh_h", self.density_veh_km * self.speed_km_h)
        object.__setattr__(self, "notes", tuple(map(self.terms().told, self.notes)))

    def __repr__(self) -> str:
        times, cells = self.speed_km_h.shape
        return f"<Result of {self.settings.method} on {self.road.name!r}: {times} times, {cells} cells>"

    @property
    def edges_s(self) -> Array:
        return np.r_[self.time_s[0] - self.every_s, self.time_s]

    def terms(self, units: str = "metric") -> Terms:
        record_s = float(self.time_s[0] - self.every_s), float(self.time_s[-1])
        return Terms(units_named(units), self.road.postmiles, self.readings.clock, record_s)

    @cached_property
    def incidents(self) -> pd.DataFrame | None:
        """One line per incident, in the columns of an incidents file. None if the method did not look."""
        return find_incidents(self.time_s, self.layers, self.grid, self.settings.alarm_after_s)

    @property
    def cells(self) -> pd.DataFrame:
        """The `link`, the number on it and the centre `position_m` of each column."""
        grid = self.grid
        return pd.DataFrame(
            {"link": grid.site_link, "cell": grid.site_number, "position_m": grid.site_position_m}
        )

    def to_frame(self) -> pd.DataFrame:
        """One line per time and cell, in the columns of an estimate file."""
        cells = self.cells
        table = cells.iloc[np.tile(cells.index, len(self.time_s))].reset_index(drop=True)
        table.insert(0, "time_s", self.time_s.repeat(len(cells)))
        for name in FIELDS:
            if getattr(self, name) is not None:
                table[name] = getattr(self, name).ravel()
        if self.readings.clock is not None:
            table["time"] = clock_times(self.readings.clock, self.time_s).repeat(len(cells))
        return table
