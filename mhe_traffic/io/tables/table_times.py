"""The times of a table's rows: where each interval ends, how long it is, and on which clock."""

from datetime import UTC, timedelta, timezone, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.tables import values as typed
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.clock import in_zone, midnight_before, since_1970_s, utc_offsets_s
from mhe_traffic.io.tables.formats import ANY_TABLE, TIDY
from mhe_traffic.io.tables.headings import Column
from mhe_traffic.io.tables.stamps import DAY_S, Stamp, dates_s, stamp_of, stamps_of
from mhe_traffic.traffic.units import squashed, unit_named

_UNIX_YEARS_S = 6e8, 4.2e9  # from 1989 to 2103
_SPREADSHEET_DAYS, _SPREADSHEET_1970 = (32_000, 74_000), 25_569
_LONGEST_S = 1e10


class Times(NamedTuple):
    """`time_s` counts from `clock`. It is NaN at a time that the clocks skipped."""

    time_s: Array
    interval_s: Array
    clock: pd.Timestamp | None


class _Moments(NamedTuple):
    """Seconds since 1970 if they are `dated`; without a zone, those of the wall clock."""

    seconds: Array
    dated: bool
    zone: tzinfo | None = None


def read_times(body: Body, series: Indices, title_date: str | None, moving: bool) -> Times:
    """Rows with the same number in `series` come from one detector."""
    if body.header.format is TIDY:
        return _tidy_times(body)
    data_keys = body.header.data_keys
    role = next(role for role in ("start", "end", "time", "date") if body.column(role))
    moments = _moments(body, role, series, title_date)
    interval_s = np.zeros(len(series)) if moving else _intervals_s(body, role, moments, series, title_date)
    stamp = role if role in ("start", "end") else data_keys.stamp or "end"
    end_s = moments.seconds
    if interval_s.any():
        if stamp == "inside":
            end_s = end_s // np.maximum(interval_s, 1e-3) * interval_s
        end_s = end_s + interval_s * (stamp != "end")
        sure = data_keys.stamp or role == stamp or body.header.format is not ANY_TABLE
        where = {"start": "start", "end": "end", "inside": "lie inside"}[stamp]
        body.account.assume(f"stamps {where} their intervals" + ("" if sure else " (if not, set stamp)"))
    clock = (
        in_zone(data_keys.time_zero, moments.zone or body.header.data_keys.zone)
        if data_keys.time_zero
        else None
    )
    if not moments.dated or np.isnan(end_s).all():
        return Times(end_s.round(6), interval_s, clock)
    if moments.zone is None:
        body.account.assume("no clock change (else set time_zone)")
        clock = clock and clock.tz_localize(None)
    clock = clock or midnight_before(np.nanmin(end_s), moments.zone)
    return Times((end_s - since_1970_s(clock)).round(4), interval_s, clock)


def tidy_clock(time_s: float, stamp: Stamp, zone: tzinfo | None) -> pd.Timestamp | None:
    """The clock time at zero, from one row's `time_s` and `time`."""
    if stamp.day_first_s != stamp.month_first_s or abs(time_s) > _UNIX_YEARS_S[1]:
        return None
    wall = pd.Timestamp(round(1000 * (stamp.day_first_s + np.nan_to_num(stamp.of_day_s))), unit="ms")
    moment = wall if np.isnan(stamp.utc_offset_s) else wall.tz_localize(_fixed_zone(stamp.utc_offset_s))
    return in_zone(moment, zone) - pd.Timedelta(round(1000 * time_s), unit="ms")


def _tidy_times(body: Body) -> Times:
    time, interval, date = (body.column(role) for role in ("time", "interval", "date"))
    assert time
    time_s = body.numbers(time)
    interval_s = np.nan_to_num(body.numbers(interval)) if interval else np.zeros(len(time_s))
    data_keys = body.header.data_keys
    clock = in_zone(data_keys.time_zero, body.header.data_keys.zone) if data_keys.time_zero else None
    if date is None or squashed(date.heading) != "time":
        return Times(time_s, interval_s, clock)
    known = np.flatnonzero(np.isfinite(time_s) & body.frame[date.number].notna().to_numpy())
    ends = known[[time_s[known].argmin(), time_s[known].argmax()]] if len(known) else known
    with body.faults_named(date):
        stamps = stamps_of(body.frame[date.number].iloc[ends])
        days_s = dates_s(stamps, body.frame.index[ends], data_keys.day_first, None)
    if not len(ends) or np.isnan(days_s[0]):
        return Times(time_s, interval_s, clock)
    first = Stamp(days_s[0], days_s[0], stamps.of_day_s[0], stamps.utc_offset_s[0])
    return Times(time_s, interval_s, tidy_clock(time_s[ends[0]], first, body.header.data_keys.zone))


