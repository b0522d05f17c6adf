"""This module reads stamps that are numbers: Unix time, a spreadsheet's days, 0715, or a count of a unit."""

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.io.columns import sample_rows
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.headings import Column
from mhe_traffic.io.tables.stamps import Stamps
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.units import HHMM, unit_named

UNIX_YEARS_S = 6e8, 4.2e9  # from 1989 to 2103
FURTHEST_S = 7e9
_SPREADSHEET_DAYS = (32_000, 74_000)
_SPREADSHEET_1970 = 25_569
_FUTURE_UNIX_S = 2.1e9  # 2036


def numeric_stamps(body: Body, column: Column, beside_date: bool) -> Stamps | None:
    """Return the stamps, or None if they are dates in digits, such as 20240709, to be read as text."""
    values = body.numbers(column)
    sample = pd.Series(values[sample_rows(len(values))]).dropna()
    middle = sample.median()
    zero = np.broadcast_to(0.0, len(values))
    unstated = np.broadcast_to(np.nan, len(values))
    is_date = column == body.column("date")
    stated = None if is_date else column.unit or unit_named("time", body.header.data_keys.time_unit)
    unit = None if is_date else stated or column.implied
    if not unit and any(1.99e7 * scale < middle < 2.1e7 * scale for scale in (1, 1e4, 1e6)):
        return None
    if not unit and _have_a_short_year(sample, body.header.stated.year_first):
        body.cells[column.number] = values + 20 * 10 ** len(f"{middle:.0f}")
        return None
    for per_second in (1e3, 1e6, 1e9) if stated and stated.name == "ms" else (1, 1e3, 1e6, 1e9):
        if UNIX_YEARS_S[0] < middle / per_second < UNIX_YEARS_S[1]:
            return Stamps(values / per_second, zero, zero)
    if not unit and _are_spreadsheet_days(sample, is_date):
        return Stamps(((values - _SPREADSHEET_1970) * DAY_S).round(), zero, unstated)
    if is_date:
        return None
    if not unit and beside_date and sample.max() < 1:
        return Stamps(unstated, (values * DAY_S).round(), unstated)
    # A column "hour" may hold 0700 too.
    may_be_hhmm = beside_date and not stated and (not unit or (unit.name == "h" and sample.max() > 24))
    if stated is HHMM or (may_be_hhmm and _pass_the_hour_as_hhmm(sample)):
        body.account.assume(f"{column.heading!r} as hours and minutes (if not, set time_unit)")
        return Stamps(unstated, _of_day_s(values * _to_hhmmss(sample)), unstated)
    seconds = values * body.unit("time", column).factor
    seconds[np.abs(seconds) > FURTHEST_S] = np.nan
    return Stamps(unstated, seconds, unstated)


def _have_a_short_year(sample: pd.Series, year_first: bool | None) -> bool:
    """Return whether the numbers are yymmddhhmm or yymmddhhmmss. As Unix time, few would be valid dates."""
    form = {10: "%y%m%d%H%M", 12: "%y%m%d%H%M%S"}.get(len(f"{sample.median():.0f}"))
    if form is None or year_first is False:
        return False
    texts = sample.drop_duplicates().head(1000).map("{:.0f}".format)
    times = pd.to_datetime(texts, format=form, errors="coerce")
    spans_days = times.dt.date.nunique() > 1 and len(times) > 24
    return bool(times.notna().all() and (year_first or sample.median() > _FUTURE_UNIX_S or spans_days))


def _are_spreadsheet_days(sample: pd.Series, is_date: bool) -> bool:
    if not _SPREADSHEET_DAYS[0] < sample.median() < _SPREADSHEET_DAYS[1]:
        return False
    if is_date:  # 50324 may also be 5 March 2024, whose next day is 100 or 10,000 more
        return np.diff(np.unique(sample // 1)).min(initial=np.inf) not in (100, 10_000)
    return bool((sample % 1 * 1000 % 1).round(3).any())  # no count of seconds has such fractions


def _to_hhmmss(sample: pd.Series) -> int:
    """Return the factor that makes 71500 of 7.15, of 715 or of itself."""
    if sample.max() > 2400:
        return 1
    return 10_000 if (sample % 1).any() else 100


def _of_day_s(hhmmss: Array) -> Array:
    hours, rest = np.divmod(hhmmss.round(3), 10_000)
    minutes, seconds = np.divmod(rest, 100)
    return np.where(
        (hours <= 24) & (minutes < 60) & (seconds < 60), 3600 * hours + 60 * minutes + seconds, np.nan
    )


def _pass_the_hour_as_hhmm(sample: pd.Series) -> bool:
    """Return whether the numbers span hours, and go in even steps only if 745 is followed by 800."""
    hhmmss = np.unique(sample) * _to_hhmmss(sample)
    steps_s = np.diff(_of_day_s(hhmmss))
    if not len(steps_s) or np.isnan(steps_s).any() or (hhmmss < 0).any():
        return False
    at_the_hour = steps_s[np.diff(hhmmss.round(3) // 10_000) > 0]
    # 7.25 and 7.5 are rather quarters of an hour, and then the steps at the hour are shorter.
    return bool(len(at_the_hour) and at_the_hour.min() == steps_s.min() == np.median(steps_s))
