"""Follows each detector reading by reading, and judges it by its past and its neighbours. Compiled."""

import math
from enum import IntEnum
from typing import Any

import numpy as np

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.jit.kernels import internal_kernel, kernel
from mhe_traffic.screening.wild_values import is_spike
from mhe_traffic.traffic.readings import DENSITY, FLOW, MOVE_M, SPEED
from mhe_traffic.traffic.tuning import FREE_KM_H


class Fault(IntEnum):
    """What is wrong with a detector, from harmless to grave."""

    NONE = 0
    SILENT = 1
    BIASED_SPEED = 2
    BIASED_COUNT = 3
    LANE_SHORT = 4
    STUCK = 5
    DEAD = 6


# What is remembered of a detector. A `_sum` over its `_s` is a mean that forgets.
RECORD = np.dtype(
    [
        *((n, float) for n in ("position_m", "lanes", "last_s", "interval_s", "since_s", "speed_factor")),
        *((n, float) for n in ("recent_sum", "recent_s", "flow_sum", "flow_s", "speed_sum", "speed_s")),
        *((n, float, 3) for n in ("previous", "accepted", "repeats")),
        *((n, np.int64) for n in ("readings", "set_aside", "stalled", "fault", "worst")),
        *((n, bool) for n in ("main", "moves")),
    ],
)

_JUDGED_EVERY_S = 30.0
SILENT_S, _SHORT_MEMORY_S, _LONG_MEMORY_S = 600.0, 600.0, 7200.0
# A gross miscount shows within minutes; a mild one, or a bias in speed, only in the long run.
_GROSS_FACTOR, _MILD_FACTOR, _SPEED_FACTOR = 1.5, 1.25, 1.22
_ENOUGH_VEHICLES, _LONG_RUN_S, _SAME_TIME_SHARE = 250.0, 1800.0, 0.75
_LIGHT_VEH_H, _NIGHT_VEH_H, _BUSY_VEH_H = 1300.0, 600.0, 300.0
_STUCK_READINGS, _STUCK_S, STALLED_READINGS = 15, 300.0, 3
_FURTHEST_NEIGHBOUR_M, _SURELY_SEEN_VEHICLES = 5000.0, 30.0
# What a listed ramp or lane change between two detectors may do to the flow.
_JUNCTION_FACTOR = 1.3
# With neighbours on one side only, a step in the level may as well be the road's.
_ONE_SIDED_FACTOR = 1.2


@kernel
def follow(
    records: Any,
    stretch: Indices,
    judged_s: float,
    numbers: Indices,
    reports: Array,
    wild: Mask,
    stalled: Mask,
) -> float:
    """Takes the reports of the detectors `numbers`, in time order, and returns when it last judged.

    Args:
        stretch: for each record, how many junctions lie before it.
        reports: rows of density, speed, flow, time, interval and position. What is set aside becomes NaN.
        wild: for each value, whether it is known to be impossible. Spikes are added.
        stalled: for each report, whether its speed is zero although vehicles pass.
    """
    along = np.argsort(records["position_m"], kind="mergesort")
    start = 0
    for end in range(1, len(numbers) + 1):
        time_s = reports[start, 3]
        if end < len(numbers) and reports[end, 3] == time_s:
            continue
        if _is_blackout(records, numbers[start:end], reports[start:end]):
            wild[start:end] = True
        for entry in range(start, end):
            _hear(records[numbers[entry]], reports[entry], wild[entry], stalled[entry])
        if time_s >= judged_s + _JUDGED_EVERY_S:
            judged_s = time_s
            _judge(records, along, stretch, time_s)
        for entry in range(start, end):
            _set_aside(records[numbers[entry]], reports[entry], wild[entry])
        start = end
    return judged_s


@internal_kernel
def _is_blackout(records: Any, numbers: Indices, reports: Array) -> bool:
    """Every detector falls from busy to nothing at once. A road empties from one end, so the feed is down."""
    detectors, vehicles = 0, 0.0
    for entry in range(len(numbers)):
        own, report = records[numbers[entry]], reports[entry]
        if own.main:
            busy = own.accepted[FLOW] > _BUSY_VEH_H * own.lanes and report[3] - own.last_s <= 3 * report[4]
            if not (busy and np.fmax(report[FLOW], report[DENSITY]) == 0 and math.isnan(report[SPEED])):
                return False
            detectors, vehicles = detectors + 1, vehicles + own.accepted[FLOW] * report[4] / 3600
    return detectors > 1 and vehicles > _SURELY_SEEN_VEHICLES


