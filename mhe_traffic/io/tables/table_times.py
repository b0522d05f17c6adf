"""This module reads the times of a table's rows: each interval's end, its length, and their clock."""

from dataclasses import replace
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.bytes.toml_file import checked
from mhe_traffic.io.conventions import values as typed
from mhe_traffic.io.conventions.clock import fixed_zone, in_zone, midnight_before, since_1970_s, utc_offsets_s
from mhe_traffic.io.conventions.formats import ANY_TABLE, TIDY
from mhe_traffic.io.records.records import Account, abbreviated
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.headings import Column
from mhe_traffic.io.tables.stamps import split_spans, stamps_of, zone_in
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.road.data_keys import DataKeys
from mhe_traffic.traffic.units import squashed, unit_named

_UNIX_YEARS_S = 6e8, 4.2e9  # from 1989 to 2103
_SPREADSHEET_DAYS = (32_000, 74_000)
_SPREADSHEET_1970 = 25_569
_LONGEST_S = 1e10
_FURTHEST_DATE_S = 7e9


class Times(NamedTuple):
    """Each row's `time_s` counts from `clock`. It is NaN at a time that the clocks skipped."""

    time_s: Array
    interval_s: Array
    clock: pd.Timestamp | None


class _Moments(NamedTuple):
    """The seconds count from 1970 if they are `dated`. Without a zone they are those of the wall clock."""

    seconds: Array
    dated: bool
    zone: tzinfo | None = None


def read_times(body: Body, series: Indices, title_date: str | None, moving: bool) -> Times:
    """Read the rows' times. Rows with the same number in `series` come from one detector."""
    if body.header.format is TIDY:
        return _tidy_times(body)
    data_keys = body.header.data_keys
    _split_spans(body)
    role = next(role for role in ("start", "end", "time", "date") if body.column(role))
    moments = _moments(body, role, series, title_date)
    interval_s = np.zeros(len(series)) if moving else _intervals_s(body, role, moments, series, title_date)
    stamp = role if role in ("start", "end") else data_keys.stamp or "end"
    stated = body.header.stated
    if stated.stamp not in (None, stamp):
        body.account.note_overruled("stamp", stated.stamp, f"the heading says that it is the {stamp}")
    if stated.interval_s is not None and not moving and (interval_s != stated.interval_s).any():
        body.account.note_overruled(
            "interval_s", stated.interval_s, f"the file has {np.median(interval_s):g} s"
        )
    end_s = moments.seconds
    if interval_s.any():
        if stamp == "inside":
            end_s = end_s // np.maximum(interval_s, 1e-3) * interval_s
        if stamp != "end":
            end_s = end_s + interval_s
        sure = data_keys.stamp or role == stamp or body.header.format is not ANY_TABLE
        verb = {"start": "start", "end": "end", "inside": "lie inside"}[stamp]
        hint = "" if sure else ' (if not, set stamp = "start" in [data])'
        body.account.assume(f"stamps {verb} their intervals{hint}")
    clock = stated_clock(data_keys, moments.zone)
    if not moments.dated or np.isnan(end_s).all():
        return Times(end_s.round(6), interval_s, clock)
    if moments.zone is None:
        body.account.assume("no clock change (else set time_zone)")
        clock = clock and clock.tz_localize(None)
    clock = clock or midnight_before(np.nanmin(end_s), moments.zone)
    return Times((end_s - since_1970_s(clock)).round(4), interval_s, clock)


def with_its_zone(body: Body) -> Body:
    """Return `body` in the zone that its column of time zones names, unless a setting names one."""
    zones = body.names("zone")
    if zones is None or body.header.data_keys.time_zone:
        return body
    data_keys = in_commonest_zone(body.header.data_keys, pd.Series(zones), body.account)
    return replace(body, header=replace(body.header, data_keys=data_keys))


def in_commonest_zone(data_keys: DataKeys, zones: pd.Series, account: Account) -> DataKeys:
    """Return `data_keys` with the commonest of `zones` as the time zone, if there is any."""
    found = zones.value_counts().index.tolist()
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


