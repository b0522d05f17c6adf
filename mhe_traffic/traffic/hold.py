"""A sensor's latest value stands in for its present one, for as long as it is fresh."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array


class ZeroOrderHold:
    """A zero-order hold keeps each entry's latest value until that value expires.

    Attributes:
        values: the latest value of each entry, expired or not; NaN before the first.
        expires_s: the last time at which each value holds.
    """

    def __init__(self, *shape: int) -> None:
        self.values = np.full(shape, np.nan)
        self.expires_s = np.full(shape, -np.inf)

    def put(self, index: Any, values: ArrayLike, expires_s: ArrayLike) -> None:
        """Replace the entries at a NumPy `index`."""
        self.values[index] = values
        self.expires_s[index] = expires_s

    def at(self, time_s: float) -> Array:
        """Return the values that hold at this time, with NaN for the others."""
        return np.where(self.expires_s >= time_s, self.values, np.nan)
