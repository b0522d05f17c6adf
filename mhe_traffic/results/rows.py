"""The traffic on a whole road during one interval: one row of a result."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.traffic.grid import HEADROOM, Grid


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
        self._densest = HEADROOM * (grid.site_weights @ grid.jam_density_veh_km)
        self._fastest = HEADROOM * (grid.site_weights @ grid.free_speed_km_h)

    def __call__(self, density: Array, speed: Array) -> tuple[Array, Array]:
        return np.clip(density, 0, self._densest), np.clip(speed, 0, self._fastest)
