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
# For a function that is rounded, such as one in single precision.
_COARSE_STEP = 0.02
_COARSE_AGREEMENT = 0.02
_SECOND_STEP = 0.618  # of the first. With a simple ratio, two rounded differences could agree by chance.


def difference_jacobians(
    function: Callable[[Array], Array], points: Array, columns: Indices, sizes: Array
) -> Array:
    """Return the (points, values, columns) derivatives of a function from rows to rows.

    A central difference counts once it agrees with that of a shorter step, and both shrink until it does. If
    that finds nothing, or zero, the function may be rounded, and a coarse step is tried. At a jump or at the
    edge of the domain, the derivative just beside the point counts.

    Args:
        function: gives NaN outside its domain.
        points: (points, variables).
        columns: the variables to differentiate in.
        sizes: (points, variables), on which scale each variable is expected to matter.
    """
    rows = np.arange(len(points)).repeat(len(columns))
    variables = np.tile(columns, len(points))
    pair_sizes = sizes[rows, variables]

    def secants(pairs: Indices, start: float, end: float) -> tuple[Array, Array]:
        """Return the difference quotients between two shares of the size, and their rounding errors."""
        ends = np.tile(points[rows[pairs]], (2, 1, 1))
        moved = slice(None), np.arange(len(pairs)), variables[pairs]
        ends[moved] += np.outer([start, end], pair_sizes[pairs])
        distances = np.diff(ends[moved], axis=0).T
        first, second = np.split(function(np.concatenate(ends)), 2)
        return (second - first) / distances, _EPSILON * (np.abs(first) + np.abs(second)) / np.abs(distances)

    def agreed(pairs: Indices, step: float, agreement: float) -> Array:
        """Return the central differences, with NaN where two steps disagree."""
        wide, _ = secants(pairs, -step, step)
        narrow, rounding = secants(pairs, -_SECOND_STEP * step, _SECOND_STEP * step)
        return np.where(np.abs(wide - narrow) <= agreement * np.abs(narrow) + 4 * rounding, narrow, np.nan)

    with np.errstate(all="ignore"):
        derivatives = agreed(np.arange(len(rows)), _CENTRAL_STEP, _AGREEMENT)
        for step in _CENTRAL_STEP * _SHORTENINGS[1:]:
            # A step that is short beside the variable itself would only find rounding.
            may_shrink = step * pair_sizes > _EPSILON ** (2 / 3) * np.abs(points[rows, variables])
            if len(pending := np.flatnonzero(np.isnan(derivatives).any(axis=1) & may_shrink)):
                derivatives[pending] = _filled(derivatives[pending], agreed(pending, step, _AGREEMENT))
        is_void = np.nan_to_num(derivatives) == 0
        if len(pending := np.flatnonzero(is_void.any(axis=1))):
            coarse = agreed(pending, _COARSE_STEP, _COARSE_AGREEMENT)
            derivatives[pending] = np.where(
                is_void[pending] & np.isfinite(coarse), coarse, derivatives[pending]
            )
        for step in _ONE_SIDED_STEP, -_ONE_SIDED_STEP:
            if len(pending := np.flatnonzero(np.isnan(derivatives).any(axis=1))):
                derivatives[pending] = _filled(derivatives[pending], secants(pending, step, 2 * step)[0])
    return derivatives.reshape(len(points), len(columns), -1).mT


def _filled(known: Array, others: Array) -> Array:
    return np.where(np.isnan(known), others, known)
