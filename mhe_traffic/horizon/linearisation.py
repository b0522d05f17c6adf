"""Evaluate the model's functions, and their Jacobians, along a window's trajectory."""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.jit.buffers import allocation_free, allocation_free_entry
from mhe_traffic.core.jit.tape import run_tape_in
from mhe_traffic.core.jit.vectors import copy, copy_rows, dot
from mhe_traffic.horizon.data import ProblemData
from mhe_traffic.horizon.layout import first_whitened_column, lay_out
from mhe_traffic.horizon.work import DYNAMICS, OUTPUTS, Evaluation, Work
from mhe_traffic.linalg.least_squares import RESOLUTION, row_times


@allocation_free
def linearise(work: Work) -> None:
    """Make the latest estimate the point of linearisation. The line search may have done most of the work."""
    state = work.state
    if not work.trial.has_jacobians:
        evaluate(work, work.trial, state.values, state.length, True)
    copy_rows(state.values, state.points, state.length + 1)
    copy(work.trial.point[: work.qp.n_variables], work.current.point)
    copy_rows(work.trial.results[DYNAMICS], work.current.results[DYNAMICS], state.length)
    copy_rows(work.trial.results[OUTPUTS], work.current.results[OUTPUTS], state.length + 1)


@allocation_free_entry
def linearise_along(work: Work, evaluation: Evaluation, trajectory: Array, length: int) -> None:
    """Begin a QP for the stages up to `length`, and evaluate them with their Jacobians."""
    lay_out(work, length)
    evaluate(work, evaluation, trajectory, length, True)
    if not work.data.is_banded:
        _whiten_first_state(work, trajectory[0], evaluation.point[first_whitened_column(work) :])


@allocation_free
def evaluate(
    work: Work, evaluation: Evaluation, trajectory: Array, length: int, with_jacobians: bool
) -> None:
    """Fill `evaluation` from `trajectory`: (stages, variables). Its ξ and its residuals are left alone."""
    data = work.data
    arguments = work.scratch.arguments
    for stage in range(length + 1):
        for j in range(len(data.order)):
            evaluation.point[np.uintp(work.columns[stage, j])] = trajectory[stage, j]
        set_arguments(data, arguments[stage], trajectory[stage], work.state.inputs[stage], trajectory[stage])
    tape = data.outputs_jacobian if with_jacobians else data.outputs
    run_tape_in(tape, work.scratch.registers, arguments[: length + 1], evaluation.results[OUTPUTS])
    evaluate_dynamics(work, evaluation, trajectory, length, with_jacobians)
    evaluation.has_jacobians = with_jacobians


@allocation_free
def evaluate_dynamics(
    work: Work, evaluation: Evaluation, trajectory: Array, length: int, with_jacobians: bool
) -> None:
    """Evaluate the first `length` steps."""
    data = work.data
    arguments = work.scratch.arguments
    for k in range(length):
        set_arguments(data, arguments[k], trajectory[k], work.state.inputs[k + 1], trajectory[k + 1])
    tape = data.dynamics_jacobian if with_jacobians else data.dynamics
    run_tape_in(tape, work.scratch.registers, arguments[:length], evaluation.results[DYNAMICS])


@allocation_free
def evaluate_linearised(work: Work) -> None:
    """Write to `work.trial` the residuals that the QP gives to the estimate."""
    step = work.scratch.direction
    for i in range(first_whitened_column(work), work.qp.n_variables):
        step[i] = work.trial.point[i] - work.current.point[i]
    for stage in range(work.state.length + 1):
        for j in range(len(work.data.order)):
            column = work.columns[stage, j]
            step[column] = work.state.values[stage, j] - work.current.point[column]
    for row in range(work.qp.n_rows):
        work.trial.residuals[row] = work.qp.residuals[row] + row_times(work.qp, row, step)


@allocation_free(forceinline=True)
def set_arguments(
    data: ProblemData, arguments: Array, state_from: Array, u: Array, noise_from: Array
) -> None:
    """Write (x, u, w). x and w are each taken from the variables of a stage."""
    for j in range(data.n_states):
        arguments[j] = state_from[j]
    for j in range(data.n_inputs):
        arguments[data.n_states + j] = u[j]
    for j in range(data.n_noises):
        arguments[data.n_states + data.n_inputs + j] = noise_from[data.n_states + j]


@allocation_free(forceinline=True)
def tape_of(data: ProblemData, function: int) -> tuple[int, int]:
    """Return the tape that gives a function, and where its value stands in that tape's result."""
    if function < data.n_states:
        return DYNAMICS, function
    return OUTPUTS, function - data.n_states


@allocation_free
def _whiten_first_state(work: Work, first_state: Array, whitened: Array) -> None:
    """Solve x₀ = x̄ + root @ ξ, as far as rounding determines ξ."""
    for rank, j in enumerate(work.data.state_order):
        root = work.state.arrival_matrix[rank]
        rest = first_state[j] - work.state.arrival_mean[rank] - dot(root, whitened, rank)
        tolerance = 1e3 * RESOLUTION * (abs(first_state[j]) + np.sqrt(dot(root, root, rank)))
        whitened[rank] = rest / root[rank] if abs(root[rank]) > tolerance else 0.0
