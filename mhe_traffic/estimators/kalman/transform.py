"""Send a Gaussian x = m + L z, with z ~ N(0, I), through a model's function g.

The result is g(x) ≈ mean + linear · z + curvature · z′, where z′ is standard normal and independent of z.
By the Jacobian J, the linear factor is J L and there is no curvature factor. By sigma points, the two factors
are the central first and second differences. That is the unscented transform (Julier and Uhlmann 2004),
arranged so that no weight is negative.
"""

from typing import NamedTuple

import numpy as np

from mhe_traffic.core.angles import AngleValues, wrapped
from mhe_traffic.core.arrays import Array, Indices, Mask
from mhe_traffic.core.evaluation import BatchFunction
from mhe_traffic.core.jit.kernels import VECTOR_SUMS, internal_kernel, kernel
from mhe_traffic.core.jit.tape import Tape, result_width, run_tape
from mhe_traffic.core.model import Model


class CompiledFunction(NamedTuple):
    """Kernels take a model's step or output in this form.

    Attributes:
        jacobian_index: (nonzeros, 2), for each derivative that the tape gives after its values, its row and
            its column in (x, w).
        is_angle: (values,). With `linear_part`, these are its `AngleValues`.
        sigma_spread: how many standard deviations out the sigma points lie. Zero stands for the Jacobian.
        centre_weight: the central point's further weight in the covariance, β − α².
    """

    tape: Tape
    jacobian_index: Indices
    is_angle: Mask
    linear_part: Array
    sigma_spread: float
    centre_weight: float


class CompiledModel:
    """This holds a model's `step`, `output` and (2, states) `bounds`, for one way of linearising."""

    def __init__(self, model: Model, sigma_spread: float = 0.0, centre_weight: float = 0.0) -> None:
        self.model = model
        self.sigma_spread = float(sigma_spread)
        self._centre_weight = float(centre_weight)
        steps = model.steps if sigma_spread else model.disturbance_jacobian
        outputs = model.outputs if sigma_spread else model.output_jacobian
        self.step = self._compiled(steps, model.angles.step)
        self.output = self._compiled(outputs, model.angles.output)
        self.bounds = np.array([model.lower, model.upper])

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.model, self.sigma_spread, self._centre_weight)  # a tape may hold an address

    def _compiled(self, function: BatchFunction, angles: AngleValues) -> CompiledFunction:
        parts = [np.empty((0, 2), dtype=np.int64)]
        first_column = 0
        for result in range(1, function.function.n_out()):
            pattern = function.result_pattern(result).tocoo()
            parts.append(np.c_[pattern.row, pattern.col + first_column])
            first_column += pattern.shape[1]
        index = np.ascontiguousarray(np.concatenate(parts))
        return CompiledFunction(function.tape, index, *angles, self.sigma_spread, self._centre_weight)


@kernel
def transform(
    function: CompiledFunction, bounds: Array, state: Array, inputs: Array, disturbance: Array, root: Array
) -> tuple[Array, Array, Array]:
    """Linearise the function over a Gaussian. Each point is clipped to the bounds first.

    Args:
        state: (states,) the mean of x.
        disturbance: (disturbances,) the mean of w.
        root: (states + disturbances, k) the square root L of their joint covariance.

    Returns:
        The mean (values,), the linear factor (values, k) and the curvature factor (values, k + 1 or 0).
    """
    size = len(state)
    width = root.shape[1]
    is_unscented = function.sigma_spread > 0
    points = np.zeros((2 * width + 1 if is_unscented else 1, size + len(inputs) + len(disturbance)))
    for point in range(len(points)):
        # Point 0 is the mean. The others come in pairs, along and against each column of the root.
        column = (point - 1) // 2
        distance = function.sigma_spread if point % 2 else -function.sigma_spread
        for i in range(size):
            offset = distance * root[i, column] if point else 0.0
            points[point, i] = clipped(state[i] + offset, bounds[0, i], bounds[1, i])
        for i in range(len(inputs)):
            points[point, size + i] = inputs[i]
        for i in range(len(disturbance)):
            offset = distance * root[size + i, column] if point else 0.0
            points[point, size + len(inputs) + i] = disturbance[i] + offset
    results = np.zeros((len(points), result_width(function.tape)))
    run_tape(function.tape, points, results)

    count = len(function.is_angle)
    mean = np.empty(count)
    linear = np.zeros((count, width))
    curvature = np.zeros((count, width + 1 if is_unscented else 0))
    for i in range(count):
        mean[i] = results[0, i]
    if is_unscented:
        _central_differences(function, points, results, mean, linear, curvature)
    else:
        _jacobian_times_root(function.jacobian_index, results, root, linear)
    return mean, linear, curvature


@internal_kernel(fastmath=VECTOR_SUMS, _nrt=False)
def _jacobian_times_root(index: Indices, results: Array, root: Array, linear: Array) -> None:
    for entry in range(len(index)):
        row = np.uint64(index[entry, 0])
        column = np.uint64(index[entry, 1])
        derivative = results[0, len(linear) + entry]
        for c in range(root.shape[1]):
            linear[row, c] += derivative * root[column, c]


@internal_kernel(_nrt=False)
def _central_differences(
    function: CompiledFunction, points: Array, results: Array, mean: Array, linear: Array, curvature: Array
) -> None:
    count, width = linear.shape
    half = 0.5 / function.sigma_spread
    for c in range(width):
        for i in range(count):
            ahead = _difference(function, points, results, 2 * c + 1, i)
            behind = _difference(function, points, results, 2 * c + 2, i)
            linear[i, c] = (ahead - behind) * half
            curvature[i, c] = (ahead + behind) * half
            curvature[i, width] += curvature[i, c]
    for i in range(count):
        shift = curvature[i, width] / function.sigma_spread
        mean[i] += shift
        curvature[i, width] = shift * np.sqrt(function.centre_weight)


@internal_kernel(_nrt=False, forceinline=True)
def _difference(function: CompiledFunction, points: Array, results: Array, point: int, i: int) -> float:
    """Return value i at a sigma point less that at the centre. `core.angles` says how angles wrap."""
    difference = results[point, i] - results[0, i]
    if not function.is_angle[i]:
        return difference
    linear = 0.0
    for j in range(function.linear_part.shape[1]):
        linear += function.linear_part[i, j] * (points[point, j] - points[0, j])
    return linear + wrapped(difference - linear)


@internal_kernel
def clipped(value: float, lower: float, upper: float) -> float:
    """Clip one number. NaN stays NaN."""
    if value < lower:
        return lower
    return upper if value > upper else value
