"""How far readings miss their predictions, and the warning when they keep missing by too much."""

import math
import warnings

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import InnovationWarning, outside_level
from mhe_traffic.core.jit.kernels import kernel

# A cumulative sum (Page 1954) of each step's mean squared innovation, in units of its variance. Where the
# noise is as stated it alarms about once in a million steps. The cap keeps a few wild readings from doing so.
_TOLERATED, _CAP, _ALARM = 2.5, 10.0, 30.0
_AT_ONCE = 1e4  # a hundred standard deviations: no estimate survives that
NO_ALARM, ALL_OUTPUTS = -2, -1


@kernel
def wrapped(angle: float) -> float:
    """The same angle between −π and π. NaN stays NaN."""
    return angle - math.tau * ((angle + math.pi) // math.tau)


def new_watch(outputs: int = 0) -> Array:
    """For all outputs together, then for each: the sum so far, and whether this spell has had its alarm."""
    return np.zeros(2 + 2 * outputs)


@kernel(_nrt=False)
def watch_alarms(watch: Array, squares: float, count: int) -> bool:
    """Take note of a step. True once for each spell of innovations that are far too large.

    `squares` is eᵀS⁻¹e of the step's `count` innovations e, whose covariance is S.
    """
    if count:
        excess = _ALARM if squares > _AT_ONCE * count else min(squares / count, _CAP) - _TOLERATED
        watch[0] = min(max(watch[0] + excess, 0.0), _ALARM)
    alarms = watch[0] == _ALARM and not watch[1]
    watch[1] = 1.0 if alarms or (watch[1] and watch[0]) else 0.0
    return alarms


@kernel(_nrt=False)
def first_alarm(watch: Array, squares: float, count: int, whitened: Array, outputs: Indices) -> int:
    """As `watch_alarms`, and for each of `outputs` by its whitened innovation, lest many good ones hide it.

    Returns the output that alarms, `ALL_OUTPUTS` or `NO_ALARM`.
    """
    found = ALL_OUTPUTS if watch_alarms(watch, squares, count) else NO_ALARM
    for j in range(len(whitened)):
        own = watch[2 + 2 * outputs[j] :]
        if watch_alarms(own, min(whitened[j] ** 2, _CAP), np.int64(1)) and not watch[1]:
            found = outputs[j]
    return found


def warn_of_innovations(step: int, output: str = "") -> None:
    whose = f" of {output}" if output else ""
    warnings.warn(
        f"step {step}: the latest readings{whose} miss the predictions by far more than the noise allows, so "
        "the estimate is worse than its standard deviations say. Check the model and the prior, or raise the "
        "noise levels; fit_noise finds them from a record",
        InnovationWarning,
        stacklevel=outside_level(),
    )