def tidy_clock(time_s: Array, times: pd.Series, data_keys: DataKeys) -> pd.Timestamp | None:
    """Return the clock time at `time_s` = 0, from the first of some rows' `time_s` and `time`."""
    day_s, of_day_s, offset_s = (values[0] for values in stamps_of(times, data_keys.day_first)[:3])
    if np.isnan(day_s) or abs(time_s[0]) > _UNIX_YEARS_S[1] or abs(day_s) > _FURTHEST_DATE_S:
        return None
    wall = pd.Timestamp(round(1000 * (day_s + np.nan_to_num(of_day_s))), unit="ms")
    moment = wall if np.isnan(offset_s) else wall.tz_localize(fixed_zone(offset_s))
    return in_zone(moment, data_keys.zone) - pd.Timedelta(round(1000 * time_s[0]), unit="ms")


def _tidy_times(body: Body) -> Times:
    time = body.column("time")
    interval = body.column("interval")
    date = body.column("date")
    assert time
    time_s = body.numbers(time)
    clock = None
    interval_s = np.nan_to_num(body.numbers(interval)) if interval else np.zeros(len(time_s))
    if date and squashed(date.heading) == "time":
        known = np.flatnonzero(np.isfinite(time_s) & body.frame[date.number].notna().to_numpy())
        if len(known):
            ends = known[[time_s[known].argmin(), time_s[known].argmax()]]
            with body.locating_errors(date):
                clock = tidy_clock(time_s[ends], body.frame[date.number].iloc[ends], body.header.data_keys)
    return Times(time_s, interval_s, clock or stated_clock(body.header.data_keys))


def _split_spans(body: Body) -> None:
    """Replace a column of intervals by one of starts and one of ends."""
    for role in ("time", "start", "interval", "date"):
        if column := body.column(role):
            with body.locating_errors(column):
                pieces = split_spans(body.frame[column.number])
            if pieces:
                del body.header.columns[role]
                for number, side in enumerate(("start", "end")):
                    body.frame[-1 - number] = pieces[number]
                    body.header.columns[side] = [Column(-1 - number, column.heading)]
                return


def _moments(body: Body, role: str, series: Indices, title_date: str | None) -> _Moments:
    column = body.column(role)
    date = body.column("date")
    assert column
    # Plain numbers may count from anywhere, so only an agency's own title dates them.
    undated = body.header.format is ANY_TABLE and (
        body.header.data_keys.time_zero or _is_numeric(body, column)
    )
    beside_date = role != "date" and bool(date or (title_date and not undated))
    day_s, of_day_s, offset_s = _parts(body, column, beside_date)
    if np.isnan(day_s).all() and beside_date and date:
        day_s = _parts(body, date, False)[0] // DAY_S * DAY_S
    elif np.isnan(day_s).all() and beside_date:
        day_s = _title_day_s(body, title_date)
        of_day_s = _past_midnight(of_day_s, series)
    if np.isnan(day_s).all():
        body.refuse(np.isnan(of_day_s), column, "every reading needs a time")
        if _is_numeric(body, column):
            return _Moments(of_day_s, False)
        if not body.header.data_keys.time_zero:
            body.account.assume("times without a date (else set time_zero)")
        return _Moments(_past_midnight(of_day_s, series), False)
    body.refuse(np.isnan(day_s + np.zeros(len(series))), date or column, "every reading needs a date")
    if beside_date:
        body.refuse(np.isnan(of_day_s), column, "every reading needs a time")
    wall_s = day_s + np.nan_to_num(of_day_s)
    zone: tzinfo | None = body.header.data_keys.zone
    body.refuse(np.abs(wall_s) > _FURTHEST_DATE_S, column, "that is centuries away")
    if written := zone_in(column.heading):
        offset_s = np.where(np.isnan(offset_s), utc_offsets_s(wall_s, written, series), offset_s)
        zone = zone or written
    local = np.isnan(offset_s)
    if zone is None and local.all():
        return _Moments(wall_s, True)
    if zone is None:
        body.refuse(local, column, "other rows state their zone; set time_zone in [data]")
        zone = fixed_zone(offset_s[wall_s.argmin()])
    elif local.any():
        offset_s = np.where(local, utc_offsets_s(wall_s, zone, series), offset_s)
    body.account.assume(f"times in {zone}")
    return _Moments(wall_s - offset_s, True, zone)


def _parts(body: Body, column: Column, beside_date: bool) -> tuple[Array, Array, Array]:
    """Return the date, the time of day and the offset from UTC, each in seconds or NaN."""
    if _is_numeric(body, column):
        return _numeric_parts(body, column, beside_date)
    with body.locating_errors(column):
        stamps = stamps_of(body.frame[column.number], *_date_order(body))
    if stamps.order:
        body.account.assume(f"dates with the {stamps.order} first (if not, set day_first)")
    return stamps[:3]


