"""Dates and times of day, however they are spelt, as seconds on the clock since 1970."""

import re
import warnings
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.io.tables.values import BadValue, each_distinct, is_blank, text_of

DAY_S = 86_400.0
_NAN = float("nan")
_EPOCH = date(1970, 1, 1).toordinal()
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
_ZONE_HOURS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_TIME_OF_DAY = re.compile(
    r"(?P<date>.*?)(?:^|(?<=\d)t|[\s,_]+)"
    r"(?P<hour>\d{1,3})(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))\s*"
    rf"(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>{'|'.join(_ZONE_HOURS)})?\s*"
    r"(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?",
    re.ASCII,
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/. ])\s*(\d{1,2})\2\s*(\d{1,4})\.?", re.ASCII)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[t _]?([0-2]\d)([0-5]\d)([0-5]\d)?(z?))?", re.ASCII
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")


class Stamp(NamedTuple):
    """A date has two readings, which are the same unless its order is open. NaN is "not stated"."""

    day_first_s: Any = _NAN
    month_first_s: Any = _NAN
    of_day_s: Any = _NAN
    utc_offset_s: Any = _NAN


def stamps_of(cells: pd.Series) -> Stamp:
    """With an array in each field."""
    if pd.api.types.is_datetime64_any_dtype(cells):
        wall, utc = (_seconds(t) for t in (cells.dt.tz_localize(None), pd.to_datetime(cells, utc=True)))
        day_s = wall // DAY_S * DAY_S
        return Stamp(day_s, day_s, wall - day_s, (wall - utc).round() if cells.dt.tz else wall * _NAN)
    return Stamp(*each_distinct(cells, stamp_of, float).T)


def stamp_of(cell: Any) -> Stamp:
    if isinstance(cell, timedelta):
        return Stamp(of_day_s=cell.total_seconds())
    if isinstance(cell, datetime) and cell.year <= 1900:  # a spreadsheet's time of day
        cell = cell.time()
    text = cell.isoformat() if isinstance(cell, date | time) else text_of(cell)
    if is_blank(text):
        return Stamp()
    text = _WEEKDAY.sub("", text.lower().removeprefix("'"))
    if found := _COMPACT.fullmatch(text.removesuffix(".0")):
        text = "{}-{}-{} {}:{}:{}".format(*found.groups("00")) + (found[7] or "")
    found = None if _NUMERIC_DATE.fullmatch(text) else _TIME_OF_DAY.fullmatch(text)
    if not found:
        return Stamp(*_days_s(text))
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    if minute > 59 or second >= 61 or hour > (12 if found["half"] else 24 if found["date"] else 999):
        raise BadValue("there is no such time of day")
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    offset_s = 3600.0 * _ZONE_HOURS.get(found["zone"], _NAN)
    if found["sign"]:
        minutes = 60 * int(found["zone_hour"]) + int(found["zone_minute"] or 0)
        if minutes > 14 * 60:
            raise BadValue("there is no such time zone")
        offset_s = float(f"{found['sign']}{60 * minutes}")
    days_s = _days_s(found["date"]) if found["date"] else (_NAN, _NAN)
    return Stamp(*days_s, 3600 * hour + 60 * minute + second, offset_s)


def dates_s(stamps: Stamp, lines: pd.Index, stated: bool | None, usual: bool | None) -> Array:
    """The dates in the one order that fits them all; or else in that `stated`, or `usual` in the format."""
    readings = {True: stamps.day_first_s, False: stamps.month_first_s}
    dated = np.isfinite(readings[True]) | np.isfinite(readings[False])
    unfit = {day_first: dated & np.isnan(days_s) for day_first, days_s in readings.items()}
    fitting = [day_first for day_first in readings if not unfit[day_first].any()]
    open_order = np.abs(readings[True] - readings[False]) > 0
    if not fitting:
        faulty, cure = (
            min(unfit.values(), key=np.sum),
            "the other dates have day and month the other way round",
        )
    elif len(fitting) == 1 or not open_order.any():
        return readings[fitting[0]]
    elif stated is not None:
        return readings[stated]
    elif usual is not None:
        # A spreadsheet may have turned them round, which spreads a week over seven months.
        span_s = {order: np.nanmax(days_s) - np.nanmin(days_s) for order, days_s in readings.items()}
        return readings[usual if span_s[usual] <= 20 * span_s[not usual] else not usual]
    else:
        faulty = open_order
        cure = "the day or the month may come first; set day_first = true or false in [data]"
    error = BadValue(cure)
    error.row = lines[faulty.argmax()]
    raise error


@lru_cache(maxsize=4096)
def _days_s(text: str) -> tuple[float, float]:
    """A date read with the day first, and with the month first."""
    if found := _NUMERIC_DATE.fullmatch(text):
        first, second, last = int(found[1]), int(found[3]), int(found[4])
        year = last if len(found[4]) > 2 else last + (2000 if last < 70 else 1900)
        if len(found[1]) == 4:
            orders = [(first, second, last)] * 2
        else:  # nobody puts the month first with points
            orders = [
                (year, second, first),
                (year, second, first) if found[2] == "." else (year, first, second),
            ]
        day_first_s, month_first_s = (_day_s(*order) for order in orders)
    else:
        day_first_s = month_first_s = _day_in_words_s(text)
    if np.isnan(day_first_s) and np.isnan(month_first_s):
        raise BadValue("it must be a date and a time, such as 2024-07-09 06:00:30")
    return day_first_s, month_first_s


def _day_in_words_s(text: str) -> float:
    if not (re.search(r"[a-z]{3}", text) and len(re.findall(r"\d+", text)) == 2):
        return _NAN
    try:
        with warnings.catch_warnings(action="ignore"):
            day = pd.Timestamp(text)
    except (ValueError, OverflowError):
        return _NAN
    return _day_s(day.year, day.month, day.day)


def _day_s(year: int, month: int, day: int) -> float:
    try:
        return (date(year, month, day).toordinal() - _EPOCH) * DAY_S if 1900 <= year <= 2200 else _NAN
    except ValueError:
        return _NAN


def _seconds(times: pd.Series) -> Array:
    return (times.dt.tz_localize(None) - pd.Timestamp(0, unit="s")).dt.total_seconds().to_numpy(float)
