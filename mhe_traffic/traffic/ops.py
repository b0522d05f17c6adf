"""The few operations that flux formulas need, for CasADi symbols and NumPy arrays alike.

A field has one row per cell: a CasADi column, or a NumPy array with one column per ensemble member.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

Field = Any


def _is_symbolic(*values: Field) -> bool:
    return any(isinstance(value, ca.SX | ca.MX | ca.DM) for value in values)


def minimum(a: Field, b: Field) -> Field:
    return ca.fmin(a, b) if _is_symbolic(a, b) else np.minimum(a, b)


def maximum(a: Field, b: Field) -> Field:
    return ca.fmax(a, b) if _is_symbolic(a, b) else np.maximum(a, b)


def clip(value: Field, lower: Field, upper: Field) -> Field:
    return minimum(maximum(value, lower), upper)


def where(condition: Field, a: Field, b: Field) -> Field:
    return ca.if_else(condition, a, b) if _is_symbolic(condition, a, b) else np.where(condition, a, b)


def tanh(value: Field) -> Field:
    return ca.tanh(value) if _is_symbolic(value) else np.tanh(value)


def stack(fields: Sequence[Field]) -> Field:
    """The rows of all `fields`, one below the other."""
    return ca.vertcat(*fields) if _is_symbolic(*fields) else np.concatenate(fields)


def rows(field: Field, indices: Any) -> Field:
    return field[np.atleast_1d(indices).tolist(), :]


def combine(weights: sp.csc_matrix, field: Field) -> Field:
    """`weights @ field`, for constant sparse weights."""
    return ca.densify(ca.mtimes(ca.DM(weights), field)) if _is_symbolic(field) else weights @ field
