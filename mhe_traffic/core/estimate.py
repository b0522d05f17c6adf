"""What an estimator returns at each step."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from mhe_traffic.core.arrays import Array


class Spread(NamedTuple):
    """The standard deviations of one step's states, and of the model's outputs at those states."""

    states: Array
    outputs: Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """The state at one step, from the readings up to and including that step.

    Attributes:
        step: counts the estimator's steps from 1. The prior describes step 0.
        trajectory: the latest states as they now appear, one per row, ending with this step. A filter
            gives one row and MHE its whole window.
        spread: gives the `Spread` of a row of `trajectory`. It runs only when asked, since it can cost more
            than the estimate. None if the method has no standard deviations.
    """

    step: int
    trajectory: Array
    spread: Callable[[int], Spread] | None = field(default=None, repr=False)

    @property
    def state(self) -> Array:
        return self.trajectory[-1]

    @cached_property
    def std(self) -> Array | None:
        """The standard deviation of each state."""
        return None if self.spread is None else self.spread(-1).states
