"""A table of the road file keeps a digest of earlier days. `docs/history.md` has its format."""

import base64
import math
import zlib
from typing import Any, Self

import numpy as np
from pydantic import Field as Key
from pydantic import PositiveFloat, model_validator

from mhe_traffic.core.arrays import Array
from mhe_traffic.traffic.clock import DAY_S
from mhe_traffic.traffic.table import Table

MOST_VALUES = 3_000_000
_MISSING = 255


class EarlierDays(Table):
    """These are whole days of valid readings, one byte a value. `calibrate` writes them, not a person."""

    interval_s: PositiveFloat
    day_start_s: float  # after midnight: the quietest time, at which one day ends and the next begins
    dated: bool  # whether the days count from 1970 on a wall clock, or from a record's time zero
    days: tuple[int, ...] = Key(min_length=1)
    sensors: tuple[str, ...] = Key(min_length=1)
    links: tuple[str, ...]
    positions_m: tuple[float, ...]
    largest: tuple[PositiveFloat, PositiveFloat, PositiveFloat]  # density, speed and flow
    packed: str = Key(repr=False)

    @classmethod
    def of(cls, values: Array, **keys: Any) -> Self:
        """Pack (days, intervals, detectors, 3) densities, speeds and flows, with NaN for what is missing."""
        largest = np.ceil(np.nan_to_num(values).max(axis=(0, 1, 2))).clip(min=1)
        codes = np.nan_to_num((np.sqrt(values / largest) * (_MISSING - 1)).round(), nan=_MISSING)
        packed = base64.b64encode(zlib.compress(codes.astype(np.uint8).T.tobytes())).decode()
        return cls(largest=largest.tolist(), packed=packed, **keys)

    def values(self) -> Array:
        """Unpack what `of` was given, to within 0.4 % of the largest."""
        shape = 3, len(self.sensors), slots_per_day(self.interval_s), len(self.days)
        try:
            size = min(math.prod(shape), MOST_VALUES)
            packed = zlib.decompressobj().decompress(base64.b64decode(self.packed), size + 1)
            codes = np.frombuffer(packed, np.uint8).reshape(shape).T
        except (ValueError, zlib.error):
            raise ValueError("the earlier days are damaged; calibrate again, or delete this table") from None
        return np.where(codes == _MISSING, np.nan, (codes / (_MISSING - 1)) ** 2 * self.largest)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not len(self.sensors) == len(self.links) == len(self.positions_m):
            raise ValueError("sensors, links and positions_m must be equally long")
        self.values()
        return self


def slots_per_day(interval_s: float) -> int:
    """Return how many intervals cover a day."""
    return math.ceil(DAY_S / interval_s - 1e-6)
