"""The compiled steps of a square-root Kalman filter, and a whole record of them."""

import math
from typing import NamedTuple

import numpy as np

from mhe_traffic.core.arrays import Array, Indices
from mhe_traffic.core.innovations import first_alarm, wrapped
from mhe_traffic.core.jit.kernels import internal_kernel, kernel
from mhe_traffic.estimators.kalman.transform import Map, clipped, transform
from mhe_traffic.estimators.kalman.triangle import (
    ROUNDING,
    ZERO,
    condition,
    length_of,
    paste,
    square_at,
    triangularise,
)

# A row of a record's table holds these, then the state, its standard deviations and the innovations.
COST, LOG_LIKELIHOOD, ALARM, STATE = range(4)


class Process(NamedTuple):
    """The mean and lower triangular root of the process noise: of w, or else added to the next state."""

    mean: Array
    root: Array
    is_added: bool


class Plan(NamedTuple):
    """A model and its noise. The readings' errors have independent `stds`, and a root on shared sources."""

    step: Map
    output: Map
    bounds: Array
    process: Process
    stds: Array
    shared: Array


@kernel
def predict(
    step: Map, bounds: Array, process: Process, mean: Array, root: Array, inputs: Array, kept: int
) -> tuple[Array, Array]:
    """The mean and root of the next state, followed by the first `kept` of the present quantities.

    The present state is the first of those, and depends on the first sources alone. Roots are square, and the
    new one is lower triangular. The mean is not clipped.
    """
    size, before = bounds.shape[1], len(mean)
    disturbances, start = 0 if process.is_added else len(process.mean), root
    if disturbances or before > size:
        start = np.zeros((size + disturbances, size + disturbances))
        paste(square_at(root, ZERO, size), start, ZERO, ZERO)
        paste(process.root[:disturbances], start, size, size)
    following, moved, bends = transform(step, bounds, mean[:size], inputs, process.mean[:disturbances], start)

    # Sources: the present ones, the disturbances, the bends, the added noise and the rounding.
    first_added = before + disturbances + bends.shape[1]
    first_rounding = first_added + size * process.is_added
    joint, means = np.zeros((size + kept, first_rounding + size)), np.empty(size + kept)
    paste(bends, joint, ZERO, before + disturbances)
    paste(process.root[disturbances:], joint, ZERO, first_added)
    paste(root[:kept], joint, size, ZERO)
    for i in range(size):
        for c in range(size):
            joint[i, c] = moved[i, c]
        for c in range(disturbances):
            joint[i, before + c] = moved[i, size + c]
        means[i] = following[i] + (process.mean[i] if process.is_added else 0.0)
        least = ROUNDING * (length_of(joint, i) + abs(means[i]))
        if not (process.is_added and abs(process.root[i, i]) >= least):
            joint[i, first_rounding + i] = least
    for i in range(kept):
        means[size + i] = mean[i]
    triangularise(joint, len(joint))
    return means, square_at(joint, ZERO, len(joint))


@kernel
def follow(
    plan: Plan, mean: Array, root: Array, ys: Array, us: Array, table: Array, roots: Array, watch: Array
) -> tuple[int, Array, Array]:
    """Take a step for each row of `table` and fill it in, as each of `roots` if there are any.

    `ys` and `us` are flat. Returns how many steps were taken, and the mean and root after them: it stops
    before a step in which something is not finite.
    """
    size, outputs, inputs = len(mean), len(plan.stds), len(us) // len(table)
    for k in range(len(table)):
        y, u, row = ys[k * outputs : (k + 1) * outputs], us[k * inputs : (k + 1) * inputs], table[k]
        ahead, spread = predict(plan.step, plan.bounds, plan.process, mean, root, u, ZERO)
        is_sound = _is_finite(u) and _clip(ahead, plan.bounds)
        ahead, spread, whitened, read = _update(plan, ahead, spread, y, u, row)
        is_sound = is_sound and _clip(ahead, plan.bounds) and math.isfinite(row[COST])
        for i in range(size):
            row[STATE + i], row[STATE + size + i] = ahead[i], length_of(spread, i)
        if not (is_sound and _is_finite(row[STATE + size : STATE + 2 * size])):
            return k, mean, root
        mean, root = ahead, spread
        row[ALARM] = first_alarm(watch, row[COST], len(read), whitened, read)
        if len(roots):
            paste(root, roots[k], ZERO, ZERO)
    return len(table), mean, root


@internal_kernel(inline="always")
def _update(
    plan: Plan, mean: Array, root: Array, y: Array, u: Array, row: Array
) -> tuple[Array, Array, Array, Indices]:
    """The mean and root given `y`, the whitened innovations, and which outputs they are of."""
    innovations, read, count = row[STATE + 2 * len(mean) :], np.empty(len(y), np.int64), 0
    for i in range(len(y)):
        innovations[i], read[count] = np.nan, i
        count += not math.isnan(y[i])
    if not count:
        row[COST] = row[LOG_LIKELIHOOD] = 0.0
        return mean, root, y[:0], read[:0]
    outputs, all_moved, bends = transform(plan.output, plan.bounds, mean, u, u[:0], root)
    expected, misses, stds = np.empty(count), np.empty(count), np.empty(count)
    moved, own = np.zeros((count, len(mean))), np.zeros((count, bends.shape[1] + plan.shared.shape[1]))
    for j in range(count):
        i = read[j]
        miss = y[i] - outputs[i]
        innovations[i] = misses[j] = wrapped(miss) if plan.output.is_angle[i] else miss
        expected[j], stds[j] = outputs[i], plan.stds[i]
        paste(all_moved[i : i + 1], moved, j, ZERO)
        paste(bends[i : i + 1], own, j, ZERO)
        paste(plan.shared[i : i + 1], own, j, bends.shape[1])
    mean, root, whitened, row[COST], row[LOG_LIKELIHOOD] = condition(
        mean, root, expected, misses, moved, own, stds, plan.output.reach > 0
    )
    return mean, root, whitened, read[:count]


@internal_kernel(_nrt=False)
def _clip(state: Array, bounds: Array) -> bool:
    """In place. Returns whether it was finite before."""
    was_finite = _is_finite(state)
    for i in range(len(state)):
        state[i] = clipped(state[i], bounds[0, i], bounds[1, i])
    return was_finite


@internal_kernel(_nrt=False)
def _is_finite(values: Array) -> bool:
    finite = True
    for value in values:
        finite &= math.isfinite(value)
    return finite
