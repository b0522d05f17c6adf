"""This module reads columns of dates and times, each in one format, as wall-clock seconds since 1970."""

import re
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.io.conventions.clock import fixed_zone
from mhe_traffic.io.conventions.values import BadValue, is_blank, map_distinct, text_of
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.units import squashed

_NAN = float("nan")
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
_ZONE_HOURS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONE_CITIES = {"eastern": "New_York", "central": "Chicago", "mountain": "Denver", "pacific": "Los_Angeles"}
_TIME_OF_DAY = re.compile(
    r"(?P<date>.*?)(?:^|(?<=\d)t|[\s,_]+)"
    r"(?P<hour>\d{1,3})(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))\s*"
    rf"(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>{'|'.join(_ZONE_HOURS)})?\s*"
    r"(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?",
    re.ASCII,
)
_CLOCK = r"\d\d?[:.]\d\d(?::\d\d)?(?:\s*[ap]\.?m\.?)?"
_SPAN = re.compile(
    rf"(?P<date>.*[\st]|)(?P<start>{_CLOCK})\s*(?:[-–—/]|to|bis)\s*(?P<later>.*[\st]|)(?P<end>{_CLOCK})"
)
_NUMERIC_DATE = re.compile(r"\d{1,4}([-/. ])\s*\d{1,2}\1\s*\d{1,4}\.?", re.ASCII)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[t _]?([0-2]\d)([0-5]\d)([0-5]\d)?(z?))?", re.ASCII
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
# These fit dates as `_plain_date` leaves them. Nobody puts the month first with points.
_DATE_FORMATS = [
    f"{start}{year}" for start in ("%d-%m-", "%m-%d-", "%d.%m.", "%d-%b-", "%b-%d-") for year in ("%Y", "%y")
]
_DATE_FORMATS = ["%Y-%m-%d", "%Y-%b-%d", *_DATE_FORMATS]


class Stamps(NamedTuple):
    """These are the parts of a column's time stamps, with NaN for what is not stated.

    `order` says whether the day or the month came first, if that was open.
    """

    day_s: Array
    of_day_s: Array
    utc_offset_s: Array
    order: str = ""


def stamps_of(column: pd.Series, day_first: bool | None = None, usually: bool | None = None) -> Stamps:
    """Read the stamps in the one format that fits all. If two do, `day_first` decides, or `usually`."""
    if pd.api.types.is_datetime64_any_dtype(column):
        wall = _seconds(column.dt.tz_localize(None))
        utc = _seconds(pd.to_datetime(column, utc=True))
        return Stamps(
            wall // DAY_S * DAY_S, wall % DAY_S, (wall - utc).round() if column.dt.tz else wall * _NAN
        )
    numbers: dict[str, int] = {}

    def parts(stamp: Any) -> tuple[float, float, float]:
        day, of_day_s, offset_s = _pieces(stamp)
        return numbers.setdefault(day, len(numbers)), of_day_s, offset_s

    number, of_day_s, offset_s = map_distinct(column, parts, float).T
    days_s, order = _days_s(list(numbers), column.index, number, day_first, usually)
    return Stamps(days_s[number.astype(int)], of_day_s, offset_s, order)


def split_spans(column: pd.Series) -> tuple[pd.Series, pd.Series] | None:
    """Return the starts and the ends, if the column holds intervals such as 07:00-07:15."""
    spans = {}
    for text in column.dropna().unique():
        spelt = re.sub(r"^(\d\d)(\d\d) ?- ?(\d\d)(\d\d)$", r"\1:\2-\3:\4", text_of(text).lower())
        if not (found := _SPAN.fullmatch(spelt)):
            return None
        spans[text] = found
    starts = {text: found["date"] + _with_half(found["start"], found["end"]) for text, found in spans.items()}
    ends = {text: (found["later"] or found["date"]) + found["end"] for text, found in spans.items()}
    start_s, end_s = (stamps_of(column.map(texts), usually=True).of_day_s for texts in (starts, ends))
    # 07:00-08:00 may also be a time and its zone. Then the end stays, while an interval keeps its length.
    lengths = pd.Series((end_s - start_s) % DAY_S).nunique()
    offsets = pd.Series(end_s).nunique()
    like_a_zone = any(found["date"] for found in spans.values()) and not np.nansum(end_s % 1800)
    like_a_zone &= all(found.string[found.end("start") :].startswith("-") for found in spans.values())
    if not spans or (
        offsets <= min(lengths, 2) and like_a_zone and not any(f["later"] for f in spans.values())
    ):
        return None
    return column.map(starts), column.map(ends)


