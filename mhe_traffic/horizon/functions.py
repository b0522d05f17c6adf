"""Build a stage's functions and their Jacobians: the next state, and then the outputs and constraints."""

from functools import cached_property

import casadi as ca
import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.constraint import StateConstraints
from mhe_traffic.core.evaluation import BatchFunction, arguments_of
from mhe_traffic.core.model import Model
from mhe_traffic.core.model_function import stacked, with_added_noise


class StageFunctions:
    """`ProblemData` describes the four functions.

    Attributes:
        jacobian_index: (functions, states + noises): where each derivative stands in its tape's result.
    """

    def __init__(self, model: Model, constraints: StateConstraints, n_noises: int) -> None:
        self._has_angles = bool(model.is_angle.any() or model.angles.step.is_angle.any())
        has_bounded_additive_noise = n_noises > model.n_disturbances
        step = with_added_noise(model.dynamics) if has_bounded_additive_noise else model.dynamics
        outputs = stacked(model.measurement, constraints.values) if constraints else model.measurement
        self.dynamics = step.batch()
        self.dynamics_jacobian = step.batch(0, 2) if n_noises else step.batch(0)
        self.outputs = outputs.batch()
        self.outputs_jacobian = outputs.batch(0)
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
        if self._has_angles or self.dynamics.may_jump or self.outputs.may_jump:
            return False
        return _is_constant(self.dynamics_jacobian) and _is_constant(self.outputs_jacobian)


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
