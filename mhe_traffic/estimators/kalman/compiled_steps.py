"""Run whole steps of a square-root Kalman filter, and whole records, in one compiled call.

This is `KalmanFilter._filter_step` on the same kernels, for steps that need no Python. On a small model
Python would take most of the time; `benchmarks/compiled.py` measures both ways. A step that fails here is
left to the general way, which names its fault.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mhe_traffic.core.angles import wrapped
from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.errors import SolveError, check_interrupt
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.core.innovations import NO_ALARM, first_alarm, warn_of_innovations
from mhe_traffic.core.jit.kernels import for_types_of, internal_kernel, kernel
from mhe_traffic.core.noise import ModelNoise, ProcessNoise
from mhe_traffic.estimators.estimates import Estimates
from mhe_traffic.estimators.filter import Filter
from mhe_traffic.estimators.kalman.square_root_form import RootGaussian, SquareRootForm
from mhe_traffic.estimators.kalman.square_root_kernels import (
    ZERO,
    ProcessRoot,
    paste,
    predict_root,
    row_norm,
    update_root,
)
from mhe_traffic.estimators.kalman.transform import CompiledFunction, clipped, transform
from mhe_traffic.estimators.record import StepReadings, naming_row

# A row of the table of results holds these, then the state, its standard deviations and the innovations.
_NIS, _LOG_LIKELIHOOD, _ALARM, _STATE = range(4)

_STATES_PER_CALL = 50_000  # of all steps together: Ctrl-C is heard between calls
_PLAIN = {np.ndarray, list, tuple, int, float, np.float64}
_PLAIN_OR_NONE = {*_PLAIN, type(None)}
_NO_INPUTS = np.empty(0)
_NO_ROOTS = np.empty((0, 0, 0))


class _System(NamedTuple):
    """This is a model with its noise. The readings' errors are as `update_root` takes them."""

    step: CompiledFunction
    output: CompiledFunction
    bounds: Array
    process: ProcessRoot
    stds: Array
    shared: Array


