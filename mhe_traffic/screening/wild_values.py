"""Finds single values that no traffic could have produced."""

import math
from typing import Any

import numpy as np

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.core.jit.kernels import internal_kernel
from mhe_traffic.traffic.readings import DENSITY, FLOW, SHORTEST_DETECTOR_PERIOD_S, SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.tuning import CRAWLING_KM_H, FREE_KM_H

# Density, speed and flow; per lane where that applies.
HIGHEST = np.array([250.0, 220.0, 3200.0])
_ROUGHNESS = 2.0  # by which density times speed may pass the flow
_MOVING_VEH_H, _STANDING_KM_H = 400.0, 0.5
# A queue at speed v holds about wave × jam / (wave + v) vehicles per kilometre and lane.
_WAVE_KM_H, _JAM_VEH_KM, _THINNEST_QUEUE_SHARE = 18.0, 130.0, 0.2
_DENSE_VEH_KM = 25.0
# A jump is a change in log(value + offset); the large offset makes speed's nearly linear.
_OFFSETS = (10.0, 200.0, 600.0)
# The largest believable jumps, if flow = density × speed blames them, or else.
_CONTRADICTED_JUMPS, _UNCHECKED_JUMPS = (0.45, 0.09, 0.45), (0.9, 0.2, 1.1)
_JUMPS_HOLD_FOR_S = 45.0
# Detectors keep that identity far less well in a queue.
_FREE_CONTRADICTION, _QUEUED_CONTRADICTION = 0.3, 1.0


def impossible(values: Array, lanes: Array, interval_s: Array) -> Mask:
    """Values beyond any road's range, a jam's density at full speed, and a speed of 0 where vehicles pass."""
    highest = HIGHEST * np.c_[lanes, np.ones_like(lanes), lanes]
    highest[:, FLOW] += 2 * lanes * 3600 / np.maximum(interval_s, 0.1)  # a short count is lumpy
    wild = values > highest
    wild[:, DENSITY] |= values[:, DENSITY] * values[:, SPEED] > _ROUGHNESS * highest[:, FLOW]
    wild[:, SPEED] |= stalled(values, lanes)
    return wild


def stalled(values: Array, lanes: Array) -> Mask:
    """The speed is zero although vehicles pass. Only a density can show that they merely creep."""
    density, speed, flow = values.T
    passing = (flow > _MOVING_VEH_H * lanes) | (
        (speed == 0) & (flow > 0) & ~(density > _DENSE_VEH_KM * lanes)
    )
    return np.asarray((speed < _STANDING_KM_H) & passing)


def no_data(readings: Readings) -> Mask:
    """A detector's mean speed is exactly 0, and nothing else shows that traffic stands."""
    density, speed, flow = readings.values.T
    averaged = ~readings.probe & (readings.interval_s >= SHORTEST_DETECTOR_PERIOD_S)
    return np.asarray(averaged & (speed == 0) & np.isnan(density) & np.isnan(flow))


def undercounted(readings: Readings, lanes: Array) -> Mask:
    """Far too few vehicles for so slow a main line: the counter fails in queues, as many radars do."""
    density, speed, flow = readings.values.T
    queue_veh_h = lanes * speed * _WAVE_KM_H * _JAM_VEH_KM / (_WAVE_KM_H + speed)
    too_few = (speed < CRAWLING_KM_H) & (flow < _THINNEST_QUEUE_SHARE * queue_veh_h)
    return np.asarray(too_few & np.isnan(density) & (readings.link == MAIN))


@internal_kernel
def is_spike(quantity: int, values: Array, detector: Any, interval_s: float) -> bool:
    """The value is far from the last accepted one and from the last one, so a jump that lasts is believed."""
    lanes, accepted = detector.lanes, detector.accepted
    # Two standard deviations of a count, as a share: what few vehicles show is lumpy.
    vehicles = np.fmin(_flow(values), _flow(accepted)) * interval_s / 3600
    lumpiness = 0.0 if math.isnan(vehicles) else 2 / math.sqrt(1 + vehicles)
    slow = min(values[SPEED], accepted[SPEED]) < FREE_KM_H
    queued = slow and max(values[DENSITY], accepted[DENSITY]) > _DENSE_VEH_KM * lanes
    tolerance = _QUEUED_CONTRADICTION if queued else _FREE_CONTRADICTION
    tolerance += 0.0 if quantity == SPEED else lumpiness  # a platoon moves the count, not the speed
    if _agree(values, accepted, lanes, tolerance):
        return False
    mended = values[:3].copy()
    mended[quantity] = accepted[quantity]
    to_blame = _agree(mended, accepted, lanes, tolerance)
    allowed = _CONTRADICTED_JUMPS[quantity] if to_blame else _UNCHECKED_JUMPS[quantity] * (1 + lumpiness)
    allowed *= math.sqrt(max(interval_s / _JUMPS_HOLD_FOR_S, 1.0))
    offset = _OFFSETS[quantity] * (1.0 if quantity == SPEED else lanes * math.sqrt(max(30 / interval_s, 1.0)))
    now = values[quantity] + offset
    return bool(
        abs(math.log(now / (accepted[quantity] + offset))) > allowed
        and abs(math.log(now / (detector.previous[quantity] + offset))) > allowed
    )


@internal_kernel
def _flow(values: Array) -> float:
    return float(values[DENSITY] * values[SPEED] if math.isnan(values[FLOW]) else values[FLOW])


@internal_kernel
def _agree(values: Array, accepted: Array, lanes: float, tolerance: float) -> bool:
    """Flow is density × speed. A detector that always misses that by as much is only poorly calibrated."""
    mismatch = _mismatch(values, lanes)
    return bool(abs(mismatch) < tolerance or abs(mismatch - _mismatch(accepted, lanes)) < tolerance)


@internal_kernel
def _mismatch(values: Array, lanes: float) -> float:
    few_veh_h = 100 * lanes
    return math.log((values[DENSITY] * values[SPEED] + few_veh_h) / (values[FLOW] + few_veh_h))
