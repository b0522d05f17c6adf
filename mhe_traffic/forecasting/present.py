"""A forecast starts from the present state: the estimate, adjusted to pass through the detectors' readings.

Each detector has its own small offset, which the estimate smooths away. Its next readings will have it.
"""

from collections.abc import Mapping

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.results.rows import Row
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.hold import ZeroOrderHold
from mhe_traffic.traffic.readings import DENSITY, FLOW, SPEED, Readings


class Present:
    """This gathers the readings of each row, by site."""

    def __init__(self, grid: Grid, every_s: float) -> None:
        self._grid = grid
        self._every_s = every_s
        self._sums = np.zeros((2, 3, grid.n_sites))  # of the detectors' values in this row, and their count
        self._has_probe = np.zeros(grid.n_sites, dtype=bool)
        self._latest = ZeroOrderHold(3, grid.n_sites)

    def take(self, screened: Readings) -> None:
        """Take the next step's readings."""
        sites = self._grid.sites_of(screened)
        self._has_probe[sites[screened.probe]] = True
        values = screened.completed()[~screened.probe]
        for sums, added in zip(self._sums, (np.nan_to_num(values), np.isfinite(values)), strict=True):
            np.add.at(sums.T, sites[~screened.probe], added)

    def of(self, row: Row) -> tuple[Array, Array, Array]:
        """End a row, and return three (3, sites) arrays.

        Returns:
            The present state; its values where they check a forecast, with NaN elsewhere; and the variance
            that such checks do not show, since it arises away from the detectors.
        """
        sums, counts = self._sums
        # Rows may be shorter than readings, so a reading holds until the next is due.
        expires_s = row.time_s + max(self._grid.road.reading_interval_s - self._every_s, 0) + 1e-6
        self._latest.put(counts > 0, sums[counts > 0] / counts[counts > 0], expires_s)
        read = self._latest.at(row.time_s)
        is_read = np.isfinite(read)
        estimate = np.array([row.density_veh_km, row.speed_km_h, row.flow_veh_h])
        state = np.maximum(estimate + [self._interpolated(residuals) for residuals in read - estimate], 0)

        # What no detector measures is checked against the later estimate, where something is measured.
        is_seen = is_read.any(axis=0) if is_read.any() else self._has_probe
        is_checked = np.where(is_read.any(axis=1, keepdims=True), is_read, is_seen)
        self._sums = np.zeros_like(self._sums)
        self._has_probe = np.zeros_like(self._has_probe)
        return state, np.where(is_checked, state, np.nan), _unseen_variance(row, is_read)

    def snapshot(self) -> dict[str, np.ndarray]:
        """Return the readings that still hold. It is taken at a row, when no others are waiting."""
        return {"latest": self._latest.values.copy(), "expires_s": self._latest.expires_s.copy()}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Go back to a `snapshot`."""
        self._sums = np.zeros_like(self._sums)
        self._has_probe = np.zeros_like(self._has_probe)
        self._latest.put(..., snapshot["latest"], snapshot["expires_s"])

    def _interpolated(self, residuals: Array) -> Array:
        """Fill in the sites' residuals along the main line. On a ramp, only a detector's own site has one."""
        centres_m = self._grid.meshes[0].site_centres_m
        known = np.flatnonzero(np.isfinite(residuals[: len(centres_m)]))
        filled = np.nan_to_num(residuals)
        if len(known):
            filled[: len(centres_m)] = np.interp(centres_m, centres_m[known], residuals[known])
        return filled


def _unseen_variance(row: Row, is_read: Array) -> Array:
    """Return by how much the estimate's variance at each site exceeds that at the detectors."""
    variance = np.zeros(is_read.shape)
    if row.density_std_veh_km is None or row.speed_std_km_h is None:
        return variance
    variance[DENSITY] = row.density_std_veh_km**2
    variance[SPEED] = row.speed_std_km_h**2
    variance[FLOW] = variance[DENSITY] * row.speed_km_h**2
    for own, read in zip(variance, is_read, strict=True):
        own -= np.median(own[read]) if read.any() else 0
    return np.where(is_read, 0, np.maximum(variance, 0))
