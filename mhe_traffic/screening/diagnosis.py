"""These compiled kernels diagnose each detector from its past and its neighbours."""

import math
from typing import Any

import numpy as np

from mhe_traffic.core.arrays import Indices
from mhe_traffic.core.jit.kernels import internal_kernel
from mhe_traffic.screening.speed_faults import (
    BIAS_FACTOR,
    BLIND,
    GROSS_FACTOR,
    TOO_SLOW,
    check_blind,
    check_too_slow,
    has_fault,
)
from mhe_traffic.screening.state import BUSY_VEH_H, STALLED_READINGS, Fault, has_valid_speed, is_empty
from mhe_traffic.traffic.readings import DENSITY, FLOW, SPEED
from mhe_traffic.traffic.tuning import FREE_KM_H

DIAGNOSE_EVERY_S = 30.0
SILENT_S = 600.0
# A gross miscount shows within minutes; a mild one, or a bias in speed, only in the long run.
_MILD_FACTOR = 1.25
_LONG_RUN_S = 1800.0
_ENOUGH_VEHICLES = 250.0  # to compare counts
_SAME_TIME_SHARE = 0.75  # of the longest time that one of three compared means covers
_NIGHT_VEH_H = 600.0  # per lane
_STUCK_READINGS = 15
_STUCK_S = 300.0
_FURTHEST_NEIGHBOUR_M = 5000.0
# What a listed ramp or lane change between two detectors may do to the flow.
_JUNCTION_FACTOR = 1.3
# With neighbours on one side only, a step in the level may as well be the road's.
_ONE_SIDED_FACTOR = 1.2


@internal_kernel
def compare_speeds(detectors: Any, driving_order: Indices, diagnosed_s: float, time_s: float) -> None:
    """Add what has been read since `diagnosed_s` to the tests of `speed_faults`."""
    valid = [
        n for n in driving_order if _is_neighbour(detectors[n], time_s) and has_valid_speed(detectors[n])
    ]
    for number, a, b, is_between in _neighbours(detectors, driving_order, valid):
        own = detectors[number]
        if own.last_s > diagnosed_s and not own.moves:
            elapsed_s = max(own.interval_s, DIAGNOSE_EVERY_S)
            check_too_slow(own, detectors[a], detectors[b], elapsed_s)
            if is_between:
                check_blind(own, detectors[a], detectors[b], elapsed_s)


@internal_kernel
def diagnose(detectors: Any, driving_order: Indices, junctions_before: Indices, time_s: float) -> None:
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
            if not _miscounts_like_the_next(detectors, number, a, b, fault):
                faults[number] = fault.value
    _find_dead_side_by_side(detectors, driving_order, valid, faults)
    for number in driving_order:
        own = detectors[number]
        if own.fault == Fault.DEAD and is_empty(own.previous):
            faults[number] = Fault.DEAD.value  # however little the neighbours count at night
        is_silent = own.last_s > -math.inf and not _is_reporting(own, time_s)
        own.fault = Fault.SILENT.value if is_silent else faults[number]


@internal_kernel
def note_changes(detectors: Any, changes: list[tuple[int, float, int]]) -> None:
    """Bring each detector's `gravest` fault up to date, and add those that differ to `changes`."""
    for number in range(len(detectors)):
        own = detectors[number]
        gravest = _gravest_fault(own)
        if gravest != own.gravest and own.last_s > -math.inf:
            own.gravest = gravest
            since_s = own.last_s if gravest == Fault.SILENT else own.last_s - own.interval_s
            changes.append((number, since_s, gravest))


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
def _miscounts_like_the_next(detectors: Any, number: int, a: int, b: int, fault: Fault) -> bool:
    """Return whether a new miscount is that of another detector between `a` and `b`. Ramps do that."""
    if detectors[number].fault == fault or not Fault.BIASED_COUNT <= fault <= Fault.LANE_SHORT:
        return False
    position_m = detectors["position_m"]
    is_between = (position_m > position_m[a]) & (position_m < position_m[b])
    return bool((is_between & (detectors["fault"] == fault.value)).any())


@internal_kernel
def _find_dead_side_by_side(
    detectors: Any, driving_order: Indices, valid: list[int], faults: Indices
) -> None:
    """Add the dead detectors that excuse each other to `faults`. Traffic cannot vanish and come back."""
    counting = [n for n in valid if not is_empty(detectors[n].previous)]
    for number, a, b, is_between in _neighbours(detectors, driving_order, counting):
        flows = detectors[a].previous[FLOW], detectors[b].previous[FLOW]
        is_conserved = is_between and max(flows) < GROSS_FACTOR * min(flows)
        if is_conserved and _is_dead(detectors[number], detectors[a], detectors[b]):
            faults[number] = Fault.DEAD.value


@internal_kernel
def _gravest_fault(own: Any) -> int:
    if own.fault == Fault.SILENT or own.fault >= Fault.STUCK:
        return int(own.fault)
    # A speed that stays at zero is stuck, but leaves the counts to be judged on their own.
    if own.stalled >= STALLED_READINGS:
        return Fault.STUCK.value
    if has_fault(own, TOO_SLOW):
        return Fault.TOO_SLOW.value
    return Fault.BLIND.value if has_fault(own, BLIND) else int(own.fault)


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
    neighbours_busy = a.previous[FLOW] > BUSY_VEH_H * a.lanes and b.previous[FLOW] > BUSY_VEH_H * b.lanes
    return bool(is_empty(own.previous) and repeats and neighbours_busy)
