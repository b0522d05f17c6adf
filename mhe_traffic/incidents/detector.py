"""Looks for incidents in the sound readings, beside the estimator and without a word to it.

An incident is the head of a queue that passes far less than that place can. Everyday queues come to do so
too, but by degrees, and a faulty detector can look like one. So an incident needs more evidence to begin.
"""

import math
from bisect import bisect
from collections.abc import Callable, Mapping

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.history.profiles import HistoricalProfiles
from mhe_traffic.incidents.alarms import QUIET_S, SAME_PLACE_M
from mhe_traffic.incidents.heads import Head, Throughput, standing_heads
from mhe_traffic.incidents.places import REPORT, Places, main_line_reports
from mhe_traffic.incidents.recurrent import is_everyday
from mhe_traffic.traffic.blockage import lanes_that_cost
from mhe_traffic.traffic.grid import Grid
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.tuning import BLOCKED_FLOW_SHARE, BREAKDOWN_SHARE, FREE_SHARE, SUSTAINED_S

_ENOUGH_EVIDENCE = 4

Reported = Callable[[float], Array]


class IncidentDetector:
    """Judges each row by the readings up to its time. Unless `asked`, it does nothing.

    Args:
        reported: from a time, the positions at which an outside report of an incident then stands.
        habits: the road's earlier days, whose everyday queues then raise no alarm.
    """

    def __init__(
        self,
        grid: Grid,
        asked: bool,
        reported: Reported | None = None,
        profiles: HistoricalProfiles | None = None,
    ) -> None:
        self._grid, self._asked, self._reported, self._habits = grid, asked, reported, profiles
        self._places, self._cells_m = Places(grid), grid.position_m[: grid.n_main]
        self._throughput = Throughput(grid, self._places)
        self._waiting = np.zeros(0, REPORT)
        self._last_sign_s = np.full(len(self._places.cell), -np.inf)
        self._fresh = self.snapshot()

    def take(self, screened: Readings) -> None:
        """The next readings, in time order. They may run ahead of the rows."""
        if self._asked:
            self._waiting = np.r_[self._waiting, main_line_reports(screened)]

    def layers(self, time_s: float, own: dict[str, Array]) -> dict[str, Array]:
        """A method's `own` layers of the next row, with the watcher's beside them, by main-line cell.

        With a method that has its own suspicion, an incident begins only there, and is as the method sees it.
        """
        if not self._asked:
            return own
        reported_m = self._reported(time_s) if self._reported else np.zeros(0)
        suspicion = own.get("lanes_suspected")
        allowed_m = None if suspicion is None else self._cells_m[suspicion > 0]
        for tick_s in self._ticks_s(time_s):
            suspected, blocked, at_m = self._judge(tick_s, reported_m, allowed_m)
        # Further off, the method's place would pass for a second incident.
        near = self._cells_near(at_m[blocked > 0], SAME_PLACE_M / 2)
        if suspicion is not None and (confirmed := suspicion * near).any():
            blocked, at_m = confirmed, self._cells_m
        layers = {"lanes_suspected": suspected, "lanes_blocked": blocked, "blocked_at_m": at_m} | own
        return layers | {"reported": self._cells_near(reported_m)} if self._reported else layers

    def snapshot(self) -> dict[str, np.ndarray]:
        if not self._asked:
            return {}
        return self._places.snapshot() | {"waiting": self._waiting, "last_sign_s": self._last_sign_s.copy()}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """With nothing in the snapshot, the watch starts afresh."""
        if snapshot := snapshot or self._fresh:
            self._places.restore(snapshot)
            self._waiting, self._last_sign_s = snapshot["waiting"], snapshot["last_sign_s"].copy()

    def _ticks_s(self, time_s: float) -> list[float]:
        """However seldom rows come, each round of readings is judged by itself."""
        period_s = self._grid.road.reading_interval_s
        rounds = math.floor((time_s - self._waiting["time_s"][:1].min(initial=time_s)) / period_s + 1e-6)
        earlier_s = (time_s - n * period_s for n in range(rounds, 0, -1))
        return [*(tick_s for tick_s in earlier_s if tick_s > self._places.time_s), time_s]

    def _judge(self, time_s: float, reported_m: Array, allowed_m: Array | None) -> tuple[Array, Array, Array]:
        """By cell: the lanes that a head lacks, the same if it is an incident, and where that lies."""
        places, due = self._places, bisect(self._waiting["time_s"], time_s + 1e-6)
        standing_m = places.position_m[self._last_sign_s > places.time_s - QUIET_S]
        places.advance(time_s, self._waiting[:due], unhindered=not len(standing_m))
        self._waiting = self._waiting[due:]
        suspected, blocked = np.zeros((2, self._grid.n_main))
        at_m = self._cells_m.copy()
        for head in standing_heads(places):
            passing, least = self._throughput.shares(head)
            if passing < BREAKDOWN_SHARE:
                cell = self._grid.cuts[0].cell_edges_m[1:-1].searchsorted(head.position_m)
                suspected[cell] = lanes_that_cost(1 - passing, self._grid.lanes[cell])
                starved, reported = least < BLOCKED_FLOW_SHARE, head.is_near(reported_m)
                # With a ramp or a lane reopened, an old incident may pass more, and still hold the queue.
                eased = places.queue_age_s[head.last] > SUSTAINED_S and head.ahead_share >= FREE_SHARE
                goes_on = head.is_near(standing_m) and (starved or reported or eased)
                allowed = allowed_m is None or head.is_near(allowed_m)
                if goes_on or (allowed and self._begins_incident(head, starved, reported)):
                    blocked[cell], at_m[cell] = suspected[cell], head.position_m
                    self._last_sign_s[head.last] = time_s
        return suspected, blocked, at_m

    def _begins_incident(self, head: Head, starved: bool, reported: bool) -> bool:
        places = self._places
        evidence = [
            starved,
            head.ahead_share >= FREE_SHARE,
            places.queue_age_s[head.last] <= SUSTAINED_S,
            places.slow_sensors(head.tail, head.last) > 1,
            places.count_fell[head.counts].any(),
            reported,
        ]
        if sum(map(bool, evidence)) < _ENOUGH_EVIDENCE:
            return False
        return self._habits is None or not is_everyday(head, places, self._habits)

    def _cells_near(self, positions_m: Array, reach_m: float = SAME_PLACE_M) -> Array:
        half_m = self._grid.length_m[: self._grid.n_main, None] / 2
        apart_m = np.abs(self._cells_m[:, None] - positions_m) - half_m
        return (apart_m <= reach_m).any(axis=1).astype(float)
