"""What an engineer is asked for: travel time, queue length and delay along the main line."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.results.fields import Fields
from mhe_traffic.traffic.queues import QUEUED_SHARE
from mhe_traffic.traffic.road.road import MAIN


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
            edges_s=result.edges_s,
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


def travel_time(result: Fields, from_m: float = 0.0, to_m: float | None = None) -> pd.DataFrame:
    """`travel_time_s` of a vehicle that sets out at `time_s`; NaN if the result ends before it arrives.

    The vehicle meets the traffic as it is when it gets there. One sets out at the start of each row.
    """
    line = MainLine.of(result, from_m, to_m)
    departures_s = line.edges_s[:-1]
    return line.table(departures_s, travel_time_s=_arrivals_s(line) - departures_s)


def queue_length(
    result: Fields, from_m: float = 0.0, to_m: float | None = None, *, below_km_h: float | None = None
) -> pd.DataFrame:
    """At each time, `queued_m` in all, and the `longest_m` unbroken queue with its `tail_m` and `head_m`.

    Traffic is queued below `below_km_h`, by default half the free speed.
    """
    line = MainLine.of(result, from_m, to_m)
    queued = line.speed_km_h < _speed_or(below_km_h, QUEUED_SHARE * line.free_speed_km_h)
    ends_m = line.edges_m[1:]
    tails_m = np.maximum.accumulate(np.where(queued, line.edges_m[0], ends_m), axis=1)
    lengths_m = ends_m - tails_m
    longest_m = lengths_m.max(axis=1)
    head_m = np.where(longest_m > 0, ends_m[lengths_m.argmax(axis=1)], np.nan)
    return line.table(
        line.edges_s[1:],
        queued_m=queued @ np.diff(line.edges_m),
        longest_m=longest_m,
        tail_m=head_m - longest_m,
        head_m=head_m,
    )


def delay(
    result: Fields, from_m: float = 0.0, to_m: float | None = None, *, below_km_h: float | None = None
) -> pd.DataFrame:
    """For each row's interval, `travelled_veh_km`, `spent_veh_h`, and the `delay_veh_h` among those hours.

    Delay is the time lost by driving slower than `below_km_h`, by default the free speed.
    """
    line = MainLine.of(result, from_m, to_m)
    spent_veh_h = line.density_veh_km * np.outer(np.diff(line.edges_s) / 3600, np.diff(line.edges_m) / 1000)
    lost_share = np.maximum(1 - line.speed_km_h / _speed_or(below_km_h, line.free_speed_km_h), 0)
    return line.table(
        line.edges_s[1:],
        travelled_veh_km=(spent_veh_h * line.speed_km_h).sum(axis=1),
        spent_veh_h=spent_veh_h.sum(axis=1),
        delay_veh_h=(spent_veh_h * lost_share).sum(axis=1),
    )


def _arrivals_s(line: MainLine) -> Array:
    """Exact for speeds that are constant in each rectangle, standstills included."""
    now_s = line.edges_s[:-1].copy()
    for length_m, speed_km_h in zip(np.diff(line.edges_m), line.speed_km_h.T, strict=True):
        # An odometer that runs at this cell's speed: a vehicle leaves when it has gained the cell's length.
        odometer_m = np.r_[0, (speed_km_h / 3.6 * np.diff(line.edges_s)).cumsum()]
        target_m = np.interp(now_s, line.edges_s, odometer_m) + length_m
        row = odometer_m.searchsorted(target_m - 1e-6) - 1
        arrives = row < len(speed_km_h)
        row = np.clip(row, 0, len(speed_km_h) - 1)
        driving_s = 3.6 * (target_m - odometer_m[row]) / np.maximum(speed_km_h[row], 1e-9)
        now_s = np.where(arrives, line.edges_s[row] + driving_s, np.nan)
    return now_s


def _speed_or(speed_km_h: float | None, otherwise: Array) -> Array | float:
    if speed_km_h is not None and not speed_km_h > 0:
        raise InputError(f"below_km_h must be positive, not {speed_km_h:g}")
    return otherwise if speed_km_h is None else speed_km_h
