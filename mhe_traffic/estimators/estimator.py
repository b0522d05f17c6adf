"""Every estimator has this interface."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mhe_traffic.core.arrays import as_numbers, check_memory, checked_count
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise
from mhe_traffic.core.tables import in_order
from mhe_traffic.estimators.estimates import Estimates
from mhe_traffic.estimators.record import Record, Step, StepReadings, checked_steps, naming_row

Snapshot = dict[str, NDArray[Any]]


class Estimator(ABC):
    """An estimator tracks a model's state through time. Its prior describes step 0.

    A subclass writes `step`. If it keeps its `Model` as `model`, tables get matched and labelled by name.
    """

    @abstractmethod
    def step(
        self, y: StepReadings = None, u: ArrayLike | None = None, noise: Noise | None = None
    ) -> Estimate:
        """Advance by one step under the input `u`, then take in the readings `y` of the new step.

        `y` has one value per output, with NaN for "not measured"; or it is an `Observation`, or None. A
        Series or a dictionary is matched by name. `noise` holds for this step alone; a subclass may leave it
        out. A step that fails leaves the estimator as it was.
        """

    def run(
        self,
        ys: ArrayLike | Sequence[StepReadings],
        us: ArrayLike | None = None,
        noises: Sequence[Noise | None] | None = None,
        *,
        smooth: bool = False,
        covariances: bool = False,
    ) -> Estimates:
        """Take one step for each row of `ys`, and return arrays with one row per step.

        It gives what `step` would, and goes on from where the estimator stands. If a step fails, the
        estimator stands before that step.

        Args:
            ys: (steps, outputs), with NaN or a mask for "not measured"; or a list of what `step` takes. A
                DataFrame's columns are matched to the model's `output_names`.
            us: (steps, inputs), or a DataFrame likewise. With one input or output, a flat array will do.
            noises: one `Noise` per step, if it changes.
            smooth: estimate each step from all readings of the record, as `smooth` does.
            covariances: also return each step's covariance matrix.
        """
        model = self._known_model()
        record = Record.of(model, ys, us, noises)
        if covariances and model:
            check_memory(
                2 * len(record.ys) * model.n_states**2, "keeping every covariance", "run a part at a time"
            )
        if smooth:
            estimates = Estimates.of(self.smooth(record.steps()), record.ys, covariances)
        else:
            estimates = self._run(record, covariances)
        return estimates.labelled(model, record.index)

    def smooth(self, steps: Iterable[Step], lag: int | None = None) -> Iterator[Estimate]:
        """Run through `(y, u)` or `(y, u, noise)`, and estimate each step from later readings too.

        With a `lag`, each rests on the readings of at least that many later steps, and memory does not grow
        with the record. The innovations, likelihood, cost and mode probabilities are those of the forward
        pass.
        """
        if isinstance(lag, Iterable) or not isinstance(steps, Iterable):
            raise InputError("smooth takes (y, u) for each step, and a lag; for arrays, use run(smooth=True)")
        return self._smooth(checked_steps(steps), None if lag is None else checked_count(lag, "the lag", 0))

    def forecast(
        self,
        steps: int,
        us: ArrayLike | None = None,
        noises: Sequence[Noise | None] | None = None,
        *,
        covariances: bool = False,
    ) -> Estimates:
        """Return what `run` would for so many steps without readings. The estimator does not move.

        Args:
            us: (steps, inputs), or (inputs,) to hold them through all steps.
        """
        count = checked_count(steps, "the steps of a forecast")
        model = self._known_model()
        if model and us is not None:
            # A Series with one input is that input's course, and not a row with names.
            is_course = np.ndim(us) == 1 and len(us) == count and model.n_inputs == 1  # type: ignore[arg-type]
            given = us if is_course else in_order(us, model.input_names, "us")
            if np.size(given) == model.n_inputs:
                us = np.tile(as_numbers(given, "us").ravel(), (count, 1))
        return self._branch().run(self._no_readings(count), us, noises, covariances=covariances)

    def snapshot(self) -> Snapshot:
        """Return copies of all that the estimator remembers, as plain arrays that `np.savez` can store."""
        raise InputError(f"{type(self).__name__} cannot save its state")

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Go on from a snapshot of an estimator with the same model and settings, bit for bit.

        The estimators of this package also take the snapshots of earlier releases. One that is damaged, or of
        another estimator, raises an `InputError` and changes nothing.
        """
        raise InputError(f"{type(self).__name__} cannot restore its state")

    def make_room(self, span: int) -> int:
        """Return how many steps the next reading may cover, and prepare for means over `span` if possible.

        `estimate` calls it before each step. The default, 0, asks for one plain value per output in
        place of an `Observation`.
        """
        return 0

    def _run(self, record: Record, covariances: bool) -> Estimates:
        def estimates() -> Iterator[Estimate]:
            for number, step in enumerate(record.steps()):
                with naming_row(number):
                    estimate = self.step(*step)
                yield estimate

        return Estimates.of(estimates(), record.ys, covariances)

    def _smooth(self, steps: Iterator[Step], lag: int | None) -> Iterator[Estimate]:
        raise InputError(f"{type(self).__name__} cannot smooth; write a method `smooth` for it")

    def _known_model(self) -> Model | None:
        model = getattr(self, "model", None)
        return model if isinstance(model, Model) else None

    def _no_readings(self, steps: int) -> Any:
        model = self._known_model()
        return np.full((steps, model.n_outputs), np.nan) if model else [None] * steps

    def _branch(self) -> Self:
        """Return an estimator that goes on from here on its own. A model never changes, so both share it."""
        model = self._known_model()
        return deepcopy(self, {id(model): model})
