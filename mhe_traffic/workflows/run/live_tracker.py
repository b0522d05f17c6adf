"""Runs a `Tracker` on a backlog that may still change, by going back for a late reading."""

import math
from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np

from mhe_traffic.core.threads import one_blas_thread
from mhe_traffic.io.checkpoint import Checkpoint
from mhe_traffic.results.rows import Row
from mhe_traffic.screening.health import HealthMonitor
from mhe_traffic.traffic.observe import step_of
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.workflows.methods.parts import horizon_of
from mhe_traffic.workflows.run.backlog import Backlog, as_readings
from mhe_traffic.workflows.run.settings import Setup
from mhe_traffic.workflows.run.tracker import Tracker


class LiveTracker:
    """Each row is the one that `estimate` gives for the readings that have come by then.

    A snapshot is kept of each row's step, back to the last one before the window.
    """

    def __init__(self, setup: Setup, backlog: Backlog, earliest: Readings) -> None:
        self.setup, self._backlog = setup, backlog
        self._written_step: int | None = None
        self._snapshots: dict[int, Mapping[str, np.ndarray]] = {}
        self._start(earliest)

    @classmethod
    def resumed(cls, setup: Setup, backlog: Backlog, checkpoint: Checkpoint) -> Self:
        live = cls(setup, backlog, as_readings(checkpoint.facts["first"]))
        live._written_step, live._snapshots = checkpoint.facts["written_step"], {}
        if checkpoint.arrays:
            live._tracker.restore(checkpoint.arrays)
            live._snapshots[live._tracker.last_step] = checkpoint.arrays
        return live

    @property
    def health(self) -> HealthMonitor:
        """As of the last row given."""
        return self._tracker.health

    def step_of(self, time_s: float) -> int:
        return int(step_of(np.array(time_s), self.setup.time_step_s))

    def row_step_of(self, time_s: float) -> int:
        return math.ceil(self.step_of(time_s) / self.setup.steps_per_row) * self.setup.steps_per_row

    def steps_behind(self, time_s: float) -> float:
        """How far before the last row's end a reading lies. Below 0 it is on time."""
        return -math.inf if self._written_step is None else self._written_step - self.step_of(time_s)

    def reopen(self, time_s: float) -> None:
        """A reading of this time has come: drop what was worked out without it."""
        step = self.step_of(time_s)
        if step <= self._first_step:  # the first guess rests on it
            self._snapshots = {}
        self._snapshots = {taken: snapshot for taken, snapshot in self._snapshots.items() if taken < step}

    def rows_until(self, step: int) -> Iterator[Row]:
        """The rows up to this step that have not been given yet."""
        while (row_step := self._next_row_step()) <= step:
            with one_blas_thread():
                row = self._row_at(row_step)
            self._written_step = row_step
            self._forget_before(row_step - self.window_steps)
            yield row

    def checkpoint(self) -> Checkpoint:
        """With the oldest snapshot alone: the backlog gives the others again."""
        facts = {"written_step": self._written_step, "first": self._first.to_frame().to_numpy().tolist()}
        return Checkpoint(facts, next(iter(self._snapshots.values()), {}))

    def _start(self, readings: Readings) -> None:
        steps = step_of(readings.time_s, self.setup.time_step_s)
        self._first, self._first_step = readings[steps == steps[0]], steps[0]
        self._tracker = tracker = Tracker(self.setup, self._first)
        self._snapshots = {tracker.last_step: tracker.snapshot()}
        self.window_steps: int = getattr(tracker.estimator, "horizon", None) or horizon_of(self.setup)

    def _next_row_step(self) -> int:
        if self._written_step is None:
            return self.row_step_of(min(self._backlog.times_s()))
        return self._written_step + self.setup.steps_per_row

    def _row_at(self, row_step: int) -> Row:
        readings = self._backlog.readings()
        if not self._snapshots:
            self._start(readings)
        elif self._tracker.last_step not in self._snapshots:
            self._tracker.restore(self._snapshots[max(self._snapshots)])
        for arrived in self._tracker.by_step(readings, row_step):
            if rows := self._tracker.step(arrived):
                self._snapshots[self._tracker.last_step] = self._tracker.snapshot()
        return rows[-1]

    def _forget_before(self, step: int) -> None:
        oldest = max((taken for taken in self._snapshots if taken <= step), default=None)
        if oldest is not None:
            self._snapshots = {taken: kept for taken, kept in self._snapshots.items() if taken >= oldest}
            self._backlog.keep_between((oldest - 0.5) * self.setup.time_step_s)
