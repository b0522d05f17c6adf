"""The main line of a result as a table of rectangles in space and time, each with one density and speed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.road import MAIN


class Fields(Protocol):
    """What the measures need of a `Result`."""

    @property
    def grid(self) -> Grid: ...
    @property
    def readings(self) -> Readings: ...
    @property
    def every_s(self) -> float: ...
    @property
    def time_s(self) -> Array: ...
    @property
    def density_veh_km(self) -> Array: ...
    @property
    def speed_km_h(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class MainLine:
    """Fields have one row between each two `edges_s` and one column between each two `edges_m`."""

    edges_s: Array
    edges_m: Array
    density_veh_km: Array
    speed_km_h: Array
    free_speed_km_h: Array
    clock: pd.Timestamp | None

    @classmethod
    def of(cls, result: Fields, from_m: float = 0.0, to_m: float | None = None) -> MainLine:
        """The stretch between two places; by default the whole road."""
        grid, edges_m = result.grid, result.grid.cuts[0].site_edges_m
        to_m = grid.road.length_m if to_m is None else to_m
        if not 0 <= from_m < to_m <= grid.road.length_m * (1 + 1e-9):
            raise InputError(
                f"from_m and to_m must rise, within 0 to {grid.road.length_m:g} m; "
                f"they are {from_m:g} and {to_m:g}"
            )
        inside = (edges_m[1:] > from_m) & (edges_m[:-1] < to_m)
        sites = np.flatnonzero(grid.site_link == MAIN)[inside]
        return cls(
            edges_s=np.r_[result.time_s[0] - result.every_s, result.time_s],
            edges_m=np.r_[from_m, edges_m[1:][inside][:-1], to_m],
            density_veh_km=result.density_veh_km[:, sites],
            speed_km_h=result.speed_km_h[:, sites],
            free_speed_km_h=(grid.site_weights @ grid.free_speed_km_h)[sites],
            clock=result.readings.clock,
        )

    def table(self, time_s: Array, **columns: Array) -> pd.DataFrame:
        """With a `time` column too, if the readings had clock times."""
        table = pd.DataFrame({"time_s": time_s, **columns})
        if self.clock is not None:
            table["time"] = self.clock + pd.to_timedelta(time_s, unit="s")
        return table
