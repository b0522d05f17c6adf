"""The unscented transform of a large function, with sigma points only for the states that it bends."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.evaluation import BatchFunction
from mhe_traffic.estimators.kalman.gaussian import propagated, square_root
from mhe_traffic.estimators.kalman.transform import Map, transform

_CONSTANT, _LINEAR, _CURVED = range(3)


class BlockSlope(NamedTuple):
    """A sparse matrix, plus a dense block at some of its rows and columns."""

    sparse: sp.csr_matrix
    block: Array
    rows: Indices
    columns: Indices

    @property
    def T(self) -> BlockSlope:
        return BlockSlope(self.sparse.T, self.block.T, self.columns, self.rows)

    def __matmul__(self, other: Array) -> Array:
        product = self.sparse @ other
        product[self.rows] += self.block @ other[self.columns]
        return product

    def around(self, covariance: Array) -> Array:
        """self · covariance · selfᵀ."""
        following, half = propagated(self.sparse, covariance), self.block @ covariance[self.columns]
        mixed = self.sparse @ half.T
        mixed[self.rows] += self.block @ half[:, self.columns].T / 2
        following[:, self.rows] += mixed
        following[self.rows] += mixed.T
        return following


class PartlyLinear:
    """Sigma points along a state that enters linearly would only find its constant slope again."""

    def __init__(self, function: Map, values: BatchFunction, jacobian: BatchFunction, bounds: Array) -> None:
        self._function, self._bounds = function, bounds
        self.rows, self.columns = curved_part(values, bounds.shape[1])
        anywhere = (np.zeros((1, jacobian.function.nnz_in(i))) for i in range(jacobian.function.n_in()))
        slope = jacobian.result_pattern(1).tocoo()
        kept = ~(np.isin(slope.row, self.rows) & np.isin(slope.col, self.columns))
        entries = jacobian(*anywhere)[1][0, kept] if kept.any() else np.empty(0)
        self._constant = sp.csr_matrix((entries, (slope.row[kept], slope.col[kept])), slope.shape)

    def slope(self, block: Array) -> BlockSlope:
        return BlockSlope(self._constant, block, self.rows, self.columns)

    def __call__(
        self, mean: Array, covariance: Array, inputs: Array, disturbance: Array, disturbance_root: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The values' mean, their slope's block, their root on the disturbance, and the bends of `rows`."""
        size, count = len(mean), len(self.columns)
        own = square_root(covariance[np.ix_(self.columns, self.columns)]) if count else np.empty((0, 0))
        root = np.zeros((size + len(disturbance), count + len(disturbance)))
        root[self.columns, :count], root[size:, count:] = own, disturbance_root
        values, moved, bends = transform(self._function, self._bounds, mean.copy(), inputs, disturbance, root)
        block = moved[self.rows, :count]
        if block.size:
            block = solve_triangular(own, block.T, lower=True, trans=1, check_finite=False).T
        return values, np.ascontiguousarray(block), moved[:, count:], bends[self.rows]


def curved_part(function: BatchFunction, states: int) -> tuple[Indices, Indices]:
    """Which values are not affine in the arguments, and which states they are not affine in."""
    if not function.is_compiled:
        return np.arange(function.function.nnz_out()), np.arange(states)
    instructions, bends, rows = function.tape[1:].tolist(), [], []
    degrees: dict[int, int] = {}
    for operation, target, first, second in instructions:
        degree, is_affine = _CONSTANT if operation == ca.OP_CONST else _LINEAR, True
        if operation not in (ca.OP_CONST, ca.OP_INPUT):
            a, b = degrees[first], degrees[second]
            scales = {ca.OP_MUL: min(a, b), ca.OP_DIV: b}.get(operation) == _CONSTANT
            is_affine = scales or operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_OUTPUT)
            degree = max(a, b) if is_affine else _CURVED
        bends.append(not is_affine)
        if operation != ca.OP_OUTPUT:
            degrees[target] = degree
        elif degree == _CURVED:
            rows.append(target)

    bent: set[int] = set()  # the slots whose present values are bent later on
    columns = []
    for (operation, target, first, second), does_bend in zip(instructions[::-1], bends[::-1], strict=True):
        if operation != ca.OP_OUTPUT and (does_bend or target in bent):
            bent.discard(target)
            if operation == ca.OP_INPUT and first < states:
                columns.append(first)
            elif operation not in (ca.OP_CONST, ca.OP_INPUT):
                bent.update((first, second))
    return np.unique(np.array(rows, dtype=np.intp)), np.unique(np.array(columns, dtype=np.intp))
