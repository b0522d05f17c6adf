"""This module runs a `Tracker` on a backlog that may still change, by going back for a late reading."""

import math
from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np

from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.estimators.snapshots import under_prefix
from mhe_traffic.io.checkpoint import Checkpoint
from mhe_traffic.results.rows import Row
from mhe_traffic.screening.monitor import HealthMonitor, screen
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.time_steps import span_of, step_of
from mhe_traffic.workflows.live.backlog import Backlog, as_readings
from mhe_traffic.workflows.live.migration import migrated
from mhe_traffic.workflows.run.tracker import Tracker
from mhe_traffic.workflows.settings import Setup

_DEFAULT_WINDOW_STEPS = 12  # within which a late reading is still used


class LiveTracker:
    """Each row is the one that `estimate` gives for the readings that have come by then.

    A snapshot is kept of each row's step, back to the last one before the window.
    """

    def __init__(self, setup: Setup, backlog: Backlog, earliest: Readings) -> None:
        self.setup = setup
        self._backlog = backlog
        self._written_step: int | None = None
        self._snapshots: dict[int, Mapping[str, np.ndarray]] = {}
        self._start(earliest)

    @classmethod
    def resumed(cls, setup: Setup, backlog: Backlog, checkpoint: Checkpoint) -> Self:
        """Build a tracker that goes on from a checkpoint, whose readings are in `backlog`."""
        checkpoint = migrated(checkpoint, setup, backlog.readings())
        live = cls(setup, backlog, as_readings(checkpoint.metadata["first"]))
        live._written_step = checkpoint.metadata["written_step"]
        live._snapshots = {}
        if checkpoint.arrays:
            live._restore(checkpoint.arrays)
            live._keep_snapshot()
        return live

    def step_of(self, time_s: float) -> int:
        """Return the model step that holds this time."""
        return int(step_of(np.array(time_s), self.setup.time_step_s))

    def row_step_of(self, time_s: float) -> int:
        """Return the last step of the row that holds this time."""
        return self._tracker.rows.row_step_of(self.step_of(time_s))

    def steps_behind(self, time_s: float) -> float:
        """Return how many steps before the last row's end a reading lies. Below 0 it is on time."""
        return -math.inf if self._written_step is None else self._written_step - self.step_of(time_s)

    def reopen(self, time_s: float) -> None:
        """Drop the snapshots that were made without a newly arrived reading of this time."""
        step = self.step_of(time_s)
        if step <= self._first_step:  # the prior rests on it
            self._snapshots = {}
        self._snapshots = {taken: snapshot for taken, snapshot in self._snapshots.items() if taken < step}

    def rows_until(self, step: int) -> Iterator[Row]:
        """Yield the rows up to this step that have not been given yet."""
        while (row_step := self._next_row_step()) <= step:
            with one_blas_thread():
                row = self._row_at(row_step)
            self._written_step = row_step
            self._forget_before(row_step - self.window_steps)
            yield row

    def checkpoint(self) -> Checkpoint:
        """Return a checkpoint with the oldest snapshot alone: the backlog gives the others again."""
        metadata = {"written_step": self._written_step, "first": self._first.to_frame().to_numpy().tolist()}
        oldest = next(iter(self._snapshots.values()), {})
        return Checkpoint(metadata, oldest)

    def _start(self, readings: Readings) -> None:
        setup = self.setup
        steps = step_of(readings.time_s, setup.time_step_s)
        self._first_step = steps[0]
        self._first = readings[steps == steps[0]]
        self._snapshots = {}
        self.health = HealthMonitor(setup.grid)  # as of the last row given
        self._tracker = Tracker(setup, screen(self._first, setup.grid), forecasts=True)
        self._keep_snapshot()
        steps_per_reading = int(span_of(setup.road.reading_interval_s, setup.time_step_s))
        default_steps = steps_per_reading * max(round(_DEFAULT_WINDOW_STEPS / steps_per_reading), 1)
        own_horizon = getattr(self._tracker.estimator, "horizon", 0)
        self.window_steps: int = setup.settings.horizon or max(own_horizon, default_steps)

    def _keep_snapshot(self) -> None:
        health = {f"health/{name}": array for name, array in self.health.snapshot().items()}
        self._snapshots[self._tracker.last_step] = self._tracker.snapshot() | health

    def _restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        self._tracker.restore(snapshot)
        self.health.restore(under_prefix("health/", snapshot))

    def _next_row_step(self) -> int:
        if self._written_step is None:
            return self.row_step_of(min(self._backlog.times_s()))
        return self._written_step + self.setup.steps_per_row

    def _row_at(self, row_step: int) -> Row:
        readings = self._backlog.readings()
        if not self._snapshots:
            self._start(readings)
        elif self._tracker.last_step not in self._snapshots:
            self._restore(self._snapshots[max(self._snapshots)])
        for arrived in self._tracker.by_step(readings, row_step):
            screened = self.health.screen(arrived) if len(arrived) else arrived
            rows = self._tracker.step(screened)
            if rows:
                self._keep_snapshot()
        return rows[-1]

    def _forget_before(self, step: int) -> None:
        oldest = max((taken for taken in self._snapshots if taken <= step), default=None)
        if oldest is not None:
            self._snapshots = {taken: kept for taken, kept in self._snapshots.items() if taken >= oldest}
            self._backlog.keep_between((oldest - 0.5) * self.setup.time_step_s)
