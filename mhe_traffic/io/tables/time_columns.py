"""This module puts a time that is spread over several columns, or hidden in one, into the usual roles."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Indices
from mhe_traffic.core.errors import InputError
from mhe_traffic.io.columns import (
    categorical,
    first_rows,
    groups,
    map_distinct,
    named_by_codes,
    relabelled,
    sample_rows,
    table_of,
)
from mhe_traffic.io.conventions.roles import CLOCK_PARTS, DATE_PARTS
from mhe_traffic.io.conventions.values import BadValue, text_of
from mhe_traffic.io.tables.body import Body
from mhe_traffic.io.tables.headings import Column
from mhe_traffic.io.tables.stamps import DateOrder, stamps_of
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.units import unit_named

_CLOCK = r"\d\d?[:.]\d\d(?::\d\d)?(?:\s*[ap]\.?m\.?)?"
_SPAN = re.compile(
    rf"(?P<date>.*[\st]|)(?P<start>{_CLOCK})\s*(?:[-–—/]|to|bis)\s*(?P<later>.*[\st]|)(?P<end>{_CLOCK})"
)
_ANY_ORDER = DateOrder(day_first=True, year_first=False)
_FIRST_ROWS = 20
_SECONDS = unit_named("time", "s")


def arrange_time_columns(body: Body, series: Indices) -> None:
    """Leave `body` with at most one column each for the date, the time, the start and the end."""
    _join_date(body)
    _join_half(body)
    _split_spans(body)
    _join_clock(body)
    _interval_as_time(body, series)


def _join_date(body: Body) -> None:
    """Make one date of the columns of the year, the month and the day."""
    year, month, day = map(body.column, DATE_PARTS)
    if year and (ordinal := body.column("day_of_year")) and body.column("date") == ordinal:
        dates = _joined(
            body,
            [year, ordinal],
            lambda y, d: f"{pd.to_datetime(f'{y}-{d}', format='%Y-%j', errors='coerce')}",
        )
        body.put("date", f"{year.heading}, {ordinal.heading}", dates)
    if not (year and month and day) or body.column("date") != day or day.number not in body.numeric:
        return
    dates = _joined(body, [year, month, day], lambda y, m, d: f"{'20' * (len(y) == 2)}{y}-{m}-{d}")
    body.put("date", f"{year.heading}, {month.heading}, {day.heading}", dates)


def _join_half(body: Body) -> None:
    """Add a column of AM and PM to the time, or to the hour."""
    half = body.column("half")
    for role in ("time", "start"):
        if half and (stamp := body.column(role)):
            if stamp.number in body.numeric:
                is_pm = map_distinct(body.cells[half.number], lambda text: "p" in text_of(text).lower(), bool)
                hours = body.numbers(stamp)
                noon = 12 if np.nanmax(hours, initial=0) < 13 else 1200
                body.cells[stamp.number] = hours % noon + noon * is_pm
            else:
                body.put(role, stamp.heading, _joined(body, [stamp, half], "{} {}".format))


def _joined(body: Body, columns: Sequence[Column], join: Callable[..., str]) -> pd.Categorical:
    """Return what `join` makes of the texts in these columns, with a call for each distinct row of them."""
    table = table_of({column.number: body.cells[column.number] for column in columns}, len(body))
    group = groups(table, table.columns)
    texts = [join(*(text_of(body.cells[number][row]) for number in table)) for row in first_rows(group)]
    return named_by_codes(group, texts)


def _join_clock(body: Body) -> None:
    """Make one time of the columns of the hour, the minute and the second, unless the date has the time."""
    columns = body.header.columns
    role = next((role for role in ("start", "end", "time") if role in columns), "")
    stamp = body.column(role)
    if not stamp or stamp.number not in body.numeric:
        return
    date = body.column("date")
    is_part = stamp in map(body.column, CLOCK_PARTS)
    if is_part and date and date.number not in body.numeric and _has_times_of_day(body.cells[date.number]):
        del columns[role]
        return
    unit = stamp.unit or stamp.implied or unit_named("time", body.header.data_keys.time_unit)
    smaller = [
        (column, part_s)
        for name, part_s in CLOCK_PARTS.items()
        if (column := body.column(name)) and column.number in body.numeric and unit and part_s < unit.factor
    ]
    if not (unit and smaller):
        return
    seconds = body.numbers(stamp) * unit.factor
    for column, part_s in smaller:
        values = body.numbers(column)
        counts_all_day = np.nanmax(values, initial=0) > 60  # as a minute of the day does
        seconds = values * part_s if counts_all_day else seconds + values * part_s
    body.put(role, ", ".join([stamp.heading, *(column.heading for column, _ in smaller)]), seconds, _SECONDS)


def _has_times_of_day(cells: Any) -> bool:
    try:
        return bool((stamps_of(cells[sample_rows(len(cells))], _ANY_ORDER).of_day_s > 0).any())
    except BadValue:  # it is raised again when the dates are read
        return False


def _interval_as_time(body: Body, series: Indices) -> None:
    """Take a column "interval" as the time of day, if only that tells a detector's rows of a date apart."""
    interval = body.column("interval")
    date = body.column("date")
    columns = body.header.columns
    if not (interval and date) or columns.keys() & {"time", "start", "end"}:
        return
    keys = {"series": series, "date": body.cells[date.number], "interval": body.cells[interval.number]}
    table = table_of(keys, len(body))
    if groups(table, keys).max() == groups(table, ["series", "date"]).max():
        return
    del columns["interval"]
    columns["time"] = [interval]
    if interval.number not in body.numeric or interval.unit or body.header.data_keys.time_unit:
        return
    # Values that fill a day in even steps give their own unit.
    values = body.numbers(interval)
    distinct = np.unique(values[np.isfinite(values)])
    steps = np.unique(np.diff(distinct))
    if len(steps) != 1 or distinct[0] not in (0, steps[0]) or not _fills_a_day(len(distinct), steps[0]):
        raise InputError(
            f"{body.account.name}: {interval.heading!r} seems to be the time of day, but its unit cannot "
            "be known; set time_unit in [data], or add a column of the time"
        )
    seconds = values / steps[0] * DAY_S / len(distinct)
    body.put("end" if distinct[0] else "start", interval.heading, seconds, _SECONDS)
    del columns["time"]