def _moments(body: Body, role: str, series: Indices, title_date: str | None) -> _Moments:
    column, date = body.column(role), body.column("date")
    assert column
    beside_date = role != "date" and bool(date or title_date)
    day_s, of_day_s, offset_s = _parts(body, column, beside_date)
    if np.isnan(day_s).all() and beside_date:
        day_s = _parts(body, date, False)[0] // DAY_S * DAY_S if date else _title_day_s(body, title_date)
    if np.isnan(day_s).all():
        body.refuse(np.isnan(of_day_s), column, "every reading needs a time")
        return _Moments(of_day_s if _is_numeric(body, column) else _past_midnight(of_day_s, series), False)
    body.refuse(np.isnan(day_s + np.zeros(len(series))), date or column, "every reading needs a date")
    if beside_date:
        body.refuse(np.isnan(of_day_s), column, "every reading needs a time")
    wall_s = day_s + np.nan_to_num(of_day_s)
    zone: tzinfo | None = body.header.data_keys.zone
    body.refuse(np.abs(wall_s) > 7e9, column, "that is centuries away")
    if "utc" in squashed(column.heading):
        offset_s = np.nan_to_num(offset_s)
    local = np.isnan(offset_s)
    if zone is None and local.all():
        return _Moments(wall_s, True)
    if zone is None:
        body.refuse(local, column, "other rows state their zone; set time_zone in [data]")
        zone = _fixed_zone(offset_s[wall_s.argmin()])
    elif local.any():
        offset_s = np.where(local, utc_offsets_s(wall_s, zone, series), offset_s)
    body.account.assume(f"times in {zone}")
    return _Moments(wall_s - offset_s, True, zone)


def _parts(body: Body, column: Column, beside_date: bool) -> tuple[Array, Array, Array]:
    """The date, the time of day and the offset from UTC, each in seconds or NaN."""
    data_keys = body.header.data_keys
    if _is_numeric(body, column):
        return _numeric_parts(body, column, beside_date)
    own_order = None if body.header.format.data_keys.day_first == data_keys.day_first else data_keys.day_first
    with body.faults_named(column):
        stamps = stamps_of(body.frame[column.number])
        day_s = dates_s(stamps, body.frame.index, own_order, body.header.format.data_keys.day_first)
    if (np.abs(stamps.day_first_s - stamps.month_first_s) > 0).any():
        day_first = np.array_equal(day_s, stamps.day_first_s, equal_nan=True)
        body.account.assume(f"dates with the {'day' if day_first else 'month'} first")
    return day_s, stamps.of_day_s, stamps.utc_offset_s


def _is_numeric(body: Body, column: Column) -> bool:
    """Judged by the first cell. 20240709 is a date."""
    first = next(iter(body.frame[column.number].dropna()), None)
    try:
        number = typed.number_of(first, body.decimal or ".")
    except typed.BadValue:
        return False
    compact = any(1.99e7 * scale < number < 2.1e7 * scale for scale in (1, 1e4, 1e6))
    return bool(column.unit or column.implied or body.header.data_keys.time_unit) or not compact