def _date_order(body: Body) -> tuple[bool | None, bool | None]:
    """Return whether the day comes first: as the user states, and as is usual in the format."""
    stated = body.header.stated.day_first
    usual = body.header.format.data_keys.day_first
    if stated == usual:
        return None, usual
    return stated, usual


def _is_numeric(body: Body, column: Column) -> bool:
    """Return whether the column holds numbers, judged by its first value. 20240709 is a date."""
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
    middle = np.median(values)
    unstated = np.full(len(values), np.nan)
    stated_ms = "ms" in (body.header.data_keys.time_unit, column.unit and column.unit.name)
    for per_second in (1e3, 1e6, 1e9) if stated_ms else (1, 1e3, 1e6, 1e9):
        if _UNIX_YEARS_S[0] < middle / per_second < _UNIX_YEARS_S[1]:
            return np.zeros(len(values)), values / per_second, np.zeros(len(values))
    is_date = column == body.column("date")
    if is_date or not (column.unit or column.implied or body.header.data_keys.time_unit):
        in_days = is_date or (values % 1 * 1000 % 1).round(3).any()  # no count of seconds has such fractions
        if _SPREADSHEET_DAYS[0] < middle < _SPREADSHEET_DAYS[1] and in_days:
            return ((values - _SPREADSHEET_1970) * DAY_S).round(), np.zeros(len(values)), unstated
        if beside_date and values.max() < 1:
            return unstated, (values * DAY_S).round(), unstated
    body.refuse(np.full(len(values), is_date), column, "it must be a date, such as 2024-07-09")
    seconds = values * body.unit("time", column).factor
    body.refuse(np.abs(seconds) > _LONGEST_S, column, "that is centuries away")
    return unstated, seconds, unstated


def _title_day_s(body: Body, text: str | None) -> Array:
    try:
        day_s = stamps_of(pd.Series([text]), *_date_order(body)).day_s
    except typed.BadValue as error:
        if body.header.format is not ANY_TABLE:
            raise InputError(f"{body.account.name}: the date in the title is {text!r}; {error}") from None
        body.account.caution(f"{body.account.name}: the date {text!r} in its title is not used: {error}.")
        return np.array([np.nan])
    body.account.assume("the date from the title or the name")
    return day_s


def _past_midnight(of_day_s: Array, series: Indices) -> Array:
    """Return undated times of day that go on counting where a series in order passes midnight."""
    steps_s = pd.Series(of_day_s).groupby(series).diff()
    if ((steps_s < 0) & (steps_s > -DAY_S / 2)).any():
        return of_day_s
    return of_day_s + DAY_S * (steps_s < 0).groupby(series).cumsum().to_numpy()


def _intervals_s(body: Body, role: str, moments: _Moments, series: Indices, title_date: str | None) -> Array:
    data_keys = body.header.data_keys
    if column := body.column("interval"):
        unit = column.unit or unit_named("time", data_keys.time_unit)
        if unit:
            interval_s = np.nan_to_num(body.numbers(column)) * unit.factor
            body.refuse((interval_s < 0) | (interval_s > DAY_S), column, "it must be from 0 to a day")
            return interval_s
    end = body.column("end")
    if role == "start" and end:
        ends = _moments(body, "end", series, title_date)
        interval_s = np.nan_to_num(ends.seconds - moments.seconds).round(3)
        interval_s[interval_s % 60 == 59] += 1  # ends such as 07:14:59
        if (interval_s % 300 == 240).all():
            steps_s = _usual_steps_s(moments.seconds, series)
            if (steps_s == interval_s + 60).all():
                interval_s += 60  # and such as 07:14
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
    """Return each row's commonest time step: its detector's if that is clear, or else the file's."""
    stamps = pd.DataFrame({"series": series, "s": seconds}).dropna().drop_duplicates().sort_values("s")
    steps = stamps.assign(s=stamps.groupby("series")["s"].diff().round(3)).query("s > 0")
    if steps.empty:
        return np.zeros(len(series))
    counts = (
        steps.value_counts().rename("rows").reset_index().sort_values(["rows", "s"], ascending=[False, True])
    )
    own = counts.drop_duplicates("series").set_index("series")
    all_rows = counts.groupby("series")["rows"].sum().reindex(own.index)
    clear = (own["rows"] >= 3) & (own["rows"] >= 0.8 * all_rows)
    usual_s = counts.groupby("s")["rows"].sum().idxmax()
    return own["s"][clear].reindex(series).fillna(usual_s).to_numpy(float)
