"""A record is the readings, inputs and noises of successive steps."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import as_numbers
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.model import Model
from mhe_traffic.core.noise import Noise
from mhe_traffic.core.observation import Observation
from mhe_traffic.core.tables import in_order

StepReadings = ArrayLike | Observation | None
Step = tuple[Any, ...]  # the arguments of `Estimator.step`: (y, u), or (y, u, noise)


class Record(NamedTuple):
    """Each field has one entry per step: a C-ordered array, or a list if it holds more than numbers.

    Attributes:
        index: of the user's table of readings or inputs, if there was one.
    """

    ys: Any
    us: Any
    noises: Sequence[Any] | None
    index: Any  # type: ignore[assignment]

    @classmethod
    def of(cls, model: Model | None, ys: Any, us: Any = None, noises: Any = None) -> "Record":
        """Check the arguments of `Estimator.run`. With a `model`, tables are matched by name."""
        index = next((table.index for table in (ys, us) if hasattr(table, "iloc")), None)
        readings = _rows(ys, model and model.output_names, "ys")
        inputs = None if us is None else _rows(us, model and model.input_names, "us")
        if noises is not None:
            noises = [noises] * len(readings) if isinstance(noises, Noise) else list(noises)
        for name, column in ("us", inputs), ("noises", noises):
            if column is not None and len(column) != len(readings):
                raise InputError(f"there are {len(readings)} steps, but {name} has {len(column)}")
        return cls(readings, inputs, noises, index)

    def steps(self) -> Iterator[Step]:
        """Yield the arguments of each step."""
        inputs = [None] * len(self.ys) if self.us is None else self.us
        return zip(self.ys, inputs, *([] if self.noises is None else [self.noises]), strict=True)

    def as_arrays(self, model: Model) -> tuple[Any, Any] | None:
        """Return `ys` and `us`, if compiled code can take the record as it is."""
        ys = self.ys
        us = np.empty((len(ys), 0)) if self.us is None else self.us
        if not (self.noises is None and isinstance(ys, np.ndarray) and isinstance(us, np.ndarray)):
            return None
        fits = ys.shape[1] == model.n_outputs and us.shape[1] == model.n_inputs
        return (ys, us) if fits and not model.has_negative_step(us) else None


def checked_steps(steps: Iterable[Step]) -> Iterator[Step]:
    """Yield the steps that `Estimator.smooth` was given, each as (y, u, noise)."""
    for step in steps:
        if not (isinstance(step, tuple | list) and len(step) in (2, 3)):
            raise InputError(
                "smooth takes (y, u) or (y, u, noise) for each step; for arrays, use run(smooth=True)"
            )
        yield (*step, None)[:3]


@contextmanager
def naming_row(number: int) -> Iterator[None]:
    """Name a row of the record in any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"row {number} of the record: {error}") from None


def _rows(values: Any, names: Any, what: str) -> Any:
    if isinstance(values, Iterator):
        values = list(values)
    if names is not None and hasattr(values, "columns"):
        values = in_order(values, names, what)
    elif names is not None and isinstance(values, dict):
        values = as_numbers(in_order(values, names, what), what).T
    if isinstance(values, list | tuple) and any(
        step is None or isinstance(step, Observation | np.ma.MaskedArray) or hasattr(step, "keys")
        for step in values
    ):
        return list(values)
    numbers = as_numbers(values, what)
    if numbers.ndim == 0 or not len(numbers):
        raise InputError(f"{what} must have one row per step, and at least one")
    return np.ascontiguousarray(numbers.reshape(len(numbers), -1))
