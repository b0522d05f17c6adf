"""A backtracking line search runs along the solver's answer (Nocedal and Wright 2006, section 18.3).

The merit function is the window's cost, but for the residuals r of the model. Far from the optimum, a stiff
one's square would allow only tiny steps. So each counts as a constraint does in an exact penalty (Han 1977):

    the largest 2 μ r − variance μ², over the multipliers μ within ρ of an estimate λ

Near the optimum that is r² / variance. λ starts at zero, and is then the last QP's multiplier. The penalty
parameter ρ shrinks as λ settles, so that a good step along a curved model or across a kink is not refused.
"""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.jit.buffers import allocation_free, allocation_free_entry
from mhe_traffic.core.jit.vectors import dot
from mhe_traffic.horizon.bundle import add_to_bundle, predicted_excess, shift_bundle
from mhe_traffic.horizon.layout import first_whitened_column
from mhe_traffic.horizon.linearisation import evaluate, tape_of
from mhe_traffic.horizon.optimality import step_distance
from mhe_traffic.horizon.residuals import evaluate_residuals
from mhe_traffic.horizon.work import VARIABLE, Work
from mhe_traffic.linalg.least_squares import CLEAR_OF_ROUNDING, RESOLUTION
from mhe_traffic.qp.optimality import ACCEPTED_ERROR_STD

_SUFFICIENT = 0.25  # of the predicted decrease
_LEAST_STEP_LENGTH = 1e-4
_LEAST_DISTANCE = ACCEPTED_ERROR_STD / 10  # in standard deviations


@allocation_free
def line_search(work: Work, decrement: float, goes_on: bool) -> tuple[float, bool]:
    """Move the estimate along `work.step`, and leave its residuals and merit in `work.trial`.

    Args:
        decrement: the full step's length in standard deviations.
        goes_on: whether another iteration may follow, which then needs the trial points' Jacobians.

    Returns:
        The step length, which is 1 for the full step and 0 if no step will do; and whether the merit has
        fallen by more than its rounding.
    """
    start, decrease, rounding = _predict_merit(work)
    step_length = 1.0
    while True:
        reached = _try_step(work, step_length, goes_on)
        # On an affine model the QP is the cost, or with a Huber loss lies above it.
        is_sure = work.data.is_affine and reached < np.inf
        if is_sure or reached <= start + rounding - _SUFFICIENT * step_length * decrease:
            if goes_on and work.bundle.clock:
                shift_bundle(work, step_length * step_distance(work))
            return step_length, reached < start - rounding
        if goes_on and reached < np.inf:
            add_to_bundle(work, work.trial, step_length * step_distance(work))
        if step_length < _LEAST_STEP_LENGTH or step_length * decrement < _LEAST_DISTANCE:
            _try_step(work, 0.0, False)
            return 0.0, False
        step_length = shorter_step(step_length, decrease, reached - start)


@allocation_free
def take_full_step(work: Work) -> float:
    """Move the estimate by all of `work.step`, whatever it costs. Returns that cost, without equalities."""
    residuals = work.residuals
    for row in range(residuals.count):
        residuals.multiplier_estimates[row] = 0.0
        residuals.last_multipliers[row] = 0.0
        has_variance = residuals.variances[row] > 0
        residuals.penalty_parameters[row] = residuals.multiplier_limits[row] if has_variance else 0.0
    return _try_step(work, 1.0, False)


@allocation_free_entry
def shorter_step(step_length: float, decrease: float, rise: float) -> float:
    """Return the next step length to try, between a tenth and a half of this one.

    It is the least of a parabola that falls by 2 `decrease` per unit at 0, and has risen by `rise` here.
    """
    share = step_length * decrease / (rise + 2 * step_length * decrease)
    return step_length * (min(share, 0.5) if share > 0.1 else 0.1)


@allocation_free
def update_penalty_parameters(work: Work, is_first: bool) -> None:
    """Keep the QP's multipliers well within ρ of their estimates, by Powell's (1978) rule."""
    residuals = work.residuals
    for row in range(residuals.count):
        multiplier = work.optimum.row_multipliers[row]
        estimate = 0.0
        needed = residuals.multiplier_limits[row]  # which makes it the Huber loss
        if work.qp.defines[row] or residuals.variances[row] == 0:
            estimate = 0.0 if is_first else residuals.last_multipliers[row]
            needed = 2 * abs(multiplier - estimate)
            if not is_first and residuals.penalty_parameters[row] < np.inf:
                needed = max(needed, (residuals.penalty_parameters[row] + needed) / 2)
        residuals.multiplier_estimates[row] = estimate
        residuals.penalty_parameters[row] = needed
        residuals.last_multipliers[row] = multiplier


