"""The affine approximation of a model, around one point or along a horizon."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from mhe_traffic.core.arrays import Array
from mhe_traffic.core.evaluation import BatchFunction

if TYPE_CHECKING:
    from mhe_traffic.core.model import Model


class Linearization:
    """step(x, u) ≈ A x + B u + c and output(x, u) ≈ C x + d, with sparse A, B and C.

    Along a horizon the matrices are block diagonal, one block per point, and c and d have one row per
    point. `linearization[k]` is point k alone. Each part is computed when first read.
    """

    def __init__(self, model: Model, states: Array, inputs: Array, *, single: bool) -> None:
        self._model, self._states, self._inputs = model, states, inputs
        self._shape = (-1,) if single else (len(states), -1)

    def __len__(self) -> int:
        return len(self._states)

    def __getitem__(self, point: int) -> Linearization:
        return self._model.linearize(self._states[point], self._inputs[point])

    @cached_property
    def _step(self) -> tuple[Array, sp.csc_matrix]:
        return _evaluate(self._model.step_jacobian, self._states, self._inputs)

    @cached_property
    def _output(self) -> tuple[Array, sp.csc_matrix]:
        return _evaluate(self._model.output_jacobian, self._states, self._inputs)

    @property
    def A(self) -> sp.csc_matrix:
        return self._step[1]

    @cached_property
    def B(self) -> sp.csc_matrix:
        return _evaluate(self._model.input_jacobian, self._states, self._inputs)[1]

    @cached_property
    def c(self) -> Array:
        offset = self._step[0] - self.A @ self._states.ravel() - self.B @ self._inputs.ravel()
        return offset.reshape(self._shape)

    @property
    def C(self) -> sp.csc_matrix:
        return self._output[1]

    @cached_property
    def d(self) -> Array:
        return (self._output[0] - self.C @ self._states.ravel()).reshape(self._shape)


def _evaluate(jacobian: BatchFunction, *arguments: Array) -> tuple[Array, sp.csc_matrix]:
    values, slopes = jacobian(*arguments)
    block, points = jacobian.result_pattern(1), len(values)
    rows = block.indices + block.shape[0] * np.arange(points)[:, None]
    column_starts = np.r_[0, np.tile(np.diff(block.indptr), points).cumsum()]
    shape = (points * block.shape[0], points * block.shape[1])
    return values.ravel(), sp.csc_matrix((slopes.ravel(), rows.ravel(), column_starts), shape=shape)
