"""This module finds outliers: single values that no traffic could have produced."""

import math
from typing import Any

import numpy as np

from mhe_traffic.core.arrays import Array, Mask
from mhe_traffic.core.jit.kernels import internal_kernel
from mhe_traffic.traffic.readings import DENSITY, FLOW, SHORTEST_DETECTOR_PERIOD_S, SPEED, Readings
from mhe_traffic.traffic.road.places import MAIN
from mhe_traffic.traffic.tuning import CRAWLING_KM_H, DENSE_VEH_KM, FREE_KM_H, USUAL_WAVE_KM_H

# Densities and flows are per lane. Triples hold density, speed and flow.
_HIGHEST = np.array([250.0, 220.0, 3200.0])  # veh/km, km/h and veh/h
_IMPLIED_FLOW_FACTOR = 2.0  # by which density times speed may pass the highest flow
_MOVING_VEH_H = 400.0
_STANDING_KM_H = 0.5
# A queue at speed v holds about wave × jam / (wave + v) vehicles per kilometre and lane.
_JAM_VEH_KM = 130.0
_THINNEST_QUEUE_SHARE = 0.2  # of that queue's flow
# A jump is a change in log(value + offset); the large offset makes speed's nearly linear.
_OFFSETS = (10.0, 200.0, 600.0)  # veh/km, km/h and veh/h
# The largest plausible jumps: where flow = density × speed contradicts the value, and otherwise.
_CONTRADICTED_JUMPS = (0.45, 0.09, 0.45)
_UNCHECKED_JUMPS = (0.9, 0.2, 1.1)
_JUMPS_HOLD_FOR_S = 45.0  # longer readings may jump further
# The tolerance of log(density × speed / flow). Detectors keep that identity far less well in a queue.
_FREE_TOLERANCE = 0.3
_QUEUED_TOLERANCE = 1.0


def impossible(values: Array, lanes: Array, interval_s: Array) -> Mask:
    """Mark values beyond any road's range, a jam's density at full speed, and `stalled` speeds.

    Args:
        values: (readings, 3) density, speed and flow of all lanes, in veh/km, km/h and veh/h.
        lanes, interval_s: (readings,) each reading's number of lanes and duration.

    Returns:
        A (readings, 3) mask.
    """
    highest = _HIGHEST * np.c_[lanes, np.ones_like(lanes), lanes]
    highest[:, FLOW] += 2 * lanes * 3600 / np.maximum(interval_s, 0.1)  # a short count is noisy
    outliers = values > highest
    outliers[:, DENSITY] |= values[:, DENSITY] * values[:, SPEED] > _IMPLIED_FLOW_FACTOR * highest[:, FLOW]
    outliers[:, SPEED] |= stalled(values, lanes)
    return outliers


def stalled(values: Array, lanes: Array) -> Mask:
    """Mark the readings whose speed is zero although vehicles pass.

    Only a density can show that they merely creep. The arguments are those of `impossible`.
    """
    density, speed, flow = values.T
    high_flow = flow > _MOVING_VEH_H * lanes
    flow_without_a_jam = (speed == 0) & (flow > 0) & ~(density > DENSE_VEH_KM * lanes)
    return np.asarray((speed < _STANDING_KM_H) & (high_flow | flow_without_a_jam))


def no_data(readings: Readings) -> Mask:
    """Mark the readings whose mean speed is exactly 0 while nothing else shows that traffic stands."""
    density, speed, flow = readings.values.T
    averaged = ~readings.probe & (readings.interval_s >= SHORTEST_DETECTOR_PERIOD_S)
    return np.asarray(averaged & (speed == 0) & np.isnan(density) & np.isnan(flow))


def undercounted(readings: Readings, lanes: Array) -> Mask:
    """Mark the readings with far too few vehicles for so slow a main line.

    Their counter fails in queues, as many radars do.
    """
    density, speed, flow = readings.values.T
    queue_veh_h = lanes * speed * USUAL_WAVE_KM_H * _JAM_VEH_KM / (USUAL_WAVE_KM_H + speed)
    too_few = (speed < CRAWLING_KM_H) & (flow < _THINNEST_QUEUE_SHARE * queue_veh_h)
    return np.asarray(too_few & np.isnan(density) & (readings.link == MAIN))


@internal_kernel
def is_spike(quantity: int, values: Array, detector: Any, interval_s: float) -> bool:
    """Return whether a value is far from both the last accepted one and the previous one.

    A jump that lasts is therefore accepted from its second reading on.

    Args:
        quantity: the index of the value in `values`.
        values: a report that starts with density, speed and flow, in veh/km, km/h and veh/h.
        detector: the detector's `DETECTOR_STATE` before this report.
    """
    lanes = detector.lanes
    accepted = detector.accepted
    # Two standard deviations of a count, as a share of it: a count of few vehicles is noisy.
    vehicles = np.fmin(_flow(values), _flow(accepted)) * interval_s / 3600
    count_error = 0.0 if math.isnan(vehicles) else 2 / math.sqrt(1 + vehicles)
    slow = min(values[SPEED], accepted[SPEED]) < FREE_KM_H
    queued = slow and max(values[DENSITY], accepted[DENSITY]) > DENSE_VEH_KM * lanes
    tolerance = _QUEUED_TOLERANCE if queued else _FREE_TOLERANCE
    if quantity != SPEED:  # a platoon changes the count, not the speed
        tolerance += count_error
    if _is_consistent(values, accepted, lanes, tolerance):
        return False

    # If the last accepted value restores the identity, the other two quantities contradict this one.
    replaced = values[:3].copy()
    replaced[quantity] = accepted[quantity]
    if _is_consistent(replaced, accepted, lanes, tolerance):
        allowed = _CONTRADICTED_JUMPS[quantity]
    else:
        allowed = _UNCHECKED_JUMPS[quantity] * (1 + count_error)
    allowed *= math.sqrt(max(interval_s / _JUMPS_HOLD_FOR_S, 1.0))
    offset = _OFFSETS[quantity]
    if quantity != SPEED:
        offset *= lanes * math.sqrt(max(30 / interval_s, 1.0))
    now = values[quantity] + offset
    jump_from_accepted = abs(math.log(now / (accepted[quantity] + offset)))
    jump_from_previous = abs(math.log(now / (detector.previous[quantity] + offset)))
    return bool(jump_from_accepted > allowed and jump_from_previous > allowed)


@internal_kernel
def _flow(values: Array) -> float:
    return float(values[DENSITY] * values[SPEED] if math.isnan(values[FLOW]) else values[FLOW])


@internal_kernel
def _is_consistent(values: Array, accepted: Array, lanes: float, tolerance: float) -> bool:
    """Return whether flow = density × speed holds, or errs as it did for the accepted values.

    A detector that always errs by as much is only poorly calibrated.
    """
    residual = _identity_residual(values, lanes)
    return bool(abs(residual) < tolerance or abs(residual - _identity_residual(accepted, lanes)) < tolerance)


@internal_kernel
def _identity_residual(values: Array, lanes: float) -> float:
    few_veh_h = 100 * lanes
    return math.log((values[DENSITY] * values[SPEED] + few_veh_h) / (values[FLOW] + few_veh_h))