def _fills_a_day(count: int, step: float) -> bool:
    """Return whether so many steps make a day in seconds or minutes, or number its usual intervals."""
    return count * step in (DAY_S, DAY_S // 60) or (step == 1 and count in (24, 48, 96, 144, 240, 288, 480))


def _split_spans(body: Body) -> None:
    """Replace a column of intervals such as 07:00-07:15 by one of starts and one of ends."""
    for role in ("time", "start", "interval", "date"):
        column = body.column(role)
        if column and column.number not in body.numeric and (pieces := _spans(body.cells[column.number])):
            del body.header.columns[role]
            for side, values in zip(("start", "end"), pieces, strict=True):
                body.put(side, column.heading, values)
            return


def _spans(cells: Any) -> tuple[pd.Categorical, pd.Categorical] | None:
    if not any(map(_span_in, cells[:_FIRST_ROWS])):
        return None
    cells = categorical(cells)
    spans = {text: found for text in cells.categories if (found := _span_in(text))}
    starts = {text: found["date"] + _with_half(found["start"], found["end"]) for text, found in spans.items()}
    ends = {text: (found["later"] or found["date"]) + found["end"] for text, found in spans.items()}
    start_s, end_s = (_of_day_s([found[side] for found in spans.values()]) for side in ("start", "end"))
    # 07:00-08:00 may also be a time and its zone. Then the end stays, while an interval keeps its length.
    lengths = pd.Series((end_s - start_s) % DAY_S).nunique()
    offsets = pd.Series(end_s).nunique()
    like_a_zone = any(found["date"] for found in spans.values()) and not np.nansum(end_s % 1800)
    like_a_zone &= all(found.string[found.end("start") :].startswith("-") for found in spans.values())
    if offsets <= min(lengths, 2) and like_a_zone and not any(found["later"] for found in spans.values()):
        return None
    return relabelled(cells, starts.get), relabelled(cells, ends.get)


def _span_in(text: Any) -> re.Match[str] | None:
    return _SPAN.fullmatch(re.sub(r"^(\d\d)(\d\d) ?- ?(\d\d)(\d\d)$", r"\1:\2-\3:\4", text_of(text).lower()))


def _of_day_s(texts: list[str]) -> np.ndarray:
    return stamps_of(categorical(np.array(texts, object)), _ANY_ORDER).of_day_s


def _with_half(start: str, end: str) -> str:
    """Return `start` with the am or pm that `end` implies: 11:45-12:00 pm starts in the morning."""
    if "m" in start or "m" not in end:
        return start
    first, last = (int(re.split(r"\D", text)[0]) % 12 for text in (start, end))
    return f"{start} {'pm' if ('p' in end) == (first <= last) else 'am'}"
