"""Evaluates a CasADi function for many rows in one call, straight into NumPy arrays."""

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array


class BatchFunction:
    """Arguments and results have one row per evaluation. A matrix is its nonzeros in column order."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._argument_sizes = [function.nnz_in(i) for i in range(function.n_in())]
        self._result_sizes = [function.nnz_out(i) for i in range(function.n_out())]
        self._buffers: dict[int, tuple[Any, Any]] = {}
        self._patterns: dict[int, sp.csc_matrix] = {}

    def __reduce__(self) -> tuple[type, tuple[ca.Function]]:
        return type(self), (self.function,)  # buffers cannot be copied

    def __call__(self, *arguments: Array) -> list[Array]:
        rows = len(arguments[0])
        results = [np.empty((rows, size)) for size in self._result_sizes]
        if rows == 0:
            return results
        if rows not in self._buffers:
            self._buffers[rows] = self.function.map(rows).buffer()
        buffer, evaluate = self._buffers[rows]
        # A buffer checks neither type nor shape, and reads whatever memory it is given.
        packed = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
        for index, (argument, size) in enumerate(zip(packed, self._argument_sizes, strict=True)):
            if argument.shape != (rows, size):
                raise ValueError(f"argument {index} has shape {argument.shape}, not {(rows, size)}")
            if size:
                buffer.set_arg(index, argument.data)
        for index, result in enumerate(results):
            if result.size:
                buffer.set_res(index, result.data)
        evaluate()
        return results

    def result_pattern(self, index: int) -> sp.csc_matrix:
        """Ones at the nonzeros of one result."""
        if index not in self._patterns:
            self._patterns[index] = pattern_of(self.function.sparsity_out(index))
        return self._patterns[index]


def pattern_of(sparsity: ca.Sparsity) -> sp.csc_matrix:
    return sp.csc_matrix((np.ones(sparsity.nnz()), sparsity.row(), sparsity.colind()), shape=sparsity.shape)


def sparsity_of(matrix: sp.csc_matrix) -> ca.Sparsity:
    return ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
