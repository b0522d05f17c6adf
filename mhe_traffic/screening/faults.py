"""These compiled kernels diagnose each detector, reading by reading, from its past and its neighbours."""

import math
from enum import IntEnum
from typing import Any

import numpy as np

from mhe_traffic.core.arrays import Array, Indices, Mask, record_type
from mhe_traffic.core.jit.kernels import internal_kernel, kernel
from mhe_traffic.screening.outliers import is_spike
from mhe_traffic.screening.speed_faults import (
    BIAS_FACTOR,
    BLIND,
    GROSS_FACTOR,
    LIGHT_VEH_H,
    TOO_SLOW,
    check_blind,
    check_too_slow,
    has_fault,
)
from mhe_traffic.traffic.readings import DENSITY, FLOW, MOVE_M, SPEED
from mhe_traffic.traffic.tuning import FREE_KM_H


class Fault(IntEnum):
    """These are the faults that a detector can have. Checkpoints store their numbers."""

    NONE = 0
    SILENT = 1
    BIASED_SPEED = 2
    BIASED_COUNT = 3
    LANE_SHORT = 4
    STUCK = 5
    DEAD = 6
    TOO_SLOW = 7
    BLIND = 8


# Checkpoints store these fields by name. A `_sum` over its `_s` is an exponentially weighted mean.
DETECTOR_STATE = record_type(
    [
        ("position_m", float),
        ("lanes", float),
        ("first_s", float),  # the start of the first report's interval
        ("last_s", float),  # the time of the latest report
        ("interval_s", float),
        ("speed_factor", float),  # corrects a bias in speed
        ("recent_sum", float),  # of flow, with the short memory
        ("recent_s", float),
        ("flow_sum", float),  # with the long memory
        ("flow_s", float),
        ("speed_sum", float),  # in light traffic, with the long memory
        ("speed_s", float),
        ("previous", float, 3),  # the latest density, speed and flow
        ("accepted", float, 3),  # the latest of them that were no outliers
        ("repeats", float, 3),  # how often each has repeated exactly
        ("readings", np.int64),
        ("set_aside", np.int64),  # readings that lost a value
        ("stalled", np.int64),  # recent reports of zero speed although vehicles pass
        ("fault", np.int64),  # at present, apart from `stalled` and the tests in `speed_faults`
        ("gravest", np.int64),  # of all its present faults
        ("main", bool),  # whether it is a point detector on the main line
        ("moves", bool),  # whether its position has changed, as a vehicle's does
        # The rest is for the two tests in `speed_faults`.
        ("symptom_s", float, 2),
        ("contrary_s", float, 2),
        ("slow_in_heavy_traffic_s", float),
        ("cusum_s", float, 2),
        ("is_known", np.uint8, 2),  # 1 if the road lists the fault
    ]
)

# The columns of a report, after density, speed and flow.
_TIME = 3
_INTERVAL = 4
_POSITION = 5

_DIAGNOSE_EVERY_S = 30.0
SILENT_S = 600.0
_SHORT_MEMORY_S = 600.0
_LONG_MEMORY_S = 7200.0
# A gross miscount shows within minutes; a mild one, or a bias in speed, only in the long run.
_MILD_FACTOR = 1.25
_LONG_RUN_S = 1800.0
_ENOUGH_VEHICLES = 250.0  # to compare counts
_SAME_TIME_SHARE = 0.75  # of the longest time that one of three compared means covers
# Flows per lane.
_NIGHT_VEH_H = 600.0
_BUSY_VEH_H = 300.0
_STUCK_READINGS = 15
_STUCK_S = 300.0
_STALLED_READINGS = 3
_FURTHEST_NEIGHBOUR_M = 5000.0
_FEED_OUTAGE_VEHICLES = 30.0  # if more were expected, a count of none is no chance
# What a listed ramp or lane change between two detectors may do to the flow.
_JUNCTION_FACTOR = 1.3
# With neighbours on one side only, a step in the level may as well be the road's.
_ONE_SIDED_FACTOR = 1.2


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
        if time_s >= diagnosed_s + _DIAGNOSE_EVERY_S:
            _test_speeds(detectors, driving_order, diagnosed_s, time_s)
            _diagnose(detectors, driving_order, junctions_before, time_s)
            _note_changes(detectors, changes)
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
            was_busy = own.accepted[FLOW] > _BUSY_VEH_H * own.lanes
            if not (is_recent and was_busy and _is_empty(report)):
                return False
            count += 1
            expected_vehicles += own.accepted[FLOW] * report[_INTERVAL] / 3600
    return count > 1 and expected_vehicles > _FEED_OUTAGE_VEHICLES


