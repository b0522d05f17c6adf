"""Measure how far an estimate is from the window's optimum, and decide when the iteration stops.

Every distance is in the window's standard deviations: a step d has the length √(dᵀHd), where H is the inverse
of the window's covariance. So no state moves by more than that many of its own standard deviations.
"""

import numpy as np

from mhe_traffic.core.jit.buffers import allocation_free, allocation_free_entry
from mhe_traffic.core.jit.vectors import dot
from mhe_traffic.horizon import outcomes
from mhe_traffic.horizon.bundle import linearisation_error
from mhe_traffic.horizon.subproblem import is_solved_in_python
from mhe_traffic.horizon.work import Work
from mhe_traffic.linalg.factor import back_substitute, whiten
from mhe_traffic.linalg.least_squares import (
    CLEAR_OF_ROUNDING,
    LeastSquares,
    is_stiff,
    lagrangian_gradient,
    row_times,
)
from mhe_traffic.qp.optimality import ACCEPTED_ERROR_STD

GO_ON = -1
# Of the step's length, or of one standard deviation. With a larger error, a QP's solution is of no use.
FAILED_QP_ERROR = 0.1
# So many times its rounding is an equality's standard deviation, if a solver in Python must meet it.
_SOLVER_ROUNDINGS = 1e8


@allocation_free_entry
def stop_test(
    optimality: float, previous: float, tolerance: float, has_descended: bool, is_last: bool
) -> int:
    """Return whether the iteration ends, and how.

    Args:
        optimality: the distance of the estimate, as it is written, from the optimum.
        previous: the same of the iteration before.
        has_descended: whether either of the two has lowered the merit by more than rounding.
        is_last: whether no further iteration is allowed.

    Returns:
        `SUCCESS` within the tolerance; or within `ACCEPTED_ERROR_STD`, if the iteration can do no better.
        Otherwise `STALLED`, `ITERATION_LIMIT` or `GO_ON`.
    """
    is_stalled = optimality >= previous and not has_descended
    if optimality <= tolerance or (optimality <= ACCEPTED_ERROR_STD and (is_stalled or is_last)):
        return outcomes.SUCCESS
    if is_stalled:
        return outcomes.STALLED
    return outcomes.ITERATION_LIMIT if is_last else GO_ON


@allocation_free
def distance_from_optimum(work: Work, decrement: float, step_length: float) -> float:
    """Return how far the states that the line search has written are from the window's optimum.

    After a full step, their residuals must be those that the QP's optimum predicts. That finds the solver's
    error, the model's curvature, and any fault in writing them. Unless the QP is the window's very problem,
    the step itself must be short too. Its length is the usual estimate of the distance, and is too low where
    Gauss-Newton converges slowly.
    """
    if step_length < 1:
        return decrement
    mismatch = residual_mismatch(work)
    return mismatch if is_quadratic(work) else max(mismatch, decrement)


@allocation_free
def newton_decrement(work: Work) -> float:
    """Return the length of the QP's optimal step.

    Cutting planes count as far as they lie from the iterate.
    """
    squares = 2 * linearisation_error(work)
    for row in range(work.qp.n_rows):
        squares += _squared_length(work, row, work.optimum.changes[row])
    return np.sqrt(squares)


@allocation_free
def answer_length(work: Work) -> float:
    """Return the length of the step that the solver has given."""
    squares = 0.0
    for row in range(work.qp.n_rows):
        squares += _squared_length(work, row, row_times(work.qp, row, work.step))
    return np.sqrt(squares)


@allocation_free
def step_distance(work: Work) -> float:
    """Return how far the QP's optimal step moves the estimate. What it mends in equalities does not count."""
    squares = 0.0
    for row in range(work.qp.n_rows):
        if work.residuals.variances[row]:
            squares += _squared_length(work, row, work.optimum.changes[row])
    return np.sqrt(squares)


@allocation_free
def residual_mismatch(work: Work) -> float:
    """Return the distance between the residuals of `work.trial` and those of the QP's optimum."""
    squares = 0.0
    for row in range(work.qp.n_rows):
        predicted = work.qp.residuals[row] + work.optimum.changes[row]
        squares += _squared_length(work, row, work.trial.residuals[row] - predicted)
    return np.sqrt(squares)


@allocation_free
def is_quadratic(work: Work) -> bool:
    """Return whether the model is affine and no Huber loss is at work."""
    residuals = work.residuals
    if not work.data.is_affine:
        return False
    for row in range(residuals.count):
        if residuals.multiplier_limits[row] < np.inf:
            is_reweighted = work.qp.variances[row] != residuals.variances[row]
            if is_reweighted or abs(work.optimum.row_multipliers[row]) > residuals.multiplier_limits[row]:
                return False
    return True


@allocation_free
def stationarity_error(work: Work) -> float:
    """Return how far `work.optimum` is from optimal: the whitened length of the Lagrangian's gradient."""
    gradient = work.scratch.gradient
    size = work.qp.n_variables
    _refine_multipliers(work)
    lagrangian_gradient(work.qp, work.optimum, gradient)
    whiten(work.factor, size, gradient)
    return np.sqrt(dot(gradient, gradient, size))


@allocation_free
def _refine_multipliers(work: Work) -> None:
    """Find the multipliers of exact readings and equalities, whose residuals are mere rounding.

    They come from the step that would correct the gradient without them. Where equalities repeat one another,
    that gives the least multipliers that will do.
    """
    qp = work.qp
    multipliers = work.optimum.row_multipliers
    count = 0
    for row in range(qp.n_rows):
        if _needs_refining(qp, row):
            count += 1
            if work.residuals.variances[row] == 0:
                multipliers[row] = 0.0
    if not count:
        return
    gradient = work.scratch.gradient
    correction = work.scratch.direction
    lagrangian_gradient(qp, work.optimum, gradient)
    whiten(work.factor, qp.n_variables, gradient)
    back_substitute(work.factor, qp.n_variables, gradient, False, correction)
    for row in range(qp.n_rows):
        if _needs_refining(qp, row):
            multipliers[row] -= row_times(qp, row, correction) / qp.variances[row]


@allocation_free(forceinline=True)
def _needs_refining(qp: LeastSquares, row: int) -> bool:
    return not qp.defines[row] and is_stiff(qp, row) and qp.variances[row] > 0


@allocation_free(forceinline=True)
def _squared_length(work: Work, row: int, change: float) -> float:
    """Measure a change in one residual. An equality has no standard deviation, so its rounding stands in."""
    if change == 0:
        return 0.0
    variance = work.qp.variances[row]
    rounding_std = work.qp.rounding_stds[row]
    is_loose = work.residuals.variances[row] == 0 and is_solved_in_python(work)
    tolerance = rounding_std * (_SOLVER_ROUNDINGS if is_loose else CLEAR_OF_ROUNDING)
    return change * change / (variance + tolerance * tolerance)
