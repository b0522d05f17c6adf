"""This module distinguishes recurrent congestion from an incident by the road's earlier days."""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.history.profiles import HistoricalProfiles
from mhe_traffic.incidents.alarms import SAME_INCIDENT_M
from mhe_traffic.incidents.heads import QueueHead
from mhe_traffic.incidents.segments import Segments
from mhe_traffic.traffic.readings import FLOW, SPEED
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.tuning import BLOCKED_FLOW_SHARE

# A recurrent queue comes earlier on some days and later on others.
_TIME_OFFSETS_S = np.arange(-2700.0, 2701, 300)


def is_recurrent(head: QueueHead, segments: Segments, profiles: HistoricalProfiles) -> bool:
    """Return whether most days of today's type had a queue here at about this time, and nearly as bad."""
    main = profiles.link == MAIN
    values = profiles.on_days_of_same_type(segments.time_s + _TIME_OFFSETS_S)[:, :, main]
    position_m = profiles.position_m[main]
    segment = segments.index_at(position_m)
    near = np.abs(position_m - head.span_m[0]) <= SAME_INCIDENT_M
    speed_shares = values[:, :, near, SPEED] / segments.free_speed_km_h[segment[near]]
    slowest = _nanmin(speed_shares, axis=2)  # (days, times)
    queued = slowest < segments.queued_share[head.last]
    queued_days = queued.any(axis=1)
    days_with_readings = np.isfinite(slowest).any(axis=1)
    if 2 * queued_days.sum() <= days_with_readings.sum():
        return False
    counting = np.isin(segment, head.counting)
    queued_flows = np.where(queued[:, :, None], values[:, :, counting, FLOW], np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        flow_shares = segments.flow_veh_h[segment[counting]] / _nanmin(queued_flows, axis=1)
    flow_shares = flow_shares[~np.isnan(flow_shares)]
    if flow_shares.size:
        return bool(np.median(flow_shares) >= BLOCKED_FLOW_SHARE)
    return bool(head.speed_share >= BLOCKED_FLOW_SHARE * np.median(_nanmin(slowest[queued_days], axis=1)))


def _nanmin(values: Array, axis: int) -> Array:
    """Return the least value that is not NaN. Where there is none, give NaN without a warning."""
    return np.fmin.reduce(values, axis, initial=np.nan)
