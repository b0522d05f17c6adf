"""From the time on a wall clock to seconds that always run forward, through both clock changes."""

from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InputError

_EPOCH = pd.Timestamp(0, unit="s")
_SLOT_S = 900  # clocks change only at multiples of this


def utc_offsets_s(wall_s: Array, zone: tzinfo, series: Indices) -> Array:
    """NaN in the hour that spring skips. In the hour that autumn repeats, the order of the rows decides.

    Rows with the same number in `series` come from one detector.
    """
    slots_s, slot = np.unique(wall_s // _SLOT_S * _SLOT_S, return_inverse=True)
    walls = pd.to_datetime(slots_s, unit="s")
    summer_s, winter_s = (
        (
            walls
            - walls.tz_localize(zone, ambiguous=np.full(len(walls), dst), nonexistent="NaT").tz_convert(None)
        )
        .total_seconds()
        .to_numpy(float)[slot]
        for dst in (True, False)
    )
    twice = np.flatnonzero(np.abs(summer_s - winter_s) > 0)
    if (np.diff(wall_s) < 0).sum() > 2 * (np.diff(wall_s) > 0).sum():  # the newest row comes first
        twice = twice[::-1]
    rows = pd.DataFrame({"series": series[twice], "day": wall_s[twice] // 86_400, "wall_s": wall_s[twice]})
    nights = [rows["series"], rows["day"]]
    steps_back = (rows["wall_s"].groupby(nights).diff() <= 0).groupby(nights)
    seen_before = rows.duplicated()
    second_pass = np.where(steps_back.transform("sum") == 1, steps_back.cumsum() > 0, seen_before)
    summer_s[twice[second_pass]] = winter_s[twice[second_pass]]
    return summer_s


def midnight_before(since_1970_s: float, zone: tzinfo | None) -> pd.Timestamp:
    """Without a zone, the seconds are those of the wall clock."""
    return in_zone(
        pd.Timestamp(np.floor(since_1970_s), unit="s", tz=zone).tz_localize(None).normalize(), zone
    )


def in_zone(moment: datetime, zone: tzinfo | None) -> pd.Timestamp:
    stamp = pd.Timestamp(moment)
    if zone is None:
        return stamp
    return stamp.tz_convert(zone) if stamp.tz else stamp.tz_localize(zone, True, "shift_forward")


def fixed_zone(offset_s: float) -> tzinfo:
    return timezone(timedelta(seconds=float(offset_s))) if offset_s else UTC


def since_1970_s(moment: pd.Timestamp) -> float:
    return float(((moment.tz_convert(None) if moment.tz else moment) - _EPOCH).total_seconds())


def seconds_between(earlier: pd.Timestamp, later: pd.Timestamp) -> float:
    if (earlier.tz is None) != (later.tz is None):
        raise InputError("some of the times state their zone and others do not; set time_zone in [data]")
    return since_1970_s(later) - since_1970_s(earlier)


def clock_times(clock: pd.Timestamp, time_s: Array) -> np.ndarray:
    """In ISO 8601."""
    distinct_s, index = np.unique(time_s, return_inverse=True)
    times = clock + pd.to_timedelta((distinct_s * 1000).round().astype(np.int64), unit="ms")
    return np.array([time.isoformat() for time in times], dtype=object)[index]
