"""This module detects incidents in the screened readings. It runs beside the estimator, and never feeds it.

An incident is the head of a queue that discharges far less than the capacity there. Recurrent queues come to
do so too, but by degrees, and a faulty detector can look like one. So an incident needs more evidence to
begin than to continue. A sign is one row's finding that lanes are blocked; `alarms` makes alarms of them.
"""

import math
from bisect import bisect
from collections.abc import Callable, Mapping

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.history.profiles import HistoricalProfiles
from mhe_traffic.incidents.alarms import CLEARANCE_S, SAME_INCIDENT_M
from mhe_traffic.incidents.heads import QueueDischarge, QueueHead, stationary_heads
from mhe_traffic.incidents.recurrent import is_recurrent
from mhe_traffic.incidents.segments import READING, Segments, main_line_readings
from mhe_traffic.traffic.blockage import lanes_that_cost
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.tuning import BLOCKED_FLOW_SHARE, BREAKDOWN_SHARE, FREE_SHARE, SUSTAINED_S

_FEWEST_CRITERIA = 4  # of the six in `_begins_incident`


class IncidentDetector:
    """The detector judges each row by the readings up to its time.

    Args:
        enabled: if false, it does nothing.
        reported: a function from a time in s to the positions in m of the outside reports that then stand.
        profiles: the road's earlier days, whose recurrent queues then raise no alarm.
    """

    def __init__(
        self,
        grid: Grid,
        enabled: bool,
        reported: Callable[[float], Array] | None = None,
        profiles: HistoricalProfiles | None = None,
    ) -> None:
        self._grid = grid
        self._enabled = enabled
        self._reported = reported
        self._profiles = profiles
        self._cells_m = grid.position_m[: grid.n_main]
        self._segments = Segments(grid)
        self._discharge = QueueDischarge(grid, self._segments)
        self._waiting = np.zeros(0, READING)
        self._last_sign_s = np.full(len(self._segments.cell), -np.inf)
        self._initial_snapshot = self.snapshot()

    def take(self, screened: Readings) -> None:
        """Take the next readings, in time order. They may run ahead of the rows."""
        if self._enabled:
            self._waiting = np.r_[self._waiting, main_line_readings(screened)]

    def layers(self, time_s: float, own: dict[str, Array]) -> dict[str, Array]:
        """Return a method's `own` layers of the next row with the detector's, each by main-line cell.

        If the method gives `lanes_suspected`, an incident begins only near those cells, and has the method's
        position and lanes.
        """
        if not self._enabled:
            return own
        reported_m = self._reported(time_s) if self._reported else np.zeros(0)
        method_lanes = own.get("lanes_suspected")
        allowed_m = None if method_lanes is None else self._cells_m[method_lanes > 0]
        for round_s in self._rounds_s(time_s):
            suspected, blocked, blocked_at_m = self._detect(round_s, reported_m, allowed_m)
        if method_lanes is not None:
            # Further off, the method's position would be taken for a second incident.
            confirmed = method_lanes * self._cells_near(blocked_at_m[blocked > 0], SAME_INCIDENT_M / 2)
            if confirmed.any():
                blocked = confirmed
                blocked_at_m = self._cells_m
        layers = {"lanes_suspected": suspected, "lanes_blocked": blocked, "blocked_at_m": blocked_at_m} | own
        if self._reported:
            layers["reported"] = self._cells_near(reported_m)
        return layers

    def snapshot(self) -> dict[str, np.ndarray]:
        """Return the running state, under the keys that checkpoints store."""
        if not self._enabled:
            return {}
        return self._segments.snapshot() | {"waiting": self._waiting, "last_sign_s": self._last_sign_s.copy()}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Return to the state of a `snapshot`, or to the initial state if it is empty."""
        snapshot = snapshot or self._initial_snapshot
        if snapshot:
            self._segments.restore(snapshot)
            self._waiting = snapshot["waiting"]
            self._last_sign_s = snapshot["last_sign_s"].copy()

    def _rounds_s(self, time_s: float) -> list[float]:
        """Return the times to judge, so that each round of readings counts however seldom rows come."""
        period_s = self._grid.road.reading_interval_s
        oldest_s = self._waiting["time_s"][:1].min(initial=time_s)
        count = math.floor((time_s - oldest_s) / period_s + 1e-6)
        earlier_s = [time_s - back * period_s for back in range(count, 0, -1)]
        return [round_s for round_s in earlier_s if round_s > self._segments.time_s] + [time_s]

    def _detect(
        self, time_s: float, reported_m: Array, allowed_m: Array | None
    ) -> tuple[Array, Array, Array]:
        """Advance to `time_s`, and judge every stationary head.

        Returns:
            By main-line cell: the lanes whose capacity a head lacks, the same for incidents only, and the
            incident's position in m.
        """
        segments = self._segments
        n_due = bisect(self._waiting["time_s"], time_s + 1e-6)
        ongoing_m = segments.position_m[self._last_sign_s > segments.time_s - CLEARANCE_S]
        segments.advance(time_s, self._waiting[:n_due], incident_free=not len(ongoing_m))
        self._waiting = self._waiting[n_due:]
        suspected = np.zeros(self._grid.n_main)
        blocked = np.zeros(self._grid.n_main)
        blocked_at_m = self._cells_m.copy()
        for head in stationary_heads(segments):
            discharge_share, lowest_share = self._discharge.capacity_shares(head)
            if discharge_share < BREAKDOWN_SHARE:
                cell = self._grid.meshes[0].cell_edges_m[1:-1].searchsorted(head.position_m)
                suspected[cell] = lanes_that_cost(1 - discharge_share, self._grid.lanes[cell])
                low_flow = lowest_share < BLOCKED_FLOW_SHARE
                reported = head.is_near(reported_m)
                continues = head.is_near(ongoing_m) and self._continues_incident(head, low_flow, reported)
                allowed = allowed_m is None or head.is_near(allowed_m)
                if continues or (allowed and self._begins_incident(head, low_flow, reported)):
                    blocked[cell] = suspected[cell]
                    blocked_at_m[cell] = head.position_m
                    self._last_sign_s[head.last] = time_s
        return suspected, blocked, blocked_at_m

    def _begins_incident(self, head: QueueHead, low_flow: bool, reported: bool) -> bool:
        segments = self._segments
        criteria = [
            low_flow,
            head.downstream_speed_share >= FREE_SHARE,
            segments.queue_age_s[head.last] <= SUSTAINED_S,
            segments.slow_sensors(head.first, head.last) > 1,
            segments.flow_dropped[head.counting].any(),
            reported,
        ]
        if sum(map(bool, criteria)) < _FEWEST_CRITERIA:
            return False
        return self._profiles is None or not is_recurrent(head, segments, self._profiles)

    def _continues_incident(self, head: QueueHead, low_flow: bool, reported: bool) -> bool:
        # With a ramp or a lane reopened, an old incident may discharge more, and still hold the queue.
        is_old = self._segments.queue_age_s[head.last] > SUSTAINED_S
        return low_flow or reported or (is_old and head.downstream_speed_share >= FREE_SHARE)

    def _cells_near(self, positions_m: Array, within_m: float = SAME_INCIDENT_M) -> Array:
        """Return 1 for each main-line cell that comes this near to one of the positions, and else 0."""
        half_length_m = self._grid.length_m[: self._grid.n_main, None] / 2
        distance_m = np.abs(self._cells_m[:, None] - positions_m) - half_length_m
        return (distance_m <= within_m).any(axis=1).astype(float)
