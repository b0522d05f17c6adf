"""The kernels read a model, its noise and its constraints in this form."""

from dataclasses import dataclass

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.jit.buffers import Buffers
from mhe_traffic.core.jit.tape import Tape

NO_SLACK = -1


@dataclass(eq=False)
class ProblemData(Buffers):
    """This holds what is the same in all windows of one estimator.

    Each stage has the same *variables*: the states, then any noise that has bounds or enters through the
    model, then a slack for each inequality, which stands for its value and takes its bounds. The *functions*
    of a stage are numbered likewise: the next states, then the outputs, then the constraints.

    Attributes:
        n_moving: the states before this one have a variable in each stage, and the rest one for all stages.
        n_noises: how many variables of noise a stage has.
        is_banded: whether the arrival cost has a banded inverse covariance. If not, it is dense and exact.
        is_affine: whether every function is.
        has_objective: whether a user's own cost replaces the squares.
        always_solves: whether a prediction may not be optimal even where no bound clips it.
        dynamics: (x, u, w) to the next state. `dynamics_jacobian` adds the Jacobian's nonzeros.
        outputs: (x, u) to the other functions. `outputs_jacobian` adds the Jacobian's nonzeros.
        jacobian_starts: where each function's entries start in the next two.
        jacobian_variables: each entry's variable.
        jacobian_index: where each entry stands in its tape's result.
        noise_starts: where each noise's entries start in `noise_others` and a stage's `noise_weights`.
        noise_others: the noise itself, and then those that it is regressed on.
        is_angle: (outputs,).
        is_wrapped: (states,) the angles that the model's step wraps.
        slacks: (constraints,) each one's variable, or `NO_SLACK` for an equality.
        targets: (constraints,) the value that an equality must have.
        constraint_variances: (constraints,) zero for a hard one.
        fixed_states: those whose two bounds are equal.
        lower: (2, variables) for stage 0, and for the later ones. So is `upper`.
        scale: (variables,) their typical sizes.
        penalty: (variables,).
        order: the variables of a stage, as they are eliminated. `state_order` holds the states among them.
        envelope: for each variable, the last in `order` that shares a residual with it.
        drift: the correlation of the process noise, laid out as a banded arrival cost is.
    """

    n_states: int
    n_moving: int
    n_inputs: int
    n_noises: int
    n_outputs: int
    horizon: int
    is_banded: bool
    is_affine: bool
    has_bounded_noise: bool
    has_objective: bool
    always_solves: bool
    dynamics: Tape
    dynamics_jacobian: Tape
    outputs: Tape
    outputs_jacobian: Tape
    jacobian_starts: Indices
    jacobian_variables: Indices
    jacobian_index: Indices
    noise_starts: Indices
    noise_others: Indices
    is_angle: Mask
    is_wrapped: Mask
    slacks: Indices
    targets: Array
    constraint_variances: Array
    fixed_states: Indices
    lower: Array
    upper: Array
    scale: Array
    penalty: Array
    order: Indices
    state_order: Indices
    envelope: Indices
    drift: Array
