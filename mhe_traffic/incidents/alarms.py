"""This module turns the signs of incidents, row by row, into alarms by a persistence test."""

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
SAME_INCIDENT_M = 1000.0
# An incident is over once it has shown no sign for this long.
CLEARANCE_S = 300.0
# Lanes reopen one by one, so the signs' mean would understate an incident.
_LANES_QUANTILE = 0.75


class Incident(NamedTuple):
    """An incident is one line of an incidents file. `end_s` is NaN until it is known to be over."""

    start_s: float
    end_s: float
    position_m: float
    lanes_blocked: int
    detected_s: float

    def in_words(self) -> str:
        """Describe the incident in a note."""
        lanes = "1 lane" if self.lanes_blocked == 1 else f"{self.lanes_blocked} lanes"
        end = note("and not yet over") if math.isnan(self.end_s) else note("to {:time}", self.end_s)
        template = "Incident at {:place} from {:time} {}: {} blocked, alarm at {:time}."
        return note(template, self.position_m, self.start_s, end, lanes, self.detected_s)


@dataclass
class _Candidate:
    """A candidate gathers the signs at one position. Checkpoints store its fields by name.

    Attributes:
        votes: how many signs gave 1, 2, ... blocked lanes.
        credit_s: the time with signs less the time without.
        detected_s: when its alarm was raised, or None until then.
    """

    start_s: float
    last_sign_s: float
    position_m: float
    votes: list[int] = field(default_factory=lambda: [0] * MOST_BLOCKED)
    credit_s: float = 0.0
    detected_s: float | None = None

    def incident(self, end_s: float = math.nan) -> Incident:
        """Return the incident of a candidate whose alarm has been raised."""
        assert self.detected_s is not None
        lanes = 1 + int(np.cumsum(self.votes).searchsorted(_LANES_QUANTILE * sum(self.votes)))
        return Incident(self.start_s, end_s, round(self.position_m, 1), lanes, self.detected_s)


class Alarms:
    """Alarms are raised and ended from an `IncidentDetector`'s layers. None rests on a later row.

    Args:
        alarm_after_s: by how long signs must outweigh their absence. With 0, the first sign is enough.
    """

    def __init__(self, grid: Grid, alarm_after_s: float) -> None:
        if not 0 <= alarm_after_s < math.inf:
            raise InputError(f"an alarm cannot come after {alarm_after_s:g} s; give 0 s or more")
        self._persistence_s = 0.0
        if alarm_after_s > 0:
            # Rows between two rounds of readings only repeat a sign, and do not confirm it.
            self._persistence_s = max(alarm_after_s, grid.road.reading_interval_s or 0)
        self._position_m = grid.position_m[: grid.n_main]
        self._same_incident_m = np.maximum(SAME_INCIDENT_M, 1.5 * grid.length_m[: grid.n_main])
        self._open: list[_Candidate] = []
        self._cleared: list[Incident] = []
        self._time_s: float | None = None

    def take(self, time_s: float, layers: Mapping[str, Array]) -> list[Incident]:
        """Take the next row's layers, by main-line cell, and return the alarms that it ends or raises."""
        elapsed_s = 0.0 if self._time_s is None else time_s - self._time_s
        self._time_s = time_s
        self._position_m = layers.get("blocked_at_m", self._position_m)
        unassigned = layers["lanes_blocked"].copy()
        reported = layers.get("reported", np.zeros_like(unassigned))
        n_cleared_before = len(self._cleared)
        self._open = [
            candidate for candidate in self._open if self._update(candidate, elapsed_s, unassigned, reported)
        ]
        while unassigned.any():
            new = _Candidate(time_s - elapsed_s, time_s, self._position_m[unassigned.argmax()])
            self._open.append(new)
            self._update(new, 0.0, unassigned, reported)
        raised = [candidate.incident() for candidate in self._open if candidate.detected_s == time_s]
        return self._cleared[n_cleared_before:] + raised

    def incidents(self) -> list[Incident]:
        """Return one incident for each alarm so far."""
        ongoing = [candidate.incident() for candidate in self._open if candidate.detected_s is not None]
        return self._cleared + ongoing

    def snapshot(self) -> dict[str, Any]:
        """Return the running state, for a checkpoint's JSON metadata."""
        return {"time_s": self._time_s, "open": list(map(asdict, self._open)), "cleared": list(self._cleared)}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Return to the state of a `snapshot`."""
        self._time_s = snapshot["time_s"]
        self._open = [_Candidate(**fields) for fields in snapshot["open"]]
        self._cleared = [Incident(*line) for line in snapshot["cleared"]]

    def _update(self, candidate: _Candidate, elapsed_s: float, unassigned: Array, reported: Array) -> bool:
        """Take the signs near `candidate` out of `unassigned`, and return whether it stays open."""
        assert self._time_s is not None
        near = np.abs(self._position_m - candidate.position_m) <= self._same_incident_m
        signs = unassigned * near
        unassigned[near] = 0
        raised = candidate.detected_s is not None
        if signs.any():
            cell = signs.argmax()
            lanes = min(max(round(signs[cell]), 1), MOST_BLOCKED)
            candidate.votes[lanes - 1] += 1
            candidate.position_m += (self._position_m[cell] - candidate.position_m) / sum(candidate.votes)
            candidate.last_sign_s = self._time_s
            candidate.credit_s += elapsed_s
            if not raised and (reported[cell] or candidate.credit_s >= self._persistence_s - 1e-6):
                candidate.detected_s = self._time_s
            return True
        if not raised:
            candidate.credit_s -= elapsed_s
            return candidate.credit_s >= 0
        if self._time_s - candidate.last_sign_s < CLEARANCE_S:
            return True
        self._cleared.append(candidate.incident(candidate.last_sign_s))
        return False


def incident_table(incidents: list[Incident]) -> pd.DataFrame:
    """Return the table of an incidents file, in the order of the alarms."""
    table = pd.DataFrame(incidents, columns=Incident._fields, dtype=float).astype({"lanes_blocked": int})
    return table.sort_values(["detected_s", "position_m"], ignore_index=True)


def find_incidents(
    time_s: Array, layers: Mapping[str, Array], grid: Grid, alarm_after_s: float
) -> pd.DataFrame | None:
    """Raise the alarms of a whole result.

    Args:
        time_s: (rows,) the rows' times.
        layers: the incident detector's, each (rows, main-line cells).

    Returns:
        The table of an incidents file, or None if the method did not look for any.
    """
    if "lanes_blocked" not in layers:
        return None
    alarms = Alarms(grid, alarm_after_s)
    for row, row_time_s in enumerate(time_s):
        alarms.take(float(row_time_s), {name: layer[row] for name, layer in layers.items()})
    return incident_table(alarms.incidents())
