"""An estimator returns these for one step."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array


class Status(StrEnum):
    """The status says how a solve ended."""

    SOLVED = "solved"
    ITERATION_LIMIT = "iteration limit"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    NOT_CONVEX = "not convex"
    INACCURATE = "inaccurate"
    UNSUPPORTED = "unsupported"
    FAILED = "failed"


class StandardDeviations(NamedTuple):
    """These are the standard deviations of one step's states, and of the model's outputs there."""

    states: Array
    outputs: Array


@dataclass(frozen=True, eq=False, init=False)
class Estimate:
    """An estimate is the state at one step, from the readings up to and including that step.

    It can be copied and sent to another process. What a method does not have is None.

    Attributes:
        step: counts the estimator's steps from 1. The prior describes step 0.
        trajectory: the latest states as they now appear, one per row, ending with this step. There
            is a row for each step of the estimator's window.
        spread: a function from a row of `trajectory` to the standard deviations of its `states` and of
            its `outputs`. It runs only when asked, since it can cost more than the estimate.
        status: "solved", unless the iteration stopped short of the optimum.
        iterations: how many linearised problems were solved; 1 for a filter.
        cost: the weighted sum of squares at the estimate: of MHE's window, or of a filter's one step.
        innovations: this step's readings less what was predicted before they came. One per output, with NaN
            for "not measured"; or one per reading of an `Observation`.
        log_likelihood_of: `log_likelihood`, or a function that gives it when asked.
        covariance_of: a function that gives `covariance` when asked.
        inner_iterations: of a plugged-in solver, on all of this step's QPs. So are the `solver_seconds`.
        error_std: how far that solver's last answer was from its QP's optimum, in standard deviations.
    """

    step: int
    trajectory: Array
    spread: Callable[[int], StandardDeviations] | None = field(default=None, repr=False)
    status: Status = field(default=Status.SOLVED, kw_only=True)
    iterations: int = field(default=1, kw_only=True)
    cost: float | None = field(default=None, kw_only=True)
    innovations: Array | None = field(default=None, kw_only=True)
    log_likelihood_of: Callable[[], float] | float | None = field(default=None, kw_only=True, repr=False)
    covariance_of: Callable[[], Array] | None = field(default=None, kw_only=True, repr=False)
    inner_iterations: int | None = field(default=None, kw_only=True)
    solver_seconds: float | None = field(default=None, kw_only=True)
    error_std: float | None = field(default=None, kw_only=True)

    def __init__(
        self,
        step: int,
        trajectory: Array,
        spread: Callable[[int], StandardDeviations] | None = None,
        *,
        status: Status = Status.SOLVED,
        iterations: int = 1,
        cost: float | None = None,
        innovations: Array | None = None,
        log_likelihood_of: Callable[[], float] | float | None = None,
        covariance_of: Callable[[], Array] | None = None,
        inner_iterations: int | None = None,
        solver_seconds: float | None = None,
        error_std: float | None = None,
    ) -> None:
        # A frozen dataclass's own way to set its fields takes as long as a small filter's arithmetic.
        fields = self.__dict__
        fields["step"] = step
        fields["trajectory"] = trajectory
        fields["spread"] = spread
        fields["status"] = status
        fields["iterations"] = iterations
        fields["cost"] = cost
        fields["innovations"] = innovations
        fields["log_likelihood_of"] = log_likelihood_of
        fields["covariance_of"] = covariance_of
        fields["inner_iterations"] = inner_iterations
        fields["solver_seconds"] = solver_seconds
        fields["error_std"] = error_std

    @property
    def state(self) -> Array:
        """Return the last row of `trajectory`."""
        return self.trajectory[-1]

    @cached_property
    def std(self) -> Array | None:
        """Return the standard deviation of each state, from `spread` or else from `covariance`."""
        if self.spread is not None:
            return self.spread(-1).states
        return None if self.covariance is None else np.sqrt(np.maximum(np.diagonal(self.covariance), 0))

    @cached_property
    def covariance(self) -> Array | None:
        """Return the covariance matrix of `state`."""
        return None if self.covariance_of is None else self.covariance_of()

    @cached_property
    def log_likelihood(self) -> float | None:
        """Return the log-likelihood of this step's readings, given all earlier ones."""
        return self.log_likelihood_of() if callable(self.log_likelihood_of) else self.log_likelihood_of

    def __getstate__(self) -> dict[str, Any]:
        """Put the answers in place of the functions, which hold on to the estimator."""
        fields = {**self.__dict__, "log_likelihood_of": self.log_likelihood}
        if self.spread is not None:
            fields["spread"] = [self.spread(row) for row in range(len(self.trajectory))].__getitem__
        if self.covariance is not None:
            fields["covariance_of"] = self.covariance.copy
        return fields
