"""Each fixed detector's readings beside the estimate at its place."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.results.fields import Fields
from mhe_traffic.traffic.readings import DENSITY, SPEED
from mhe_traffic.traffic.time_steps import step_of


@dataclass(frozen=True, eq=False)
class DetectorFit:
    """Arrays hold density, then speed. `read` and `estimated` go on by detector and by row of the result.

    Attributes:
        detectors: `link`, `position_m` and `sensor`.
        read: NaN where a detector gave nothing.
        gap: the mean absolute difference between a detector's readings and the estimate of their intervals.
    """

    detectors: pd.DataFrame
    faults: list[str]
    read: Array
    estimated: Array
    gap: Array

    @classmethod
    def of(cls, result: Fields) -> DetectorFit:
        """Of the detectors that reported within the result's span and stretch."""
        readings, (start_s, end_s) = result.readings, result.edges_s[[0, -1]]
        kept = (readings.time_s > start_s) & (readings.time_s <= end_s + 1e-6)
        readings = readings[kept & readings.fixed & result.on_stretch(readings.link, readings.position_m)]
        detectors, numbers = readings.detectors()
        readings, numbers = readings[numbers >= 0], numbers[numbers >= 0]
        count, length = len(detectors), len(result.time_s)
        sites = np.zeros(count, dtype=np.intp)
        sites[numbers] = result.grid.sites_of(readings)
        estimated = np.array([result.density_veh_km[:, sites].T, result.speed_km_h[:, sites].T])

        rows = step_of(readings.time_s - result.time_s[0], result.every_s).clip(0, length - 1)
        spans = np.clip((readings.interval_s / result.every_s).round().astype(np.intp), 1, rows + 1)
        sums = np.pad(estimated.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
        expected = (sums[:, numbers, rows + 1] - sums[:, numbers, rows + 1 - spans]) / spans
        values = readings.completed()[:, [DENSITY, SPEED]].T
        read = _means(values, numbers * length + rows, count * length).reshape(2, count, length)
        health = result.health
        found = {} if health is None else health.groupby(["link", "sensor"])["fault"].max().to_dict()
        faults = [found.get((line.link, line.sensor), "") for line in detectors.itertuples()]
        return cls(detectors, faults, read, estimated, _means(np.abs(values - expected), numbers, count))


def _means(values: Array, groups: Indices, count: int) -> Array:
    return pd.DataFrame(values.T).groupby(groups).mean().reindex(range(count)).to_numpy(float).T
