"""How far readings miss their predictions, and the warning when they keep missing by too much."""

import math
import warnings

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.compiled import kernel
from mhe_traffic.core.errors import InnovationWarning

# A cumulative sum (Page 1954) of each step's mean squared innovation, in units of its variance. Where the
# noise is as stated it alarms about once in a million steps. The cap keeps a few wild readings from doing so.
_TOLERATED, _CAP, _ALARM = 2.5, 10.0, 30.0


@kernel
def wrapped(angle: float) -> float:
    """The same angle between −π and π. NaN stays NaN."""
    return angle - math.tau * ((angle + math.pi) // math.tau)


def new_watch() -> Array:
    """What `watch_alarms` remembers: the sum so far, and whether this spell has had its alarm."""
    return np.zeros(2)


@kernel(_nrt=False)
def watch_alarms(watch: Array, squares: float, count: int) -> bool:
    """Take note of a step. True once for each spell of innovations that are far too large.

    `squares` is eᵀS⁻¹e of the step's `count` innovations e, whose covariance is S.
    """
    if count:
        watch[0] = min(max(watch[0] + min(squares / count, _CAP) - _TOLERATED, 0.0), _ALARM)
    alarms = watch[0] == _ALARM and not watch[1]
    watch[1] = 1.0 if alarms or (watch[1] and watch[0]) else 0.0
    return alarms


def warn_of_innovations(step: int) -> None:
    warnings.warn(
        f"step {step}: the latest readings miss the predictions by far more than the noise allows, so the "
        "estimate is worse than its standard deviations say. Check the model and the prior, or raise the "
        "noise levels; fit_noise finds them from a record",
        InnovationWarning,
        stacklevel=3,
    )