class CompiledSteps:
    """These advance a filter with a window of one step, no constraints, and constant Gaussian noise."""

    def __init__(self, form: SquareRootForm, noise: ModelNoise, process: ProcessNoise) -> None:
        self._form = form
        errors = noise.measurement
        if errors.is_diagonal:
            stds = errors.std
            shared = np.zeros((len(stds), 0))
        else:
            stds = np.zeros_like(errors.std)
            shared = errors.root()
        compiled = form.compiled
        system = _System(
            compiled.step, compiled.output, compiled.bounds, form.process_root(process), stds, shared
        )
        vector = np.empty(0)
        matrix = np.empty((0, 0))
        entry = for_types_of(_filter_steps, system, vector, matrix, vector, vector, matrix, _NO_ROOTS, vector)
        self._filter_steps = partial(entry, system)

    def step(self, owner: Filter[Any], y: StepReadings, u: ArrayLike | None) -> Estimate | None:
        """Advance the filter `owner` by a step, or return None if this one must go the general way."""
        if type(y) not in _PLAIN or type(u) not in _PLAIN_OR_NONE:
            return None
        try:
            readings = np.array(y, float, ndmin=1)
            inputs = _NO_INPUTS if u is None else np.array(u, float, ndmin=1)
        except (TypeError, ValueError):
            return None
        model = owner.model
        size = model.n_states
        if readings.shape != (model.n_outputs,) or inputs.shape != (model.n_inputs,):
            return None
        if model.has_negative_step(inputs):
            return None
        table = np.empty((1, _STATE + 2 * size + model.n_outputs))
        if not self._advance(owner, readings, inputs, table, _NO_ROOTS):
            return None
        if table.item(_ALARM) != NO_ALARM:
            warn_of_innovations(owner.last_step, int(table.item(_ALARM)), model.output_names)
        return Estimate(
            owner.last_step,
            table[:, _STATE : _STATE + size],
            partial(self._form.standard_deviations, owner.distribution, owner.inputs),
            cost=table.item(_NIS),
            innovations=table[0, _STATE + 2 * size :],
            log_likelihood_of=table.item(_LOG_LIKELIHOOD),
            covariance_of=partial(owner.distribution.covariance_of, -1),
        )

    def run(self, owner: Filter[Any], ys: Array, us: Array, covariances: bool) -> Estimates:
        """Advance the filter `owner` through `ys` (steps, outputs) and `us` (steps, inputs)."""
        size = owner.model.n_states
        first_step = owner.last_step
        steps = len(ys)
        table = np.empty((steps, _STATE + 2 * size + owner.model.n_outputs))
        roots = np.empty((steps if covariances else 0, size, size))
        while (done := owner.last_step - first_step) < steps:
            part = slice(done, done + max(_STATES_PER_CALL // size, 1))
            if not self._advance(owner, ys[part].ravel(), us[part].ravel(), table[part], roots[part]):
                with naming_row(done):
                    Filter.step(owner, ys[done], us[done])
                raise SolveError("the covariance has grown beyond all bounds", first_step + done + 1)
        for row in np.flatnonzero(table[:, _ALARM] != NO_ALARM).tolist():
            warn_of_innovations(first_step + row + 1, int(table[row, _ALARM]), owner.model.output_names)
        states, std, innovations = np.split(table[:, _STATE:], [size, 2 * size], axis=1)
        return Estimates(
            first_step + 1 + np.arange(steps),
            states,
            std,
            innovations,
            log_likelihoods=table[:, _LOG_LIKELIHOOD],
            costs=table[:, _NIS],
            iterations=np.ones(steps, int),
            converged=np.ones(steps, bool),
            covariances=roots @ roots.mT if covariances else None,
        )

    def _advance(self, owner: Filter[Any], ys: Array, us: Array, table: Array, roots: Array) -> int:
        """Take steps until `table` is full or one is not finite, and return how many."""
        mean, root, size, _ = owner.distribution
        try:
            done, mean, root = self._filter_steps(mean, root, ys, us, table, roots, owner.cusum)
        except SystemError as error:
            check_interrupt(error)
            raise
        if done:
            owner.distribution = RootGaussian(mean, root, size)
            owner.last_step += done
            if width := owner.model.n_inputs:
                owner.inputs = us[None, (done - 1) * width : done * width]
        return done


@kernel
def _filter_steps(
    system: _System, mean: Array, root: Array, ys: Array, us: Array, table: Array, roots: Array, cusum: Array
) -> tuple[int, Array, Array]:
    """Fill in a row of `table` for each step, and one of `roots` if it has any. `ys` and `us` are flat.

    Returns:
        How many steps were taken, and the mean and root after them. It stops before a step that is not
        finite.
    """
    size = len(mean)
    outputs = len(system.stds)
    inputs = len(us) // len(table)
    for k in range(len(table)):
        y = ys[k * outputs : (k + 1) * outputs]
        u = us[k * inputs : (k + 1) * inputs]
        row = table[k]
        next_mean, next_root = predict_root(system.step, system.bounds, system.process, mean, root, u, ZERO)
        is_finite = _is_finite(u) and _clip(next_mean, system.bounds)
        next_mean, next_root, whitened, read = _update(system, next_mean, next_root, y, u, row)
        is_finite = is_finite and _clip(next_mean, system.bounds) and math.isfinite(row[_NIS])
        for i in range(size):
            row[_STATE + i] = next_mean[i]
            row[_STATE + size + i] = row_norm(next_root, i)
        if not (is_finite and _is_finite(row[_STATE + size : _STATE + 2 * size])):
            return k, mean, root
        mean = next_mean
        root = next_root
        row[_ALARM] = first_alarm(cusum, row[_NIS], len(read), whitened, read)
        if len(roots):
            paste(root, roots[k], ZERO, ZERO)
    return len(table), mean, root


@internal_kernel(inline="always")
def _update(
    system: _System, mean: Array, root: Array, y: Array, u: Array, row: Array
) -> tuple[Array, Array, Array, Indices]:
    """Return the mean and root given `y`, the whitened innovations, and the outputs that were read."""
    all_innovations = row[_STATE + 2 * len(mean) :]
    read = np.empty(len(y), np.int64)
    count = 0
    for i in range(len(y)):
        all_innovations[i] = np.nan
        if not math.isnan(y[i]):
            read[count] = i
            count += 1
    if not count:
        row[_NIS] = 0.0
        row[_LOG_LIKELIHOOD] = 0.0
        return mean, root, y[:0], read[:0]

    outputs, all_linear, curvature = transform(system.output, system.bounds, mean, u, u[:0], root)
    predicted = np.empty(count)
    innovations = np.empty(count)
    stds = np.empty(count)
    linear = np.zeros((count, len(mean)))
    shared = np.zeros((count, curvature.shape[1] + system.shared.shape[1]))
    for j in range(count):
        i = read[j]
        predicted[j] = outputs[i]
        innovations[j] = wrapped(y[i] - outputs[i]) if system.output.is_angle[i] else y[i] - outputs[i]
        all_innovations[i] = innovations[j]
        stds[j] = system.stds[i]
        paste(all_linear[i : i + 1], linear, j, ZERO)
        paste(curvature[i : i + 1], shared, j, ZERO)
        paste(system.shared[i : i + 1], shared, j, curvature.shape[1])
    mean, root, whitened, row[_NIS], row[_LOG_LIKELIHOOD] = update_root(
        mean, root, predicted, innovations, linear, shared, stds, system.output.sigma_spread > 0
    )
    return mean, root, whitened, read[:count]


@internal_kernel(_nrt=False)
def _clip(state: Array, bounds: Array) -> bool:
    """Clip in place, and return whether the state was finite before."""
    was_finite = _is_finite(state)
    for i in range(len(state)):
        state[i] = clipped(state[i], bounds[0, i], bounds[1, i])
    return was_finite


@internal_kernel(_nrt=False)
def _is_finite(values: Array) -> bool:
    all_finite = True
    for value in values:
        all_finite &= math.isfinite(value)
    return all_finite
