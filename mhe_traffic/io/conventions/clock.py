"""This module converts wall-clock times to seconds that run forward through both clock changes."""

from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InputError

_EPOCH = pd.Timestamp(0, unit="s")
_SLOT_S = 900  # clocks change only at multiples of this


def utc_offsets_s(wall_s: Array, zone: tzinfo, series: Indices) -> Array:
    """Return each row's offset from UTC. In the hour that autumn repeats, the rows' order decides.

    Args:
        wall_s: (n,) the wall-clock times, in seconds since 1970.
        series: (n,) a number that is the same for the rows of one detector.

    Returns:
        (n,) the offsets in seconds, with NaN in the hour that spring skips.
    """
    slots_s, slot = np.unique(wall_s // _SLOT_S * _SLOT_S, return_inverse=True)
    walls = pd.to_datetime(slots_s, unit="s")
    summer_s = _offsets_s(walls, zone, dst=True)[slot]
    winter_s = _offsets_s(walls, zone, dst=False)[slot]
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


def _offsets_s(walls: pd.DatetimeIndex, zone: tzinfo, dst: bool) -> Array:
    """Return the offsets from UTC, with an ambiguous time taken as summer time if `dst`."""
    local = walls.tz_localize(zone, ambiguous=np.full(len(walls), dst), nonexistent="NaT")
    return (walls - local.tz_convert(None)).total_seconds().to_numpy(float)


def midnight_before(since_1970_s: float, zone: tzinfo | None) -> pd.Timestamp:
    """Return the start of a moment's day. Without a zone, the seconds are those of the wall clock."""
    wall = pd.Timestamp(np.floor(since_1970_s), unit="s", tz=zone).tz_localize(None)
    return in_zone(wall.normalize(), zone)


def in_zone(moment: datetime, zone: tzinfo | None) -> pd.Timestamp:
    """Return a moment in `zone`, if there is one. A moment without a zone is taken as local time there."""
    stamp = pd.Timestamp(moment)
    if zone is None:
        return stamp
    if stamp.tz:
        return stamp.tz_convert(zone)
    return stamp.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


def fixed_zone(offset_s: float) -> tzinfo:
    """Return the zone with a constant offset from UTC."""
    return timezone(timedelta(seconds=float(offset_s))) if offset_s else UTC


def since_1970_s(moment: pd.Timestamp) -> float:
    """Return the seconds since 1970: in UTC, or on the wall clock if the moment has no zone."""
    naive = moment.tz_convert(None) if moment.tz else moment
    return float((naive - _EPOCH).total_seconds())


def seconds_between(earlier: pd.Timestamp, later: pd.Timestamp) -> float:
    """Return the seconds from one moment to another. Both must have a zone, or neither."""
    if (earlier.tz is None) != (later.tz is None):
        raise InputError("some of the times state their zone and others do not; set time_zone in [data]")
    return since_1970_s(later) - since_1970_s(earlier)


def clock_times(clock: pd.Timestamp, time_s: Array) -> np.ndarray:
    """Return the times `time_s` after `clock` as text in ISO 8601."""
    distinct_s, index = np.unique(time_s, return_inverse=True)
    times = clock + pd.to_timedelta((distinct_s * 1000).round().astype(np.int64), unit="ms")
    return np.array([time.isoformat() for time in times], dtype=object)[index]
