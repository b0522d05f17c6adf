"""The rules for a row of the tidy form. They take arrays from a file, or plain numbers from a live feed."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mhe_traffic.traffic.readings import QUANTITIES

NO_SPEED = (-1.0, 255.0)


def speed_km_h(row: Mapping[str, Any]) -> Any:
    """NaN for a placeholder, and for a speed of 0 where there is no vehicle."""
    density, speed, flow = (np.asarray(row[name]) for name in QUANTITIES)
    empty = (speed == 0) & (flow == 0) & ~(density > 0)
    return np.where((speed == NO_SPEED[0]) | (speed == NO_SPEED[1]) | empty, np.nan, speed)


def length_m(row: Mapping[str, Any]) -> Any:
    """That of a segment. Beside an instant report it is the vehicle's own."""
    return np.where(np.greater(row["interval_s"], 0), row["length_m"], np.nan)


def faults(row: Mapping[str, Any]) -> Iterator[tuple[Any, str, str]]:
    """For each rule: where it is broken, the column, and the cure."""
    yield np.isnan(row["time_s"]), "time_s", "every reading needs one"
    for name in ("position_m", "interval_s", *QUANTITIES):
        yield np.less(row[name], 0), name, "it cannot be negative"
