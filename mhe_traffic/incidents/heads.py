"""This module finds the heads of queues, and estimates the flow that each discharges."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.incidents.alarms import CLEARANCE_S, SAME_INCIDENT_M
from mhe_traffic.incidents.segments import MEMORY_S, SEGMENT_M, Segments
from mhe_traffic.traffic.blockage import capacity_veh_h
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.tuning import LEAST_QUEUE_DENSITY_SHARE


class QueueHead(NamedTuple):
    """The head of a queue is its downstream end.

    Attributes:
        first: the most upstream segment in which the queue is seen.
        last: the most downstream one.
        span_m: the two positions between which the blockage lies, if there is one.
        speed_share: the speed at the queue's front, as a share of the free speed.
        downstream_speed_share: the same just beyond it.
        second_speed_share: the same at the second reading beyond it, where drivers have gathered speed.
        counting: the segments in which the flow out of the queue is counted; there may be none.
        has_moved: whether the road ahead was slow just now, as it is ahead of a jam that moves upstream.
    """

    first: int
    last: int
    span_m: tuple[float, float]
    speed_share: float
    downstream_speed_share: float
    second_speed_share: float
    counting: Indices
    has_moved: bool

    @property
    def position_m(self) -> float:
        """Return the middle of `span_m`."""
        return sum(self.span_m) / 2

    def is_near(self, positions_m: Array, within_m: float = SAME_INCIDENT_M) -> bool:
        """Return whether any of the positions lies within this distance of `span_m`."""
        start_m, end_m = self.span_m
        return bool(((start_m - within_m <= positions_m) & (positions_m <= end_m + within_m)).any())


def queue_heads(segments: Segments) -> Iterator[QueueHead]:
    """Yield the heads of the queues that have a reading beyond them."""
    speed_share = segments.speed_share
    position_m = segments.position_m
    with_speed = np.flatnonzero(np.isfinite(speed_share))
    with_flow = np.flatnonzero(np.isfinite(segments.flow_veh_h))
    lately_slow = segments.slow_within(CLEARANCE_S)
    # These three are indexed like `with_speed`. A queue that runs to the last reading has no end.
    slow = (speed_share < segments.queued_share)[with_speed]
    starts = np.flatnonzero(slow & ~np.r_[False, slow[:-1]])
    ends = np.flatnonzero(slow[:-1] & ~slow[1:])
    for start, end in zip(starts, ends, strict=False):
        queue = with_speed[start : end + 1]
        beyond = with_speed[end + 1 :]
        last = queue[-1]
        # Vehicles in the very next segment are still gathering speed.
        downstream = _nearby(beyond[beyond > last + 1], last)
        if not len(downstream):
            continue
        next_queue = beyond[slow[end + 1 :]].min(initial=len(speed_share))
        counting = _nearby(with_flow[(with_flow > last) & (with_flow < next_queue)], last)
        if segments.flow_dropped[counting].any() or not _has_low_density(segments, queue, counting):
            yield QueueHead(
                first=queue[0],
                last=last,
                span_m=(position_m[last], max(position_m[beyond[0]] - SEGMENT_M, position_m[last])),
                speed_share=np.nanmin(speed_share[max(last - 1, 0) : last + 1]),
                downstream_speed_share=speed_share[downstream].mean(),
                second_speed_share=speed_share[beyond[:2][-1]],
                counting=counting,
                has_moved=bool(lately_slow[last + 2 : downstream[-1] + 1].any()),
            )


def _has_low_density(segments: Segments, slow: Indices, counting: Indices) -> bool:
    """Return whether all the slow segments are too empty for a queue, as with lorries at night."""
    flow = segments.flow_veh_h
    outflow = flow[counting[0]] if len(counting) else np.nan
    slow_flow = np.where(np.isnan(flow[slow]), outflow, flow[slow])
    density_share = slow_flow / segments.stated_capacity_veh_h[slow] / segments.speed_share[slow]
    return bool((density_share < LEAST_QUEUE_DENSITY_SHARE).all())


def _nearby(beyond: Indices, last: int) -> Indices:
    """Return those of the sorted segments `beyond` within `SAME_INCIDENT_M` of `last`, or else the first."""
    count = beyond.searchsorted(last + SAME_INCIDENT_M / SEGMENT_M, side="right")
    return beyond[: max(1, count)]


class QueueDischarge:
    """A queue's discharge is found from the counts beyond it or, failing those, from the speed within it."""

    def __init__(self, grid: Grid, segments: Segments) -> None:
        self._grid = grid
        self._segments = segments
        capacity_falls = np.flatnonzero(np.diff(capacity_veh_h(grid)) < 0) + 1
        self._bottlenecks_m = grid.meshes[0].cell_edges_m[[*capacity_falls, *grid.ramp_edges]]

    def capacity_shares(self, head: QueueHead) -> tuple[float, float]:
        """Estimate the flow out of a queue as a share of the capacity.

        Returns:
            The best estimate, and the lower of those from counts and from speed. Either may be NaN.
        """
        segments = self._segments
        at_bottleneck = head.is_near(self._bottlenecks_m, SAME_INCIDENT_M / 2)
        by_count = np.nan
        if len(head.counting):
            if at_bottleneck:
                capacity = segments.observed_capacity_veh_h[head.counting]
            else:
                capacity = self._extrapolated_capacity_veh_h(head)
            by_count = float((segments.flow_veh_h[head.counting] / capacity).mean())
        # Behind a ramp or a lane drop, a queue is slow without any incident.
        lowest = by_count if at_bottleneck else float(np.fmin(by_count, self._share_by_speed(head)))
        best = by_count if self._is_counted_promptly(head) else lowest
        return best, lowest

    def share_of_earlier_flow(self, head: QueueHead) -> float:
        """Return what is left of the earlier flow on both sides of a head, or NaN if no count can tell."""
        segments = self._segments
        counting = head.counting if self._is_counted_promptly(head) else head.counting[:0]
        flows = np.c_[segments.flow_veh_h, segments.earlier_flow_veh_h][np.r_[head.last, counting]]
        now, earlier = flows[np.isfinite(flows).all(axis=1)].sum(axis=0)
        return float(now / earlier) if earlier else np.nan

    def _extrapolated_capacity_veh_h(self, head: QueueHead) -> Array:
        """Return the observed capacity beyond a head, scaled up if the road has not been full yet."""
        segments = self._segments
        observed = segments.observed_capacity_veh_h[head.counting]
        stated = segments.stated_capacity_veh_h
        highest_share = np.fmax.reduce(segments.observed_capacity_veh_h / stated)
        narrowest = stated[head.last : head.counting[-1] + 1].min()
        with np.errstate(invalid="ignore"):
            return np.fmax(observed, np.fmin(observed / highest_share, narrowest))

    def _is_counted_promptly(self, head: QueueHead) -> bool:
        """Return whether free traffic gets from the head to a count within the count's averaging time."""
        averaging_s = max(MEMORY_S["flow"], self._grid.road.reading_interval_s)
        travelled_m = self._segments.free_speed_km_h[head.last] / 3.6 * averaging_s
        return bool((SEGMENT_M * (head.counting - head.last) <= travelled_m).any())

    def _share_by_speed(self, head: QueueHead) -> float:
        """Return the fundamental diagram's flow at the queue's speed, as a share of its capacity."""
        diagram = self._grid.diagrams[self._segments.cell[head.last]]
        speed_km_h = head.speed_share * diagram.free_speed_km_h
        return float(speed_km_h * diagram.density(np.array(speed_km_h)) / diagram.capacity)
