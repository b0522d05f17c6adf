"""These compiled kernels take each detector's reports in turn, and set its faulty values aside."""

import math
from typing import Any

import numpy as np

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.jit.kernels import internal_kernel, kernel
from mhe_traffic.screening.diagnosis import DIAGNOSE_EVERY_S, compare_speeds, diagnose, note_changes
from mhe_traffic.screening.outliers import is_spike
from mhe_traffic.screening.speed_faults import (
    BLIND,
    LIGHT_VEH_H,
    TOO_SLOW,
    has_fault,
)
from mhe_traffic.screening.state import BUSY_VEH_H, Fault, has_valid_speed, is_empty
from mhe_traffic.traffic.readings import DENSITY, FLOW, MOVE_M, SPEED
from mhe_traffic.traffic.tuning import FREE_KM_H

# The columns of a report, after density, speed and flow.
_TIME = 3
_INTERVAL = 4
_POSITION = 5

_SHORT_MEMORY_S = 600.0
_LONG_MEMORY_S = 7200.0
_FEED_OUTAGE_VEHICLES = 30.0  # if more were expected, a count of none is no chance


@kernel
def screen_reports(
    detectors: Any,
    junctions_before: Indices,
    diagnosed_s: float,
    numbers: Indices,
    reports: Array,
    outliers: Mask,
    stalled: Mask,
) -> tuple[float, list[tuple[int, float, int]]]:
    """Update the detectors' states with their reports, diagnose faults, and set faulty values aside.

    Args:
        detectors: (detectors,) of `DETECTOR_STATE`; updated in place.
        junctions_before: (detectors,) how many ramps and lane changes lie upstream of each.
        diagnosed_s: when faults were last diagnosed.
        numbers: (reports,) the detector of each report.
        reports: (reports, 6) in time order: density (veh/km), speed (km/h), flow (veh/h), time (s),
            interval (s) and position (m). What is set aside becomes NaN, and a bias in speed is corrected.
        outliers: (reports, 3) whether a value is known to be impossible. Spikes and feed outages are added.
        stalled: (reports,) whether the speed is zero although vehicles pass.

    Returns:
        The new `diagnosed_s`, and each change of a `gravest` fault as the detector, the time and the fault.
    """
    driving_order = np.argsort(detectors["position_m"], kind="mergesort")
    changes = [(0, 0.0, 0) for _ in range(0)]  # empty, and Numba knows its type
    start = 0
    for end in range(1, len(numbers) + 1):
        time_s = reports[start, _TIME]
        if end < len(numbers) and reports[end, _TIME] == time_s:
            continue  # the reports of one time are taken together
        if _is_feed_outage(detectors, numbers[start:end], reports[start:end]):
            outliers[start:end] = True
        for entry in range(start, end):
            _update(detectors[numbers[entry]], reports[entry], outliers[entry], stalled[entry])
        if time_s >= diagnosed_s + DIAGNOSE_EVERY_S:
            compare_speeds(detectors, driving_order, diagnosed_s, time_s)
            diagnose(detectors, driving_order, junctions_before, time_s)
            note_changes(detectors, changes)
            diagnosed_s = time_s
        for entry in range(start, end):
            _set_aside(detectors[numbers[entry]], reports[entry], outliers[entry])
        start = end
    return diagnosed_s, changes


@internal_kernel
def _is_feed_outage(detectors: Any, numbers: Indices, reports: Array) -> bool:
    """Return whether every detector falls from busy to nothing at once. A real road empties from one end."""
    count = 0
    expected_vehicles = 0.0
    for entry in range(len(numbers)):
        own = detectors[numbers[entry]]
        report = reports[entry]
        if own.main:
            is_recent = report[_TIME] - own.last_s <= 3 * report[_INTERVAL]
            was_busy = own.accepted[FLOW] > BUSY_VEH_H * own.lanes
            if not (is_recent and was_busy and is_empty(report)):
                return False
            count += 1
            expected_vehicles += own.accepted[FLOW] * report[_INTERVAL] / 3600
    return count > 1 and expected_vehicles > _FEED_OUTAGE_VEHICLES


@internal_kernel
def _update(own: Any, report: Array, outliers: Mask, stalled: bool) -> None:
    """Update one detector's state with a report, and add the report's spikes to `outliers`."""
    time_s = report[_TIME]
    interval_s = report[_INTERVAL]
    own.moves |= abs(report[_POSITION] - own.position_m) > MOVE_M
    stale = own.moves or time_s - own.last_s > 3 * interval_s
    # A count halves instead of starting anew, so that one stray value does not clear a stuck detector.
    own.stalled = own.stalled + 1 if stalled else own.stalled // 2
    for quantity in range(3):
        outliers[quantity] |= not stale and is_spike(quantity, report, own, interval_s)
    for quantity in range(3):
        if report[quantity] == own.previous[quantity] and not stale:
            own.repeats[quantity] += 1
        else:
            own.repeats[quantity] //= 2
        own.previous[quantity] = report[quantity]
        if not outliers[quantity]:
            own.accepted[quantity] = report[quantity]
        elif stale:
            own.accepted[quantity] = math.nan
    density = math.nan if outliers[DENSITY] else report[DENSITY]
    speed = math.nan if outliers[SPEED] else report[SPEED]
    flow = density * speed if outliers[FLOW] or math.isnan(report[FLOW]) else report[FLOW]
    if own.fault == Fault.DEAD:  # its zeros would make it look lane-short once it is back
        flow = math.nan
    light_speed = speed if speed > FREE_KM_H and not flow > LIGHT_VEH_H * own.lanes else math.nan
    short_decay = math.exp((own.last_s - time_s) / _SHORT_MEMORY_S)
    long_decay = math.exp((own.last_s - time_s) / _LONG_MEMORY_S)
    own.recent_sum, own.recent_s = _accumulate(own.recent_sum, own.recent_s, short_decay, flow, interval_s)
    own.flow_sum, own.flow_s = _accumulate(own.flow_sum, own.flow_s, long_decay, flow, interval_s)
    own.speed_sum, own.speed_s = _accumulate(own.speed_sum, own.speed_s, long_decay, light_speed, interval_s)
    own.last_s = time_s
    own.interval_s = interval_s


@internal_kernel
def _accumulate(
    total: float, weight_s: float, decay: float, value: float, interval_s: float
) -> tuple[float, float]:
    """Return the sum and the weight of an exponentially weighted mean after a value that may be NaN."""
    decay = min(decay, 1.0)
    if math.isnan(value):
        return decay * total, decay * weight_s
    return decay * total + value * interval_s, decay * weight_s + interval_s


@internal_kernel
def _set_aside(own: Any, report: Array, outliers: Mask) -> None:
    """Correct the report's speed, and replace its outliers and faulty values by NaN."""
    flow_is_faulty = own.fault >= Fault.BIASED_COUNT
    # A flow over a density would give a wrong speed again.
    density_is_faulty = flow_is_faulty or has_fault(own, TOO_SLOW) or has_fault(own, BLIND)
    faulty = (density_is_faulty, not has_valid_speed(own), flow_is_faulty)
    report[SPEED] *= own.speed_factor
    lost_a_value = False
    for quantity in range(3):
        if (faulty[quantity] or outliers[quantity]) and not math.isnan(report[quantity]):
            report[quantity] = math.nan
            lost_a_value = True
    own.readings += 1
    if lost_a_value:
        own.set_aside += 1
