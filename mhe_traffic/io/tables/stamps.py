"""This module reads a column of dates and times, all in one format, as wall-clock seconds since 1970.

`pandas.to_datetime` reads the dates. The time of day is split off first, since pandas refuses 24:00, 13.05,
EST and offsets that change, and would give a time without a date that of today.
"""

import re
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.io.columns import BLOCK_ROWS, categorical, compact, relabelled, table_of, take
from mhe_traffic.io.conventions.clock import fixed_zone
from mhe_traffic.io.conventions.values import AmbiguousValue, BadValue, are_rare, is_blank, text_of
from mhe_traffic.io.growing import GrowingTable
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.units import squashed

_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
_ZONE_HOURS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONE_CITIES = {"eastern": "New_York", "central": "Chicago", "mountain": "Denver", "pacific": "Los_Angeles"}
_STAMP = re.compile(
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
    r"(?P<date>\d{1,4}[-/.]\s*\d{1,2}[-/.]\s*\d{1,4}\.?|.*?)(?:(?:^|(?<=\d)t|[\s,_]+)(?P<hour>\d{1,3})"
    r"(?:[:.h](?P<minute>[0-5]\d)(?:[:.](?P<second>[0-6]\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))\s*"
    rf"(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>{'|'.join(_ZONE_HOURS)})?\s*"
    r"(?:(?P<zone_hour>[-+](?:0?\d|1[0-4])):?(?P<zone_minute>[0-5]\d)?)?)?$",
    re.ASCII | re.DOTALL,
)
_COMPACT = re.compile(r"^((?:19|20)\d{6}|\d{6}(?=[t _]))[t _]?([0-2]\d)([0-5]\d)([0-5]\d)?(?=z?$)", re.ASCII)
# These fit dates as `_plain_date` leaves them.
_DATE_FORMATS = ["%Y-%m-%d", "%Y-%b-%d", "%Y%m%d", "%d%m%Y", "%m%d%Y", "%d%m%y", "%m%d%y", "%y%m%d"]
_DATE_FORMATS += [
    f"{start}{year}"
    for start in ("%d-%m-", "%m-%d-", "%d/%m/", "%m/%d/", "%d.%m.", "%m.%d.", "%d-%b-", "%b-%d-")
    for year in ("%Y", "%y")
]
_DATE_FORMATS += ["%y-%m-%d", "%y/%m/%d", "%y.%m.%d"]
_FAR_LONGER = 20  # a record in the wrong order spans at least a month for each day


class DateOrder(NamedTuple):
    """This is what the user states of the order in a date, and what is usual in the agency's country.

    If the agency itself writes the year first, a file with another order was `saved_again`, perhaps abroad.
    """

    day_first: bool | None = None
    year_first: bool | None = None
    usually_day_first: bool | None = None
    saved_again: bool = False


class Stamps(NamedTuple):
    """These are the parts of a column's time stamps, with NaN for what is not stated or cannot be read.

    `first` says whether the day, the month or the year came first, if that was open.
    """

    day_s: Array
    of_day_s: Array
    utc_offset_s: Array
    first: str = ""