@internal_kernel
def _hear(own: Any, report: Array, wild: Mask, stalled: bool) -> None:
    time_s, interval_s, position_m = report[3], report[4], report[5]
    own.moves |= abs(position_m - own.position_m) > MOVE_M
    stale = own.moves or time_s - own.last_s > 3 * interval_s
    # A count halves instead of starting anew, so that one stray value does not clear a stuck detector.
    own.stalled = own.stalled + 1 if stalled else own.stalled // 2
    for q in range(3):
        wild[q] |= not stale and is_spike(q, report, own, interval_s)
    for q in range(3):
        own.repeats[q] = (
            own.repeats[q] + 1 if report[q] == own.previous[q] and not stale else own.repeats[q] // 2
        )
        own.previous[q] = report[q]
        if stale or not wild[q]:
            own.accepted[q] = math.nan if wild[q] else report[q]
    density = math.nan if wild[DENSITY] else report[DENSITY]
    speed = math.nan if wild[SPEED] else report[SPEED]
    flow = density * speed if wild[FLOW] or math.isnan(report[FLOW]) else report[FLOW]
    light_speed = speed if speed > FREE_KM_H and not flow > _LIGHT_VEH_H * own.lanes else math.nan
    short, long = (
        math.exp((own.last_s - time_s) / _SHORT_MEMORY_S),
        math.exp((own.last_s - time_s) / _LONG_MEMORY_S),
    )
    own.recent_sum, own.recent_s = _added(own.recent_sum, own.recent_s, short, flow, interval_s)
    own.flow_sum, own.flow_s = _added(own.flow_sum, own.flow_s, long, flow, interval_s)
    own.speed_sum, own.speed_s = _added(own.speed_sum, own.speed_s, long, light_speed, interval_s)
    own.last_s, own.interval_s = time_s, interval_s


@internal_kernel
def _added(total: float, seconds: float, kept: float, value: float, interval_s: float) -> tuple[float, float]:
    kept = min(kept, 1.0)
    if math.isnan(value):
        return kept * total, kept * seconds
    return kept * total + value * interval_s, kept * seconds + interval_s


@internal_kernel
def _set_aside(own: Any, report: Array, wild: Mask) -> None:
    no_speed = own.fault >= Fault.STUCK or own.stalled >= STALLED_READINGS
    report[SPEED] *= own.speed_factor
    lost = False
    for q in range(3):
        faulty = no_speed if q == SPEED else own.fault >= Fault.BIASED_COUNT
        if (faulty or wild[q]) and not math.isnan(report[q]):
            report[q], lost = math.nan, True
    own.readings += 1
    own.set_aside += lost


@internal_kernel
def _judge(records: Any, along: Indices, stretch: Indices, time_s: float) -> None:
    """Each main-line detector beside the nearest sound one on each side, or at an end the next two."""
    screened = [
        n
        for n in along
        if records[n].main and records[n].fault < Fault.BIASED_COUNT and _is_heard(records[n], time_s)
    ]
    before = after = 0  # of the sound ones, how many lie before this place, and not beyond it
    for number in along:
        own = records[number]
        while before < len(screened) and records[screened[before]].position_m < own.position_m:
            before += 1
        while after < len(screened) and records[screened[after]].position_m <= own.position_m:
            after += 1
        first = after + 1 if before == 0 else before - 1
        second = before - 2 if after == len(screened) else after
        fault, own.speed_factor = Fault.NONE, 1.0
        if not _is_heard(own, time_s):
            fault = Fault.SILENT if own.last_s > -math.inf else Fault.NONE
        elif own.main and first < len(screened) and second >= 0:
            a, b = screened[first], screened[second]
            slack = _ONE_SIDED_FACTOR if before == 0 or after == len(screened) else 1.0
            slack_a = slack * (_JUNCTION_FACTOR if stretch[a] != stretch[number] else 1.0)
            slack_b = slack * (_JUNCTION_FACTOR if stretch[b] != stretch[number] else 1.0)
            fault = _fault_beside(own, records[a], records[b], slack, slack_a, slack_b)
        own.fault = fault.value
        # A speed that stays at zero is stuck, but leaves the counts to be judged on their own.
        named = max(own.fault, Fault.STUCK.value) if own.stalled >= STALLED_READINGS else own.fault
        if named > own.worst:
            own.worst, own.since_s = named, time_s


