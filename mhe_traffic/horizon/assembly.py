"""Assemble the QP of a linearised window. This is problem (18) of Vishnoi et al. (2022).

In the step d from the point of linearisation p, with the residuals r and their Jacobian J there:

    minimise    Σᵢ (rᵢ + Jᵢ d)² / varianceᵢ + penalty · d
    subject to  lower − p ≤ d ≤ upper − p

The paper multiplies this out to a Hessian H = Jᵀ diag(1 / variance) J. Here it stays in rows, which keep
twice the digits; `to_qp` forms H for a solver that needs it.
"""

import numpy as np

from mhe_traffic.core.jit.buffers import allocation_free, allocation_free_entry
from mhe_traffic.core.jit.vectors import fill
from mhe_traffic.horizon import outcomes
from mhe_traffic.horizon.layout import argument_column, first_whitened_column
from mhe_traffic.horizon.linearisation import tape_of
from mhe_traffic.horizon.residuals import OF_MODEL, value_of
from mhe_traffic.horizon.work import VARIABLE, Work
from mhe_traffic.linalg.least_squares import CLEAR_OF_ROUNDING, RESOLUTION

_LEAST_SIZE = 1e-6  # of its scale: a variable counts as that large at least, when it comes to rounding
_HIDDEN = 1e-3  # of its rounding: a residual with a smaller standard deviation is an equality


@allocation_free_entry
def assemble_qp(work: Work, length: int) -> int:
    """Write `work.qp` from `work.residuals` and `work.current`, for the stages up to `length`.

    A variance that rounding hides is set to zero in `work.residuals` too.

    Returns:
        `SUCCESS`, or the outcome that says which function is not finite.
    """
    qp = work.qp
    qp.n_rows = work.residuals.count
    qp.inequalities.count = 0
    qp.inequalities.n_auxiliary = 0
    _set_bounds_and_penalty(work, length)
    for row in range(work.residuals.count):
        size = _linearise_residual(work, row)
        if not np.isfinite(size + qp.residuals[row]):
            is_of_model = work.residuals.origins[row] == OF_MODEL
            return outcomes.DYNAMICS_NOT_FINITE if is_of_model else outcomes.OUTPUT_NOT_FINITE
        _set_variance(work, row, RESOLUTION * size)
    return outcomes.SUCCESS


@allocation_free
def _set_bounds_and_penalty(work: Work, length: int) -> None:
    data = work.data
    qp = work.qp
    fill(qp.linear, qp.n_variables, 0.0)
    for stage in range(length + 1):
        lower = data.lower[min(stage, 1)]
        upper = data.upper[min(stage, 1)]
        for j in range(len(data.order)):
            column = np.uintp(work.columns[stage, j])
            value = work.current.point[column]
            qp.lower[column] = lower[j] - value
            qp.upper[column] = upper[j] - value
            qp.sizes[column] = max(abs(value), _LEAST_SIZE * data.scale[j])
            qp.linear[column] += data.penalty[j] / 2 if stage else 0.0
        for j in data.fixed_states:  # an equality holds it
            qp.lower[work.columns[stage, j]] = -np.inf
            qp.upper[work.columns[stage, j]] = np.inf
    for i in range(first_whitened_column(work), qp.n_variables):
        qp.lower[i] = -np.inf
        qp.upper[i] = np.inf
        qp.sizes[i] = max(abs(work.current.point[i]), 1.0)


@allocation_free(forceinline=True)
def _linearise_residual(work: Work, row: int) -> float:
    """Write rᵢ and Jᵢ. Returns the size of the terms that rᵢ is the sum of."""
    data = work.data
    qp = work.qp
    entry = np.uintp(qp.starts[row])
    residual = 0.0
    size = work.residuals.magnitudes[row]
    for k in range(np.uintp(work.residuals.starts[row]), np.uintp(work.residuals.starts[row + 1])):
        term = work.residuals.terms[k]
        residual += value_of(work, work.current, term)
        if term.function == VARIABLE:
            size += _set_entry(work, entry, term.index, term.weight)
            entry += np.uintp(1)
            continue
        weight = term.weight
        stage = term.index
        results = work.current.results[tape_of(data, term.function)[0], stage]
        first = np.uintp(data.jacobian_starts[term.function])
        for i in range(first, np.uintp(data.jacobian_starts[term.function + 1])):
            column = argument_column(work, stage, data.jacobian_variables[i])
            size += _set_entry(work, entry, column, weight * results[np.uintp(data.jacobian_index[i])])
            entry += np.uintp(1)
    qp.starts[row + 1] = entry
    qp.residuals[row] = residual
    return size


@allocation_free(forceinline=True)
def _set_entry(work: Work, entry: int, column: int, derivative: float) -> float:
    work.qp.columns[entry] = column
    work.qp.jacobian[entry] = derivative
    return abs(derivative) * work.qp.sizes[np.uintp(column)]


@allocation_free(forceinline=True)
def _set_variance(work: Work, row: int, rounding_std: float) -> None:
    """Give an exact reading its rounding for a standard deviation, and reweight for the Huber loss."""
    qp = work.qp
    residuals = work.residuals
    variance = residuals.variances[row]
    if variance <= (_HIDDEN * rounding_std) ** 2:
        residuals.variances[row] = 0.0
        residuals.multiplier_limits[row] = np.inf
        # Nonlinear constraints may repeat one another, and must not turn a plug-in's errors into a conflict.
        is_loose = work.has_plug_in and residuals.origins[row] >= 0 and not work.data.is_affine
        variance = (
            variance if qp.defines[row] else (rounding_std * (CLEAR_OF_ROUNDING if is_loose else 1.0)) ** 2
        )
    elif residuals.multiplier_limits[row] < np.inf:
        variance = max(variance, abs(qp.residuals[row]) / residuals.multiplier_limits[row])
    qp.rounding_stds[row] = rounding_std
    qp.variances[row] = variance
