"""A tracker feeds an estimator with readings, a step at a time, for whole records and live runs."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mhe_traffic.core.errors import SolveError
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.core.observation import NO_READINGS, Observation
from mhe_traffic.estimators.classic import ClassicMHE
from mhe_traffic.estimators.kalman.kalman_filter import KalmanFilter
from mhe_traffic.estimators.multimodel.smoother import SwitchingFilter
from mhe_traffic.estimators.record import Step, StepReadings
from mhe_traffic.estimators.snapshots import under_prefix, with_prefix
from mhe_traffic.forecasting.forecaster import Forecaster
from mhe_traffic.forecasting.outage import OutageForecast
from mhe_traffic.history.imputer import ImputedReadings, Imputer
from mhe_traffic.models.std_calibration import StdCalibration
from mhe_traffic.results.rows import Row
from mhe_traffic.screening.standstill import Standstills
from mhe_traffic.traffic.readings import Readings
from mhe_traffic.traffic.time_steps import span_of, step_of
from mhe_traffic.workflows.methods import method_of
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
    "periods": "periods",
    "bands": "std_calibration",
    "watcher": "incident_detector",
    "filler": "imputer",
    "standstills": "standstills",
    "outage": "outage",
    "forecaster": "forecaster",
}


class Tracker:
    """A tracker takes screened readings, and gives the rows of a result.

    Steps count from time zero, and the estimator's step 0 is `start_step`.

    Args:
        first: the readings of the earliest step. The tracker starts just before them; they are still to be
            fed.
        keeps_imputed: whether to collect the imputer's readings in `imputed`.
        forecasts: whether to issue the setup's forecasts with the rows, which must be online.
    """

    def __init__(
        self, setup: Setup, first: Readings, keeps_imputed: bool = False, forecasts: bool = False
    ) -> None:
        self.setup = setup
        first_step = int(step_of(first.time_s[0], setup.time_step_s))
        self.start_step = first_step - int(span_of(first.interval_s.max(), setup.time_step_s))
        self.last_step = self.start_step
        self.road_model, self.estimator = method_of(setup.settings).build(setup, first)
        self.incident_detector = incident_detector_of(setup, self.road_model)
        self.std_calibration = StdCalibration(setup.grid)
        self.imputer = Imputer(setup.profiles, setup.road) if setup.profiles else None
        self.standstills = Standstills(setup.grid)
        self.outage = OutageForecast(setup.grid, setup.profiles, setup.time_step_s, setup.steps_per_period)
        self.forecaster = None
        if forecasts and len(setup.ahead_s):
            self.forecaster = Forecaster(self.road_model, setup.profiles, setup.every_s, setup.ahead_s)
        self.imputed: list[ImputedReadings] = []
        self.n_shortened = 0  # measurements that were means over more steps than the estimator kept
        self._keeps_imputed = keeps_imputed
        steps = (self.start_step, first_step)
        self.rows = RowBuilder(setup, self.road_model, self.std_calibration, setup.every_s, *steps)
        self.periods = None
        if setup.period_s != setup.every_s:
            self.periods = RowBuilder(setup, self.road_model, None, setup.period_s, *steps)
        self._ended_periods: list[Row] = []  # they wait for their row

    @property
    def smoothing_lag(self) -> int:
        """Return how many steps the smoother looks ahead. A dense one gets fewer on a long road."""
        lag = round(SMOOTHING_LAG_S / self.setup.time_step_s)
        if isinstance(self.estimator, ClassicMHE):
            return min(lag, self.estimator.horizon)
        if isinstance(self.estimator, KalmanFilter | SwitchingFilter):
            lag = min(lag, max(_MOST_KEPT_VALUES // self.road_model.model.n_states**2, 1))
        return lag

    def by_step(self, readings: Readings, last_step: int) -> Iterator[Readings]:
        """Yield the readings of each step that is still to be taken, up to `last_step`."""
        steps = step_of(readings.time_s, self.setup.time_step_s)
        nothing = readings[:0]
        ends = steps.searchsorted(np.arange(self.last_step, last_step + 1), side="right").tolist()
        return (readings[start:end] if start < end else nothing for start, end in pairwise(ends))

    def step(self, readings: Readings) -> list[Row]:
        """Take the next step with its readings, if any, and return the row that is due, if one is."""
        with self._failures_timed():
            return self._rows_of(self.estimator.step(*self._prepared(readings)))

    def run(self, readings: Readings) -> Iterator[Row]:
        """Take all remaining steps up to the last reading's row. Smoothed rows rest on later readings too."""
        last_step = self.rows.row_step_of(int(step_of(readings.time_s[-1], self.setup.time_step_s)))
        steps = map(self._prepared, self.by_step(readings, last_step))
        with self._failures_timed():
            if self.setup.settings.smooth:
                estimates = self.estimator.smooth(steps, self.smoothing_lag)
            else:
                estimates = (self.estimator.step(y, u) for y, u in steps)
            for estimate in estimates:
                yield from self._rows_of(estimate)

    def snapshot(self) -> dict[str, np.ndarray]:
        """Return all that is remembered, as plain arrays."""
        arrays = {"last_step": np.array(self.last_step)}
        for prefix, attribute in _PARTS.items():
            if part := getattr(self, attribute):
                arrays |= with_prefix(f"{prefix}/", part.snapshot())
        return arrays

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Go to a `snapshot` of a tracker with the same setup and first readings, for the parts it has."""
        self.last_step = int(snapshot["last_step"])
        if self.periods:  # in case the snapshot has none
            self.periods.next_row_step = self.periods.row_step_of(self.last_step + 1)
        for prefix, attribute in _PARTS.items():
            if (part := getattr(self, attribute)) and (arrays := under_prefix(f"{prefix}/", snapshot)):
                part.restore(arrays)

    def _rows_of(self, estimate: Estimate) -> list[Row]:
        """Return the rows that are complete with this estimate. Incidents are looked for period by period."""
        rows = self.rows.take(estimate)
        if self.forecaster:
            rows = [replace(row, forecast=self.forecaster.issue(row)) for row in rows]
        if self.periods is None:
            return [self._with_signs(row) for row in rows]
        self._ended_periods += self.periods.take(estimate)
        return [self._with_periods(row) for row in rows]

    def _with_signs(self, period: Row) -> Row:
        return replace(period, layers=self.incident_detector.layers(period.time_s, period.layers))

    def _with_periods(self, row: Row) -> Row:
        due = [period for period in self._ended_periods if period.time_s <= row.time_s]
        del self._ended_periods[: len(due)]
        periods = tuple(map(self._with_signs, due))
        return replace(row, layers=self.incident_detector.latest_layers | row.layers, periods=periods)

    def _prepared(self, readings: Readings) -> Step:
        """Count a step, show its readings to the other parts, and return the estimator's `y` and `u`."""
        self.last_step += 1
        inputs = self.road_model.inputs(readings)
        parts = self._with_imputed(readings) if len(readings) else []
        if forecast := self.outage.due(self.last_step):
            self.std_calibration.take_forecast(*forecast)
            parts.append(forecast)
        if not parts:
            return self._as_taken(NO_READINGS), inputs
        readings = Readings.joined([part.readings for part in parts])
        imputation_std = np.nan_to_num(np.concatenate([part.std for part in parts]), nan=np.inf)
        return self._as_taken(self.road_model.observe(readings, imputation_std)), inputs

    def _with_imputed(self, readings: Readings) -> list[ImputedReadings]:
        """Return a step's own readings, which have no error of imputation, and those of silent detectors."""
        imputed = self.imputer.take(readings) if self.imputer else None
        if (marked := self.standstills.marked(readings)) is not readings:
            readings = marked
            imputed = None  # on the earlier days, counts of nothing meant an empty road
        self.incident_detector.take(readings)
        if self.forecaster:
            self.forecaster.take(readings)
        parts = [ImputedReadings(readings, np.zeros_like(readings.values))]
        if imputed:
            parts.append(imputed)
            readings = Readings.joined([readings, imputed.readings])
            if self._keeps_imputed:
                self.imputed.append(imputed)
        self.std_calibration.take(readings)
        self.outage.take(self.last_step, readings)
        return parts

    def _as_taken(self, observation: Observation) -> StepReadings:
        """Return the readings in the form that the estimator takes, and within the steps that it keeps."""
        kept = self.estimator.make_room(observation.steps_needed)
        if not kept:
            return observation.as_row(self.road_model.model.n_outputs)
        since_start = self.last_step - self.start_step
        # Not counted: readings from before the start, and the papers' methods that keep a single step.
        if 1 < kept < since_start:
            self.n_shortened += int((observation.spans > kept).sum())
        kept = min(kept, since_start)
        return observation if observation.steps_needed <= kept else observation.within(kept)

    @contextmanager
    def _failures_timed(self) -> Iterator[None]:
        try:
            yield
        except SolveError as error:
            step = self.last_step if error.step is None else self.start_step + error.step
            raise SolveError(
                f"no estimate at {step * self.setup.time_step_s:.10g} s: {error.reason}"
            ) from None
