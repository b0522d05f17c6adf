"""What a result says at the place and over the interval of each reading."""

from dataclasses import replace

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.results.fields import Fields
from mhe_traffic.traffic.readings import QUANTITIES, Readings
from mhe_traffic.traffic.time_steps import step_of


def at_readings(result: Fields, readings: Readings, names: tuple[str, ...] = QUANTITIES) -> Array:
    """A row per reading and a column per field in `names`. A segment gets the mean over its length."""
    grid, half_m = result.grid, readings.length_m / 2
    last_row = step_of(readings.time_s - result.time_s[0], result.every_s).clip(0, len(result.time_s) - 1)
    spans = np.clip((readings.interval_s / result.every_s).round().astype(np.intp), 1, last_row + 1)
    rows = last_row + 1 - spans, last_row + 1
    first, last = (
        grid.sites_of(replace(readings, position_m=readings.position_m + to_m)) for to_m in (-half_m, half_m)
    )
    columns = []
    for name in names:
        sums = np.pad(getattr(result, name), ((1, 0), (1, 0))).cumsum(axis=0).cumsum(axis=1)
        before, until = (sums[row, last + 1] - sums[row, first] for row in rows)
        columns.append((until - before) / spans / (last + 1 - first))
    return np.transpose(columns)