@internal_kernel
def _is_heard(own: Any, time_s: float) -> bool:
    return bool(time_s - own.last_s <= max(SILENT_S, 3 * own.interval_s) and not own.moves)


@internal_kernel
def _fault_beside(own: Any, a: Any, b: Any, slack: float, slack_a: float, slack_b: float) -> Fault:
    """`slack` is the factor that the road itself may put between speeds; the other two, between flows."""
    if max(abs(a.position_m - own.position_m), abs(b.position_m - own.position_m)) > _FURTHEST_NEIGHBOUR_M:
        return Fault.NONE
    if _is_dead(own, a, b):
        return Fault.DEAD
    if _is_frozen(own, a, b):
        return Fault.STUCK
    if min(own.speed_s, a.speed_s, b.speed_s) >= _LONG_RUN_S:
        speed, speed_a, speed_b = (
            own.speed_sum / own.speed_s,
            a.speed_sum / a.speed_s,
            b.speed_sum / b.speed_s,
        )
        factor = min(max(speed, min(speed_a, speed_b) / slack), max(speed_a, speed_b) * slack) / speed
        own.speed_factor = factor if max(factor, 1 / factor) > _SPEED_FACTOR else 1.0
    slacks = (slack_a, slack_b)
    sums, seconds = (own.recent_sum, a.recent_sum, b.recent_sum), (own.recent_s, a.recent_s, b.recent_s)
    # A queue stores vehicles for a while, so it raises no new doubt.
    excused = own.accepted[SPEED] < FREE_KM_H and own.fault < Fault.BIASED_COUNT
    fault = Fault.NONE if excused else _miscount(sums, seconds, slacks, own.lanes, _GROSS_FACTOR)
    if fault == Fault.NONE and own.flow_s >= _LONG_RUN_S:
        sums, seconds = (own.flow_sum, a.flow_sum, b.flow_sum), (own.flow_s, a.flow_s, b.flow_s)
        fault = _miscount(sums, seconds, slacks, own.lanes, _MILD_FACTOR)
    return Fault.BIASED_SPEED if fault == Fault.NONE and own.speed_factor != 1 else fault


@internal_kernel
def _miscount(sums: Any, seconds: Any, slacks: Any, lanes: float, factor: float) -> Fault:
    """From the mean flows of a detector and its two neighbours, if those are of much the same time."""
    if not min(seconds) > _SAME_TIME_SHARE * max(seconds):
        return Fault.NONE
    flow, flow_a, flow_b = sums[0] / seconds[0], sums[1] / seconds[1], sums[2] / seconds[2]
    least, most = min(flow_a / slacks[0], flow_b / slacks[1]), max(flow_a * slacks[0], flow_b * slacks[1])
    if least * seconds[0] / 3600 < _ENOUGH_VEHICLES:
        return Fault.NONE
    if max(flow_a, flow_b) < _NIGHT_VEH_H * lanes:
        factor *= factor  # a ramp that the road does not list may carry much of so little traffic
    if flow * factor < least:
        return Fault.LANE_SHORT
    return Fault.BIASED_COUNT if flow > factor * most else Fault.NONE


@internal_kernel
def _is_frozen(own: Any, a: Any, b: Any) -> bool:
    """A value stays exactly the same while the traffic evidently does not."""
    for q in range(3):
        frozen = own.repeats[q] >= max(_STUCK_READINGS, _STUCK_S / own.interval_s) and own.previous[q] > 0
        if frozen and max(a.repeats[q], b.repeats[q]) < _STUCK_READINGS / 3:
            return True
    return False


@internal_kernel
def _is_dead(own: Any, a: Any, b: Any) -> bool:
    """It sees nothing, several times over, while traffic passes on both sides."""
    repeats = max(own.repeats[DENSITY], own.repeats[FLOW])
    blind = np.fmax(own.previous[FLOW], own.previous[DENSITY]) == 0 and math.isnan(own.previous[SPEED])
    blind &= repeats >= max(2, 60 / own.interval_s)
    return bool(
        blind and a.previous[FLOW] > _BUSY_VEH_H * a.lanes and b.previous[FLOW] > _BUSY_VEH_H * b.lanes
    )
