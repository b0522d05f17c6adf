"""This module computes the performance measures of the main line: travel time, queue length and delay."""

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.results.fields import Fields
from mhe_traffic.results.main_line import MainLine, checked_speed
from mhe_traffic.traffic.readings import is_queued


def travel_time(result: Fields, from_m: float = 0.0, to_m: float | None = None) -> pd.DataFrame:
    """Compute the travel time of a vehicle that sets out at the start of each row.

    The vehicle meets the traffic as it is when it gets there.

    Args:
        from_m, to_m: where the trip starts and ends. By default it covers the result's whole stretch.

    Returns:
        One line per departure `time_s`. `travel_time_s` is NaN if the result ends before the vehicle arrives.
        `observed` is false if most of the trip, or its first row, had no readings.
    """
    departures_s = result.edges_s[:-1]
    arrivals_s = _arrivals_s(MainLine.of(result, from_m, to_m))
    trips_s = arrivals_s - departures_s
    mostly_unobserved = result.observed.unobserved_s(departures_s, arrivals_s) > trips_s / 2
    observed = result.observed.rows & ~mostly_unobserved
    return _table(result, departures_s, travel_time_s=trips_s).assign(observed=observed)


def queue_length(
    result: Fields, from_m: float = 0.0, to_m: float | None = None, *, below_km_h: float | None = None
) -> pd.DataFrame:
    """Measure the queues on the main line at each time.

    Args:
        from_m, to_m: the ends of the stretch. By default it is the result's whole stretch.
        below_km_h: the speed below which traffic is queued. By default it is half the free speed.

    Returns:
        One line per `time_s`, with `queued_m` in all, and the `longest_m` unbroken queue with its `tail_m`
        and `head_m`. `observed` is false in a span with no readings.
    """
    main_line = MainLine.of(result, from_m, to_m)
    limit_km_h = checked_speed(below_km_h)
    if limit_km_h is not None:
        queued = main_line.speed_km_h < limit_km_h
    else:
        queued = is_queued(main_line.speed_km_h, main_line.free_speed_km_h)
    ends_m = main_line.edges_m[1:]
    tails_m = np.maximum.accumulate(np.where(queued, main_line.edges_m[0], ends_m), axis=1)
    lengths_m = ends_m - tails_m
    longest_m = lengths_m.max(axis=1)
    head_m = np.where(longest_m > 0, ends_m[lengths_m.argmax(axis=1)], np.nan)
    return _table(
        result,
        result.time_s,
        queued_m=queued @ np.diff(main_line.edges_m),
        longest_m=longest_m,
        tail_m=head_m - longest_m,
        head_m=head_m,
    ).assign(observed=result.observed.rows)


def delay(
    result: Fields, from_m: float = 0.0, to_m: float | None = None, *, below_km_h: float | None = None
) -> pd.DataFrame:
    """Compute the time that vehicles lose by driving slowly, in each row's interval.

    Args:
        from_m, to_m: the ends of the stretch. By default it is the result's whole stretch.
        below_km_h: the speed below which delay counts. By default it is the free speed.

    Returns:
        One line per `time_s`, with `travelled_veh_km`, `spent_veh_h`, and the `delay_veh_h` among those
        hours. `observed` is false in a span with no readings.
    """
    main_line = MainLine.of(result, from_m, to_m)
    return _table(
        result,
        result.time_s,
        travelled_veh_km=main_line.travelled_veh_km.sum(axis=1),
        spent_veh_h=main_line.spent_veh_h.sum(axis=1),
        delay_veh_h=main_line.delay_veh_h(below_km_h).sum(axis=1),
    ).assign(observed=result.observed.rows)


def _table(result: Fields, time_s: Array, **columns: Array) -> pd.DataFrame:
    table = pd.DataFrame({"time_s": time_s, **columns})
    if result.readings.clock is not None:
        table["time"] = result.readings.clock + pd.to_timedelta(time_s, unit="s")
    return table


def _arrivals_s(main_line: MainLine) -> Array:
    """Return the (rows,) arrival times of vehicles that leave at the start of each row, or NaN.

    They are exact for speeds that are constant within a site and a row, standstills included.
    """
    edges_s = main_line.edges_s
    now_s = edges_s[:-1]
    for length_m, speed_km_h in zip(np.diff(main_line.edges_m), main_line.speed_km_h.T, strict=True):
        # An odometer that runs at this cell's speed: a vehicle leaves when it has gained the cell's length.
        odometer_m = np.r_[0, (speed_km_h / 3.6 * np.diff(edges_s)).cumsum()]
        target_m = np.interp(now_s, edges_s, odometer_m) + length_m
        row = odometer_m.searchsorted(target_m - 1e-6) - 1
        arrives = row < len(speed_km_h)
        row = np.clip(row, 0, len(speed_km_h) - 1)
        driving_s = 3.6 * (target_m - odometer_m[row]) / np.maximum(speed_km_h[row], 1e-9)
        now_s = np.where(arrives, edges_s[row] + driving_s, np.nan)
    return now_s
