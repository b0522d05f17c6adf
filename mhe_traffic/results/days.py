"""This module compares days: the typical one, the worst ones, and how reliable a trip is."""

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.results.calendar import Calendar, within_hours
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.main_line import MainLine
from mhe_traffic.results.performance import counted_trips_s, queues_by_row, totals_by_row
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.criteria import peaks_s
from mhe_traffic.traffic.display import time_of_day

_SHORTEST_BREAK_S = 3600.0  # in the observed hours, that the name of a period shows
_MEASURES = [
    "trips",
    "mean_s",
    "median_s",
    "p95_s",
    "travel_time_index",
    "planning_time_index",
    "buffer_index",
]


def days(result: Fields, *, below_km_h: float | None = None, units: str = "metric") -> pd.DataFrame:
    """Rank the days by their delay. Only observed time counts.

    Args:
        below_km_h: the speed below which delay counts. By default it is the free-flow speed.
        units: "us" adds the delay below 60 and 35 mph.

    Returns:
        One line per `day`, with its `kind`, `observed_s`, `delay_veh_h`, `travelled_veh_km`,
        `longest_trip_s` and `longest_m` of queue. `seen_share` is that of the road between working detectors.
    """
    return days_of(MainLine.of(result.for_findings), below_km_h, units)


def days_of(main_line: MainLine, below_km_h: float | None, units: str = "metric") -> pd.DataFrame:
    """Return the table of `days` for the counted rows of a main line."""
    result = main_line.result
    totals = totals_by_row(main_line, below_km_h, units)
    lengths_m = np.diff(main_line.edges_m)
    rows = pd.DataFrame(totals).assign(
        kind=result.calendar.kind,
        start_s=result.edges_s[:-1],
        end_s=result.time_s,
        observed_s=result.every_s,
        seen_share=main_line.seen @ lengths_m / lengths_m.sum(),
        longest_trip_s=counted_trips_s(main_line),
        longest_m=queues_by_row(main_line)["longest_m"],
    )
    rules = {"kind": "first", "start_s": "min", "end_s": "max", "observed_s": "sum", "seen_share": "mean"}
    rules |= {name: "sum" for name in totals if name.startswith("delay")}
    rules |= {"travelled_veh_km": "sum", "longest_trip_s": "max", "longest_m": "max"}
    table = rows[main_line.counted].groupby(result.calendar.day[main_line.counted]).agg(rules)
    numbers = table.index.astype(int)
    day = numbers + 1 if result.readings.clock is None else pd.to_datetime(numbers, unit="D").date
    table.insert(0, "day", day)
    return table.sort_values("delay_veh_h", ascending=False, kind="stable", ignore_index=True)


def reliability(result: Fields, every_s: float | None = None) -> pd.DataFrame:
    """Compute the FHWA's measures of travel time reliability from the observed trips.

    Args:
        every_s: the length of the periods of departure. By default the periods are the whole day and the
            `peak_hours`, or with no clock its slowest hour.

    Returns:
        One line per `kind` of day and `period`, which is named after the hours that were observed.
        `travel_time_index` is `mean_s` and `planning_time_index` is `p95_s`, both over the trip at the
        free-flow speed. `buffer_index` is (`p95_s` − `mean_s`) / `mean_s`.
    """
    if every_s is not None and not 1 <= every_s <= DAY_S:
        raise InputError(f"every_s must lie within 1 to {DAY_S:,} s, not {every_s:g}")
    return reliability_of(MainLine.of(result.for_findings), every_s)


def reliability_of(main_line: MainLine, every_s: float | None = None) -> pd.DataFrame:
    """Return the table of `reliability` for the counted rows of a main line."""
    result = main_line.result
    trips_s = counted_trips_s(main_line)
    has_trip = np.isfinite(trips_s)
    calendar = Calendar.of(result.display(), result.edges_s[:-1])
    lines = []
    for kind, rows in calendar.kinds(main_line.counted).items():
        if every_s is not None:
            periods_s = [(start, min(start + every_s, DAY_S)) for start in np.arange(0, DAY_S, every_s)]
        elif result.readings.clock is not None:
            periods_s = [*peaks_s(result.settings.peak_hours), (0, DAY_S)]
        else:
            by_hour = pd.Series(np.nan_to_num(trips_s[rows])).groupby(calendar.second[rows] // 3600).mean()
            periods_s = [(3600 * by_hour.idxmax(), 3600 * (by_hour.idxmax() + 1)), (0, DAY_S)]
        for start_s, end_s in periods_s:
            own = rows & within_hours(calendar.second, [(start_s, end_s)])
            if (own & has_trip).any():
                hours_s = [(start_s, end_s)] if every_s else _hours_s(calendar.second[own], result.every_s)
                period = ", ".join(f"{time_of_day(first)} to {time_of_day(last)}" for first, last in hours_s)
                measures = _trip_measures(trips_s[own & has_trip], main_line.free_trip_s)
                lines.append((kind, period, hours_s[0][0], *measures))
    table = pd.DataFrame(lines, columns=["kind", "period", "period_start_s", *_MEASURES])
    return table.drop_duplicates(["kind", "period"], ignore_index=True)  # a record may be just one peak


def _hours_s(starts_s: Array, row_s: float) -> list[tuple[float, float]]:
    """Return the spans of the day that rows with these starts cover, apart from short breaks."""
    starts_s = np.unique(starts_s)
    runs = np.split(starts_s, np.flatnonzero(np.diff(starts_s) - row_s > _SHORTEST_BREAK_S) + 1)
    return [(run[0], min(run[-1] + row_s, DAY_S)) for run in runs]


def _trip_measures(trips_s: Array, free_s: float) -> tuple[float, ...]:
    """Return the `_MEASURES` of these travel times. `free_s` is the trip at the free-flow speed."""
    mean_s = trips_s.mean()
    median_s, p95_s = np.quantile(trips_s, [0.5, 0.95])
    travel_time_index = mean_s / free_s
    planning_time_index = p95_s / free_s
    buffer_index = (p95_s - mean_s) / mean_s
    return len(trips_s), mean_s, median_s, p95_s, travel_time_index, planning_time_index, buffer_index


def slot_s(result: Fields, shortest_s: float) -> float:
    """Return a length for the slots of a day: a whole number of rows, so that each slot holds some."""
    return min(float(np.ceil(shortest_s / result.every_s - 1e-9) * result.every_s), DAY_S)


def typical_speeds_km_h(result: Fields, every_s: float) -> dict[str, Array]:
    """Return, for each kind of day, the median speed over its days.

    Returns:
        (slots, sites) speeds of the main line, with a slot for each `every_s` of the day. NaN is unobserved.
    """
    calendar = result.calendar
    main_line = MainLine.of(result)
    speeds = pd.DataFrame(main_line.speed_km_h).where(main_line.seen)
    slots = (calendar.second // every_s).astype(int)
    typical = {}
    for kind, chosen in calendar.kinds(main_line.counted).items():
        each_day = speeds[chosen].groupby([slots[chosen], calendar.day[chosen]]).mean()
        medians = each_day.groupby(level=0).median()
        typical[kind] = medians.reindex(range(int(np.ceil(DAY_S / every_s)))).to_numpy()
    return typical