@allocation_free_entry
def move_estimate(work: Work, step_length: float) -> None:
    """Write the point this far along `work.step` to the estimate. A full step ends on its bounds exactly."""
    data = work.data
    qp = work.qp
    state = work.state
    for stage in range(state.length + 1):
        lower = data.lower[min(stage, 1)]
        upper = data.upper[min(stage, 1)]
        for j in range(len(data.order)):
            column = np.uintp(work.columns[stage, j])
            change = step_length * work.step[column]
            if change <= qp.lower[column]:
                value = lower[j]
            elif change >= qp.upper[column]:
                value = upper[j]
            else:
                value = min(max(work.current.point[column] + change, lower[j]), upper[j])
            state.values[stage, j] = value
            state.multipliers[stage, j] = work.optimum.bound_multipliers[column]
    for i in range(first_whitened_column(work), qp.n_variables):
        work.trial.point[i] = work.current.point[i] + step_length * work.step[i]
    work.trial.has_jacobians = False


@allocation_free
def _predict_merit(work: Work) -> tuple[float, float, float]:
    """Return the merit at the start, the decrease that the QP predicts for a full step, and its rounding."""
    qp = work.qp
    start = _linear_cost(work, work.current.point)
    decrease = -2 * _linear_term(work, work.optimum.step) - predicted_excess(work)
    rounding = 0.0
    for row in range(work.residuals.count):
        loss = _loss(work, row, qp.residuals[row])
        start += loss
        decrease += loss - _loss(work, row, qp.residuals[row] + work.optimum.changes[row])
        rounding += 10 * abs(work.optimum.row_multipliers[row]) * qp.rounding_stds[row] / CLEAR_OF_ROUNDING
    return start, max(decrease, 0.0), rounding + RESOLUTION * abs(start)


@allocation_free
def _try_step(work: Work, step_length: float, with_jacobians: bool) -> float:
    """Write and evaluate a trial point. Returns its merit, which is infinite where the model fails."""
    move_estimate(work, step_length)
    evaluate(work, work.trial, work.state.values, work.state.length, with_jacobians)
    evaluate_residuals(work, work.trial)
    merit = _linear_cost(work, work.trial.point)
    for row in range(work.residuals.count):
        merit += _loss(work, row, work.trial.residuals[row])
    work.trial.merit = merit
    if not np.isfinite(merit) or (with_jacobians and not _has_finite_jacobians(work)):
        return np.inf
    return merit


@allocation_free(forceinline=True)
def _loss(work: Work, row: int, residual: float) -> float:
    """Return the weighted square, which goes on along its tangents beyond the allowed multipliers."""
    variance = work.residuals.variances[row]
    estimate = work.residuals.multiplier_estimates[row]
    penalty = work.residuals.penalty_parameters[row]
    excess = residual - estimate * variance
    if abs(excess) <= penalty * variance:
        return residual * residual / variance if variance else 0.0
    multiplier = estimate + (penalty if excess > 0 else -penalty)
    return multiplier * (2 * residual - multiplier * variance)


@allocation_free
def _linear_cost(work: Work, point: Array) -> float:
    """Return the penalty; and past bounds, whose multipliers turn ‖ξ‖² into ‖ξ − shift‖²."""
    first = first_whitened_column(work)
    shift = work.optimum.inequality_gradient[first:]
    return 2 * _linear_term(work, point) + dot(shift, shift, work.qp.n_variables - first)


@allocation_free
def _linear_term(work: Work, point: Array) -> float:
    size = work.qp.n_variables
    first = first_whitened_column(work)
    shift = work.optimum.inequality_gradient[first:]
    return dot(work.qp.linear, point, size) - dot(shift, point[first:], size - first)


@allocation_free
def _has_finite_jacobians(work: Work) -> bool:
    """Check the Jacobians of the functions that the objective uses, at the trial point."""
    data = work.data
    total = 0.0
    for k in range(work.residuals.n_terms):
        term = work.residuals.terms[k]
        if term.function != VARIABLE:
            results = work.trial.results[tape_of(data, term.function)[0], term.index]
            first = np.uintp(data.jacobian_starts[term.function])
            for i in range(first, np.uintp(data.jacobian_starts[term.function + 1])):
                total += results[np.uintp(data.jacobian_index[i])]
    return np.isfinite(total)
