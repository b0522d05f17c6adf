"""This module detects incidents in the screened readings. It runs beside the estimator, and never feeds it.

An incident is a sudden fall in the flow past a place, with a queue behind and a clear road ahead. It goes on
while that queue discharges far less than the capacity there. Recurrent queues come to do so too, but by
degrees. A sign is one period's finding that lanes are blocked; `alarms` makes alarms of them.
"""

from bisect import bisect
from collections.abc import Callable, Mapping

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.history.profiles import HistoricalProfiles
from mhe_traffic.incidents.alarms import CLEARANCE_S, SAME_INCIDENT_M
from mhe_traffic.incidents.heads import QueueDischarge, QueueHead, queue_heads
from mhe_traffic.incidents.recurrent import is_recurrent
from mhe_traffic.incidents.segments import READING, Segments, main_line_readings
from mhe_traffic.traffic.blockage import lanes_that_cost
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.tuning import (
    BLOCKED_FLOW_SHARE,
    BREAKDOWN_SHARE,
    FALLEN_FLOW_SHARE,
    FREE_SHARE,
    RESTORED_FLOW_SHARE,
    SUSTAINED_S,
)


class IncidentDetector:
    """The detector judges each period by the readings up to its end.

    Args:
        enabled: if false, it does nothing.
        reported: a function from a time in s to the positions in m of the outside reports that then stand.
        profiles: the road's earlier days, whose recurrent queues then raise no alarm.
        queue_below_km_h: the setting of that name.

    Attributes:
        latest_layers: its own part of what `layers` last returned.
    """

    def __init__(
        self,
        grid: Grid,
        enabled: bool,
        reported: Callable[[float], Array] | None = None,
        profiles: HistoricalProfiles | None = None,
        queue_below_km_h: float | None = None,
    ) -> None:
        self._grid = grid
        self._enabled = enabled
        self._reported = reported
        self._profiles = profiles
        self._cells_m = grid.position_m[: grid.n_main]
        self._segments = Segments(grid, queue_below_km_h)
        self._discharge = QueueDischarge(grid, self._segments)
        self._waiting = np.zeros(0, READING)
        self._last_sign_s = np.full(len(self._segments.cell), -np.inf)
        self._initial_snapshot = self.snapshot()
        self.latest_layers = self._no_signs(np.zeros(0)) if enabled else {}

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
        layers = self._detect(time_s, reported_m, allowed_m)
        if method_lanes is not None:
            # Further off, the method's position would be taken for a second incident.
            blocked_at_m = layers["blocked_at_m"][layers["lanes_blocked"] > 0]
            confirmed = method_lanes * self._cells_near(blocked_at_m, SAME_INCIDENT_M / 2)
            if confirmed.any():
                layers |= {"lanes_blocked": confirmed, "blocked_at_m": self._cells_m}
        self.latest_layers = layers
        return layers | own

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

    def _no_signs(self, reported_m: Array) -> dict[str, Array]:
        """Return the layers of a road without a sign."""
        layers = {
            "lanes_suspected": np.zeros(self._grid.n_main),  # whose capacity any head lacks
            "lanes_blocked": np.zeros(self._grid.n_main),  # the same for incidents only
            "blocked_at_m": self._cells_m.copy(),
            "discharge_veh_h": np.full(self._grid.n_main, np.nan),  # as counted past an incident
        }
        if self._reported:
            layers["reported"] = self._cells_near(reported_m)
        return layers

    def _detect(self, time_s: float, reported_m: Array, allowed_m: Array | None) -> dict[str, Array]:
        """Advance to `time_s`, judge every stationary head, and return the layers."""
        segments = self._segments
        n_due = bisect(self._waiting["time_s"], time_s + 1e-6)
        is_ongoing = self._last_sign_s > segments.time_s - CLEARANCE_S
        ongoing_m = segments.position_m[is_ongoing]
        segments.advance(time_s, self._waiting[:n_due], np.logical_or.accumulate(is_ongoing))
        self._waiting = self._waiting[n_due:]
        layers = self._no_signs(reported_m)
        for head in queue_heads(segments):
            if head.has_moved and not self._holds_an_incident(head, ongoing_m):
                continue
            discharge_share, lowest_share = self._discharge.capacity_shares(head)
            if not discharge_share < BREAKDOWN_SHARE:
                continue
            cell = self._grid.meshes[0].cell_edges_m[1:-1].searchsorted(head.position_m)
            lanes = lanes_that_cost(1 - discharge_share, self._grid.lanes[cell])
            layers["lanes_suspected"][cell] = lanes
            low_flow = lowest_share < BLOCKED_FLOW_SHARE
            reported = head.is_near(reported_m)
            continues = head.is_near(ongoing_m) and self._continues_incident(head, low_flow, reported)
            allowed = allowed_m is None or head.is_near(allowed_m)
            if continues or (allowed and self._begins_incident(head, low_flow, reported)):
                layers["lanes_blocked"][cell] = lanes
                layers["blocked_at_m"][cell] = head.position_m
                counts_veh_h = segments.flow_veh_h[head.counting]
                layers["discharge_veh_h"][cell] = np.fmin.reduce(counts_veh_h, initial=np.nan)
                self._last_sign_s[head.last] = time_s
        return layers

    def _holds_an_incident(self, head: QueueHead, ongoing_m: Array) -> bool:
        """Return whether a head only seems to move, as the speed just past an incident hovers."""
        return head.is_near(ongoing_m) and self._discharge.share_of_earlier_flow(head) < FALLEN_FLOW_SHARE

    def _begins_incident(self, head: QueueHead, low_flow: bool, reported: bool) -> bool:
        segments = self._segments
        flow_share = self._discharge.share_of_earlier_flow(head)  # NaN if no count could tell yet
        flow_dropped = segments.flow_dropped[head.counting if len(head.counting) else [head.last]].any()
        is_clear_ahead = head.downstream_speed_share >= FREE_SHARE
        if flow_dropped and flow_share < FALLEN_FLOW_SHARE:
            begins = is_clear_ahead or head.second_speed_share >= FREE_SHARE or reported
        else:
            # With little demand a blockage takes little flow, and a far count shows that late.
            is_new = segments.queue_age_s[head.last] <= SUSTAINED_S
            is_confirmed = segments.slow_sensors(head.first, head.last) > 1
            is_sudden = (is_new and is_confirmed) or (flow_dropped and np.isnan(flow_share))
            conditions = [is_sudden and not flow_share >= RESTORED_FLOW_SHARE, low_flow, is_clear_ahead]
            begins = sum(map(bool, conditions)) + reported >= len(conditions)  # a report stands in for one
        return begins and (self._profiles is None or not is_recurrent(head, segments, self._profiles))

    def _continues_incident(self, head: QueueHead, low_flow: bool, reported: bool) -> bool:
        if reported:
            return True
        if self._discharge.share_of_earlier_flow(head) >= RESTORED_FLOW_SHARE:
            return False
        # With a ramp or a lane reopened, an old incident may discharge more, and still hold the queue.
        is_old = self._segments.queue_age_s[head.last] > SUSTAINED_S
        return low_flow or (is_old and head.downstream_speed_share >= FREE_SHARE)

    def _cells_near(self, positions_m: Array, within_m: float = SAME_INCIDENT_M) -> Array:
        """Return 1 for each main-line cell that comes this near to one of the positions, and else 0."""
        half_length_m = self._grid.length_m[: self._grid.n_main, None] / 2
        distance_m = np.abs(self._cells_m[:, None] - positions_m) - half_length_m
        return (distance_m <= within_m).any(axis=1).astype(float)
