"""This module counts the vehicles that pass a detector, where each has a row of its own."""

from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.io.columns import concatenated, groups, take, with_columns
from mhe_traffic.io.records.records import STATION, Account

_USUAL_INTERVAL_S = 60.0
_NEIGHBOURS = 31  # whose headways say how busy the road is
BREAK_HEADWAYS = 30  # times their median, which random arrivals exceed once in a thousand million
_EDGE_HEADWAYS = 10  # and this, once in a thousand


def counted(vehicles: pd.DataFrame, interval_s: float | None, account: Account) -> pd.DataFrame:
    """Return a `record_table` of each station's flow, and the harmonic mean of its speeds, in each interval.

    An interval counts only if it lies within the recording, which breaks where no vehicle passes for longer
    than chance would explain.
    """
    if vehicles.empty:
        return vehicles
    interval_s = interval_s or _USUAL_INTERVAL_S
    account.assume(
        f"rows as single vehicles, counted every {interval_s:g} s (if not, set per_vehicle = false)"
    )
    station = groups(vehicles, STATION)
    order = np.lexsort((vehicles["time_s"], station))
    cuts = np.bincount(station).cumsum()[:-1]
    del station
    return concatenated(
        [_at_one_station(vehicles, rows, interval_s, account) for rows in np.split(order, cuts)]
    )


def _at_one_station(vehicles: pd.DataFrame, rows: Any, interval_s: float, account: Account) -> pd.DataFrame:
    time_s = vehicles["time_s"].to_numpy()[rows]
    speed = vehicles["speed_km_h"].to_numpy()[rows]
    starts_s, ends_s = _recordings_s(time_s, interval_s)
    firsts = np.ceil(starts_s / interval_s).astype(np.int64)
    lasts = np.floor(ends_s / interval_s).astype(np.int64)
    account.check_rows(int(np.maximum(lasts - firsts, 0).sum()))
    numbers = np.unique(np.concatenate([np.arange(*pair) for pair in zip(firsts, lasts, strict=True)]))
    number = (time_s // interval_s).astype(np.int64)
    inside = np.isin(number, numbers)
    account.count_dropped(~inside, "of vehicles in an interval that was recorded only in part")

    def total(of: Mask, weights: Array | None = None) -> Array:
        own = None if weights is None else weights[of]
        return np.bincount(numbers.searchsorted(number[of]), own, len(numbers)).astype(float)

    timed = inside & (speed > 0)
    pace = total(timed, 1 / np.where(timed, speed, 1))
    first_rows = np.minimum(time_s.searchsorted(numbers * interval_s), len(rows) - 1)
    return with_columns(
        take(vehicles, rows[first_rows]),
        time_s=(numbers + 1.0) * interval_s,
        interval_s=interval_s,
        flow_veh_h=total(inside) * 3600 / interval_s,
        speed_km_h=total(timed) / np.where(pace > 0, pace, np.nan),
        **dict.fromkeys(["occupancy", "travel_time_s", "length_m"], np.nan),
        **dict.fromkeys(["lane", "vehicle_class", "trip"], ""),
        stalled=False,
    )


def _recordings_s(time_s: Array, interval_s: float) -> tuple[Array, Array]:
    """Return the start and the end of each recording. It reaches a few headways beyond its outer vehicles."""
    seen_s = np.unique(time_s)
    headways_s = np.diff(seen_s) if len(seen_s) > 1 else np.zeros(1)
    usual_s = pd.Series(headways_s).rolling(_NEIGHBOURS, center=True, min_periods=1).median().to_numpy()
    breaks = np.flatnonzero(headways_s > np.maximum(BREAK_HEADWAYS * usual_s, interval_s / 2))
    first = np.r_[0, breaks + 1]
    last = np.r_[breaks, len(seen_s) - 1]
    # The reach never takes in a whole interval without a vehicle.
    reach_s = np.minimum(_EDGE_HEADWAYS * np.r_[usual_s, usual_s[-1]], interval_s * (1 - 1e-9))
    ends_s = np.minimum(seen_s[last] + reach_s[last] + 1e-6, (seen_s[last] // interval_s + 1) * interval_s)
    return np.maximum(seen_s[first] - reach_s[first], seen_s[first] // interval_s * interval_s), ends_s
