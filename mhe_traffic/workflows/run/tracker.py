"""Follows one road through time with one method. Whole records and live feeds both go through it."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise

import numpy as np

from mhe_traffic.core.errors import SolveError
from mhe_traffic.core.observation import NO_READINGS
from mhe_traffic.estimators.estimator import Step
from mhe_traffic.estimators.kalman.ekf import EKF
from mhe_traffic.estimators.kalman.ukf import UKF
from mhe_traffic.history.imputer import ImputedReadings, Imputer
from mhe_traffic.models.std_calibration import StdCalibration
from mhe_traffic.results.rows import Row
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.time_steps import span_of, step_of
from mhe_traffic.workflows.methods import METHODS, named
from mhe_traffic.workflows.methods.incidents import incident_detector_of
from mhe_traffic.workflows.run.row_builder import RowBuilder
from mhe_traffic.workflows.settings import Setup

# Long enough for a wave in a queue to reach a detector five kilometres away.
SMOOTHING_LAG_S = 1000.0
_MOST_KEPT_VALUES = 80_000_000
# The attributes that have a snapshot, by the prefix of their keys in a checkpoint.
_PARTS = {
    "estimator": "estimator",
    "road_model": "road_model",
    "rows": "rows",
    "bands": "std_calibration",
    "watcher": "incident_detector",
    "filler": "imputer",
}


class Tracker:
    """Takes sound readings. It starts just before `first`, the earliest step's, which are still to be fed.

    Steps count from time zero; the estimator's step 0 is `start_step`.
    """

    def __init__(self, setup: Setup, first: Readings) -> None:
        self.setup = setup
        first_step = int(step_of(first.time_s[0], setup.time_step_s))
        self.start_step = first_step - int(span_of(first.interval_s.max(), setup.time_step_s))
        self.last_step = self.start_step
        self.road_model, self.estimator = named(METHODS, setup.settings.method, "method")(setup, first)
        self.incident_detector, self.std_calibration = (
            incident_detector_of(setup, self.road_model),
            StdCalibration(setup.grid),
        )
        self.imputer = Imputer(setup.profiles, setup.road) if setup.profiles else None
        self.predicted: list[ImputedReadings] | None = (
            None  # what the filler gives is kept, once this is a list
        )
        first_row_step = -(-first_step // setup.steps_per_row) * setup.steps_per_row
        self.rows = RowBuilder(
            setup,
            self.road_model,
            self.incident_detector,
            self.std_calibration,
            self.start_step,
            first_row_step,
        )

    @property
    def smoothing_lag(self) -> int:
        """In steps. A Kalman smoother keeps several covariances for each, so a long road gets fewer."""
        lag = round(SMOOTHING_LAG_S / self.setup.time_step_s)
        if isinstance(self.estimator, EKF | UKF):
            lag = min(lag, max(_MOST_KEPT_VALUES // self.road_model.model.n_states**2, 1))
        return lag

    def by_step(self, readings: Readings, last_step: int) -> Iterator[Readings]:
        """The readings of each step that is still to be taken, up to `last_step`."""
        steps, nothing = step_of(readings.time_s, self.setup.time_step_s), readings[:0]
        ends = steps.searchsorted(np.arange(self.last_step, last_step + 1), side="right").tolist()
        return (readings[start:end] if start < end else nothing for start, end in pairwise(ends))

    def step(self, readings: Readings) -> list[Row]:
        """Take the next step with its readings, if any, and return the row that is due, if one is."""
        with self._failures_timed():
            return self.rows.take(self.estimator.step(*self._prepared(readings)))

    def run(self, readings: Readings) -> Iterator[Row]:
        """Take all remaining steps up to the last reading's row. Smoothed rows rest on later readings too."""
        setup = self.setup
        last_step = (
            -(-step_of(readings.time_s[-1], setup.time_step_s) // setup.steps_per_row) * setup.steps_per_row
        )
        steps: Iterable[Step] = map(self._prepared, self.by_step(readings, int(last_step)))
        with self._failures_timed():
            if setup.settings.smooth:
                estimates = self.estimator.smooth(steps, self.smoothing_lag)
            else:
                estimates = (self.estimator.step(*step) for step in steps)
            for estimate in estimates:
                yield from self.rows.take(estimate)

    def snapshot(self) -> dict[str, np.ndarray]:
        """All that is remembered, as plain arrays."""
        arrays = {"last_step": np.array(self.last_step)}
        for prefix, attribute in _PARTS.items():
            if part := getattr(self, attribute):
                arrays |= {f"{prefix}/{name}": array for name, array in part.snapshot().items()}
        return arrays

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Go to a `snapshot` of a tracker with the same setup and first readings, as far as it tells."""
        self.last_step = int(snapshot["last_step"])
        for prefix, attribute in _PARTS.items():
            if arrays := part_of(snapshot, prefix):
                getattr(self, attribute).restore(arrays)

    def _prepared(self, readings: Readings) -> Step:
        self.last_step += 1
        inputs = self.road_model.inputs(readings)
        if not len(readings):
            return NO_READINGS, inputs
        self.incident_detector.take(readings)
        further_std = np.zeros_like(readings.values)
        if predicted := self.imputer and self.imputer.take(readings):
            if self.predicted is not None:
                self.predicted.append(predicted)
            readings = Readings.joined([readings, predicted.readings])
            further_std = np.r_[further_std, np.nan_to_num(predicted.std, nan=np.inf)]
        self.std_calibration.take(readings)
        return self.road_model.observe(readings, further_std), inputs

    @contextmanager
    def _failures_timed(self) -> Iterator[None]:
        try:
            yield
        except SolveError as error:
            step = self.last_step if error.step is None else self.start_step + error.step
            raise SolveError(
                f"no estimate at {step * self.setup.time_step_s:.10g} s: {error.reason}"
            ) from None


def part_of(snapshot: Mapping[str, np.ndarray], part: str) -> dict[str, np.ndarray]:
    return {name.partition("/")[2]: snapshot[name] for name in snapshot if name.startswith(f"{part}/")}
