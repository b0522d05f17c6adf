"""Checks an estimator's suspicion against the readings themselves.

An estimator that believes in an incident also estimates the queue that goes with it, so its own fields
prove nothing. What marks an incident is the head of a queue through which too little traffic passes.
"""

from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.incidents.capacity import capacity_veh_h
from mhe_traffic.traffic.readings import FLOW, SPEED, Readings
from mhe_traffic.traffic.road import MAIN

_QUEUED_SHARE, _FREE_SHARE = 0.65, 0.83  # of the free speed
# Of the capacity. A queue at a listed bottleneck discharges well below it without any incident.
_STARVED_SHARE, _STARVED_AT_BOTTLENECK_SHARE = 0.8, 0.5
_BOTTLENECK_REACH_M = 600.0
# Where the queue is looked for, and where traffic must be free, counted from the suspected cell.
_BEHIND_M, _SPEEDING_UP_M, _AHEAD_M = 600.0, 300.0, 1200.0
# A count from further downstream than this comes too late to wait for.
_COUNT_REACH_M = 1500.0
_MEMORY_S = np.array([[30.0], [90.0]])  # of speed, and of flow
_FRESH_S = 120.0


class Recent(NamedTuple):
    """What was read lately. Each array has a row for speed and one for flow, and a column per cell."""

    means: Array
    weights: Array
    age_s: Array


class Witness:
    """Judges the main line of one road."""

    def __init__(self, grid: Grid, time_step_s: float) -> None:
        self._time_step_s, self._edges_m = time_step_s, grid.cuts[0].cell_edges_m[1:-1]
        self._position_m, self._free_km_h = (
            grid.position_m[: grid.n_main],
            grid.free_speed_km_h[: grid.n_main],
        )
        self._fresh_s = max(_FRESH_S, 2 * grid.road.reading_interval_s)
        self._through, self._capacity_veh_h = _through_flow(grid), capacity_veh_h(grid)
        self._at_bottleneck = _near_listed_bottleneck(grid)

    def nothing_read(self) -> Recent:
        zeros = np.zeros((2, len(self._position_m)))
        return Recent(zeros, zeros, zeros + np.inf)

    def after(self, recent: Recent, readings: Readings) -> Recent:
        """One step later, with that step's readings."""
        weights = recent.weights * np.exp(-self._time_step_s / _MEMORY_S)
        means, age_s = recent.means.copy(), recent.age_s + self._time_step_s
        main = readings.link == MAIN
        cells = self._edges_m.searchsorted(readings.position_m[main])
        for row, values in enumerate(readings.completed()[main][:, [SPEED, FLOW]].T):
            read, values = cells[np.isfinite(values)], values[np.isfinite(values)]
            np.add.at(weights[row], read, 1)
            np.add.at(means[row], read, (values - means[row, read]) / weights[row, read])
            age_s[row, read] = 0
        return Recent(means, weights, age_s)

    def confirmed(self, recent: Recent, suspected: Array) -> Array:
        """`suspected`, one value per cell, with zero where the readings do not bear it out."""
        kept = np.zeros_like(suspected)
        for cell in np.flatnonzero(suspected):
            if self._heads_queue(recent, cell) and self._starves_road(recent, cell):
                kept[cell] = suspected[cell]
        return kept

    def _heads_queue(self, recent: Recent, cell: int) -> bool:
        offset_m, fresh = self._position_m - self._position_m[cell], recent.age_s[0] <= self._fresh_s
        behind = _within(-offset_m, fresh & (offset_m <= 0), _BEHIND_M)
        ahead = _within(offset_m, fresh & (offset_m >= _SPEEDING_UP_M), _AHEAD_M)
        if not len(behind) or not len(ahead):
            return False
        shares = recent.means[0] / self._free_km_h
        return bool(shares[behind].min() < _QUEUED_SHARE and shares[ahead].min() > _FREE_SHARE)

    def _starves_road(self, recent: Recent, cell: int) -> bool:
        offset_m = self._position_m - self._position_m[cell]
        near = (offset_m >= 0) & (offset_m <= _COUNT_REACH_M)
        counted = near & (offset_m > 0) & (recent.age_s[1] <= self._fresh_s)
        if not counted.any():
            return not self._at_bottleneck[cell]
        # Both are in units of the flow at the road's start, so that listed ramps make no difference.
        flow = (recent.means[1] / self._through)[counted].mean()
        capacity = (self._capacity_veh_h / self._through)[near].min()
        starved = _STARVED_AT_BOTTLENECK_SHARE if self._at_bottleneck[cell] else _STARVED_SHARE
        return bool(flow < starved * capacity)


def _within(distance_m: Array, allowed: Mask, reach_m: float) -> Indices:
    """The allowed cells within reach, or else the nearest one."""
    return np.flatnonzero(allowed & (distance_m <= max(reach_m, distance_m[allowed].min(initial=np.inf))))


def _through_flow(grid: Grid) -> Array:
    """The usual flow in each main-line cell, as a multiple of that at the road's start."""
    changes = np.ones(grid.n_main + 1)
    for ramp, edge in zip(grid.road.ramps, grid.ramp_edges, strict=True):
        changes[edge] *= 1 + ramp.split if ramp.kind == "on" else 1 - ramp.split
    return changes.cumprod()[:-1]


def _near_listed_bottleneck(grid: Grid) -> Mask:
    """The main-line cells near a ramp, or near a place where the capacity falls."""
    edges_m = grid.cuts[0].cell_edges_m
    narrowing = np.flatnonzero(np.diff(capacity_veh_h(grid)) < 0) + 1
    places_m = edges_m[[*narrowing, *grid.ramp_edges]]
    upstream_m, downstream_m = (
        edges_m[:-1, None] - _BOTTLENECK_REACH_M,
        edges_m[1:, None] + _BOTTLENECK_REACH_M,
    )
    return ((upstream_m <= places_m) & (places_m <= downstream_m)).any(axis=1)
