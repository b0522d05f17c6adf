"""This module cuts out the stretch of the main line that measures and pictures cover."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.core.errors import InputError
from mhe_traffic.results.fields import Fields


@dataclass(frozen=True, eq=False)
class MainLine:
    """This class shows a result on a stretch of its main line.

    Its fields are (rows, sites), with a row between each two `edges_s` and a site between each two `edges_m`.
    """

    result: Fields
    sites: slice
    edges_m: Array

    @classmethod
    def of(cls, result: Fields, from_m: float = 0.0, to_m: float | None = None) -> MainLine:
        """Return the part of the result's own stretch that lies between two places."""
        from_m, to_m = result.stretch_between(from_m, to_m)
        edges_m = result.grid.meshes[0].site_edges_m
        first = edges_m[1:-1].searchsorted(from_m + 1e-6)
        last = edges_m[1:-1].searchsorted(to_m - 1e-6)
        return cls(result, slice(first, last + 1), np.r_[from_m, edges_m[first + 1 : last + 1], to_m])

    @property
    def edges_s(self) -> Array:
        """Return the (rows + 1,) times at which the rows start and end."""
        return self.result.edges_s

    @property
    def speed_km_h(self) -> Array:
        """Return the (rows, sites) speeds."""
        return self.result.speed_km_h[:, self.sites]

    @property
    def free_speed_km_h(self) -> Array:
        """Return the (sites,) free speeds."""
        return (self.result.grid.site_weights @ self.result.grid.free_speed_km_h)[self.sites]

    @property
    def free_trip_s(self) -> float:
        """Return the travel time from end to end at the free speed."""
        return float(3.6 * (np.diff(self.edges_m) / self.free_speed_km_h).sum())

    @property
    def near_a_reading(self) -> Mask:
        """Return the (rows, sites) mask of what a reading covers."""
        return self.result.observed.near[:, self.sites]

    @property
    def spent_veh_h(self) -> Array:
        """Return the (rows, sites) time spent: density × length × duration."""
        return self.result.density_veh_km[:, self.sites] * self._km_hours

    @property
    def travelled_veh_km(self) -> Array:
        """Return the (rows, sites) distance travelled: flow × length × duration."""
        return self.result.flow_veh_h[:, self.sites] * self._km_hours

    def delay_veh_h(self, below_km_h: float | None) -> Array:
        """Return the (rows, sites) time lost by driving below `below_km_h`, by default the free speed."""
        reference_km_h = checked_speed(below_km_h) or self.free_speed_km_h
        return self.spent_veh_h * np.maximum(1 - self.speed_km_h / reference_km_h, 0)

    @property
    def _km_hours(self) -> Array:
        return self.result.every_s / 3600 * np.diff(self.edges_m) / 1000


def checked_speed(below_km_h: float | None) -> float | None:
    """Return `below_km_h`, or raise an `InputError` unless it is None or positive and finite."""
    if below_km_h is not None and not 0 < below_km_h < np.inf:
        raise InputError(f"below_km_h must be positive, not {below_km_h:g}")
    return below_km_h
