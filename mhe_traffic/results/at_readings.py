"""This module evaluates a result at the place and over the interval of each reading."""

from dataclasses import replace

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.results.fields import Fields
from mhe_traffic.traffic.readings import QUANTITIES, Readings
from mhe_traffic.traffic.time_steps import step_of


def at_readings(result: Fields, readings: Readings, names: tuple[str, ...] = QUANTITIES) -> Array:
    """Return the mean of the result's fields over each reading's interval, and over a segment's length.

    Args:
        names: the fields to read off.

    Returns:
        (readings, names) values, each in its field's unit.
    """
    last_row = step_of(readings.time_s - result.time_s[0], result.every_s).clip(0, len(result.time_s) - 1)
    end_row = last_row + 1
    n_rows = np.clip((readings.interval_s / result.every_s).round().astype(np.intp), 1, end_row)
    first_row = end_row - n_rows
    half_m = readings.length_m / 2
    first_site = result.grid.sites_of(replace(readings, position_m=readings.position_m - half_m))
    end_site = result.grid.sites_of(replace(readings, position_m=readings.position_m + half_m)) + 1
    columns = []
    for name in names:
        # A summed-area table gives the sum over any rectangle from its four corners.
        sums = np.pad(getattr(result, name), ((1, 0), (1, 0)))
        sums.cumsum(axis=0, out=sums).cumsum(axis=1, out=sums)
        before = sums[first_row, end_site] - sums[first_row, first_site]
        until = sums[end_row, end_site] - sums[end_row, first_site]
        columns.append((until - before) / n_rows / (end_site - first_site))
        del sums
    return np.transpose(columns)
