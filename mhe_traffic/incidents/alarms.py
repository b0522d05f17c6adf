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
# Shorter counts scatter by a lane's worth.
_SHORTEST_CLOSURE_S = 120.0


class Incident(NamedTuple):
    """An incident is one line of an incidents file. `end_s` is NaN until it is known to be over.

    The worst closure is unknown for an alarm from a checkpoint that did not keep it.
    """

    start_s: float
    end_s: float
    position_m: float
    lanes_blocked: int
    detected_s: float
    worst_lanes_blocked: float = math.nan
    worst_start_s: float = math.nan
    worst_end_s: float = math.nan
    lowest_flow_veh_h: float = math.nan
    lanes: float = math.nan  # of the road there

    @classmethod
    def of(cls, line: pd.Series) -> "Incident":
        """Return the incident of a line in an incidents file."""
        return cls(*line[list(cls._fields)].astype(float))

    def in_words(self) -> str:
        """Describe the incident in a note."""
        end = note("and not yet over") if math.isnan(self.end_s) else note("to {:time}", self.end_s)
        template = "Incident at {:place} from {:time} {}: {}; alarm at {:time}."
        return note(template, self.position_m, self.start_s, end, self.closure_in_words(), self.detected_s)

    def closure_in_words(self) -> str:
        """Say how many lanes were blocked, at worst and otherwise, and how low the flow fell."""
        closure = note("{} blocked", self._lanes_in_words(self.lanes_blocked))
        if self.worst_lanes_blocked > self.lanes_blocked:
            template = "{} blocked from {:time} to {:time}, otherwise about {}"
            worst = self._lanes_in_words(self.worst_lanes_blocked)
            closure = note(template, worst, self.worst_start_s, self.worst_end_s, int(self.lanes_blocked))
        if math.isnan(self.lowest_flow_veh_h):
            return closure
        return note("{}, with the flow down to {:flow}", closure, self.lowest_flow_veh_h)

    def _lanes_in_words(self, count: float) -> str:
        if count >= self.lanes:
            return "all lanes"
        return "1 lane" if count == 1 else f"{count:g} lanes"


@dataclass
class _Candidate:
    """A candidate gathers the signs at one position. Checkpoints store its fields by name.

    Attributes:
        votes: how many signs gave 1, 2, ... blocked lanes.
        credit_s: the time with signs less the time without.
        detected_s: when its alarm was raised, or None until then.
        latest_lanes: what the signs have given without a break since `latest_start_s`.
        worst_lanes: the most lanes that they gave for long enough, from `worst_start_s` to `worst_end_s`.
    """

    start_s: float
    last_sign_s: float
    position_m: float
    votes: list[int] = field(default_factory=lambda: [0] * MOST_BLOCKED)
    credit_s: float = 0.0
    detected_s: float | None = None
    latest_lanes: int = 0
    latest_start_s: float = math.nan
    worst_lanes: int = 0
    worst_start_s: float = math.nan
    worst_end_s: float = math.nan
    lowest_flow_veh_h: float = math.nan
    lanes: float = math.nan

    def add_sign(
        self, start_s: float, end_s: float, position_m: float, lanes: int, flow_veh_h: float
    ) -> None:
        """Take the sign of a row, which gives these blocked lanes and this flow past them."""
        self.votes[min(lanes, MOST_BLOCKED) - 1] += 1
        self.position_m += (position_m - self.position_m) / sum(self.votes)
        self.lowest_flow_veh_h = float(np.fmin(self.lowest_flow_veh_h, flow_veh_h))
        if lanes != self.latest_lanes or start_s != self.last_sign_s:
            self.latest_lanes = lanes
            self.latest_start_s = start_s
        self.last_sign_s = end_s
        has_lasted = end_s - self.latest_start_s >= _SHORTEST_CLOSURE_S
        if has_lasted and (lanes > self.worst_lanes or self.latest_start_s == self.worst_start_s):
            self.worst_lanes = lanes
            self.worst_start_s = self.latest_start_s
            self.worst_end_s = end_s

    def incident(self, end_s: float = math.nan) -> Incident:
        """Return the incident of a candidate whose alarm has been raised."""
        assert self.detected_s is not None
        lanes = 1 + int(np.cumsum(self.votes).searchsorted(_LANES_QUANTILE * sum(self.votes)))
        return Incident(
            self.start_s,
            end_s,
            round(self.position_m, 1),
            lanes,
            self.detected_s,
            max(self.worst_lanes, lanes),
            self.worst_start_s,
            self.worst_end_s,
            round(self.lowest_flow_veh_h, 0),
            self.lanes,
        )


class Alarms:
    """Alarms are raised and ended from an `IncidentDetector`'s layers. None rests on a later row.

    Args:
        alarm_after_s: by how long signs must outweigh their absence. With 0, the first sign is enough.
    """

    def __init__(self, grid: Grid, alarm_after_s: float) -> None:
        if not 0 <= alarm_after_s < math.inf:
            raise InputError(f"an alarm cannot come after {alarm_after_s:g} s; give 0 s or more")
        self._persistence_s = alarm_after_s
        self._position_m = grid.position_m[: grid.n_main]
        self._lanes = np.ceil(grid.lanes[: grid.n_main])
        self._same_incident_m = np.maximum(SAME_INCIDENT_M, 1.5 * grid.length_m[: grid.n_main])
        self._open: list[_Candidate] = []
        self._cleared: list[Incident] = []
        self._time_s: float | None = None

    def take(self, time_s: float, layers: Mapping[str, Array]) -> list[Incident]:
        """Take the next row's layers, by main-line cell, and return the alarms that it ends or raises."""
        if "lanes_blocked" not in layers:
            return []
        before_s = time_s if self._time_s is None else self._time_s
        self._time_s = time_s
        self._position_m = layers.get("blocked_at_m", self._position_m)
        unassigned = layers["lanes_blocked"].copy()
        n_cleared_before = len(self._cleared)
        self._open = [
            candidate for candidate in self._open if self._update(candidate, before_s, unassigned, layers)
        ]
        while unassigned.any():
            new = _Candidate(before_s, time_s, self._position_m[unassigned.argmax()])
            new.credit_s = before_s - time_s  # so that its first sign earns none
            self._open.append(new)
            self._update(new, before_s, unassigned, layers)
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

    def _update(
        self, candidate: _Candidate, before_s: float, unassigned: Array, layers: Mapping[str, Array]
    ) -> bool:
        """Take the signs near `candidate` out of `unassigned`, and return whether it stays open."""
        assert self._time_s is not None
        elapsed_s = self._time_s - before_s
        near = np.abs(self._position_m - candidate.position_m) <= self._same_incident_m
        signs = unassigned * near
        unassigned[near] = 0
        raised = candidate.detected_s is not None
        if signs.any():
            cell = signs.argmax()
            lanes = max(round(signs[cell]), 1)
            flow_veh_h = np.fmin.reduce(layers["discharge_veh_h"][near])
            candidate.add_sign(before_s, self._time_s, self._position_m[cell], lanes, flow_veh_h)
            candidate.lanes = float(self._lanes[cell])
            candidate.credit_s += elapsed_s
            reported = "reported" in layers and layers["reported"][cell]
            if not raised and (reported or candidate.credit_s >= self._persistence_s - 1e-6):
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
    table = pd.DataFrame(incidents, columns=Incident._fields, dtype=float)
    table = table.astype({"lanes_blocked": int, "worst_lanes_blocked": "Int64", "lanes": "Int64"})
    return table.sort_values(["detected_s", "position_m"], ignore_index=True)
