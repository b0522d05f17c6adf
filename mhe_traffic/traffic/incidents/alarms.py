"""Turns the signs of incidents, row by row, into alarms that do not flicker."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.traffic.grid import Grid

COLUMNS = ["start_s", "end_s", "position_m", "lanes_blocked", "detected_s"]
# Signs this close together, or in neighbouring cells, belong to one incident.
_SAME_PLACE_M = 500.0
# An incident is over once it has shown no sign for this long.
_QUIET_S = 300.0


@dataclass
class _Suspicion:
    """`credit_s` is the time with signs less the time without. `lanes` is summed over `rows`."""

    start_s: float
    last_sign_s: float
    position_m: float
    lanes: float = 0.0
    rows: int = 0
    credit_s: float = 0.0
    detected_s: float = math.nan

    @property
    def raised(self) -> bool:
        return not math.isnan(self.detected_s)


class Alarms:
    """Follows the `lanes_blocked` layer through time. An alarm rests on no later row."""

    def __init__(self, grid: Grid, alarm_after_s: float) -> None:
        if not 0 <= alarm_after_s < math.inf:
            raise InputError(f"an alarm cannot come after {alarm_after_s:g} s; give 0 s or more")
        self._position_m, self._after_s = grid.position_m[: grid.n_main], alarm_after_s
        self._reach_m = np.maximum(_SAME_PLACE_M, 1.5 * grid.length_m[: grid.n_main])
        self._open: list[_Suspicion] = []
        self._cleared: list[_Suspicion] = []
        self._time_s: float | None = None

    def take(self, time_s: float, lanes_blocked: Array) -> None:
        """The next row, with one value per main-line cell."""
        passed_s = 0.0 if self._time_s is None else time_s - self._time_s
        self._time_s, unclaimed = time_s, lanes_blocked.copy()
        self._open = [s for s in self._open if self._follow(s, time_s, passed_s, unclaimed)]
        while unclaimed.any():
            self._open.append(_Suspicion(time_s - passed_s, time_s, self._position_m[unclaimed.argmax()]))
            self._follow(self._open[-1], time_s, 0.0, unclaimed)

    def table(self) -> pd.DataFrame:
        """One line per alarm so far. `end_s` is NaN until an incident is known to be over."""
        ends = [(s, s.last_sign_s) for s in self._cleared] + [(s, math.nan) for s in self._open if s.raised]
        lines = [
            (s.start_s, end_s, round(s.position_m, 1), max(round(s.lanes / s.rows), 1), s.detected_s)
            for s, end_s in ends
        ]
        table = pd.DataFrame(lines, columns=COLUMNS, dtype=float).astype({"lanes_blocked": int})
        return table.sort_values(["detected_s", "position_m"], ignore_index=True)

    def _follow(self, suspicion: _Suspicion, time_s: float, passed_s: float, unclaimed: Array) -> bool:
        """Take the signs near `suspicion` out of `unclaimed`, and tell whether it still stands."""
        near = np.abs(self._position_m - suspicion.position_m) <= self._reach_m
        signs = unclaimed * near
        unclaimed[near] = 0
        if signs.any():
            suspicion.lanes += signs.max()
            offset_m = self._position_m[signs.argmax()] - suspicion.position_m
            suspicion.position_m += offset_m * signs.max() / suspicion.lanes
            suspicion.rows += 1
            suspicion.last_sign_s = time_s
            suspicion.credit_s += passed_s
            if not suspicion.raised and suspicion.credit_s >= self._after_s - 1e-6:
                suspicion.detected_s = time_s
            return True
        if not suspicion.raised:
            suspicion.credit_s -= passed_s
            return suspicion.credit_s >= 0
        if time_s - suspicion.last_sign_s < _QUIET_S:
            return True
        self._cleared.append(suspicion)
        return False


def find_incidents(
    time_s: Array, layers: Mapping[str, Array], grid: Grid, alarm_after_s: float
) -> pd.DataFrame | None:
    """The table of an incidents file, or None if the method did not look for any."""
    if "lanes_blocked" not in layers:
        return None
    alarms = Alarms(grid, alarm_after_s)
    for row_time_s, lanes_blocked in zip(time_s, layers["lanes_blocked"], strict=True):
        alarms.take(float(row_time_s), lanes_blocked)
    return alarms.table()
