"""Build a stage's functions and their Jacobians: the next state, and then the outputs and constraints."""

from functools import cached_property

import casadi as ca
import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.constraint import StateConstraints
from mhe_traffic.core.evaluation import BatchFunction, arguments_of, with_jacobians
from mhe_traffic.core.formulas import symbols_for
from mhe_traffic.core.model import Model

_JUMP_NAMES = "LT LE EQ NE NOT AND OR IF_ELSE_ZERO SIGN COPYSIGN FLOOR CEIL FMOD"
_JUMPS = [getattr(ca, f"OP_{name}") for name in _JUMP_NAMES.split()]


class StageFunctions:
    """`ProblemData` describes the four functions.

    Attributes:
        jacobian_index: (functions, states + noises): where each derivative stands in its tape's result.
    """

    def __init__(self, model: Model, constraints: StateConstraints, n_noises: int) -> None:
        sizes = [model.n_states, model.n_inputs, n_noises]
        self._has_angles = bool(model.is_angle.any())
        if n_noises > model.n_disturbances:  # additive noise with bounds
            x, u, w = symbols_for(sizes, model.step_function)
            disturbed = ca.Function("step", [x, u, w], [model.step_function(x, u) + w])
            self.dynamics = BatchFunction(disturbed)
            self.dynamics_jacobian = with_jacobians(disturbed, 0, 2)
        else:
            self.dynamics = model.steps
            self.dynamics_jacobian = model.disturbance_jacobian if n_noises else model.step_jacobian
        if constraints:
            x, u, _ = symbols_for(sizes, model.output_function, constraints.function)
            outputs = model.output_function(*(x, u)[: model.output_function.n_in()])
            both = ca.Function("read", [x, u], [ca.vertcat(outputs, constraints.function(x, u))])
            self.outputs = BatchFunction(both)
            self.outputs_jacobian = with_jacobians(both, 0)
        else:
            self.outputs = model.outputs
            self.outputs_jacobian = model.output_jacobian
        jacobians = self.dynamics_jacobian, self.outputs_jacobian
        self.jacobian_index = sp.vstack(
            [_jacobian_index(batch, model.n_states + n_noises) for batch in jacobians], "csr"
        )

    @property
    def all(self) -> tuple[BatchFunction, ...]:
        """Return the four compiled functions."""
        return self.dynamics, self.dynamics_jacobian, self.outputs, self.outputs_jacobian

    @cached_property
    def are_affine(self) -> bool:
        """Return whether the dynamics, the outputs and the constraints all are."""
        if self._has_angles or _may_jump(self.dynamics) or _may_jump(self.outputs):
            return False
        return _is_constant(self.dynamics_jacobian) and _is_constant(self.outputs_jacobian)


def _may_jump(batch: BatchFunction) -> bool:
    """Return whether the instructions allow a jump, which a Jacobian does not show."""
    return not batch.is_compiled or bool(np.isin(batch.tape[1:, 0], _JUMPS).any())


def _jacobian_index(batch: BatchFunction, variables: int) -> sp.csc_matrix:
    jacobian_index = sp.hstack([batch.result_pattern(i) for i in range(1, batch.function.n_out())], "csc")
    jacobian_index.data = batch.function.nnz_out(0) + np.arange(jacobian_index.nnz)
    jacobian_index.resize(jacobian_index.shape[0], variables)
    return jacobian_index


def _is_constant(batch: BatchFunction) -> bool:
    """Return whether its Jacobians depend on no variable. They may depend on the input."""
    symbols = arguments_of(batch.function)
    variables = [symbol for number, symbol in enumerate(symbols) if number != 1 and symbol.nnz()]
    jacobians = [jacobian for jacobian in batch.function.call(symbols)[1:] if jacobian.nnz()]
    # `which_depends` would take a time that grows with the square of a long road.
    return not any(ca.depends_on(jacobian, variable) for jacobian in jacobians for variable in variables)