@internal_kernel
def _is_empty(values: Array) -> bool:
    return bool(np.fmax(values[FLOW], values[DENSITY]) == 0 and math.isnan(values[SPEED]))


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
    faulty = (density_is_faulty, not _has_valid_speed(own), flow_is_faulty)
    report[SPEED] *= own.speed_factor
    lost_a_value = False
    for quantity in range(3):
        if (faulty[quantity] or outliers[quantity]) and not math.isnan(report[quantity]):
            report[quantity] = math.nan
            lost_a_value = True
    own.readings += 1
    if lost_a_value:
        own.set_aside += 1


@internal_kernel
def _neighbours(detectors: Any, driving_order: Indices, valid: list[int]) -> list[tuple[int, int, int, bool]]:
    """Find each main-line detector's nearest `valid` one on each side, or at an end the next two.

    Returns:
        For each detector that has both near enough: its number, theirs, and whether it lies between them.
    """
    found = []
    before = 0  # how many valid detectors lie upstream of this place
    after = 0  # how many lie upstream of it or at it
    for number in driving_order:
        position_m = detectors[number].position_m
        while before < len(valid) and detectors[valid[before]].position_m < position_m:
            before += 1
        while after < len(valid) and detectors[valid[after]].position_m <= position_m:
            after += 1
        first = after + 1 if before == 0 else before - 1
        second = before - 2 if after == len(valid) else after
        if detectors[number].main and first < len(valid) and second >= 0:
            a = valid[first]
            b = valid[second]
            apart_m = max(
                abs(detectors[a].position_m - position_m), abs(detectors[b].position_m - position_m)
            )
            if apart_m <= _FURTHEST_NEIGHBOUR_M:
                found.append((number, a, b, before > 0 and after < len(valid)))
    return found


@internal_kernel
def _test_speeds(detectors: Any, driving_order: Indices, diagnosed_s: float, time_s: float) -> None:
    """Add what has been read since `diagnosed_s` to the tests of `speed_faults`."""
    valid = [
        n for n in driving_order if _is_neighbour(detectors[n], time_s) and _has_valid_speed(detectors[n])
    ]
    for number, a, b, is_between in _neighbours(detectors, driving_order, valid):
        own = detectors[number]
        if own.last_s > diagnosed_s and not own.moves:
            elapsed_s = max(own.interval_s, _DIAGNOSE_EVERY_S)
            check_too_slow(own, detectors[a], detectors[b], elapsed_s)
            if is_between:
                check_blind(own, detectors[a], detectors[b], elapsed_s)


@internal_kernel
def _diagnose(detectors: Any, driving_order: Indices, junctions_before: Indices, time_s: float) -> None:
    """Set each detector's `fault` and `speed_factor`."""
    valid = [
        n
        for n in driving_order
        if _is_neighbour(detectors[n], time_s) and detectors[n].fault < Fault.BIASED_COUNT
    ]
    faults = np.zeros(len(detectors), np.int64)
    detectors["speed_factor"][:] = 1.0
    for number, a, b, is_between in _neighbours(detectors, driving_order, valid):
        slack = 1.0 if is_between else _ONE_SIDED_FACTOR
        slack_a = slack * (_JUNCTION_FACTOR if junctions_before[a] != junctions_before[number] else 1.0)
        slack_b = slack * (_JUNCTION_FACTOR if junctions_before[b] != junctions_before[number] else 1.0)
        if _is_reporting(detectors[number], time_s):
            fault = _compare_with_neighbours(
                detectors[number], detectors[a], detectors[b], slack, slack_a, slack_b
            )
            faults[number] = fault.value
    for number in driving_order:
        own = detectors[number]
        is_silent = own.last_s > -math.inf and not _is_reporting(own, time_s)
        own.fault = Fault.SILENT.value if is_silent else faults[number]


@internal_kernel
def _note_changes(detectors: Any, changes: list[tuple[int, float, int]]) -> None:
    """Bring each detector's `gravest` fault up to date, and add those that differ to `changes`."""
    for number in range(len(detectors)):
        own = detectors[number]
        gravest = _gravest_fault(own)
        if gravest != own.gravest and own.last_s > -math.inf:
            own.gravest = gravest
            since_s = own.last_s if gravest == Fault.SILENT else own.last_s - own.interval_s
            changes.append((number, since_s, gravest))


@internal_kernel
def _gravest_fault(own: Any) -> int:
    if own.fault == Fault.SILENT or own.fault >= Fault.STUCK:
        return int(own.fault)
    # A speed that stays at zero is stuck, but leaves the counts to be judged on their own.
    if own.stalled >= _STALLED_READINGS:
        return Fault.STUCK.value
    if has_fault(own, TOO_SLOW):
        return Fault.TOO_SLOW.value
    return Fault.BLIND.value if has_fault(own, BLIND) else int(own.fault)


