"""This module makes up detectors' readings from a formula, with the delay that an agency would count."""

import numpy as np
import pandas as pd

HOUR = 3600
DAY = 86_400
SPACING_M = 800


def road(detectors=6, lanes=3, **keys):
    """Time zero is the midnight before a Monday."""
    section = {"length_m": SPACING_M * detectors, "lanes": lanes}
    return {"section": [section], "data": {"time_zero": "2024-06-03 00:00"}, **keys}


def readings(traffic, spans_h, detectors=6, every_s=300, noise=0.02, seed=0):
    """`traffic(day, hour, n)` gives the speed and flow of detector `Sn` in an interval's middle, or None."""
    rng = np.random.default_rng(seed)
    lines = []
    for start_h, end_h in spans_h:
        for time_s in np.arange(start_h * HOUR + every_s, end_h * HOUR + 1, every_s):
            day, second = divmod(time_s - every_s / 2, DAY)
            for n in range(detectors):
                if state := traffic(day, second / HOUR, n):
                    speed, flow = np.array(state) * rng.normal(1, noise, 2)
                    lines.append((time_s, f"S{n}", SPACING_M * (n + 0.5), every_s, speed, flow))
    return pd.DataFrame(
        lines, columns=["time_s", "sensor", "position_m", "interval_s", "speed_km_h", "flow_veh_h"]
    )


def on_days(days, start_h, end_h):
    return [(24 * day + start_h, 24 * day + end_h) for day in days]


def delay_veh_h(table, below_km_h):
    vehicles = table.flow_veh_h * table.interval_s / HOUR
    return (vehicles * SPACING_M / 1000 * (1 / table.speed_km_h - 1 / below_km_h).clip(lower=0)).sum()
