"""This module decides whether stamps start or end their intervals, where no heading or setting says so."""

from collections.abc import Sequence

import pandas as pd

from mhe_traffic.core.errors import InputError
from mhe_traffic.io.columns import with_columns
from mhe_traffic.io.records.records import Records
from mhe_traffic.traffic.clock import DAY_S

# Up to this, a wrong guess shifts a result by too little to stop every small table for.
_LONGEST_ASSUMED_S = 900


def settle_stamps(files: Sequence[Records]) -> str | None:
    """Move the stamps that turn out to be starts to their intervals' ends.

    Whole days tell: they run from midnight if the stamps are starts, and to midnight if they are ends. Files
    with the same heading go together, since the last of them may be only a part of a day.

    Returns:
        The value of the setting `stamp`, if whole days gave the same one for all those files.
    """
    by_heading: dict[str, list[Records]] = {}
    for records in files:
        if records.open_stamps and len(records.table):
            by_heading.setdefault(records.open_stamps, []).append(records)
    meanings = {_settle(heading, group) for heading, group in by_heading.items()}
    return meanings.pop() if len(meanings) == 1 else None


def _settle(heading: str, files: list[Records]) -> str | None:
    spans = [_span(records) for records in files]
    interval_s = max(float(records.table["interval_s"].median()) for records in files)
    together = min(first for first, _ in spans), max(last for _, last in spans)
    meanings = {_meaning(*span, interval_s) for span in (*spans, together)} - {None}
    stamp = meanings.pop() if len(meanings) == 1 else None
    if stamp is None and interval_s > _LONGEST_ASSUMED_S:
        raise InputError(
            f"{files[0].account.name}: {heading!r} may be the start or the end of each {interval_s / 60:g} "
            'minutes; set stamp = "start" or "end" in the road\'s [data], or with --set'
        )
    for records in files:
        if stamp is None:
            records.account.assume('stamps end their intervals (if not, set stamp = "start" in [data])')
        else:
            records.account.assume(f"stamps {stamp} their intervals, as whole days show (if not, set stamp)")
        if stamp == "start":
            table = records.table
            records.table = with_columns(table, time_s=table["time_s"] + table["interval_s"])
    return stamp


def _span(records: Records) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Return the first and the last stamp, on the wall clock."""
    clock = records.clock or pd.Timestamp(0)
    first, last = (clock + pd.Timedelta(seconds=s) for s in records.table["time_s"].agg(["min", "max"]))
    return first.tz_localize(None), last.tz_localize(None)


def _meaning(first: pd.Timestamp, last: pd.Timestamp, interval_s: float) -> str | None:
    first_s, last_s = ((stamp - stamp.normalize()).total_seconds() for stamp in (first, last))
    if first_s == 0 and last_s + interval_s == DAY_S:
        return "start"
    return "end" if first_s == interval_s and last_s == 0 else None