def _numeric_parts(body: Body, column: Column, beside_date: bool) -> tuple[Array, Array, Array]:
    values = body.numbers(column)
    body.refuse(np.isnan(values), column, "every reading needs a time")
    middle, nothing = np.median(values), np.full(len(values), np.nan)
    for per_second in (1, 1e3, 1e6, 1e9):
        said_ms = per_second == 1 and "ms" in (
            body.header.data_keys.time_unit,
            column.unit and column.unit.name,
        )
        if _UNIX_YEARS_S[0] < middle / per_second < _UNIX_YEARS_S[1] and not said_ms:
            return np.zeros(len(values)), values / per_second, np.zeros(len(values))
    is_date = column == body.column("date")
    if is_date or not (column.unit or column.implied or body.header.data_keys.time_unit):
        in_days = is_date or (values % 1 * 1000 % 1).round(3).any()  # no count of seconds has such fractions
        if _SPREADSHEET_DAYS[0] < middle < _SPREADSHEET_DAYS[1] and in_days:
            return ((values - _SPREADSHEET_1970) * DAY_S).round(), np.zeros(len(values)), nothing
        if beside_date and values.max() < 1:
            return nothing, (values * DAY_S).round(), nothing
    body.refuse(np.full(len(values), is_date), column, "it must be a date, such as 2024-07-09")
    seconds = values * body.unit("time", column).worth
    body.refuse(np.abs(seconds) > _LONGEST_S, column, "that is centuries away")
    return nothing, seconds, nothing


def _title_day_s(body: Body, text: str | None) -> Array:
    try:
        return np.array(stamp_of(text).day_first_s)
    except typed.BadValue as error:
        raise InputError(f"{body.account.name}: the date in the title is {text!r}; {error}") from None


def _past_midnight(of_day_s: Array, series: Indices) -> Array:
    """Times of day without a date, which go on counting when a record in order passes midnight."""
    steps_s = pd.Series(of_day_s).groupby(series).diff()
    if ((steps_s < 0) & (steps_s > -DAY_S / 2)).any():
        return of_day_s
    return of_day_s + DAY_S * (steps_s < 0).groupby(series).cumsum().to_numpy()


def _intervals_s(body: Body, role: str, moments: _Moments, series: Indices, title_date: str | None) -> Array:
    data_keys = body.header.data_keys
    if column := body.column("interval"):
        unit = column.unit or unit_named("time", data_keys.time_unit)
        if unit:
            interval_s = np.nan_to_num(body.numbers(column)) * unit.worth
            body.refuse((interval_s < 0) | (interval_s > DAY_S), column, "it must be from 0 to a day")
            return interval_s
    if role == "start" and (end := body.column("end")):
        ends = _moments(body, "end", series, title_date)
        interval_s = np.nan_to_num(ends.seconds - moments.seconds).round(3)
        interval_s += interval_s % 60 == 59  # ends such as 07:14:59
        # Midnight, or a change of the clocks, may fall between the two.
        usual_s = float(np.median(interval_s))
        interval_s[np.isin(np.abs(interval_s - usual_s), (3600, DAY_S)) | (interval_s == 0)] = usual_s
        body.refuse((interval_s < 0) | (interval_s > DAY_S), end, "it must be within a day after the start")
        return interval_s
    steps_s = _usual_steps_s(moments.seconds, series)
    stated_s = data_keys.interval_s
    # An agency's file with stamps far closer than its format says has been cut down from a finer one.
    finer = body.header.format is not ANY_TABLE and 0 < np.median(steps_s) <= (stated_s or 0) / 10
    return steps_s if stated_s is None or finer else np.full(len(series), float(stated_s))


def _usual_steps_s(seconds: Array, series: Indices) -> Array:
    """For each row the commonest step between stamps: its detector's if that is clear, else the file's."""
    stamps = pd.DataFrame({"series": series, "s": seconds}).dropna().drop_duplicates().sort_values("s")
    steps = stamps.assign(s=stamps.groupby("series")["s"].diff().round(3)).query("s > 0")
    if steps.empty:
        return np.zeros(len(series))
    counts = (
        steps.value_counts().rename("rows").reset_index().sort_values(["rows", "s"], ascending=[False, True])
    )
    own = counts.drop_duplicates("series").set_index("series")
    clear = (own["rows"] >= 3) & (
        own["rows"] >= 0.8 * counts.groupby("series")["rows"].sum().reindex(own.index)
    )
    usual_s = counts.groupby("s")["rows"].sum().idxmax()
    return own["s"][clear].reindex(series).fillna(usual_s).to_numpy(float)


def _fixed_zone(offset_s: float) -> tzinfo:
    return timezone(timedelta(seconds=float(offset_s))) if offset_s else UTC
