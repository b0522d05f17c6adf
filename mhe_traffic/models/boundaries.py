"""The detectors near a road's ends give the traffic beyond them."""

from collections.abc import Mapping

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.estimators.estimator import Snapshot
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.hold import ZeroOrderHold
from mhe_traffic.traffic.readings import DENSITY, SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.tuning import BOUNDARY_DETECTOR_M, BOUNDARY_HOLD_S

UNKNOWN = -1.0


class Boundaries:
    """Each ghost cell holds the latest reading of the detector nearest to it, if one is near."""

    def __init__(self, grid: Grid, time_step_s: float) -> None:
        self._grid = grid
        self._time_step_s = time_step_s
        # Density and speed, by ghost. Times count from the present step.
        self._latest = ZeroOrderHold(2, len(grid.ghost_neighbours))

    def advance(self, readings: Readings) -> Array:
        """Return the ghosts' densities and then their speeds, for the step in which `readings` arrive."""
        self._latest.expires_s -= self._time_step_s
        if len(readings):
            self._take(readings)
        return self._values().ravel()

    def snapshot(self) -> Snapshot:
        """Return each value and its age."""
        return {"boundary": self._values(), "age_s": BOUNDARY_HOLD_S - self._latest.expires_s}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Go back to a `snapshot`."""
        self._latest.put(..., snapshot["boundary"], BOUNDARY_HOLD_S - snapshot["age_s"])

    def _values(self) -> Array:
        return np.nan_to_num(self._latest.at(-1e-6), nan=UNKNOWN)

    def _take(self, readings: Readings) -> None:
        grid = self._grid
        values = readings.completed()[:, [DENSITY, SPEED]]
        within_m = min(BOUNDARY_DETECTOR_M, grid.road.length_m / 4) + grid.length_m.max() / 2
        for ghost, link in enumerate((MAIN, *grid.road.links)):
            distance_m = np.abs(readings.position_m - grid.position_m[grid.ghost_neighbours[ghost]])
            near = np.flatnonzero((readings.link == link) & ~readings.probe & (distance_m <= within_m))
            if len(near):
                nearest = values[near[distance_m[near].argmin()]]
                known = np.isfinite(nearest)
                self._latest.put((known, ghost), nearest[known], BOUNDARY_HOLD_S)
