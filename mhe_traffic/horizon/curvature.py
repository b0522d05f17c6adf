"""Estimate the error of linearising a stage that is about to leave the window.

With a function's Hessian H and the first state's covariance P, that error has the variance ½ tr(HPHP). It is
added to the stage's noise when it leaves, so a state that is still in doubt does not make the arrival cost
sure of its own tangents. HP is found from the Jacobians one standard deviation away, along each column of a
root of P.

The same measure shows an estimate that has collapsed onto a singular point of an output, such as 0/0. There
the slightest noise explains any reading, so the most likely trajectory stays, though it holds almost no
probability.
"""

import numpy as np

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.jit.buffers import allocation_free
from mhe_traffic.core.jit.tape import run_tape_in
from mhe_traffic.core.jit.vectors import add, dot, fill
from mhe_traffic.horizon.data import ProblemData
from mhe_traffic.horizon.layout import first_whitened_column
from mhe_traffic.horizon.linearisation import set_arguments, tape_of
from mhe_traffic.horizon.work import DYNAMICS, OUTPUTS, Work

# In a collapse, the standard deviation of an output's linearisation error is so many times its noise.
_TIMES_THE_NOISE = 5.0
_FIRST_JUDGED_STEP = 10  # earlier states may be as vague as the prior


@allocation_free
def measure_curvature(work: Work) -> None:
    """Write `work.state.curvature`, for a factored window with a dense arrival cost."""
    data = work.data
    states = data.n_states
    root = work.scratch.square
    product = work.scratch.gradient
    _first_state_root(work, root)
    _evaluate_probes(work, root, DYNAMICS)
    _evaluate_probes(work, root, OUTPUTS)
    for function in range(len(work.state.curvature)):
        tape = tape_of(data, function)[0]
        tangent = work.current.results[tape, 0]
        variance = 0.0
        for probe in range(states):
            fill(product, states, 0.0)
            for i in range(data.jacobian_starts[function], data.jacobian_starts[function + 1]):
                j = data.jacobian_variables[i]
                index = data.jacobian_index[i]
                change = work.trial.results[tape, probe, index] - tangent[index]
                if j < states and change != 0 and np.isfinite(change):
                    add(product, change, root[j], states)
            variance += dot(product, product, states) / 2
        work.state.curvature[function] = variance


@allocation_free
def has_collapsed(work: Work) -> bool:
    """Return whether at least half of the readings are of singular outputs. Call `measure_curvature` first.

    A few, such as the speed of one empty cell, leave the others to hold the estimate.
    """
    state = work.state
    singular = 0
    for k in range(state.n_readings if state.first_step >= _FIRST_JUDGED_STEP else 0):
        function = work.data.n_states + state.readings[k].output
        is_curved = state.curvature[function] > _TIMES_THE_NOISE**2 * state.readings[k].total_variance > 0
        singular += is_curved and _is_near_a_bound(work, function)
    return 0 < state.n_readings <= 2 * singular


@allocation_free
def _is_near_a_bound(work: Work, function: int) -> bool:
    """Return whether a state that a function takes is within a standard deviation of a bound."""
    data = work.data
    point = work.state.points[0]
    root = work.scratch.square
    for i in range(data.jacobian_starts[function], data.jacobian_starts[function + 1]):
        j = data.jacobian_variables[i]
        if min(point[j] - data.lower[1, j], data.upper[1, j] - point[j]) ** 2 < dot(
            root[j], root[j], data.n_states
        ):
            return True
    return False


@allocation_free
def _first_state_root(work: Work, root: Array) -> None:
    """Return a root of the first state's covariance. ξ is last, so the factor's last rows give it."""
    factor = work.factor
    first = first_whitened_column(work)
    whitened = work.scratch.gradient
    for probe in range(work.data.n_states):
        for i in range(probe, -1, -1):
            count = min(factor.ends[first + i] - first, probe + 1) - i - 1
            whitened[i] = -dot(factor.band[first + i, 1:], whitened[i + 1 :], count)
            whitened[i] += np.sqrt(factor.variances[first + i]) if i == probe else 0.0
        for rank, j in enumerate(work.data.state_order):
            root[j, probe] = dot(work.state.arrival_matrix[rank], whitened, min(rank, probe) + 1)


@allocation_free
def _evaluate_probes(work: Work, root: Array, tape: int) -> None:
    """Evaluate the probes into `work.trial`, with a row for each column of the root."""
    data = work.data
    state = work.state
    arguments = work.scratch.arguments[: data.n_states]
    stage = 1 if tape == DYNAMICS else 0  # of the input and the noise
    for probe in range(data.n_states):
        set_arguments(data, arguments[probe], state.points[0], state.inputs[stage], state.points[stage])
        _step_within_bounds(data, root[: data.n_states, probe], arguments[probe])
    jacobian = data.dynamics_jacobian if tape == DYNAMICS else data.outputs_jacobian
    run_tape_in(jacobian, work.scratch.registers, arguments, work.trial.results[tape])


@allocation_free
def _step_within_bounds(data: ProblemData, step: Array, x: Array) -> None:
    """Step forwards or backwards, whichever the bounds cut off less."""
    lower = data.lower[1]
    upper = data.upper[1]
    cut_off = 0.0
    for j in range(len(step)):
        if step[j] != 0:
            above = min(upper[j] - x[j], abs(step[j]))
            below = min(x[j] - lower[j], abs(step[j]))
            cut_off += (below - above) / step[j]
    sign = -1.0 if cut_off > 0 else 1.0
    for j in range(len(step)):
        x[j] = min(max(x[j] + sign * step[j], lower[j]), upper[j])
