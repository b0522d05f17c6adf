"""Follows one road through time with one method. Whole records and live feeds both go through it."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import SolveError
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.estimators.estimator import Step
from mhe_traffic.results.rows import PhysicalRange, Row
from mhe_traffic.screening.health import HealthMonitor
from mhe_traffic.traffic.incidents.watcher import Watcher
from mhe_traffic.traffic.models.road_model import RoadModel
from mhe_traffic.traffic.observe import LONGEST_SPAN, observe, span_of, step_of
from mhe_traffic.traffic.readings import DENSITY, SPEED, Readings
from mhe_traffic.workflows.methods import METHODS, named
from mhe_traffic.workflows.methods.incidents import watcher_of
from mhe_traffic.workflows.run.settings import Setup


class RowBuilder:
    """`states` holds the newest opinion of each step since the last row. Steps count from time zero."""

    def __init__(
        self, setup: Setup, road_model: RoadModel, watcher: Watcher, start_step: int, first_row_step: int
    ) -> None:
        self._setup, self._road_model, self._watcher = setup, road_model, watcher
        self._physical, self._start_step = PhysicalRange(setup.grid), start_step
        self.next_row_step = first_row_step
        self.states: dict[int, Array] = {}
        period = max(round(setup.road.reading_interval_s / setup.time_step_s), 1)
        self._period = period if setup.steps_per_row % period == 0 else 1

    def take(self, estimate: Estimate) -> list[Row]:
        """The rows that are complete with this estimate."""
        last, per_row = self._start_step + estimate.step, self._setup.steps_per_row
        first = last - len(estimate.trajectory) + 1
        for step in range(max(first, self.next_row_step - per_row + 1, self._start_step + 1), last + 1):
            # A long reading stands for the last steps of its period; those before are only a forecast.
            if -step % self._period < LONGEST_SPAN:
                self.states[step] = estimate.trajectory[step - first].copy()
        rows = []
        while self.next_row_step <= last:
            steps = [step for step in self.states if step <= self.next_row_step]
            states = np.array([self.states.pop(step) for step in steps])
            rows.append(self._row(states, estimate, self.next_row_step - last - 1))
            self.next_row_step += per_row
        return rows

    def snapshot(self) -> dict[str, np.ndarray]:
        return {
            "next_row_step": np.array(self.next_row_step),
            "steps": np.array(list(self.states), dtype=np.int64),
            "states": np.array(list(self.states.values())),
        }

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        self.next_row_step = int(snapshot["next_row_step"])
        self.states = dict(zip(snapshot["steps"].tolist(), snapshot["states"], strict=True))

    def _row(self, states: Array, estimate: Estimate, last_row: int) -> Row:
        setup, road_model = self._setup, self._road_model
        means = road_model.model.output(states).mean(axis=0).reshape(3, -1)
        density_std = speed_std = None
        if estimate.spread is not None:
            density_std, speed_std = road_model.site_std(
                means, estimate.spread(last_row).outputs.reshape(3, -1)
            )
        time_s = round(self.next_row_step // setup.steps_per_row * setup.every_s, 6)
        density, speed = self._physical(means[DENSITY], means[SPEED])
        layers = self._watcher.layers(time_s, road_model.layers(estimate))
        return Row(time_s, density, speed, density_std, speed_std, layers)


# Long enough for a wave in a queue to reach a detector five kilometres away.
_SMOOTHING_LAG_S = 1000.0
_REMEMBERING = ("estimator", "road_model", "rows", "health", "watcher")


class Tracker:
    """Starts just before `first`, the readings of the earliest step. They still have to be fed.

    Steps count from time zero; the estimator's step 0 is `start_step`.
    """

    def __init__(self, setup: Setup, first: Readings) -> None:
        self.setup = setup
        first_step = int(step_of(first.time_s[0], setup.time_step_s))
        self.start_step = first_step - int(span_of(first.interval_s.max(), setup.time_step_s))
        self.last_step = self.start_step
        self.health = HealthMonitor(setup.grid)
        method = named(METHODS, setup.settings.method, "method")
        self.road_model, self.estimator = method(setup, HealthMonitor(setup.grid).screen(first))
        self.watcher = watcher_of(setup, self.road_model, first)
        first_row_step = -(-first_step // setup.steps_per_row) * setup.steps_per_row
        self.rows = RowBuilder(setup, self.road_model, self.watcher, self.start_step, first_row_step)

    def by_step(self, readings: Readings, last_step: int) -> Iterator[Readings]:
        """The readings of each step that is still to be taken, up to `last_step`."""
        steps = step_of(readings.time_s, self.setup.time_step_s)
        ends = steps.searchsorted(np.arange(self.last_step, last_step + 1), side="right")
        return (readings[start:end] for start, end in pairwise(ends))

    def step(self, readings: Readings) -> list[Row]:
        """Take the next step with its readings, if any, and return the row that is due, if one is."""
        with self._failures_timed():
            return self.rows.take(self.estimator.step(*self._prepared(readings)))

    def smooth(self, steps: Iterable[Readings]) -> Iterator[Row]:
        """Take all remaining steps, and yield rows that rest on later readings too."""
        lag = round(_SMOOTHING_LAG_S / self.setup.time_step_s)
        with self._failures_timed():
            for estimate in self.estimator.smooth(map(self._prepared, steps), lag):
                yield from self.rows.take(estimate)

    def snapshot(self) -> dict[str, np.ndarray]:
        """All that is remembered, as plain arrays."""
        arrays = {"last_step": np.array(self.last_step)}
        for part in _REMEMBERING:
            arrays |= {f"{part}/{name}": array for name, array in getattr(self, part).snapshot().items()}
        return arrays

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Go to a `snapshot` of a tracker with the same setup and first readings."""
        self.last_step = int(snapshot["last_step"])
        for part in _REMEMBERING:
            own = (name for name in snapshot if name.startswith(f"{part}/"))
            getattr(self, part).restore({name.partition("/")[2]: snapshot[name] for name in own})

    def _prepared(self, readings: Readings) -> Step:
        self.last_step += 1
        if len(readings):
            readings = self.health.screen(readings)
            self.watcher.take(readings)
        return observe(self.setup.grid, self.setup.time_step_s, readings), self.road_model.inputs(readings)

    @contextmanager
    def _failures_timed(self) -> Iterator[None]:
        try:
            yield
        except SolveError as error:
            step = self.last_step if error.step is None else self.start_step + error.step
            raise SolveError(
                f"no estimate at {step * self.setup.time_step_s:.10g} s: {error.reason}"
            ) from None
