"""Every estimator has this interface."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mhe_traffic.core.arrays import as_numbers
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import Estimate, Estimates, Status
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise
from mhe_traffic.core.observation import Observation

StepReadings = ArrayLike | Observation | None
Step = tuple[StepReadings, ArrayLike | None]
Snapshot = dict[str, NDArray[Any]]


class Estimator(ABC):
    """An estimator tracks a model's state through time. Its prior describes step 0."""

    @abstractmethod
    def step(self, y: StepReadings = None, u: ArrayLike | None = None) -> Estimate:
        """Advance by one step under the input `u`, then take in the readings `y` of the new step.

        `y` has one value per output, with NaN for "not measured"; or it is an `Observation`, or None.
        A step that fails leaves the estimator as it was. The estimators of this package take a third
        argument, `noise`: a `Noise` for this step alone.
        """

    def run(
        self,
        ys: ArrayLike | Sequence[StepReadings],
        us: ArrayLike | None = None,
        noises: Sequence[Noise | None] | None = None,
        *,
        covariances: bool = False,
    ) -> Estimates:
        """Take one step for each row of `ys`, and return arrays with one row per step.

        It gives what `step` would, and goes on from where the estimator stands. If a step fails, the
        estimator stands before that step.

        Args:
            ys: (steps, outputs), with NaN or a mask for "not measured"; or a list of what `step` takes.
            us: (steps, inputs). With one input or output, a flat array will do.
            noises: one `Noise` per step, if it changes.
            covariances: also return each step's covariance matrix.
        """
        readings = as_record(ys, "ys")
        columns: list[Any] = [readings, [None] * len(readings) if us is None else as_record(us, "us")]
        columns += (
            [] if noises is None else [[noises] * len(readings) if isinstance(noises, Noise) else noises]
        )
        for name, column in zip(("us", "noises"), columns[1:], strict=False):
            if len(column) != len(readings):
                raise InputError(f"ys has {len(readings)} steps and {name} has {len(column)}")
        rows = []
        for number, given in enumerate(zip(*columns, strict=True)):
            with naming_row(number):
                rows.append(_row(self.step(*given), given[0], covariances))
        return Estimates(*map(_stacked, zip(*rows, strict=True)))  # type: ignore[arg-type]

    def smooth(self, steps: Iterable[Step], lag: int | None = None) -> Iterator[Estimate]:
        """Run through `(y, u)` pairs, and estimate each step from later readings too.

        The trajectories of the estimates, put end to end, are the steps. With a `lag`, each rests on the
        readings of at least that many later steps, and memory does not grow with the record.
        """
        raise InputError(f"{type(self).__name__} cannot smooth; MHE and the Kalman filters can")

    def snapshot(self) -> Snapshot:
        """Return copies of all that the estimator remembers, as plain arrays that `np.savez` can store."""
        raise InputError(f"{type(self).__name__} cannot save its state")

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Go on from a snapshot of an estimator with the same model and settings, bit for bit.

        The estimators of this package also take the snapshots of earlier releases. One that is damaged, or of
        another estimator, raises an `InputError` and changes nothing.
        """
        raise InputError(f"{type(self).__name__} cannot restore its state")


def as_record(values: Any, name: str) -> Any:
    """Return a C-ordered array with one row per step; or a list, if it holds more than numbers."""
    if isinstance(values, Iterator):
        values = list(values)
    if isinstance(values, list | tuple) and any(
        step is None or isinstance(step, Observation | np.ma.MaskedArray) for step in values
    ):
        return list(values)
    numbers = as_numbers(values, name)
    if numbers.ndim == 0 or not len(numbers):
        raise InputError(f"{name} must have one row per step, and at least one")
    return np.ascontiguousarray(numbers.reshape(len(numbers), -1))


def is_plain_record(ys: Any, us: Any, model: Model) -> bool:
    """Return whether two results of `as_record` are arrays that fit the model, as compiled code needs."""
    if not (isinstance(ys, np.ndarray) and isinstance(us, np.ndarray)):
        return False
    fits = ys.shape == (len(ys), model.n_outputs) and us.shape == (len(ys), model.n_inputs)
    return fits and not model.has_negative_step(us)


@contextmanager
def naming_row(number: int) -> Iterator[None]:
    """Name a row of the record in any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"row {number} of the record: {error}") from None


def _row(estimate: Estimate, y: StepReadings, with_covariance: bool) -> tuple[Any, ...]:
    """Return one step's part of each field of `Estimates`, in their order."""
    unknown = np.full_like(estimate.state, np.nan)
    std = estimate.std
    covariance = estimate.covariance if with_covariance else None
    has_innovations = estimate.innovations is not None
    return (
        estimate.state,
        unknown if std is None else std,
        estimate.innovations if has_innovations else np.full(np.size(y), np.nan),  # type: ignore[arg-type]
        np.nan if estimate.log_likelihood is None else estimate.log_likelihood,
        np.nan if estimate.cost is None else estimate.cost,
        estimate.iterations,
        estimate.status == Status.SOLVED,
        np.outer(unknown, unknown) if with_covariance and covariance is None else covariance,
        getattr(estimate, "mode_probabilities", None),
    )


def _stacked(column: Sequence[Any]) -> NDArray[Any] | None:
    """Stack a column. Rows that differ in length, as those of `Observation`s do, are filled up with NaN."""
    if column[0] is None:
        return None
    lengths = {np.size(row) for row in column}
    if len(lengths) == 1:
        return np.array(column)
    return np.array([np.r_[row, np.full(max(lengths) - len(row), np.nan)] for row in column])
