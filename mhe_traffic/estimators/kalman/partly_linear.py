"""The unscented transform of a large function needs sigma points only along its nonlinear states."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.evaluation import BatchFunction
from mhe_traffic.estimators.kalman.covariance_kernels import propagated, square_root
from mhe_traffic.estimators.kalman.transform import CompiledFunction, CompiledModel, transform

_CONSTANT, _LINEAR, _NONLINEAR = range(3)


class BlockJacobian(NamedTuple):
    """This Jacobian is a sparse matrix, plus a dense block at some of its rows and columns."""

    sparse: sp.csr_matrix
    block: Array
    rows: Indices
    columns: Indices

    @property
    def T(self) -> BlockJacobian:
        """Return the transpose."""
        return BlockJacobian(self.sparse.T, self.block.T, self.columns, self.rows)

    def __matmul__(self, other: Array) -> Array:
        product = self.sparse @ other
        product[self.rows] += self.block @ other[self.columns]
        return product

    def propagated(self, covariance: Array) -> Array:
        """Return F P Fᵀ, where F is this Jacobian."""
        result = propagated(self.sparse, covariance)
        block_product = self.block @ covariance[self.columns]
        # The block's own term is halved, because it is added twice.
        mixed = self.sparse @ block_product.T
        mixed[self.rows] += self.block @ block_product[:, self.columns].T / 2
        result[:, self.rows] += mixed
        result[self.rows] += mixed.T
        return result


class PartlyLinear:
    """Sigma points along a state that enters linearly would only find its constant Jacobian again.

    Attributes:
        rows: the values that are nonlinear.
        columns: the states in which they are.
    """

    def __init__(
        self, function: CompiledFunction, values: BatchFunction, jacobian: BatchFunction, bounds: Array
    ) -> None:
        self._function = function
        self._bounds = bounds
        self.rows, self.columns = nonlinear_part(values, bounds.shape[1])
        pattern = jacobian.result_pattern(1).tocoo()
        is_constant = ~(np.isin(pattern.row, self.rows) & np.isin(pattern.col, self.columns))
        anywhere = [np.zeros((1, jacobian.function.nnz_in(i))) for i in range(jacobian.function.n_in())]
        entries = jacobian(*anywhere)[1][0, is_constant] if is_constant.any() else np.empty(0)
        self._constant = sp.csr_matrix(
            (entries, (pattern.row[is_constant], pattern.col[is_constant])), pattern.shape
        )

    @classmethod
    def of_step(cls, compiled: CompiledModel) -> PartlyLinear:
        """Analyse a model's step."""
        return cls(compiled.step, compiled.model.steps, compiled.model.step_jacobian, compiled.bounds)

    @classmethod
    def of_output(cls, compiled: CompiledModel) -> PartlyLinear:
        """Analyse a model's output."""
        return cls(compiled.output, compiled.model.outputs, compiled.model.output_jacobian, compiled.bounds)

    def jacobian(self, block: Array) -> BlockJacobian:
        """Return the whole Jacobian, from its (rows, columns) nonlinear block."""
        return BlockJacobian(self._constant, block, self.rows, self.columns)

    def transform(
        self, mean: Array, covariance: Array, inputs: Array, disturbance: Array, disturbance_root: Array
    ) -> tuple[Array, BlockJacobian, Array, Array]:
        """Apply the unscented transform to the state and the disturbance.

        Returns:
            The mean of the values, their statistical Jacobian in the state, their linear factor in the
            whitened disturbance, and the curvature factor of the nonlinear `rows`. See `transform.py` for the
            factors.
        """
        size = len(mean)
        count = len(self.columns)
        state_root = (
            square_root(covariance[np.ix_(self.columns, self.columns)]) if count else np.empty((0, 0))
        )
        root = np.zeros((size + len(disturbance), count + len(disturbance)))
        root[self.columns, :count] = state_root
        root[size:, count:] = disturbance_root
        values, linear, curvature = transform(
            self._function, self._bounds, mean.copy(), inputs, disturbance, root
        )
        block = linear[self.rows, :count]
        if block.size:
            block = solve_triangular(state_root, block.T, lower=True, trans=1, check_finite=False).T
        return values, self.jacobian(np.ascontiguousarray(block)), linear[:, count:], curvature[self.rows]


def nonlinear_part(function: BatchFunction, states: int) -> tuple[Indices, Indices]:
    """Return the values that are not affine in the arguments, and the states in which they are not.

    A forward pass over the tape finds each instruction's degree. A backward pass finds what the nonlinear
    instructions depend on.
    """
    if not function.is_compiled:
        return np.arange(function.function.nnz_out()), np.arange(states)
    instructions = function.tape[1:].tolist()
    degrees: dict[int, int] = {}
    are_affine = []
    rows = []
    for operation, target, first, second in instructions:
        degree = _CONSTANT if operation == ca.OP_CONST else _LINEAR
        is_affine = True
        if operation not in (ca.OP_CONST, ca.OP_INPUT):
            is_affine = _is_affine(operation, degrees[first], degrees[second])
            degree = max(degrees[first], degrees[second]) if is_affine else _NONLINEAR
        are_affine.append(is_affine)
        if operation != ca.OP_OUTPUT:
            degrees[target] = degree
        elif degree == _NONLINEAR:
            rows.append(target)

    operands: set[int] = set()  # the slots whose present values a later nonlinear instruction depends on
    columns = []
    for (operation, target, first, second), is_affine in zip(
        instructions[::-1], are_affine[::-1], strict=True
    ):
        if operation != ca.OP_OUTPUT and (not is_affine or target in operands):
            operands.discard(target)
            if operation == ca.OP_INPUT and first < states:
                columns.append(first)
            elif operation not in (ca.OP_CONST, ca.OP_INPUT):
                operands.update((first, second))
    return np.unique(np.array(rows, dtype=np.intp)), np.unique(np.array(columns, dtype=np.intp))


def _is_affine(operation: int, first_degree: int, second_degree: int) -> bool:
    if operation == ca.OP_MUL:
        return _CONSTANT in (first_degree, second_degree)
    if operation == ca.OP_DIV:
        return second_degree == _CONSTANT
    return operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_OUTPUT)
