"""Smooth a run of windows from the last to the first.

Each is solved with the cost that all later readings put on its last state. On a linear model that is the
smoother of Rauch, Tung and Striebel.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array, sums_at
from mhe_traffic.horizon.arrival_banded import gather_band, regress, regression_rows
from mhe_traffic.horizon.past_bounds import add_past_bounds
from mhe_traffic.horizon.residuals import FOR_SMOOTHING, FOR_SOLVING, INSTANT, LAST, MEANS, OF_READING
from mhe_traffic.horizon.state import WindowState, leaves_with
from mhe_traffic.horizon.subproblem import factorise
from mhe_traffic.horizon.work import DYNAMICS, Work
from mhe_traffic.horizon.workspace import Workspace
from mhe_traffic.linalg.cholesky import factorise_normal_equations
from mhe_traffic.linalg.factor import whiten
from mhe_traffic.linalg.givens import clear, rotate_in


class Later(NamedTuple):
    """Later readings put this cost on a state x: (rows @ x − targets)² / variances + 2 linear · x.

    The columns of `rows` are in the order of `ProblemData.state_order`. With a banded arrival cost, a
    negative variance takes information away.
    """

    rows: sp.csr_matrix
    targets: Array
    variances: Array
    linear: Array

    @classmethod
    def nothing(cls, states: int) -> "Later":
        """Return the cost of no readings."""
        return cls(sp.csr_matrix((0, states)), np.empty(0), np.empty(0), np.zeros(states))


def leaving_part(state: WindowState, last_step: int) -> WindowState:
    """Return the stages of a window up to this step, with the readings that leave with them."""
    cut = last_step - state.first_step
    leaves = leaves_with(state.readings, cut)
    return state.part(slice(cut + 1), state.measurements.select(leaves), state.first_step)


def smooth_window(workspace: Workspace, window: WindowState, later: Later | None) -> tuple[Array, Later]:
    """Solve a window, given what comes after it. `later` is None for the last.

    Returns:
        Its smoothed states, (stages, states), and what it passes on to the window before. The workspace is
        left with the factor of their covariance.
    """
    workspace.load(window)
    work = workspace.work
    if later is None:
        later = Later.nothing(work.data.n_states)
        work.state.points[:] = work.state.values
    workspace.linearise(work.state.points)
    return (_smooth_banded if work.data.is_banded else _smooth_dense)(workspace, later)


def _smooth_dense(workspace: Workspace, later: Later) -> tuple[Array, Later]:
    """Run the backward information filter: with no arrival cost, the factor ends in the rows to pass on."""
    work = workspace.work
    factor = work.factor
    qp = work.qp
    states = work.data.n_states
    workspace.assemble(FOR_SMOOTHING)
    add_past_bounds(work)
    qp.linear[work.columns[work.state.length, :states]] += later.linear
    _append_to_last_stage(work, later)
    clear(factor, qp.n_variables)
    for group in INSTANT, MEANS:
        rotate_in(factor, qp, group, False)

    first = work.columns[0, work.data.state_order]
    known = np.flatnonzero(factor.variances[first] < np.inf)
    triangle = np.zeros((len(known), states))
    for row, rank in zip(triangle, known, strict=True):
        row[rank:] = factor.band[first[rank], : states - rank]
    targets = factor.targets[first[known]] + triangle @ work.current.point[first]
    variances = factor.variances[first[known]]

    rotate_in(factor, qp, LAST, False)
    smoothed = workspace.solve()
    linear = qp.linear - work.optimum.bound_multipliers
    whiten(factor, first[0], linear)  # which passes the terms of later variables on to the first state
    return smoothed, Later(sp.csr_matrix(triangle), targets, variances, linear[work.columns[0, :states]])


def _smooth_banded(workspace: Workspace, later: Later) -> tuple[Array, Later]:
    """Later readings move a window by a linear term alone: the gradient of the next one's arrival cost.

    For the covariance, they give what the smoothed first state's information exceeds the arrival cost's by.
    """
    work = workspace.work
    qp = work.qp
    states = work.data.n_states
    workspace.assemble(FOR_SOLVING)
    qp.linear[work.columns[work.state.length, :states]] += later.linear * _parameter_decay(workspace)
    factorise(work)
    smoothed = workspace.solve()
    linear = -_arrival_gradient(work)

    count = qp.n_rows
    _append_to_last_stage(work, later)
    work.is_inverted = False
    if not factorise_normal_equations(work.factor, qp, LAST):
        # A difference of banded approximations can be indefinite. Without it the variances err high.
        qp.n_rows = count
        factorise(work)
    arrival = work.state.arrival_matrix
    posterior = arrival.copy()
    gather_band(work, 0, posterior)
    more_rows, more_variances = regression_rows(
        posterior if regress(posterior, work.scratch.square) else arrival
    )
    less_rows, less_variances = regression_rows(arrival)
    rows = sp.vstack([more_rows, less_rows], "csr")
    return smoothed, Later(rows, np.zeros(2 * states), np.r_[more_variances, -less_variances], linear)


def _parameter_decay(workspace: Workspace) -> Array:
    """Return the (states,) derivative of the next window's first state in this one's last."""
    work = workspace.work
    data = work.data
    jacobian_index = workspace.formulation.functions.jacobian_index.diagonal()[
        data.n_moving : data.n_states
    ].astype(np.intp)
    derivatives = work.current.results[DYNAMICS, 0, jacobian_index] * (jacobian_index > 0)
    return np.r_[np.ones(data.n_moving), derivatives**work.state.length]


def _arrival_gradient(work: Work) -> Array:
    """Return half the gradient of a banded arrival cost at the optimum. It has the QP's last rows."""
    qp = work.qp
    rows = slice(qp.n_rows - work.data.n_states, qp.n_rows)
    starts = qp.starts[rows.start : rows.stop + 1]
    entries = slice(starts[0], starts[-1])
    terms = qp.jacobian[entries] * work.optimum.row_multipliers[rows].repeat(np.diff(starts))
    return sums_at(qp.columns[entries], terms, qp.n_variables)[work.columns[0, : work.data.n_states]]


def _append_to_last_stage(work: Work, later: Later) -> None:
    """Add the later readings' rows to the assembled QP."""
    qp = work.qp
    columns = work.columns[work.state.length, work.data.state_order]
    rows = slice(qp.n_rows, qp.n_rows + len(later.variances))
    first = qp.starts[qp.n_rows]
    entries = slice(first, first + later.rows.nnz)
    qp.starts[rows.start : rows.stop + 1] = first + later.rows.indptr
    qp.columns[entries] = columns[later.rows.indices]
    qp.jacobian[entries] = later.rows.data
    qp.residuals[rows] = later.rows @ work.current.point[columns] - later.targets
    qp.variances[rows] = work.residuals.variances[rows] = later.variances
    qp.groups[rows] = INSTANT
    qp.defines[rows] = False
    qp.rounding_stds[rows] = 0.0
    work.residuals.origins[rows] = OF_READING
    qp.n_rows = rows.stop
