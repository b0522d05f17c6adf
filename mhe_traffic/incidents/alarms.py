"""Turns the signs of incidents, row by row, into alarms that do not flicker."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError
from mhe_traffic.traffic.blockage import MOST_BLOCKED
from mhe_traffic.traffic.display import note
from mhe_traffic.traffic.grid import Grid

# Signs this close together, or in neighbouring cells, belong to one incident.
SAME_PLACE_M = 1000.0
# An incident is over once it has shown no sign for this long.
QUIET_S = 300.0
# Lanes reopen one by one, so the signs' mean would understate an incident.
_WORST_QUANTILE = 0.75


class Incident(NamedTuple):
    """A line of an incidents file. `end_s` is NaN until it is known to be over."""

    start_s: float
    end_s: float
    position_m: float
    lanes_blocked: int
    detected_s: float

    def in_words(self) -> str:
        lanes = "1 lane" if self.lanes_blocked == 1 else f"{self.lanes_blocked} lanes"
        end = note("and not yet over") if math.isnan(self.end_s) else note("to {:time}", self.end_s)
        template = "Incident at {:place} from {:time} {}: {} blocked, alarm at {:time}."
        return note(template, self.position_m, self.start_s, end, lanes, self.detected_s)


@dataclass
class _Suspicion:
    """`credit_s` is the time with signs less the time without. `votes` counts signs of 1, 2, ... lanes."""

    start_s: float
    last_sign_s: float
    position_m: float
    votes: list[int] = field(default_factory=lambda: [0] * MOST_BLOCKED)
    credit_s: float = 0.0
    detected_s: float | None = None

    def incident(self, end_s: float = math.nan) -> Incident:
        assert self.detected_s is not None
        lanes = 1 + int(np.cumsum(self.votes).searchsorted(_WORST_QUANTILE * sum(self.votes)))
        return Incident(self.start_s, end_s, round(self.position_m, 1), lanes, self.detected_s)


class Alarms:
    """Follows a `IncidentDetector`'s layers through time. An alarm rests on no later row."""

    def __init__(self, grid: Grid, alarm_after_s: float) -> None:
        if not 0 <= alarm_after_s < math.inf:
            raise InputError(f"an alarm cannot come after {alarm_after_s:g} s; give 0 s or more")
        # Rows between two rounds of readings only repeat a sign, and do not bear it out.
        self._after_s = alarm_after_s and max(alarm_after_s, grid.road.reading_interval_s or 0)
        self._position_m = grid.position_m[: grid.n_main]
        self._reach_m = np.maximum(SAME_PLACE_M, 1.5 * grid.length_m[: grid.n_main])
        self._open: list[_Suspicion] = []
        self._cleared: list[Incident] = []
        self._time_s: float | None = None

    def take(self, time_s: float, layers: Mapping[str, Array]) -> list[Incident]:
        """The next row, with one value per main-line cell. Returns the alarms that it raises or ends."""
        passed_s = 0.0 if self._time_s is None else time_s - self._time_s
        self._time_s, unclaimed, cleared = time_s, layers["lanes_blocked"].copy(), len(self._cleared)
        reported = layers.get("reported", 0 * unclaimed)
        self._position_m = layers.get("blocked_at_m", self._position_m)
        self._open = [s for s in self._open if self._follow(s, passed_s, unclaimed, reported)]
        while unclaimed.any():
            self._open.append(_Suspicion(time_s - passed_s, time_s, self._position_m[unclaimed.argmax()]))
            self._follow(self._open[-1], 0.0, unclaimed, reported)
        return self._cleared[cleared:] + [s.incident() for s in self._open if s.detected_s == time_s]

    def incidents(self) -> list[Incident]:
        """One for each alarm so far."""
        return self._cleared + [s.incident() for s in self._open if s.detected_s is not None]

    def facts(self) -> dict[str, Any]:
        """All that is remembered, for JSON."""
        return {"time_s": self._time_s, "open": list(map(asdict, self._open)), "cleared": list(self._cleared)}

    def restore(self, facts: Mapping[str, Any]) -> None:
        self._time_s, self._open = facts["time_s"], [_Suspicion(**each) for each in facts["open"]]
        self._cleared = [Incident(*line) for line in facts["cleared"]]

    def _follow(self, suspicion: _Suspicion, passed_s: float, unclaimed: Array, reported: Array) -> bool:
        """Take the signs near `suspicion` out of `unclaimed`, and tell whether it still stands."""
        assert self._time_s is not None
        near = np.abs(self._position_m - suspicion.position_m) <= self._reach_m
        signs, raised = unclaimed * near, suspicion.detected_s is not None
        unclaimed[near] = 0
        if signs.any():
            cell = signs.argmax()
            suspicion.votes[min(max(round(signs[cell]), 1), MOST_BLOCKED) - 1] += 1
            suspicion.position_m += (self._position_m[cell] - suspicion.position_m) / sum(suspicion.votes)
            suspicion.last_sign_s = self._time_s
            suspicion.credit_s += passed_s
            if not raised and (reported[cell] or suspicion.credit_s >= self._after_s - 1e-6):
                suspicion.detected_s = self._time_s
            return True
        if not raised:
            suspicion.credit_s -= passed_s
            return suspicion.credit_s >= 0
        if self._time_s - suspicion.last_sign_s < QUIET_S:
            return True
        self._cleared.append(suspicion.incident(suspicion.last_sign_s))
        return False


def incident_table(incidents: list[Incident]) -> pd.DataFrame:
    table = pd.DataFrame(incidents, columns=Incident._fields, dtype=float).astype({"lanes_blocked": int})
    return table.sort_values(["detected_s", "position_m"], ignore_index=True)


def find_incidents(
    time_s: Array, layers: Mapping[str, Array], grid: Grid, alarm_after_s: float
) -> pd.DataFrame | None:
    """The table of an incidents file, or None if the method did not look for any."""
    if "lanes_blocked" not in layers:
        return None
    alarms = Alarms(grid, alarm_after_s)
    for row, row_time_s in enumerate(time_s):
        alarms.take(float(row_time_s), {name: layer[row] for name, layer in layers.items()})
    return incident_table(alarms.incidents())
