"""The few operations that flux formulas need, for CasADi symbols and NumPy arrays alike.

A field has one row per cell: a CasADi column, or a NumPy array with one column per ensemble member.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

Values = Any


def _is_symbolic(*values: Values) -> bool:
    return any(isinstance(value, ca.SX | ca.MX | ca.DM) for value in values)


def minimum(a: Values, b: Values) -> Values:
    return ca.fmin(a, b) if _is_symbolic(a, b) else np.minimum(a, b)


def maximum(a: Values, b: Values) -> Values:
    return ca.fmax(a, b) if _is_symbolic(a, b) else np.maximum(a, b)


def clip(value: Values, lower: Values, upper: Values) -> Values:
    return minimum(maximum(value, lower), upper)


def where(condition: Values, a: Values, b: Values) -> Values:
    return ca.if_else(condition, a, b) if _is_symbolic(condition, a, b) else np.where(condition, a, b)


def tanh(value: Values) -> Values:
    return ca.tanh(value) if _is_symbolic(value) else np.tanh(value)


def stack(fields: Sequence[Values]) -> Values:
    """The rows of all `fields`, one below the other."""
    return ca.vertcat(*fields) if _is_symbolic(*fields) else np.concatenate(fields)


def rows(field: Values, indices: Any) -> Values:
    return field[np.atleast_1d(indices).tolist(), :]


def combine(weights: sp.csc_matrix, field: Values) -> Values:
    """`weights @ field`, for constant sparse weights."""
    return ca.densify(ca.mtimes(ca.DM(weights), field)) if _is_symbolic(field) else weights @ field
