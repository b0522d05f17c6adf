"""This module judges how regularly a place is queued, on each kind of day and on the earlier days too.

A day counts if the place was queued, whichever bottleneck that queue was charged to. So the verdict does not
turn on where a long queue was cut in two.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.results.main_line import MainLine
from mhe_traffic.results.queues import NO_BOTTLENECK, SAME_PLACE_M, charge_queues
from mhe_traffic.results.usual_days import UsualDays, single_days

_EVERYDAY_SHARE = 0.5  # of the days of one kind
_EARLIER_OR_LATER_S = 1800.0  # than on other days, a queue may come


class _Day(NamedTuple):
    """This is one day's main line. `second` is each row's time of day, and the rest are (rows, sites).

    An earlier day also has the `delay_veh_h` that was charged to each site as a place.
    """

    kind: str
    second: Array
    queued: Mask
    seen: Mask
    delay_veh_h: Array | None = None


class Recurrence:
    """This class holds the queues of each day of a result, and of the road's earlier days.

    Args:
        place_of: (sites,) the place to which a head at each site belongs.
    """

    def __init__(self, main_line: MainLine, place_of: Indices, below_km_h: float | None) -> None:
        self._main_line = main_line
        calendar = main_line.result.calendar
        queued = main_line.queued
        seen = main_line.seen
        self._days = []
        for day in np.unique(calendar.day[main_line.counted]):
            rows = calendar.day == day
            self._days.append(_Day(calendar.kind[rows][0], calendar.second[rows], queued[rows], seen[rows]))
        if main_line.result.road.earlier_days and (place_of != NO_BOTTLENECK).any():
            self._days += _earlier_days(main_line, place_of, below_km_h)

    def of(self, place: int, rows: Indices) -> dict[str, Any]:
        """Return a place's columns of `bottlenecks` on other days. It had its queues in these `rows`."""
        calendar = self._main_line.result.calendar
        ends_m = self._main_line.edges_m[1:]
        sites = slice(ends_m.searchsorted(ends_m[place] - SAME_PLACE_M), place + 1)
        seconds = np.unique(calendar.second[rows])
        lines = []
        for day in self._days:
            apart_s = _distances(day.second, seconds)
            is_queued = day.queued[apart_s <= _EARLIER_OR_LATER_S, sites].any()
            seen = day.seen[apart_s <= self._main_line.result.every_s / 2, place]
            if day.kind in calendar.kind[rows] and (is_queued or seen.sum() > len(seen) / 2):
                delay_veh_h = np.nan if day.delay_veh_h is None else day.delay_veh_h[place]
                lines.append((day.kind, is_queued, delay_veh_h))
        table = pd.DataFrame(lines, columns=["kind", "is_queued", "delay_veh_h"])
        by_kind = table.groupby("kind")["is_queued"].agg(days="sum", observed_days="size")
        # One day of a kind shows no habit, so the first day with a queue does not count.
        regularity = (by_kind["days"] - 1) / by_kind["observed_days"]
        day_kind = regularity.idxmax() if len(table) else calendar.kind[rows[0]]
        days, observed_days = by_kind.reindex([day_kind], fill_value=1).iloc[0]
        return {
            "kind": _kind(days, observed_days),
            "day_kind": day_kind,
            "days": days,
            "observed_days": observed_days,
            "usual_delay_veh_h": table.loc[table["kind"] == day_kind, "delay_veh_h"].dropna().median(),
        }


def _earlier_days(main_line: MainLine, place_of: Indices, below_km_h: float | None) -> list[_Day]:
    """Return the earlier days of each kind, in the hours of the result's best-observed day of that kind."""
    own_days = sorted(single_days(main_line.result), key=lambda day: day.counted.sum())
    days = []
    for kind, day in {day.calendar.kind[0]: day for day in own_days}.items():
        usual = UsualDays(day)
        for values in usual.values:
            earlier = usual.main_line(values)
            places = np.r_[place_of, NO_BOTTLENECK][charge_queues(earlier)[0]]
            charged = places != NO_BOTTLENECK
            delay_veh_h = np.zeros(len(place_of))
            np.add.at(delay_veh_h, places[charged], earlier.delay_veh_h(below_km_h)[charged])
            days.append(_Day(kind, day.calendar.second, earlier.queued, usual.seen(values), delay_veh_h))
    return days


def _distances(values: Array, marks: Array) -> Array:
    """Return the distance from each value to the nearest of the sorted `marks`."""
    after = marks.searchsorted(values)
    return np.asarray(np.abs(values - marks.take([after - 1, after], mode="clip")).min(axis=0))


def _kind(days: int, observed_days: int) -> str:
    if days == 1:
        return "unknown" if observed_days == 1 else "one-off"
    return "everyday" if days >= _EVERYDAY_SHARE * observed_days else "occasional"
