"""The traffic beyond a road's ends, as the detectors near them tell it."""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import DENSITY, SPEED, Readings

UNKNOWN = -1.0
_REACH_M, _STALE_S = 500.0, 900.0


class Boundaries:
    """Each ghost cell holds the latest reading of the detector nearest to it, if one is near.

    `values` and `age_s` have a row for density and one for speed, and a column per ghost.
    """

    def __init__(self, grid: Grid, time_step_s: float) -> None:
        self._grid, self._time_step_s = grid, time_step_s
        self.values = np.full((2, len(grid.ghost_neighbours)), UNKNOWN)
        self.age_s = np.zeros_like(self.values)

    def advance(self, readings: Readings) -> Array:
        """The ghosts' densities and then their speeds, for the step in which `readings` arrive."""
        self.age_s += self._time_step_s
        self.values[self.age_s > _STALE_S] = UNKNOWN
        if len(readings):
            grid, values = self._grid, readings.completed()[:, [DENSITY, SPEED]]
            reach_m = min(_REACH_M, grid.road.length_m / 4) + grid.length_m.max() / 2
            for ghost, link in enumerate(("main", *grid.road.links)):
                distance_m = np.abs(readings.position_m - grid.position_m[grid.ghost_neighbours[ghost]])
                near = np.flatnonzero((readings.link == link) & ~readings.probe & (distance_m <= reach_m))
                if len(near):
                    nearest = values[near[distance_m[near].argmin()]]
                    known = np.isfinite(nearest)
                    self.values[known, ghost], self.age_s[known, ghost] = nearest[known], 0
        return self.values.flatten()
