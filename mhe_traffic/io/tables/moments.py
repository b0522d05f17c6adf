"""This module reads the moment that each row of a table is stamped with, from text or from numbers."""

from datetime import tzinfo
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.columns import compact, groups, table_of, taken
from mhe_traffic.io.conventions.clock import fixed_zone, utc_offsets_s
from mhe_traffic.io.conventions.formats import ANY_TABLE
from mhe_traffic.io.conventions.roles import QUANTITY_ROLES
from mhe_traffic.io.conventions.values import AmbiguousValue, BadValue, are_rare
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.header import Header
from mhe_traffic.io.tables.headings import Column
from mhe_traffic.io.tables.numeric_stamps import FURTHEST_S, numeric_stamps
from mhe_traffic.io.tables.stamps import DateOrder, Stamps, stamps_of, zone_in
from mhe_traffic.traffic.clock import DAY_S

_DAY_ZERO_S = -69 * 365 * DAY_S  # Access and Excel put a time without a date on a day near 1900
STAMP_HINT = "it must be a date and a time, such as 2024-07-09 06:00:30"


class OpenDateOrder(InputError):
    """A table's dates can be read in two orders, which another file like it may settle."""


class Moments(NamedTuple):
    """The seconds count from 1970 if they are `dated`, and without a zone on the wall clock.

    They are NaN in a row that is set aside. They are `on_a_clock` unless they may count from anywhere.
    """

    seconds: Array
    dated: bool
    zone: tzinfo | None = None
    on_a_clock: bool = True


def read_moments(body: Body, role: str, series: Indices, title_date: str | None) -> Moments:
    """Read the column with this role, and its date. Rows of one detector have the same number in `series`."""
    column = body.column(role)
    date = body.column("date")
    data_keys = body.header.data_keys
    assert column
    # Plain numbers may count from anywhere, so only an agency's own title dates them.
    is_numeric = column.number in body.numeric
    undated = body.header.format is ANY_TABLE and (data_keys.time_zero or is_numeric)
    beside_date = role != "date" and bool(date or (title_date and not undated))
    day_s, of_day_s, offset_s, _ = _parts(body, column, beside_date)
    if (day_s < _DAY_ZERO_S).any():
        day_s = np.where(day_s < _DAY_ZERO_S, np.nan, day_s)
    if np.isnan(day_s).all() and beside_date:
        set_aside_untimed(body, np.isnan(of_day_s), column)
        if date:
            day_s = _parts(body, date, False).day_s // DAY_S * DAY_S
            set_aside_untimed(body, np.isnan(day_s) & ~np.isnan(of_day_s), date)
            of_day_s = _with_closing_midnights(of_day_s, day_s, series)
        else:
            day_s = _title_day_s(body, title_date)
            of_day_s = _past_midnight(of_day_s, series)
        if np.isnan(day_s).all():
            return Moments(of_day_s, False)
        wall_s = day_s + of_day_s
    elif np.isnan(day_s).all():
        set_aside_untimed(body, np.isnan(of_day_s), column)
        if is_numeric:
            return Moments(of_day_s, False, on_a_clock=False)
        if not data_keys.time_zero:
            body.account.layout += ". The times have no date, which a column or the file's name may give"
            body.account.assume("times without a date (else set time_zero)")
        return Moments(_past_midnight(of_day_s, series), False)
    else:
        wall_s = np.nan_to_num(of_day_s)
        wall_s += day_s
        wall_s[np.abs(wall_s) > FURTHEST_S] = np.nan
        set_aside_untimed(body, np.isnan(wall_s), column)
    del day_s, of_day_s
    return _in_zone(body, column, wall_s, offset_s, series)


def set_aside_untimed(body: Body, untimed: Mask, column: Column, hint: str = "") -> None:
    """Count a few rows whose time cannot be read, or refuse the table if they are many."""
    if untimed.any():
        form = "it must be a number" if column.unit else STAMP_HINT
        error = body.error(
            int(untimed.argmax()), column, hint or f"{form}; or name another column in [data.columns]"
        )
        body.account.tolerate(error, int(untimed.sum()), len(body), "The row is set aside")
        body.account.count_dropped(untimed, "without a time that can be read")


def date_order(header: Header) -> DateOrder:
    """Return the order in a date, as the user states it and as is usual in the format."""
    known = header.format
    return DateOrder(
        header.stated.day_first, header.stated.year_first, known.data_keys.day_first, known.iso_dates
    )


