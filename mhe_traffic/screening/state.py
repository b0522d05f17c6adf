"""This module defines what screening remembers of a detector, and the faults that it can have."""

import math
from enum import IntEnum
from typing import Any

import numpy as np

from mhe_traffic.core.arrays import Array, record_type
from mhe_traffic.core.jit.kernels import internal_kernel
from mhe_traffic.screening.speed_faults import (
    BLIND,
    TOO_SLOW,
    has_fault,
)
from mhe_traffic.traffic.readings import DENSITY, FLOW, SPEED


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

BUSY_VEH_H = 300.0  # per lane
STALLED_READINGS = 3


@internal_kernel
def is_empty(values: Array) -> bool:
    return bool(np.fmax(values[FLOW], values[DENSITY]) == 0 and math.isnan(values[SPEED]))


@internal_kernel
def has_valid_speed(own: Any) -> bool:
    is_stuck = own.fault >= Fault.STUCK or own.stalled >= STALLED_READINGS
    return not (is_stuck or has_fault(own, TOO_SLOW) or has_fault(own, BLIND))
