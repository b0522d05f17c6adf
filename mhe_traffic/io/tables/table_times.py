"""This module reads the times of a table's rows: each interval's end, its length, and their clock."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.io.bytes.toml_file import checked
from mhe_traffic.io.columns import compact, map_distinct, taken
from mhe_traffic.io.conventions.clock import fixed_zone, in_zone, midnight_before, since_1970_s
from mhe_traffic.io.conventions.formats import ANY_TABLE
from mhe_traffic.io.conventions.roles import QUANTITY_ROLES
from mhe_traffic.io.conventions.values import BadValue, text_of
from mhe_traffic.io.records.records import Account, abbreviated
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.header import Header
from mhe_traffic.io.tables.moments import (
    STAMP_HINT,
    Moments,
    date_order,
    read_moments,
    set_aside_untimed,
)
from mhe_traffic.io.tables.numeric_stamps import FURTHEST_S, UNIX_YEARS_S
from mhe_traffic.io.tables.periods import periods_s
from mhe_traffic.io.tables.stamps import stamps_of
from mhe_traffic.io.tables.time_columns import arrange_time_columns
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.road.data_keys import DataKeys
from mhe_traffic.traffic.units import squashed, unit_named


class Times(NamedTuple):
    """Each row's `time_s` counts from `clock`. It is NaN in a row that is counted as set aside.

    `open_stamps` is as in `Records`.
    """

    time_s: Array
    interval_s: Array
    clock: pd.Timestamp | None
    open_stamps: str = ""


def read_stamps(body: Body, series: Indices, title_date: str | None) -> Moments:
    """Read the rows' stamps. Rows with the same number in `series` come from one detector."""
    arrange_time_columns(body, series)
    return read_moments(body, _stamp_role(body), series, title_date)


def instant_times(body: Body, moments: Moments) -> Times:
    """Return the times of rows that are each one vehicle's report."""
    return _on_a_clock(body, moments, moments.seconds, np.broadcast_to(0.0, len(body)))


def interval_times(body: Body, moments: Moments, series: Indices, title_date: str | None) -> Times:
    """Return the times of rows that are means over intervals, or instants where no interval is known."""
    data_keys = body.header.data_keys
    stated = body.header.stated
    role = _stamp_role(body)
    interval_s = compact(_intervals_s(body, role, moments, series, title_date))
    stamp = role if role in ("start", "end") else data_keys.stamp or "end"
    if stated.stamp not in (None, stamp):
        body.account.note_overruled(
            "stamp", stated.stamp, f"the heading says that it is the {stamp}, unless columns.time names it"
        )
    if stated.interval_s is not None and (interval_s != stated.interval_s).any():
        why = f"the file has {np.median(interval_s):g} s"
        body.account.note_overruled("interval_s", stated.interval_s, why)
    end_s = moments.seconds
    if not interval_s.any():
        return _on_a_clock(body, moments, end_s, interval_s)
    if stamp == "inside":
        end_s = end_s // np.maximum(interval_s, 1e-3) * interval_s
    if stamp != "end":
        end_s = end_s + interval_s
    times = _on_a_clock(body, moments, end_s, interval_s)
    if not (data_keys.stamp or role == stamp or body.header.format is not ANY_TABLE) and moments.on_a_clock:
        return times._replace(open_stamps=body.header.columns[role][0].heading)
    verb = {"start": "start", "end": "end", "inside": "lie inside"}[stamp]
    hint = "" if data_keys.stamp or moments.on_a_clock else ' (if not, set stamp = "start" in [data])'
    body.account.assume(f"stamps {verb} their intervals{hint}")
    return times


def tidy_times(body: Body) -> Times:
    """Return the times of a table in the tidy form."""
    time = body.column("time")
    interval = body.column("interval")
    date = body.column("date")
    assert time
    time_s = body.numbers(time)
    untimed = np.flatnonzero(np.isnan(time_s))
    measuring = np.zeros(len(body), dtype=bool)
    for column in filter(None, map(body.column, QUANTITY_ROLES)):
        measuring[untimed] |= pd.notna(taken(body.cells[column.number], untimed))
    set_aside_untimed(body, measuring, time)
    body.account.count_dropped(len(untimed) - measuring.sum(), "that measure nothing")
    interval_s = (
        compact(np.nan_to_num(body.numbers(interval))) if interval else np.broadcast_to(0.0, len(body))
    )
    clock = None
    if date and squashed(date.heading) == "time":
        known_s = np.where(pd.isna(body.cells[date.number]), np.nan, time_s)
        if not np.isnan(known_s).all():
            ends = np.array([np.nanargmin(known_s), np.nanargmax(known_s)])
            try:
                clock = tidy_clock(time_s[ends], body.cells[date.number][ends], body.header)
            except BadValue as error:
                raise body.error(ends[error.row], date, str(error)) from None
    return Times(time_s, interval_s, clock or stated_clock(body.header.data_keys))


