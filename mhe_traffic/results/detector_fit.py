"""This module compares each fixed detector's readings with the estimate at its place."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.results.at_readings import at_readings
from mhe_traffic.results.fields import Fields
from mhe_traffic.traffic.readings import DENSITY, SPEED
from mhe_traffic.traffic.time_steps import step_of


@dataclass(frozen=True, eq=False)
class DetectorFit:
    """This class holds the fixed detectors' readings beside the estimate, for density and then for speed.

    Attributes:
        detectors: the `link`, `position_m` and `sensor` of each detector.
        faults: each detector's fault in `health`, or "".
        measured: (2, detectors, rows) readings in veh/km and km/h. NaN where a detector gave nothing.
        estimated: (2, detectors, rows) the estimate at each detector's site.
        mean_residual: (2, detectors) the mean absolute difference between the readings and `at_readings`.
    """

    detectors: pd.DataFrame
    faults: list[str]
    measured: Array
    estimated: Array
    mean_residual: Array

    @classmethod
    def of(cls, result: Fields) -> DetectorFit:
        """Compare the result with the detectors that reported within its span and stretch."""
        readings = result.readings
        start_s, end_s = result.edges_s[[0, -1]]
        in_span = (readings.time_s > start_s) & (readings.time_s <= end_s + 1e-6)
        readings = readings[in_span & readings.fixed & result.on_stretch(readings.link, readings.position_m)]
        detectors, numbers = readings.detectors()
        readings = readings[numbers >= 0]
        numbers = numbers[numbers >= 0]
        n_detectors = len(detectors)
        n_rows = len(result.time_s)

        sites = np.zeros(n_detectors, dtype=np.intp)
        sites[numbers] = result.grid.sites_of(readings)
        estimated = np.array([result.density_veh_km[:, sites].T, result.speed_km_h[:, sites].T])

        values = readings.completed()[:, [DENSITY, SPEED]]
        rows = step_of(readings.time_s - result.time_s[0], result.every_s).clip(0, n_rows - 1)
        measured = _group_means(values, numbers * n_rows + rows, n_detectors * n_rows)
        measured = measured.reshape(2, n_detectors, n_rows)
        residuals = values - at_readings(result, readings, ("density_veh_km", "speed_km_h"))
        mean_residual = _group_means(np.abs(residuals), numbers, n_detectors)

        health = result.health
        fault_of = {} if health is None else health.groupby(["link", "sensor"])["fault"].max().to_dict()
        faults = [fault_of.get((detector.link, detector.sensor), "") for detector in detectors.itertuples()]
        return cls(detectors, faults, measured, estimated, mean_residual)


def _group_means(values: Array, groups: Indices, n_groups: int) -> Array:
    """Average (readings, 2) values into (2, n_groups). A group with no value gets NaN."""
    return pd.DataFrame(values).groupby(groups).mean().reindex(range(n_groups)).to_numpy(float).T
