"""The arrival cost sums up the stages that leave a window, as a cost on its new first state.

It is the Gaussian that a Kalman filter would have there, if it were linearised where the window last was. So
it has the benefit of all later readings. It is either dense and exact, or banded (`arrival_banded`).

That mean owes nothing to the solver, whose errors would vanish with the stages that leave. So where a step's
estimate came from an unfinished answer, that estimate is the mean: the filtering update of Rao, Rawlings and
Lee (2001).
"""

import numpy as np

from mhe_traffic.core.jit.buffers import allocation_free
from mhe_traffic.core.jit.vectors import add, dot, fill
from mhe_traffic.horizon import outcomes
from mhe_traffic.horizon.arrival_banded import set_banded_covariance
from mhe_traffic.horizon.assembly import assemble_qp
from mhe_traffic.horizon.linearisation import evaluate_dynamics, linearise_along
from mhe_traffic.horizon.past_bounds import bound_leaves, carry_past_bounds
from mhe_traffic.horizon.residuals import FOR_ARRIVAL, list_residuals
from mhe_traffic.horizon.state import drop_stages, is_straddled
from mhe_traffic.horizon.subproblem import factorise
from mhe_traffic.horizon.work import NO_STEP, Work
from mhe_traffic.linalg.factor import back_substitute, covariance_roots, whiten


@allocation_free
def update_arrival_cost(work: Work, cut: int) -> int:
    """Marginalise the stages before `cut`, and start the window there. Returns one of the `outcomes`."""
    failure = _factorise_leaving_stages(work, cut)
    if failure:
        return failure
    _set_mean(work, cut)
    if work.data.is_banded:
        if not set_banded_covariance(work, cut):
            return outcomes.SINGULAR_ARRIVAL
    else:
        _set_dense_root(work, cut)
        carry_past_bounds(work, cut)
    _centre_on_unfinished_estimate(work, cut)
    work.factored_step = NO_STEP
    drop_stages(work.state, cut)
    return outcomes.SUCCESS


@allocation_free
def _factorise_leaving_stages(work: Work, cut: int) -> int:
    data = work.data
    state = work.state
    leaves_whole = work.factored_step == state.first_step + cut and not is_straddled(state, cut)
    if leaves_whole and data.is_banded and not len(data.slacks) + len(data.fixed_states):
        # The factor that solved it serves again. Only parameters need the model, for their drift.
        evaluate_dynamics(work, work.current, state.points, min(data.n_states - data.n_moving, 1), True)
        return outcomes.SUCCESS
    linearise_along(work, work.current, state.points, cut)
    list_residuals(work, cut, FOR_ARRIVAL, False)
    failure = assemble_qp(work, cut)
    if not failure:
        factorise(work)
    return failure


@allocation_free
def _set_mean(work: Work, cut: int) -> None:
    """Solve the leaving stages alone, into `work.step`, and take their last state.

    The active bounds of noise stay as a linear term, with their multipliers. So do those of the states in a
    banded arrival cost, which forgets inequality constraints. A dense one leaves both to `past_bounds`.
    """
    data = work.data
    state = work.state
    size = work.qp.n_variables
    whitened = work.scratch.gradient
    fill(whitened, size, 0.0)
    for stage in range(cut + 1):
        for j in range(len(data.order)):
            column = work.columns[stage, j]
            is_noise = data.n_states <= j < data.n_states + data.n_noises
            if (is_noise or (data.is_banded and j < data.n_states)) and bound_leaves(work, stage, j, cut):
                whitened[column] += state.multipliers[stage, j]
            if stage:
                whitened[column] -= data.penalty[j] / 2
    whiten(work.factor, size, whitened)
    back_substitute(work.factor, size, whitened, True, work.step)
    for rank, j in enumerate(data.state_order):
        state.arrival_mean[rank] = state.points[cut, j] + work.step[work.columns[cut, j]]


@allocation_free
def _centre_on_unfinished_estimate(work: Work, cut: int) -> None:
    estimate = work.state.unfinished[cut]
    if len(estimate) and not np.isnan(estimate[0]):
        for rank, j in enumerate(work.data.state_order):
            work.state.arrival_mean[rank] = estimate[j]
        work.state.past.count = 0  # the estimate has felt them already


@allocation_free
def _set_dense_root(work: Work, cut: int) -> None:
    """Make the new first state's root triangular, by modified Gram-Schmidt, which takes a singular one too.

    That leaves in `work.roots` the new ξ, as orthonormal rows in the leaving stages' whitened
    variables.
    """
    order = work.data.state_order
    rows = work.roots
    root = work.state.arrival_matrix
    size = work.qp.n_variables
    covariance_roots(work.factor, size, work.columns[cut, : len(order)], rows)
    for rank, j in enumerate(order):
        length = np.sqrt(dot(rows[j], rows[j], size))
        root[rank, rank] = length
        gain = 1 / length if length else 0.0
        for i in range(size):
            rows[j, i] *= gain
        for later in range(rank + 1, len(order)):
            root[later, rank] = dot(rows[j], rows[order[later]], size)
            add(rows[order[later]], -root[later, rank], rows[j], size)