def tidy_clock(time_s: Array, times: Any, header: Header) -> pd.Timestamp | None:
    """Return the clock time at `time_s` = 0, from the first readable of some rows' `time_s` and `time`."""
    stamps = stamps_of(times, date_order(header))
    first = np.isfinite(stamps.day_s).argmax()
    day_s, of_day_s, offset_s = (values[first] for values in stamps[:3])
    if np.isnan(day_s) and np.isnan(of_day_s):
        raise BadValue(STAMP_HINT)
    if np.isnan(day_s) or abs(time_s[first]) > UNIX_YEARS_S[1] or abs(day_s) > FURTHEST_S:
        return None
    wall = pd.Timestamp(round(1000 * (day_s + np.nan_to_num(of_day_s))), unit="ms")
    moment = wall if np.isnan(offset_s) else wall.tz_localize(fixed_zone(offset_s))
    return in_zone(moment, header.data_keys.zone) - pd.Timedelta(round(1000 * time_s[first]), unit="ms")


def with_its_zone(body: Body) -> Body:
    """Return `body` in the zone that its column of time zones names, unless a setting names one."""
    zones = body.names("zone")
    if zones is None or body.header.data_keys.time_zone:
        return body
    data_keys = in_commonest_zone(body.header.data_keys, zones, body.account)
    return replace(body, header=replace(body.header, data_keys=data_keys))


def in_commonest_zone(data_keys: DataKeys, zones: Sequence[str], account: Account) -> DataKeys:
    """Return `data_keys` with the commonest of `zones` as the time zone, if there is any."""
    found = [zone for zone, count in pd.Series(zones).value_counts().items() if zone and count]
    if not found:
        return data_keys
    if len(found) > 1:
        account.caution(
            f"{account.name} spans the zones {abbreviated(found)}, but all is read as in {found[0]}."
        )
    return checked(DataKeys, {**data_keys.given(), "time_zone": found[0]}, account.name)


def stated_clock(data_keys: DataKeys, zone: tzinfo | None = None) -> pd.Timestamp | None:
    """Return the clock time that the setting `time_zero` states, or None."""
    return in_zone(data_keys.time_zero, zone or data_keys.zone) if data_keys.time_zero else None


def _stamp_role(body: Body) -> str:
    return next(role for role in ("start", "end", "time", "date") if body.column(role))


def _on_a_clock(body: Body, moments: Moments, end_s: Array, interval_s: Array) -> Times:
    clock = stated_clock(body.header.data_keys, moments.zone)
    if not moments.dated or np.isnan(end_s).all():
        return Times(end_s.round(6), interval_s, clock)
    if moments.zone is None:
        body.account.assume("no clock change (else set time_zone)")
        clock = clock and clock.tz_localize(None)
    clock = clock or midnight_before(np.nanmin(end_s), moments.zone)
    time_s = end_s - since_1970_s(clock)
    return Times(time_s.round(4, out=time_s), interval_s, clock)


def _intervals_s(body: Body, role: str, moments: Moments, series: Indices, title_date: str | None) -> Array:
    data_keys = body.header.data_keys
    if (column := body.column("interval")) and (interval_s := _stated_intervals_s(body)) is not None:
        body.refuse((interval_s < 0) | (interval_s > DAY_S), column, "it must be from 0 to a day")
        return interval_s
    end = body.column("end")
    if role == "start" and end:
        # A row without an end gets the usual interval, so it is not set aside.
        ends = read_moments(replace(body, account=Account(body.account.name)), "end", series, title_date)
        interval_s = np.nan_to_num(ends.seconds - moments.seconds).round(3)
        interval_s[interval_s % 60 == 59] += 1  # ends such as 07:14:59
        if (interval_s % 300 == 240).all():
            steps_s = periods_s(moments.seconds, series, True, False)
            if (steps_s == interval_s + 60).all():
                interval_s += 60  # and such as 07:14
        # Midnight, or a change of the clocks, may fall between the two.
        usual_s = float(np.median(interval_s))
        interval_s[np.isin(np.abs(interval_s - usual_s), (3600, DAY_S)) | (interval_s == 0)] = usual_s
        body.refuse((interval_s < 0) | (interval_s > DAY_S), end, "it must be within a day after the start")
        return interval_s
    # One of an agency's files has one period, however often a detector is missing.
    steps_s = periods_s(
        moments.seconds, series, role == "start" or data_keys.stamp == "start", body.header.is_known
    )
    stated_s = data_keys.interval_s
    # An agency's file with stamps far closer than its format says has been cut down from a finer one.
    finer = body.header.format is not ANY_TABLE and 0 < np.median(steps_s) <= (stated_s or 0) / 10
    return steps_s if stated_s is None or finer else np.broadcast_to(float(stated_s), len(series))


def _stated_intervals_s(body: Body) -> Array | None:
    """Return the column of intervals, if it has a unit or holds lengths of time such as 00:05:00."""
    column = body.column("interval")
    assert column
    if column.number in body.numeric:
        unit = column.unit or unit_named("time", body.header.data_keys.time_unit)
        interval_s = body.numbers(column) * unit.factor if unit else None
    else:
        interval_s = map_distinct(body.cells[column.number], length_of_time_s, float)
    if interval_s is None or np.isnan(interval_s).all():
        return None
    return np.nan_to_num(interval_s, nan=0.0 if (interval_s == 0).any() else np.nanmedian(interval_s))


def length_of_time_s(cell: Any) -> float:
    """Return a length of time that is written like 00:05:00 or 5 min, or NaN."""
    length = pd.to_timedelta(text_of(cell), errors="coerce")
    return length.total_seconds() if length >= pd.Timedelta(seconds=1) else np.nan
