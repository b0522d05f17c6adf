"""An observation holds the readings that arrive at one step."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import Array, Indices, as_vector, sums_at
from mhe_traffic.core.errors import InputError


@dataclass(frozen=True, eq=False, init=False)
class Observation:
    """An observation has any number of readings, each of one output. An output may be read twice.

    Its fields are (readings,). One number may stand for all the `variances`, `spans`, `shares` or `delays`.

    Args:
        outputs: which output each reading measures.
        values: what it read. Readings that are NaN or masked are left out.
        variances: of its error.
        spans: over how many steps it is the mean, ending with this one unless it is late.
        shares: for an error that grows with the value, its further standard deviation as a share of that.
            The value is taken as three parts prediction and one part reading.
        delays: how many steps ago it was taken, or its span ended.
    """

    outputs: Indices
    values: Array
    variances: Array
    spans: Indices
    shares: Array
    delays: Indices
    # One row per reading: the errors over their standard deviations are this times a standard normal.
    correlation_factor: Array | None = field(default=None, init=False, repr=False)
    # False if they came as plain values, and took their variances from a `Noise`.
    has_own_variances: bool = field(default=True, init=False, repr=False)

    def __init__(
        self,
        outputs: ArrayLike,
        values: ArrayLike,
        variances: ArrayLike,
        spans: ArrayLike = 1,
        shares: ArrayLike = 0.0,
        delays: ArrayLike = 0,
    ) -> None:
        count = np.size(outputs)
        if np.asarray(outputs).dtype.kind in "US":
            raise InputError(
                "an Observation takes the outputs' numbers, such as model.output_names.index(name)"
            )
        read = as_vector(values, count, "the observation")
        present = ~np.isnan(read)
        fields = {
            "outputs": np.ravel(outputs).astype(np.intp)[present],
            "values": read[present],
            "variances": as_vector(variances, count, "variances")[present],
            "spans": _step_counts(as_vector(spans, count, "spans")[present], "spans"),
            "shares": as_vector(shares, count, "shares")[present],
            "delays": _step_counts(as_vector(delays, count, "delays")[present], "delays"),
        }
        self.__dict__.update(fields)
        if not np.isfinite(self.values).all():
            raise InputError("a reading is infinite; use NaN for one that is missing")
        if not ((self.variances >= 0) & (self.spans > 0) & (self.outputs >= 0) & (self.delays >= 0)).all():
            raise InputError("spans must be positive, and variances, outputs and delays not negative")

    def __len__(self) -> int:
        return len(self.values)

    @property
    def steps_needed(self) -> int:
        """Return how many of the latest steps it takes to cover all readings, this one included."""
        return int((self.spans + self.delays).max(initial=1))

    def under(self, variances: Array, correlation_factor: Array | None) -> Observation:
        """Return the same readings with the errors of a `Noise`.

        Args:
            variances: (outputs,) of the measurement noise.
            correlation_factor: (outputs, outputs) as in `Covariance`, or None for independent errors.
        """
        twin = copy(self)
        rows = None if correlation_factor is None else correlation_factor[self.outputs]
        vars(twin).update(variances=variances[self.outputs], correlation_factor=rows, has_own_variances=False)
        return twin

    def within(self, steps: int) -> Observation:
        """Return the same readings, of which a longer mean stands for its last `steps` alone."""
        twin = copy(self)
        vars(twin).update(spans=np.minimum(self.spans, steps))
        return twin

    def as_row(self, outputs: int) -> Array:
        """Return one value per output, or NaN. Several readings of one are averaged by their variances."""
        weights = 1 / np.maximum(self.variances_at(self.values), np.finfo(float).eps)
        totals = sums_at(self.outputs, weights, outputs)
        return sums_at(self.outputs, weights * self.values, outputs) / np.where(totals > 0, totals, np.nan)

    def variances_at(self, predicted: Array) -> Array:
        """Return the whole variance of each reading, where the model expects `predicted`."""
        return reading_variances(self.values, self.variances, self.shares, predicted)

    @classmethod
    def of(cls, y: ArrayLike | Observation | None, variances: Array) -> Observation:
        """Read one value per output, with NaN for "not measured". None is a step without readings."""
        if y is None:
            return NO_READINGS
        if not isinstance(y, Observation):
            if np.size(y) != len(variances):
                raise InputError(f"y has {np.size(y)} values; the model has {len(variances)} outputs")
            return cls(np.arange(len(variances)), y, variances)
        if len(y) and y.outputs.max() >= len(variances):
            raise InputError(f"there is no output {y.outputs.max()}; the model has {len(variances)}")
        return y


def beyond_memory(step: int, kept: int, hint: str) -> InputError:
    """Return the error for a reading that covers more than the `kept` steps before this one."""
    start = f"step {step}: a reading's span or delay reaches back to before step {step - kept}"
    if kept >= step:
        return InputError(f"{start}, which the prior describes")
    return InputError(f"{start}, the earliest that is kept; give the estimator {hint}")


def _step_counts(numbers: Array, name: str) -> Indices:
    if not (np.isfinite(numbers).all() and (np.abs(numbers - numbers.round()) < 1e-9).all()):
        raise InputError(f"{name} must be whole numbers of steps")
    return numbers.round().astype(np.intp)


def reading_variances(values: Array, variances: Array, shares: Array, predicted: Array) -> Array:
    """Return each reading's whole variance, with the part that grows with its value."""
    # Going by the reading alone would favour low ones; going by the model alone would silence news.
    return variances + (shares * (0.75 * predicted + 0.25 * values)) ** 2


NO_READINGS = Observation([], [], [])
