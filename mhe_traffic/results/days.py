"""This module compares days: the typical one, the worst ones, how reliable a trip is, and what changed."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.core.errors import InputError
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.main_line import MainLine
from mhe_traffic.results.performance import delay, queue_length, travel_time
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.display import time_of_day

DAYS_OF_KIND = {"weekday": "weekdays", "weekend": "weekends", "day": "all days"}
_PEAKS_S = ((6 * 3600, 9 * 3600), (16 * 3600, 19 * 3600))  # those of the FHWA's Urban Congestion Report
_FULL_DAY_SHARE = 0.9  # of the longest time that any day was observed
_MEASURES = [
    "trips",
    "mean_s",
    "median_s",
    "p95_s",
    "travel_time_index",
    "planning_time_index",
    "buffer_index",
]


class Calendar:
    """A calendar gives each of `time_s` its `day`, its `second` of that day, and that day's `kind`."""

    def __init__(self, result: Fields, time_s: Array) -> None:
        display = result.display()
        self.day, self.second = np.divmod(display.wall_s(time_s).round(3), DAY_S)
        if display.clock is None:
            self.kind = np.full(len(time_s), "day")
        else:
            self.kind = np.where(pd.to_datetime(self.day, unit="D").day_of_week < 5, "weekday", "weekend")

    @classmethod
    def of_rows(cls, result: Fields) -> Calendar:
        """Return the calendar of the middles of the result's rows."""
        return cls(result, result.time_s - result.every_s / 2)

    def kinds(self, chosen: Mask) -> dict[str, Mask]:
        """Split the mask `chosen` by kind of day."""
        return {str(kind): chosen & (self.kind == kind) for kind in np.unique(self.kind[chosen])}


def days(result: Fields, *, below_km_h: float | None = None) -> pd.DataFrame:
    """Rank the days by their delay. Only observed time counts.

    Args:
        below_km_h: the speed below which delay counts. By default it is the free speed.

    Returns:
        One line per `day`, with its `kind`, `observed_s`, `delay_veh_h`, `travelled_veh_km`,
        `longest_trip_s` and `longest_m` of queue.
    """
    calendar = Calendar.of_rows(result)
    trips = travel_time(result)
    rows = delay(result, below_km_h=below_km_h).assign(
        kind=calendar.kind,
        start_s=result.edges_s[:-1],
        observed_s=result.every_s,
        trip_s=trips["travel_time_s"].where(trips["observed"]),
        longest_m=queue_length(result)["longest_m"],
    )
    table = (
        rows[rows["observed"]]
        .groupby(calendar.day[rows["observed"]])
        .agg(
            kind=("kind", "first"),
            start_s=("start_s", "min"),
            end_s=("time_s", "max"),
            observed_s=("observed_s", "sum"),
            delay_veh_h=("delay_veh_h", "sum"),
            travelled_veh_km=("travelled_veh_km", "sum"),
            longest_trip_s=("trip_s", "max"),
            longest_m=("longest_m", "max"),
        )
    )
    numbers = table.index.astype(int)
    day = numbers + 1 if result.readings.clock is None else pd.to_datetime(numbers, unit="D").date
    table.insert(0, "day", day)
    return table.sort_values("delay_veh_h", ascending=False, kind="stable", ignore_index=True)


def reliability(result: Fields, every_s: float | None = None) -> pd.DataFrame:
    """Compute the FHWA's measures of travel time reliability from the observed trips.

    Args:
        every_s: the length of the periods of departure. By default the periods are the whole day and its
            peaks, or with no clock its slowest hour.

    Returns:
        One line per `kind` of day and `period`. `travel_time_index` is `mean_s` and `planning_time_index` is
        `p95_s`, both over the trip at the free speed. `buffer_index` is (`p95_s` − `mean_s`) / `mean_s`.
    """
    if every_s is not None and not 1 <= every_s <= DAY_S:
        raise InputError(f"every_s must lie within 1 to {DAY_S:,} s, not {every_s:g}")
    trips = travel_time(result)
    trips_s = trips["travel_time_s"].to_numpy()
    free_s = MainLine.of(result).free_trip_s
    calendar = Calendar(result, trips["time_s"].to_numpy())
    lines = []
    for kind, chosen in calendar.kinds(trips["observed"].to_numpy() & np.isfinite(trips_s)).items():
        if every_s is not None:
            periods_s = [(start, min(start + every_s, DAY_S)) for start in np.arange(0, DAY_S, every_s)]
        elif result.readings.clock is not None:
            periods_s = [*_PEAKS_S, (0, DAY_S)]
        else:
            hour = pd.Series(trips_s[chosen]).groupby(calendar.second[chosen] // 3600).mean().idxmax()
            periods_s = [(3600 * hour, 3600 * (hour + 1)), (0, DAY_S)]
        for start_s, end_s in periods_s:
            own_s = trips_s[chosen & (start_s <= calendar.second) & (calendar.second < end_s)]
            if len(own_s):
                period = f"{time_of_day(start_s)} to {time_of_day(end_s)}"
                lines.append((kind, period, start_s, *_trip_measures(own_s, free_s)))
    return pd.DataFrame(lines, columns=["kind", "period", "period_start_s", *_MEASURES])


def _trip_measures(trips_s: Array, free_s: float) -> tuple[float, ...]:
    """Return the `_MEASURES` of these travel times. `free_s` is the trip at the free speed."""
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
    calendar = Calendar.of_rows(result)
    speeds = pd.DataFrame(MainLine.of(result).speed_km_h)
    slots = (calendar.second // every_s).astype(int)
    typical = {}
    for kind, chosen in calendar.kinds(result.observed.rows).items():
        each_day = speeds[chosen].groupby([slots[chosen], calendar.day[chosen]]).mean()
        medians = each_day.groupby(level=0).median()
        typical[kind] = medians.reindex(range(int(np.ceil(DAY_S / every_s)))).to_numpy()
    return typical


def change(before: Fields, after: Fields, below_km_h: float | None = None) -> pd.DataFrame:
    """Compare the daily means of two ranges of days.

    Days that were observed for much less time than the others would seem quiet, and are left out.

    Returns:
        One line per `kind` of day and `measure`, with the mean `before` and `after`, and the change's 95 %
        `margin`.
    """
    both = pd.concat(
        [
            days(before, below_km_h=below_km_h).assign(is_after=False),
            days(after, below_km_h=below_km_h).assign(is_after=True),
        ],
        ignore_index=True,
    )
    both = both[both["observed_s"] >= _FULL_DAY_SHARE * both["observed_s"].max()]
    lines = []
    for kind, own in both.groupby("kind"):
        for measure in ("delay_veh_h", "travelled_veh_km", "longest_trip_s", "longest_m"):
            earlier = own.loc[~own["is_after"], measure].dropna()
            later = own.loc[own["is_after"], measure].dropna()
            margin = _welch_margin(earlier, later)
            lines.append((kind, measure, len(earlier), len(later), earlier.mean(), later.mean(), margin))
    return pd.DataFrame(
        lines, columns=["kind", "measure", "days_before", "days_after", "before", "after", "margin"]
    )


def _welch_margin(first: pd.Series, second: pd.Series) -> float:
    """Return half the width of Welch's 95 % confidence interval, or NaN unless both samples vary."""
    from scipy.stats import ttest_ind  # slow to import

    if first.nunique() < 2 or second.nunique() < 2:
        return np.nan
    return float(np.ptp(ttest_ind(first, second, equal_var=False).confidence_interval()) / 2)
