"""How far readings miss their predictions, and the warning when they keep missing by too much."""

import math
import warnings

from mhe_traffic.core.compiled import kernel
from mhe_traffic.core.errors import InnovationWarning

# A cumulative sum (Page 1954) of each step's mean squared innovation, in units of its variance. Where the
# noise is as stated it alarms about once in a million steps. The cap keeps a few wild readings from doing so.
_TOLERATED, _CAP, _ALARM = 2.5, 10.0, 30.0


@kernel
def wrapped(angle: float) -> float:
    """The same angle between −π and π. NaN stays NaN."""
    return angle - math.tau * ((angle + math.pi) // math.tau)


class InnovationWatch:
    """Warns once for each spell of innovations that are far too large."""

    def __init__(self) -> None:
        self._excess, self._since, self._warned = 0.0, 0, False

    def see(self, step: int, squares: float, count: int) -> None:
        """`squares` is eᵀS⁻¹e of the step's `count` innovations e, whose covariance is S."""
        if not count:
            return
        if not self._excess:
            if squares <= _TOLERATED * count:
                return
            self._since, self._warned = step, False
        self._excess = min(max(self._excess + min(squares / count, _CAP) - _TOLERATED, 0.0), _ALARM)
        if self._excess == _ALARM and not self._warned:
            self._warned = True
            message = (
                f"steps {self._since} to {step}: the readings miss the predictions by far more than the "
                "noise allows, so the estimate is worse than its standard deviations say. Check the model "
                "and the prior, or raise the noise levels; fit_noise finds them from a record"
            )
            warnings.warn(message, InnovationWarning, stacklevel=3)
