"""This module builds results whose fields are given by a formula."""

from dataclasses import replace

import numpy as np
import pandas as pd

import mhe_traffic as mt
from mhe_traffic.results.notes import with_gap_notes
from mhe_traffic.results.rows import Row
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.workflows.settings import Settings, Setup

HOUR = 3600
DAY = 86_400
MONDAY = pd.Timestamp("2024-06-03")


def known(road, speed, rows=40, every_s=30, density=40.0, flow=None, clock=None, silent=lambda t, x: False):
    """Return a result whose speed is `speed(time_s, position_m)` at the middle of each row and cell.

    With a `flow`, the density follows from that. A detector each kilometre reports unless `silent`.
    """
    setup = Setup(road.changed(reading_interval_s=every_s), Settings(every_s=every_s))
    places_m = setup.grid.site_position_m
    times_s = every_s * np.arange(1.0, rows + 1)
    speeds = [speed(time_s - every_s / 2, places_m) + 0 * places_m for time_s in times_s]
    made = [
        Row(time_s, density + 0 * km_h if flow is None else flow / km_h, km_h)
        for time_s, km_h in zip(times_s, speeds, strict=True)
    ]
    lines = [
        (time_s, f"S{int(place_m // 1000)}", "main", place_m, every_s, 20.0, 80.0, 1600.0)
        for time_s in times_s
        for place_m in np.arange(500, road.length_m, 1000)
        if not silent(time_s - every_s / 2, place_m)
    ]
    columns = [
        "time_s",
        "sensor",
        "link",
        "position_m",
        "interval_s",
        "density_veh_km",
        "speed_km_h",
        "flow_veh_h",
    ]
    readings = replace(Readings.from_frame(pd.DataFrame(lines, columns=columns)), clock=clock)
    return with_gap_notes(mt.Result.of(setup, readings, made))
