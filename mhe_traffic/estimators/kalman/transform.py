"""Sends a mean and a root through a model's function: along its tangent, or by sigma points."""

from typing import NamedTuple

import numpy as np
from numba import uint64

from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.evaluation import BatchFunction
from mhe_traffic.core.innovations import wrapped
from mhe_traffic.core.jit.kernels import VECTOR_SUMS, internal_kernel, kernel
from mhe_traffic.core.jit.tape import Tape, result_width, run_tape
from mhe_traffic.core.model import Model


class Map(NamedTuple):
    """A model's step or output, as the kernels take it.

    Attributes:
        places: for each slope that the tape gives after its values: of which value, and in which of x and w.
        is_angle: one for each value.
        reach: of the sigma points, in standard deviations. Zero stands for the tangent.
        shift_weight: the central point's further weight in the covariance.
    """

    tape: Tape
    places: Indices
    is_angle: Mask
    reach: float
    shift_weight: float


class Maps:
    """The step and the output of one model, for one way of linearising."""

    def __init__(self, model: Model, reach: float = 0.0, shift_weight: float = 0.0) -> None:
        self.model, self.reach, self._shift_weight = model, float(reach), float(shift_weight)
        self.steps = model.steps if reach else model.disturbance_jacobian
        self.outputs = model.outputs if reach else model.output_jacobian
        self.step = self._map(self.steps, np.zeros(model.n_states, dtype=bool))
        self.output = self._map(self.outputs, model.is_angle)
        self.bounds = np.array([model.lower, model.upper])

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.model, self.reach, self._shift_weight)  # a tape may hold an address

    def _map(self, function: BatchFunction, is_angle: Mask) -> Map:
        places, before = [np.empty((0, 2), dtype=np.int64)], 0
        for result in range(1, function.function.n_out()):
            slopes = function.result_pattern(result).tocoo()
            places.append(np.c_[slopes.row, slopes.col + before])
            before += slopes.shape[1]
        return Map(
            function.tape,
            np.ascontiguousarray(np.concatenate(places)),
            is_angle,
            self.reach,
            self._shift_weight,
        )


@kernel
def transform(
    function: Map, bounds: Array, state: Array, inputs: Array, disturbance: Array, root: Array
) -> tuple[Array, Array, Array]:
    """The mean of the function's values, their root on the sources of `root`, and the root of what is left.

    `root` has a row for each state, then one for each disturbance.
    """
    size, sources = len(state), root.shape[1]
    points = np.zeros((2 * sources + 1 if function.reach else 1, size + len(inputs) + len(disturbance)))
    for point in range(len(points)):
        source, sign = (point - 1) // 2, 0.0 if point == 0 else 1.0 if point % 2 else -1.0
        for i in range(size):
            offset = sign * function.reach * root[i, source]
            points[point, i] = clipped(state[i] + offset, bounds[0, i], bounds[1, i])
        for i in range(len(inputs)):
            points[point, size + i] = inputs[i]
        for i in range(len(disturbance)):
            points[point, size + len(inputs) + i] = (
                disturbance[i] + sign * function.reach * root[size + i, source]
            )
    results = np.zeros((len(points), result_width(function.tape)))
    run_tape(function.tape, points, results)

    count = len(function.is_angle)
    mean, moved = np.empty(count), np.zeros((count, sources))
    bends = np.zeros((count, sources + 1 if function.reach else 0))
    for i in range(count):
        mean[i] = results[0, i]
    if function.reach:
        _unscented(function, results, mean, moved, bends)
    else:
        _tangent(function.places, results, root, moved)
    return mean, moved, bends


@internal_kernel(fastmath=VECTOR_SUMS, _nrt=False)
def _tangent(places: Indices, results: Array, root: Array, moved: Array) -> None:
    for entry in range(len(places)):
        value, argument = uint64(places[entry, 0]), uint64(places[entry, 1])
        slope = results[0, len(moved) + entry]
        for c in range(root.shape[1]):
            moved[value, c] += slope * root[argument, c]


@internal_kernel(_nrt=False)
def _unscented(function: Map, results: Array, mean: Array, moved: Array, bends: Array) -> None:
    """Split into a linear part and bends, so that no weight is negative."""
    count, sources = moved.shape
    half = 0.5 / function.reach
    for c in range(sources):
        for i in range(count):
            ahead, behind = results[2 * c + 1, i] - mean[i], results[2 * c + 2, i] - mean[i]
            if function.is_angle[i]:
                ahead, behind = wrapped(ahead), wrapped(behind)
            moved[i, c], bends[i, c] = (ahead - behind) * half, (ahead + behind) * half
            bends[i, sources] += bends[i, c]
    for i in range(count):
        shift = bends[i, sources] / function.reach
        mean[i] += shift
        bends[i, sources] = shift * np.sqrt(function.shift_weight)


@internal_kernel
def clipped(value: float, lower: float, upper: float) -> float:
    """NaN stays NaN."""
    return lower if value < lower else upper if value > upper else value