def stamps_of(values: Any, order: DateOrder) -> Stamps:
    """Read the stamps in the one format that fits all. Raise a `BadValue` if none does, or several do."""
    if pd.api.types.is_datetime64_any_dtype(values):
        times = pd.DatetimeIndex(values)
        wall_s = _seconds(times.tz_localize(None))
        offset_s = (wall_s - _seconds(times.tz_convert(None))).round() if times.tz else wall_s * np.nan
        return Stamps(wall_s // DAY_S * DAY_S, wall_s % DAY_S, compact(offset_s))
    column = None if values.dtype.kind == "S" else categorical(values)  # as bytes, they mostly differ
    texts = values if column is None else np.array([*column.categories, None], object)
    parts = GrowingTable()
    for start in range(0, len(texts), BLOCK_ROWS):
        parts.add(_split(texts[start : start + BLOCK_ROWS].tolist()))
    table = parts.table()
    if column is not None:
        table = take(table, column.codes)
    dates = table["date"].array
    days_s, first = _days_s(pd.Index(dates.categories, dtype=object), dates.codes, order)
    unreadable = np.isnan(days_s) & (dates.categories != "")
    of_day_s = table["of_day_s"].to_numpy()
    if unreadable.any():
        of_day_s = np.where(unreadable[dates.codes], np.nan, of_day_s)
    return Stamps(days_s[dates.codes], of_day_s, table["offset_s"].to_numpy(), first)


def zone_in(heading: str) -> tzinfo | None:
    """Return the zone that a heading names. Without its sign, as MATLAB leaves it, UTC_06_00 names none."""
    if found := re.search(f"({'|'.join(_ZONE_CITIES)})(?:time|$)", squashed(heading)):
        return ZoneInfo(f"America/{_ZONE_CITIES[found[1]]}")
    if found := re.search(r"(?i)(?:utc|gmt)\s*([-+])([01]?\d):?([0-5]\d)?", heading):
        return fixed_zone(float(f"{found[1]}{3600 * int(found[2]) + 60 * int(found[3] or 0)}"))
    return UTC if re.search(r"(?:utc|gmt)(?!\d)", squashed(heading)) else None


def _split(stamps: list[Any]) -> pd.DataFrame:
    """Return the dates as text, and the times of day and the offsets from UTC in seconds."""
    texts = pd.Series([_stamp_text(stamp) for stamp in stamps], dtype=object)
    parts = texts.str.extract(_STAMP)
    hour, minute, zone_hour, zone_minute = (
        parts[name].to_numpy(float) for name in ("hour", "minute", "zone_hour", "zone_minute")
    )
    second = parts["second"].fillna("0").str.replace(",", ".").to_numpy(float)
    halved = parts["half"].notna().to_numpy()
    impossible = hour > np.select([halved, parts["date"] != ""], [12, 24], np.inf)
    hour = np.where(halved, hour % 12 + 12 * (parts["half"] == "p"), hour)
    offset_s = 3600 * zone_hour + np.copysign(60 * np.nan_to_num(zone_minute), zone_hour)
    offset_s = np.where(np.isnan(offset_s), 3600 * parts["zone"].map(_ZONE_HOURS).to_numpy(float), offset_s)
    dates = relabelled(parts["date"].mask(impossible, "?"), _plain_date)
    of_day_s = 3600 * hour + 60 * np.nan_to_num(minute) + second
    return table_of({"date": dates, "of_day_s": of_day_s, "offset_s": compact(offset_s)}, len(stamps))


def _stamp_text(stamp: Any) -> str:
    if isinstance(stamp, timedelta):
        return f"{stamp // timedelta(hours=1)}:{(datetime.min + abs(stamp)):%M:%S.%f}"
    if isinstance(stamp, datetime) and stamp.year <= 1900:  # a spreadsheet's time of day
        stamp = stamp.time()
    text = (stamp.isoformat() if isinstance(stamp, date | time) else text_of(stamp)).lower().removeprefix("'")
    return (
        "" if is_blank(text) else _COMPACT.sub(lambda found: "{} {}:{}:{}".format(*found.groups("00")), text)
    )


def _plain_date(text: str | None) -> str:
    """Return a date with one separator between its parts, and a month's name in three letters."""
    text = text or ""
    if text.isdecimal():
        even = len(text) + len(text) % 2  # a spreadsheet drops a first 0
        return text.zfill(even) if even > 4 else "?"
    parts = [number or name[:3] for number, name in re.findall(r"(\d+)(?:st|nd|rd|th)?|([^\W\d]+)", text)]
    found = re.match(r"\d\d?([./])\s*\d", text)
    return (found[1] if found else "-").join(parts) or text


def _days_s(dates: pd.Index, codes: np.ndarray, order: DateOrder) -> tuple[Array, str]:
    """Return the distinct `dates` in seconds, and `Stamps.first`. `codes` are each row's date among them."""

    def refuse(invalid: Mask, error: BadValue) -> None:
        if invalid.any():
            error.row = int((codes == invalid.argmax()).argmax())
            raise error

    separators = {_separators(text) for text in dates}
    forms = (form for form in _DATE_FORMATS if _separators(form) in separators and _may_be(form, order))
    read = {form: _days_in_form_s(dates, form) for form in forms}
    readable = np.isfinite(list(read.values())).any(axis=0)
    if not readable.any():
        return np.full(len(dates), np.nan), ""
    rows = np.bincount(codes, minlength=len(dates))
    best = max(read, key=lambda form: rows[np.isfinite(read[form])].sum())
    hint = f"the other dates are written like {date(2024, 7, 31):{best}}; keep to one form"
    unfit = readable & np.isnan(read[best])
    if not are_rare(rows[unfit].sum(), rows.sum()):
        refuse(unfit, BadValue(hint))
    readable &= ~unfit
    fitting = {form: days_s for form, days_s in read.items() if np.isfinite(days_s[readable]).all()}
    fitting = _with_day_settled(_with_year_settled(fitting, order), order)
    form, *others = fitting
    for other in others:
        if "y" in (form[1], other[1]):
            hint = "the year may come first or last; set year_first = true or false in [data], or with --set"
        else:
            hint = (
                "the day or the month may come first; set day_first = true or false in [data], or with --set"
            )
        refuse(np.abs(fitting[form] - fitting[other]) > 0, AmbiguousValue(hint))
    is_open = not others and "%b" not in form and not form.startswith("%d.")
    return fitting[form], {"d": "day", "m": "month", "y": "year"}.get(form[1], "") if is_open else ""


def _separators(text: str) -> str:
    return re.sub(r"[\w%]", "", text)


def _may_be(form: str, order: DateOrder) -> bool:
    """Return whether a format is to be tried. Hardly anybody puts the month first with points."""
    return not form.startswith("%m.") or order.day_first is False


def _days_in_form_s(dates: pd.Index, form: str) -> Array:
    days_s = _seconds(pd.to_datetime(dates, format=form, errors="coerce"))
    # Without separators, pandas would also take a day or a month of one digit.
    fits = bool(_separators(form)) | (dates.map(len) == len(f"{date(2024, 7, 31):{form}}"))
    return np.where(fits & (np.abs(days_s) < 200 * 365 * DAY_S), days_s, np.nan)


def _with_year_settled(fitting: dict[str, Array], order: DateOrder) -> dict[str, Array]:
    """Keep the formats with a short year first, or those with it last, if anything tells which."""
    first = {form: days_s for form, days_s in fitting.items() if form.startswith("%y")}
    last = {form: days_s for form, days_s in fitting.items() if form not in first}
    if not (first and last):
        return fitting
    if order.year_first is not None:
        return first if order.year_first else last
    first_s, last_s = (min(map(_span_s, forms.values())) for forms in (first, last))
    if first.keys().isdisjoint(["%y%m%d", "%y-%m-%d"]):  # with slashes or points the year is last as a rule
        return fitting if last_s > _FAR_LONGER * first_s else last
    if last_s > _FAR_LONGER * first_s:
        return first if "%y%m%d" in first else fitting
    return last if order.day_first is not None or first_s > _FAR_LONGER * last_s else fitting


def _with_day_settled(fitting: dict[str, Array], order: DateOrder) -> dict[str, Array]:
    """Keep the format with the day first, or that with the month first, if anything tells which."""
    by_order = {form[1] == "d": form for form in fitting if form[1] in "dm"}
    day_first = order.usually_day_first if order.day_first is None else order.day_first
    if len(by_order) < 2 or day_first is None:
        return fitting
    chosen_s, other_s = (_span_s(fitting[by_order[first]]) for first in (day_first, not day_first))
    is_doubtful = other_s <= _FAR_LONGER * chosen_s if order.saved_again else chosen_s > _FAR_LONGER * other_s
    if order.day_first is None and is_doubtful:
        return fitting
    return {form: days_s for form, days_s in fitting.items() if form != by_order[not day_first]}


def _span_s(days_s: Array) -> float:
    return float(np.nanmax(days_s) - np.nanmin(days_s))


def _seconds(times: pd.DatetimeIndex) -> Array:
    return (times.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
