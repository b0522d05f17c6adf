"""Tells an everyday queue from an incident by the road's earlier days."""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.history.profiles import HistoricalProfiles
from mhe_traffic.incidents.alarms import SAME_PLACE_M
from mhe_traffic.incidents.heads import Head
from mhe_traffic.incidents.places import Places
from mhe_traffic.traffic.readings import FLOW, SPEED
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.tuning import BLOCKED_FLOW_SHARE, SLOW_SHARE

# An everyday queue comes earlier on some days and later on others.
_AROUND_S = np.arange(-2700.0, 2701, 300)


def is_everyday(head: Head, places: Places, profiles: HistoricalProfiles) -> bool:
    """Whether a queue stood here at about this time on most days like today, and was nearly as bad."""
    main = profiles.link == MAIN
    values, position_m = (
        profiles.on_days_like(places.time_s + _AROUND_S)[:, :, main],
        profiles.position_m[main],
    )
    at, near = places.at(position_m), np.abs(position_m - head.span_m[0]) <= SAME_PLACE_M
    slowest = _least(values[:, :, near, SPEED] / places.free_speed_km_h[at[near]], axis=2)  # days × times
    queued = slowest < SLOW_SHARE
    days = queued.any(axis=1)
    if 2 * days.sum() <= np.isfinite(slowest).any(axis=1).sum():
        return False
    counting = np.isin(at, head.counts)
    flows = np.where(queued[:, :, None], values[:, :, counting, FLOW], np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = places.flow_veh_h[at[counting]] / _least(flows, axis=1)
    if (shares := shares[~np.isnan(shares)]).size:
        return bool(np.median(shares) >= BLOCKED_FLOW_SHARE)
    return bool(head.speed_share >= SLOW_SHARE * np.median(_least(slowest[days], axis=1)))


def _least(values: Array, axis: int) -> Array:
    """NaN where nothing is known."""
    return np.fmin.reduce(values, axis, initial=np.nan)
