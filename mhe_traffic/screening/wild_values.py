"""Finds single values that no traffic could have produced."""

import numpy as np

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.traffic.readings import DENSITY, FLOW, SPEED

# Density, speed and flow; per lane where that applies.
_HIGHEST = np.array([250.0, 220.0, 3200.0])
_MOVING_VEH_H, _STANDING_KM_H, _FREE_KM_H = 400.0, 0.5, 70.0
# A jump is a change in log(value + offset); the large offset makes speed's nearly linear.
_OFFSETS = np.array([10.0, 200.0, 600.0])
# The largest believable jumps, if flow = density × speed contradicts them, says nothing, or bears them out.
_JUMPS = np.array([[0.45, 0.09, 0.45], [0.9, 0.2, 1.1], [1.2, 0.3, 1.3]])
# Detectors keep that identity far less well in a queue.
_FREE_CONTRADICTION, _QUEUED_CONTRADICTION, _CORROBORATION = 0.3, 0.7, 0.2


def impossible(values: Array, lanes: Array, interval_s: Array) -> Mask:
    """Values beyond any road's range, and a speed of zero where vehicles pass."""
    highest = _HIGHEST * _per_lane(lanes)
    highest[:, FLOW] += 2 * lanes * 3600 / np.maximum(interval_s, 0.1)  # a short count is lumpy
    wild = values > highest
    wild[:, SPEED] |= (values[:, SPEED] < _STANDING_KM_H) & (values[:, FLOW] > _MOVING_VEH_H * lanes)
    return wild


def spikes(values: Array, accepted: Array, previous: Array, lanes: Array, interval_s: Array) -> Mask:
    """Values far from the last accepted one and from the last one. A jump that lasts is then believed."""
    offsets = _OFFSETS * _per_lane(lanes * np.sqrt(np.maximum(30 / interval_s, 1)))
    now, *earlier = (np.log(rows + offsets) for rows in (values, accepted, previous))
    jump = np.minimum(np.abs(now - earlier[0]), np.abs(now - earlier[1]))
    mismatch = np.abs(_mismatch(values, lanes) - _mismatch(accepted, lanes))
    contradiction = np.where(accepted[:, SPEED] > _FREE_KM_H, _FREE_CONTRADICTION, _QUEUED_CONTRADICTION)
    allowed = _JUMPS[1 - (mismatch > contradiction) + (mismatch < _CORROBORATION)]
    return jump > allowed * np.sqrt(np.maximum(interval_s / 45, 1))[:, None]


def _mismatch(values: Array, lanes: Array) -> Array:
    few_veh_h = 100 * lanes
    return np.log((values[:, DENSITY] * values[:, SPEED] + few_veh_h) / (values[:, FLOW] + few_veh_h))


def _per_lane(lanes: Array) -> Array:
    return np.c_[lanes, np.ones_like(lanes), lanes]
