"""This module converts wall-clock times to seconds that run forward through both clock changes."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.columns import categorical, compact, taken

_EPOCH = pd.Timestamp(0, unit="s")
_SLOT_S = 900  # clocks change only at multiples of this


def utc_offsets_s(
    wall_s: Array, zone: tzinfo, series: Indices, contents: Callable[[Indices], Indices]
) -> Array:
    """Return each row's offset from UTC. In the hour that autumn repeats, the rows' order decides.

    Args:
        wall_s: (n,) the wall-clock times, in seconds since 1970.
        series: (n,) a number that is the same for the rows of one detector.
        contents: gives some rows a number that is the same for those which measured the same.

    Returns:
        (n,) the offsets in seconds, with NaN in the hour that spring skips.
    """
    slots = categorical(wall_s // _SLOT_S * _SLOT_S)
    walls = pd.to_datetime(np.r_[slots.categories, np.nan], unit="s")
    summer_s = _offsets_s(walls, zone, dst=True)
    winter_s = _offsets_s(walls, zone, dst=False)
    twice = np.flatnonzero((np.abs(summer_s - winter_s) > 0)[slots.codes])
    if not len(twice):
        return taken(compact(summer_s[:-1]) if len(slots.categories) else summer_s, slots.codes)
    if (wall_s[1:] < wall_s[:-1]).sum() > 2 * (wall_s[1:] > wall_s[:-1]).sum():  # the newest row comes first
        twice = twice[::-1]

    def reports(rows: Indices) -> pd.DataFrame:
        return pd.DataFrame({"series": series[rows], "wall_s": wall_s[rows], "contents": contents(rows)})

    # Where the hours around it repeat rows too, a row that only repeats another is no second pass.
    around = np.setdiff1d(np.flatnonzero(np.abs(wall_s - wall_s[twice[0]]) < 86_400), twice)
    rows = reports(twice)
    originals = np.arange(len(rows))
    if reports(around).duplicated().any():
        originals = pd.Series(originals).groupby([rows[name] for name in rows]).transform("min").to_numpy()
    second = twice[_is_second_pass(rows.iloc[np.unique(originals)]).loc[originals].to_numpy()]
    offsets_s = summer_s[slots.codes]
    offsets_s[second] = winter_s[slots.codes[second]]
    return offsets_s


def _is_second_pass(rows: pd.DataFrame) -> pd.Series:
    """Mark the rows after a detector's one step back in time, or else those whose time it has had before."""
    nights = [rows["series"], rows["wall_s"] // 86_400]
    steps_back = (rows["wall_s"].groupby(nights).diff() <= 0).groupby(nights)
    seen_before = rows.duplicated(["series", "wall_s"])
    return (steps_back.cumsum() > 0).where(steps_back.transform("sum") == 1, seen_before)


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
    distinct = categorical(time_s)
    times = clock + pd.to_timedelta(
        (distinct.categories.to_numpy() * 1000).round().astype(np.int64), unit="ms"
    )
    return np.array([time.isoformat() for time in times], dtype=object)[distinct.codes]
