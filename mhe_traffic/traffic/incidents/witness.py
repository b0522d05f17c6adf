"""Checks an estimator's suspicion against the readings themselves.

An estimator that believes in an incident also estimates the queue that goes with it, so its own fields
prove nothing. What marks an incident is the head of a queue through which too little traffic passes.
"""

from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.incidents.modes import capacity_veh_h
from mhe_traffic.traffic.readings import FLOW, SPEED, Readings
from mhe_traffic.traffic.road.road import MAIN

_QUEUED_SHARE, _FREE_SHARE = 0.65, 0.83  # of the free speed
# Of the capacity. A queue at a listed bottleneck discharges well below it without any incident.
_STARVED_SHARE, _STARVED_AT_BOTTLENECK_SHARE = 0.8, 0.5
_BOTTLENECK_REACH_M = 600.0
# Where the queue is looked for, and where traffic must be free, counted from the suspected cell.
_BEHIND_M, _SPEEDING_UP_M, _AHEAD_M = 600.0, 300.0, 1200.0
# A count from further downstream than this comes too late to wait for.
_COUNT_REACH_M = 1500.0
# Of the flow that arrives. If less leaves, a queue must be growing.
_STORING_SHARE = 0.75
_MEMORY_S = np.array([[30.0], [30.0], [90.0]])  # of the rows of `Recent`
_FRESH_S = 120.0


class Recent(NamedTuple):
    """What was read lately. Columns are cells; rows are all speeds, the probes' speeds, and flows."""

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
        self._bottlenecks_m, self._lengths_m = _listed_bottlenecks_m(grid), grid.length_m

    def nothing_read(self) -> Recent:
        zeros = np.zeros((len(_MEMORY_S), len(self._position_m)))
        return Recent(zeros, zeros, zeros + np.inf)

    def after(self, recent: Recent, readings: Readings) -> Recent:
        """One step later, with that step's readings."""
        weights = recent.weights * np.exp(-self._time_step_s / _MEMORY_S)
        means, age_s = recent.means.copy(), recent.age_s + self._time_step_s
        if not len(readings):
            return Recent(means, weights, age_s)
        main = readings.link == MAIN
        cells = self._edges_m.searchsorted(readings.position_m[main])
        speed, flow = readings.completed()[main][:, [SPEED, FLOW]].T
        for row, values in enumerate([speed, np.where(readings.probe[main], speed, np.nan), flow]):
            read, values = cells[np.isfinite(values)], values[np.isfinite(values)]
            np.add.at(weights[row], read, 1)
            np.add.at(means[row], read, (values - means[row, read]) / weights[row, read])
            age_s[row, read] = 0
        return Recent(means, weights, age_s)

    def confirmed(self, recent: Recent, suspected: Array) -> Array:
        """`suspected`, one value per cell, with zero where the readings do not bear it out."""
        speed, probes, flow = np.where(recent.age_s <= self._fresh_s, recent.means, np.nan)
        # Speeds as shares of the free speed. Flows as at the road's start, so listed ramps do not matter.
        speed, probes, flow = speed / self._free_km_h, probes / self._free_km_h, flow / self._through
        kept = np.zeros_like(suspected)
        for cell in np.flatnonzero(suspected).tolist():
            ahead_m = self._position_m - self._position_m[cell]
            if (
                _heads_queue(ahead_m, speed)
                and _is_seconded(ahead_m, speed, probes, flow)
                and self._starves_road(ahead_m, flow, self._at_bottleneck(cell, ahead_m, speed))
            ):
                kept[cell] = suspected[cell]
        return kept

    def _at_bottleneck(self, cell: int, ahead_m: Array, speed: Array) -> bool:
        """The queue's head may lie near the cell, or anywhere up to the first sensor that finds it free."""
        reach_m = _BOTTLENECK_REACH_M + self._lengths_m[cell] / 2
        free_m = ahead_m[(ahead_m > 0) & (speed > _FREE_SHARE)].min()
        offsets_m = self._bottlenecks_m - self._position_m[cell]
        return bool(((-reach_m <= offsets_m) & (offsets_m <= max(reach_m, free_m))).any())

    def _starves_road(self, ahead_m: Array, flow: Array, at_bottleneck: bool) -> bool:
        near = (ahead_m >= 0) & (ahead_m <= _COUNT_REACH_M)
        counted = near & (ahead_m > 0) & np.isfinite(flow)
        if not counted.any():
            return not at_bottleneck
        starved = _STARVED_AT_BOTTLENECK_SHARE if at_bottleneck else _STARVED_SHARE
        return bool(flow[counted].mean() < starved * (self._capacity_veh_h / self._through)[near].min())


def _heads_queue(ahead_m: Array, speed: Array) -> bool:
    behind = _within(-ahead_m, np.isfinite(speed) & (ahead_m <= 0), _BEHIND_M)
    ahead = _within(ahead_m, np.isfinite(speed) & (ahead_m >= _SPEEDING_UP_M), _AHEAD_M)
    return bool((speed[behind] < _QUEUED_SHARE).any() and len(ahead) and speed[ahead].min() > _FREE_SHARE)


def _is_seconded(ahead_m: Array, speed: Array, probes: Array, flow: Array) -> bool:
    """One slow detector may be faulty. Probes, the sensor before it or the counts around it must agree."""
    nearest = np.flatnonzero((speed < _QUEUED_SHARE) & (ahead_m <= 0))[-1]
    before = np.flatnonzero(np.isfinite(speed[:nearest]))[-1:]
    if probes[nearest] < _QUEUED_SHARE or (speed[before] < _QUEUED_SHARE).any():
        return True
    counts = np.flatnonzero(np.isfinite(flow))
    arriving, leaving = flow[counts[counts < nearest][-1:]], flow[counts[ahead_m[counts] > 0][:1]]
    return bool((leaving < _STORING_SHARE * arriving).any())


def _within(distance_m: Array, allowed: Mask, reach_m: float) -> Indices:
    """The allowed cells within reach, or else the nearest one."""
    return np.flatnonzero(allowed & (distance_m <= max(reach_m, distance_m[allowed].min(initial=np.inf))))


def _through_flow(grid: Grid) -> Array:
    """The usual flow in each main-line cell, as a multiple of that at the road's start."""
    changes = np.ones(grid.n_main + 1)
    for ramp, edge in zip(grid.road.ramps, grid.ramp_edges, strict=True):
        changes[edge] *= 1 + ramp.split if ramp.kind == "on" else 1 - ramp.split
    return changes.cumprod()[:-1]


def _listed_bottlenecks_m(grid: Grid) -> Array:
    """Where the main line has a ramp, or its capacity falls."""
    narrowing = np.flatnonzero(np.diff(capacity_veh_h(grid)) < 0) + 1
    return grid.cuts[0].cell_edges_m[[*narrowing, *grid.ramp_edges]]
