"""The heads of the queues that stand on a road, and how much traffic gets through each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.incidents.alarms import QUIET_S, SAME_PLACE_M
from mhe_traffic.incidents.places import MEMORY_S, PLACE_M, Places
from mhe_traffic.traffic.blockage import capacity_veh_h
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.tuning import SLOW_SHARE


class Head(NamedTuple):
    """The downstream end of a queue. Whole numbers are those of `Places`.

    Attributes:
        tail: where the queue starts, and `last` where it is last seen.
        span_m: the blockage, if there is one, lies between these two.
        speed_share: the speed at the queue's front, as a share of the free speed.
        ahead_share: the same just beyond it.
        counts: where what leaves the queue is counted; there may be none.
    """

    tail: int
    last: int
    span_m: tuple[float, float]
    speed_share: float
    ahead_share: float
    counts: Indices

    @property
    def position_m(self) -> float:
        return sum(self.span_m) / 2

    def is_near(self, positions_m: Array, reach_m: float = SAME_PLACE_M) -> bool:
        first_m, last_m = self.span_m
        return bool(((first_m - reach_m <= positions_m) & (positions_m <= last_m + reach_m)).any())


def standing_heads(places: Places) -> Iterator[Head]:
    """Where the road ahead was slow just now, a jam is moving upstream, and its head does not count."""
    speed, flow, position_m = places.speed_share, places.flow_veh_h, places.position_m
    read, counted = np.flatnonzero(np.isfinite(speed)), np.flatnonzero(np.isfinite(flow))
    slow, lately_slow = speed[read] < SLOW_SHARE, places.slow_within(QUIET_S)
    tails = np.flatnonzero(slow & ~np.r_[False, slow[:-1]])
    for tail, end in zip(tails, np.flatnonzero(slow[:-1] & ~slow[1:]), strict=False):
        last = read[end]
        # Vehicles in the very next place are still gathering speed.
        ahead = _nearby(read[read > last + 1], last)
        if len(ahead) and not lately_slow[last + 2 : ahead[-1] + 1].any():
            next_queue = read[end + 1 :][slow[end + 1 :]].min(initial=len(speed))
            counts = _nearby(counted[(counted > last) & (counted < next_queue)], last)
            span_m = position_m[last], max(position_m[read[end + 1]] - PLACE_M, position_m[last])
            front = np.nanmin(speed[max(last - 1, 0) : last + 1])
            if places.count_fell[counts].any() or not _is_thin(places, read[tail : end + 1], counts):
                yield Head(read[tail], last, span_m, front, speed[ahead].mean(), counts)


def _is_thin(places: Places, slow: Indices, counts: Indices) -> bool:
    """Lorries at night are slow without a queue. A queue holds at least half the critical density."""
    flow = places.flow_veh_h
    flow = np.where(np.isnan(flow[slow]), flow[counts[0]] if len(counts) else np.nan, flow[slow])
    return bool((flow / places.stated_capacity_veh_h[slow] / places.speed_share[slow] < 0.5).all())


def _nearby(beyond: Indices, last: int) -> Indices:
    """Those of the sorted places `beyond` that are within reach of `last`, or else the first."""
    return beyond[: max(1, beyond.searchsorted(last + SAME_PLACE_M / PLACE_M, side="right"))]


class Throughput:
    """Tells what leaves a queue from the counts beyond it or, failing those, from the speed within it."""

    def __init__(self, grid: Grid, places: Places) -> None:
        self._grid, self._places = grid, places
        narrowing = np.flatnonzero(np.diff(capacity_veh_h(grid)) < 0) + 1
        self._bottlenecks_m = grid.cuts[0].cell_edges_m[[*narrowing, *grid.ramp_edges]]

    def shares(self, head: Head) -> tuple[float, float]:
        """Of what could leave: the best figure, and the least that counts or speed give. Perhaps NaN."""
        places, counted = self._places, np.nan
        listed = head.is_near(self._bottlenecks_m, SAME_PLACE_M / 2)
        if len(head.counts):
            capacity = places.shown_veh_h[head.counts] if listed else self._capacity_veh_h(head)
            counted = float((places.flow_veh_h[head.counts] / capacity).mean())
        # Behind a ramp or a lane drop, a queue is slow without any incident.
        least = counted if listed else float(np.fmin(counted, self._share_by_speed(head)))
        return counted if self._is_counted_promptly(head) else least, least

    def _capacity_veh_h(self, head: Head) -> Array:
        """What the counts beyond a head have shown. On a road that has not been full yet they can do more."""
        places = self._places
        shown, stated = places.shown_veh_h[head.counts], places.stated_capacity_veh_h
        fullest = np.fmax.reduce(places.shown_veh_h / stated)
        narrowest = stated[head.last : head.counts[-1] + 1].min()
        with np.errstate(invalid="ignore"):
            return np.fmax(shown, np.fmin(shown / fullest, narrowest))

    def _is_counted_promptly(self, head: Head) -> bool:
        counting_s = max(MEMORY_S["flow"], self._grid.road.reading_interval_s)
        reach_m = self._places.free_speed_km_h[head.last] / 3.6 * counting_s
        return bool((PLACE_M * (head.counts - head.last) <= reach_m).any())

    def _share_by_speed(self, head: Head) -> float:
        diagram = self._grid.diagrams[self._places.cell[head.last]]
        speed_km_h = head.speed_share * diagram.free_speed_km_h
        return float(speed_km_h * diagram.density(np.array(speed_km_h)) / diagram.capacity)
