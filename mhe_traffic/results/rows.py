"""This module defines one row of a result: the traffic on a whole road during one interval."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import FLOW
from mhe_traffic.traffic.tuning import HEADROOM_FACTOR


@dataclass(frozen=True, eq=False)
class Row:
    """A row holds one value per site, for the interval that ends at `time_s`.

    Attributes:
        layers: what else a method gives.
        periods: the rows of the detectors' period that ended within this one; None if it is such a row.
    """

    time_s: float
    density_veh_km: Array
    speed_km_h: Array
    density_std_veh_km: Array | None = None
    speed_std_km_h: Array | None = None
    layers: dict[str, Array] = field(default_factory=dict)
    flow_veh_h: Array | None = None  # None means density × speed
    periods: tuple[Row, ...] | None = None

    @property
    def by_period(self) -> tuple[Row, ...]:
        """Return the `periods`, or else this row itself."""
        return (self,) if self.periods is None else self.periods


class PhysicalRange:
    """This class clips the values of sites to what is physically possible there."""

    def __init__(self, grid: Grid) -> None:
        self._largest = HEADROOM_FACTOR * np.array(
            [grid.site_weights @ grid.jam_density_veh_km, grid.at_sites("free_speed_km_h")]
        )

    def __call__(self, fields: Array) -> Array:
        """Clip (3, sites) density, speed and flow, in veh/km, km/h and veh/h."""
        return np.r_[np.clip(fields[:FLOW], 0, self._largest), np.maximum(fields[FLOW:], 0)]

    def std(self, std: Array) -> Array:
        """Clip (2, sites) standard deviations of density and speed to half the range.

        Those of a linearised model can grow without end where nothing is measured.
        """
        return np.fmin(std, self._largest / 2)