def _in_zone(body: Body, column: Column, wall_s: Array, offset_s: Array, series: Indices) -> Moments:
    zone: tzinfo | None = body.header.data_keys.zone
    timed = ~np.isnan(wall_s)
    local = np.isnan(offset_s) & timed
    written = zone_in(column.heading)
    if local_zone := written or zone:
        if local.any():
            own_s = utc_offsets_s(wall_s, local_zone, series, partial(_contents, body))
            offset_s = own_s if (local == timed).all() else np.where(local, own_s, offset_s)
            body.account.count_dropped(np.isnan(offset_s) & timed, "at a time that the clocks skipped")
    elif (local == timed).all():
        return Moments(wall_s, True)
    else:
        zoned = timed & ~local
        odd = min(local, zoned, key=np.sum)
        hint = "only some rows state their zone; set time_zone in [data]"
        if not are_rare(int(odd.sum()), len(body)):
            body.refuse(odd, column, hint)
        set_aside_untimed(body, odd, column, hint)
        wall_s[odd] = np.nan
        if odd is zoned:
            return Moments(wall_s, True)
    zone = zone or written or fixed_zone(offset_s[np.nanargmin(wall_s)])
    body.account.assume(f"times in {zone}")
    wall_s -= offset_s
    return Moments(wall_s, True, zone)


def _contents(body: Body, rows: Indices) -> Indices:
    numbers = [column.number for role in QUANTITY_ROLES for column in body.header.columns.get(role, [])]
    return groups(
        table_of({number: taken(body.cells[number], rows) for number in numbers}, len(rows)), numbers
    )


def _parts(body: Body, column: Column, beside_date: bool) -> Stamps:
    if column.number in body.numeric and (stamps := numeric_stamps(body, column, beside_date)):
        return stamps
    order = date_order(body.header)
    if body.header.in_workbook:  # an agency's own has dates, and not their text
        order = order._replace(saved_again=True)
    try:
        stamps = stamps_of(body.cells[column.number], order)
    except BadValue as error:
        located = body.error(error.row, column, str(error))
        raise OpenDateOrder(str(located)) if isinstance(error, AmbiguousValue) else located from None
    if stamps.first:
        body.account.first_in_dates = stamps.first
        key = "year_first" if stamps.first == "year" else "day_first"
        body.account.assume(f"dates with the {stamps.first} first (if not, set {key})")
        if stamps.first != "year" and order.day_first == (stamps.first == "month"):
            body.account.note_overruled("day_first", order.day_first, f"only the {stamps.first} can be first")
    return stamps


def _title_day_s(body: Body, text: str | None) -> Array:
    try:
        day_s = stamps_of(np.array([text], object), date_order(body.header)).day_s
        if np.isnan(day_s).all():
            raise BadValue("it must be a date, such as 2024-07-09")
    except BadValue as error:
        if body.header.format is not ANY_TABLE:
            raise InputError(f"{body.account.name}: the date in the title is {text!r}; {error}") from None
        body.account.caution(f"{body.account.name}: the date {text!r} in its title is not used: {error}.")
        return np.array([np.nan])
    body.account.assume("the date from the title or the name")
    return compact(day_s)


def _with_closing_midnights(of_day_s: Array, day_s: Array, series: Indices) -> Array:
    """Return 24:00 for 00:00, if that always follows the last time of its own date."""
    if not (of_day_s == 0).any():
        return of_day_s
    order = series.argsort(kind="stable").astype(np.int32)
    places = np.flatnonzero(of_day_s[order] == 0)
    rows = order[places]
    before = order[np.maximum(places - 1, 0)]
    is_last = of_day_s[before] == max(np.nanmax(of_day_s), DAY_S / 2)
    closes = is_last & (series[before] == series[rows]) & (day_s[before] == day_s[rows])
    return np.where(of_day_s == 0, DAY_S, of_day_s) if closes.all() else of_day_s


def _past_midnight(of_day_s: Array, series: Indices) -> Array:
    """Return undated times of day that go on counting where a series in order passes midnight."""
    steps_s = pd.Series(of_day_s).groupby(series).ffill().groupby(series).diff()
    if ((steps_s < 0) & (steps_s > -DAY_S / 2)).any():
        return of_day_s
    return of_day_s + DAY_S * (steps_s < 0).groupby(series).cumsum().to_numpy()
