"""A model is affine near a point."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.evaluation import BatchFunction
from mhe_traffic.core.model_function import ModelFunction


class Linearization:
    """Near a point, step(x, u) ≈ A x + B u + c and output(x, u) ≈ C x + d, with sparse A, B and C.

    Along a horizon the matrices are block diagonal, one block per point, and c and d have one row per
    point. `linearization[k]` is point k alone. Each part is computed when first read.
    """

    def __init__(
        self, step: ModelFunction, output: ModelFunction, states: Array, inputs: Array, *, single: bool
    ) -> None:
        self._dynamics = step
        self._measurement = output
        self._states = states
        self._inputs = inputs
        self._shape = (-1,) if single else (len(states), -1)

    def __len__(self) -> int:
        return len(self._states)

    def __getitem__(self, point: int) -> Linearization:
        states = self._states[point]
        inputs = self._inputs[point]
        return Linearization(self._dynamics, self._measurement, states[None], inputs[None], single=True)

    @cached_property
    def _step(self) -> tuple[Array, sp.csc_matrix]:
        return _evaluate(self._dynamics.batch(0), self._states, self._inputs)

    @cached_property
    def _output(self) -> tuple[Array, sp.csc_matrix]:
        return _evaluate(self._measurement.batch(0), self._states, self._inputs)

    @property
    def A(self) -> sp.csc_matrix:
        """Return the (states, states) Jacobian of the step in x."""
        return self._step[1]

    @cached_property
    def B(self) -> sp.csc_matrix:
        """Return the (states, inputs) Jacobian of the step in u."""
        return _evaluate(self._dynamics.batch(1), self._states, self._inputs)[1]

    @cached_property
    def c(self) -> Array:
        """Return the (states,) offset of the step."""
        offset = self._step[0] - self.A @ self._states.ravel() - self.B @ self._inputs.ravel()
        return offset.reshape(self._shape)

    @property
    def C(self) -> sp.csc_matrix:
        """Return the (outputs, states) Jacobian of the output in x."""
        return self._output[1]

    @cached_property
    def d(self) -> Array:
        """Return the (outputs,) offset of the output."""
        return (self._output[0] - self.C @ self._states.ravel()).reshape(self._shape)


def _evaluate(jacobian: BatchFunction, *arguments: Array) -> tuple[Array, sp.csc_matrix]:
    values, nonzeros = jacobian(*arguments)
    block = jacobian.result_pattern(1)
    points = len(values)
    rows = block.indices + block.shape[0] * np.arange(points)[:, None]
    column_starts = np.r_[0, np.tile(np.diff(block.indptr), points).cumsum()]
    shape = (points * block.shape[0], points * block.shape[1])
    return values.ravel(), sp.csc_matrix((nonzeros.ravel(), rows.ravel(), column_starts), shape=shape)
