"""Compares each detector's level with that of the sound detectors on either side of it."""

import numpy as np

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.traffic.road.road import Road

_FURTHEST_M = 5000.0
# What a listed ramp or lane change between two detectors may do to the flow.
_JUNCTION_FACTOR = 1.3
# With neighbours on one side only, a step in the level may as well be the road's.
_ONE_SIDED_FACTOR = 1.2


class Neighbours:
    """For main-line detectors at `position_m`: the nearest `sound` one on each side, or two on one side."""

    def __init__(self, road: Road, position_m: Array, sound: Mask) -> None:
        candidates = np.flatnonzero(sound)[position_m[sound].argsort(kind="stable")]
        places_m = np.r_[-np.inf, -np.inf, position_m[candidates], np.inf, np.inf]
        before, after = places_m.searchsorted(position_m) - 1, places_m.searchsorted(position_m, side="right")
        first, last = np.isinf(places_m[before]), np.isinf(places_m[after])
        slots = np.array([np.where(first, after + 1, before), np.where(last, before - 1, after)])
        self._found = (np.abs(places_m[slots] - position_m) <= _FURTHEST_M).all(axis=0)
        self._pair: Indices = np.r_[0, 0, candidates, 0, 0][slots]
        self._slack = np.where(first | last, _ONE_SIDED_FACTOR, 1.0)
        section_ends_m = np.cumsum([section.length_m for section in road.sections])
        lane_changes_m = section_ends_m[:-1][np.diff([section.lanes for section in road.sections]) != 0]
        junctions_m = np.sort([*lane_changes_m, *(ramp.position_m for ramp in road.ramps)])
        self._parted = junctions_m.searchsorted(places_m[slots]) != junctions_m.searchsorted(position_m)

    def of(self, level: Array) -> Array:
        """The two neighbours' levels, in two rows; NaN where there are not two."""
        return np.where(self._found, level[self._pair], np.nan)

    def flow_range(self, flow: Array) -> tuple[Array, Array]:
        """The least and the most flow that the neighbours make believable."""
        slack = self._slack * np.where(self._parted, _JUNCTION_FACTOR, 1.0)
        return (self.of(flow) / slack).min(axis=0), (self.of(flow) * slack).max(axis=0)

    def speed_range(self, speed: Array) -> tuple[Array, Array]:
        return self.of(speed).min(axis=0) / self._slack, self.of(speed).max(axis=0) * self._slack
