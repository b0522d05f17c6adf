"""Turn an estimator's steps into the rows of a result."""

import math
from collections.abc import Mapping

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.errors import InputError, SolveError
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.models.road_model import RoadModel
from mhe_traffic.models.std_calibration import StdCalibration
from mhe_traffic.results.rows import PhysicalRange, Row
from mhe_traffic.traffic.time_steps import LONGEST_SPAN
from mhe_traffic.workflows.settings import Setup


class RowBuilder:
    """A row is the mean over its steps, each as it was last estimated. Steps count from time zero.

    Args:
        std_calibration: None for rows without standard deviations.
        first_step: the step of the earliest reading. The first row holds it.

    Attributes:
        next_row_step: the step at which the next row ends.
        states: by step since the last row, the newest row of the road model's `trajectory`.
    """

    def __init__(
        self,
        setup: Setup,
        road_model: RoadModel,
        std_calibration: StdCalibration | None,
        every_s: float,
        start_step: int,
        first_step: int,
    ) -> None:
        self._every_s = every_s
        self._steps_per_row = round(every_s / setup.time_step_s)
        self._road_model = road_model
        self._std_calibration = std_calibration
        self._physical = PhysicalRange(setup.grid)
        self._start_step = start_step
        self.next_row_step = self.row_step_of(first_step)
        self.states: dict[int, Array] = {}
        period = setup.steps_per_period
        # Rows that are no whole number of reading intervals use all their steps, so that none is left empty.
        self._period = period if self._steps_per_row % period == 0 else 1

    def row_step_of(self, step: int) -> int:
        """Return the step at which the row that holds `step` ends."""
        return math.ceil(step / self._steps_per_row) * self._steps_per_row

    def take(self, estimate: Estimate) -> list[Row]:
        """Return the rows that are complete with this estimate."""
        if not isinstance(estimate, Estimate):
            raise InputError(
                f"an estimator's step must return an mt.Estimate, not a {type(estimate).__name__}"
            )
        if not np.isfinite(estimate.state).all():
            raise SolveError("the estimate is not finite", estimate.step)
        per_row = self._steps_per_row
        trajectory = self._road_model.trajectory(estimate)
        last = self._start_step + estimate.step
        first = last - len(trajectory) + 1
        for step in range(max(first, self.next_row_step - per_row + 1, self._start_step + 1), last + 1):
            # A long reading stands for the last steps of its period; those before are only a forecast.
            steps_to_period_end = -step % self._period
            if steps_to_period_end < LONGEST_SPAN:
                self.states[step] = trajectory[step - first].copy()
        rows = []
        while self.next_row_step <= last:
            steps = [step for step in self.states if step <= self.next_row_step]
            states = np.array([self.states.pop(step) for step in steps])
            rows.append(self._row(states, estimate, self.next_row_step - last - 1))
            self.next_row_step += per_row
        return rows

    def snapshot(self) -> dict[str, np.ndarray]:
        """Return the steps that wait for their row."""
        return {
            "next_row_step": np.array(self.next_row_step),
            "steps": np.array(list(self.states), dtype=np.int64),
            "states": np.array(list(self.states.values())),
        }

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Go back to a `snapshot`."""
        self.next_row_step = int(snapshot["next_row_step"])
        self.states = dict(zip(snapshot["steps"].tolist(), snapshot["states"], strict=True))

    def _row(self, states: Array, estimate: Estimate, last_stage: int) -> Row:
        """Average the `states` of a row's steps.

        The standard deviations are those of the row's last step, calibrated to the road. That step is
        `last_stage` of the estimate's trajectory, where −1 is the newest.
        """
        time_s = round(self.next_row_step // self._steps_per_row * self._every_s, 6)
        fields = self._physical(self._road_model.fields(states))
        density_std = speed_std = None
        if self._std_calibration and estimate.spread is not None:
            std = self._physical.std(self._road_model.site_std(estimate, last_stage))
            density_std, speed_std = self._physical.std(self._std_calibration.calibrated(time_s, fields, std))
        layers = self._road_model.layers(estimate)
        density, speed, flow = fields
        return Row(time_s, density, speed, density_std, speed_std, layers, flow, state=states[-1])
