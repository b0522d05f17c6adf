"""Try a second start for a window that ends on a bound.

A poor prior can press a state onto a bound where its derivatives vanish, as a concentration's do at zero.
That is a local optimum which later readings leave only slowly, so a second start is worth its cost.
"""

import numpy as np

from mhe_traffic.core.jit.buffers import allocation_free
from mhe_traffic.core.jit.vectors import copy, copy_rows, dot, fill
from mhe_traffic.horizon import outcomes
from mhe_traffic.horizon.gauss_newton import gauss_newton
from mhe_traffic.horizon.line_search import move_estimate
from mhe_traffic.horizon.state import Records
from mhe_traffic.horizon.work import Work
from mhe_traffic.linalg.factor import back_substitute, whiten

_LOWER_COST = 0.01  # by which a second optimum must be better


@allocation_free
def restart_inside(work: Work, iterations: int, tolerance: float, report: Records) -> bool:
    """Solve a solved window again from one standard deviation inside its bounds, and keep the lower cost.

    Returns:
        False if no bound is active, so that nothing was done.
    """
    state = work.state
    saved = work.scratch
    stages = state.length + 1
    length = _step_inwards(work)
    if length == 0:
        return False
    copy_rows(state.values, saved.values, stages)
    copy_rows(state.points, saved.points, stages)
    copy_rows(state.multipliers, saved.multipliers, stages)
    copy(work.optimum.row_multipliers[: work.residuals.n_newest], saved.errors)
    for i in range(state.n_readings):  # a user's objective reweights them
        saved.variances[i] = state.readings[i].total_variance
    first_iterations = report.iterations
    first_cost = report.cost
    first_optimality = report.optimality
    first_squares = report.squares

    move_estimate(work, 1 / length)
    outcome = gauss_newton(work, iterations, tolerance, report)
    report.iterations += first_iterations
    if outcome == outcomes.SUCCESS and report.cost < first_cost - _LOWER_COST:
        report.outcome = outcome
        report.squares = max(first_squares - first_cost + report.cost, 0.0)
    else:
        copy_rows(saved.values, state.values, stages)
        copy_rows(saved.points, state.points, stages)
        copy_rows(saved.multipliers, state.multipliers, stages)
        copy(saved.errors[: work.residuals.n_newest], work.optimum.row_multipliers)
        for i in range(state.n_readings):
            state.readings[i].total_variance = saved.variances[i]
        report.cost = first_cost
        report.optimality = first_optimality
        report.squares = first_squares
    return True


@allocation_free
def _step_inwards(work: Work) -> float:
    """Write to `work.step` the way in which the states' bounds move the optimum. Returns its length."""
    size = work.qp.n_variables
    whitened = work.scratch.gradient
    fill(whitened, size, 0.0)
    for stage in range(work.state.length + 1):
        for j in range(work.data.n_states):
            whitened[work.columns[stage, j]] = work.state.multipliers[stage, j]
    whiten(work.factor, size, whitened)
    back_substitute(work.factor, size, whitened, False, work.step)
    return np.sqrt(dot(whitened, whitened, size))
