"""This module aggregates earlier days into the longer intervals of today's readings."""

import numpy as np

from mhe_traffic.history.profiles import nanmean
from mhe_traffic.traffic.clock import wall_clock_s
from mhe_traffic.traffic.readings import FLOW, SLOWEST_KM_H, SPEED, Readings, usual_interval_s
from mhe_traffic.traffic.road.earlier_days import EarlierDays, slots_per_day


def at_interval_of(earlier: EarlierDays, today: Readings) -> EarlierDays:
    """Return the days in today's interval if that is a multiple of theirs, and otherwise as they are."""
    interval_s = usual_interval_s(today)
    parts = round(interval_s / earlier.interval_s)
    usual = np.flatnonzero(today.interval_s == interval_s)
    if parts < 2 or not len(usual) or not np.isclose(parts * earlier.interval_s, interval_s):
        return earlier

    # A day starts a little later, so that its intervals end when today's do.
    end_s = wall_clock_s(today.time_s[usual[:1]], today.clock)[0]
    skipped = round((end_s - earlier.day_start_s) / earlier.interval_s) % parts
    short = earlier.values()[:, skipped:]
    missing = parts * slots_per_day(interval_s) - short.shape[1]
    short = np.pad(short, ((0, 0), (0, missing), (0, 0), (0, 0)), constant_values=np.nan)
    short = short.reshape(len(short), -1, parts, *short.shape[2:])

    values = nanmean(short, axis=2)
    # A detector's speed is the harmonic mean over its vehicles.
    speed = np.maximum(short[..., SPEED], SLOWEST_KM_H)
    vehicles = np.where(np.isnan(speed), np.nan, np.fmax(short[..., FLOW], 1))
    values[..., SPEED] = nanmean(vehicles, axis=2) / nanmean(vehicles / speed, axis=2)
    kept = earlier.model_dump(include={"dated", "days", "sensors", "links", "positions_m"})
    day_start_s = earlier.day_start_s + skipped * earlier.interval_s
    return EarlierDays.of(values, interval_s=interval_s, day_start_s=day_start_s, **kept)
