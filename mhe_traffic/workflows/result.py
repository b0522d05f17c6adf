"""Density, speed and flow over space and time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.files import PathLike
from mhe_traffic.io.output import write_table
from mhe_traffic.io.tables.clock import clock_times
from mhe_traffic.results import performance
from mhe_traffic.results.rows import Row
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.incidents.alarms import find_incidents
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road.road import Road
from mhe_traffic.workflows.run.settings import Settings, Setup

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIELDS = ("density_veh_km", "speed_km_h", "density_std_veh_km", "speed_std_km_h")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Fields have one row per `time_s` and one column per cell of `cells`.

    Attributes:
        road: as it was used, with nothing left out.
        every_s: a row describes this many seconds, ending at its time.
        density_std_veh_km: None if the method has no standard deviations, like `speed_std_km_h`.
        layers: what else the method tells, one row per time.
        health: one line per detector, with its `fault` if it has one.
        notes: what was fitted, assumed or found, in words.
    """

    road: Road
    settings: Settings
    grid: Grid
    readings: Readings
    every_s: float
    time_s: Array
    density_veh_km: Array
    speed_km_h: Array
    density_std_veh_km: Array | None = None
    speed_std_km_h: Array | None = None
    layers: dict[str, Array] = field(default_factory=dict)
    health: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, setup: Setup, readings: Readings, rows: Sequence[Row]) -> Result:
        fields: dict[str, Any] = {
            name: np.array([getattr(row, name) for row in rows])
            for name in _FIELDS
            if getattr(rows[0], name) is not None
        }
        layers = {name: np.array([row.layers[name] for row in rows]) for name in rows[0].layers}
        time_s = np.array([row.time_s for row in rows])
        return cls(
            setup.road, setup.settings, setup.grid, readings, setup.every_s, time_s, **fields, layers=layers
        )

    def __repr__(self) -> str:
        times, cells = self.speed_km_h.shape
        return f"<Result of {self.settings.method} on {self.road.name!r}: {times} times, {cells} cells>"

    @property
    def flow_veh_h(self) -> Array:
        return self.density_veh_km * self.speed_km_h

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
        for name in (*_FIELDS[:2], "flow_veh_h", *_FIELDS[2:]):
            if getattr(self, name) is not None:
                table[name] = getattr(self, name).ravel()
        if self.readings.clock is not None:
            table["time"] = clock_times(self.readings.clock, self.time_s).repeat(len(cells))
        return table

    def save(self, path: PathLike) -> None:
        """Write the estimate file."""
        write_table(self.to_frame().round(3), path)

    def plot(self, path: PathLike | None = None, units: str = "metric") -> Figure:
        """Speed and density of the main line over space and time. With a `path`, the picture is saved."""
        from mhe_traffic.report.space_time import plot_result

        return plot_result(self, path, units)

    def report(self, path: PathLike, units: str = "metric") -> None:
        """Write one HTML page that works offline."""
        from mhe_traffic.report.page import write_report

        write_report(self, path, units)

    travel_time = performance.travel_time
    queue_length = performance.queue_length
    delay = performance.delay
