"""A step is taken with these settings, and ends with one of these outcomes."""

from typing import NamedTuple

from mhe_traffic.core.arrays import record_type

# With these, a step has an estimate. `SUCCESS` is also what its parts return when nothing went wrong.
SUCCESS, ITERATION_LIMIT, STALLED, COLLAPSED, UNFINISHED = range(5)
# With these it has none yet: it asks for larger buffers, or for `spans.split_readings`.
NEEDS_ROOM, NEEDS_SPLIT = range(5, 7)
# These are errors.
BAD_INPUT, BAD_READING, OLD_READING, DYNAMICS_NOT_FINITE, OUTPUT_NOT_FINITE, QP_FAILED, SINGULAR_ARRIVAL = (
    range(7, 14)
)


class Report(NamedTuple):
    """A step reports this of itself.

    Attributes:
        optimality: the estimate's distance from the optimum, as `distance_from_optimum` measures it.
        squares: eᵀS⁻¹e of the innovations e, whose covariance is S.
        alarm: as `first_alarm` returns it.
    """

    outcome: int
    iterations: int
    cost: float
    optimality: float
    squares: float
    log_likelihood: float
    alarm: int


REPORT = record_type(list(Report.__annotations__.items()))  # as kernels write it


class StepSettings(NamedTuple):
    """The tolerances are in standard deviations.

    Attributes:
        first_tolerance: while the window holds the whole record.
        with_moments: whether each step's state, standard deviations and likelihood are wanted.
    """

    iterations: int
    tolerance: float
    first_tolerance: float
    with_moments: bool
