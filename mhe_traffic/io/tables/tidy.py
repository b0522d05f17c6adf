"""These rules hold for a row of the tidy form. They take a file's arrays or a live feed's numbers."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mhe_traffic.traffic.readings import QUANTITIES

NO_SPEED = (-1.0, 255.0)


def speed_km_h(row: Mapping[str, Any]) -> Any:
    """Return the speed, with NaN for a placeholder and for a 0 where there is no vehicle."""
    density, speed, flow = (np.asarray(row[name]) for name in QUANTITIES)
    empty = (speed == 0) & (flow == 0) & ~(density > 0)
    return np.where((speed == NO_SPEED[0]) | (speed == NO_SPEED[1]) | empty, np.nan, speed)


def length_m(row: Mapping[str, Any]) -> Any:
    """Return a segment's length. In an instantaneous report a length is the vehicle's, so it is NaN."""
    return np.where(np.greater(row["interval_s"], 0), row["length_m"], np.nan)


def violations(row: Mapping[str, Any]) -> Iterator[tuple[Any, str, str]]:
    """Yield for each rule: where it is broken, the column, and a hint."""
    yield np.isnan(row["time_s"]), "time_s", "every reading needs one"
    for name in ("position_m", "interval_s", *QUANTITIES):
        yield np.less(row[name], 0), name, "it cannot be negative"
