"""This module finds detectors whose speeds are useless: far too slow, or blind to queues.

Real traffic shows either symptom for a while. A short queue is slower than both neighbours, and the road
between two queues is faster than both. So the time with a symptom is set against the time with readings that
such a fault could not have given: over whole records, and reading by reading in a CUSUM test (Page 1954).
"""

from typing import Any

import pandas as pd

from mhe_traffic.core.jit.kernels import internal_kernel
from mhe_traffic.traffic.readings import FLOW, SPEED
from mhe_traffic.traffic.tuning import ACCELERATION_M, FREE_KM_H, LIGHT_KM_H, QUEUED_SHARE

# The two tests, as indices of a detector's `symptom_s`, `contrary_s`, `cusum_s` and `is_known`.
TOO_SLOW = 0
BLIND = 1

LIGHT_VEH_H = 1300.0  # per lane
GROSS_FACTOR = 1.5
BIAS_FACTOR = 1.22
_THRESHOLD_S = 1800.0
_HEAVY_TRAFFIC_THRESHOLD_S = 7200.0  # a bottleneck can hold a short queue for hours
_CONTRARY_WEIGHT = 9.0  # so a symptom must show in nine comparisons of ten
# The CUSUM of a detector that has long been good, and of one that has long been faulty.
LOWEST_S = -3 * _THRESHOLD_S
HIGHEST_S = 6 * _THRESHOLD_S
_SAME_QUEUE_M = 2000.0  # neighbours that are further off may well lie in two queues


def faults_of_a_record(times: pd.DataFrame) -> dict[int, pd.Series]:
    """Return, for each test, which detectors have its fault.

    Args:
        times: a line per detector, with the columns of `summed_times`.
    """
    is_mostly_slow = times["slow"] - times["not_slow"] >= _THRESHOLD_S
    is_slow_without_a_queue = is_mostly_slow & (times["slow_in_light_traffic"] >= _THRESHOLD_S)
    is_always_slow = times["slow"] - _CONTRARY_WEIGHT * times["not_slow"] >= _HEAVY_TRAFFIC_THRESHOLD_S
    is_blind = times["blind"] - _CONTRARY_WEIGHT * times["not_blind"] >= _THRESHOLD_S
    return {TOO_SLOW: is_slow_without_a_queue | is_always_slow, BLIND: is_blind}


def summed_times(detectors: Any) -> dict[str, Any]:
    """Return the seconds for and against each fault, from an array of `DETECTOR_STATE`."""
    return {
        "slow": detectors["symptom_s"][:, TOO_SLOW] + detectors["slow_in_heavy_traffic_s"],
        "slow_in_light_traffic": detectors["symptom_s"][:, TOO_SLOW],
        "not_slow": detectors["contrary_s"][:, TOO_SLOW],
        "blind": detectors["symptom_s"][:, BLIND],
        "not_blind": detectors["contrary_s"][:, BLIND],
    }


@internal_kernel
def check_too_slow(own: Any, a: Any, b: Any, elapsed_s: float) -> None:
    """Compare a detector's latest speed with those of its neighbours `a` and `b`, if they are both free."""
    if not (a.accepted[SPEED] > FREE_KM_H and b.accepted[SPEED] > FREE_KM_H):
        return
    factor = min(a.accepted[SPEED], b.accepted[SPEED]) / own.accepted[SPEED]
    if factor < BIAS_FACTOR:
        _add_contrary(own, TOO_SLOW, elapsed_s)
    elif factor > GROSS_FACTOR:
        if own.is_known[TOO_SLOW] or (_is_light(a) and _is_light(b)):
            _add_symptom(own, TOO_SLOW, elapsed_s)
        else:
            own.slow_in_heavy_traffic_s += elapsed_s


@internal_kernel
def check_blind(own: Any, a: Any, b: Any, elapsed_s: float) -> None:
    """Compare a detector's latest speed with those of its neighbours, `a` upstream and `b` downstream."""
    speed = own.accepted[SPEED]
    if speed < FREE_KM_H and (a.accepted[SPEED] < FREE_KM_H or b.accepted[SPEED] < FREE_KM_H):
        _add_contrary(own, BLIND, elapsed_s)
    elif speed > LIGHT_KM_H and _has_a_queue(a, own) and _has_a_queue(b, own):
        _add_symptom(own, BLIND, elapsed_s)
    elif _shows_a_bottleneck(own, a, b) and not own.is_known[BLIND]:
        _add_contrary(own, BLIND, elapsed_s / _CONTRARY_WEIGHT)


@internal_kernel
def has_fault(own: Any, test: int) -> bool:
    """Return whether the test `TOO_SLOW` or `BLIND` finds its fault at present."""
    return bool(own.cusum_s[test] > _THRESHOLD_S)


@internal_kernel
def _add_symptom(own: Any, test: int, elapsed_s: float) -> None:
    own.symptom_s[test] += elapsed_s
    own.cusum_s[test] = min(own.cusum_s[test] + elapsed_s, HIGHEST_S)


@internal_kernel
def _add_contrary(own: Any, test: int, elapsed_s: float) -> None:
    own.contrary_s[test] += elapsed_s
    lowest_s = _THRESHOLD_S if own.is_known[test] else LOWEST_S  # a known fault returns with its symptom
    own.cusum_s[test] = max(own.cusum_s[test] - _CONTRARY_WEIGHT * elapsed_s, lowest_s)


@internal_kernel
def _is_light(detector: Any) -> bool:
    return bool(detector.accepted[FLOW] < LIGHT_VEH_H * detector.lanes)


@internal_kernel
def _shows_a_bottleneck(own: Any, a: Any, b: Any) -> bool:
    """Return whether a queue ends upstream, far enough for the detector to be free in earnest."""
    has_room = own.position_m - a.position_m > ACCELERATION_M
    return bool(has_room and _has_a_queue(a, own) and b.accepted[SPEED] > LIGHT_KM_H)


@internal_kernel
def _has_a_queue(neighbour: Any, own: Any) -> bool:
    """Return whether a near neighbour is queued, if the detector's own speed is the free one."""
    is_near = abs(neighbour.position_m - own.position_m) <= _SAME_QUEUE_M
    return bool(is_near and neighbour.accepted[SPEED] < min(FREE_KM_H, QUEUED_SHARE * own.accepted[SPEED]))
