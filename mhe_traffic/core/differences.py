"""Find a Jacobian by finite differences, with steps that suit the function in any units."""

from collections.abc import Callable

import numpy as np

from mhe_traffic.core.arrays import Array, Indices

_EPSILON = np.finfo(float).eps
# Shares of a variable's size. Each balances truncation against rounding (Nocedal and Wright 2006, 8.1).
_CENTRAL_STEP = _EPSILON ** (1 / 3)
_ONE_SIDED_STEP = _EPSILON ** (1 / 2)
_SHORTENINGS = 100.0 ** -np.arange(5)
_AGREEMENT = 1e-5


def difference_jacobians(
    function: Callable[[Array], Array], points: Array, columns: Indices, sizes: Array
) -> Array:
    """Return the (points, values, columns) derivatives of a function from rows to rows.

    A central difference counts once it agrees with that of half the step, and the step shrinks until it does.
    Where it never does, as at a jump or at the edge of the domain, the derivative just beside the point
    counts.

    Args:
        function: gives NaN outside its domain.
        points: (points, variables).
        columns: the variables to differentiate in.
        sizes: (points, variables), on which scale each variable is expected to matter.
    """
    rows = np.arange(len(points)).repeat(len(columns))
    variables = np.tile(columns, len(points))
    pair_sizes = sizes[rows, variables]

    def secants(pairs: Indices, start: Array, end: Array) -> tuple[Array, Array]:
        """Return the difference quotients between two offsets, and their rounding errors."""
        ends = np.tile(points[rows[pairs]], (2, 1, 1))
        moved = slice(None), np.arange(len(pairs)), variables[pairs]
        ends[moved] += [start, end]
        distances = np.diff(ends[moved], axis=0).T
        first, second = np.split(function(np.concatenate(ends)), 2)
        return (second - first) / distances, _EPSILON * (np.abs(first) + np.abs(second)) / np.abs(distances)

    pending = np.arange(len(rows))
    with np.errstate(all="ignore"):
        for shortening in _SHORTENINGS:
            steps = shortening * _CENTRAL_STEP * pair_sizes[pending]
            wide, _ = secants(pending, -steps, steps)
            narrow, rounding = secants(pending, -steps / 2, steps / 2)
            agree = np.abs(wide - narrow) <= _AGREEMENT * np.abs(narrow) + 4 * rounding
            if shortening == 1:
                derivatives = np.full_like(narrow, np.nan)
            derivatives[pending] = _filled(derivatives[pending], np.where(agree, narrow, np.nan))
            # A step that is short beside the variable itself would only find rounding.
            may_shrink = steps > _ONE_SIDED_STEP * np.abs(points[rows[pending], variables[pending]])
            pending = pending[np.isnan(derivatives[pending]).any(axis=1) & may_shrink]
            if not len(pending):
                break
        for side in 1, -1:
            pending = np.flatnonzero(np.isnan(derivatives).any(axis=1))
            if len(pending):
                steps = side * _ONE_SIDED_STEP * pair_sizes[pending]
                derivatives[pending] = _filled(derivatives[pending], secants(pending, steps, 2 * steps)[0])
    return derivatives.reshape(len(points), len(columns), -1).mT


def _filled(known: Array, others: Array) -> Array:
    return np.where(np.isnan(known), others, known)
