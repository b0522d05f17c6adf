"""This module reads the values that a file's path gives to all its rows."""

import re
from collections.abc import Iterable
from pathlib import PurePath
from urllib.parse import parse_qsl

import pandas as pd

from mhe_traffic.traffic.clock import DAY_S

_DATE_AND_TIME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_./]?([01]\d)[-_./]?([0-3]\d)[-_T /]{0,2}"
    r"([0-2]\d)[-_.:h]?([0-5]\d)(?:[-_.:]?([0-5]\d))?(?!\d)(Z?)[^/]*$"
)
_UNIX_TIME = re.compile(r"(?<!\d)1\d{9}(?:\d{3})?(?=\D*$)")


def values_in_path(path: str) -> dict[str, str]:
    """Return the values of folders such as station=11, and the `time` in a name like live_20240709-0600."""
    parts = PurePath(path).parts
    values = dict(parse_qsl("&".join(part.replace("+", "%2B") for part in parts[:-1])))
    if found := _DATE_AND_TIME.search("/".join(parts)):
        values["time"] = "{}-{}-{} {}:{}:{}{}".format(*found.groups("00"))
    elif found := _UNIX_TIME.search(PurePath(path).name):
        values["time"] = found[0]
    return values


def usual_step_s(times: Iterable[str]) -> float | None:
    """Return the median step between times that names gave, since a feed is never saved on the dot."""
    stamps = pd.Series(sorted(set(times)), dtype=object)
    if stamps.str.isdecimal().all():
        moments = pd.to_datetime(stamps.str.ljust(13, "0").astype(int), unit="ms")
    else:
        moments = pd.to_datetime(stamps, format="ISO8601", utc=True, errors="coerce")
    step_s = moments.diff().dt.total_seconds().median()
    return float(round(step_s)) if step_s <= DAY_S else None
