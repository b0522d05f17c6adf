"""This module hides detectors from an estimator, so that it can be scored on what it did not see."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Mask
from mhe_traffic.core.errors import InputError
from mhe_traffic.traffic.readings import SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN


def hidden_detectors(readings: Readings, names: Sequence[str] = ()) -> Mask:
    """Mark the readings of the named main-line detectors, or else of every second inner one.

    Whole places are hidden, or a second detector there would give the answer away.
    """
    fixed = (readings.link == MAIN) & readings.fixed
    hidden_m = np.unique(readings.position_m[fixed])[1:-1:2]
    if names:
        sensors = readings.sensor.astype(str)
        known = dict.fromkeys(sensors[fixed].tolist())
        for name in names:
            if name not in known:
                raise InputError(f"there is no main-line detector {name!r}; choose from {', '.join(known)}")
        hidden_m = readings.position_m[fixed & np.isin(sensors, names)]
    return fixed & np.isin(readings.position_m, hidden_m)


def without_hidden_detectors(record: Readings, trial: Readings) -> Readings:
    """Return the record less the detectors that are hidden in `trial`, so that no fit sees them."""
    hidden_m = trial.position_m[hidden_detectors(trial)]
    return record[~((record.link == MAIN) & record.fixed & np.isin(record.position_m, hidden_m))]


def most_variable_span(readings: Readings, duration_s: float) -> Readings:
    """Return the span of the record in which speeds vary most: steady traffic suits any settings."""
    quarters = ((readings.time_s - readings.time_s[0]) // (duration_s / 4)).astype(int)
    std = pd.Series(readings.completed()[:, SPEED]).groupby(quarters).std().reindex(range(quarters[-1] + 1))
    variation = std.fillna(0).rolling(4, min_periods=1).sum()
    last = max(int(variation.to_numpy().argmax()), 3)
    return readings[(quarters > last - 4) & (quarters <= last)]