@internal_kernel
def _has_valid_speed(own: Any) -> bool:
    is_stuck = own.fault >= Fault.STUCK or own.stalled >= _STALLED_READINGS
    return not (is_stuck or has_fault(own, TOO_SLOW) or has_fault(own, BLIND))


@internal_kernel
def _is_neighbour(own: Any, time_s: float) -> bool:
    return bool(own.main and _is_reporting(own, time_s))


@internal_kernel
def _is_reporting(own: Any, time_s: float) -> bool:
    return bool(time_s - own.last_s <= max(SILENT_S, 3 * own.interval_s) and not own.moves)


@internal_kernel
def _compare_with_neighbours(own: Any, a: Any, b: Any, slack: float, slack_a: float, slack_b: float) -> Fault:
    """Return the fault that the neighbours `a` and `b` show in a detector, and set its `speed_factor`.

    Args:
        slack: the factor that the road itself may put between the speeds.
        slack_a, slack_b: the same for the flows of each neighbour.
    """
    if _is_dead(own, a, b):
        return Fault.DEAD
    if _is_stuck(own, a, b):
        return Fault.STUCK
    if min(own.speed_s, a.speed_s, b.speed_s) >= _LONG_RUN_S:
        speed = own.speed_sum / own.speed_s
        speed_a = a.speed_sum / a.speed_s
        speed_b = b.speed_sum / b.speed_s
        lowest = min(speed_a, speed_b) / slack
        highest = max(speed_a, speed_b) * slack
        factor = min(max(speed, lowest), highest) / speed
        own.speed_factor = factor if max(factor, 1 / factor) > BIAS_FACTOR else 1.0
    slacks = (slack_a, slack_b)
    fault = Fault.NONE
    # A queue stores vehicles for a while, so it raises no new doubt.
    excused = own.accepted[SPEED] < FREE_KM_H and own.fault < Fault.BIASED_COUNT
    if not excused:
        sums = (own.recent_sum, a.recent_sum, b.recent_sum)
        weights_s = (own.recent_s, a.recent_s, b.recent_s)
        fault = _miscount(sums, weights_s, slacks, own.lanes, GROSS_FACTOR)
    if fault == Fault.NONE and own.flow_s >= _LONG_RUN_S:
        sums = (own.flow_sum, a.flow_sum, b.flow_sum)
        weights_s = (own.flow_s, a.flow_s, b.flow_s)
        fault = _miscount(sums, weights_s, slacks, own.lanes, _MILD_FACTOR)
    return Fault.BIASED_SPEED if fault == Fault.NONE and own.speed_factor != 1 else fault


@internal_kernel
def _miscount(sums: Any, weights_s: Any, slacks: Any, lanes: float, factor: float) -> Fault:
    """Compare the mean flows of a detector and its two neighbours, if they cover much the same time."""
    if not min(weights_s) > _SAME_TIME_SHARE * max(weights_s):
        return Fault.NONE
    flow = sums[0] / weights_s[0]
    flow_a = sums[1] / weights_s[1]
    flow_b = sums[2] / weights_s[2]
    lowest = min(flow_a / slacks[0], flow_b / slacks[1])
    highest = max(flow_a * slacks[0], flow_b * slacks[1])
    if lowest * weights_s[0] / 3600 < _ENOUGH_VEHICLES:
        return Fault.NONE
    if max(flow_a, flow_b) < _NIGHT_VEH_H * lanes:
        factor *= factor  # a ramp that the road does not list may carry much of so little traffic
    if flow * factor < lowest:
        return Fault.LANE_SHORT
    return Fault.BIASED_COUNT if flow > factor * highest else Fault.NONE


@internal_kernel
def _is_stuck(own: Any, a: Any, b: Any) -> bool:
    """Return whether a value stays exactly the same while those of the neighbours change."""
    for quantity in range(3):
        repeats = own.repeats[quantity] >= max(_STUCK_READINGS, _STUCK_S / own.interval_s)
        neighbours_change = max(a.repeats[quantity], b.repeats[quantity]) < _STUCK_READINGS / 3
        if repeats and own.previous[quantity] > 0 and neighbours_change:
            return True
    return False


@internal_kernel
def _is_dead(own: Any, a: Any, b: Any) -> bool:
    """Return whether a detector counts nothing, several times over, while traffic passes both neighbours."""
    repeats = max(own.repeats[DENSITY], own.repeats[FLOW]) >= max(2, 60 / own.interval_s)
    neighbours_busy = a.previous[FLOW] > _BUSY_VEH_H * a.lanes and b.previous[FLOW] > _BUSY_VEH_H * b.lanes
    return bool(_is_empty(own.previous) and repeats and neighbours_busy)
