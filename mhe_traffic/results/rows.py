"""The traffic on a whole road during one interval: one row of a result."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import FLOW
from mhe_traffic.traffic.tuning import HEADROOM_FACTOR


@dataclass(frozen=True, eq=False)
class Row:
    """One value per site, for the interval that ends at `time_s`. `layers` is what else a method tells."""

    time_s: float
    density_veh_km: Array
    speed_km_h: Array
    density_std_veh_km: Array | None = None
    speed_std_km_h: Array | None = None
    layers: dict[str, Array] = field(default_factory=dict)
    flow_veh_h: Array | None = None  # None means density × speed


class PhysicalRange:
    """Cuts the values of sites to what is possible there."""

    def __init__(self, grid: Grid) -> None:
        self._largest = HEADROOM_FACTOR * np.array(
            [grid.site_weights @ grid.jam_density_veh_km, grid.at_sites("free_speed_km_h")]
        )

    def __call__(self, fields: Array) -> Array:
        """Of rows of density, speed and flow."""
        return np.r_[np.clip(fields[:FLOW], 0, self._largest), np.maximum(fields[FLOW:], 0)]

    def std(self, std: Array) -> Array:
        """Of rows for density and speed. A linearised model's can grow without end where nothing is read."""
        return np.fmin(std, self._largest / 2)