def zone_in(heading: str) -> tzinfo | None:
    """Return the zone that a heading names. Without its sign, as MATLAB leaves it, UTC_06_00 names none."""
    if found := re.search(f"({'|'.join(_ZONE_CITIES)})(?:time|$)", squashed(heading)):
        return ZoneInfo(f"America/{_ZONE_CITIES[found[1]]}")
    if found := re.search(r"(?i)(?:utc|gmt)\s*([-+])(\d\d?):?(\d\d)?", heading):
        return fixed_zone(float(f"{found[1]}{3600 * int(found[2]) + 60 * int(found[3] or 0)}"))
    return UTC if re.search(r"(?:utc|gmt)(?!\d)", squashed(heading)) else None


def _with_half(start: str, end: str) -> str:
    """Return `start` with the am or pm that `end` implies: 11:45-12:00 pm starts in the morning."""
    if "m" in start or "m" not in end:
        return start
    first, last = (int(re.split(r"\D", text)[0]) % 12 for text in (start, end))
    return f"{start} {'pm' if ('p' in end) == (first <= last) else 'am'}"


def _pieces(stamp: Any) -> tuple[str, float, float]:
    """Return the date as text, and the time of day and the offset from UTC in seconds."""
    if isinstance(stamp, timedelta):
        return "", stamp.total_seconds(), _NAN
    if isinstance(stamp, datetime) and stamp.year <= 1900:  # a spreadsheet's time of day
        stamp = stamp.time()
    text = stamp.isoformat() if isinstance(stamp, date | time) else text_of(stamp)
    if is_blank(text):
        return "", _NAN, _NAN
    text = _WEEKDAY.sub("", text.lower().removeprefix("'"))
    if found := _COMPACT.fullmatch(text.removesuffix(".0")):
        text = "{}-{}-{} {}:{}:{}".format(*found.groups("00")) + (found[7] or "")
    found = None if _NUMERIC_DATE.fullmatch(text) else _TIME_OF_DAY.fullmatch(text)
    if not found:
        return _plain_date(text), _NAN, _NAN
    hour = int(found["hour"])
    minute = int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    last_hour = 24 if found["date"] else 999
    if found["half"]:
        last_hour = 12
    if minute > 59 or second >= 61 or hour > last_hour:
        raise BadValue("there is no such time of day")
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    offset_s = 3600.0 * _ZONE_HOURS.get(found["zone"], _NAN)
    if found["sign"]:
        minutes = 60 * int(found["zone_hour"]) + int(found["zone_minute"] or 0)
        if minutes > 14 * 60:
            raise BadValue("there is no such time zone")
        offset_s = float(f"{found['sign']}{60 * minutes}")
    return found["date"] and _plain_date(found["date"]), 3600 * hour + 60 * minute + second, offset_s


@lru_cache(maxsize=4096)
def _plain_date(text: str) -> str:
    """Return a date with dashes between its parts, and a month's name in three letters."""
    parts = [number or name[:3] for number, name in re.findall(r"(\d+)(?:st|nd|rd|th)?|([^\W\d]+)", text)]
    return ("." if re.match(r"\d\d?\.\s*\d", text) else "-").join(parts) or text


def _days_s(
    dates: list[str], lines: pd.Index, number: Array, day_first: bool | None, usually: bool | None
) -> tuple[Array, str]:
    """Return the distinct `dates` in seconds, and `Stamps.order`. `number` is each line's date among them."""

    def bad_date(invalid: Mask, hint: str) -> BadValue:
        error = BadValue(hint)
        error.row = lines[(number == invalid.argmax()).argmax()]
        return error

    texts = pd.Series(dates, dtype=object)
    dated = np.array(dates) != ""
    read = {form: _seconds(pd.to_datetime(texts, format=form, errors="coerce")) for form in _DATE_FORMATS}
    unfit = {form: dated & np.isnan(days_s) for form, days_s in read.items()}
    fitting = [form for form in read if not unfit[form].any()]
    if not fitting:
        best = min(unfit, key=lambda form: unfit[form].sum())
        if np.all(list(unfit.values()), axis=0)[unfit[best].argmax()]:
            raise bad_date(unfit[best], "it must be a date and a time, such as 2024-07-09 06:00:30")
        raise bad_date(
            unfit[best], f"the other dates are written like {date(2024, 7, 31):{best}}; keep to one form"
        )
    if len(fitting) > 1:
        differ = np.abs(read[fitting[0]] - read[fitting[1]]) > 0
        if not differ.any():
            return read[fitting[0]], ""
        if day_first is None and usually is not None:
            # A spreadsheet may have swapped day and month, which stretches a week over seven months.
            span_s = [np.ptp(read[form][dated]) for form in fitting]
            day_first = usually == (span_s[not usually] <= 20 * span_s[usually])
        if day_first is None:
            raise bad_date(
                differ,
                "the day or the month may come first; set day_first = true or false in [data], or with --set",
            )
        if not day_first:
            fitting = fitting[1:]
    return read[fitting[0]], {"%d-%m": "day", "%m-%d": "month"}.get(fitting[0][:5], "")


def _seconds(times: pd.Series) -> Array:
    return (times.dt.tz_localize(None) - pd.Timestamp(0, unit="s")).dt.total_seconds().to_numpy(float)
